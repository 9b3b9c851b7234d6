//! The end of a transaction that middlewares take part in. The client hears of a commit once they have done their part.

use arelay_chain::{Action, sqlstate};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Relay;
use super::ask::{ask, ask_for_middleware, exchange, settle};
use crate::net::MOST_THREADS;
use crate::protocol::reply;
use crate::session::messages::refusal::FAILING_SQL;
use crate::session::note::Backend;
use crate::session::state::{Change, SessionState};
use crate::session::stop::{Flow, Stop};
use crate::upstream::{Kind, To};

/// A participant that waits for another server holds a thread, and the other clients need some too.
static PLACES: Semaphore = Semaphore::const_new(MOST_THREADS / 2);

pub(super) async fn take_place(state: &mut SessionState) -> Option<SemaphorePermit<'static>> {
    state.participants().needing_commit()?;
    PLACES.acquire().await.ok()
}

pub async fn ask_participants(state: &mut SessionState) -> Flow {
    let _place = take_place(state).await;
    Ok(state.before_commit()?)
}

/// Lets every statement so far finish, then gives the participants their word.
pub async fn before_commit(relay: &mut Relay) -> Flow {
    settle(relay).await?;
    let heard = match hear_objections(relay).await {
        Ok(()) => ask_participants(&mut relay.state).await,
        objection => objection,
    };
    match heard {
        Err(refused @ Stop::Refused(_)) => end_block_with(relay, refused).await,
        result => result,
    }
}

/// A COMMIT or a PREPARE TRANSACTION that fails ends its transaction.
pub async fn end_block_with(relay: &mut Relay, stop: Stop) -> Flow {
    if relay.state.assumed().is_in_clients_block() {
        exchange(relay, |relay| send_rollback(&mut relay.backend, &mut relay.state)).await?;
    }
    Err(stop)
}

async fn hear_objections(relay: &mut Relay) -> Flow {
    let (queries, refusals): (Vec<_>, Vec<_>) = relay.state.objections().into_iter().unzip();
    if queries.is_empty() {
        return Ok(());
    }
    let results = ask(relay, &queries).await?;
    match results.iter().zip(refusals).find(|(found, _)| !found.rows.is_empty()) {
        Some((_, refusal)) => Err(refusal.into()),
        None => Ok(()),
    }
}

fn send_rollback(backend: &mut Backend, state: &mut SessionState) -> Flow {
    let change = Change::Rollback { chain: false };
    backend.send_own_sql("ROLLBACK", To::Proxy)?;
    state.assume(&change);
    if let Some(execute) = backend.owed_mut().iter_mut().rfind(|expect| expect.kind == Kind::Execute) {
        execute.note.follow_up().changes.push(change);
    }
    Ok(())
}

/// Waits for a statement that nothing may overtake.
pub async fn finish_first(relay: &mut Relay, ends_transaction: bool) -> Flow {
    let result = settle(relay).await;
    if ends_transaction && !matches!(result, Err(Stop::End(_))) {
        after_end(relay).await?;
    }
    result
}

/// Ends a request whose ReadyForQuery the client has not been given.
pub async fn announce_ready(relay: &mut Relay) -> Flow {
    if !relay.backend.is_in_transaction() {
        after_end(relay).await?;
    }
    if relay.state.take_failed_begin() && !relay.backend.is_in_transaction() {
        start_failed_block(relay).await?;
    }
    relay.client.release();
    reply::ready(relay.client.output(), relay.backend.status());
    Ok(())
}

/// A client that goes on after its BEGIN has failed must not have each statement commit alone.
async fn start_failed_block(relay: &mut Relay) -> Flow {
    relay.query.set_failed(false);
    let write = |relay: &mut Relay| {
        relay.backend.send_own_sql("BEGIN", To::Proxy)?;
        Ok(relay.backend.send_own_sql(FAILING_SQL, To::Proxy)?)
    };
    match exchange(relay, write).await {
        Err(stop @ Stop::End(_)) => Err(stop),
        _ if relay.backend.is_in_transaction() => Ok(()),
        _ => Err(Stop::fatal(sqlstate::CONNECTION_FAILURE, "the transaction could not be started")),
    }
}

/// Tells the participants that the transaction is over, and then the client.
async fn after_end(relay: &mut Relay) -> Flow {
    let place = take_place(&mut relay.state).await;
    relay.state.participants_mut().end_transaction(relay.planner.view());
    drop(place);
    if !relay.has_open_batch() {
        // The commit has been made, so nothing that goes wrong now may take its CommandComplete back.
        let held = relay.client.take_held();
        let has_failed = relay.query.set_failed(false);
        let result = run_waiting_queries(relay).await;
        relay.query.set_failed(has_failed);
        relay.client.send(&held);
        result?;
    }
    relay.client.release();
    Ok(())
}

async fn run_waiting_queries(relay: &mut Relay) -> Flow {
    for (name, queries) in relay.state.participants_mut().take_queries() {
        if !relay.backend.is_in_transaction()
            && let Err(stop @ Stop::End(_)) = ask_for_middleware(relay, &name, Action::Ask(queries)).await
        {
            return Err(stop);
        }
    }
    Ok(())
}
