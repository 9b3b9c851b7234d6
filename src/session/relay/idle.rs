//! Between the client's messages: giving the connection back, taking a new configuration, and leaving.

use arelay_chain::sqlstate;

use super::Relay;
use super::ask::{drain, exchange};
use super::connect::connect_between_messages;
use super::input::wait_until;
use super::pump::{Outcome, Reads, pump};
use crate::backend::Release;
use crate::protocol::HEADER;
use crate::session::messages::describe;
use crate::session::statements::Prepared;
use crate::session::stop::{Flow, Stop};

/// Waits for the type and size of the client's next message.
pub async fn next_header(relay: &mut Relay) -> Flow<(u8, usize)> {
    loop {
        release(relay).await?;
        if let Some(header) = relay.header() {
            return Ok(header);
        }
        if relay.backend.needs_connection() {
            Box::pin(connect_between_messages(relay)).await?;
        }
        let has_work = |relay: &Relay| {
            relay.has_input(HEADER) || may_release(relay) || is_dismissed(relay) || relay.may_reconfigure()
        };
        if pump(relay, Reads::Both, has_work).await? == Outcome::ClientLeft {
            Box::pin(hang_up(relay)).await?;
        }
        if relay.may_reconfigure() {
            relay.catch_up();
        }
        if is_dismissed(relay) {
            return Err(Stop::fatal(
                sqlstate::ADMIN_SHUTDOWN,
                "terminating connection because arelay is shutting down",
            ));
        }
    }
}

/// Waits until this much of the client's input is at hand.
pub async fn await_input(relay: &mut Relay, size: usize) -> Flow {
    if relay.backend.needs_connection() {
        Box::pin(connect_between_messages(relay)).await?;
    }
    if relay.has_input(size) || pump(relay, Reads::Both, |relay| relay.has_input(size)).await? == Outcome::Done {
        return Ok(());
    }
    Box::pin(hang_up(relay)).await
}

/// What the server is still at may commit, so the client must not be given an error for it.
fn is_dismissed(relay: &Relay) -> bool {
    let shared = relay.registration.shared();
    shared.is_stopping() && (relay.backend.is_idle() || (shared.is_past_deadline() && relay.backend.is_settled()))
}

#[inline]
fn may_release(relay: &Relay) -> bool {
    relay.backend.may_release() && !relay.state.assumed().is_in_block()
}

/// Lets the backend give its connection back, if the session is idle.
pub async fn release(relay: &mut Relay) -> Flow {
    if !may_release(relay) {
        return Ok(());
    }
    loop {
        let info = || relay.planner.session_info_to_share(&relay.state);
        match relay.backend.release(&relay.statements, relay.state.config(), info) {
            Release::DescribeStatements => Box::pin(describe_new_statements(relay)).await?,
            Release::AwaitReplies => Box::pin(await_replies(relay)).await?,
            Release::ForgetSessionInfo => relay.planner.forget_session_info(&mut relay.state),
            Release::Done => return Ok(()),
        }
    }
}

/// An idle client is listened to meanwhile, since a cancel is for its next statement only if it comes after that.
async fn await_replies(relay: &mut Relay) -> Flow {
    if relay.query.original().is_none() {
        relay.backend.uncork();
        pump(relay, Reads::Both, |relay| relay.backend.is_settled() || relay.has_input(1)).await?;
    }
    drain(relay).await
}

async fn describe_new_statements(relay: &mut Relay) -> Flow {
    let is_new = |(name, prepared): &(&String, &Prepared)| {
        !prepared.definition().has_described_result() && relay.backend.copies().has(name, &prepared.rewritten().text)
    };
    let new: Vec<_> = relay.statements.named().filter(is_new).map(|(name, _)| name.clone()).collect();
    for name in new {
        let write = |relay: &mut Relay| {
            describe::for_proxy(&mut relay.backend, &relay.statements, &relay.state, &relay.query, &name)
        };
        // One that fails is shared with nobody.
        if let Err(stop @ Stop::End(_)) = exchange(relay, write).await {
            return Err(stop);
        }
    }
    Ok(())
}

/// The client has no more to say. What it has sent still runs, and it gets the replies if it listens.
pub async fn hang_up(relay: &mut Relay) -> Flow {
    if relay.backend.needs_connection() {
        connect_between_messages(relay).await?;
    }
    release(relay).await?;
    if !relay.backend.is_connected() && !relay.backend.has_output() {
        return Err(Stop::End(None));
    }
    relay.backend.say_goodbye();
    wait_until(relay, |relay| !relay.backend.has_output()).await?;
    // With `client_connection_check_interval`, this is what ends a query that nobody waits for.
    relay.backend.stop_sending().await;
    wait_until(relay, |relay| relay.backend.owed().is_empty() || relay.backend.is_copying()).await?;
    Err(Stop::End(None))
}
