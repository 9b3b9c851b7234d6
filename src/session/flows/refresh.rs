//! Brings a prepared statement up to date, since it runs with the chain and context of the moment of its execution.

use std::sync::Arc;

use arelay_arel::Command;
use arelay_chain::Refusal;
use arelay_chain::host::{SchemaChange, SideEffects, Standing};

use super::names;
use super::plan::{follow_context, get_ready, plan};
use crate::backend::ClientStatements;
use crate::protocol::request::Bind;
use crate::session::messages::bind::{self, Bindable};
use crate::session::messages::describe;
use crate::session::messages::parse::{self, unknown_statement};
use crate::session::planner::{Planned, Planner};
use crate::session::relay::{Relay, connect, exchange, settle};
use crate::session::state::SessionState;
use crate::session::statements::{Original, Rewritten, Run, Statements};
use crate::session::stop::{Flow, Stop};
use crate::upstream::To;

/// A larger Bind is not held back for a middleware that may answer it.
const LARGEST_DEFERRED: usize = 16 << 10;

/// What is about to use a prepared statement.
#[derive(Clone, Copy)]
pub enum Use<'a> {
    /// A Bind or a Describe.
    Protocol,
    /// SQL's EXECUTE, with the keys in its comment.
    Execute(&'a [(String, String)]),
}

/// The statement that a Bind names, unless the proxy has not read it. `size` is None for a Bind too large to hold.
pub async fn for_bind(relay: &mut Relay, message: &Bind<'_>, size: Option<usize>) -> Flow<Option<Bindable>> {
    let rules = relay.backend.text_rules();
    let (portal, name) = (rules.name(message.portal), rules.name(message.statement));
    get_ready(relay).await?;
    relay.statements.admit(&portal, relay.state.config().limits.prepared_bytes)?;
    follow_context(&mut relay.backend, &relay.state, &[]);
    // The server finds this before anything that preparing the statement again could meet.
    if relay.backend.is_shared()
        && !name.is_empty()
        && let Some(own) = relay.statements.statement(&name).filter(|own| own.definition.has_described_result())
    {
        bind::check_count(message, own.definition.types().len(), &name)?;
    }
    if size.is_some() {
        bind::declare_arrays(&mut relay.statements, relay.backend.copies_mut(), &name, message);
    }
    let is_small = size.is_some_and(|size| size <= LARGEST_DEFERRED);
    let mut rewritten = if is_small && may_defer(relay, &name) { defer(relay, &name).await? } else { None };
    if rewritten.is_none() {
        rewritten = refresh(relay, &name, Use::Protocol).await?;
    }
    let Some(rewritten) = rewritten else {
        relay.backend.note_unread();
        return Ok(None);
    };
    let run = rewritten.run();
    note_side_effects(relay, run).await?;
    if run.plan.side_effects().contains(SideEffects::UNPROVEN_TYPES)
        && let Some(prepared) = relay.statements.get(&name)
    {
        relay.backend.note_parameter_types(prepared.definition().types());
    }
    // SQL's FETCH can run a portal that has a name, and then its assignments are not followed.
    if !portal.is_empty() && !run.plan.effects.assignments.is_empty() {
        relay.backend.note_unread();
    }
    // The server finds that a name is unknown only at Execute.
    let has_inner =
        matches!(&run.plan.effects.command, Some(Command::Execute(inner)) if relay.statements.get(inner).is_some());
    let inner = if has_inner { Box::pin(executed_by(relay, run)).await? } else { None };
    if let Some(refusal) = run.plan.missing(run.chain, &relay.state.scope(run.comment)) {
        // SQL's PREPARE needs no context until its statement runs.
        let only_prepares = run.source.starts_with(&["prepare"])
            && relay.statements.get(&name).is_some_and(|prepared| !prepared.definition().is_by_sql());
        if !only_prepares {
            return Err(relay.refuse(run, refusal));
        }
    }
    Ok(Some(Bindable { rewritten, inner }))
}

/// Whether a Bind can be written without a connection, because a middleware may answer its batch.
#[inline]
fn may_defer(relay: &Relay, name: &str) -> bool {
    !relay.backend.is_connected()
        && !relay.backend.has_output()
        && relay.statements.get(name).is_some_and(|prepared| prepared.rewritten().plan.may_be_answered())
}

/// Leaves the statement to be prepared when a connection is taken. None if it must be now after all.
async fn defer(relay: &mut Relay, name: &str) -> Flow<Option<Arc<Rewritten>>> {
    let rewritten = match current(&relay.statements, &relay.state, &mut relay.planner, name) {
        Some(rewritten) => rewritten.clone(),
        None => Box::pin(rewrite_again(relay, name, Use::Protocol)).await?,
    };
    if !may_defer(relay, name) || rewritten.chain.search_path(&relay.state.scope(&rewritten.comment)).is_some() {
        return Ok(None);
    }
    relay.backend.defer(name);
    Ok(Some(rewritten))
}

/// For a statement that is about to be bound or sent.
#[inline]
pub async fn note_side_effects(relay: &mut Relay, run: Run<'_>) -> Flow {
    relay.backend.note_statement(run.plan, run.source);
    follow_context(&mut relay.backend, &relay.state, run.comment);
    if relay.backend.is_shared() && run.plan.side_effects().contains(SideEffects::READS_STATEMENTS) {
        Box::pin(show_own_statements(relay)).await?;
    }
    Ok(())
}

/// For a query of `pg_prepared_statements`.
async fn show_own_statements(relay: &mut Relay) -> Flow {
    connect(relay).await?;
    if relay.state.assumed().has_failed() {
        return Ok(());
    }
    names::close_foreign(relay).await?;
    let own: Vec<_> = relay.statements.named().map(|(name, _)| name.clone()).collect();
    for name in own {
        settle(relay).await?;
        refresh(relay, &name, Use::Protocol).await?;
    }
    Ok(())
}

/// Makes the server's copy of a statement the one that the chain gives now. None for a name that is not known, where
/// no policy minds.
pub async fn refresh(relay: &mut Relay, name: &str, usage: Use<'_>) -> Flow<Option<Arc<Rewritten>>> {
    if relay.backend.copies().get(name).is_none() {
        if !relay.backend.is_connected() && (relay.statements.get(name).is_some() || !name.is_empty()) {
            Box::pin(connect(relay)).await?;
        }
        if let Some(statement) = relay.statements.statement(name) {
            relay.backend.adopt(statement);
        }
    }
    let owed = relay.backend.owed();
    if owed.is_behind() && relay.backend.copies().get(name).is_none_or(|copy| owed.awaits(copy.batch)) {
        Box::pin(settle(relay)).await?;
    }
    // A failed transaction cannot read the catalog, and runs nothing that a policy would mind.
    let assumed = relay.state.assumed();
    let has_failed = assumed.has_failed() && assumed.is_in_block() && !relay.backend.owed().is_behind();
    let is_for_protocol = matches!(usage, Use::Protocol);
    let is_current = current(&relay.statements, &relay.state, &mut relay.planner, name).is_some() && is_for_protocol;
    let Some(prepared) = relay.statements.get(name) else {
        if has_failed && !is_for_protocol {
            return Err(Stop::in_failed_transaction());
        }
        // The server may have a statement by that name which the chain has not seen.
        if (name.is_empty() && !relay.statements.has_unread_unnamed()) || relay.state.is_strict()? {
            return Err(unknown_statement(name).into());
        }
        names::agree_on(relay, name).await?;
        return Ok(None);
    };
    let rewritten = prepared.rewritten().clone();
    if (is_current || has_failed) && relay.backend.copies().has(name, &rewritten.text) {
        return Ok(Some(rewritten));
    }
    if has_failed && relay.backend.is_shared() && !rewritten.run().leaves_failure() {
        if is_for_protocol {
            parse::placeholder(&mut relay.backend, &relay.state, name, prepared)?;
        }
        return Ok(Some(rewritten));
    }
    let new = rewrite_again(relay, name, usage).await?;
    if !relay.backend.copies().has(name, &new.text) {
        Box::pin(prepare_again(relay, name, usage)).await?;
    }
    Ok(Some(new))
}

/// The statement, if the chain would make the same of it now.
fn current<'a>(
    statements: &'a Statements,
    state: &SessionState,
    planner: &mut Planner,
    name: &str,
) -> Option<&'a Arc<Rewritten>> {
    planner.demand(state.config().timeouts.catalog);
    let prepared = statements.get(name).filter(|prepared| prepared.is_checked_at(planner.version(state)))?;
    (planner.standing(&prepared.rewritten().plan) == Standing::Fresh).then(|| prepared.rewritten())
}

/// See [`parse::render`].
pub fn render(
    relay: &mut Relay,
    original: &Arc<Original>,
    planned: &Planned,
    declared: Option<usize>,
) -> Flow<Rewritten> {
    match planned.plan.refusal() {
        Some(refusal) => Err(relay.refuse(planned.run(original.source(), &original.sql), refusal.clone())),
        None => Ok(parse::render(&relay.state, original, planned, declared)),
    }
}

async fn rewrite_again(relay: &mut Relay, name: &str, usage: Use<'_>) -> Flow<Arc<Rewritten>> {
    let prepared = relay.statements.get(name).ok_or_else(|| unknown_statement(name))?;
    let (old, widths) = (prepared.rewritten().clone(), prepared.widths().to_vec());
    let (outer, declared) = match usage {
        // EXECUTE gives the parameters in SQL, so there the context must not be among them.
        Use::Execute(comment) => (comment, None),
        Use::Protocol if prepared.definition().is_by_sql() => (&[][..], None),
        Use::Protocol => (&[][..], Some(prepared.definition().types().len())),
    };
    let mut planned = plan(relay, old.original.source(), &[], outer).await?;
    let has_grown = |(table, last): &(u32, i16)| widths.iter().any(|kept| kept.0 == *table && kept.1 != *last);
    if planned.plan.widths.iter().any(has_grown) {
        planned = Box::pin(plan(relay, old.original.source(), &widths, outer)).await?;
    }
    let new = if declared.is_some() && parse::would_render_alike(&relay.state, &old, &planned) {
        old
    } else {
        Arc::new(render(relay, &old.original, &planned, declared)?)
    };
    let version = matches!(usage, Use::Protocol).then(|| relay.planner.version(&relay.state));
    relay.statements.get_mut(name).ok_or_else(|| unknown_statement(name))?.update(new.clone(), version);
    Ok(new)
}

async fn prepare_again(relay: &mut Relay, name: &str, usage: Use<'_>) -> Flow {
    let prepared = relay.statements.get(name).ok_or_else(|| unknown_statement(name))?;
    let mut types = prepared.definition().types().to_vec();
    let waits = matches!(usage, Use::Execute(_)) || prepared.definition().has_described_result();
    if parse::has_dropped_parameters(prepared) {
        let rewritten = prepared.rewritten().clone();
        type_dropped(relay, &rewritten, &mut types).await?;
    }
    let replace = |relay: &mut Relay, to| {
        parse::replace_copy(&mut relay.backend, &relay.statements, &relay.state, &relay.query, name, &types, to)
    };
    if !waits {
        return replace(relay, To::Nobody);
    }
    let replies = exchange(relay, |relay| replace(relay, To::Proxy)).await?;
    parse::check_result(&mut relay.backend, &relay.statements, name, replies.into_fields())
}

/// Gives types to the parameters that the rewritten SQL lacks. Where an error would do no harm, the server is asked
/// for those in the original.
pub async fn type_dropped(relay: &mut Relay, rewritten: &Rewritten, types: &mut Vec<u32>) -> Flow {
    let untyped = parse::untyped_dropped(rewritten, types);
    let is_substitute = rewritten.tag.is_some();
    let may_ask = !is_substitute && !relay.has_open_batch() && !relay.state.assumed().is_in_block();
    let mut found = Vec::new();
    if may_ask && !untyped.is_empty() {
        match exchange(relay, |relay| parse::ask_types(&mut relay.backend, &rewritten.original.sql, types)).await {
            Ok(replies) => found = replies.into_parameter_types(),
            Err(stop) if relay.is_harmless(&stop) => {}
            Err(stop) => return Err(stop),
        }
    }
    parse::fill_types(types, &untyped, &found);
    Ok(())
}

/// The server holds a statement to the columns that it first had. The proxy must do that for the copies that it puts
/// in its place, since a client may have been told of those columns through EXECUTE.
async fn note_first_result(relay: &mut Relay, name: &str) -> Flow {
    let Some(prepared) = relay.statements.get(name) else { return Ok(()) };
    if prepared.definition().has_described_result()
        || !prepared.rewritten().plan.changes_text()
        || relay.state.assumed().has_failed()
        || !relay.backend.copies().has(name, &prepared.rewritten().text)
    {
        return Ok(());
    }
    let write = |relay: &mut Relay| {
        describe::for_proxy(&mut relay.backend, &relay.statements, &relay.state, &relay.query, name)
    };
    exchange(relay, write).await.map(drop)
}

/// For SQL's EXECUTE: the prepared statement that it runs, brought up to date.
pub async fn executed_by(relay: &mut Relay, outer: Run<'_>) -> Flow<Option<Arc<Rewritten>>> {
    let (Some(Command::Execute(name)), None) = (&outer.plan.effects.command, outer.plan.refusal()) else {
        return Ok(None);
    };
    note_first_result(relay, name).await?;
    let Some(inner) = refresh(relay, name, Use::Execute(outer.comment)).await? else { return Ok(None) };
    note_side_effects(relay, inner.run_by_execute()).await?;
    if let Some(refusal) = inner.plan.missing(&inner.chain, &relay.state.scope(&inner.comment)) {
        return Err(relay.refuse(outer, refusal));
    }
    Ok(is_followed(outer, &inner)?.then_some(inner))
}

/// Whether the proxy treats an EXECUTE as the statement that it runs. Some uses it can neither follow nor let by.
fn is_followed(outer: Run, inner: &Rewritten) -> Result<bool, Refusal> {
    if inner.plan.cap().is_some() && outer.plan.effects.schema != SchemaChange::None {
        let refusal = Refusal::unsupported("the prepared query has a limit added, so the new table could lack rows");
        return Err(refusal.hint("Write the query itself after CREATE TABLE ... AS."));
    }
    let effects = &inner.plan.effects;
    // As under EXPLAIN or CREATE TABLE, where the client does not get its rows.
    let is_nested = !outer.source.starts_with(&["execute"]);
    let needs_its_rows = !effects.assignments.is_empty() || inner.plan.trims_result();
    if matches!(effects.command, Some(Command::Execute(_)))
        || effects.copies
        || !outer.plan.effects.assignments.is_empty()
        || (is_nested && needs_its_rows)
    {
        return Err(Refusal::unsupported("arelay cannot follow this use of EXECUTE").hint("Send the statement itself."));
    }
    Ok(!is_nested || (inner.plan.has_hooks() && !inner.plan.may_be_answered()))
}
