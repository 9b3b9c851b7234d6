//! The extended protocol. Each flow waits for what its message needs, and then has it written.

use std::time::Instant;

use arelay_arel::Command;
use arelay_chain::{Refusal, sqlstate};

use super::decide::{Decision, Sending, decide};
use super::plan::{get_ready, leave_unfit_connection, plan, read_text};
use super::refresh::{self, Use, executed_by, refresh};
use super::{answer, names};
use crate::backend::OWN_BEGIN;
use crate::protocol::request::{self, Bind, Parse};
use crate::protocol::{self, Reader};
use crate::session::messages::{bind, describe, effects, execute, parse, refusal, search_path, unread};
use crate::session::note::{Expect, Note};
use crate::session::relay::{Relay, commit, connect, drain, settle};
use crate::session::state::Bound;
use crate::session::statements::Original;
use crate::session::stop::{Flow, Stop};
use crate::upstream::{Kind, To};

pub async fn on_parse(relay: &mut Relay, frame: &[u8]) -> Flow {
    let mut message = Parse::decode(protocol::body(frame)).ok_or_else(Stop::malformed)?;
    let name = relay.backend.text_rules().name(message.name);
    let Some(sql) = read_text(relay, message.sql).await? else {
        return Box::pin(on_unread_parse(relay, frame)).await;
    };
    let limits = &relay.state.config().limits;
    relay.statements.admit(&name, limits.prepared_bytes)?;
    let Some(scan) = relay.planner.scan_one(&sql, relay.backend.text_rules().strings(), limits.statement.tokens) else {
        if relay.state.is_strict()? {
            let message = "cannot insert multiple commands into a prepared statement";
            return Err(Stop::Unparsable(Box::new(Refusal::new(sqlstate::SYNTAX_ERROR, message)), sql.into()));
        }
        return Box::pin(on_unread_parse(relay, frame)).await;
    };
    let original = Original::new(sql.into(), scan);
    let planned = plan(relay, original.source(), &[], &[]).await;
    let rewritten =
        match planned.and_then(|planned| refresh::render(relay, &original, &planned, Some(message.types.len()))) {
            Ok(rewritten) => rewritten,
            Err(stop) => {
                refusal::note_unsent(&mut relay.state, original.source(), &stop);
                if name.is_empty() {
                    Box::pin(drop_refused_unnamed(relay, &stop)).await?;
                }
                return Err(stop.about_text(&original.sql));
            }
        };
    leave_unfit_connection(relay, rewritten.run()).await?;
    names::agree_on(relay, &name).await?;
    if relay.backend.is_shared()
        && let Some(Command::Execute(inner)) = &rewritten.plan.effects.command
    {
        Box::pin(prepare_for_execute(relay, inner, &rewritten.comment)).await?;
    }
    search_path::set(&mut relay.backend, &relay.state, rewritten.run())?;
    if !rewritten.plan.dropped_parameters().is_empty() || rewritten.tag.is_some() {
        Box::pin(refresh::type_dropped(relay, &rewritten, &mut message.types)).await?;
    }
    let version = relay.planner.version(&relay.state);
    parse::parse(&mut relay.backend, &mut relay.statements, &mut relay.state, message, rewritten, version)
}

/// No policy may be in force. `frame` may be only the start of the message.
pub async fn on_unread_parse(relay: &mut Relay, frame: &[u8]) -> Flow {
    relay.planner.forget_session_info(&mut relay.state);
    let name = relay.backend.text_rules().name(Reader(protocol::body(frame)).text().ok_or_else(Stop::malformed)?);
    relay.backend.note_unread();
    names::agree_on(relay, &name).await?;
    unread::parse(&mut relay.backend, &mut relay.statements, &mut relay.state, frame, &name);
    Ok(())
}

/// An EXECUTE takes its result type from the statement that the connection has under its name now.
async fn prepare_for_execute(relay: &mut Relay, name: &str, comment: &[(String, String)]) -> Flow {
    if relay.statements.get(name).is_none() {
        return names::agree_on(relay, name).await;
    }
    refresh(relay, name, Use::Execute(comment)).await.map(drop)
}

/// The server never sees a Parse that is refused, so its unnamed statement is dropped here.
async fn drop_refused_unnamed(relay: &mut Relay, stop: &Stop) -> Flow {
    if matches!(stop, Stop::Refused(_) | Stop::Failed(_)) {
        drain(relay).await?;
        if !relay.is_skipping() || matches!(stop, Stop::Failed(_)) {
            relay.statements.drop_unnamed(relay.backend.copies_mut());
        }
    }
    Ok(())
}

pub async fn on_bind(relay: &mut Relay, frame: &[u8]) -> Flow {
    let body = protocol::body(frame);
    let message = Bind::decode(body).ok_or_else(Stop::malformed)?;
    let bound = refresh::for_bind(relay, &message, Some(body.len())).await.and_then(|statement| {
        bind::bind(&mut relay.backend, &mut relay.statements, &mut relay.state, frame, &message, statement)
    });
    if let Err(stop) = &bound
        && let Some(prepared) = relay.statements.get(&relay.backend.text_rules().name(message.statement))
    {
        refusal::note_unsent(&mut relay.state, prepared.rewritten().original.source(), stop);
    }
    bound
}

pub async fn on_describe(relay: &mut Relay, frame: &[u8]) -> Flow {
    let (target, raw_name) = request::target(protocol::body(frame)).ok_or_else(Stop::malformed)?;
    let name = relay.backend.text_rules().name(raw_name);
    if target == request::STATEMENT || !name.is_empty() {
        relay.backend.commit_to_batch();
    }
    if target == request::PORTAL {
        describe::portal(&mut relay.backend, &mut relay.statements, frame, &name);
        return Ok(());
    }
    get_ready(relay).await?;
    if relay.backend.is_shared() {
        if relay.backend.owed().is_behind() {
            settle(relay).await?;
        }
        // A failed transaction gets a placeholder, which the server would describe where it refuses the real one.
        let returns_rows = relay.statements.get(&name).is_some_and(|prepared| prepared.definition().returns_rows());
        if returns_rows && relay.state.assumed().has_failed() {
            return Err(Stop::in_failed_transaction());
        }
    }
    match Box::pin(refresh(relay, &name, Use::Protocol)).await? {
        Some(rewritten) => {
            search_path::set(&mut relay.backend, &relay.state, rewritten.run())?;
            describe::statement(&mut relay.backend, &relay.statements, raw_name, &rewritten, To::Client);
        }
        None => relay.backend.send(frame, Expect::new(Kind::Describe, To::Client)),
    }
    Ok(())
}

pub async fn on_close(relay: &mut Relay, frame: &[u8]) -> Flow {
    let (target, raw_name) = request::target(protocol::body(frame)).ok_or_else(Stop::malformed)?;
    let name = relay.backend.text_rules().name(raw_name);
    get_ready(relay).await?;
    if target == request::STATEMENT && !relay.backend.is_connected() {
        // The connection must know that the name is free.
        Box::pin(connect(relay)).await?;
    }
    describe::close(&mut relay.backend, &mut relay.statements, &mut relay.state, frame, target, &name);
    Ok(())
}

pub async fn on_execute(relay: &mut Relay, frame: &[u8]) -> Flow {
    let mut reader = Reader(protocol::body(frame));
    let (raw_name, most_rows) =
        reader.text().zip(reader.i32()).and_then(|both| reader.end(both)).ok_or_else(Stop::malformed)?;
    let name = relay.backend.text_rules().name(raw_name);
    get_ready(relay).await?;
    let Some(portal) = relay.statements.portal(&name) else {
        // A cursor, or a statement that the proxy could not read, which may be a COPY.
        relay.backend.send(frame, Expect::new(Kind::Execute, To::Client));
        return Box::pin(drain(relay)).await;
    };
    if portal.answer().is_some() {
        return Box::pin(answer::fetch(relay, &name, most_rows)).await;
    }
    if let Some(rows_before) = portal.fetch(most_rows) {
        let waits =
            execute::fetch_more(&mut relay.backend, &relay.state, &mut relay.recorder, frame, portal, rows_before)?;
        return if waits { Box::pin(settle(relay)).await } else { Ok(()) };
    }
    let (rewritten, types, body) = (portal.rewritten().clone(), portal.types().clone(), portal.take_bind());
    // Since the Bind, the statement may have been prepared with parameters that the client could fill.
    let has_command = rewritten.plan.effects.command.is_some();
    let inner = if has_command { Box::pin(executed_by(relay, rewritten.run())).await? } else { None };
    let bind = body.as_deref().and_then(Bind::decode);
    let formats = bind.map(|bind| bind.result_formats()).unwrap_or_default();
    let (run, parameters) = match &inner {
        Some(inner) => (inner.run_by_execute(), None),
        None => (rewritten.run(), bind.map(|bind| execute::parameters(bind, &types, relay.backend.encoding()))),
    };
    search_path::set(&mut relay.backend, &relay.state, rewritten.run())?;
    // A prepared statement's comment is that of the request which prepared it.
    let parent = match relay.recorder.commented_parent(&relay.state, rewritten.original.source()) {
        Some(parent) if rewritten.original.is_first_run() => Some(parent),
        _ => None,
    };
    let bound = Bound { parameters: parameters.as_deref(), formats: &formats, parent };
    let after_discard = effects::after_discard_all(&relay.backend, &relay.state, run);
    let decided = decide(relay, run, bound, Kind::Execute).await;
    let decision = decided.inspect_err(|stop| refusal::note_unsent(&mut relay.state, run.source, stop))?;
    let Sending { note, must_finish_first, followed_by } = match decision {
        Decision::Send(sending) => sending,
        Decision::Answer(answered) => {
            return Box::pin(answer::portal(relay, raw_name, most_rows, run.plan, *answered)).await;
        }
    };
    execute::execute(&mut relay.backend, &mut relay.statements, raw_name, most_rows, &rewritten, note);
    // DISCARD ALL commits at once, so what follows it must too.
    let after_discard = after_discard.iter().flat_map(|sql| [OWN_BEGIN, sql, "COMMIT"]);
    for sql in followed_by.iter().map(String::as_str).chain(after_discard) {
        relay.backend.send_own_sql(sql, To::Nobody)?;
    }
    if must_finish_first { Box::pin(commit::finish_first(relay, run.ends_transaction())).await } else { Ok(()) }
}

pub async fn on_sync(relay: &mut Relay, frame: &[u8]) -> Flow {
    let note = Note { since: Some(Instant::now()), ..Note::default() };
    if relay.state.delays_ready() || relay.state.participants().has_queries() {
        return Box::pin(sync_in_steps(relay, frame, note)).await;
    }
    relay.backend.output().extend_from_slice(frame);
    relay.backend.end_batch(note.for_reply(Kind::Sync, To::Client), relay.state.assumed().is_in_block());
    Ok(())
}

async fn sync_in_steps(relay: &mut Relay, frame: &[u8], note: Note) -> Flow {
    let commits = !relay.state.assumed().is_in_block() && !relay.is_skipping();
    if commits && relay.state.participants().needing_commit().is_some() {
        match commit::before_commit(relay).await {
            Err(Stop::Refused(refused)) => {
                refusal::fail_batch(&mut relay.backend, &relay.state, &relay.recorder, *refused, None)
            }
            Err(Stop::Failed(error)) => relay.pass_error_on(&error),
            Err(stop @ Stop::End(_)) => return Err(stop),
            _ => {}
        }
    }
    relay.backend.output().extend_from_slice(frame);
    relay.backend.end_batch(note.for_reply(Kind::Sync, To::Nobody), relay.state.assumed().is_in_block());
    drain(relay).await?;
    commit::announce_ready(relay).await
}
