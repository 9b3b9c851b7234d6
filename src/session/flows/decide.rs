//! Decides one execution of a statement, in either protocol: refuse it, answer it or send it.

use std::sync::{Arc, Mutex};

use arelay_arel::{Command, CursorUse};
use arelay_chain::{Action, Answer, Progress, Refusal};

use crate::protocol::startup::clipped;
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::planner::{Shown, shown_setting};
use crate::session::recorder::Sample;
use crate::session::state::{Bound, Intent};
use crate::session::statements::{Original, Prepared, Rewritten, Run};
use crate::session::stop::{Flow, Stop};
use crate::session::watch::{Observers, Watch};

pub enum Decision {
    Send {
        expect: Expect,
        /// Nothing else may be sent before its reply has come.
        must_finish_first: bool,
        /// Statements of the proxy's that must follow it.
        follow_up: Vec<String>,
    },
    Answer(Box<Answered>),
}

/// A result that a middleware made, and those who want to see it.
pub struct Answered {
    pub answer: Answer,
    pub watch: Watch,
    pub sample: Option<Box<Sample>>,
    /// The server was asked nothing for it.
    pub is_hit: bool,
}

impl Session {
    /// Takes a statement through the execution stage, and assumes its effects if it is to be sent.
    pub(super) async fn decide(&mut self, run: Run<'_>, bound: Bound<'_>, kind: Kind) -> Flow<Decision> {
        let (plan, is_executed) = (run.plan, run.prepares().is_none());
        let mut intent = match self.check(run, bound, kind) {
            Ok(intent) => intent,
            Err(refusal) => {
                let stop = self.refuse_bound(run, bound, refusal);
                if matches!(plan.effects.command, Some(Command::PrepareTransaction)) {
                    return Box::pin(self.end_block_with(stop)).await.and(Err(Stop::Skipped));
                }
                return Err(stop);
            }
        };
        if is_executed {
            plan.count(run.chain, run.source, &self.state.scope(run.comment));
        }
        if matches!(plan.effects.command, Some(Command::Commit { .. }))
            && self.state.participants().needing_commit().is_some()
        {
            Box::pin(self.before_commit()).await?;
        }
        let mut expect = Expect { plan: Some(plan.clone()), tag: plan.tag, ..Expect::new(kind, To::Client) };
        expect.sample = self.start_sample(run, bound);
        let mut must_finish_first = plan.effects.copies;
        if !plan.copy_fills().is_empty() {
            expect.follow_up().fillers = self.fillers(run);
        }
        if let Some(path) = plan.path_for_names() {
            Box::pin(self.set_path_without_snapshot(path)).await?;
        }
        if let Some(CursorUse::Move(name, _)) = plan.cursor() {
            Box::pin(self.show_fetched_portal(name)).await?;
        }
        let shown = shown_setting(plan);
        let is_watched = shown.is_some()
            || plan.has_hooks()
            || run.chain.sees_everything()
            || plan.trims_result()
            || !intent.captures.is_empty();
        if is_executed && is_watched {
            let queries = self.recorder.queries();
            let (mut observers, answer) = Box::pin(self.ask_middlewares(run, bound)).await?;
            if let Some(name) = shown {
                let value = Shown::new(name, run.chain, &self.state.scope(run.comment))?;
                observers.push((Arc::default(), Box::new(value)));
            }
            let shows_rows = run.source.is_query() || run.source.starts_with(&["prepare", "fetch", "show", "explain"]);
            let watch = Watch::new(plan, observers, std::mem::take(&mut intent.captures), shows_rows);
            if let Some(answer) = answer {
                let is_hit = answer.exact && self.recorder.queries() == queries;
                return Ok(Decision::Answer(Box::new(Answered { answer, watch, sample: expect.sample, is_hit })));
            }
            must_finish_first |= watch.must_finish_first();
            expect.follow_up().watch = Some(Arc::new(Mutex::new(watch)));
        }
        if run.ends_transaction() && !self.state.participants().is_empty() {
            must_finish_first = true;
            expect.follow_up().is_held = true;
        }
        let mut follow_up = Vec::new();
        if self.lease.is_some() && !plan.effects.is_empty() {
            if matches!(plan.effects.command, Some(Command::Prepare(_) | Command::Deallocate(_) | Command::DiscardAll))
            {
                Box::pin(self.align_for(run)).await?;
            }
            follow_up = self.note_assigned(run, &intent);
        }
        if kind == Kind::Statement {
            self.add_path_for(run);
        }
        self.assume(run, intent, &mut expect);
        Ok(Decision::Send { expect, must_finish_first, follow_up })
    }

    /// What the statement will do to the session, unless it must be refused.
    #[inline]
    fn check(&self, run: Run, bound: Bound, kind: Kind) -> Result<Intent, Refusal> {
        if let Some(refusal) = run.plan.refusal() {
            return Err(refusal.clone());
        }
        if let Some(CursorUse::Move(name, _)) = run.plan.cursor()
            && self.statements.needs_execute(name)
        {
            let refusal = Refusal::unsupported("FETCH and MOVE cannot run this portal as the chain requires");
            return Err(refusal.hint("Use the protocol's Execute."));
        }
        if let Some(name) = run.prepares() {
            self.statements.admit(name, self.state.config().limits.prepared_bytes)?;
            return Ok(Intent::default());
        }
        // In the extended protocol, Bind has done this.
        if kind == Kind::Statement
            && let Some(refusal) = run.plan.missing(run.chain, &self.state.scope(run.comment))
        {
            return Err(refusal);
        }
        Intent::of(run, bound.parameters, &self.state)
    }

    /// Assumes that the statement will succeed, and notes on `expect` what to do when that is known.
    #[inline]
    fn assume(&mut self, run: Run, intent: Intent, expect: &mut Expect) {
        let effects = &run.plan.effects;
        if intent.changes_text_rules {
            self.server.text_rules_mut().doubt();
        }
        if intent.changes_facts || (intent.undoes && self.planner.has_changed_facts()) {
            self.forget_session_info();
            self.planner.assume_changed_facts();
            self.state.mark_provisional();
        }
        if !effects.is_empty() {
            self.server.search_path().doubt();
            self.planner.assume_schema_change(effects.schema);
            if effects.opaque {
                self.planner.assume_unseen_code();
            }
            self.assume_names(run, expect);
        }
        if intent.undoes {
            self.planner.assume_rollback();
        }
        if !intent.changes.is_empty() {
            // The client's BEGIN takes over the proxy's, and must not be warned of it.
            let begins = matches!(effects.command, Some(Command::Begin { .. }));
            expect.follow_up().drops_notices = begins && self.state.assumed().is_in_hidden_block();
            for change in &intent.changes {
                self.state.assume(change);
            }
            expect.follow_up().changes = intent.changes;
        }
    }

    /// Follows SQL's PREPARE, DEALLOCATE and DISCARD ALL.
    fn assume_names(&mut self, run: Run, expect: &mut Expect) {
        let batch = self.server.owed().current_batch();
        let bond = self.lease.as_mut().filter(|_lease| run.prepares().is_some()).map(|lease| lease.bond_of(run.source));
        let copies = self.server.copies_mut();
        let undo = match (&run.plan.effects.command, run.prepares()) {
            (_, Some(name)) => {
                let original = Original::new(run.source.sql.into(), run.source.scan.clone());
                let rewritten = Rewritten::new(original, run.plan, run.chain, run.comment, run.sql.to_owned(), None);
                let prepared = Prepared::by_sql(rewritten).with_bond(bond.unwrap_or_default());
                vec![self.statements.put(name, prepared, batch, copies)]
            }
            (Some(Command::Deallocate(Some(name))), _) => vec![self.statements.close(clipped(name), copies)],
            (Some(Command::Deallocate(None) | Command::DiscardAll), _) => self.statements.close_all(copies),
            _ => Vec::new(),
        };
        if !undo.is_empty() {
            self.state.mark_provisional();
            expect.follow_up().undo.extend(undo);
        }
    }

    async fn ask_middlewares(&mut self, run: Run<'_>, bound: Bound<'_>) -> Flow<(Observers, Option<Answer>)> {
        // An answer must not overtake a statement that could change it.
        let may_run = |expect: &Expect| expect.kind.runs_statement() || expect.kind.ends_batch();
        if run.plan.may_be_answered() && (!self.query.is_empty() || self.server.owed().iter().any(may_run)) {
            self.settle().await?;
        }
        let mut observers = Observers::new();
        for (index, link) in run.chain.running().iter().enumerate() {
            let action = match self.state.ask_middleware(index, run, bound, None, self.planner.view()) {
                Ok(Progress::Done(action)) if !matches!(action, Action::Ask(_)) => Ok(action),
                Ok(progress) => Box::pin(self.finish_for_middleware(&link.name, run, progress)).await,
                Err(refusal) => Err(refusal.into()),
            };
            match action {
                Ok(Action::Observe(observer)) => observers.push((link.name.clone(), observer)),
                Ok(Action::Answer(answer)) if run.plan.effects.is_empty() || run.source.starts_with(&["prepare"]) => {
                    // What only watches, as a log does, should see the statements that were answered too.
                    observers.extend(self.watchers(run, bound, None, index + 1));
                    return Ok((observers, Some(answer)));
                }
                Ok(Action::Answer(_)) => {
                    let refusal = Refusal::unsupported("a statement that changes the session cannot be answered");
                    return Err(self.refuse_bound(run, bound, refusal.by(&link.name)));
                }
                Ok(Action::Pass | Action::Ask(_)) => {}
                Err(Stop::Refused(refusal)) => return Err(self.refuse_bound(run, bound, *refusal)),
                Err(stop) => return Err(stop),
            }
        }
        Ok((observers, None))
    }

    /// SQL's FETCH can run a portal that was only bound. Those who must know of its write are told, and see no result.
    async fn show_fetched_portal(&mut self, name: &str) -> Flow {
        let Some(rewritten) = self.statements.portal(name).map(|portal| portal.rewritten().clone()) else {
            return Ok(());
        };
        if rewritten.plan.has_hooks() && !rewritten.plan.may_be_answered() {
            self.ask_middlewares(rewritten.run(), Bound::default()).await?;
        }
        Ok(())
    }

    /// The observers of the middlewares that see everything, from this place in the chain on.
    fn watchers(&mut self, run: Run, bound: Bound, refusal: Option<&Refusal>, from: usize) -> Observers {
        let mut observers = Observers::new();
        for (index, link) in run.chain.running().iter().enumerate().skip(from) {
            if link.traits.sees_everything
                && let Ok(Progress::Done(Action::Observe(observer))) =
                    self.state.ask_middleware(index, run, bound, refusal, self.planner.view())
            {
                observers.push((link.name.clone(), observer));
            }
        }
        observers
    }

    /// For a statement that has not been bound.
    #[cold]
    pub(super) fn refuse(&mut self, run: Run, refusal: Refusal) -> Stop {
        self.refuse_bound(run, Bound { parent: self.commented_parent(run.source), ..Bound::default() }, refusal)
    }

    /// Shows a refusal to the page, and to the middlewares that see everything.
    #[cold]
    fn refuse_bound(&mut self, run: Run, bound: Bound, refusal: Refusal) -> Stop {
        self.record_refusal(run, bound, &refusal);
        let observers = self.watchers(run, Bound::default(), Some(&refusal), 0);
        Watch::new(run.plan, observers, Vec::new(), false).finish(None, Some((refusal.code, &refusal.to_string())));
        refusal.into()
    }

    /// Waits for a statement that nothing may overtake.
    pub(super) async fn finish_first(&mut self, ends_transaction: bool) -> Flow {
        let result = self.settle().await;
        if ends_transaction && !matches!(result, Err(Stop::End(_))) {
            self.after_end().await?;
        }
        result
    }
}
