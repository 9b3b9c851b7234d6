//! Everything before a session: sockets, TLS and authentication, on both sides.

mod auth;
mod direct;
mod greet;
pub mod scram;
pub mod tls;
mod upstream;

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use arelay_chain::Refusal;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};

pub use self::direct::Direct;
pub use self::greet::serve;
use crate::protocol::backend::ErrorResponse;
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// The name is resolved at each use.
    Tcp(String, u16),
    Unix(PathBuf),
}

impl Address {
    /// The socket that libpq would use for this directory and port. A socket's own path stands as it is.
    pub fn socket(path: &Path, port: u16) -> Self {
        let named = path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(".s.PGSQL."));
        Self::Unix(if named { path.to_owned() } else { path.join(format!(".s.PGSQL.{port}")) })
    }

    pub async fn connect(&self, keepalive: Duration) -> io::Result<Stream> {
        match self {
            Self::Tcp(host, port) => {
                Arrival::Tcp(tuned(TcpStream::connect((host.as_str(), *port)).await?, keepalive)?.into_std()?)
            }
            Self::Unix(path) => Arrival::Unix(UnixStream::connect(path).await?.into_std()?),
        }
        .into_stream()
    }
}

impl std::str::FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (text, expected) = (text.trim(), "expected an address such as 127.0.0.1:6543, or a socket's path");
        if text.contains("://") {
            return Err(expected.to_owned());
        }
        if text.contains('/') {
            return Ok(if Path::new(text).is_dir() {
                Self::socket(Path::new(text), 6543)
            } else {
                Self::Unix(text.into())
            });
        }
        let (host, port) = text.rsplit_once(':').filter(|(host, _)| !host.is_empty()).ok_or(expected)?;
        Ok(Self::Tcp(host.trim_matches(['[', ']']).to_owned(), port.parse().map_err(|_| expected)?))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => write!(f, "{}", path.display()),
        }
    }
}

fn tuned(stream: TcpStream, keepalive: Duration) -> io::Result<TcpStream> {
    // Linux takes whole seconds, up to about nine hours.
    let idle = keepalive.clamp(Duration::from_secs(1), Duration::from_secs(32_000));
    stream.set_nodelay(true)?;
    socket2::SockRef::from(&stream).set_tcp_keepalive(
        &socket2::TcpKeepalive::new().with_time(idle).with_interval(idle.min(Duration::from_secs(10))),
    )?;
    Ok(stream)
}

/// Why a connection did not become a session.
#[derive(Debug)]
pub enum Failure {
    Refused(Refusal),
    Server(ErrorResponse),
    Io(io::Error),
}

impl Failure {
    fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self::Refused(Refusal::new(code, message))
    }

    fn unexpected() -> Self {
        Self::new("08P01", "unexpected message during authentication")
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
async fn read_frame(stream: &mut Stream, most: usize) -> Result<Vec<u8>, Failure> {
    let mut frame = vec![0; HEADER];
    stream.read_exact(&mut frame).await?;
    let size = protocol::header(&frame).map(|(_, size)| size).filter(|size| (HEADER..=most).contains(size));
    read_more(stream, &mut frame, size.ok_or_else(|| Failure::new("08P01", "invalid message length"))?).await?;
    Ok(frame)
}

/// The buffer grows with what arrives, and not with what the peer declares.
async fn read_more(stream: &mut Stream, buffer: &mut Vec<u8>, size: usize) -> io::Result<()> {
    stream.take((size - buffer.len()) as u64).read_to_end(buffer).await?;
    if buffer.len() == size { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

async fn write(stream: &mut Stream, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

async fn write_message(stream: &mut Stream, message: impl pgwire::messages::Message) -> io::Result<()> {
    let mut buffer = bytes::BytesMut::new();
    message.encode(&mut buffer).map_err(io::Error::other)?;
    write(stream, &buffer).await
}
