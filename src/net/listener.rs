//! A listening socket, on TCP or in the file system.

use std::fmt;
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, UnixListener};

use super::{Address, Arrival};

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

async fn bind_tcp(host: &str, port: u16) -> io::Result<TcpListener> {
    let address = tokio::net::lookup_host((host, port))
        .await?
        .min_by_key(|address| address.is_ipv6())
        .ok_or(io::ErrorKind::NotFound)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    // A socket that nobody answers at was left by a process that was killed.
    let is_socket = std::fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    // As with the server's socket, the directory decides who can connect.
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o777))?;
    Ok(listener)
}

impl Listener {
    pub async fn bind(address: &Address) -> Result<Self, String> {
        let bound = match address {
            Address::Tcp(host, port) => bind_tcp(host, *port).await.map(Self::Tcp),
            Address::Unix(path) => bind_unix(path).map(|listener| Self::Unix(listener, path.clone())),
        };
        bound.map_err(|error| format!("cannot listen on {address}: {error}"))
    }

    pub fn is_exposed(&self) -> bool {
        matches!(self, Self::Tcp(listener) if listener.local_addr().is_ok_and(|address| !address.ip().is_loopback()))
    }

    /// An error, such as running out of descriptors, passes: connections wait in the backlog until it has.
    pub async fn accept(&self) -> Arrival {
        let mut warned = false;
        loop {
            let accepted = match self {
                Self::Tcp(listener) => {
                    listener.accept().await.and_then(|(stream, _)| stream.into_std()).map(Arrival::Tcp)
                }
                Self::Unix(listener, _) => {
                    listener.accept().await.and_then(|(stream, _)| stream.into_std()).map(Arrival::Unix)
                }
            };
            match accepted {
                Ok(arrival) => return arrival,
                Err(error) if !std::mem::replace(&mut warned, true) => {
                    tracing::warn!("cannot accept a connection: {error}")
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            }
        }
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(listener) => listener.local_addr().map_or(Ok(()), |address| address.fmt(f)),
            Self::Unix(_, path) => path.display().fmt(f),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = std::fs::remove_file(path);
        }
    }
}
