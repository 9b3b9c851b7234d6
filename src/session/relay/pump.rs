//! Moves data between the two sockets and their buffers. It works on any stream, so a session can be fuzzed in memory.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::{Context, Poll};

use arelay_chain::sqlstate;

use super::Relay;
use crate::net::CHUNK;
use crate::session::note::Backend;
use crate::session::stop::{Flow, Stop};

thread_local! {
    /// Reads land here first, so that a connection needs no large buffer of its own.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; CHUNK]);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reads {
    Server,
    Both,
}

#[derive(PartialEq)]
pub enum Outcome {
    Done,
    ClientLeft,
}

/// Moves data until `done`. Without a connection, nothing moves on the server's side.
pub fn pump(relay: &mut Relay, reads: Reads, done: impl Fn(&Relay) -> bool) -> impl Future<Output = Flow<Outcome>> {
    poll_fn(move |context| SCRATCH.with_borrow_mut(|scratch| poll_pump(relay, context, scratch, reads, &done)))
}

fn poll_pump(
    relay: &mut Relay,
    context: &mut Context,
    scratch: &mut [u8],
    reads: Reads,
    done: &dyn Fn(&Relay) -> bool,
) -> Poll<Flow<Outcome>> {
    relay.backend.listen(context.waker());
    loop {
        if reads == Reads::Both && !relay.has_input(1) && !relay.backend.has_output() {
            // The server has all that the client has sent, and so has had its cancel requests too.
            relay.backend.forget_cancels();
        }
        let waits_for_batch = reads == Reads::Both && relay.backend.is_corked();
        if !waits_for_batch {
            relay.backend.try_send(context);
        }
        if relay.client.try_send(context).is_err() {
            return Poll::Ready(Err(Stop::End(None)));
        }
        if done(relay) {
            return Poll::Ready(Ok(Outcome::Done));
        }
        let mut has_moved = false;
        if relay.backend.is_connected()
            && !relay.client.is_full()
            && let Poll::Ready(data) = relay.backend.poll_receive(context, scratch)
        {
            if data.is_empty() {
                return Poll::Ready(Err(server_left(&relay.backend)));
            }
            relay.replies().take(data)?;
            has_moved = true;
        }
        if reads == Reads::Both
            && !relay.backend.is_full()
            && let Poll::Ready(has_data) = relay.client.poll_receive(context, scratch)
        {
            if !has_data {
                return Poll::Ready(Ok(Outcome::ClientLeft));
            }
            has_moved = true;
        }
        if !has_moved {
            if relay.backend.owed().is_empty() {
                relay.client.shrink();
                relay.backend.shrink();
                relay.planner.shrink();
            }
            relay.handled_in_turn = 0;
            return Poll::Pending;
        }
    }
}

fn server_left(backend: &Backend) -> Stop {
    backend.on_connection_lost();
    if backend.has_said_goodbye() {
        return Stop::End(None);
    }
    Stop::fatal(sqlstate::CONNECTION_FAILURE, "the connection to the server was lost")
}
