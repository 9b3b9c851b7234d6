//! One client, from the end of authentication.
//!
//! A session joins parts that each own their state. What works on them comes in layers, each of which calls only
//! those before it:
//!
//! - [`messages`] write one message to the backend, and [`replies`] take one from it. Neither waits, and each is given
//!   just the parts that it touches.
//! - The [`Relay`] does all the waiting. It has every part, since a reply that comes meanwhile can confirm or undo
//!   something in any of them. It alone has the client's socket.
//! - [`flows`] order the steps of one of the client's messages.

mod client;
mod flows;
mod messages;
mod note;
mod planner;
mod recorder;
mod relay;
mod replies;
mod shared;
mod simple_query;
mod state;
mod statements;
mod stop;
mod watch;

use std::sync::Arc;

use arelay_chain::sqlstate;

pub use self::note::Backend;
use self::relay::Relay;
pub use self::shared::{Loaded, Shared};
pub use self::state::Identity;
use self::stop::{Flow, Stop};
use crate::net::Stream;
use crate::protocol::HEADER;
use crate::protocol::request::{
    BIND, CLOSE, COPY_DATA, COPY_DONE, COPY_FAIL, DESCRIBE, EXECUTE, FLUSH, FUNCTION_CALL, PARSE, QUERY, SYNC,
    TERMINATE,
};

/// The server's own limit for the messages that hold no SQL and no values.
const LARGEST_SMALL_MESSAGE: usize = 10_000;

pub struct Session(Box<Relay>);

impl Session {
    /// `loaded` is what the client logged in under.
    pub fn new(shared: Arc<Shared>, loaded: Arc<Loaded>, identity: Identity, client: Stream, backend: Backend) -> Self {
        Self(Box::new(Relay::new(shared, loaded, identity, client, backend)))
    }

    /// Serves the client until either side ends the connection.
    pub async fn run(mut self) {
        let farewell = match self.serve().await {
            Err(Stop::End(farewell)) => farewell,
            _ => None,
        };
        Box::pin(self.0.close(farewell)).await;
    }

    /// It only ever ends with a [`Stop::End`].
    async fn serve(&mut self) -> Flow {
        let relay = &mut *self.0;
        Box::pin(relay.greet()).await?;
        loop {
            let (tag, size) = match relay.header() {
                Some(header) => header,
                None => relay::next_header(relay).await?,
            };
            if size < HEADER {
                return Err(Stop::fatal(sqlstate::PROTOCOL_VIOLATION, "invalid message length"));
            }
            // Only a Describe and an Execute can still leave the batch to a middleware.
            if relay.backend.has_deferred() && (!matches!(tag, DESCRIBE | EXECUTE) || relay.backend.owed().len() > 2) {
                Box::pin(relay::connect_between_messages(relay)).await?;
            }
            let result = match tag {
                // The server ignores COPY data that comes after its COPY has failed.
                COPY_DATA | COPY_DONE | COPY_FAIL => relay::discard_input(relay, size).await,
                QUERY | PARSE | BIND | DESCRIBE | EXECUTE | CLOSE | FLUSH | FUNCTION_CALL if relay.is_skipping() => {
                    relay::discard_input(relay, size).await
                }
                QUERY | PARSE | BIND | FUNCTION_CALL
                    if size > relay.state.config().limits.statement.statement_bytes =>
                {
                    Box::pin(flows::on_large(relay, tag, size)).await
                }
                DESCRIBE | EXECUTE | CLOSE | FLUSH | SYNC | TERMINATE if size > LARGEST_SMALL_MESSAGE => {
                    Err(Stop::fatal(sqlstate::PROTOCOL_VIOLATION, "invalid message length"))
                }
                TERMINATE => return Box::pin(relay::hang_up(relay)).await,
                QUERY | PARSE | BIND | DESCRIBE | EXECUTE | CLOSE | FLUSH | SYNC | FUNCTION_CALL => {
                    if !relay.has_input(size) {
                        relay::await_input(relay, size).await?;
                    }
                    let frame = relay.take_input(size);
                    flows::on_message(relay, tag, &frame).await
                }
                _ => Err(Stop::fatal(sqlstate::PROTOCOL_VIOLATION, format!("invalid frontend message type {tag}"))),
            };
            if let Err(stop) = result {
                Box::pin(flows::fail(relay, tag, stop)).await?;
            }
            if relay.must_wait() {
                Box::pin(relay::wait_for_turn(relay)).await?;
            }
        }
    }
}
