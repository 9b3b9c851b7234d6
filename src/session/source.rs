//! Where a session gets its server connection.

use std::sync::Arc;

use super::server::ServerConnection;
use crate::connect::{Host, Stream};
use crate::pool::{Pool, Welcome};

pub enum Source {
    /// The connection that the client logged in on, which ends with its session.
    Own(Box<ServerConnection>),
    /// One for each transaction.
    Pool(Arc<Pool>, Welcome),
}

impl Source {
    /// `greeting` has been read from the stream, and is for the client.
    pub fn own(stream: Stream, host: Host, greeting: &[u8]) -> Self {
        let mut server = ServerConnection::new(stream, host);
        server.keep_input(greeting);
        Self::Own(Box::new(server))
    }
}
