//! What a statement does to its session, in either protocol: checked before it is sent, and then assumed.

use arelay_arel::{Command, CursorUse};
use arelay_chain::Refusal;
use arelay_chain::host::CopyFill;

use crate::backend::Definition;
use crate::protocol::copy_data::Filler;
use crate::protocol::startup::clipped;
use crate::session::note::{Backend, Note};
use crate::session::planner::Planner;
use crate::session::state::{Bound, Intent, SessionState};
use crate::session::statements::{Original, Prepared, Rewritten, Run, Statements};
use crate::upstream::{Kind, TextRules};

/// What the statement will do to the session, unless it must be refused.
#[inline]
pub fn check(
    statements: &Statements,
    state: &SessionState,
    run: Run,
    bound: Bound,
    kind: Kind,
) -> Result<Intent, Refusal> {
    if let Some(refusal) = run.plan.refusal() {
        return Err(refusal.clone());
    }
    if let Some(CursorUse::Move(name, _)) = run.plan.cursor()
        && statements.needs_execute(name)
    {
        let refusal = Refusal::unsupported("FETCH and MOVE cannot run this portal as the chain requires");
        return Err(refusal.hint("Use the protocol's Execute."));
    }
    if let Some(name) = run.prepares() {
        statements.admit(name, state.config().limits.prepared_bytes)?;
        return Ok(Intent::default());
    }
    // In the extended protocol, Bind has done this.
    if kind == Kind::Statement
        && let Some(refusal) = run.plan.missing(run.chain, &state.scope(run.comment))
    {
        return Err(refusal);
    }
    Intent::of(run, bound.parameters, state)
}

/// Tells the backend of the settings that the statement names. Returns the statements that must follow it.
pub fn note_settings(backend: &mut Backend, state: &SessionState, run: Run, intent: &Intent) -> Vec<String> {
    if intent.changes_session_info {
        backend.note_changed_session_info();
    }
    let resets_all = matches!(run.plan.effects.command, Some(Command::ResetAll));
    backend.note_assigned(&intent.assigned, resets_all, state.assumed().is_in_block())
}

/// The statement that must follow this one in a transaction of its own, if it is a DISCARD ALL that can succeed.
#[inline]
pub fn after_discard_all(backend: &Backend, state: &SessionState, run: Run) -> Option<String> {
    let discards = matches!(run.plan.effects.command, Some(Command::DiscardAll)) && !state.assumed().is_in_block();
    if discards { backend.after_discard_all() } else { None }
}

/// Assumes that the statement will succeed, and notes what to do when that is known.
#[inline]
pub fn assume(
    backend: &mut Backend,
    statements: &mut Statements,
    state: &mut SessionState,
    planner: &mut Planner,
    run: Run,
    intent: Intent,
    note: &mut Note,
) {
    let effects = &run.plan.effects;
    if intent.changes_text_rules {
        backend.text_rules_mut().mark_stale();
    }
    if intent.changes_session_info || (intent.undoes && planner.has_changed_session_info()) {
        planner.forget_session_info(state);
        planner.assume_changed_session_info();
        state.mark_provisional();
    }
    if !effects.is_empty() {
        backend.search_path().mark_unknown();
        planner.assume_schema_change(effects.schema);
        if effects.opaque {
            planner.assume_unseen_code();
        }
        assume_names(backend, statements, state, run, note);
    }
    if intent.undoes {
        planner.assume_rollback();
    }
    if !intent.changes.is_empty() {
        // The client's BEGIN takes over the proxy's, and must not be warned of it.
        let begins = matches!(effects.command, Some(Command::Begin { .. }));
        note.follow_up().drops_notices = begins && state.assumed().is_in_hidden_block();
        for change in &intent.changes {
            state.assume(change);
        }
        note.follow_up().changes = intent.changes;
    }
}

/// Follows SQL's PREPARE, DEALLOCATE and DISCARD ALL.
fn assume_names(
    backend: &mut Backend,
    statements: &mut Statements,
    state: &mut SessionState,
    run: Run,
    note: &mut Note,
) {
    let undo = match (&run.plan.effects.command, run.prepares()) {
        (_, Some(name)) => {
            backend.note_prepared_by_sql();
            let original = Original::new(run.source.sql.into(), run.source.scan.clone());
            let rewritten = Rewritten::new(original, run.plan, run.chain, run.comment, run.sql.to_owned(), None);
            let prepared = Prepared::new(rewritten, Definition::by_sql(backend.dependency_of(run.source)), None);
            vec![statements.put(name, prepared, backend.owed().current_batch(), backend.copies_mut())]
        }
        (Some(Command::Deallocate(Some(name))), _) => {
            backend.note_closed_statement();
            vec![statements.close(clipped(name), backend.copies_mut())]
        }
        (Some(Command::Deallocate(None) | Command::DiscardAll), _) => {
            backend.note_all_statements_closed();
            statements.close_all(backend.copies_mut())
        }
        _ => Vec::new(),
    };
    if !undo.is_empty() {
        state.mark_provisional();
        note.follow_up().undo.extend(undo);
    }
}

/// What the data of a COPY must go through.
pub fn fillers(rules: &TextRules, state: &SessionState, run: Run) -> Vec<Filler> {
    let scope = state.scope(run.comment);
    let filler = |fill: &CopyFill| {
        let value = run.plan.text(&fill.value, run.source, &scope).unwrap_or_default();
        Filler::new(fill, &value, rules.client_encoding(), rules.server_encoding())
    };
    run.plan.copy_fills().iter().map(filler).collect()
}
