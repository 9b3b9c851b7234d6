//! Where a session gets its server connection.

use super::server::ServerConnection;
use crate::connect::{Address, Stream};

pub trait ServerSource: Send {
    /// None if the source has no connection to give.
    fn lend(&mut self) -> impl Future<Output = Option<ServerConnection>> + Send;

    fn take_back(&mut self, server: ServerConnection) -> impl Future<Output = ()> + Send;
}

/// The connection that the client logged in on, which ends with its session.
pub struct Dedicated(Option<(Stream, Address)>);

impl Dedicated {
    pub fn new(stream: Stream, address: Address) -> Self {
        Self(Some((stream, address)))
    }
}

impl ServerSource for Dedicated {
    async fn lend(&mut self) -> Option<ServerConnection> {
        let (stream, address) = self.0.take()?;
        Some(ServerConnection::new(stream, address))
    }

    async fn take_back(&mut self, server: ServerConnection) {
        server.close().await;
    }
}
