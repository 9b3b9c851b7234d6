//! Waits with a connection, and streams those of the client's messages that are not held whole.

use arelay_chain::sqlstate;
use bytes::BufMut;

use super::Relay;
use super::connect::connect;
use super::pump::{Outcome, Reads, pump};
use crate::protocol::Reader;
use crate::protocol::request::{self, Bind};
use crate::session::messages::bind::Additions;
use crate::session::stop::{Flow, Stop};

/// Waits, and reads nothing more of the client meanwhile.
pub(super) async fn wait_until(relay: &mut Relay, done: impl Fn(&Relay) -> bool) -> Flow {
    if relay.backend.needs_connection() {
        Box::pin(connect(relay)).await?;
    }
    pump(relay, Reads::Server, done).await.map(drop)
}

/// Waits in the middle of something of the client's, which cannot be finished if it leaves.
pub(super) async fn read_until(relay: &mut Relay, done: impl Fn(&Relay) -> bool) -> Flow {
    if relay.backend.needs_connection() {
        Box::pin(connect(relay)).await?;
    }
    match pump(relay, Reads::Both, done).await? {
        Outcome::Done => Ok(()),
        Outcome::ClientLeft => Err(Stop::End(None)),
    }
}

/// Waits for some of the client's next `size` bytes, and says how many are at hand.
pub(super) async fn next_part(relay: &mut Relay, size: usize) -> Flow<usize> {
    if !relay.has_input(1) {
        read_until(relay, |relay| relay.has_input(1)).await?;
    }
    Ok(size.min(relay.client.input().len()))
}

/// Streams the client's next bytes to the server.
pub async fn forward_input(relay: &mut Relay, mut size: usize) -> Flow {
    while size > 0 {
        let part = next_part(relay, size).await?;
        relay.backend.output().extend_from_slice(&relay.client.input()[..part]);
        relay.client.skip(part);
        size -= part;
    }
    Ok(())
}

pub async fn discard_input(relay: &mut Relay, mut size: usize) -> Flow {
    while size > 0 {
        let part = next_part(relay, size).await?;
        relay.client.skip(part);
        size -= part;
    }
    Ok(())
}

/// Relays a large Bind value by value. `unread` counts what is to come after `bind`. Its length has gone out before
/// its end is seen, so a fault in it ends the connection.
pub async fn stream_bind(relay: &mut Relay, bind: Bind<'_>, unread: usize, additions: &Additions) -> Flow {
    let mut left = bind.rest.len() + unread;
    let mut head = Vec::new();
    bind.put_head(&mut head, additions.count);
    let out = relay.backend.output();
    out.push(request::BIND);
    out.put_u32((4 + head.len() + left + additions.values.len()) as u32);
    out.extend_from_slice(&head);
    relay.client.put_back(bind.rest);
    for _ in 0..bind.count {
        read_until(relay, |relay| relay.has_input(4)).await?;
        let length = Reader(relay.client.input()).i32().and_then(|length| usize::try_from(length).ok());
        let size = 4 + length.unwrap_or(0);
        left = left
            .checked_sub(size)
            .ok_or_else(|| Stop::fatal(sqlstate::PROTOCOL_VIOLATION, "invalid message format"))?;
        forward_input(relay, size).await?;
    }
    relay.backend.output().extend_from_slice(&additions.values);
    forward_input(relay, left).await
}
