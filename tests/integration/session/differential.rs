//! The same bytes go to the server directly and through a chain that rewrites them, and must get the same
//! messages back. Every row belongs to the tenant and is alive, so the rewrites change no result.

use crate::support::wire::*;
use crate::support::{Database, Proxy, Reply, Wire, setting};

pub const SCHEMA: &str =
    "CREATE TABLE items (id int PRIMARY KEY, name text, tenant_id int NOT NULL DEFAULT 1, deleted_at timestamptz);
    INSERT INTO items (id, name) SELECT i, 'item ' || i FROM generate_series(1, 5) i;
    CREATE TABLE pairs (id int UNIQUE DEFERRABLE INITIALLY DEFERRED, tenant_id int NOT NULL DEFAULT 1)";

pub const CHAIN: &str = "chain = ['soft_delete', 'tenant', 'limit']
    middleware.limit.max = 1000000
    middleware.tenant.allow = ['do', 'definitions']
    context.tenant_id.default = '1'
    timeouts.catalog = '1d'";

pub struct Pair {
    pub sides: [Wire; 2],
    pub proxy: Proxy,
    databases: [Database; 2],
}

impl Pair {
    pub fn new() -> Self {
        Self::with(SCHEMA, CHAIN)
    }

    pub fn with(schema: &str, config: &str) -> Self {
        let database = Database::new(schema);
        let twin = database.twin();
        let proxy = twin.proxy(config);
        Self { sides: [database.direct(), proxy.connect()], proxy, databases: [database, twin] }
    }

    pub fn proxied_database(&self) -> &Database {
        &self.databases[1]
    }

    /// Each side's backend is ended, with whatever transaction it has, and its client connects again.
    pub fn lose_backends(&mut self) {
        for side in &mut self.sides {
            side.query("ROLLBACK TO a");
            side.query("SELECT pg_terminate_backend(pg_backend_pid())");
        }
        self.sides = [self.databases[0].direct(), self.proxy.connect()];
    }

    /// Sends the bytes, and reads up to each of the message types in turn.
    #[track_caller]
    pub fn same(&mut self, bytes: &[u8], ends: &str) -> Reply {
        let [direct, proxied] = self.sides.each_mut().map(|side| {
            side.send(bytes);
            Reply(ends.bytes().flat_map(|end| side.until(&[end]).0).collect()).comparable()
        });
        assert_eq!(
            proxied,
            direct,
            "through the proxy (left) and directly (right), for {}",
            bytes[..bytes.len().min(3000)].escape_ascii()
        );
        direct
    }

    #[track_caller]
    pub fn query(&mut self, sql: &str) -> Reply {
        self.same(&query(sql), "Z")
    }
}

/// Each with the number of its parameters. `#` becomes a small number.
pub const STATEMENTS: &[(&str, usize)] = &[
    ("SELECT id, name FROM items ORDER BY id", 0),
    ("SELECT count(*) FROM items WHERE id > #", 0),
    ("SELECT name FROM items WHERE id = $1", 1),
    ("SELECT $1::int + $2::int FROM items WHERE id = 1", 2),
    ("INSERT INTO items (id, name) VALUES (1#, 'é\\') RETURNING id", 0),
    ("INSERT INTO items (id) VALUES ($1 + 20)", 1),
    ("INSERT INTO pairs VALUES (#)", 0),
    ("UPDATE items SET name = name || '#' WHERE id = #", 0),
    ("SELECT 1 / (id - #) FROM items WHERE id = 2", 0),
    ("SELECT nothing FROM items", 0),
    ("SELEC 1", 0),
    ("", 0),
    ("BEGIN", 0),
    ("BEGIN", 0),
    ("COMMIT", 0),
    ("ROLLBACK", 0),
    ("ROLLBACK", 0),
    ("SAVEPOINT s", 0),
    ("ROLLBACK TO s", 0),
    ("RELEASE s", 0),
    ("SET arelay.colour = 'c#'", 0),
    ("SET LOCAL arelay.colour = 'l#'", 0),
    ("SELECT set_config('arelay.colour', $1, false)", 1),
    ("SELECT set_config('arelay.colour', 'x' || #, true)", 0),
    ("RESET arelay.colour", 0),
    ("RESET ALL", 0),
    ("SHOW arelay.colour", 0),
    ("SHOW arelay.colour", 0),
    ("SET search_path = public, pg_catalog", 0),
    ("SET TimeZone = 'Etc/GMT+#'", 0),
    ("CREATE TABLE IF NOT EXISTS extra AS SELECT 1 AS id, 1 AS tenant_id", 0),
    ("DROP TABLE IF EXISTS extra", 0),
    ("PREPARE a AS SELECT id FROM items ORDER BY id", 0),
    ("DEALLOCATE ALL", 0),
    ("COPY items (id) TO STDOUT", 0),
];

fn statement(random: &mut fastrand::Rng, statements: &[(&str, usize)]) -> (String, usize) {
    let lasts = |sql: &str| cfg!(behind_pgbouncer) && sql.starts_with("PREPARE");
    let mut drawn = std::iter::repeat_with(|| statements[random.usize(..statements.len())]);
    let (sql, parameters) = drawn.find(|(sql, _)| !lasts(sql)).unwrap();
    (
        sql.replace("items (id) TO", "(SELECT id FROM items ORDER BY id) TO")
            .replace('#', &random.u8(1..5).to_string()),
        parameters,
    )
}

/// Messages up to a Sync, or a simple query.
pub fn batch(random: &mut fastrand::Rng, statements: &[(&str, usize)]) -> Vec<u8> {
    if random.u8(..3) == 0 {
        // Where the proxy must cut a text, its own BEGIN makes these three behave as in any block.
        let fits =
            |sql: &String| !["SAVEPOINT", "ROLLBACK", "RELEASE", "COMMIT"].iter().any(|word| sql.starts_with(word));
        let count = random.usize(1..4);
        let texts = std::iter::repeat_with(|| statement(random, statements).0).filter(|sql| count == 1 || fits(sql));
        return query(texts.take(count).collect::<Vec<_>>().join("; "));
    }
    let mut bytes = Vec::new();
    for _ in 0..random.usize(1..5) {
        let ((sql, parameters), name, portal) =
            (statement(random, statements), ["", "", "a", "b"][random.usize(..4)], ["", "", "p"][random.usize(..3)]);
        let values = &["2", "3"][..parameters];
        // PgBouncer loses the unnamed statement with each transaction, and hangs up on a name that is used twice.
        let (choice, name) = if cfg!(behind_pgbouncer) { (random.u8(4..12), "") } else { (random.u8(..12), name) };
        // PostgreSQL 15 itself crashes on a Describe of a prepared FETCH whose cursor has been closed since.
        let name = if sql.starts_with("FETCH") && matches!(choice, 0 | 6) { "" } else { name };
        bytes.extend(match choice {
            0 => parse(name, &sql),
            1 => [bind(portal, name, &["2", "3"][..random.usize(..2)]), execute(portal, 0)].concat(),
            2 => describe('S', name),
            3 => close('S', name),
            4 => close('P', portal),
            5 => flush(),
            6 if sql.contains("items") => {
                [parse(name, &sql), bind(portal, name, values), execute(portal, 2), execute(portal, 1)].concat()
            }
            _ => run(&sql, values),
        });
    }
    [bytes, sync()].concat()
}

#[test]
fn random_message_sequences() {
    let mut pair = Pair::new();
    pair.query("SET arelay.colour = 'first'");
    for seed in setting("ARELAY_SEED", 0)..setting("ARELAY_SEED", 0) + setting("ARELAY_ROUNDS", 1500) {
        let mut random = fastrand::Rng::with_seed(seed);
        let count = random.usize(1..4);
        let bytes: Vec<_> = (0..count).flat_map(|_| batch(&mut random, STATEMENTS)).collect();
        println!("seed {seed}: {}", bytes.escape_ascii());
        pair.same(&bytes, &"Z".repeat(count));
    }
    pair.query("ROLLBACK");
    pair.query("SELECT id, name FROM items ORDER BY id");
    assert!(pair.proxy.metric("arelay_rewrites_total{middleware=\"tenant\"}") > 0);
}

#[test]
#[cfg_attr(behind_pgbouncer, ignore = "PgBouncer does not keep what SQL's PREPARE makes")]
fn prepare_and_execute_in_sql_across_a_failed_commit() {
    let mut pair = Pair::new();
    assert_eq!(pair.query("INSERT INTO pairs VALUES (1), (1); PREPARE a AS SELECT id FROM items").code(), "23505");
    assert_eq!(pair.query("EXECUTE a").code(), "");
}
