//! The proxy's own queries, on the client's connection and in its transaction.

use std::borrow::Cow;

use arelay_arel::Command;
use arelay_chain::host::{Unread, Wanted};
use arelay_chain::{Action, Ask, Chain, Question, Refusal, Rows};

use super::execute::Run;
use super::expect::{Expect, Kind, Mode};
use super::replies::Own;
use super::search_path::LocalPath;
use super::{Flow, Session, Stop};
use crate::catalog::{self, Lookup, MOST_ROUNDS, too_many_rounds};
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
            action = arelay_chain::host::guarded(name, || Ok(then(results)))?;
        }
        Ok(action)
    }

    /// Reads what a plan wants. A new catalog is also held against the chain's options.
    pub(super) async fn look_up(&mut self, wanted: Wanted, chain: &Chain) -> Flow {
        let wants_only_inspection = wanted == Wanted::default() && self.view.has_facts();
        self.read_catalog(wanted.into()).await?;
        // A transaction's own DDL makes a new catalog with each statement, so there it waits until it is needed.
        if self.view.shares_nothing() && !wants_only_inspection {
            return Ok(());
        }
        for _ in 0..MOST_ROUNDS {
            let inspected = catalog::inspect(&self.view, chain.links(), |link, flaws| {
                if !self.view.shares_nothing() {
                    self.proxy.faults.report(&self.who.database, link, flaws);
                }
            });
            match inspected {
                Ok(()) => return Ok(()),
                Err(unread) => self.read_catalog(unread).await?,
            }
        }
        Err(too_many_rounds().into())
    }

    async fn read_catalog(&mut self, unread: Unread) -> Flow {
        self.settle().await?;
        if self.view.shared.is_full() {
            self.database.refresh();
        }
        self.catch_up_catalog();
        let lookup = Lookup::new(&self.view, unread, &self.who.config.links);
        if lookup.questions.is_empty() {
            return Ok(());
        }
        // The session's own path is among the facts.
        let restores = self.view.search_path().is_none();
        let mut questions = lookup.questions.clone();
        if restores && let Some(sql) = self.local_path.change_to(None) {
            questions.insert(0, Question { sql, ..Question::default() });
        }
        let results = self.ask(&questions).await?;
        self.stamp += 1;
        let answers = results.get(questions.len() - lookup.questions.len()..).unwrap_or_default();
        Ok(lookup.learn(answers, &mut self.view, self.catalog.1)?)
    }

    /// The statement that must come before this one, to give it the search path that its chain sets.
    pub(super) fn path_change(&mut self, run: Run) -> Option<String> {
        let wanted = run.chain.search_path(&self.scope(run.comment));
        if wanted.is_none() && self.local_path.is_untouched() {
            return None;
        }
        let shows_path = matches!(&run.plan.effects.command, Some(Command::Show(name)) if name == "search_path");
        // LOCK names only tables, and must not follow a query: that would take the snapshot before the lock.
        let needs_none = (run.source.is_session_control() && !shows_path) || run.source.starts_with(&["lock"]);
        if needs_none || run.source.scan.is_empty() || self.assumed.failed {
            return None;
        }
        let is_first = !self.assumed.in_block && !self.batch_open && self.chunk.holds_only(run.source);
        match wanted {
            Some(wanted) if is_first && run.source.may_need_own_transaction() => {
                self.send_apart(LocalPath::session_setting(&wanted));
                self.local_path.set_for_session(wanted);
                None
            }
            wanted => self.local_path.change_to(wanted.as_deref()),
        }
    }

    /// Sends a statement in a transaction of its own, and does not wait for it.
    pub(super) fn send_apart(&mut self, sql: String) {
        let sql = self.reading.encoding.encode_lossy(&sql);
        frontend::question(&mut self.server.output, &sql, &Question::default());
        frontend::QUESTION.iter().for_each(|tag| self.expect(Expect::new(Kind::of(*tag), Mode::Silent)));
        self.send(frontend::SYNC, Expect::new(Kind::Sync, Mode::Silent));
    }

    /// Sends [`Session::path_change`] in the extended protocol.
    pub(super) fn set_path_for(&mut self, run: Run) -> Flow {
        match self.path_change(run) {
            Some(sql) => self.write_question(&Question { sql, ..Question::default() }, Mode::Silent),
            None => Ok(()),
        }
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
