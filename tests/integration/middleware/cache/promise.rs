//! No read is older than an acknowledged commit.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU16, Ordering::SeqCst};

use super::store::other_proxy;
use super::{NEWEST, SCHEMA, Store};
use crate::support::wire::{query, run, sync};
use crate::support::{Database, Proxy, Reply, Wire, eventually};

pub const PARTITIONED_OWNERS: &str = "CREATE TABLE owners (id int PRIMARY KEY) PARTITION BY RANGE (id);
    CREATE TABLE owners_1 PARTITION OF owners DEFAULT; ALTER TABLE messages ADD owner_id int REFERENCES owners ON DELETE CASCADE";

fn with_local_time(store: &Store, time: &str) -> String {
    store.config("'cache'").replace("store = ", &format!("local_time = '{time}'\nstore = "))
}

/// A proxy that is killed ends its clients' connections without a word.
fn until_end_of(wire: &mut Wire, is_extended: bool, sql: &str) -> Reply {
    wire.send(&if is_extended { [run(sql, &[]), sync()].concat() } else { query(sql) });
    wire.until_or_end(b"Z")
}

/// Writers raise counters and publish each value once its commit is acknowledged. No read that starts
/// after that may be lower. Meanwhile DDL goes through the other proxy, backends and a proxy are killed, and the store is
/// restarted and paused.
pub(super) fn no_stale_read(mut store: Store) {
    let database = Database::new(&format!("{SCHEMA}; UPDATE messages SET body = '0'"));
    let shared = store.kind != "memory";
    let config = with_local_time(&store, "3ms");
    let mut proxies: Vec<Proxy> = vec![database.proxy(&config)];
    proxies.extend(shared.then(|| other_proxy(&database, &config)));
    let ports = [0, proxies.len() - 1].map(|index| AtomicU16::new(proxies[index].port));
    let (acknowledged, done) = ([AtomicI64::new(0), AtomicI64::new(0)], AtomicBool::new(false));
    let client = |port: &AtomicU16, work: &dyn Fn(&mut Wire, usize) -> Option<()>| {
        while !done.load(SeqCst) {
            if let Ok(mut wire) =
                Wire::try_open(port.load(SeqCst), &[("user", "postgres"), ("database", &database.name)])
            {
                (0..).take_while(|_| !done.load(SeqCst)).try_for_each(|round| work(&mut wire, round));
            }
        }
    };
    let write = |wire: &mut Wire, round: usize| {
        let reply = until_end_of(
            wire,
            round.is_multiple_of(3),
            &format!("UPDATE messages SET body = body::int + 1 WHERE id = {} RETURNING body", [22, 19][round % 2]),
        );
        if !reply.shape().ends_with("CZ") {
            return None;
        }
        acknowledged[round % 2].fetch_max(reply.rows().first()?.parse().unwrap(), SeqCst);
        std::thread::sleep(std::time::Duration::from_millis(5));
        Some(())
    };
    let read = |wire: &mut Wire, round: usize| {
        // Half of the reads are in transactions, which keep copies.
        if round.is_multiple_of(8) {
            until_end_of(wire, false, ["BEGIN", "COMMIT"][round / 8 % 2]);
        }
        let least = acknowledged.each_ref().map(|value| value.load(SeqCst));
        let sql = [
            "SELECT body FROM messages WHERE sender_id = 1 ORDER BY id DESC LIMIT 2",
            "SELECT body FROM messages WHERE id IN (19, 22) ORDER BY id DESC",
        ][round % 2];
        let rows = Some(until_end_of(wire, false, sql).rows()).filter(|rows| rows.len() == 2)?;
        assert!(
            rows.iter().zip(least).all(|(value, least)| value.parse::<i64>().unwrap() >= least),
            "read {rows:?} after {least:?}"
        );
        Some(())
    };
    std::thread::scope(|scope| {
        struct Finish<'a>(&'a AtomicBool);
        impl Drop for Finish<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let _finish = Finish(&done);
        for port in &ports {
            scope.spawn(|| client(port, &write));
            scope.spawn(|| client(port, &read));
        }
        let progress = |writes: i64| {
            let target = acknowledged[0].load(SeqCst) + writes;
            eventually("writes to go on", || acknowledged[0].load(SeqCst) >= target);
        };
        progress(100);
        let mut other = proxies[proxies.len() - 1].connect();
        for ddl in ["ADD extra int", "DROP extra"] {
            other.ok(&format!("ALTER TABLE messages {ddl}"));
            progress(20);
        }
        // Its cascade takes row 25 at each round.
        other.ok(PARTITIONED_OWNERS);
        for _ in 0..5 {
            let (mut reader, row) = (proxies[0].connect(), "SELECT id FROM messages WHERE id = 25");
            other.ok("INSERT INTO owners VALUES (1); INSERT INTO messages (id, owner_id) VALUES (25, 1)");
            assert_eq!([(); 2].map(|()| reader.value(row)), ["25"; 2]);
            reader.ok("DELETE FROM owners_1");
            assert_eq!([reader.value(row), other.value(row)], [""; 2]);
        }
        database.run("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()");
        progress(20);
        if shared {
            proxies[1] = other_proxy(&database, &config);
            ports[1].store(proxies[1].port, SeqCst);
            progress(20);
            store.stop();
            progress(10);
            store.start();
            progress(100);
            store.signal("STOP");
            progress(2);
            store.signal("CONT");
        }
        let hits = proxies[0].metric("arelay_cache_hits_total");
        eventually("hits to go on", || proxies[0].metric("arelay_cache_hits_total") > hits + 100);
    });
}

#[test]
fn a_transactions_own_copies_save_trips_and_keep_the_promise() {
    let (store, database) = (Store::new("redis"), Database::new(SCHEMA));
    let [reading, writing] = [(); 2].map(|()| database.proxy(&with_local_time(&store, "1s")));
    let trips = || {
        let (mut redis, mut counts) = (std::net::TcpStream::connect(("127.0.0.1", store.port)).unwrap(), String::new());
        redis.write_all(b"INFO commandstats\r\nQUIT\r\n").unwrap();
        redis.read_to_string(&mut counts).unwrap();
        counts.split_once("cmdstat_mget:calls=").unwrap().1.split(',').next().unwrap().parse::<u64>().unwrap()
    };
    let mut reader = reading.connect();
    reader.ok(&format!("{NEWEST}; BEGIN"));
    let before = trips();
    reader.ok(&format!("{NEWEST};").repeat(400));
    assert!(trips() - before < 200 && reading.metric("arelay_cache_hits_total") == 400);
    writing.connect().ok("DELETE FROM messages WHERE id = 22");
    assert_eq!(reader.rows(NEWEST), database.run(NEWEST).rows());
}
