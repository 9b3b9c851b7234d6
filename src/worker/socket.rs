//! A stream whose readiness comes from a worker's loop.

use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};

use mio::unix::SourceFd;
use mio::{Interest, Token};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::sockets::State;
use super::{BATCHING, Shared, WORKER};
use crate::lock;

/// Copying more than this costs what a batch would save.
const LARGEST_DEFERRED: usize = 16 << 10;

/// After this many full reads in a row, the other connections get their turn.
const LONGEST_RUN: u8 = 32;

/// One task reads and writes it. As with the kernel's buffer, what was written may still be on its way
/// after a flush.
pub struct Socket {
    state: Arc<State>,
    waker: Waker,
    run: u8,
    place: usize,
    worker: Arc<Shared>,
}

impl Socket {
    /// Whether the calling task is a worker's.
    pub fn is_available() -> bool {
        WORKER.with_borrow(Option::is_some)
    }

    /// `socket` must not block.
    pub fn new(socket: socket2::Socket) -> io::Result<Self> {
        let worker = WORKER.with_borrow(Clone::clone).ok_or(ErrorKind::Unsupported)?;
        let (descriptor, [has_input, has_ended, is_behind]) = (socket.as_raw_fd(), Default::default());
        let state = Arc::new(State { socket, has_input, has_ended, is_behind });
        let place = lock(&worker.sockets).add(state.clone());
        let new = Self { state, waker: Waker::noop().clone(), run: 0, place, worker };
        new.worker.registry.register(
            &mut SourceFd(&descriptor),
            Token(place),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        Ok(new)
    }

    fn catch_up(&self) -> io::Result<()> {
        if !self.state.is_behind.load(SeqCst) {
            return Ok(());
        }
        lock(&self.worker.sockets).slots.get_mut(self.place).map_or(Ok(()), |slot| slot.catch_up())
    }

    /// A task keeps its waker, so this takes the lock once.
    #[inline]
    fn listen(&mut self, context: &Context) {
        if !self.waker.will_wake(context.waker()) {
            self.change_waker(context.waker());
        }
    }

    #[cold]
    fn change_waker(&mut self, waker: &Waker) {
        self.waker = waker.clone();
        lock(&self.worker.sockets).slots.get_mut(self.place).into_iter().for_each(|slot| slot.waker = waker.clone());
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = self.worker.registry.deregister(&mut SourceFd(&self.state.socket.as_raw_fd()));
        lock(&self.worker.sockets).remove(self.place);
    }
}

fn polled<T>(result: io::Result<T>) -> Poll<io::Result<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Poll::Pending,
        result => Poll::Ready(result),
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.listen(context);
        if !self.state.has_input.load(SeqCst) && !self.state.has_ended.load(SeqCst) {
            return Poll::Pending;
        }
        if self.run == LONGEST_RUN {
            self.run = 0;
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        // Cleared before the read, so that an event which comes during it is not lost.
        self.state.has_input.store(false, SeqCst);
        polled((&self.state.socket).read(buffer.initialize_unfilled())).map_ok(|count| {
            buffer.advance(count);
            // A short read has taken all that there was.
            self.run = if buffer.remaining() == 0 { self.run + 1 } else { 0 };
            if self.run > 0 {
                self.state.has_input.store(true, SeqCst);
            }
        })
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.listen(context);
        polled(self.catch_up().and_then(|()| {
            if !BATCHING.get() || data.len() > LARGEST_DEFERRED {
                return self.state.socket.send(data);
            }
            lock(&self.worker.sockets).defer(self.place, data);
            Ok(data.len())
        }))
    }

    /// TLS gives each record as a part.
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        if let [only] = parts {
            return self.poll_write(context, only);
        }
        let this = self.get_mut();
        this.listen(context);
        polled(this.catch_up().and_then(|()| this.state.socket.send_vectored(parts)))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.listen(context);
        polled(self.catch_up().and_then(|()| self.state.socket.shutdown(std::net::Shutdown::Write)))
    }
}
