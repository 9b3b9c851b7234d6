//! The order of a session's steps.
//!
//! The client's messages are handled in turn, by code that reads top to bottom and waits where it must. Each message
//! to the server leaves an [`Expect`], and `replies` matches the answers to those without ever waiting. Only `io`
//! touches the sockets.

mod answer;
mod ask;
mod bind;
mod commit;
mod copy;
mod decide;
mod errors;
mod execute;
mod io;
mod large;
mod plan;
mod pool;
mod prepare;
mod record;
mod replies;
mod search_path;
mod shared_statements;
mod simple;

use std::time::Duration;

use arelay_chain::{Refusal, sqlstate};

use super::Session;
use super::expect::{Expect, Kind, To};
use super::stop::{Flow, Stop};
use crate::protocol::backend::ErrorResponse;
use crate::protocol::{self, HEADER};

/// A client that writes without reading must not make the server owe replies without end.
const MOST_OWED: usize = 20_000;

/// The server's own limit for the messages that hold no SQL and no values.
const LARGEST_SMALL_MESSAGE: usize = 10_000;

impl Session {
    /// It only ever ends with a [`Stop::End`].
    pub(super) async fn serve(&mut self) -> Flow {
        if self.lease.is_some() {
            self.greet_from_pool()?;
        } else {
            self.server.expect(Expect::new(Kind::Ready, To::Client));
            // The login may have read the server's first messages already.
            self.on_server_data(&[])?;
            self.settle().await?;
        }
        loop {
            let (tag, size) = match self.client.header() {
                Some(header) => header,
                None => self.next_header().await?,
            };
            if size < HEADER {
                return Err(Stop::fatal(sqlstate::PROTOCOL_VIOLATION, "invalid message length"));
            }
            // Only a Describe and an Execute can still leave the batch to a middleware.
            if self.server.has_deferred() && (!matches!(tag, b'D' | b'E') || self.server.owed().len() > 2) {
                Box::pin(self.attach_between_messages()).await?;
            }
            let result = match tag {
                // The server ignores COPY data that comes after its COPY has failed.
                b'd' | b'c' | b'f' => self.discard_input(size).await,
                b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'H' | b'F' if self.is_skipping() => {
                    self.discard_input(size).await
                }
                b'Q' | b'P' | b'B' | b'F' if size > self.state.config().limits.statement.statement_bytes => {
                    Box::pin(self.on_large(tag, size)).await
                }
                b'D' | b'E' | b'C' | b'H' | b'S' | b'X' if size > LARGEST_SMALL_MESSAGE => {
                    Err(Stop::fatal(sqlstate::PROTOCOL_VIOLATION, "invalid message length"))
                }
                b'X' => return Box::pin(self.hang_up()).await,
                b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'H' | b'S' | b'F' => {
                    if self.client.input().len() < size {
                        self.fill(size).await?;
                    }
                    let frame = self.client.take(size);
                    self.on_message(tag, &frame).await
                }
                _ => Err(Stop::fatal(sqlstate::PROTOCOL_VIOLATION, format!("invalid frontend message type {tag}"))),
            };
            if let Err(stop) = result {
                Box::pin(self.fail(tag, stop)).await?;
            }
            if self.server.is_full() || self.client.is_full() || self.server.owed().len() > MOST_OWED {
                Box::pin(self.wait_for_room()).await?;
            }
        }
    }

    async fn on_message(&mut self, tag: u8, frame: &[u8]) -> Flow {
        // An error may have come while the rest of the message did.
        if self.is_skipping() && tag != b'S' {
            return Ok(());
        }
        self.server.start_message();
        let body = protocol::body(frame);
        match tag {
            b'Q' => self.on_query(frame).await,
            b'P' => self.on_parse(frame).await,
            b'B' => self.on_bind(frame).await,
            b'D' => self.on_describe(frame).await,
            b'E' => self.on_execute(frame).await,
            b'C' => self.on_close(frame).await,
            b'F' => Box::pin(self.on_function_call(frame)).await,
            b'S' if body.is_empty() => self.on_sync(frame).await,
            // It has nothing to flush, and would start a turn on a backend that no reply ends.
            b'H' if body.is_empty() && self.lease.is_some() && self.server.is_idle() => Ok(()),
            b'H' if body.is_empty() => {
                self.server.output().extend_from_slice(frame);
                self.server.uncork();
                Ok(())
            }
            _ => Err(Stop::fatal(sqlstate::PROTOCOL_VIOLATION, "invalid message format")),
        }
    }

    fn is_skipping(&self) -> bool {
        self.server.owed().is_skipping()
    }

    fn has_open_batch(&self) -> bool {
        self.server.owed().has_open_batch()
    }

    pub(super) async fn close(self: Box<Self>, farewell: Option<Box<Refusal>>) {
        let Self { mut client, server, mut state, planner, registration, lease: _lease, proxy, .. } = *self;
        registration.let_go();
        client.drop_held();
        if let Some(refusal) = farewell
            && server.is_between_messages()
        {
            ErrorResponse::of(&refusal, "FATAL", server.encoding()).encode(client.output());
        }
        // Neither waits for the other, so a client that does not read holds no transaction open.
        let goodbye = async { tokio::join!(server.close(), client.close()) };
        crate::worker::timeout(Duration::from_secs(5), goodbye).await;
        // What a lost connection committed is not known.
        planner.publish_schema_change();
        if planner.has_shared_schema_change() {
            proxy.pools.doubt_logins();
        }
        state.participants_mut().lose_work();
        state.participants_mut().end_transaction(planner.view());
    }
}
