//! One suite for all stores. The oracle is the server without the proxy.

mod changes;
mod failover;
mod missed;
mod orms;
mod promise;
mod stale;
pub mod store;
mod stores;

use self::changes::{in_place, model};
use self::promise::no_stale_read;
use self::store::Store;

use crate::session::differential::Pair;
use crate::support::wire::*;
use crate::support::{Database, eventually};

const SCHEMA: &str = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(0, 9);
    CREATE TABLE messages (id bigint PRIMARY KEY, sender_id int REFERENCES users ON DELETE CASCADE, room varchar(9), body text, price numeric(5, 2),
        sent timestamptz DEFAULT '2020-01-01 12:00Z', tenant_id int DEFAULT 1, deleted_at timestamptz);
    INSERT INTO messages SELECT i, i % 3, 'r' || i % 2, 'm' || i, i FROM generate_series(1, 24) i;
    CREATE VIEW plain AS TABLE messages; CREATE FUNCTION shout() RETURNS void LANGUAGE sql AS 'UPDATE messages SET body = upper(body)'";

const INDEXES: &str =
    "[[middleware.cache.index]]\ntable = 'messages'\ncolumns = ['sender_id']\norder = 'id DESC'\nlimit = 4\nbuffer = 2
    [[middleware.cache.index]]\ntable = 'messages'\ncolumns = ['room', 'sender_id']\norder = 'body'";

const NEWEST: &str = "SELECT * FROM messages WHERE sender_id = 1 ORDER BY id DESC LIMIT 4";

/// Whether the proxy answers without the server, with the server's own messages.
#[track_caller]
fn is_hit(pair: &mut Pair, bytes: &[u8]) -> bool {
    let hits = pair.proxy.metric("arelay_cache_hits_total");
    pair.same(bytes, "Z");
    pair.proxy.metric("arelay_cache_hits_total") > hits
}

fn reads(store: Store) {
    let mut pair = Pair::with(SCHEMA, &store.config("'cache'"));
    let bound = |sql: &str, types: &[u32], format: i16, value: &[u8], results: &[i16]| {
        [
            parse_typed("", sql, types),
            bind_raw("", "", &[format], &[Some(value)], results),
            describe('P', ""),
            execute("", 0),
            sync(),
        ]
        .concat()
    };
    let ids = [1, 0, 20, 2, 1, 8, 0, 3, 8, 0, 5].map(i32::to_be_bytes).concat();
    pair.same(&[parse("s", "SELECT body, sent FROM messages WHERE id = $1"), sync()].concat(), "Z");
    for bytes in [
        query(NEWEST),
        query("SELECT body AS text, m.id FROM messages m WHERE 1 = sender_id ORDER BY id DESC LIMIT 2 OFFSET 4"),
        query("SELECT id FROM messages WHERE sender_id = '2' AND room = 'r1' ORDER BY body DESC"),
        query("SELECT count(*) FROM messages WHERE sender_id = 0"),
        query("SELECT price FROM messages WHERE id IN (3, 1, 99, 3) ORDER BY id"),
        query("SELECT * FROM messages WHERE id = 99"),
        bound("SELECT * FROM messages WHERE id = $1", &[], 0, b"7", &[1]),
        bound("SELECT price, sent FROM messages WHERE id = $1 LIMIT 1", &[21], 1, &[0, 7], &[1, 0]),
        bound("SELECT count(*) FROM messages WHERE sender_id = $1", &[], 1, &[0, 0, 0, 1], &[1]),
        bound("SELECT id FROM messages WHERE id = ANY ($1) ORDER BY id DESC", &[], 1, &ids, &[]),
        [bind("", "s", &["4"]), execute("", 0), sync()].concat(),
        [parse("", NEWEST), bind("p", "", &[]), execute("p", 3), execute("p", 3), sync()].concat(),
        [run(NEWEST, &[]), run(NEWEST, &[]), sync()].concat(),
        query(format!("BEGIN; {NEWEST}; COMMIT")),
    ] {
        pair.same(&bytes, "Z");
        assert!(is_hit(&mut pair, &bytes), "{}", bytes.escape_ascii());
    }
    for (sql, reason) in [
        ("SELECT id FROM messages WHERE id = 1 OR id = 2 ORDER BY id", "equalities"),
        ("SELECT id FROM messages WHERE id = 1 FOR UPDATE", "equalities"),
        ("SELECT m.id FROM messages m JOIN users u ON u.id = m.id WHERE m.id = 1", "one table"),
        ("SELECT id FROM messages WHERE room = 'r1' ORDER BY id", "no index"),
        ("SELECT id FROM messages WHERE sender_id = 1 ORDER BY price", "ORDER BY"),
        ("SELECT id FROM messages WHERE sender_id = 1 ORDER BY id DESC LIMIT 7", "past the window"),
        ("SELECT id FROM messages WHERE sender_id = 1 AND room = 1", "cached by"),
        ("SELECT id FROM messages WHERE id = '1.0'", "cached by"),
    ] {
        assert!(!is_hit(&mut pair, &query(sql)) && !is_hit(&mut pair, &query(sql)), "{sql}");
        assert!(pair.sides[1].rows(&format!("EXPLAIN (ARELAY) {sql}")).last().unwrap().contains(reason), "{sql}");
    }
    for prefix in [
        "BEGIN ISOLATION LEVEL REPEATABLE READ",
        "BEGIN; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE",
        "BEGIN; SELECT 1 / 0",
    ] {
        pair.query(prefix);
        assert!(!is_hit(&mut pair, &query(NEWEST)), "{prefix}");
        pair.query("ROLLBACK");
    }
    assert!(pair.proxy.metric("arelay_cache_bypasses_total{middleware=\"cache\",reason=\"window\"}") > 0);
}

fn writes(store: Store) {
    let mut pair = Pair::with(SCHEMA, &store.config("'cache'"));
    let lists = [
        NEWEST,
        &NEWEST.replace("= 1", "= 2"),
        "SELECT count(*) FROM messages WHERE sender_id = 1",
        "SELECT * FROM messages WHERE id = 22",
    ]
    .map(query);
    // The client never fetches most of this write's rows.
    let unfetched = [parse("", "UPDATE messages SET body = 'part' RETURNING id"), bind("", "", &[]), execute("", 1)];
    let write = [unfetched.concat(), close('P', ""), sync()].concat();
    lists.iter().chain([&write]).chain(&lists).for_each(|bytes| drop(pair.same(bytes, "Z")));
    for (bytes, stays) in [
        (query("INSERT INTO messages (id, sender_id) VALUES (30, 1), (31, 2)"), true),
        (query("UPDATE messages SET sender_id = 2, body = 'moved' WHERE id = 22 RETURNING id"), true),
        ([run("DELETE FROM messages WHERE id IN ($1, 19, 16)", &["30"]), sync()].concat(), true),
        (
            [
                parse("", "UPDATE messages SET body = 'all' WHERE sender_id = 1"),
                bind("", "", &[]),
                execute("", 1),
                sync(),
            ]
            .concat(),
            true,
        ),
        (
            query("INSERT INTO messages (id, sender_id) VALUES (22, 1) ON CONFLICT (id) DO UPDATE SET sender_id = 1"),
            true,
        ),
        (
            query(
                "BEGIN; UPDATE messages SET body = 'a' WHERE id = 22; SAVEPOINT s; DELETE FROM messages WHERE id = 22; ROLLBACK TO s; COMMIT",
            ),
            true,
        ),
        (query("UPDATE messages SET body = 'left out' WHERE id = 22 /*arelay.chain='none'*/"), true),
        (query("PREPARE w AS UPDATE messages SET body = 'prepared' WHERE id = 22; EXECUTE w"), false),
        (query("UPDATE messages SET id = 40 WHERE id = 13"), false),
        (query("UPDATE plain SET body = 'view'"), false),
        (query("SELECT shout()"), false),
        (query("DO $$ BEGIN UPDATE messages SET body = 'do'; COMMIT; END $$"), false),
        (query("WITH w AS (UPDATE messages SET body = 'cte') SELECT"), false),
        (
            query(
                "MERGE INTO messages m USING users u ON u.id = sender_id WHEN MATCHED THEN UPDATE SET body = 'merge'",
            ),
            false,
        ),
        (
            [query("COPY messages (id, sender_id) FROM STDIN"), message(b'd', b"50\t1\n"), message(b'c', b"")].concat(),
            false,
        ),
        (query("INSERT INTO messages (id, sender_id) SELECT generate_series(100, 900), 1"), false),
        (query("DELETE FROM users WHERE id = 2"), false),
        (query("ALTER TABLE messages ADD extra int DEFAULT 5"), false),
        (
            query(
                "CREATE FUNCTION t() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM shout(); RETURN NULL; END'; CREATE TRIGGER t AFTER INSERT ON users EXECUTE FUNCTION t()",
            ),
            false,
        ),
        (query("INSERT INTO users VALUES (2)"), false),
        (query("TRUNCATE users CASCADE"), false),
    ] {
        if !crate::support::is_known_to_server(&String::from_utf8_lossy(&bytes)) {
            continue;
        }
        lists.iter().for_each(|list| drop(pair.same(list, "Z")));
        assert_eq!(pair.same(&bytes, "Z").code(), "", "{}", bytes.escape_ascii());
        assert_eq!(lists.each_ref().map(|list| is_hit(&mut pair, list)), [stays; 4], "{}", bytes.escape_ascii());
    }
}

fn isolation(store: Store) {
    let database = Database::new(&format!(
        "{SCHEMA}; UPDATE messages SET tenant_id = 2 WHERE id = 22; GRANT INSERT ON messages TO app"
    ));
    let proxy = database.proxy(&store.config("'soft_delete', 'tenant', 'limit', 'cache'"));
    let (mut one, mut two, ids) =
        (proxy.tenant("1"), proxy.tenant("2"), "SELECT id FROM messages WHERE sender_id = 1 ORDER BY id DESC LIMIT 2");
    for extended in [false, true, true] {
        assert_eq!(
            [one.either(extended, ids).rows().join(","), two.either(extended, ids).rows().join(",")],
            ["19,16", "22"]
        );
    }
    assert_eq!(proxy.metric("arelay_cache_hits_total"), 4);
    one.ok("BEGIN; DELETE FROM messages WHERE id = 19");
    assert_eq!([one.value(ids), proxy.tenant("1").value(ids)], ["16,13", "19,16"]);
    assert_eq!(one.value(&format!("COMMIT; {ids}")), "16,13");
    assert_eq!(one.code(&format!("SET ROLE app; {ids}")), "42501");
    one.ok("SET ROLE app; INSERT INTO messages (id) VALUES (70); RESET ROLE");
    let sent = "SELECT sent FROM messages WHERE id = 1";
    assert_eq!(
        one.value(&format!("{sent}; SET TimeZone = 'Etc/GMT-2'; {sent}")),
        "2020-01-01 12:00:00+00,2020-01-01 14:00:00+02"
    );
    two.ok(ids);
    database.run("UPDATE messages SET deleted_at = now() WHERE id = 22");
    assert_eq!(two.value(&format!("{ids}; SELECT arelay.flush_cache(); {ids}")), "22,t");
    two.ok("ALTER TABLE messages ENABLE ROW LEVEL SECURITY");
    assert!(two.rows(&format!("EXPLAIN (ARELAY) {ids}")).last().unwrap().contains("row-level security"));
}

macro_rules! on_each_store {
    ($($test:ident)*) => {$(
        mod $test {
            #[test]
            fn memory() {
                super::$test(super::Store::new("memory"));
            }

            #[test]
            fn memcached() {
                super::$test(super::Store::new("memcached"));
            }

            #[test]
            fn redis() {
                super::$test(super::Store::new("redis"));
            }

            #[test]
            fn cluster() {
                super::$test(super::Store::new("cluster"));
            }
        }
    )*};
}

on_each_store!(reads writes in_place isolation model no_stale_read);

#[test]
fn proxies_with_different_indexes_keep_each_other_right() {
    let (store, database) = (Store::new("redis"), Database::new(SCHEMA));
    let [knows, lacks] = [store.config("'cache'"), store.config("'cache'").replace("['sender_id']", "['body']")]
        .map(|config| database.proxy(&config));
    knows.connect().ok(NEWEST);
    lacks.connect().ok("DELETE FROM messages WHERE id = 22");
    assert_eq!(knows.connect().ok(NEWEST), database.run(NEWEST));
}

#[test]
fn a_writer_that_waited_for_another_still_finds_the_old_key() {
    let (store, database) = (Store::new("memory"), Database::new(SCHEMA));
    let proxy = database.proxy(&store.config("'cache'"));
    let (mut first, mut second, count) =
        (proxy.connect(), proxy.connect(), "SELECT count(*) FROM messages WHERE sender_id = 5");
    first.ok("BEGIN; UPDATE messages SET sender_id = 5 WHERE id = 1");
    second.send(&query("BEGIN; UPDATE messages SET sender_id = 6 WHERE id = 1"));
    eventually("the second writer to wait", || {
        !database
            .run("SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()")
            .rows()
            .is_empty()
    });
    assert_eq!(first.value(&format!("COMMIT; {count}")), "1");
    second.until(b"Z");
    second.ok("COMMIT");
    assert_eq!(first.value(count), "0");
}

#[test]
fn a_change_after_the_cache_is_not_lost() {
    let database = Database::new(SCHEMA);
    let proxy =
        database.proxy(&format!("middleware.limit.max = 1\n{}", Store::new("memory").config("'cache', 'limit'")));
    (0..2).for_each(|_| assert_eq!(proxy.connect().rows(NEWEST).len(), 1));
}

#[test]
fn large_values_and_a_missing_store() {
    let (mut store, database) = (
        Store::new("memcached"),
        Database::new(&format!("{SCHEMA}; UPDATE messages SET body = repeat('x', 2000000) WHERE id = 1")),
    );
    let proxy = database.proxy(&store.config("'cache'").replace("store = ", "without_store = 'refuse'\nstore = "));
    let mut client = proxy.connect();
    (0..2).for_each(|_| assert_eq!(client.value("SELECT body FROM messages WHERE id = 1").len(), 2_000_000));
    store.stop();
    assert_eq!(client.ok(NEWEST), database.run(NEWEST));
    assert_eq!(
        [false, true].map(|extended| client.either(extended, "DELETE FROM messages WHERE id = 2").outcome().0),
        ["08006"; 2]
    );
    assert_eq!(client.value("SELECT count(*) FROM messages"), "24");
}
