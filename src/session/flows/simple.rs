//! The simple protocol: one message with any number of statements.
//!
//! The statements usually go on as one message. When one of them cannot be rewritten until those before it
//! have run, the text is cut there, and a BEGIN of the proxy's keeps the parts in one transaction.

use std::sync::Arc;
use std::time::Instant;

use arelay_chain::host::{Holes, Scan, check_syntax};
use arelay_chain::{Refusal, Source, sqlstate};

use super::decide::Decision;
use super::errors::{FAILING_SQL, failing_before};
use crate::protocol::{self, Reader};
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::planner::in_proportion;
use crate::session::simple_query::Added;
use crate::session::state::{Bound, Change};
use crate::session::stop::{Flow, Stop};

/// Each statement holds some memory until it is answered.
const MOST_STATEMENTS: usize = 10_000;

impl Session {
    pub(super) async fn on_query(&mut self, frame: &[u8]) -> Flow {
        let mut reader = Reader(protocol::body(frame));
        let bytes = reader.text().and_then(|text| reader.end(text)).ok_or_else(Stop::malformed)?;
        let Some(text) = self.read_text(bytes).await? else {
            self.forward_unread_query(frame);
            return Box::pin(self.drain()).await;
        };
        let original: Arc<str> = text.into();
        self.query.start(original.clone(), self.server.text_rules().strings());
        let mut scan = self.planner.take_scan();
        let result = self.add_statements(&original, &mut scan).await;
        self.planner.keep_scan(scan);
        result?;
        self.end_query().await
    }

    async fn add_statements(&mut self, original: &str, scan: &mut Scan) -> Flow {
        let mut start = 0;
        loop {
            let most_tokens = self.state.config().limits.statement.tokens;
            let (rest, strings) = (&original[start..], self.query.strings());
            // Only a text's first statement is likely to be all of it.
            let likely = if start == 0 { rest } else { "" };
            let end = start + in_proportion(likely, || scan.read(rest, strings, most_tokens));
            let is_last = end == original.len();
            self.query.move_to(start);
            match self.add_statement(Source { sql: &original[start..end], scan }, is_last).await {
                Err(Stop::Refused(mut refusal)) => {
                    refusal.position = refusal.position.map(|position| position + self.query.characters_read());
                    return Err(Stop::Refused(refusal));
                }
                result => result?,
            }
            if is_last {
                return Ok(());
            }
            if self.query.len() >= MOST_STATEMENTS {
                Box::pin(self.settle()).await?;
            }
            start = end;
        }
    }

    async fn add_statement(&mut self, source: Source<'_>, is_last: bool) -> Flow {
        let planned = self.plan(source, &[], &[]).await?;
        let plan = &planned.plan;
        let (mut rendered, mut rendering) = (self.query.take_buffer(), None);
        match &planned.substitute {
            Some(substitute) => rendered.push_str(&substitute.sql),
            None if plan.changes_text() => {
                let scope = self.state.scope(&planned.comment);
                rendered.reserve(source.sql.len() + source.sql.len() / 8 + 128);
                in_proportion(source.sql, || plan.render(source, &scope, Holes::Constants, &mut rendered));
                rendering = plan.rendering(&scope, Holes::Constants);
            }
            None => {}
        }
        let written = planned.run(source, if rendered.is_empty() { source.sql } else { &rendered });
        self.server.text_rules().encode(written.sql)?;
        self.note_read_settings(written).await?;
        self.note_side_effects(written).await?;
        let after_discard = self.after_discard(written).filter(|_sql| self.query.holds_only(source));
        let inner = if plan.effects.command.is_some() { Box::pin(self.executed_by(written)).await? } else { None };
        let unbound = Bound { parent: self.commented_parent(source), ..Bound::default() };
        let (run, bound) = match &inner {
            Some(inner) => (inner.run_by_execute(), unbound),
            None => (written, Bound { parameters: Some(&[]), ..unbound }),
        };
        let (mut expect, must_finish_first, follow_up) = match self.decide(run, bound, Kind::Statement).await? {
            Decision::Send { expect, must_finish_first, follow_up } => (expect, must_finish_first, follow_up),
            Decision::Answer(answered) => return Box::pin(self.answer_statement(run.plan, *answered)).await,
        };
        if let Some(substitute) = &planned.substitute {
            expect.tag = Some(substitute.tag);
        }
        let ends_transaction = run.ends_transaction();
        self.query.add(Added { written: source.sql, plan, rendering, ends_transaction }, rendered, expect);
        // If the commit fails, its error takes the place of the client's last CommandComplete.
        if is_last && !follow_up.is_empty() {
            self.query.hold_last();
        }
        for sql in follow_up {
            self.query.add_own(&(sql + ";"), Expect::new(Kind::Statement, To::Nobody));
        }
        if let Some(sql) = after_discard {
            return Box::pin(self.discard_then(&sql)).await;
        }
        // A COPY needs no wait inside the text, only at its end.
        if must_finish_first && !plan.effects.copies {
            // The server commits before it completes the last statement, and the proxy's COMMIT comes after.
            if is_last && !self.state.assumed().is_in_clients_block() {
                self.query.hold_last();
            }
            Box::pin(self.finish_first(ends_transaction)).await?;
        }
        Ok(())
    }

    /// DISCARD ALL must be alone in its query. The client hears nothing of the settings between it and `sql`.
    async fn discard_then(&mut self, sql: &str) -> Flow {
        self.query.cut();
        self.send_query(To::Nobody);
        self.set_silent(true);
        let discarded = self.drain().await;
        self.set_silent(false);
        if !self.query.has_failed() {
            self.server.send_apart(sql);
        }
        discarded
    }

    fn set_silent(&mut self, is_silent: bool) {
        if let Some(lease) = &mut self.lease {
            lease.set_silent(is_silent);
        }
    }

    /// Adds the proxy's own BEGIN, COMMIT or ROLLBACK.
    fn add_control(&mut self, sql: &str, change: Change) {
        self.state.assume(&change);
        let expect = Expect::new(Kind::Statement, To::Nobody).with(|follow_up| follow_up.changes.push(change));
        self.query.add_own(sql, expect);
    }

    /// Forgets the statements that have not been sent.
    fn take_back(&mut self) {
        for expect in self.query.take_back().into_iter().rev() {
            self.undo_skipped(expect);
        }
        self.server.search_path().doubt();
        self.assume_again();
    }

    /// The server runs nothing of a text that has a syntax error anywhere, so look at the rest before
    /// anything is done about a part. Without a policy or a pool the server's own grammar has the last word.
    fn syntax_error(&self) -> Option<Refusal> {
        let text = self.query.unchecked_text()?;
        if self.lease.is_none() && !self.state.identity().ruled().is_ok_and(|chain| chain.is_strict()) {
            return None;
        }
        let limits = self.state.config().limits.statement;
        arelay_chain::blocking(|| check_syntax(text, self.query.strings(), limits)).err()
    }

    /// Sends the statements that are waiting, with more to follow.
    pub(super) fn cut_query(&mut self) -> Flow {
        if self.query.is_empty() {
            return Ok(());
        }
        if let Some(mut refusal) = self.syntax_error() {
            self.take_back();
            refusal.position = refusal.position.and_then(|position| position.checked_sub(self.query.characters_read()));
            return Err(refusal.into());
        }
        // BEGIN takes in the statements before it in the same text.
        if !self.state.assumed().is_in_block() && !self.query.ends_transaction() {
            self.add_control("BEGIN", Change::BeginHidden);
        }
        self.query.cut();
        self.send_query(To::Nobody);
        Ok(())
    }

    /// `to` gets the ReadyForQuery.
    fn send_query(&mut self, to: To) {
        // A simple query takes the place of the unnamed statement and portal. An error in a message that is
        // still unanswered could bring an earlier one back.
        let may_replace_one =
            self.statements.get("").is_some() || self.statements.has_unread_unnamed() || !self.server.owed().is_empty();
        let text = self.query.send(&mut self.server);
        let mut ready = Expect { text, since: Some(Instant::now()), ..Expect::new(Kind::Ready, to) };
        if may_replace_one {
            ready = ready.undoing(self.statements.close("", self.server.copies_mut()));
        }
        self.end_batch(ready);
        self.statements.replace_portal("", None);
    }

    async fn end_query(&mut self) -> Flow {
        if self.query.is_cut() || !self.state.participants().is_empty() {
            Box::pin(self.end_in_steps()).await?;
        } else {
            self.send_query(To::Client);
            if self.query.has_copy() {
                Box::pin(self.drain()).await?;
            }
        }
        self.query.finish();
        Ok(())
    }

    async fn end_in_steps(&mut self) -> Flow {
        self.query.cut();
        if !self.query.is_failing() && !self.state.assumed().is_in_clients_block() {
            self.query.hold_last();
            let has_work =
                self.state.assumed().is_in_hidden_block() || (!self.query.is_empty() && !self.query.ends_transaction());
            if has_work && !self.objections().is_empty() {
                self.before_commit().await?;
            } else {
                self.ask_participants()?;
            }
            if self.state.assumed().is_in_hidden_block() {
                self.add_control("COMMIT", Change::Commit { chain: false });
            }
        }
        if !self.query.is_empty() {
            self.send_query(To::Nobody);
        } else if self.has_open_batch() {
            self.send_own_sync(To::Nobody);
        }
        self.drain().await?;
        if self.state.confirmed().is_in_hidden_block() && self.server.is_in_transaction() {
            self.add_control("ROLLBACK", Change::Rollback { chain: false });
            self.send_query(To::Nobody);
            self.drain().await?;
        }
        self.announce_ready().await
    }

    /// Ends a simple query or a function call with an error, after the statements before it have run.
    pub(super) async fn fail_query(&mut self, mut stop: Stop) -> Flow {
        let may_hide_syntax_error = match &stop {
            Stop::Refused(refusal) => !matches!(
                refusal.code,
                sqlstate::SYNTAX_ERROR | sqlstate::PROGRAM_LIMIT_EXCEEDED | sqlstate::STATEMENT_TOO_COMPLEX
            ),
            Stop::Failed(_) => !self.is_skipping(),
            _ => false,
        };
        if may_hide_syntax_error && let Some(refusal) = self.syntax_error() {
            stop = refusal.into();
        }
        loop {
            if let Some(original) = self.query.original() {
                stop = stop.about_text(original);
            }
            match stop {
                Stop::End(_) => return Err(stop),
                // The server ignores a query that comes between an error and its Sync.
                Stop::Skipped if self.is_skipping() => {
                    self.query.finish();
                    return Ok(());
                }
                Stop::Skipped => {}
                Stop::Failed(error) => {
                    error.encode(self.client.output());
                    self.query.cut();
                    self.query.set_failed(true);
                    self.statements.drop_unnamed(self.server.copies_mut());
                }
                Stop::Unparsable(refusal, text) => {
                    self.take_back();
                    let expect = self.expect_failure(Kind::Statement, *refusal);
                    self.query.add_own(&failing_before(&text), expect.with(|follow_up| follow_up.shows_text = true));
                }
                Stop::Refused(refusal) => {
                    let expect = self.expect_failure(Kind::Statement, *refusal);
                    self.query.add_own(FAILING_SQL, expect);
                }
            }
            match self.end_query().await {
                Ok(()) => return Ok(()),
                Err(next) => stop = next,
            }
        }
    }
}
