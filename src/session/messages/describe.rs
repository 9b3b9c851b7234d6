//! Describe and Close, the two messages that name a statement or a portal.

use arelay_arel::Command;

use super::search_path;
use crate::protocol::request;
use crate::session::note::{Backend, Described, Note};
use crate::session::simple_query::SimpleQuery;
use crate::session::state::SessionState;
use crate::session::statements::{Prepared, Rewritten, Statements};
use crate::session::stop::Flow;
use crate::upstream::{Kind, To};

pub fn statement(backend: &mut Backend, statements: &Statements, raw_name: &[u8], rewritten: &Rewritten, to: To) {
    let inner = match &rewritten.plan.effects.command {
        Some(Command::Execute(name)) => statements.get(name).map(Prepared::rewritten),
        _ => None,
    };
    let plan = inner.map_or(&rewritten.plan, |inner| &inner.plan).clone();
    let mut note = Note { plan: Some(plan), text: Some(rewritten.text.clone()), ..Note::default() };
    let name = backend.text_rules().name(raw_name).into_owned();
    note.follow_up().describes = Some(Described { name, own_parameters: rewritten.own_parameters });
    request::describe(backend.output(), request::STATEMENT, raw_name);
    backend.expect(note.for_reply(Kind::Describe, to));
}

/// Has the server describe its copy of a statement, so that later copies can be held to that.
pub fn for_proxy(
    backend: &mut Backend,
    statements: &Statements,
    state: &SessionState,
    query: &SimpleQuery,
    name: &str,
) -> Flow {
    let Some(prepared) = statements.get(name) else { return Ok(()) };
    search_path::set_during(query, backend, state, prepared.rewritten().run())?;
    let raw_name = backend.text_rules().encode(name)?;
    statement(backend, statements, &raw_name, prepared.rewritten(), To::Proxy);
    Ok(())
}

pub fn portal(backend: &mut Backend, statements: &mut Statements, frame: &[u8], name: &str) {
    let plan = statements.portal(name).map(|portal| portal.result_plan().clone());
    backend.send(frame, Note { plan, ..Note::default() }.for_reply(Kind::Describe, To::Client));
}

pub fn close(
    backend: &mut Backend,
    statements: &mut Statements,
    state: &mut SessionState,
    frame: &[u8],
    target: u8,
    name: &str,
) {
    let undo = match target {
        request::STATEMENT => {
            backend.note_closed_statement();
            Some(statements.close(name, backend.copies_mut()))
        }
        _ => statements.replace_portal(name, None),
    };
    let mut note = Note::default();
    if let Some(undo) = undo {
        state.mark_provisional();
        note = note.undoing(undo);
    }
    backend.send(frame, note.for_reply(Kind::Close, To::Client));
}
