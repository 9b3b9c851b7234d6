//! Shows an execution to the chain's middlewares, and waits for whatever they need.

use std::future::poll_fn;
use std::task::Poll;

use arelay_chain::host::guarded;
use arelay_chain::{Action, Answer, Progress, Refusal};

use super::catalog::confirm;
use crate::session::messages::refusal::watchers;
use crate::session::note::Expect;
use crate::session::relay::{Relay, ask_for_middleware, settle};
use crate::session::state::Bound;
use crate::session::statements::Run;
use crate::session::stop::{Flow, Stop};
use crate::session::watch::Observers;

/// Those who want to see the result, and the answer if one of them has made it.
pub async fn ask_middlewares(relay: &mut Relay, run: Run<'_>, bound: Bound<'_>) -> Flow<(Observers, Option<Answer>)> {
    // An answer must not overtake a statement that could change it.
    let may_run = |expect: &Expect| expect.kind.runs_statement() || expect.kind.ends_batch();
    if run.plan.may_be_answered() && (!relay.query.is_empty() || relay.backend.owed().iter().any(may_run)) {
        settle(relay).await?;
    }
    let mut observers = Observers::new();
    for (index, link) in run.chain.running().iter().enumerate() {
        let action = match relay.state.ask_middleware(index, run, bound, None, relay.planner.view()) {
            Ok(Progress::Done(action)) if !matches!(action, Action::Ask(_)) => Ok(action),
            Ok(progress) => Box::pin(finish(relay, &link.name, run, progress)).await,
            Err(refusal) => Err(refusal.into()),
        };
        match action {
            Ok(Action::Observe(observer)) => observers.push((link.name.clone(), observer)),
            Ok(Action::Answer(answer)) if run.plan.effects.is_empty() || run.source.starts_with(&["prepare"]) => {
                // What only watches, as a log does, should see the statements that were answered too.
                observers.extend(watchers(&mut relay.state, relay.planner.view(), run, bound, None, index + 1));
                return Ok((observers, Some(answer)));
            }
            Ok(Action::Answer(_)) => {
                let refusal = Refusal::unsupported("a statement that changes the session cannot be answered");
                return Err(relay.refuse_bound(run, bound, refusal.by(&link.name)));
            }
            Ok(Action::Pass | Action::Ask(_)) => {}
            Err(Stop::Refused(refusal)) => return Err(relay.refuse_bound(run, bound, *refusal)),
            Err(stop) => return Err(stop),
        }
    }
    Ok((observers, None))
}

/// Does all that one middleware waits for.
async fn finish(relay: &mut Relay, name: &str, run: Run<'_>, mut progress: Progress) -> Flow<Action> {
    loop {
        progress = match progress {
            Progress::Done(action @ Action::Ask(_)) => return Box::pin(ask_for_middleware(relay, name, action)).await,
            Progress::Done(action) => return Ok(action),
            Progress::Wait(mut future) => {
                poll_fn(|context| match guarded(name, || Ok(future.as_mut().poll(context))) {
                    Ok(poll) => poll.map(Ok),
                    Err(refusal) => Poll::Ready(Err(refusal)),
                })
                .await?
            }
            Progress::Confirm(moment, then) => {
                let confirmed = Box::pin(confirm(relay, name, run, moment)).await?;
                guarded(name, || Ok(then(confirmed)))?
            }
            _ => return Ok(Action::Pass),
        }
    }
}

/// SQL's FETCH can run a portal that was only bound. Those who must know of its write are told, and see no result.
pub async fn show_fetched_portal(relay: &mut Relay, name: &str) -> Flow {
    let Some(rewritten) = relay.statements.portal(name).map(|portal| portal.rewritten().clone()) else {
        return Ok(());
    };
    if rewritten.plan.has_hooks() && !rewritten.plan.may_be_answered() {
        ask_middlewares(relay, rewritten.run(), Bound::default()).await?;
    }
    Ok(())
}
