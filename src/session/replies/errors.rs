//! The server's errors, explained in the client's terms.

use arelay_arel::TableName;
use arelay_chain::host::{View, guarded};
use arelay_chain::sqlstate::{self, class};
use arelay_chain::{Refusal, ServerError};

use super::Replies;
use crate::lock;
use crate::protocol::encoding::Encoding;
use crate::protocol::reply::{ErrorResponse, field};
use crate::session::messages::refusal::failing_before;
use crate::session::messages::undo::{undo_failed, undo_skipped};
use crate::session::note::{Backend, Expect, unanswered};
use crate::session::recorder::Recorder;
use crate::session::state::SessionState;
use crate::upstream::{Kind, To};

/// Whether a statement could get this error from a plan that was made for other tables, columns or keys.
fn may_show_stale_catalog(code: &str) -> bool {
    match code {
        sqlstate::INSUFFICIENT_PRIVILEGE | sqlstate::INVALID_NAME => false,
        sqlstate::FEATURE_NOT_SUPPORTED
        | sqlstate::INVALID_SCHEMA_NAME
        | sqlstate::INVALID_TEXT_REPRESENTATION
        | sqlstate::NOT_NULL_VIOLATION => true,
        _ => code.starts_with(class::SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION),
    }
}

/// For an error in the place of a statement that touches no rows.
fn is_from_commit(code: &str) -> bool {
    code.starts_with(class::INTEGRITY_CONSTRAINT_VIOLATION)
        || code.starts_with(class::PLPGSQL_ERROR)
        || code == sqlstate::T_R_SERIALIZATION_FAILURE
}

pub fn on_error(replies: &mut Replies, mut error: ErrorResponse) {
    let Replies { client, backend, state, statements, planner, query, recorder, registration } = replies;
    let is_cancel = error.code() == sqlstate::QUERY_CANCELED;
    if is_cancel && registration.shared().is_past_deadline() {
        error.set(field::CODE, sqlstate::ADMIN_SHUTDOWN);
        error.set(field::MESSAGE, "canceling statement because arelay is shutting down");
    }
    let encoding = backend.encoding();
    backend.on_error(error.is_fatal());
    state.participants_mut().lose_work();
    amend(state, planner.view(), encoding, &mut error);
    tell_backend(backend, &mut error);
    // The commit failed, so the client must not get the CommandComplete that waited for it.
    client.drop_held();
    let (Some(failed), false) = (backend.owed().oldest(), error.is_fatal()) else {
        return error.encode(client.output());
    };
    let (kind, to) = (failed.kind, failed.to);
    if may_show_stale_catalog(&error.code())
        && let Some(plan) = failed.note.plan_at_fault()
    {
        planner.suspect(plan);
    }
    let message =
        |error: &ErrorResponse| encoding.decode_lossy(error.get(field::MESSAGE).unwrap_or_default()).into_owned();
    let raised = Refusal::raised_in(&error.code(), &message(&error));
    let error = explained(backend, state, recorder, error, failed, raised.as_ref());
    let mut dropped = backend.owed_mut().fail();
    if to != To::Proxy {
        recorder.add_error(state, backend, &mut dropped, &error.code(), raised.as_ref());
    }
    // Only the query at hand has parts whose ReadyForQuery is kept from the client.
    if kind == Kind::Statement && backend.owed().oldest().is_some_and(|ready| ready.to == To::Nobody) {
        query.set_failed(true);
    }
    if let Some(watch) = dropped.iter().find(|expect| expect.kind.runs_statement()).and_then(|first| first.note.watch())
    {
        lock(watch).finish(None, Some((&error.code(), &message(&error))));
    }
    // A query's commit fails in the place of its last statement. No rollback undoes a PREPARE or a DEALLOCATE there.
    let has_run = kind == Kind::Statement && dropped.len() == 1 && is_from_commit(&error.code());
    let mut dropped = dropped.into_iter();
    if !has_run && let Some(failed) = dropped.next() {
        undo_skipped(backend, statements, dropped);
        undo_failed(backend, statements, failed);
    }
    state.fail(unanswered(backend.owed()));
    if to == To::Proxy && !kind.ends_batch() {
        backend.own_replies().set_error(error);
    } else {
        if is_cancel {
            backend.forget_cancels();
        }
        error.encode(client.output());
    }
}

fn tell_backend(backend: &mut Backend, error: &mut ErrorResponse) {
    let failed = backend.owed().oldest();
    let effects = failed.and_then(|failed| failed.note.plan_at_fault()).map(|plan| plan.side_effects());
    let bound = failed.filter(|failed| failed.kind == Kind::Bind).and_then(|bind| bind.note.text.clone());
    backend.on_statement_error(error, effects.unwrap_or_default(), bound.as_ref());
}

/// Lets the session's middlewares take an error's detail out, or give it a hint.
fn amend(state: &mut SessionState, view: &View, encoding: Encoding, error: &mut ErrorResponse) {
    let Ok(chain) = state.confirmed_chain() else { return };
    let text = |letter| error.get(letter).map(|text| encoding.decode_lossy(text).into_owned());
    let mut seen = ServerError::default();
    seen.code = error.code().into_owned();
    seen.table = text(field::TABLE).map(|name| TableName { schema: text(field::SCHEMA), name });
    seen.constraint = text(field::CONSTRAINT);
    // COPY's own context only names the line of the client's data.
    seen.is_nested = text(field::WHERE).is_some_and(|context| !context.starts_with("COPY "));
    for link in chain.links().iter().filter(|link| !link.shadow) {
        let shown = guarded(&link.name, || {
            view.glance(|schema| link.middleware.on_error(&mut seen, schema));
            Ok(())
        });
        seen.hides_detail |= shown.is_err();
    }
    if seen.hides_detail {
        error.remove(field::DETAIL);
    }
    if let Some(hint) = seen.hint {
        error.set(field::HINT, encoding.encode_lossy(&hint));
    }
}

fn explained(
    backend: &Backend,
    state: &SessionState,
    recorder: &Recorder,
    mut error: ErrorResponse,
    failed: &Expect,
    raised: Option<&Refusal>,
) -> ErrorResponse {
    if let Some(refusal) = failed.note.refusal() {
        let shows_text = failed.note.follow_up.as_ref().is_some_and(|follow_up| follow_up.shows_text);
        // In a failed transaction the server's error is the right one, except for those that it would find first.
        let comes_first = error.code() == sqlstate::IN_FAILED_SQL_TRANSACTION
            && matches!(
                refusal.code,
                sqlstate::SYNTAX_ERROR | sqlstate::INVALID_SQL_STATEMENT_NAME | sqlstate::PROTOCOL_VIOLATION
            );
        // The text parsed there, and only the failing statement in front of it is at fault.
        let is_second_command = shows_text && error.get(field::ROUTINE) == Some(b"exec_parse_message");
        let is_from_failing_statement = error.code() == sqlstate::INVALID_TEXT_REPRESENTATION;
        if is_from_failing_statement || comes_first || is_second_command {
            return ErrorResponse::of(refusal, "ERROR", backend.encoding());
        }
        if shows_text {
            if let Some(position) = error.position() {
                error.set(field::POSITION, position.saturating_sub(failing_before("").len()).to_string());
            }
            return error;
        }
    }
    if let Some(refusal) = raised {
        recorder.count_refusal(state, refusal);
        return ErrorResponse::of(refusal, "ERROR", backend.encoding());
    }
    // A deferred constraint fails at the commit, when its statement is long gone.
    if failed.note.plan.as_ref().is_some_and(|plan| plan.hides_detail) || state.confirmed().hides_detail() {
        error.remove(field::DETAIL);
    }
    point_into_original(backend, &mut error, failed);
    error
}

fn point_into_original(backend: &Backend, error: &mut ErrorResponse, failed: &Expect) {
    // A simple query's text is kept with its ReadyForQuery.
    let holder = match failed.kind {
        Kind::Statement => backend.owed().iter().find(|expect| expect.kind.ends_batch()),
        _ => Some(failed),
    };
    let (Some(text), Some(position)) = (holder.and_then(|expect| expect.note.text.as_ref()), error.position()) else {
        return;
    };
    match text.original_position(position) {
        Some(position) => error.set(field::POSITION, position.to_string()),
        None => {
            error.remove(field::POSITION);
            error.set(field::INTERNAL_POSITION, position.to_string());
            error.set(field::INTERNAL_QUERY, backend.encoding().encode_lossy(&text.sent));
        }
    }
}
