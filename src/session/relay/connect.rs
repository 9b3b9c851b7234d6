//! Waits for the backend to get a connection.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};

use arelay_chain::sqlstate;

use super::Relay;
use super::pump::{Reads, pump};
use crate::backend::{ClientStatements, Connected};
use crate::net::CHUNK;
use crate::protocol::request;
use crate::session::client::Client;
use crate::session::messages::parse;
use crate::session::messages::undo::undo_skipped;
use crate::session::stop::{Flow, Stop};
use crate::upstream::To;

/// Afterwards messages can be sent. If no connection was to be had, they fail as they would at a server.
pub async fn connect(relay: &mut Relay) -> Flow {
    if relay.backend.is_connected() {
        return Ok(());
    }
    let deferred = relay.backend.take_deferred();
    let connected = {
        let is_queued = relay.backend.would_wait();
        let mut connecting = pin!(relay.backend.connect(relay.state.config()));
        poll_fn(|context| {
            let connected = connecting.as_mut().poll(context);
            if connected.is_pending() {
                let _ = relay.client.try_send(context);
                if is_queued && has_left(&mut relay.client, context) {
                    let message = "the client hung up while it waited for a connection, so nothing of its has run";
                    return Poll::Ready(Err(Stop::fatal(sqlstate::CONNECTION_FAILURE, message)));
                }
            }
            connected.map(Ok)
        })
        .await?
    };
    if connected == Connected::OtherServer {
        relay.planner.forget_session_info(&mut relay.state);
    }
    match deferred {
        Some(name) if connected != Connected::Nothing => Box::pin(prepare_deferred(relay, &name)).await,
        _ => Ok(()),
    }
}

/// The end of a client's input shows only once all before it has been read, and only so much is.
fn has_left(client: &mut Client, context: &mut Context) -> bool {
    while client.input().len() < CHUNK {
        match client.poll_receive(context, &mut [0; 1024]) {
            Poll::Ready(true) => {}
            Poll::Ready(false) => return true,
            Poll::Pending => break,
        }
    }
    false
}

/// As [`connect`], where no message is at hand that could fail.
pub async fn connect_between_messages(relay: &mut Relay) -> Flow {
    connect(relay).await.or_else(|stop| relay.fail_batch(stop))
}

/// No middleware has answered the batch after all, so its statement must reach the server before its Bind.
async fn prepare_deferred(relay: &mut Relay, name: &str) -> Flow {
    let Some(statement) = relay.statements.statement(name) else { return Ok(()) };
    relay.backend.adopt(statement);
    if relay.backend.copies().has(name, statement.text) {
        return Ok(());
    }
    let unsent = relay.backend.set_aside();
    let prepared = prepare_in_open_batch(relay, name).await;
    match prepared {
        Ok(()) => relay.backend.resume(unsent),
        Err(_) => undo_skipped(&mut relay.backend, &mut relay.statements, unsent.expects),
    }
    prepared
}

async fn prepare_in_open_batch(relay: &mut Relay, name: &str) -> Flow {
    let prepared = relay.statements.get(name).ok_or_else(|| parse::unknown_statement(name))?;
    let mut types = prepared.definition().types().to_vec();
    if parse::has_dropped_parameters(prepared) {
        let untyped = parse::untyped_dropped(prepared.rewritten(), &mut types);
        parse::fill_types(&mut types, &untyped, &[]);
    }
    let to = if prepared.definition().has_described_result() { To::Proxy } else { To::Nobody };
    parse::replace_copy(&mut relay.backend, &relay.statements, &relay.state, &relay.query, name, &types, to)?;
    if to == To::Nobody {
        return Ok(());
    }
    relay.backend.uncork();
    request::flush(relay.backend.output());
    pump(relay, Reads::Server, |relay| relay.backend.is_settled()).await?;
    let replies = relay.backend.take_own_replies().unless_failed()?;
    parse::check_result(&mut relay.backend, &relay.statements, name, replies.into_fields())
}
