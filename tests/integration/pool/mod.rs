//! Clients that share server connections. The oracle is a direct session for each.

mod code;
mod errors;
mod operation;
mod random;
mod residue;
mod state;
mod statements;

use crate::support::wire::*;
use crate::support::{Database, Proxy, Reply, Wire, eventually};

const SCHEMA: &str =
    "CREATE TABLE items (id serial PRIMARY KEY, name text); INSERT INTO items (name) VALUES ('a'), ('b');
    CREATE SCHEMA other; CREATE TABLE other.items (id text); INSERT INTO other.items VALUES ('theirs');
    GRANT USAGE ON SCHEMA other TO app; GRANT SELECT ON items, other.items TO app";

fn pool(size: usize) -> String {
    format!("[pool]\nmode = 'transaction'\nsize = {size}\n")
}

/// Straight at the server, since the tests' other pooler would lose what these tests look for.
fn proxy_for(database: &Database, config: &str) -> Proxy {
    Proxy::start(&format!("postgres://127.0.0.1:{}", database.port), &database.name, config)
}

fn wait_for_metric(proxy: &Proxy, start: &str, value: u64) {
    eventually(start, || proxy.metric(&format!("arelay_pool_{start}")) == value);
}

/// It holds one of the pool's connections.
fn holder(proxy: &Proxy) -> Wire {
    let mut holder = proxy.connect();
    holder.ok("BEGIN");
    holder
}

fn wait_for_sleep(database: &Database, sessions: usize) {
    let sleeps = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
    eventually("the query", || database.run(sleeps).rows() == [sessions.to_string()]);
}

/// Clients of one pool, each with a direct session in a twin of the database.
struct Clients {
    sides: Vec<[Wire; 2]>,
    proxy: Proxy,
    databases: [Database; 2],
}

const A: usize = 0;
const B: usize = 1;

impl Clients {
    /// A and B, on one connection.
    fn new() -> Self {
        Self::with(SCHEMA, &pool(1), &[&[], &[]])
    }

    fn with(schema: &str, config: &str, logins: &[&[(&str, &str)]]) -> Self {
        let database = Database::new(schema);
        let twin = database.twin();
        let mut clients = Self { sides: Vec::new(), proxy: proxy_for(&twin, config), databases: [database, twin] };
        clients.sides = logins.iter().map(|login| clients.connect(login)).collect();
        clients
    }

    fn connect(&self, login: &[(&str, &str)]) -> [Wire; 2] {
        let database = &self.databases[0];
        let direct =
            Wire::open(database.port, &[&[("user", "postgres"), ("database", &database.name)], login].concat());
        [direct, self.proxy.connect_with(login)]
    }

    #[track_caller]
    fn same(&mut self, client: usize, bytes: &[u8], batches: usize) -> Reply {
        let [direct, pooled] = self.sides[client].each_mut().map(|side| {
            side.send(bytes);
            Reply((0..batches).flat_map(|_| side.until(b"Z").0).collect()).comparable()
        });
        assert_eq!(
            pooled,
            direct,
            "client {client} on the pool (left) and directly (right), for {}",
            bytes.escape_ascii()
        );
        let [direct_settings, pooled_settings] = self.sides[client].each_ref().map(|side| &side.settings);
        assert_eq!(pooled_settings, direct_settings, "as reported to client {client}, after {}", bytes.escape_ascii());
        direct
    }

    #[track_caller]
    fn query(&mut self, client: usize, sql: &str) -> Reply {
        self.same(client, &query(sql), 1)
    }

    #[track_caller]
    fn batch(&mut self, client: usize, messages: &[Vec<u8>]) -> Reply {
        self.same(client, &[messages.concat(), sync()].concat(), 1)
    }

    #[track_caller]
    fn prepared(&mut self, client: usize, name: &str) -> Reply {
        self.batch(client, &[bind("", name, &[]), describe('P', ""), execute("", 0)])
    }
}
