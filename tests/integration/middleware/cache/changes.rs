//! Results that a commit changes in place.

use super::promise::PARTITIONED_OWNERS;
use super::store::other_proxy;
use super::{NEWEST, SCHEMA, Store, is_hit};
use crate::session::differential::Pair;
use crate::support::setting;
use crate::support::wire::*;

const BY_TIME: &str =
    "\n[[middleware.cache.index]]\ntable = 'messages'\ncolumns = ['room']\norder = 'sent DESC'\nlimit = 3\nbuffer = 3";

fn both_formats(sql: &str) -> [Vec<u8>; 2] {
    [query(sql), [parse("", sql), bind_raw("", "", &[], &[], &[1]), describe('P', ""), execute("", 0), sync()].concat()]
}

pub(super) fn in_place(store: Store) {
    let schema = format!(
        "{SCHEMA}; ALTER TABLE messages ADD extra jsonb, ADD raw bytea, ADD twice bigint GENERATED ALWAYS AS (id * 2 + length(body)) STORED"
    );
    let mut pair = Pair::with(&schema, &(store.config("'cache'") + BY_TIME));
    let reads = [
        NEWEST,
        &NEWEST.replace("= 1", "= 2 AND deleted_at IS NULL"),
        "SELECT count(*) FROM messages WHERE sender_id = 1",
        "SELECT count(*) FROM messages WHERE sender_id = 2 AND tenant_id = 1",
        "SELECT * FROM messages WHERE id IN (22, 30) ORDER BY id",
        "SELECT * FROM messages WHERE room = 'r0' ORDER BY sent DESC, id DESC LIMIT 3",
    ];
    let reads = reads.map(both_formats).concat();
    reads.iter().for_each(|read| drop(pair.same(read, "Z")));
    for (sql, refills) in [
        (
            r#"UPDATE messages SET body = E'a "b", (c) \\ é\n', extra = '{"k": ["\\"]}', raw = '\x00ff' WHERE id = 22"#,
            0,
        ),
        ("UPDATE messages SET body = '', price = NULL WHERE id = 22 RETURNING body", 0),
        ("INSERT INTO messages (id, sender_id, room, sent) VALUES (30, 1, 'r0', '1999-01-01'), (-1, 1, 'r0', NULL)", 0),
        ("INSERT INTO messages (id, sender_id, tenant_id, deleted_at) VALUES (31, 2, 2, '2020-01-01')", 0),
        ("UPDATE messages SET sender_id = 2, sent = 'infinity' WHERE id = 30", 0),
        ("UPDATE messages SET deleted_at = '2020-01-01' WHERE id = 23", 0),
        (
            "BEGIN; SAVEPOINT a; DELETE FROM messages WHERE id = 30; RELEASE a; INSERT INTO messages (id, sender_id) VALUES (30, 1); COMMIT",
            0,
        ),
        // The buffer is used up.
        ("DELETE FROM messages WHERE id IN (19, 16, 13)", 1),
        // A count cannot tell what the row had in a column of its conditions.
        ("UPDATE messages SET tenant_id = 2 WHERE id = 5", 1),
        (
            "UPDATE messages SET body = (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 999) i) WHERE id = 3",
            0,
        ),
        (
            "UPDATE messages SET body = (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 999) i) WHERE id = 1",
            2,
        ),
        ("BEGIN; SAVEPOINT a; DELETE FROM messages WHERE id = 1; ROLLBACK TO a; COMMIT", 2),
    ] {
        let before = pair.proxy.metric("arelay_cache_refills_total");
        assert_eq!(pair.query(sql).code(), "", "{sql}");
        assert_eq!(pair.proxy.metric("arelay_cache_refills_total") - before, refills, "{sql}");
        reads.iter().for_each(|read| assert!(is_hit(&mut pair, read), "{sql}: {}", read.escape_ascii()));
    }
}

fn random_write(random: &mut fastrand::Rng, id: u8, sender: u8) -> String {
    let (small, word) = (random.u8(..5), random.u16(..));
    let sent = ["NULL", "'1990-01-01'", "'2020-01-01 12:00Z'", "'2030-01-01'", "'-infinity'"][random.usize(..5)];
    let values =
        format!("(id, sender_id, room, body, sent) VALUES ({id}, {sender}, 'r{}', 'n{word}', {sent})", word % 2);
    let set = match random.u8(..11) {
        0 => return format!("INSERT INTO messages {values} ON CONFLICT (id) DO UPDATE SET room = 'r0'"),
        1 => return format!("INSERT INTO messages {values} ON CONFLICT (id) DO UPDATE SET price = NULL"),
        2 => return format!("INSERT INTO messages {values} ON CONFLICT (id) DO NOTHING"),
        3..5 => return format!("DELETE FROM messages WHERE id = {id}"),
        5 => format!("sender_id = {sender}, body = 'u{word}'"),
        6 => format!("sender_id = nullif({sender}, 3), room = 'r{}'", word % 2),
        7 => format!("price = {small}"),
        8 => format!("sent = {sent}"),
        9 => format!("deleted_at = {sent}"),
        _ => format!("tenant_id = {}", word % 2),
    };
    format!("UPDATE messages SET {set} WHERE id IN ({id}, {})", if small == 0 { word % 30 } else { 0 })
}

pub(super) fn model(store: Store) {
    let config = store.config("'cache'") + BY_TIME;
    let mut pair = Pair::with(
        &format!("{SCHEMA}; ALTER TABLE messages ADD UNIQUE (price) DEFERRABLE INITIALLY DEFERRED"),
        &config,
    );
    let other = (store.kind != "memory").then(|| other_proxy(pair.proxied_database(), &config));
    let elsewhere = |pair: &mut Pair, sql: &str| {
        pair.query("COMMIT");
        let through_proxy = other.as_ref().unwrap_or(&pair.proxy).connect().query(sql);
        assert_eq!(through_proxy.outcome(), pair.sides[0].query(sql).outcome(), "{sql}");
    };
    elsewhere(&mut pair, PARTITIONED_OWNERS);
    for seed in setting("ARELAY_SEED", 0)..setting("ARELAY_SEED", 0) + setting("ARELAY_ROUNDS", 2500) {
        let mut random = fastrand::Rng::with_seed(seed);
        let (id, sender, small) = (random.u8(1..30), random.u8(..4), random.u8(..5));
        match seed % 500 {
            50 => elsewhere(&mut pair, "ALTER TABLE messages ADD IF NOT EXISTS extra text DEFAULT 'x'"),
            100 => elsewhere(&mut pair, "ALTER TABLE messages DROP IF EXISTS extra"),
            150 => {
                elsewhere(&mut pair, "INSERT INTO owners VALUES (1); UPDATE messages SET owner_id = 1 WHERE id % 7 = 0")
            }
            200 => drop(pair.query("DELETE FROM owners_1")),
            250 => pair.lose_backends(),
            // The store closes its connections meanwhile.
            300 if seed % 2500 == 300 => std::thread::sleep(std::time::Duration::from_millis(2500)),
            _ => {}
        }
        let (room, more) = (id % 2, ["", " AND deleted_at IS NULL AND tenant_id = 1"][random.usize(..2)]);
        let sql = match random.u8(..40) {
            0 => "BEGIN".to_owned(),
            1..4 => "COMMIT".to_owned(),
            4 => "ROLLBACK".to_owned(),
            5 => ["SAVEPOINT a", "SAVEPOINT b", "ROLLBACK TO a", "ROLLBACK TO b", "RELEASE a"][usize::from(small)]
                .to_owned(),
            6..14 => random_write(&mut random, id, sender),
            14..19 => format!("SELECT * FROM messages WHERE id IN ({id}, {small}){more} ORDER BY id"),
            19..27 => format!(
                "SELECT * FROM messages WHERE sender_id = {sender}{more} ORDER BY id DESC LIMIT {small} OFFSET {}",
                id % 3
            ),
            27..31 => format!("SELECT count(*) FROM messages WHERE sender_id = {sender}{more}"),
            31..36 => {
                format!("SELECT * FROM messages WHERE room = 'r{room}'{more} ORDER BY sent DESC, id DESC LIMIT {small}")
            }
            _ => format!("SELECT id FROM messages WHERE sender_id = {sender} AND room = 'r{room}' ORDER BY body, id"),
        };
        pair.same(&both_formats(&sql)[random.usize(..2)], "Z");
    }
    let count = |name: &str| pair.proxy.metric(&format!("arelay_cache_{name}_total"));
    assert!(count("hits") > 500 && count("updates") > 500 && count("refills") > 50);
    assert!(!pair.proxy.log().contains("cannot be reached"));
}
