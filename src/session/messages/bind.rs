//! Bind: the client's values, followed by those of the context.

use std::sync::Arc;

use arelay_chain::host::Plan;
use arelay_chain::{Refusal, sqlstate};

use super::search_path;
use crate::protocol::request::{self, Bind};
use crate::protocol::{self, put_value};
use crate::session::note::{Backend, Note};
use crate::session::state::SessionState;
use crate::session::statements::{Portal, Rewritten, Statements};
use crate::session::stop::{Flow, Stop};
use crate::upstream::{Copies, Kind, To};

/// A statement that is up to date, and that the chain allows.
pub struct Bindable {
    pub rewritten: Arc<Rewritten>,
    /// The prepared statement that it runs with SQL's EXECUTE.
    pub inner: Option<Arc<Rewritten>>,
}

/// What the server's Bind has beyond the client's.
#[derive(Default)]
pub struct Additions {
    /// The context's values, as the message has them.
    pub values: Vec<u8>,
    pub count: usize,
    /// In the place of the client's.
    result_formats: Option<Vec<i16>>,
}

/// `statement` is None for one that the proxy has not read.
pub fn bind(
    backend: &mut Backend,
    statements: &mut Statements,
    state: &mut SessionState,
    frame: &[u8],
    message: &Bind,
    statement: Option<Bindable>,
) -> Flow {
    let (additions, portal) = accept(backend, statements, state, message, Some(protocol::body(frame)), statement)?;
    if additions.count == 0 && additions.result_formats.is_none() {
        backend.output().extend_from_slice(frame);
    } else {
        let (values, own_formats) = message.split().ok_or_else(Stop::malformed)?;
        protocol::frame(backend.output(), request::BIND, |out| {
            message.put_head(out, additions.count);
            out.extend_from_slice(values);
            out.extend_from_slice(&additions.values);
            match &additions.result_formats {
                Some(formats) => request::put_formats(out, formats),
                None => out.extend_from_slice(own_formats),
            }
        });
    }
    expect_portal(backend, statements, state, message, portal);
    Ok(())
}

/// For a Bind that is too large to hold, and that the caller streams.
pub fn start_large(
    backend: &mut Backend,
    statements: &mut Statements,
    state: &mut SessionState,
    message: &Bind,
    statement: Option<Bindable>,
) -> Flow<Additions> {
    let (additions, portal) = accept(backend, statements, state, message, None, statement)?;
    expect_portal(backend, statements, state, message, portal);
    Ok(additions)
}

fn accept(
    backend: &mut Backend,
    statements: &Statements,
    state: &SessionState,
    message: &Bind,
    body: Option<&[u8]>,
    statement: Option<Bindable>,
) -> Flow<(Additions, Option<Portal>)> {
    let Some(Bindable { rewritten, inner }) = statement else { return Ok(Default::default()) };
    let (name, run) = (backend.text_rules().name(message.statement), rewritten.run());
    let mut additions = context_values(backend, state, &rewritten, message, &name)?;
    search_path::set(backend, state, run)?;
    let plan = &inner.as_ref().unwrap_or(&rewritten).plan;
    let prepared = statements.get(&name).ok_or_else(Stop::malformed)?;
    if plan.trims_result() {
        additions.result_formats = Some(widened(message.result_formats(), plan, prepared.hidden()));
    }
    let is_read = plan.has_hooks() || run.chain.sees_everything() || !plan.effects.assignments.is_empty();
    let body = if is_read { body.map(<[u8]>::to_vec) } else { None };
    Ok((additions, Some(Portal::new(prepared, inner, body, backend.owed().current_batch()))))
}

/// Names the portal of a Bind that is being sent.
fn expect_portal(
    backend: &mut Backend,
    statements: &mut Statements,
    state: &mut SessionState,
    message: &Bind,
    portal: Option<Portal>,
) {
    let mut note = Note::default();
    if let Some(portal) = &portal {
        note.plan = Some(portal.rewritten().plan.clone());
        note.text = Some(portal.rewritten().text.clone());
    }
    if let Some(undo) = statements.replace_portal(&backend.text_rules().name(message.portal), portal) {
        note = note.undoing(undo);
        state.mark_provisional();
    }
    backend.expect(note.for_reply(Kind::Bind, To::Client));
}

/// The values that the server's copy takes after the client's.
fn context_values(
    backend: &Backend,
    state: &SessionState,
    rewritten: &Rewritten,
    message: &Bind,
    name: &str,
) -> Flow<Additions> {
    let mut additions = Additions::default();
    let Some(own) = rewritten.own_parameters else { return Ok(additions) };
    // With any other count, a value of the client's would land in the context's place.
    check_count(message, own, name)?;
    if !message.has_valid_formats() {
        return Err(Stop::malformed());
    }
    for value in rewritten.plan.extra_parameters(&state.scope(&rewritten.comment)) {
        let value = value.map(|value| backend.text_rules().encode(value)).transpose()?;
        put_value(&mut additions.values, value.as_deref());
        additions.count += 1;
    }
    Ok(additions)
}

/// Has the statement prepared again if a parameter that may be one value or an array is now the other.
#[inline]
pub fn declare_arrays(statements: &mut Statements, copies: &mut Copies, name: &str, message: &Bind) {
    let Some(prepared) = statements.get_mut(name) else { return };
    let (flexible, declared) = (prepared.rewritten().plan.array_parameters(), prepared.definition().types());
    if flexible.is_empty() {
        return;
    }
    let mut types = declared.to_vec();
    types.resize(types.len().max(message.count), 0);
    for (index, value) in message.values().enumerate().filter(|(index, _)| message.format(*index) == 0) {
        let array_type = flexible.iter().find(|(number, _)| *number == index + 1).map(|(_, oid)| *oid);
        match (value.and_then(<[u8]>::first), array_type, types.get_mut(index)) {
            (Some(b'{'), Some(array_type), Some(declared)) => *declared = array_type,
            (Some(first), Some(array_type), Some(declared)) if *declared == array_type && *first != b'[' => {
                *declared = 0;
            }
            _ => {}
        }
    }
    if types.iter().enumerate().any(|(at, new)| declared.get(at).unwrap_or(&0) != new) {
        prepared.redeclare(&types);
        copies.forget(name);
    }
}

pub fn check_count(message: &Bind, required: usize, name: &str) -> Result<(), Refusal> {
    if message.count == required {
        return Ok(());
    }
    let count = message.count;
    let message =
        format!("bind message supplies {count} parameters, but prepared statement \"{name}\" requires {required}");
    Err(Refusal::new(sqlstate::PROTOCOL_VIOLATION, message))
}

/// The result's formats, with places for the columns that the client does not know of.
fn widened(mut formats: Vec<i16>, plan: &Plan, positions: &[usize]) -> Vec<i16> {
    if plan.hides_rows {
        return Vec::new();
    }
    if formats.iter().all(|format| Some(format) == formats.first()) {
        formats.truncate(1);
    } else if positions.is_empty() {
        formats.resize(formats.len() + plan.hidden.len(), 0);
    } else {
        for position in positions {
            formats.insert((*position).min(formats.len()), 0);
        }
    }
    formats
}
