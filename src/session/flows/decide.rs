//! Decides one execution of a statement, in either protocol: refuse it, answer it or send it.

use std::sync::{Arc, Mutex};

use arelay_arel::{Command, CursorUse};
use arelay_chain::OwnQuery;
use arelay_chain::host::PathForNames;

use super::hooks::{ask_middlewares, show_fetched_portal};
use super::names;
use crate::lock;
use crate::session::messages::{effects, search_path};
use crate::session::note::Note;
use crate::session::planner::{Shown, shown_setting};
use crate::session::relay::{Relay, ask, commit};
use crate::session::replies::Answered;
use crate::session::state::Bound;
use crate::session::statements::Run;
use crate::session::stop::{Flow, Stop};
use crate::session::watch::Watch;
use crate::upstream::Kind;

pub enum Decision {
    Send(Sending),
    Answer(Box<Answered>),
}

pub struct Sending {
    pub note: Note,
    /// Nothing else may be sent before its reply has come.
    pub must_finish_first: bool,
    /// Statements of the proxy's that must follow it.
    pub followed_by: Vec<String>,
}

/// Takes a statement through the execution stage, and assumes its effects if it is to be sent.
pub async fn decide(relay: &mut Relay, run: Run<'_>, bound: Bound<'_>, kind: Kind) -> Flow<Decision> {
    let (plan, is_executed) = (run.plan, run.prepares().is_none());
    let command = plan.effects.command.as_ref();
    let mut intent = match effects::check(&relay.statements, &relay.state, run, bound, kind) {
        Ok(intent) => intent,
        Err(refusal) => {
            let stop = relay.refuse_bound(run, bound, refusal);
            if matches!(command, Some(Command::PrepareTransaction)) {
                return Box::pin(commit::end_block_with(relay, stop)).await.and(Err(Stop::Skipped));
            }
            return Err(stop);
        }
    };
    if is_executed {
        plan.count(run.chain, run.source, &relay.state.scope(run.comment));
    }
    if matches!(command, Some(Command::Commit { .. })) && relay.state.participants().needing_commit().is_some() {
        Box::pin(commit::before_commit(relay)).await?;
    }
    let sample = relay.recorder.start(&relay.state, run, bound);
    let mut note = Note { plan: Some(plan.clone()), tag: plan.tag, sample, ..Note::default() };
    let mut must_finish_first = plan.effects.copies;
    if !plan.copy_fills().is_empty() {
        note.follow_up().fillers = effects::fillers(relay.backend.text_rules(), &relay.state, run);
    }
    if let Some(path) = plan.path_for_names() {
        Box::pin(set_path_without_snapshot(relay, path)).await?;
    }
    if let Some(CursorUse::Move(name, _)) = plan.cursor() {
        Box::pin(show_fetched_portal(relay, name)).await?;
    }
    let shown = shown_setting(plan);
    let is_watched = shown.is_some()
        || plan.has_hooks()
        || run.chain.sees_everything()
        || plan.trims_result()
        || !intent.captures.is_empty();
    if is_executed && is_watched {
        let own_queries = relay.recorder.own_queries();
        let (mut observers, answer) = Box::pin(ask_middlewares(relay, run, bound)).await?;
        if let Some(name) = shown {
            observers.push((Arc::default(), Box::new(Shown::new(name, run.chain, &relay.state.scope(run.comment))?)));
        }
        let shows_rows = run.source.is_query() || run.source.starts_with(&["prepare", "fetch", "show", "explain"]);
        let watch = Watch::new(plan, observers, std::mem::take(&mut intent.captures), shows_rows);
        if let Some(answer) = answer {
            let is_hit = answer.exact && relay.recorder.own_queries() == own_queries;
            return Ok(Decision::Answer(Box::new(Answered { answer, watch, sample: note.sample, is_hit })));
        }
        must_finish_first |= watch.must_finish_first();
        note.follow_up().watch = Some(Arc::new(Mutex::new(watch)));
    }
    if run.ends_transaction() && !relay.state.participants().is_empty() {
        must_finish_first = true;
        note.follow_up().is_held = true;
    }
    if matches!(command, Some(Command::Prepare(_) | Command::Deallocate(_) | Command::DiscardAll)) {
        Box::pin(names::agree_for(relay, run)).await?;
    }
    // A COMMIT or a ROLLBACK that was refused would leave its block open.
    if !run.ends_transaction()
        && let Err(refusal) = relay.backend.check_not_cancelled()
    {
        if let Some(watch) = note.watch() {
            lock(watch).finish(None, Some((refusal.code, &refusal.message)));
        }
        return Err(refusal.into());
    }
    let Relay { backend, statements, state, planner, query, .. } = relay;
    let followed_by =
        if plan.effects.is_empty() { Vec::new() } else { effects::note_settings(backend, state, run, &intent) };
    if kind == Kind::Statement {
        search_path::add_to(query, backend, state, run);
    }
    effects::assume(backend, statements, state, planner, run, intent, &mut note);
    Ok(Decision::Send(Sending { note, must_finish_first, followed_by }))
}

/// As a query of the proxy's would set it, for a statement that no query may come before.
async fn set_path_without_snapshot(relay: &mut Relay, wanted: &PathForNames) -> Flow {
    let query = |sql: String| OwnQuery { sql, ..OwnQuery::default() };
    let results = ask(relay, &[query("SHOW search_path".to_owned())]).await?;
    let shown = results.first().and_then(|result| result.rows.first()?.first()?.as_deref()).unwrap_or_default();
    let shown = relay.backend.encoding().decode_lossy(shown);
    let statements = relay.backend.search_path().change_by_set(&shown, &wanted.schemas, wanted.keeps_own);
    ask(relay, &statements.into_iter().map(query).collect::<Vec<_>>()).await.map(drop)
}
