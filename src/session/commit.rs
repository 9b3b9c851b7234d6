//! The end of a transaction that middlewares take part in.

use std::time::Instant;

use arelay_chain::host::guarded;
use arelay_chain::{Action, Ask, Question, Refusal};

use super::expect::{Expect, Kind, Mode};
use super::settings::Change;
use super::{Flow, Session, Stop};
use crate::protocol::{backend, frontend};

impl Session {
    /// Lets every statement so far finish, then gives the participants their word.
    pub(super) async fn before_commit(&mut self) -> Flow {
        self.settle().await?;
        self.hear_objections().await?;
        self.ask_participants()
    }

    pub(super) fn objections(&self) -> Vec<(Question, Refusal)> {
        let participants = self.transaction.participants.iter().filter(|_participant| !self.assumed.failed);
        participants.flat_map(|(name, participant)| guarded(name, || Ok(participant.objections()))).flatten().collect()
    }

    async fn hear_objections(&mut self) -> Flow {
        let (questions, refusals): (Vec<_>, Vec<_>) = self.objections().into_iter().unzip();
        if questions.is_empty() {
            return Ok(());
        }
        let results = self.ask(&questions).await?;
        let Some((_, refusal)) = results.iter().zip(refusals).find(|(found, _)| !found.rows.is_empty()) else {
            return Ok(());
        };
        // A COMMIT that fails ends its transaction.
        if self.assumed.in_block && !self.assumed.hidden {
            self.spoil_transaction();
            self.exchange(Self::write_rollback).await?;
        }
        Err(refusal.into())
    }

    fn write_rollback(&mut self) -> Flow {
        let change = Change::Rollback { chain: false };
        self.write_question(&Question { sql: "ROLLBACK".to_owned(), ..Question::default() }, Mode::Own)?;
        self.assumed.apply(&change);
        self.unsettled = true;
        if let Some(execute) = self.queue.iter_mut().rfind(|expect| expect.kind == Kind::Execute) {
            execute.rare().changes.push(change);
        }
        Ok(())
    }

    pub(super) fn ask_participants(&mut self) -> Flow {
        let mut participants = self.transaction.participants.iter().filter(|_| !self.assumed.failed);
        Ok(participants.try_for_each(|(name, participant)| guarded(name, || participant.before_commit()))?)
    }

    /// Notes that some of the transaction's work may not last.
    pub(super) fn spoil_transaction(&mut self) {
        self.is_spoiled = !self.transaction.participants.is_empty();
    }

    pub(super) fn leave_transaction(&mut self) {
        let is_whole = !std::mem::take(&mut self.is_spoiled);
        for (name, participant) in std::mem::take(&mut self.transaction.participants) {
            let end = || {
                if is_whole {
                    participant.committed_whole();
                }
                Ok(participant.after_end(self.view.fact(&name).map(|fact| &**fact)))
            };
            let ask = guarded(&name, end).ok().flatten();
            self.afterwards.extend(ask.filter(|_| self.afterwards.len() < 16).map(|ask| (name, ask)));
        }
    }

    /// Tells the participants that the transaction is over, and then the client.
    pub(super) async fn after_end(&mut self) -> Flow {
        self.leave_transaction();
        if !self.batch_open {
            let asks: Vec<(_, Ask)> = std::mem::take(&mut self.afterwards);
            // The commit has been made, so nothing that goes wrong now may take its CommandComplete back.
            let held = self.client.held_from.take().map(|from| self.client.output.split_off(from));
            let failed = std::mem::take(&mut self.chunk.failed);
            let mut result = Ok(());
            for (name, ask) in asks {
                if self.status == b'I'
                    && let Err(stop @ Stop::End(_)) = self.converse(&name, Action::Ask(ask)).await
                {
                    result = Err(stop);
                    break;
                }
            }
            self.chunk.failed = failed;
            self.client.output.extend(held.into_iter().flatten());
            result?;
        }
        self.client.held_from = None;
        Ok(())
    }

    pub(super) async fn on_sync(&mut self) -> Flow {
        if self.transaction.participants.is_empty() && self.afterwards.is_empty() {
            self.send(frontend::SYNC, Expect { since: Some(Instant::now()), ..Expect::new(Kind::Sync, Mode::Visible) });
            return Ok(());
        }
        Box::pin(self.sync_with_participants()).await
    }

    async fn sync_with_participants(&mut self) -> Flow {
        let since = Some(Instant::now());
        if !self.assumed.in_block && !self.skipping && !self.transaction.participants.is_empty() {
            match self.before_commit().await {
                Err(Stop::Refused(refusal)) => self.send_failure(*refusal, None),
                Err(Stop::Failed(error)) => error.encode(&mut self.client.output),
                Err(stop @ Stop::End(_)) => return Err(stop),
                _ => {}
            }
        }
        self.send(frontend::SYNC, Expect { since, ..Expect::new(Kind::Sync, Mode::Silent) });
        self.drain().await?;
        self.announce_ready().await
    }

    /// Ends a request whose ReadyForQuery the client has not been given.
    pub(super) async fn announce_ready(&mut self) -> Flow {
        if self.status == b'I' {
            self.after_end().await?;
        }
        self.client.held_from = None;
        backend::ready(&mut self.client.output, self.status);
        Ok(())
    }
}
