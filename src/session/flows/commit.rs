//! Sync, and the end of a transaction that middlewares take part in.

use std::time::Instant;

use arelay_chain::{Action, OwnQuery, Refusal};

use crate::protocol::{backend, frontend};
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::state::Change;
use crate::session::stop::{Flow, Stop};

impl Session {
    pub(super) async fn on_sync(&mut self, frame: &[u8]) -> Flow {
        let since = Some(Instant::now());
        let participants = self.state.participants();
        if participants.is_empty() && !participants.has_queries() {
            self.server.output().extend_from_slice(frame);
            self.end_batch(Expect { since, ..Expect::new(Kind::Sync, To::Client) });
            return Ok(());
        }
        Box::pin(self.sync_with_participants(frame, since)).await
    }

    async fn sync_with_participants(&mut self, frame: &[u8], since: Option<Instant>) -> Flow {
        if !self.state.assumed().is_in_block()
            && !self.is_skipping()
            && self.state.participants().needing_commit().is_some()
        {
            match self.before_commit().await {
                Err(Stop::Refused(refusal)) => self.send_failure(*refusal, None),
                Err(Stop::Failed(error)) => error.encode(self.client.output()),
                Err(stop @ Stop::End(_)) => return Err(stop),
                _ => {}
            }
        }
        self.server.output().extend_from_slice(frame);
        self.end_batch(Expect { since, ..Expect::new(Kind::Sync, To::Nobody) });
        self.drain().await?;
        self.announce_ready().await
    }

    pub(super) fn send_own_sync(&mut self, to: To) {
        frontend::sync(self.server.output());
        self.end_batch(Expect::new(Kind::Sync, to));
    }

    /// Lets every statement so far finish, then gives the participants their word.
    pub(super) async fn before_commit(&mut self) -> Flow {
        self.settle().await?;
        match self.hear_objections().await.and_then(|()| self.ask_participants()) {
            Err(refused @ Stop::Refused(_)) => self.end_block_with(refused).await,
            result => result,
        }
    }

    /// A COMMIT or a PREPARE TRANSACTION that fails ends its transaction.
    pub(super) async fn end_block_with(&mut self, stop: Stop) -> Flow {
        if self.state.assumed().is_in_clients_block() {
            self.exchange(Self::send_rollback).await?;
        }
        Err(stop)
    }

    pub(super) fn objections(&self) -> Vec<(OwnQuery, Refusal)> {
        if self.state.assumed().has_failed() { Vec::new() } else { self.state.participants().objections() }
    }

    async fn hear_objections(&mut self) -> Flow {
        let (queries, refusals): (Vec<_>, Vec<_>) = self.objections().into_iter().unzip();
        if queries.is_empty() {
            return Ok(());
        }
        let results = self.ask(&queries).await?;
        let Some((_, refusal)) = results.iter().zip(refusals).find(|(found, _)| !found.rows.is_empty()) else {
            return Ok(());
        };
        Err(refusal.into())
    }

    fn send_rollback(&mut self) -> Flow {
        let change = Change::Rollback { chain: false };
        self.send_sql("ROLLBACK", To::Proxy)?;
        self.state.assume(&change);
        if let Some(execute) = self.server.owed_mut().iter_mut().rfind(|expect| expect.kind == Kind::Execute) {
            execute.follow_up().changes.push(change);
        }
        Ok(())
    }

    pub(super) fn ask_participants(&mut self) -> Flow {
        if !self.state.assumed().has_failed() {
            self.state.participants().before_commit()?;
        }
        Ok(())
    }

    /// Tells the participants that the transaction is over, and then the client.
    pub(super) async fn after_end(&mut self) -> Flow {
        self.state.participants_mut().end_transaction(self.planner.view());
        if !self.has_open_batch() {
            // The commit has been made, so nothing that goes wrong now may take its CommandComplete back.
            let held = self.client.take_held();
            let has_failed = self.query.set_failed(false);
            let result = self.ask_waiting_questions().await;
            self.query.set_failed(has_failed);
            self.client.send(&held);
            result?;
        }
        self.client.release();
        Ok(())
    }

    async fn ask_waiting_questions(&mut self) -> Flow {
        for (name, ask) in self.state.participants_mut().take_queries() {
            if !self.server.is_in_transaction()
                && let Err(stop @ Stop::End(_)) = self.ask_for_middleware(&name, Action::Ask(ask)).await
            {
                return Err(stop);
            }
        }
        Ok(())
    }

    /// Ends a request whose ReadyForQuery the client has not been given.
    pub(super) async fn announce_ready(&mut self) -> Flow {
        if !self.server.is_in_transaction() {
            self.after_end().await?;
        }
        self.client.release();
        backend::ready(self.client.output(), self.server.status());
        Ok(())
    }
}
