//! Where a session gets its server connection.

use super::server::ServerConnection;
use crate::connect::{Host, Stream};

pub trait ServerSource: Send {
    /// None if the source has no connection to give.
    fn lend(&mut self) -> impl Future<Output = Option<ServerConnection>> + Send;

    fn take_back(&mut self, server: ServerConnection) -> impl Future<Output = ()> + Send;
}

/// The connection that the client logged in on, which ends with its session.
pub struct Dedicated(Option<Box<ServerConnection>>);

impl Dedicated {
    pub fn new(stream: Stream, host: Host) -> Self {
        Self(Some(Box::new(ServerConnection::new(stream, host))))
    }

    /// `greeting` has been read from the stream, and is for the client.
    pub fn having_read(mut self, greeting: Vec<u8>) -> Self {
        if let Some(server) = &mut self.0 {
            server.keep_input(&greeting);
        }
        self
    }
}

impl ServerSource for Dedicated {
    async fn lend(&mut self) -> Option<ServerConnection> {
        self.0.take().map(|server| *server)
    }

    async fn take_back(&mut self, server: ServerConnection) {
        server.close().await;
    }
}
