//! The messages that end with a ReadyForQuery of their own: a Query, with any number of statements, and a function call.

use std::sync::Arc;

use arelay_chain::host::{Holes, Scan};
use arelay_chain::{Source, sqlstate};

use super::answer;
use super::decide::{Decision, Sending, decide};
use super::plan::{get_ready, leave_unfit_connection, plan, read_text};
use super::refresh::{executed_by, note_side_effects};
use crate::protocol::{self, Reader};
use crate::session::messages::refusal::{FAILING_SQL, expect_failure, failing_before, note_unsent};
use crate::session::messages::{effects, unread};
use crate::session::note::Expect;
use crate::session::planner::in_proportion;
use crate::session::relay::{Relay, commit, drain, settle, wait_for_turn};
use crate::session::simple_query::Added;
use crate::session::state::{Bound, Change};
use crate::session::stop::{Flow, Stop};
use crate::upstream::{Kind, To};

/// Each statement holds some memory until it is answered.
const MOST_STATEMENTS: usize = 10_000;

pub async fn on_function_call(relay: &mut Relay, frame: &[u8]) -> Flow {
    get_ready(relay).await?;
    unread::function_call(&mut relay.backend, &mut relay.state, frame)
}

pub async fn on_query(relay: &mut Relay, frame: &[u8]) -> Flow {
    let mut reader = Reader(protocol::body(frame));
    let bytes = reader.text().and_then(|text| reader.end(text)).ok_or_else(Stop::malformed)?;
    let Some(text) = read_text(relay, bytes).await? else {
        unread::query(&mut relay.backend, &mut relay.statements, &mut relay.state, &mut relay.planner, frame);
        return Box::pin(drain(relay)).await;
    };
    let original: Arc<str> = text.into();
    relay.query.start(original.clone(), relay.backend.text_rules().strings());
    let mut scan = relay.planner.take_scan();
    let result = add_statements(relay, &original, &mut scan).await;
    relay.planner.keep_scan(scan);
    result?;
    end_query(relay).await
}

async fn add_statements(relay: &mut Relay, original: &str, scan: &mut Scan) -> Flow {
    let mut start = 0;
    loop {
        let most_tokens = relay.state.config().limits.statement.tokens;
        let (rest, strings) = (&original[start..], relay.query.strings());
        // Only a text's first statement is likely to be all of it.
        let likely = if start == 0 { rest } else { "" };
        let end = start + in_proportion(likely, || scan.read(rest, strings, most_tokens));
        let is_last = end == original.len();
        relay.query.move_to(start);
        let source = Source { sql: &original[start..end], scan };
        let added = add_statement(relay, source, is_last).await;
        match added.inspect_err(|stop| note_unsent(&mut relay.state, source, stop)) {
            Err(Stop::Refused(mut refusal)) => {
                refusal.position = refusal.position.map(|position| position + relay.query.characters_read());
                return Err(Stop::Refused(refusal));
            }
            result => result?,
        }
        if is_last {
            return Ok(());
        }
        if relay.query.len() >= MOST_STATEMENTS {
            Box::pin(settle(relay)).await?;
        }
        if relay.must_wait() {
            Box::pin(wait_for_turn(relay)).await?;
        }
        start = end;
    }
}

async fn add_statement(relay: &mut Relay, source: Source<'_>, is_last: bool) -> Flow {
    let planned = plan(relay, source, &[], &[]).await?;
    let plan = &planned.plan;
    let (mut rendered, mut rendering) = (relay.query.take_buffer(), None);
    match &planned.substitute {
        Some(substitute) => rendered.push_str(&substitute.sql),
        None if plan.changes_text() => {
            let scope = relay.state.scope(&planned.comment);
            rendered.reserve(source.sql.len() + source.sql.len() / 8 + 128);
            in_proportion(source.sql, || plan.render(source, &scope, Holes::Constants, &mut rendered));
            rendering = plan.rendering(&scope, Holes::Constants);
        }
        None => {}
    }
    let written = planned.run(source, if rendered.is_empty() { source.sql } else { &rendered });
    relay.backend.text_rules().encode(written.sql)?;
    leave_unfit_connection(relay, written).await?;
    note_side_effects(relay, written).await?;
    let is_alone = relay.query.holds_only(source);
    let after_discard = if is_alone { effects::after_discard_all(&relay.backend, &relay.state, written) } else { None };
    let inner = if plan.effects.command.is_some() { Box::pin(executed_by(relay, written)).await? } else { None };
    let unbound = Bound { parent: relay.recorder.commented_parent(&relay.state, source), ..Bound::default() };
    let (run, bound) = match &inner {
        Some(inner) => (inner.run_by_execute(), unbound),
        None => (written, Bound { parameters: Some(&[]), ..unbound }),
    };
    let Sending { mut note, must_finish_first, followed_by } = match decide(relay, run, bound, Kind::Statement).await? {
        Decision::Send(sending) => sending,
        Decision::Answer(answered) => return Box::pin(answer::statement(relay, run.plan, *answered)).await,
    };
    if let Some(substitute) = &planned.substitute {
        note.tag = Some(substitute.tag);
    }
    let ends_transaction = run.ends_transaction();
    let added = Added { written: source.sql, plan, rendering, ends_transaction };
    relay.query.add(added, rendered, note.for_reply(Kind::Statement, To::Client));
    // If the commit fails, its error takes the place of the client's last CommandComplete.
    if is_last && !followed_by.is_empty() {
        relay.query.hold_last();
    }
    for sql in followed_by {
        relay.query.add_own(&(sql + ";"), Expect::new(Kind::Statement, To::Nobody));
    }
    if let Some(sql) = after_discard {
        return Box::pin(discard_then(relay, &sql)).await;
    }
    // A COPY needs no wait inside the text, only at its end.
    if must_finish_first && !plan.effects.copies {
        // The server commits before it completes the last statement, and the proxy's COMMIT comes after.
        if is_last && !relay.state.assumed().is_in_clients_block() {
            relay.query.hold_last();
        }
        Box::pin(commit::finish_first(relay, ends_transaction)).await?;
    }
    Ok(())
}

/// DISCARD ALL must be alone in its query. The client hears nothing of the settings between it and `sql`.
async fn discard_then(relay: &mut Relay, sql: &str) -> Flow {
    relay.query.cut();
    relay.sender().send(To::Nobody);
    relay.backend.hold_reports(true);
    let discarded = drain(relay).await;
    relay.backend.hold_reports(false);
    if !relay.query.has_failed() {
        relay.backend.send_apart(sql);
    }
    discarded
}

async fn end_query(relay: &mut Relay) -> Flow {
    if relay.query.is_cut() || relay.state.delays_ready() {
        Box::pin(end_in_steps(relay)).await?;
    } else {
        relay.sender().send(To::Client);
        if relay.query.has_copy() {
            Box::pin(drain(relay)).await?;
        }
    }
    relay.query.finish();
    Ok(())
}

async fn end_in_steps(relay: &mut Relay) -> Flow {
    relay.query.cut();
    if !relay.query.is_failing() && !relay.state.assumed().is_in_clients_block() {
        relay.query.hold_last();
        let has_work =
            relay.state.assumed().is_in_hidden_block() || (!relay.query.is_empty() && !relay.query.ends_transaction());
        if has_work && !relay.state.objections().is_empty() {
            commit::before_commit(relay).await?;
        } else {
            commit::ask_participants(&mut relay.state).await?;
        }
        // Otherwise the client's own COMMIT may have been made.
        if has_work {
            relay.backend.check_not_cancelled()?;
        }
        if relay.state.assumed().is_in_hidden_block() {
            relay.sender().add_control("COMMIT", Change::Commit { chain: false });
        }
    }
    if !relay.query.is_empty() {
        relay.sender().send(To::Nobody);
    } else if relay.has_open_batch() {
        relay.backend.send_own_sync(To::Nobody, relay.state.assumed().is_in_block());
    }
    drain(relay).await?;
    if relay.state.confirmed().is_in_hidden_block() && relay.backend.is_in_transaction() {
        relay.sender().add_control("ROLLBACK", Change::Rollback { chain: false });
        relay.sender().send(To::Nobody);
        drain(relay).await?;
    }
    commit::announce_ready(relay).await
}

/// Ends a simple query or a function call with an error, after the statements before it have run.
pub async fn fail_query(relay: &mut Relay, mut stop: Stop) -> Flow {
    let may_hide_syntax_error = match &stop {
        Stop::Refused(refusal) => !matches!(
            refusal.code,
            sqlstate::SYNTAX_ERROR | sqlstate::PROGRAM_LIMIT_EXCEEDED | sqlstate::STATEMENT_TOO_COMPLEX
        ),
        Stop::Failed(_) => !relay.is_skipping(),
        _ => false,
    };
    if may_hide_syntax_error && let Some(refusal) = relay.sender().syntax_error() {
        stop = refusal.into();
    }
    loop {
        if let Some(original) = relay.query.original() {
            stop = stop.about_text(original);
        }
        match stop {
            Stop::End(_) => return Err(stop),
            // The server ignores a query that comes between an error and its Sync.
            Stop::Skipped if relay.is_skipping() => {
                relay.query.finish();
                return Ok(());
            }
            Stop::Skipped => {}
            Stop::Failed(error) => {
                relay.pass_error_on(&error);
                relay.query.cut();
                relay.query.set_failed(true);
                relay.statements.drop_unnamed(relay.backend.copies_mut());
            }
            Stop::Unparsable(refusal, text) => {
                relay.sender().take_back();
                let expect = expect_failure(&relay.state, &relay.recorder, Kind::Statement, *refusal, true);
                relay.query.add_own(&failing_before(&text), expect);
            }
            Stop::Refused(refusal) => {
                // A cancel is for the statements that wait before it too.
                if refusal.code == sqlstate::QUERY_CANCELED && refusal.middleware.is_none() {
                    relay.sender().take_back();
                }
                let expect = expect_failure(&relay.state, &relay.recorder, Kind::Statement, *refusal, false);
                relay.query.add_own(FAILING_SQL, expect);
            }
        }
        match end_query(relay).await {
            Ok(()) => return Ok(()),
            Err(next) => stop = next,
        }
    }
}
