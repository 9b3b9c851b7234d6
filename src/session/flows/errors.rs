//! Errors in both directions: the server's are explained in the client's terms, and the proxy's are sent
//! in their turn.

use std::sync::atomic::Ordering::Relaxed;

use arelay_arel::TableName;
use arelay_chain::host::{SideEffects, guarded};
use arelay_chain::{Refusal, ServerError, sqlstate};

use super::replies::unanswered;
use crate::lock;
use crate::protocol::backend::ErrorResponse;
use crate::protocol::frontend::{self, OWN_NAME};
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::statements::Undo;
use crate::session::stop::{Flow, Stop};

/// A refusal goes to the server as this, so that it aborts what a real error would and comes in order.
pub const FAILING_SQL: &str = "SELECT 'refused by arelay'::pg_catalog.int4";
const FAILING_CODE: &str = sqlstate::INVALID_TEXT_REPRESENTATION;

/// The server parses a whole text before it runs any of it. So this gives its syntax error if it finds one,
/// and otherwise fails before the client's text runs.
pub fn failing_before(text: &str) -> String {
    format!("{FAILING_SQL};{text}")
}

/// Whether a statement could get this error from a plan that was made for other tables, columns or keys.
fn may_show_stale_catalog(code: &str) -> bool {
    (code.starts_with(sqlstate::class::SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION)
        && !matches!(code, sqlstate::INSUFFICIENT_PRIVILEGE | sqlstate::INVALID_NAME))
        || matches!(
            code,
            sqlstate::FEATURE_NOT_SUPPORTED
                | sqlstate::INVALID_SCHEMA_NAME
                | sqlstate::INVALID_TEXT_REPRESENTATION
                | sqlstate::NOT_NULL_VIOLATION
        )
}

/// For an error in the place of a statement that touches no rows.
fn is_from_commit(code: &str) -> bool {
    code.starts_with(sqlstate::class::INTEGRITY_CONSTRAINT_VIOLATION)
        || code.starts_with(sqlstate::class::PLPGSQL_ERROR)
        || code == sqlstate::T_R_SERIALIZATION_FAILURE
}

/// The proxy's errors.
impl Session {
    /// Ends the message at hand with an error.
    pub(super) async fn fail(&mut self, tag: u8, stop: Stop) -> Flow {
        match stop {
            Stop::End(_) => return Err(stop),
            _ if matches!(tag, b'Q' | b'F') => self.fail_query(stop).await?,
            Stop::Refused(refusal) if !self.is_skipping() => self.send_failure(*refusal, None),
            Stop::Unparsable(refusal, text) if !self.is_skipping() => self.send_failure(*refusal, Some(&text)),
            Stop::Failed(error) => {
                error.encode(self.client.output());
                self.server.owed_mut().skip_to_sync();
            }
            _ => {}
        }
        Ok(())
    }

    /// Fails the open batch. Nothing more of it is sent, whether or not the error has come yet.
    pub(super) fn send_failure(&mut self, refusal: Refusal, unparsable: Option<&str>) {
        let mut expect = self.expect_failure(Kind::Parse, refusal);
        expect.follow_up().shows_text = unparsable.is_some();
        let sql = match unparsable {
            Some(text) => failing_before(text),
            // PgBouncer keeps the name of a Parse that failed, and itself confirms a text that is still on its way.
            None => format!("{FAILING_SQL} /* {} */", self.server.owed().current_batch()),
        };
        let sql = self.server.encoding().encode_lossy(&sql);
        frontend::close(self.server.output(), b'S', OWN_NAME.as_bytes());
        self.server.expect(Expect::new(Kind::Close, To::Nobody));
        frontend::parse(self.server.output(), OWN_NAME.as_bytes(), &sql, &[]);
        self.server.expect(expect);
        self.server.owed_mut().skip_to_sync();
    }

    /// For a message that is sent to fail, and whose error the refusal replaces.
    pub(super) fn expect_failure(&self, kind: Kind, refusal: Refusal) -> Expect {
        self.count_refusal(&refusal);
        Expect::new(kind, To::Nobody).with(|follow_up| follow_up.refusal = Some(refusal))
    }

    fn count_refusal(&self, refusal: &Refusal) {
        let link = self.state.config().links.iter().find(|link| refusal.middleware.as_deref() == Some(&link.name));
        link.map_or(&self.proxy.metrics.own_refusals, |link| &link.counters.refusals).fetch_add(1, Relaxed);
    }
}

/// The server's errors.
impl Session {
    pub(super) fn on_error(&mut self, mut error: ErrorResponse) {
        self.server.on_error(error.is_fatal());
        self.state.participants_mut().lose_work();
        self.amend(&mut error);
        self.note_error(&error.code());
        // The commit failed, so the client must not get the CommandComplete that waited for it.
        self.client.drop_held();
        let (Some(failed), false) = (self.server.owed().oldest(), error.is_fatal()) else {
            return error.encode(self.client.output());
        };
        let (kind, to) = (failed.kind, failed.to);
        let suspect = failed.plan_at_fault().filter(|_plan| may_show_stale_catalog(&error.code())).cloned();
        let raised = Refusal::raised_in(
            &error.code(),
            &self.server.encoding().decode_lossy(error.get(b'M').unwrap_or_default()),
        );
        let error = self.explained(error, failed, raised.as_ref());
        if let Some(plan) = suspect {
            self.planner.suspect(&plan);
        }
        let mut dropped = self.server.owed_mut().fail();
        if to != To::Proxy {
            self.record_error(&mut dropped, &error.code(), raised.as_ref());
        }
        // Only the query at hand has parts whose ReadyForQuery is kept from the client.
        if kind == Kind::Statement && self.server.owed().oldest().is_some_and(|ready| ready.to == To::Nobody) {
            self.query.set_failed(true);
        }
        if let Some(watch) = dropped.iter().find(|expect| expect.kind.runs_statement()).and_then(Expect::watch) {
            let message = self.server.encoding().decode_lossy(error.get(b'M').unwrap_or_default());
            lock(watch).finish(None, Some((&error.code(), &message)));
        }
        // A query's commit fails in the place of its last statement. No rollback undoes a PREPARE or a DEALLOCATE there.
        if kind == Kind::Statement && dropped.len() == 1 && is_from_commit(&error.code()) {
            dropped.clear();
        }
        while let Some(expect) = dropped.pop() {
            if dropped.is_empty() { self.undo_failed(expect) } else { self.undo_skipped(expect) }
        }
        self.state.fail(unanswered(self.server.owed()));
        if to == To::Proxy && !kind.ends_batch() {
            self.server.own_replies().set_error(error);
        } else {
            error.encode(self.client.output());
        }
    }

    fn undo_failed(&mut self, expect: Expect) {
        for undo in expect.into_undo().into_iter().rev() {
            // A Parse drops the unnamed statement before it can fail.
            self.undo(if undo.is_of_unnamed_statement() { Undo::no_unnamed_statement() } else { undo });
        }
    }

    pub(super) fn undo_skipped(&mut self, expect: Expect) {
        for undo in expect.into_undo().into_iter().rev() {
            self.undo(undo);
        }
    }

    fn undo(&mut self, undo: Undo) {
        // Later batches replace the unnamed statement without waiting for this one. Then this is what they replaced.
        if undo.is_of_unnamed_statement() {
            let follow_ups = self.server.owed_mut().iter_mut().flat_map(|expect| &mut expect.follow_up);
            let mut later_undos = follow_ups.flat_map(|follow_up| &mut follow_up.undo);
            if let Some(later) = later_undos.find(|later| later.is_of_unnamed_statement()) {
                *later = undo;
                return;
            }
        }
        self.statements.undo(undo, self.server.copies_mut());
    }

    /// Lets the session's middlewares take an error's detail out, or give it a hint.
    fn amend(&mut self, error: &mut ErrorResponse) {
        let Ok(chain) = self.state.confirmed_chain() else { return };
        let encoding = self.server.encoding();
        let field = |letter| error.get(letter).map(|text| encoding.decode_lossy(text).into_owned());
        let mut seen = ServerError::default();
        seen.code = error.code().into_owned();
        seen.table = field(b't').map(|name| TableName { schema: field(b's'), name });
        seen.constraint = field(b'n');
        // COPY's own context only names the line of the client's data.
        seen.is_nested = field(b'W').is_some_and(|context| !context.starts_with("COPY "));
        for link in chain.links().iter().filter(|link| !link.shadow) {
            let shown = guarded(&link.name, || {
                self.planner.view().glance(|schema| link.middleware.on_error(&mut seen, schema));
                Ok(())
            });
            seen.hides_detail |= shown.is_err();
        }
        if seen.hides_detail {
            error.remove(b'D');
        }
        if let Some(hint) = seen.hint {
            error.set(b'H', encoding.encode_lossy(&hint));
        }
    }

    fn explained(&self, mut error: ErrorResponse, failed: &Expect, raised: Option<&Refusal>) -> ErrorResponse {
        let encoding = self.server.encoding();
        if let Some(refusal) = failed.refusal() {
            let shows_text = failed.follow_up.as_ref().is_some_and(|follow_up| follow_up.shows_text);
            // In a failed transaction the server's error is the right one, except for those that it would find first.
            let comes_first = error.code() == sqlstate::IN_FAILED_SQL_TRANSACTION
                && matches!(
                    refusal.code,
                    sqlstate::SYNTAX_ERROR | sqlstate::INVALID_SQL_STATEMENT_NAME | sqlstate::PROTOCOL_VIOLATION
                );
            // The text parsed there, and only the failing statement in front of it is at fault.
            let is_second_command = shows_text && error.get(b'R') == Some(b"exec_parse_message");
            if error.code() == FAILING_CODE || comes_first || is_second_command {
                return ErrorResponse::of(refusal, "ERROR", encoding);
            }
            if shows_text {
                if let Some(position) = error.position() {
                    error.set(b'P', position.saturating_sub(failing_before("").len()).to_string());
                }
                return error;
            }
        }
        if let Some(refusal) = raised {
            self.count_refusal(refusal);
            return ErrorResponse::of(refusal, "ERROR", encoding);
        }
        // A deferred constraint fails at the commit, when its statement is long gone.
        if failed.plan.as_ref().is_some_and(|plan| plan.hides_detail) || self.state.confirmed().hides_detail() {
            error.remove(b'D');
        }
        let reads_sequences =
            failed.plan_at_fault().is_some_and(|plan| plan.side_effects().contains(SideEffects::READS_SEQUENCES));
        if reads_sequences && error.code() == sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE {
            let hint = "With arelay's pool, currval and lastval may hold only for one transaction. Use RETURNING.";
            error.set(b'H', hint);
        }
        self.point_into_original(&mut error, failed);
        error
    }

    fn point_into_original(&self, error: &mut ErrorResponse, failed: &Expect) {
        // A simple query's text is kept with its ReadyForQuery.
        let holder = match failed.kind {
            Kind::Statement => self.server.owed().iter().find(|expect| expect.kind.ends_batch()),
            _ => Some(failed),
        };
        let (Some(text), Some(position)) = (holder.and_then(|expect| expect.text.as_ref()), error.position()) else {
            return;
        };
        match text.original_position(position) {
            Some(position) => error.set(b'P', position.to_string()),
            None => {
                error.remove(b'P');
                error.set(b'p', position.to_string());
                error.set(b'q', self.server.encoding().encode_lossy(&text.sent));
            }
        }
    }
}
