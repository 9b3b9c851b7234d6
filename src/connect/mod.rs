//! Everything before a session: sockets, TLS and authentication, on both sides.

mod address;
mod auth;
mod direct;
mod finder;
mod greet;
mod health;
pub mod scram;
mod search;
pub mod tls;
mod upstream;

use std::fmt;
use std::io;

use arelay_chain::{Refusal, sqlstate};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub use self::address::{Address, Host, Tuning, is_loopback};
pub use self::direct::Direct;
pub use self::finder::Finder;
pub use self::greet::serve;
pub use self::health::Health;
pub use self::search::{Search, check_readiness};
use crate::protocol::backend::ErrorResponse;
use crate::protocol::encoding::Encoding;
use crate::protocol::{self, HEADER};
use crate::worker::Socket;

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

pub type Stream = Box<dyn Io>;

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

/// Why a connection did not become a session.
#[derive(Debug)]
pub enum Failure {
    Refused(Refusal),
    Server(ErrorResponse),
    Io(io::Error),
}

impl Failure {
    /// As a client gets it. `severity` is ERROR or FATAL.
    pub fn into_error(self, severity: &str) -> ErrorResponse {
        let refusal = match self {
            Self::Server(mut error) => {
                error.set(b'S', severity);
                error.set(b'V', severity);
                return error;
            }
            Self::Refused(refusal) => refusal,
            Self::Io(error) => {
                Refusal::new(sqlstate::CONNECTION_FAILURE, format!("the connection failed during login: {error}"))
            }
        };
        ErrorResponse::of(&refusal, severity, Encoding::Utf8)
    }

    pub fn code(&self) -> String {
        match self {
            Self::Refused(refusal) => refusal.code.to_owned(),
            Self::Server(error) => error.code().into_owned(),
            Self::Io(_) => sqlstate::CONNECTION_FAILURE.to_owned(),
        }
    }

    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self::Refused(Refusal::new(code, message))
    }

    pub fn unexpected() -> Self {
        Self::new(sqlstate::PROTOCOL_VIOLATION, "unexpected message during authentication")
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(refusal) => refusal.fmt(f),
            Self::Server(error) => f.write_str(&error.text(b'M')),
            Self::Io(error) => error.fmt(f),
        }
    }
}

/// Enough for a Kerberos ticket. A peer that has not logged in can make the proxy hold no more.
const LONGEST_LOGIN_MESSAGE: usize = 16 << 10;

/// Reads one message and no more, so that nothing which was sent early is taken for a part of what follows.
pub async fn read_frame(stream: &mut Stream, most: usize) -> Result<Vec<u8>, Failure> {
    let tag = stream.read_u8().await?;
    read_after_tag(stream, tag, most).await
}

async fn read_after_tag(stream: &mut Stream, tag: u8, most: usize) -> Result<Vec<u8>, Failure> {
    let mut frame = vec![tag; HEADER];
    stream.read_exact(&mut frame[1..]).await?;
    let size = protocol::header(&frame).map(|(_, size)| size).filter(|size| (HEADER..=most).contains(size));
    read_more(
        stream,
        &mut frame,
        size.ok_or_else(|| Failure::new(sqlstate::PROTOCOL_VIOLATION, "invalid message length"))?,
    )
    .await?;
    Ok(frame)
}

/// The buffer grows with what arrives, and not with what the peer declares.
async fn read_more(stream: &mut Stream, buffer: &mut Vec<u8>, size: usize) -> io::Result<()> {
    stream.take((size - buffer.len()) as u64).read_to_end(buffer).await?;
    if buffer.len() == size { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

pub async fn write(stream: &mut Stream, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn write_message(stream: &mut Stream, message: impl pgwire::messages::Message) -> io::Result<()> {
    let mut buffer = bytes::BytesMut::new();
    message.encode(&mut buffer).map_err(io::Error::other)?;
    write(stream, &buffer).await
}
