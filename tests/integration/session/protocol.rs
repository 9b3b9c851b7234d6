//! The places where PostgreSQL proxies are known to break.

use std::io::{Read, Write};

use crate::session::differential::Pair;
use crate::support::wire::*;
use crate::support::{BLOG, Database, Wire, eventually, server};

const COUNT: &str = "SELECT count(*) FROM items";

#[test]
fn a_failure_rolls_back_its_whole_pipeline() {
    let mut pair = Pair::new();
    let insert = run("INSERT INTO items (id) VALUES (10)", &[]);
    assert_eq!(pair.same(&[insert.clone(), run("SELECT 1 / 0", &[]), sync()].concat(), "Z").code(), "22012");
    assert_eq!(pair.same(&[parse("", "SELEC"), insert, sync()].concat(), "Z").shape(), "EZ");
    assert_eq!(pair.query(COUNT).rows(), ["5"]);
}

#[test]
fn an_error_does_not_reach_into_the_next_batch() {
    let mut pair = Pair::new();
    let failing =
        [run("SELECT pg_sleep(0.05), 1 / (random() * 0)", &[]), run("SELECT 'skipped'", &[]), sync()].concat();
    pair.same(&[failing, parse("", "SELECT 'meant'"), flush()].concat(), "Z1");
    assert_eq!(pair.same(&[bind("", "", &[]), execute("", 0), sync()].concat(), "Z").rows(), ["meant"]);
    let cut = query("SET search_path = public; SELECT count(*) FROM items");
    assert_eq!(pair.same(&[query("SELECT 1 / 0"), cut].concat(), "ZZ").rows(), ["5"]);
}

#[test]
fn flush_and_row_limits() {
    let mut pair = Pair::new();
    let prepare = [parse("s", "SELECT id FROM items WHERE id > $1 ORDER BY id"), describe('S', "s"), flush()].concat();
    assert_eq!(pair.same(&prepare, "T").shape(), "1tT");
    assert_eq!(pair.same(&[bind("p", "s", &["0"]), execute("p", 2), flush()].concat(), "s").rows(), ["1", "2"]);
    assert_eq!(pair.same(&[execute("p", 0), sync()].concat(), "Z").rows(), ["3", "4", "5"]);
    pair.same(&[run(COUNT, &[]), run(COUNT, &[]), describe('P', ""), sync()].concat(), "Z");
}

#[test]
fn a_long_pipeline_written_before_anything_is_read() {
    let pipeline = run("SELECT name FROM items WHERE id = $1", &["1"]).repeat(5000);
    assert_eq!(Pair::new().same(&[pipeline, sync()].concat(), "Z").rows().len(), 5000);
}

#[test]
fn copy_in_both_protocols() {
    let mut pair = Pair::new();
    let (copy, done) = ("COPY items (id, name) FROM STDIN", message(b'c', b""));
    pair.same(&[run(copy, &[]), sync()].concat(), "G");
    assert_eq!(pair.same(&[message(b'd', b"10\ta\n"), done.clone(), sync()].concat(), "Z").tags(), ["COPY 1"]);
    pair.same(&[run(copy, &[]), sync(), message(b'd', b"11\ta\n"), flush(), done.clone(), sync()].concat(), "Z");
    let twice = [
        query(format!("{copy}; {copy}")),
        message(b'd', b"12\ta\n"),
        done.clone(),
        message(b'd', b"13\ta\n"),
        done.clone(),
    ];
    pair.same(&twice.concat(), "Z");
    pair.same(&[query(copy), message(b'f', b"changed my mind\0")].concat(), "Z");
    // It fails early, and the data keeps coming.
    assert_eq!(pair.same(&[query(copy), message(b'd', b"x\ta\n")].concat(), "Z").code(), "22P02");
    assert_eq!(
        pair.same(&[message(b'd', &b"14\ta\n".repeat(100_000)), done, query(COUNT)].concat(), "Z").rows(),
        ["9"]
    );
    pair.query("COPY items TO STDOUT (FORMAT binary)");
}

#[test]
fn a_refusal_waits_its_turn() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['guard']");
    let mut client = proxy.connect();
    client.send(
        &[
            query("SELECT pg_sleep(0.2)"),
            run("INSERT INTO tags VALUES (9, 'x')", &[]),
            run("DELETE FROM tags", &[]),
            run("SELECT 1", &[]),
            sync(),
        ]
        .concat(),
    );
    assert_eq!(client.until(b"Z").shape(), "TDCZ");
    let refused = client.until(b"Z");
    assert_eq!((refused.shape(), refused.code()), ("12nCEZ".into(), "42501".into()));
    assert!(refused.field('M').starts_with("guard: ") && !refused.field('H').is_empty());
    assert_eq!(client.query("BEGIN; INSERT INTO tags VALUES (9, 'x'); DELETE FROM tags; SELECT 1").shape(), "CCEZ");
    assert_eq!(client.code("SELECT 1"), "25P02");
    assert_eq!(client.rows("ROLLBACK; SELECT count(*) FROM tags"), ["3"]);
}

#[test]
#[cfg_attr(behind_pgbouncer, ignore = "PgBouncer does not keep a LISTEN")]
fn notices_and_notifications_arrive() {
    let mut pair = Pair::new();
    assert_eq!(pair.query("DO $$ BEGIN RAISE NOTICE 'hello'; END $$").shape(), "NCZ");
    let shape = if crate::support::server().version() >= 14 { "CSZ" } else { "SCZ" };
    assert_eq!(pair.sides[1].query("SET DateStyle = German").shape(), shape);
    let mut listener = pair.proxy.connect();
    listener.ok("LISTEN news");
    pair.proxy.connect().ok("NOTIFY news, 'extra'");
    assert!(listener.until(b"A").0[0].1.ends_with(b"news\0extra\0"));
}

#[test]
#[cfg_attr(behind_pgbouncer, ignore = "PgBouncer prepares the statement anew, so its old plan is gone")]
fn a_new_column_after_a_prepared_star() {
    let mut pair = Pair::new();
    let prepare = [parse("s", "SELECT * FROM items WHERE id = 1"), describe('S', "s"), sync()].concat();
    pair.same(&prepare, "Z");
    pair.query("ALTER TABLE items ADD COLUMN extra int");
    assert_eq!(pair.same(&[bind("", "s", &[]), execute("", 0), sync()].concat(), "Z").code(), "0A000");
    let mut other = pair.proxy.connect();
    other.exchange(&prepare);
    assert_eq!(other.prepared("s", &[]).columns().len(), 5);
}

#[test]
fn cancel_hits_the_running_query_and_never_the_next() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['soft_delete']");
    let mut client = proxy.connect();
    client.send(&query("SELECT pg_sleep(100) FROM posts"));
    let sleeping =
        format!("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = '{}'", database.name);
    eventually("the query to start", || database.run(&sleeping).rows() == ["1"]);
    Wire::cancel(proxy.port, &client.key);
    assert_eq!(client.until(b"Z").code(), "57014");
    for _ in 0..30 {
        client.send(&query("SELECT 1"));
        Wire::cancel(proxy.port, &client.key);
        let own = client.until(b"Z");
        assert!(own.rows() == ["1"] || own.code() == "57014", "{own:?}");
        client.ok("SELECT pg_sleep(0.005)");
    }
}

#[test]
fn text_is_read_in_the_clients_encoding() {
    let mut pair = Pair::new();
    // In Shift-JIS the second byte of this character is a backslash.
    for (encoding, text) in [
        ("LATIN1", &b"\xe9\x81"[..]),
        ("WIN1252", b"\x80"),
        ("SJIS", b"\x95\x5c"),
        ("EUC_KR", b"\xb0\xa1"),
        ("KOI8R", b"\xc1"),
    ] {
        let select = [b"SELECT E'", text, b"' AS \"", text, b"\", count(*) FROM items"].concat();
        let set = format!("SET client_encoding = {encoding}");
        pair.same(&[query(&set), query(&select)].concat(), "ZZ");
        pair.query("RESET client_encoding");
        let unnamed = message(b'P', &[b"\0", &select[..], b"\0\0\0"].concat());
        assert_eq!(
            pair.same(&[run(&set, &[]), unnamed, bind("", "", &[]), execute("", 0), sync()].concat(), "Z").code(),
            ""
        );
    }
    pair.query("SET client_encoding = UTF8");
    assert_eq!(pair.sides[1].exchange(&query(b"SELECT '\xff' FROM items")).code(), "22021");
}

#[test]
fn backslashes_are_read_as_the_server_will() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['tenant']");
    let (off, tricky) = ("SET standard_conforming_strings = off", r"SELECT 'a\' FROM tags --', count(*) FROM posts");
    let mut client = proxy.tenant("2");
    assert_eq!(client.rows(&format!("{off}; {tricky}")), [r"a\"; 3]);
    assert_eq!(client.rows(tricky), ["a' FROM tags --|2"]);
    let mut client = proxy.tenant("2");
    client.send(&[query(off), query(tricky)].concat());
    client.until(b"Z");
    assert_eq!(client.until(b"Z").rows(), ["a' FROM tags --|2"]);
    let hidden = run("SELECT set_config('standard_conforming' || '_strings', 'off', false)", &[]);
    assert_eq!(
        proxy.tenant("2").exchange(&[hidden, run(tricky, &[]), sync()].concat()).rows(),
        ["off", "a' FROM tags --|2"]
    );
}

#[test]
#[cfg_attr(behind_pgbouncer, ignore = "PgBouncer refuses settings in the connection string")]
fn options_in_every_spelling() {
    let database = Database::new("");
    let proxy = database.proxy("");
    let options =
        r"-c arelay.a=1 -carelay.b=two\ words --arelay.c=x\\y -c work_mem=5MB --statement-timeout=7s -c my.own=a\ b";
    let (mut direct, mut client) = (
        Wire::open(server().port, &[("user", "postgres"), ("options", options)]),
        proxy.connect_with(&[("options", options)]),
    );
    for name in ["arelay.a", "arelay.b", "arelay.c", "work_mem", "statement_timeout", "my.own"] {
        assert_eq!(client.query(&format!("SHOW {name}")), direct.query(&format!("SHOW {name}")));
    }
    assert_eq!(proxy.connect_with(&[("arelay.d", "4")]).value("SHOW arelay.d"), "4");
}

#[test]
fn requests_for_encryption_are_declined() {
    let database = Database::new("");
    let proxy = database.proxy("");
    let mut client = Wire::raw(proxy.port).unwrap();
    for code in [80877104_u32, 80877103] {
        client.stream.get_mut().write_all(&[8_u32.to_be_bytes(), code.to_be_bytes()].concat()).unwrap();
        let mut answer = [0];
        client.stream.read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"N");
    }
    assert_eq!(client.log_in(3 << 16, &[("user", "postgres")]).unwrap().value("SELECT 1"), "1");
}

#[test]
fn protocol_3_2_and_its_long_keys() {
    let database = Database::new("");
    let proxy = database.proxy("");
    let [direct, mut client] = [server().port, proxy.port].map(|port| {
        Wire::raw(port).unwrap().log_in(3 << 16 | 2, &[("user", "postgres"), ("database", &database.name)]).unwrap()
    });
    assert_eq!(client.key.len(), direct.key.len());
    client.send(&query("SELECT pg_sleep(100)"));
    eventually("the query to start", || {
        database
            .run("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()")
            .rows()
            .len()
            == 1
    });
    Wire::cancel(proxy.port, &client.key);
    assert_eq!(client.until(b"Z").code(), "57014");
}

#[test]
fn statements_at_and_past_the_limits() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['tenant']");
    let mut client = proxy.tenant("2");
    let list = |count: usize| {
        format!(
            "SELECT count(*) FROM posts WHERE id IN (0{})",
            (1..count).map(|id| format!(",{id}")).collect::<String>()
        )
    };
    assert_eq!(client.value(&format!("SELECT 0{} FROM posts WHERE id = 3", " + 1".repeat(1000))), "1000");
    assert_eq!(
        client.value(&format!("{}SELECT count(*) FROM posts{}", "SELECT (".repeat(1000), ")".repeat(1000))),
        "2"
    );
    assert_eq!(client.value(&list(100_000)), "2");
    assert_eq!(client.code(&format!("SELECT 0{} FROM posts", "+1".repeat(64_000))), "54001");
    assert_eq!(client.code(&format!("SELECT {}1{}", "(".repeat(50_000), ")".repeat(50_000))), "54001");
    assert_eq!(client.code(&list(1_000_000)), "54000");
    assert_eq!(client.extended(&format!("SELECT '{}'", "x".repeat(17 << 20)), &[]).code(), "54000");
    assert_eq!(client.value("SELECT count(*) FROM posts"), "2");
}

#[test]
fn large_messages_are_streamed() {
    let database = Database::new(BLOG);
    let large = "x".repeat(3 << 20);
    let proxy = database.proxy("chain = ['tenant']\nlimits.statement_bytes = '1MB'");
    let reply = proxy.tenant("2").extended("SELECT length($1), $2::int, count(*) FROM posts", &[&large, "7"]);
    assert_eq!(reply.rows(), [format!("{}|7|2", large.len())]);
    let proxy = database.proxy("limits.statement_bytes = '1MB'");
    for extended in [false, true] {
        assert_eq!(proxy.connect().either(extended, &format!("SELECT '{large}'")).rows(), [large.as_str()]);
    }
}

#[test]
fn the_shape_cache_is_bounded_in_bytes_and_keeps_what_is_hot() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['soft_delete']\nlimits.shape_cache_bytes = '1MB'\ntimeouts.catalog = '1d'");
    let mut client = proxy.connect();
    let hot =
        |client: &mut Wire| (0..5).for_each(|id| drop(client.ok(&format!("SELECT title FROM posts WHERE id = {id}"))));
    hot(&mut client);
    (0..1500).for_each(|number| drop(client.ok(&format!("SELECT id AS c{number} {} FROM posts", " ".repeat(3000)))));
    let misses = proxy.metric("arelay_shape_cache_misses_total");
    hot(&mut client);
    assert_eq!(proxy.metric("arelay_shape_cache_misses_total"), misses);
    assert!(proxy.metric("arelay_shape_cache_bytes") <= 1 << 20);
}

#[test]
fn text_and_comments_reach_the_server() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['soft_delete']");
    let untouched = "select  /* a */ current_query()  from TAGS limit 1 ; -- b";
    assert_eq!(proxy.connect().value(untouched), untouched);
    let seen = proxy
        .connect()
        .extended(
            "/*+ SeqScan(posts) */ select current_query() -- why\n from posts where id = $1 /*trace='7'*/",
            &["1"],
        )
        .rows();
    assert_eq!(
        seen,
        [
            "/*+ SeqScan(posts) */ SELECT current_query() FROM posts WHERE id = $1 AND posts.deleted_at IS NULL -- why\n /*trace='7'*/"
        ]
    );
}

#[test]
fn error_positions_point_into_the_clients_text() {
    let mut pair = Pair::new();
    for sql in [
        "select 'é',   nothing from items",
        "select 1 from items;  select 'longer text', /* c */ nothing from items",
        "select from from",
        "select 1; select 'é' from items, public.nowhere",
        "select 1; select 'é' from from",
    ] {
        assert_ne!(pair.query(sql).field('P'), "");
    }
    pair.same(&[run("select   nothing from items where id = $1", &["1"]), sync()].concat(), "Z");
    let added = pair.proxy.tenant("abc").query("SELECT id FROM items");
    assert_eq!((added.code(), added.field('P')), ("22P02".into(), String::new()));
    assert!(added.field('q').contains("items.tenant_id = 'abc'"));
}

#[test]
fn function_calls() {
    let mut pair = Pair::new();
    let call = |function: u32| message(b'F', &[&function.to_be_bytes()[..], b"\0\0\0\x01\0\0\0\x0577777\0\0"].concat());
    assert_eq!(pair.same(&call(715), "Z").shape(), "VZ");
    assert_eq!(pair.sides[1].exchange(&call(1397)).code(), "42501");
}

#[test]
fn a_text_that_must_be_cut_is_still_one_transaction() {
    let mut pair = Pair::new();
    pair.query("CREATE TABLE fresh (id int, tenant_id int DEFAULT 1); INSERT INTO fresh VALUES (1); SELECT 1 / 0");
    assert_eq!(pair.query("SELECT to_regclass('fresh')").rows(), ["NULL"]);
    pair.query("CREATE TABLE fresh (id int, tenant_id int DEFAULT 1); INSERT INTO fresh VALUES (1); SELEC");
    pair.query("CREATE TABLE fresh (id int, tenant_id int DEFAULT 1); INSERT INTO fresh VALUES (1); BEGIN; SELECT count(*) FROM fresh");
    pair.query("ROLLBACK; CREATE TABLE fresh (id int); INSERT INTO pairs VALUES (1), (1)");
    pair.query("CREATE FUNCTION two() RETURNS int BEGIN ATOMIC SELECT 1; SELECT CASE WHEN true THEN 2 END; END; SELECT two();;");
    assert_eq!(pair.query(&"SELECT id FROM items WHERE id = 1;".repeat(25_000)).rows().len(), 25_000);
}
