//! A stream whose small writes go through its worker's outbox.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker, ready};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::outbox::Outbox;
use super::workers::{OUTBOX, current};
use crate::lock;

/// Copying more than this costs what a batch would save.
const LARGEST_DEFERRED: usize = 16 << 10;
/// What an idle socket keeps of its buffer.
const KEPT: usize = 512;

/// A pooled connection serves each worker in turn, and a move costs more than one use from afar.
const USES_BEFORE_MOVING: u8 = 32;

/// One task reads and writes it. As with the kernel's buffer, what was written may still be on its way
/// after a flush.
pub struct Socket {
    shared: Arc<Shared>,
    /// The worker that watches it.
    worker: Option<usize>,
    uses_from_afar: u8,
    outbox: Option<Arc<Outbox>>,
}

/// What a socket shares with whoever sends for it.
pub struct Shared {
    /// It only tells when the socket is ready, which works for a Unix socket too.
    io: TcpStream,
    backlog: Mutex<Backlog>,
}

/// While it has data, exactly one sender is on its way: the outbox, or a task that waits for room.
#[derive(Default)]
struct Backlog {
    /// Written, as far as the socket's task knows.
    data: Vec<u8>,
    failure: Option<ErrorKind>,
    /// The socket's task, if it waits for the data to be gone.
    waker: Option<Waker>,
}

/// A socket's backlog, in the hands of its sender.
pub struct Unsent<'a> {
    shared: &'a Arc<Shared>,
    backlog: MutexGuard<'a, Backlog>,
}

impl Shared {
    fn socket(&self) -> SockRef<'_> {
        SockRef::from(&self.io)
    }

    pub fn unsent(self: &Arc<Self>) -> Unsent<'_> {
        Unsent { shared: self, backlog: lock(&self.backlog) }
    }

    async fn send_when_there_is_room(self: Arc<Self>) {
        let sent = self.io.async_io(Interest::WRITABLE, || self.socket().send(self.unsent().data())).await;
        self.unsent().sent(sent);
    }
}

impl Unsent<'_> {
    pub fn socket(&self) -> SockRef<'_> {
        self.shared.socket()
    }

    pub fn data(&self) -> &[u8] {
        &self.backlog.data
    }

    pub fn send_alone(self) {
        let sent = self.socket().send(self.data());
        self.sent(sent);
    }

    pub fn sent(mut self, result: io::Result<usize>) {
        match result {
            Ok(count) => drop(self.backlog.data.drain(..count)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => {
                self.backlog.data.clear();
                self.backlog.failure = Some(error.kind());
                // The peer must not wait for what was lost.
                let _ = self.socket().shutdown(Shutdown::Write);
            }
        }
        if !self.backlog.data.is_empty() {
            tokio::spawn(self.shared.clone().send_when_there_is_room());
            return;
        }
        self.backlog.data.shrink_to(KEPT);
        if let Some(waker) = self.backlog.waker.take() {
            waker.wake();
        }
    }
}

impl Backlog {
    fn poll_empty(&mut self, context: &Context) -> Poll<io::Result<()>> {
        if let Some(kind) = self.failure {
            return Poll::Ready(Err(kind.into()));
        }
        if self.data.is_empty() {
            return Poll::Ready(Ok(()));
        }
        self.waker = Some(context.waker().clone());
        Poll::Pending
    }
}

impl Socket {
    /// `socket` must not block.
    pub fn new(socket: socket2::Socket) -> io::Result<Self> {
        let shared = Arc::new(Shared { io: TcpStream::from_std(socket.into())?, backlog: Mutex::default() });
        Ok(Self { shared, worker: current(), uses_from_afar: 0, outbox: OUTBOX.with_borrow(Clone::clone) })
    }

    /// Follows its task to another worker. Until it can, it works from the old one, at the cost of waking that too.
    #[inline]
    fn follow_task(&mut self) {
        self.uses_from_afar = if self.worker == current() { 0 } else { self.uses_from_afar.saturating_add(1) };
        if self.uses_from_afar >= USES_BEFORE_MOVING {
            self.move_here();
        }
    }

    #[cold]
    fn move_here(&mut self) {
        let unsent = self.shared.unsent();
        let is_clear = unsent.data().is_empty() && unsent.backlog.failure.is_none();
        drop(unsent);
        if is_clear && let Ok(new) = self.shared.socket().try_clone().and_then(Self::new) {
            *self = new;
        }
    }
}

impl Drop for Socket {
    /// A task that waits for room on it must not keep it open for ever.
    fn drop(&mut self) {
        let unsent = self.shared.unsent();
        if !unsent.data().is_empty() {
            let _ = unsent.socket().send(unsent.data());
            let _ = unsent.socket().shutdown(Shutdown::Both);
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        self.follow_task();
        loop {
            ready!(self.shared.io.poll_read_ready(context))?;
            let mut read = None;
            // `WouldBlock` tells tokio that no more is there. A short read shows that too, and saves a call.
            let _ = self.shared.io.try_io(Interest::READABLE, || {
                match (&*self.shared.socket()).read(buffer.initialize_unfilled()) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    result => read = Some(result.map(|count| buffer.advance(count))),
                }
                if buffer.remaining() > 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
            });
            if let Some(result) = read {
                return Poll::Ready(result);
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    /// TLS gives each record as a part.
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.follow_task();
        if let Some(outbox) = &self.outbox {
            let mut backlog = lock(&self.shared.backlog);
            ready!(backlog.poll_empty(context))?;
            if let [only] = parts
                && (1..=LARGEST_DEFERRED).contains(&only.len())
            {
                backlog.data.extend_from_slice(only);
                drop(backlog);
                outbox.add(self.shared.clone());
                return Poll::Ready(Ok(only.len()));
            }
        }
        let send = || match parts {
            [only] => self.shared.socket().send(only),
            _ => self.shared.socket().send_vectored(parts),
        };
        loop {
            ready!(self.shared.io.poll_write_ready(context))?;
            match self.shared.io.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        ready!(lock(&self.shared.backlog).poll_empty(context))?;
        Poll::Ready(self.shared.socket().shutdown(Shutdown::Write))
    }
}
