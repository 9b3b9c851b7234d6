//! The proxy's own queries, on the client's connection and in its transaction.

use std::borrow::Cow;

use arelay_chain::{Action, Ask, Question, Refusal, Rows, Wanted};

use super::expect::{Expect, Kind, Mode};
use super::replies::Own;
use super::{Flow, Session, Stop};
use crate::catalog::Lookup;
use crate::protocol::frontend;

impl Session {
    pub(super) fn encode<'a>(&self, text: &'a str) -> Result<Cow<'a, [u8]>, Refusal> {
        let lacking = || {
            Refusal::new("22P05", "the rewritten statement has a character that client_encoding lacks")
                .hint("Use UTF8.")
        };
        self.reading.encoding.encode(text).ok_or_else(lacking)
    }

    /// Sends messages of the proxy's own, and waits for their replies. Where the client has no batch open
    /// they get a Sync of their own, so that a pooler sees a whole transaction.
    pub(super) async fn exchange(&mut self, write: impl FnOnce(&mut Self) -> Flow) -> Flow<Own> {
        self.settle().await?;
        let alone = !self.batch_open;
        self.incoming.own = None;
        let written = write(self);
        if alone {
            self.send(frontend::SYNC, Expect::new(Kind::Sync, Mode::Own));
        }
        self.drain().await?;
        let mut own = self.incoming.own.take().map(|own| *own).unwrap_or_default();
        match own.error.take() {
            Some(mut error) => {
                error.remove(b'P');
                Err(Stop::Failed(error))
            }
            None => written.map(|()| own),
        }
    }

    pub(super) fn write_question(&mut self, question: &Question, mode: Mode) -> Flow {
        let sql = self.encode(&question.sql)?;
        frontend::question(&mut self.server.output, &sql, question);
        frontend::QUESTION.iter().for_each(|tag| self.expect(Expect::new(Kind::of(*tag), mode)));
        Ok(())
    }

    pub(super) async fn ask(&mut self, questions: &[Question]) -> Flow<Vec<Rows>> {
        let own = self
            .exchange(|session| questions.iter().try_for_each(|question| session.write_question(question, Mode::Own)))
            .await?;
        if own.is_too_large() {
            Err(Refusal::new("54000", "the result of arelay's own query is too large").into())
        } else {
            Ok(own.results)
        }
    }

    /// Whether an error in a question of the proxy's has left the client's work untouched.
    pub(super) fn is_unharmed(&self, stop: &Stop) -> bool {
        match stop {
            Stop::Failed(error) => self.status == b'I' && !self.skipping && error.code() != "57014",
            Stop::Refused(refusal) => refusal.code == "54000",
            _ => false,
        }
    }

    /// Asks a middleware's questions until it has no more.
    pub(super) async fn converse(&mut self, name: &str, mut action: Action) -> Flow<Action> {
        while let Action::Ask(Ask { questions, then }) = action {
            let results = match self.ask(&questions).await {
                Err(stop) if !self.is_unharmed(&stop) => return Err(stop),
                results => results.ok(),
            };
            action = arelay_chain::guarded(name, || Ok(then(results)))?;
        }
        Ok(action)
    }

    pub(super) async fn look_up(&mut self, wanted: Wanted) -> Flow {
        self.settle().await?;
        if self.view.shared.is_full() {
            self.database.refresh();
        }
        self.catch_up_catalog();
        let lookup = Lookup::new(&self.view, wanted, &self.who.config.links);
        let results = self.ask(&lookup.questions).await?;
        self.stamp += 1;
        Ok(lookup.learn(&results, &mut self.view, self.catalog.1)?)
    }

    /// The server reports a change to how it reads SQL only at the end of a batch. Text that could be read
    /// in two ways must not be rewritten before that is known.
    pub(super) async fn check_reading(&mut self) -> Flow {
        self.settle().await?;
        if self.reading.stale && !self.assumed.failed {
            let names = ["client_encoding", "standard_conforming_strings"];
            let results =
                self.ask(&names.map(|name| Question { sql: format!("SHOW {name}"), ..Question::default() })).await?;
            for (name, value) in
                names.iter().zip(results.iter().filter_map(|result| result.rows.first()?.first()?.as_ref()))
            {
                self.on_setting(name.as_bytes(), &String::from_utf8_lossy(value));
            }
            self.reading.stale = false;
        }
        Ok(())
    }
}
