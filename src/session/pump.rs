//! All of a session's I/O. Each side is read only while the other keeps up.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use arelay_chain::Refusal;
use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::{Flow, Session, Stop};
use crate::connect::Stream;
use crate::protocol::backend::ErrorResponse;
use crate::protocol::{self, frontend};

/// The size of a read, and the backlog at which reading stops.
const CHUNK: usize = 64 << 10;
/// What an idle session keeps of each buffer.
pub const KEPT: usize = 1 << 10;

thread_local! {
    /// Reads land here first, so that a connection needs no large buffer of its own.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; CHUNK]);
}

pub struct Peer {
    stream: Stream,
    pub input: BytesMut,
    pub output: Vec<u8>,
    written: usize,
    /// Output from here on waits.
    pub held_from: Option<usize>,
    unflushed: bool,
    input_grew: bool,
}

impl Peer {
    pub fn new(stream: Stream) -> Self {
        Self {
            stream,
            input: BytesMut::new(),
            output: Vec::new(),
            written: 0,
            held_from: None,
            unflushed: false,
            input_grew: false,
        }
    }

    pub fn take(&mut self, size: usize) -> BytesMut {
        self.input.split_to(size)
    }

    fn backlog(&self) -> usize {
        self.held_from.unwrap_or(self.output.len()).saturating_sub(self.written)
    }

    pub fn is_full(&self) -> bool {
        self.backlog() >= CHUNK
    }

    pub fn drop_held(&mut self) {
        self.held_from.take().into_iter().for_each(|from| self.output.truncate(from));
    }

    fn has_output(&self) -> bool {
        !self.output.is_empty() || self.unflushed
    }

    fn poll_send(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.backlog() > 0 {
            let waiting = &self.output[self.written..self.written + self.backlog()];
            match Pin::new(&mut self.stream).poll_write(context, waiting) {
                Poll::Ready(Ok(0)) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Poll::Ready(written) => (self.written, self.unflushed) = (self.written + written?, true),
                Poll::Pending => break,
            }
        }
        if self.written == self.output.len() && self.held_from.is_none() {
            self.output.clear();
            self.written = 0;
        } else if self.written >= self.output.len() - self.written {
            self.output.drain(..self.written);
            self.held_from = self.held_from.map(|from| from - self.written);
            self.written = 0;
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.unflushed = false;
        }
        if self.backlog() == 0 { Poll::Ready(Ok(())) } else { Poll::Pending }
    }

    /// An empty result is the end of the stream, however it came.
    fn poll_receive<'a>(&mut self, context: &mut Context, scratch: &'a mut [u8]) -> Poll<&'a [u8]> {
        let mut buffer = ReadBuf::new(scratch);
        let count =
            ready!(Pin::new(&mut self.stream).poll_read(context, &mut buffer)).map_or(0, |()| buffer.filled().len());
        Poll::Ready(&scratch[..count])
    }

    pub fn keep_input(&mut self, data: &[u8]) {
        self.input.extend_from_slice(data);
        self.input_grew |= self.input.len() > KEPT;
    }

    fn shrink(&mut self) {
        if self.input_grew && self.input.is_empty() {
            (self.input, self.input_grew) = (BytesMut::new(), false);
        }
        if self.output.is_empty() && self.output.capacity() > 2 * KEPT {
            self.output = Vec::new();
        }
    }
}

impl Session {
    /// Moves data until `done`. It is false if the client's stream ended first.
    pub(super) fn pump(
        &mut self,
        reads_client: bool,
        done: impl Fn(&Self) -> bool,
    ) -> impl Future<Output = Flow<bool>> {
        poll_fn(move |context| SCRATCH.with_borrow_mut(|scratch| self.poll_pump(context, scratch, reads_client, &done)))
    }

    fn poll_pump(
        &mut self,
        context: &mut Context,
        scratch: &mut [u8],
        reads_client: bool,
        done: &dyn Fn(&Self) -> bool,
    ) -> Poll<Flow<bool>> {
        loop {
            // A cancel that is on its way must not hit the statement after the one that it was for.
            if self.server.has_output() && !self.registration.is_cancelling() {
                self.retractable = false;
                // After a failed write there may still be an error to read, which says why.
                if let Poll::Ready(Err(_)) = self.server.poll_send(context) {
                    (self.server.output, self.server.written, self.server.unflushed) = (Vec::new(), 0, false);
                }
            }
            if self.client.has_output()
                && let Poll::Ready(Err(_)) = self.client.poll_send(context)
            {
                return Poll::Ready(Err(Stop::End(None)));
            }
            if done(self) {
                return Poll::Ready(Ok(true));
            }
            let mut moved = false;
            if !self.client.is_full()
                && let Poll::Ready(data) = self.server.poll_receive(context, scratch)
            {
                if data.is_empty() {
                    let lost = Stop::fatal("08006", "the connection to the server was lost");
                    return Poll::Ready(Err(if self.incoming.has_said_goodbye { Stop::End(None) } else { lost }));
                }
                self.on_server_data(data)?;
                moved = true;
            }
            if reads_client
                && !self.server.is_full()
                && let Poll::Ready(data) = self.client.poll_receive(context, scratch)
            {
                if data.is_empty() {
                    return Poll::Ready(Ok(false));
                }
                self.client.keep_input(data);
                moved = true;
            }
            if !moved {
                if self.queue.is_empty() {
                    self.shrink();
                }
                return Poll::Pending;
            }
        }
    }

    fn shrink(&mut self) {
        self.client.shrink();
        self.server.shrink();
        if self.queue.capacity() > 16 || self.key.capacity() > 2 * KEPT || self.scan.weight() > 2 * KEPT {
            (self.queue, self.key, self.scan) = Default::default();
        }
    }

    fn is_idle(&self) -> bool {
        self.status == b'I' && self.is_settled() && !self.batch_open
    }

    /// Waits for the type and size of the client's next message.
    pub(super) async fn next_header(&mut self) -> Flow<(u8, usize)> {
        loop {
            if let Some(header) = protocol::header(&self.client.input) {
                return Ok(header);
            }
            let dismissed =
                |session: &Self| session.proxy.is_stopping() && (session.is_idle() || session.proxy.is_past_deadline());
            let outdated = |session: &Self| {
                session.proxy.config_version() != session.who.config.version
                    && session.is_idle()
                    && !session.assumed.in_block
            };
            if !self
                .pump(true, |session| {
                    session.client.input.len() >= protocol::HEADER || dismissed(session) || outdated(session)
                })
                .await?
            {
                Box::pin(self.hang_up()).await?;
            }
            if outdated(self) {
                self.catch_up();
            }
            if dismissed(self) {
                return Err(Stop::fatal("57P01", "terminating connection because arelay is shutting down"));
            }
        }
    }

    /// Waits until this much of the client's input is at hand.
    pub(super) async fn fill(&mut self, size: usize) -> Flow {
        if self.client.input.len() >= size || self.pump(true, |session| session.client.input.len() >= size).await? {
            return Ok(());
        }
        Box::pin(self.hang_up()).await
    }

    /// Streams the client's next bytes to the server, or drops them.
    pub(super) async fn pass_on(&mut self, mut size: usize, forward: bool) -> Flow {
        while size > 0 {
            if self.client.input.is_empty() && !self.pump(true, |session| !session.client.input.is_empty()).await? {
                return Err(Stop::End(None));
            }
            let part = size.min(self.client.input.len());
            if forward {
                self.server.output.extend_from_slice(&self.client.input[..part]);
            }
            self.client.input.advance(part);
            size -= part;
        }
        Ok(())
    }

    pub(super) fn is_settled(&self) -> bool {
        self.queue.is_empty() && self.incoming.is_between_messages()
    }

    /// Waits until the server has answered all that it was sent.
    pub(super) async fn drain(&mut self) -> Flow {
        while !self.is_settled() {
            if self.batch_open {
                self.server.output.extend_from_slice(frontend::FLUSH);
            }
            self.pump(false, |session| session.is_settled() || session.incoming.copying).await?;
            if self.incoming.copying {
                Box::pin(self.relay_copy()).await?;
            }
        }
        Ok(())
    }

    /// As `drain`, with the part of a simple query that is waiting. It stops the message at hand if
    /// something before it has failed that it would not have outlived.
    pub(super) async fn settle(&mut self) -> Flow {
        self.cut()?;
        self.drain().await?;
        self.incoming.row_failure.take().map_or(Ok(()), |refusal| Err(Stop::from(*refusal)))?;
        if self.skipping || self.chunk.failed { Err(Stop::Skipped) } else { Ok(()) }
    }

    pub(super) async fn relieve(&mut self) -> Flow {
        if self.queue.len() > super::MOST_EXPECTED {
            self.drain().await?;
        }
        self.pump(false, |session| !session.server.is_full() && !session.client.is_full()).await.map(drop)
    }

    /// The client has no more to say. What it has sent still runs, and it gets the replies if it listens.
    pub(super) async fn hang_up(&mut self) -> Flow {
        self.server.output.extend_from_slice(frontend::TERMINATE);
        self.incoming.has_said_goodbye = true;
        self.pump(false, |session| {
            session.server.output.is_empty() && (session.queue.is_empty() || session.incoming.copying)
        })
        .await?;
        Err(Stop::End(None))
    }

    pub(super) async fn close(&mut self, farewell: Option<Box<Refusal>>) {
        self.client.drop_held();
        if let Some(refusal) = farewell.filter(|_| self.incoming.is_between_messages()) {
            ErrorResponse::of(&refusal, "FATAL", self.reading.encoding).encode(&mut self.client.output);
        }
        let client = async {
            let _ = poll_fn(|context| self.client.poll_send(context)).await;
            self.client.stream.shutdown().await
        };
        // Neither waits for the other, so a client that does not read holds no transaction open.
        let goodbye = async { tokio::join!(self.server.stream.shutdown(), client) };
        let _ = tokio::time::timeout(Duration::from_secs(5), goodbye).await;
    }
}
