//! All of a session's waiting for sockets. Each side is read only while the other keeps up.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::{Context, Poll};

use super::MOST_OWED;
use crate::protocol::{HEADER, frontend};
use crate::session::Session;
use crate::session::stop::{Flow, Stop};
use crate::session::wire::CHUNK;
use arelay_chain::sqlstate;

thread_local! {
    /// Reads land here first, so that a connection needs no large buffer of its own.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; CHUNK]);
}

#[derive(Clone, Copy, PartialEq)]
enum Reads {
    Server,
    Both,
}

#[derive(PartialEq)]
enum Outcome {
    Done,
    ClientLeft,
}

impl Session {
    /// Moves data until `done`.
    fn pump(&mut self, reads: Reads, done: impl Fn(&Self) -> bool) -> impl Future<Output = Flow<Outcome>> {
        poll_fn(move |context| SCRATCH.with_borrow_mut(|scratch| self.poll_pump(context, scratch, reads, &done)))
    }

    fn poll_pump(
        &mut self,
        context: &mut Context,
        scratch: &mut [u8],
        reads: Reads,
        done: &dyn Fn(&Self) -> bool,
    ) -> Poll<Flow<Outcome>> {
        self.registration.listen(context.waker());
        loop {
            // A cancel that is on its way must not hit the statement after the one that it was for.
            let waits_for_batch = reads == Reads::Both && self.server.is_corked();
            let is_attached = !self.server.is_detached();
            if is_attached && self.server.has_output() && !self.registration.is_cancelling() && !waits_for_batch {
                self.server.try_send(context);
            }
            if self.client.try_send(context).is_err() {
                return Poll::Ready(Err(Stop::End(None)));
            }
            if done(self) {
                return Poll::Ready(Ok(Outcome::Done));
            }
            let mut has_moved = false;
            if is_attached
                && !self.client.is_full()
                && let Poll::Ready(data) = self.server.poll_receive(context, scratch)
            {
                if data.is_empty() {
                    return Poll::Ready(Err(self.server_left()));
                }
                self.on_server_data(data)?;
                has_moved = true;
            }
            if reads == Reads::Both
                && !self.server.is_full()
                && let Poll::Ready(has_data) = self.client.poll_receive(context, scratch)
            {
                if !has_data {
                    return Poll::Ready(Ok(Outcome::ClientLeft));
                }
                has_moved = true;
            }
            if !has_moved {
                if self.server.owed().is_empty() {
                    self.client.shrink();
                    self.server.shrink();
                    self.planner.shrink();
                }
                return Poll::Pending;
            }
        }
    }

    fn server_left(&self) -> Stop {
        if let Some(lease) = &self.lease {
            lease.pool().note_loss();
        }
        if self.server.has_said_goodbye() {
            return Stop::End(None);
        }
        Stop::fatal(sqlstate::CONNECTION_FAILURE, "the connection to the server was lost")
    }

    /// Waits, and reads nothing more of the client meanwhile.
    pub(super) async fn wait_until(&mut self, done: impl Fn(&Self) -> bool) -> Flow {
        if self.server.needs_backend() {
            self.attach().await?;
        }
        self.pump(Reads::Server, done).await.map(drop)
    }

    /// Waits in the middle of something of the client's, which cannot be finished if it leaves.
    pub(super) async fn read_until(&mut self, done: impl Fn(&Self) -> bool) -> Flow {
        if self.server.needs_backend() {
            self.attach().await?;
        }
        match self.pump(Reads::Both, done).await? {
            Outcome::Done => Ok(()),
            Outcome::ClientLeft => Err(Stop::End(None)),
        }
    }

    fn is_dismissed(&self) -> bool {
        self.proxy.is_stopping() && (self.server.is_idle() || self.proxy.is_past_deadline())
    }

    fn holds_old_config(&self) -> bool {
        self.proxy.config_version() != self.state.config().version
            && self.server.is_idle()
            && !self.state.assumed().is_in_block()
    }

    /// Waits for the type and size of the client's next message.
    pub(super) async fn next_header(&mut self) -> Flow<(u8, usize)> {
        loop {
            if self.may_release() {
                self.release().await?;
            }
            if let Some(header) = self.client.header() {
                return Ok(header);
            }
            if self.server.needs_backend() {
                self.attach_between_messages().await?;
            }
            let has_work = |session: &Self| {
                session.client.input().len() >= HEADER
                    || session.may_release()
                    || session.is_dismissed()
                    || session.holds_old_config()
            };
            if self.pump(Reads::Both, has_work).await? == Outcome::ClientLeft {
                Box::pin(self.hang_up()).await?;
            }
            if self.holds_old_config() {
                self.catch_up();
            }
            if self.is_dismissed() {
                return Err(Stop::fatal(
                    sqlstate::ADMIN_SHUTDOWN,
                    "terminating connection because arelay is shutting down",
                ));
            }
        }
    }

    /// Waits until this much of the client's input is at hand.
    pub(super) async fn fill(&mut self, size: usize) -> Flow {
        if self.server.needs_backend() {
            Box::pin(self.attach_between_messages()).await?;
        }
        let is_filled = |session: &Self| session.client.input().len() >= size;
        if is_filled(self) || self.pump(Reads::Both, is_filled).await? == Outcome::Done {
            return Ok(());
        }
        Box::pin(self.hang_up()).await
    }

    /// Waits for some of the client's next `size` bytes, and says how many are at hand.
    async fn next_part(&mut self, size: usize) -> Flow<usize> {
        if self.client.input().is_empty() {
            self.read_until(|session| !session.client.input().is_empty()).await?;
        }
        Ok(size.min(self.client.input().len()))
    }

    /// Streams the client's next bytes to the server.
    pub(super) async fn forward_input(&mut self, mut size: usize) -> Flow {
        while size > 0 {
            let part = self.next_part(size).await?;
            self.server.output().extend_from_slice(&self.client.input()[..part]);
            self.client.skip(part);
            size -= part;
        }
        Ok(())
    }

    pub(super) async fn discard_input(&mut self, mut size: usize) -> Flow {
        while size > 0 {
            let part = self.next_part(size).await?;
            self.client.skip(part);
            size -= part;
        }
        Ok(())
    }

    /// Waits until the server has answered all that it was sent.
    pub(super) async fn drain(&mut self) -> Flow {
        self.server.uncork();
        while !self.server.is_settled() {
            if self.has_open_batch() {
                frontend::flush(self.server.output());
            }
            self.wait_until(|session| session.server.is_settled() || session.server.is_copying()).await?;
            if self.server.is_copying() {
                Box::pin(self.relay_copy()).await?;
            }
        }
        Ok(())
    }

    /// As `drain`, with the part of a simple query that is waiting. It stops the message at hand if
    /// something before it has failed that it would not have outlived.
    pub(super) async fn settle(&mut self) -> Flow {
        self.cut_query()?;
        self.drain().await?;
        if let Some(refusal) = self.state.take_row_failure() {
            return Err(Stop::Refused(refusal));
        }
        if self.is_skipping() || self.query.has_failed() { Err(Stop::Skipped) } else { Ok(()) }
    }

    pub(super) async fn wait_for_room(&mut self) -> Flow {
        if self.server.owed().len() > MOST_OWED {
            self.drain().await?;
        }
        self.wait_until(|session| !session.server.is_full() && !session.client.is_full()).await
    }

    /// The client has no more to say. What it has sent still runs, and it gets the replies if it listens.
    pub(super) async fn hang_up(&mut self) -> Flow {
        if self.server.needs_backend() {
            self.attach_between_messages().await?;
        }
        if self.may_release() {
            self.release().await?;
        }
        if self.server.is_detached() && !self.server.has_output() {
            return Err(Stop::End(None));
        }
        self.server.say_goodbye();
        self.wait_until(|session| !session.server.has_output()).await?;
        // With `client_connection_check_interval`, this is what ends a query that nobody waits for.
        self.server.stop_sending().await;
        self.wait_until(|Self { server, .. }| server.owed().is_empty() || server.is_copying()).await?;
        Err(Stop::End(None))
    }
}
