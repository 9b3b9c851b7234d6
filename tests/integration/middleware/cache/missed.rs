//! Wherever the cache may have missed a write, it forgets what it had.

use super::{INDEXES, SCHEMA, Store};
use crate::support::wire::*;
use crate::support::{Database, Proxy, Relay, Wire, eventually};

pub const READ: &str = "SELECT body FROM messages WHERE id = 1";

pub fn write(body: &str) -> String {
    format!("UPDATE messages SET body = '{body}' WHERE id = 1")
}

/// Reads until the cache answers. Each read must give `expected`.
#[track_caller]
pub fn read_until_hit(proxy: &Proxy, reader: &mut Wire, expected: &str) {
    let hits = proxy.metric("arelay_cache_hits_total");
    eventually("a hit", || {
        assert_eq!(reader.value(READ), expected);
        proxy.metric("arelay_cache_hits_total") > hits
    });
}

#[test]
fn a_reload_turns_the_cache_on_beside_an_open_transaction() {
    for store in ["memory", "redis"].map(Store::new) {
        let database = Database::new(SCHEMA);
        let proxy = database.proxy("chain = []");
        let (mut reader, mut writer) = (proxy.connect(), proxy.connect());
        writer.ok(&format!("BEGIN; {}", write("new")));
        // It is not forgotten at the second reload.
        for _ in 0..2 {
            proxy.reload(&store.config("'cache'"));
            assert_eq!([(); 3].map(|()| reader.value(READ)), ["m1"; 3]);
        }
        writer.ok("COMMIT");
        read_until_hit(&proxy, &mut reader, "new");
    }
}

#[test]
fn a_table_is_left_out_for_a_while() {
    for store in ["memory", "redis"].map(Store::new) {
        let (database, config) = (Database::new(SCHEMA), store.config("'cache'"));
        let without = config.replace(INDEXES, "index = [{ table = 'users' }]");
        let proxy = database.proxy(&config);
        let (mut client, mut earlier) = (proxy.connect(), proxy.connect());
        read_until_hit(&proxy, &mut client, "m1");
        earlier.ok("BEGIN");
        proxy.reload(&without);
        client.ok(&write("new"));
        assert_eq!(earlier.value(&format!("{READ}; COMMIT")), "new");
        proxy.reload(&config);
        read_until_hit(&proxy, &mut client, "new");
        // The same by a restart, while the store's epoch goes on.
        let second = database.proxy(&without);
        second.connect().ok("SELECT id FROM users WHERE id = 1");
        drop(proxy);
        second.connect().ok(&write("newer"));
        let third = database.proxy(&config);
        read_until_hit(&third, &mut third.connect(), "newer");
    }
}

#[test]
fn a_reload_changes_the_size_of_the_memory() {
    let database = Database::new(&format!("{SCHEMA}; UPDATE messages SET body = repeat('x', 100000)"));
    let config = |size: &str| {
        Store::new("memory").config("'cache'").replace("store = ", &format!("memory = '{size}'\nstore = "))
    };
    let proxy = database.proxy(&config("64kB"));
    let mut client = proxy.connect();
    client.ok(&format!("{READ};").repeat(3));
    assert_eq!(proxy.metric("arelay_cache_hits_total"), 0);
    proxy.reload(&config("64MB"));
    read_until_hit(&proxy, &mut client, &"x".repeat(100_000));
}

#[test]
fn a_commit_succeeds_after_its_connection_was_lost() {
    let slow = "CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER linger AFTER UPDATE ON messages INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION linger()";
    for (store, option) in [("memory", ""), ("redis", "harmless_triggers = ['messages']\n")] {
        let (store, database) = (Store::new(store), Database::new(&format!("{SCHEMA}; {slow}")));
        let (relay, mut gate) = (Relay::to(database.port), database.direct());
        let config = store.config("'cache'").replace("store = ", &format!("{option}store = "));
        let proxy = Proxy::start(&format!("postgres://127.0.0.1:{}", relay.port), &database.name, &config);
        let mut writer = proxy.connect();
        gate.ok("SELECT pg_advisory_lock(1)");
        writer.send(&query(write("new")));
        let waiting =
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'advisory'";
        eventually("the commit", || gate.value(waiting) == "1");
        relay.cut();
        assert_eq!(writer.until_end().code(), "08006");
        let mut reader = proxy.connect();
        for _ in 0..4 {
            assert_eq!(reader.value(READ), "m1");
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        gate.ok("SELECT pg_advisory_unlock(1)");
        eventually("its end", || gate.value(READ) == "new");
        read_until_hit(&proxy, &mut reader, "new");
    }
}

#[test]
fn a_harmless_trigger_on_a_partition_changes_the_key() {
    let database = Database::new(
        "CREATE TABLE notes (id int PRIMARY KEY, owner int, body text) PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF notes DEFAULT;
        INSERT INTO notes VALUES (1, 1, ''); CREATE FUNCTION hand_on() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.owner := 2; RETURN NEW; END';
        CREATE TRIGGER hand_on BEFORE UPDATE ON part FOR EACH ROW EXECUTE FUNCTION hand_on()",
    );
    let proxy = database.proxy(
        "chain = ['cache']\n[middleware.cache]\nharmless_triggers = ['notes']\nindex = [{ table = 'notes', columns = ['owner'] }]",
    );
    let (mut client, read) = (proxy.connect(), "SELECT id FROM notes WHERE owner = 1");
    assert_eq!([(); 2].map(|()| client.value(read)), ["1"; 2]);
    assert_eq!(proxy.metric("arelay_cache_hits_total"), 1);
    client.ok("UPDATE notes SET body = 'new' WHERE id = 1");
    assert_eq!(client.value(read), "");
}

#[test]
fn hits_wait_for_a_client_that_does_not_read() {
    let database = Database::new(&format!("{SCHEMA}; UPDATE messages SET body = repeat('x', 200000)"));
    let proxy = database.proxy(&Store::new("memory").config("'cache'"));
    let mut client = proxy.connect();
    client.ok(READ);
    client.send(&query(format!("{READ};").repeat(1500)));
    let mut hits = 0;
    eventually("the hits to stop", || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        let before = std::mem::replace(&mut hits, proxy.metric("arelay_cache_hits_total"));
        before > 0 && before == hits
    });
    assert!(hits < 300, "{hits}");
    assert_eq!((0..1500).filter(|_| client.until(b"C").tags() == ["SELECT 1"]).count(), 1500);
}
