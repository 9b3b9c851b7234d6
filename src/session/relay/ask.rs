//! Waits for the server's replies, and runs the proxy's own queries, which go in the client's transaction.

use arelay_chain::host::guarded;
use arelay_chain::{Action, Ask, OwnQuery, Rows};

use super::copy::relay_copy;
use super::input::wait_until;
use super::{MOST_IN_A_TURN, MOST_OWED, Relay};
use crate::protocol::request;
use crate::session::stop::{Flow, Stop};
use crate::upstream::{OwnReplies, To};

/// Waits until the server has answered all that it was sent.
pub async fn drain(relay: &mut Relay) -> Flow {
    relay.backend.uncork();
    while !relay.backend.is_settled() {
        if relay.has_open_batch() {
            request::flush(relay.backend.output());
        }
        wait_until(relay, |relay| relay.backend.is_settled() || relay.backend.is_copying()).await?;
        if relay.backend.is_copying() {
            Box::pin(relay_copy(relay)).await?;
        }
    }
    Ok(())
}

/// As [`drain`], with the part of a simple query that is waiting. It stops the message at hand if something before it
/// has failed that it would not have outlived.
pub async fn settle(relay: &mut Relay) -> Flow {
    relay.sender().send_part()?;
    drain(relay).await?;
    if let Some(refusal) = relay.state.take_row_failure() {
        return Err(Stop::Refused(refusal));
    }
    if relay.is_skipping() || relay.query.has_failed() { Err(Stop::Skipped) } else { Ok(()) }
}

/// Lets the thread's other sessions run, and waits until both sides have room for more.
pub async fn wait_for_turn(relay: &mut Relay) -> Flow {
    if std::mem::take(&mut relay.handled_in_turn) >= MOST_IN_A_TURN {
        tokio::task::yield_now().await;
    }
    if !relay.is_full() {
        return Ok(());
    }
    if relay.backend.owed().len() > MOST_OWED {
        drain(relay).await?;
    }
    wait_until(relay, |relay| !relay.backend.is_full() && !relay.client.is_full()).await
}

/// Sends messages of the proxy's own, and waits for their replies. Where the client has no batch open they get a Sync
/// of their own, so that PgBouncer sees a whole transaction.
pub async fn exchange(relay: &mut Relay, write: impl FnOnce(&mut Relay) -> Flow) -> Flow<OwnReplies> {
    settle(relay).await?;
    let is_alone = !relay.has_open_batch();
    relay.backend.take_own_replies();
    let written = write(relay);
    if is_alone {
        relay.backend.send_own_sync(To::Proxy, relay.state.assumed().is_in_block());
    }
    drain(relay).await?;
    let replies = relay.backend.take_own_replies().unless_failed()?;
    written.map(|()| replies)
}

pub async fn ask(relay: &mut Relay, queries: &[OwnQuery]) -> Flow<Vec<Rows>> {
    let write = |relay: &mut Relay| {
        for query in queries {
            relay.backend.send_own_query(query, To::Proxy)?;
        }
        Ok(())
    };
    Ok(exchange(relay, write).await?.into_results()?)
}

/// Runs a middleware's queries until it has no more.
pub async fn ask_for_middleware(relay: &mut Relay, name: &str, mut action: Action) -> Flow<Action> {
    while let Action::Ask(Ask { questions: queries, then }) = action {
        relay.recorder.note_own_query();
        let results = match ask(relay, &queries).await {
            Err(stop) if !relay.is_harmless(&stop) => return Err(stop),
            results => results.ok(),
        };
        action = guarded(name, || Ok(then(results)))?;
    }
    Ok(action)
}
