//! Parse: the client's own, and those that bring the server's copy of a statement up to date.

use std::sync::Arc;

use arelay_chain::host::Holes;
use arelay_chain::{Field, Refusal, sqlstate, types};

use super::{describe, search_path};
use crate::backend::{ClientStatements, Definition, ParseDependency};
use crate::protocol::reply::CHANGED_RESULT;
use crate::protocol::request::{self, OWN_NAME, Parse};
use crate::session::note::{Backend, Expect, Note};
use crate::session::planner::{Planned, in_proportion};
use crate::session::simple_query::SimpleQuery;
use crate::session::state::SessionState;
use crate::session::statements::{Original, Prepared, Rewritten, Statements, Undo};
use crate::session::stop::Flow;
use crate::upstream::{Kind, To};

/// The protocol allows 65,535, and some drivers half of that.
const MOST_OWN_PARAMETERS: usize = 32_000;

pub fn unknown_statement(name: &str) -> Refusal {
    let message = match name {
        "" => "unnamed prepared statement does not exist".to_owned(),
        _ => format!("prepared statement \"{name}\" does not exist"),
    };
    Refusal::new(sqlstate::INVALID_SQL_STATEMENT_NAME, message)
}

/// With `declared`, the number of the statement's declared types, context values become parameters.
pub fn render(state: &SessionState, original: &Arc<Original>, planned: &Planned, declared: Option<usize>) -> Rewritten {
    let (source, plan) = (original.source(), &planned.plan);
    let rewritten =
        |sql, rendering| Rewritten::new(original.clone(), plan, &planned.chain, &planned.comment, sql, rendering);
    if let Some(substitute) = &planned.substitute {
        return Rewritten { tag: Some(substitute.tag), ..rewritten(substitute.sql.clone(), None) };
    }
    let scope = state.scope(&planned.comment);
    let own_parameters = declared
        .map(|declared| declared.max(source.scan.parameters()))
        .filter(|own| *own < MOST_OWN_PARAMETERS && plan.extra_parameters(&scope).len() > 0);
    let mut sql = String::with_capacity(source.sql.len() + if plan.changes_text() { 128 } else { 0 });
    let holes = own_parameters.map_or(Holes::Constants, Holes::Parameters);
    in_proportion(source.sql, || plan.render(source, &scope, holes, &mut sql));
    Rewritten { own_parameters, ..rewritten(sql, plan.rendering(&scope, holes)) }
}

/// Whether rendering with parameters for the context would give the same text again.
pub fn would_render_alike(state: &SessionState, old: &Rewritten, planned: &Planned) -> bool {
    Arc::ptr_eq(&old.plan, &planned.plan)
        && old.plan.is_free_of_context()
        && (old.own_parameters.is_some() || old.plan.extra_parameters(&state.scope(&[])).len() == 0)
        && old.tag.is_none()
        && old.comment == planned.comment
}

/// `version` is the planner's, at which `rewritten` was made.
pub fn parse(
    backend: &mut Backend,
    statements: &mut Statements,
    state: &mut SessionState,
    message: Parse,
    rewritten: Rewritten,
    version: u64,
) -> Flow {
    let (name, sql) = (backend.text_rules().name(message.name), backend.text_rules().encode(rewritten.sql())?);
    request::parse(backend.output(), message.name, &sql, &message.types);
    let mut dependency = ParseDependency::Nothing;
    if !name.is_empty() {
        state.mark_provisional();
        dependency = backend.dependency_of(rewritten.original.source());
    } else if backend.owed().is_empty() && !backend.owed().is_skipping() {
        // With nothing before it that could fail, the old unnamed statement is gone either way.
        statements.drop_unnamed(backend.copies_mut());
    }
    let note = Note { text: Some(rewritten.text.clone()), ..Note::default() };
    let prepared = Prepared::new(rewritten, Definition::parsed(message.types, dependency), Some(version));
    // Its copies on other connections are held to what it gives now.
    let described = (backend.is_shared() && !name.is_empty()).then(|| prepared.rewritten().clone());
    let undo = statements.put(&name, prepared, backend.owed().current_batch(), backend.copies_mut());
    backend.expect(note.undoing(undo).for_reply(Kind::Parse, To::Client));
    if let Some(rewritten) = described {
        describe::statement(backend, statements, message.name, &rewritten, To::Nobody);
    }
    Ok(())
}

/// Gives `types` a place for each parameter, and returns those without a type that the rewritten SQL lacks. The
/// server cannot tell their types.
pub fn untyped_dropped(rewritten: &Rewritten, types: &mut Vec<u32>) -> Vec<usize> {
    let count = rewritten.original.scan.parameters().min(usize::from(u16::MAX));
    let is_substitute = rewritten.tag.is_some();
    let dropped = if is_substitute { (1..=count).collect() } else { rewritten.plan.dropped_parameters().to_vec() };
    types.resize(types.len().max(count), 0);
    let indexes = dropped.iter().filter_map(|number| number.checked_sub(1));
    indexes.filter(|index| types.get(*index) == Some(&0)).collect()
}

/// Gives those parameters the types that were `found` in the original, or else text.
pub fn fill_types(types: &mut [u32], untyped: &[usize], found: &[u32]) {
    for index in untyped {
        types[*index] = found.get(*index).copied().unwrap_or(types::TEXT);
    }
}

/// Asks for the types of the parameters in a text, and leaves nothing behind.
pub fn ask_types(backend: &mut Backend, sql: &str, types: &[u32]) -> Flow {
    let (name, sql) = (OWN_NAME.as_bytes(), backend.text_rules().encode(sql)?);
    backend.send_close(name, To::Proxy);
    request::parse(backend.output(), name, &sql, types);
    backend.expect(Expect::new(Kind::Parse, To::Proxy));
    request::describe(backend.output(), request::STATEMENT, name);
    backend.expect(Expect::new(Kind::Describe, To::Proxy));
    backend.send_close(name, To::Proxy);
    Ok(())
}

/// Whether the parameters of a statement need [`untyped_dropped`] before it is prepared again.
pub fn has_dropped_parameters(prepared: &Prepared) -> bool {
    !prepared.definition().is_by_sql() && !prepared.rewritten().plan.dropped_parameters().is_empty()
}

/// Makes the server's copy of a statement what the chain gave last. If the client was told of its result, the copy is
/// described too, for [`check_result`].
pub fn replace_copy(
    backend: &mut Backend,
    statements: &Statements,
    state: &SessionState,
    query: &SimpleQuery,
    name: &str,
    types: &[u32],
    to: To,
) -> Flow {
    let (prepared, statement) =
        statements.get(name).zip(statements.statement(name)).ok_or_else(|| unknown_statement(name))?;
    search_path::set_during(query, backend, state, prepared.rewritten().run())?;
    let note = Note { text: Some(statement.text.clone()), ..Note::default() };
    backend.prepare(statement, types, to, note.undoing(Undo::Copy { name: name.to_owned() }))?;
    if statement.definition.has_described_result() {
        let raw_name = backend.text_rules().encode(name)?;
        describe::statement(backend, statements, &raw_name, prepared.rewritten(), to);
    }
    Ok(())
}

/// The client decodes rows by the description that it was given, so that must hold for a new copy.
pub fn check_result(backend: &mut Backend, statements: &Statements, name: &str, fields: Option<Vec<Field>>) -> Flow {
    let Some((prepared, fields)) = statements.get(name).zip(fields) else { return Ok(()) };
    if !prepared.definition().result_differs(&fields) {
        return Ok(());
    }
    backend.copies_mut().forget(name);
    let refusal = Refusal::unsupported(CHANGED_RESULT);
    // On a shared connection it is mostly the table that has changed, and the server's own error has no hint.
    let hint = "The chain now gives other columns. Prepare the statement again.";
    Err(if backend.is_shared() { refusal } else { refusal.hint(hint) }.into())
}

/// For a Bind in a failed transaction, which cannot prepare the statement, and would not run it either.
pub fn placeholder(backend: &mut Backend, state: &SessionState, name: &str, prepared: &Prepared) -> Flow {
    let (rewritten, mut types) = (prepared.rewritten(), prepared.definition().types().to_vec());
    if let Some(own) = rewritten.own_parameters {
        types.resize(own + rewritten.plan.extra_parameters(&state.scope(&rewritten.comment)).len(), 0);
    }
    for unknown in types.iter_mut().filter(|oid| **oid == 0) {
        *unknown = types::TEXT;
    }
    Ok(backend.prepare_placeholder(name, &types, To::Nobody)?)
}
