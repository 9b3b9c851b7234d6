//! Where to connect or listen, and the options of a TCP socket.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};

use super::{Arrival, Stream, time};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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

    pub async fn connect(&self, tuning: Tuning) -> io::Result<Stream> {
        match self {
            Self::Tcp(host, port) => {
                Arrival::Tcp(tuning.apply(TcpStream::connect((host.as_str(), *port)).await?)?.into_std()?)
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

/// A server's address, and the name that its certificate must have.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Host {
    name: String,
    address: Address,
}

impl From<Address> for Host {
    fn from(address: Address) -> Self {
        let name = if let Address::Tcp(name, _) = &address { name.clone() } else { String::new() };
        Self { name, address }
    }
}

impl Host {
    pub fn named(name: &str, address: Address) -> Self {
        Self { name: name.to_owned(), address }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn is_resolved(&self) -> bool {
        !matches!(&self.address, Address::Tcp(name, _) if name.parse::<IpAddr>().is_err())
    }

    /// Whether it is `listed`, or one of the addresses of that name.
    pub fn is_from(&self, listed: &Self) -> bool {
        match (&self.address, &listed.address) {
            (Address::Tcp(_, port), Address::Tcp(_, other)) if !listed.is_resolved() => {
                (&self.name, port) == (&listed.name, other)
            }
            _ => self == listed,
        }
    }

    /// One host for each address that the name has now.
    pub async fn resolve(&self) -> io::Result<Vec<Self>> {
        let (Address::Tcp(name, port), false) = (self.address.clone(), self.is_resolved()) else {
            return Ok(vec![self.clone()]);
        };
        let found: Vec<_> =
            time::aside(async move { tokio::net::lookup_host((name, port)).await.map(Iterator::collect) }).await??;
        let host = |found: &std::net::SocketAddr| Self::named(&self.name, Address::Tcp(found.ip().to_string(), port));
        Ok(found.iter().map(host).collect())
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            Address::Tcp(address, _) if *address != self.name => write!(f, "{} ({})", self.name, self.address),
            address => address.fmt(f),
        }
    }
}

pub fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.parse::<IpAddr>().is_ok_and(|address| address.to_canonical().is_loopback())
}

#[derive(Clone, Copy)]
pub struct Tuning {
    /// Whether an idle connection is probed.
    pub probes: bool,
    pub idle: Option<Duration>,
    pub interval: Option<Duration>,
    pub count: Option<u32>,
    pub user_timeout: Option<Duration>,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { probes: true, idle: None, interval: None, count: None, user_timeout: None }
    }
}

impl Tuning {
    pub fn or_idle(self, idle: Duration) -> Self {
        Self { idle: self.idle.or(Some(idle)), ..self }
    }

    pub fn apply(self, stream: TcpStream) -> io::Result<TcpStream> {
        stream.set_nodelay(true)?;
        let socket = SockRef::from(&stream);
        if let (true, Some(idle)) = (self.probes, self.idle) {
            // Linux takes whole seconds, up to about nine hours.
            let within = |time: Duration| time.clamp(Duration::from_secs(1), Duration::from_secs(32_000));
            let interval = self.interval.unwrap_or(idle.min(Duration::from_secs(10)));
            let probes = TcpKeepalive::new().with_time(within(idle)).with_interval(within(interval));
            socket.set_tcp_keepalive(&match self.count {
                Some(count) => probes.with_retries(count.min(127)),
                None => probes,
            })?;
        }
        #[cfg(target_os = "linux")]
        if self.user_timeout.is_some() {
            socket.set_tcp_user_timeout(self.user_timeout)?;
        }
        Ok(stream)
    }
}
