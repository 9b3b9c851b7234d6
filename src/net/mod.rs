//! Sockets, TLS streams and the threads that serve them. It knows nothing of PostgreSQL's messages.

mod address;
mod listener;
mod load;
mod outbox;
mod ring;
mod socket;
mod threads;
mod time;
pub mod tls;
mod wire;
mod workers;

use std::io;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

pub use self::address::{Address, Host, Tuning, is_loopback};
pub use self::listener::Listener;
use self::socket::Socket;
pub use self::time::{sleep, timeout, timeout_at};
pub use self::wire::{CHUNK, KEPT, Wire};
pub use self::workers::{MOST_THREADS, Workers};

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

pub type Stream = Box<dyn Io>;

/// Holds the place of a stream that is elsewhere.
pub fn no_stream() -> Stream {
    Box::new(tokio::io::empty())
}

pub async fn write(stream: &mut Stream, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

/// A connection that no runtime has yet.
pub enum Arrival {
    Tcp(std::net::TcpStream),
    Unix(std::os::unix::net::UnixStream),
}

impl Arrival {
    /// Gives it to the runtime that runs the calling task.
    pub fn into_stream(self) -> io::Result<Stream> {
        let socket = match self {
            Self::Tcp(stream) => stream.into(),
            Self::Unix(stream) => stream.into(),
        };
        Ok(Box::new(Socket::new(socket)?))
    }
}
