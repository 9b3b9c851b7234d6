//! One client, from the end of authentication.
//!
//! A session joins parts that each own their state. The [`flows`] order the steps, and hold no state.

mod client;
mod expect;
mod flows;
mod lease;
mod planner;
mod recorder;
mod sent_text;
mod server;
mod simple_query;
mod source;
mod state;
mod statements;
mod stop;
mod watch;
mod wire;

use std::sync::Arc;

use self::client::Client;
use self::lease::Lease;
use self::planner::Planner;
use self::recorder::Recorder;
pub use self::sent_text::SentText;
use self::server::ServerConnection;
use self::simple_query::SimpleQuery;
pub use self::source::Source;
pub use self::state::Identity;
use self::state::SessionState;
use self::statements::Statements;
use self::stop::Stop;
use crate::connect::Stream;
use crate::server::{Proxy, Registration};

struct Session {
    proxy: Arc<Proxy>,
    registration: Registration,
    client: Client,
    server: ServerConnection,
    state: SessionState,
    statements: Statements,
    planner: Planner,
    query: SimpleQuery,
    recorder: Recorder,
    /// None without a pool.
    lease: Option<Box<Lease>>,
}

/// Serves a client until either side ends the connection.
pub async fn run(proxy: Arc<Proxy>, identity: Box<Identity>, client: Stream, source: Source) {
    let (server, lease) = match source {
        Source::Own(server) => (*server, None),
        Source::Pool(pool, welcome) => (ServerConnection::detached(), Some(Box::new(Lease::new(pool, welcome)))),
    };
    let mut session = Box::new(Session {
        lease,
        recorder: Recorder::default(),
        registration: Registration::new(proxy.clone()),
        planner: Planner::new(proxy.databases.get(identity.database())),
        proxy,
        client: Client::new(client),
        server,
        state: SessionState::new(*identity),
        statements: Statements::default(),
        query: SimpleQuery::default(),
    });
    let farewell = match session.serve().await {
        Err(Stop::End(farewell)) => farewell,
        _ => None,
    };
    Box::pin(session.close(farewell)).await;
}
