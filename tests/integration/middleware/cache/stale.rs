//! The less usual ways in which rows change, and in which a write could fail for the cache's sake.

use super::store::{Store, redis};
use super::{NEWEST, SCHEMA};
use crate::support::wire::*;
use crate::support::{Cluster, Database, Proxy, Wire, eventually, server};

const ROW: &str = "SELECT * FROM messages WHERE id = 1";
const BODY: &str = "SELECT body FROM messages WHERE id = 1";

/// Reads until it is a hit.
#[track_caller]
fn cache(proxy: &Proxy, client: &mut Wire, sql: &str) {
    let hits = proxy.metric("arelay_cache_hits_total");
    eventually("a hit", || client.ok(sql).code().is_empty() && proxy.metric("arelay_cache_hits_total") > hits);
}

/// The catalog's own checks play no part.
fn two_proxies(store: &Store, database: &Database) -> [Proxy; 2] {
    [(); 2].map(|()| database.proxy(&format!("timeouts.catalog = '1d'\n{}", store.config("'cache'"))))
}

#[test]
fn each_way_to_a_write_drops_the_row() {
    let schema = format!(
        "{SCHEMA}; CREATE FUNCTION bump() RETURNS int LANGUAGE sql AS $$UPDATE messages SET body = body || '!' WHERE id = 1 RETURNING 1$$;
        CREATE FUNCTION calm() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN bump(); END';
        CREATE FUNCTION of_user(users) RETURNS int LANGUAGE sql AS 'SELECT bump()';
        CREATE FUNCTION of_two(int, int) RETURNS int LANGUAGE sql AS 'SELECT bump()';
        CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM bump(); RETURN NULL; END';
        CREATE OPERATOR ### (LEFTARG = int, RIGHTARG = int, FUNCTION = of_two); CREATE AGGREGATE total(int) (SFUNC = of_two, STYPE = int);
        CREATE DOMAIN checked AS int CHECK (bump() = 1); CREATE VIEW calling AS SELECT bump(); CREATE VIEW above AS TABLE calling;
        CREATE TABLE by_default (a int DEFAULT bump()); CREATE TABLE by_check (a int CHECK (a ### 1 = 1)); CREATE TABLE by_domain (a checked);
        CREATE TABLE by_rule (a int); CREATE RULE r AS ON DELETE TO by_rule DO ALSO SELECT bump();
        CREATE TABLE parted (a int) PARTITION BY LIST (a); CREATE TABLE part PARTITION OF parted DEFAULT;
        CREATE TRIGGER t AFTER INSERT ON part FOR EACH ROW EXECUTE FUNCTION fire();
        CREATE TABLE rooms (a int, name varchar(9) GENERATED ALWAYS AS ('r' || a::text) STORED UNIQUE); INSERT INTO rooms VALUES (0), (1);
        ALTER TABLE messages ADD FOREIGN KEY (room) REFERENCES rooms (name) ON UPDATE CASCADE"
    );
    let (store, database) = (Store::new("memory"), Database::new(&schema));
    let proxy = database.proxy(&store.config("'cache'"));
    let mut client = proxy.connect();
    let by_fetch =
        [query("BEGIN"), parse("", "SELECT bump()"), bind("p", "", &[]), sync(), query("FETCH p; COMMIT")].concat();
    let ways = [
        "SELECT calm()",
        "SELECT u.of_user FROM users u LIMIT 1",
        "SELECT 1 ### 1",
        "SELECT total(a) FROM rooms",
        "SELECT 1::checked",
        "TABLE above",
        "SELECT query_to_xml('SELECT bump()', true, true, '')",
        "INSERT INTO by_default DEFAULT VALUES",
        "INSERT INTO by_check VALUES (1)",
        "INSERT INTO by_domain VALUES (1)",
        "DELETE FROM by_rule",
        "INSERT INTO parted VALUES (1)",
        "UPDATE rooms SET a = a + 2",
    ];
    for (bytes, replies) in ways.map(|sql| (query(sql), 1)).into_iter().chain([(by_fetch, 3)]) {
        cache(&proxy, &mut client, ROW);
        let before = database.run(ROW);
        client.send(&bytes);
        assert!((0..replies).all(|_| client.until(b"Z").code().is_empty()), "{}", bytes.escape_ascii());
        assert_ne!(database.run(ROW), before, "{}", bytes.escape_ascii());
        assert_eq!(client.rows(ROW), database.run(ROW).rows(), "{}", bytes.escape_ascii());
    }
}

#[test]
fn ddl_through_one_proxy_reaches_the_other_first() {
    let schema = format!(
        "{SCHEMA}; CREATE TABLE rooms (name text PRIMARY KEY); INSERT INTO rooms VALUES ('r0'), ('r1'); GRANT SELECT ON messages TO app"
    );
    let (store, database) = (Store::new("redis"), Database::new(&schema));
    let [first, second] = two_proxies(&store, &database);
    let (mut migration, mut client, mut app) =
        (first.connect(), second.connect(), second.connect_with(&[("user", "app")]));
    cache(&second, &mut client, ROW);
    migration.ok("ALTER TABLE messages ADD extra int DEFAULT 7");
    assert_eq!(client.rows(ROW), database.run(ROW).rows());

    let write = "UPDATE messages SET body = 'b', sender_id = 2 WHERE id = 1";
    client.ok(write);
    for ddl in ["DROP extra", "RENAME room TO place"] {
        migration.ok(&format!("ALTER TABLE messages {ddl}"));
        assert_eq!(client.ok(write).tags(), ["UPDATE 1"]);
        client.ok(write);
    }
    migration.ok("ALTER TABLE messages RENAME place TO room");

    client.ok("DELETE FROM rooms WHERE name = 'none'");
    migration.ok("ALTER TABLE messages ADD FOREIGN KEY (room) REFERENCES rooms ON DELETE CASCADE");
    cache(&first, &mut migration, ROW);
    client.ok("DELETE FROM rooms WHERE name = 'r1'");
    assert_eq!(migration.value(ROW), "");

    cache(&second, &mut app, NEWEST);
    migration.ok("ALTER TABLE messages ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON messages USING (current_setting('application_name') = 'a')");
    assert!(!second.connect_with(&[("user", "app"), ("application_name", "a")]).rows(NEWEST).is_empty());
    assert_eq!(app.value(NEWEST), "");
}

#[test]
fn a_write_outlives_a_column_that_is_dropped_while_it_waits() {
    let (store, database) = (Store::new("memory"), Database::new(SCHEMA));
    let proxy = database.proxy(&store.config("'cache'"));
    let (mut client, mut migration) = (proxy.connect(), database.direct());
    client.ok("UPDATE messages SET body = 'a' WHERE id = 1");
    migration.ok("BEGIN; ALTER TABLE messages DROP price CASCADE, DROP sender_id CASCADE");
    client.send(&query("UPDATE messages SET body = 'b' WHERE id = 1"));
    eventually("the write to wait", || {
        !database
            .run("SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()")
            .rows()
            .is_empty()
    });
    migration.ok("COMMIT");
    assert_eq!(client.until(b"Z").tags(), ["UPDATE 1"]);
}

#[test]
fn a_database_that_is_made_again_or_recovers_starts_afresh() {
    let (store, cluster) =
        (Store::new("memcached"), Cluster::start(&["wal_writer_delay=10s", "bgwriter_delay=10s"], &[]));
    let template = cluster.database(SCHEMA);
    let mut admin = cluster.admin();
    admin.ok(&format!("CREATE DATABASE staging TEMPLATE {}", template.name));
    let proxy = Proxy::start(&format!("postgres://127.0.0.1:{}", cluster.port), "staging", &store.config("'cache'"));
    let mut client = proxy.connect();
    client.ok("UPDATE messages SET body = 'dropped' WHERE id = 1");
    cache(&proxy, &mut client, BODY);
    admin.ok("DROP DATABASE staging WITH (FORCE)");
    admin.ok(&format!("CREATE DATABASE staging TEMPLATE {}", template.name));
    client = proxy.connect();
    assert_eq!(client.value(BODY), "m1");

    // It stands for a commit that the crash loses, which only luck could bring about here.
    cache(&proxy, &mut client, BODY);
    Wire::open(cluster.port, &[("user", "postgres"), ("database", "staging")]).ok("UPDATE messages SET body = 'older'");
    crate::support::signal(&client.value("SELECT pg_backend_pid()"), "KILL");
    admin.until_end();
    eventually("the recovery", || proxy.try_connect(&[]).is_ok());
    assert_eq!(proxy.connect().value(BODY), "older");
}

#[test]
fn an_old_snapshot_is_not_cached_after_its_default_is_reset() {
    let schema = format!(
        "{SCHEMA}; CREATE FUNCTION undo() RETURNS text STABLE LANGUAGE sql AS $$SELECT set_config('default_transaction_isolation', 'read committed', false)$$"
    );
    let (store, database) = (Store::new("memory"), Database::new(&schema));
    let proxy =
        Proxy::start(&format!("postgres://127.0.0.1:{}", database.port), &database.name, &store.config("'cache'"));
    for (round, reset) in ["RESET ALL", "SELECT undo(); SET TimeZone = 'UTC'"].into_iter().enumerate() {
        let (mut old, mut other, body) =
            (proxy.connect(), proxy.connect(), BODY.replace('1', &(round + 1).to_string()));
        old.ok("SET default_transaction_isolation = 'repeatable read'");
        old.ok("BEGIN; SELECT FROM users");
        other.ok(&format!("UPDATE messages SET body = 'new' WHERE id = {}", round + 1));
        old.ok(reset);
        assert_eq!([old.value(&body), other.value(&body)], [format!("m{}", round + 1), "new".to_owned()]);
    }
}

#[test]
fn a_proxy_in_shadow_keeps_the_others_right() {
    let (store, database) = (Store::new("redis"), Database::new(SCHEMA));
    let config = store.config("'cache'");
    let [real, shadow] =
        [config.clone(), config.replace("store = ", "shadow = true\nstore = ")].map(|config| database.proxy(&config));
    for (body, comment) in [("a", ""), ("b", "/*arelay.chain='none'*/")] {
        cache(&real, &mut real.connect(), BODY);
        shadow.connect().ok(&format!("UPDATE messages SET body = '{body}' WHERE id = 1 {comment}"));
        assert_eq!([real.connect().value(BODY), shadow.connect().value(BODY)], [body; 2]);
    }
    assert_eq!(shadow.metric("arelay_cache_hits_total"), 0);
}

#[test]
fn a_role_that_is_revoked_from_another_database_loses_its_rows() {
    server().admin().ok("CREATE ROLE readers; CREATE ROLE rita LOGIN IN ROLE readers");
    let (store, database) =
        (Store::new("redis"), Database::new(&format!("{SCHEMA}; GRANT SELECT ON messages TO readers")));
    let upstream = format!("postgres://127.0.0.1:{}", database.port);
    let config = format!("timeouts.catalog = '1d'\n{}", store.config("'cache'"));
    let [first, second] = ["postgres", &database.name].map(|name| Proxy::start(&upstream, name, &config));
    let mut client = second.connect_with(&[("user", "rita")]);
    cache(&second, &mut client, BODY);
    first.connect().ok("REVOKE readers FROM rita");
    assert_eq!(client.code(BODY), "42501");
}

#[test]
fn a_store_that_goes_back_is_not_believed() {
    let (store, database) = (Store::new("redis"), Database::new(SCHEMA));
    let [writer, other] = two_proxies(&store, &database);
    let mut client = writer.connect();
    for (body, reader, pause) in [("a", &writer, 0), ("b", &other, 500)] {
        cache(reader, &mut reader.connect(), BODY);
        redis(store.port, "SAVE");
        client.ok(&format!("UPDATE messages SET body = '{body}' WHERE id = 1"));
        std::thread::sleep(std::time::Duration::from_millis(pause));
        assert_eq!(redis(store.port, "DEBUG RELOAD NOSAVE").trim(), "OK");
        assert_eq!(reader.connect().value(BODY), body);
    }
    cache(&writer, &mut client, BODY);
}

#[test]
fn hidden_columns_cannot_be_fetched() {
    let (store, database) = (Store::new("memory"), Database::new(SCHEMA));
    let proxy = database.proxy(&format!(
        "middleware.mask.columns = {{ 'messages.body' = 'NULL' }}\n{}",
        store.config("'mask', 'cache'")
    ));
    let mut client = proxy.connect();
    client.ok("BEGIN");
    client.exchange(
        &[parse("", "UPDATE messages SET price = 1 WHERE id = 1 RETURNING id"), bind("p", "", &[]), sync()].concat(),
    );
    assert_eq!(client.code("FETCH p"), "0A000");
}

#[test]
fn a_refused_end_of_a_transaction_ends_it() {
    let (mut store, database) = (Store::new("redis"), Database::new(SCHEMA));
    let proxy = database.proxy(&store.config("'cache'").replace("store = ", "without_store = 'refuse'\nstore = "));
    let mut client = proxy.connect();
    if !cfg!(behind_pgbouncer) {
        client.ok("BEGIN; INSERT INTO users VALUES (50); PREPARE TRANSACTION 'of no concern'");
        client.ok("COMMIT PREPARED 'of no concern'");
    }
    for (end, code) in [("PREPARE TRANSACTION 'refused'", "0A000"), ("COMMIT", "08006")] {
        for extended in [false, true] {
            client.ok("BEGIN; DELETE FROM messages WHERE id = 1");
            let reply = client.either(extended, end);
            assert_eq!((reply.code().as_str(), reply.bodies(b'Z').next()), (code, Some(&b"I"[..])), "{end}");
        }
        store.stop();
    }
    assert_eq!(client.value(BODY), "m1");
}
