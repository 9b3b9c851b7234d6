//! What a client sets or leaves follows it, or pins it, and reaches no other.

use super::*;

const SETTINGS: &str = "SELECT current_user, session_user, current_setting('search_path'), current_setting('work_mem'),
    current_setting('TimeZone'), current_setting('DateStyle'), current_setting('default_transaction_read_only'),
    current_setting('application_name'), current_setting('statement_timeout'), current_setting('app.tenant', true)";

const FUNCTIONS: &str =
    "CREATE FUNCTION enter(text) RETURNS text LANGUAGE sql AS $$SELECT set_config('app.tenant', $1, false)$$;
    CREATE FUNCTION tune() RETURNS void LANGUAGE plpgsql AS $$BEGIN SET work_mem = '7MB'; SET ROLE app; END$$;
    CREATE FUNCTION run(sql text) RETURNS void LANGUAGE plpgsql AS $$BEGIN EXECUTE sql; END$$;
    CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN PERFORM enter('by trigger'); RETURN NULL; END$$;
    CREATE TABLE fired (a int); CREATE TRIGGER t AFTER INSERT ON fired EXECUTE FUNCTION fire();
    CREATE VIEW entering AS SELECT enter('by view'); CREATE VIEW locking AS SELECT pg_try_advisory_lock(1)";

#[test]
fn settings_follow_their_client() {
    let login = [
        ("options", "-c search_path=other,public --work-mem=5MB"),
        ("DateStyle", "German"),
        ("application_name", "mine"),
    ];
    let mut clients = Clients::with(&format!("{SCHEMA}; {FUNCTIONS}"), &pool(1), &[&login, &[]]);
    for sql in [
        "SELECT 1",
        "SET search_path = public",
        "RESET search_path",
        "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
        "SET default_transaction_read_only TO DEFAULT",
        "SET ROLE app",
        "RESET ALL",
        "SET SESSION AUTHORIZATION app",
        "DISCARD ALL",
        "BEGIN; SET work_mem = '6MB'; ROLLBACK",
        "BEGIN; SET work_mem = '6MB'; SAVEPOINT s; RESET work_mem; SHOW work_mem; ROLLBACK TO s; COMMIT",
        "BEGIN; RESET work_mem; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; SHOW work_mem; COMMIT",
        "SET work_mem = 'much'",
        "SET max_connections = 1",
        "SELECT set_config('max_connections', '1', false) WHERE false",
        "SET TIME ZONE 'Asia/Tokyo'; SET application_name = 'é''\\'",
        "SET statement_timeout = 900",
        "RESET statement_timeout",
        "SET app.tenant = 'é'",
        "SELECT enter('by function')",
        "TABLE entering",
        "INSERT INTO fired VALUES (1)",
        "DO $$BEGIN PERFORM set_config('app.tenant', 'by code', false); END$$",
        "UPDATE pg_settings SET setting = '3000' WHERE name = 'work_mem'",
        "SELECT tune()",
        "DISCARD ALL",
    ] {
        clients.query(A, sql);
        for client in [B, A, B] {
            clients.query(client, SETTINGS);
            clients.query(client, "TABLE items");
        }
        assert_eq!(clients.query(B, "UPDATE items SET name = name").code(), "", "{sql}");
    }
    clients.batch(A, &[run("SELECT set_config('search_path', $1, false)", &[""])]);
    assert_eq!([A, B].map(|client| clients.query(client, "TABLE items").code()), ["42P01", ""]);
    clients.batch(A, &[run("DISCARD ALL", &[]), run("SELECT 1 / 0", &[])]);
    for client in [B, A] {
        clients.query(client, SETTINGS);
    }
    assert_eq!(clients.proxy.metric("arelay_pool_pins_total"), 0);
}

#[test]
fn a_custom_setting_that_only_a_function_names_follows_too() {
    let schema =
        format!("{SCHEMA}; {FUNCTIONS}; CREATE VIEW shown AS SELECT nullif(current_setting('app.tenant', true), '')");
    let mut clients = Clients::with(&schema, &pool(1), &[&[], &[]]);
    clients.query(A, "SELECT enter('7')");
    assert_eq!([B, A].map(|client| clients.query(client, "TABLE shown").rows().concat()), ["NULL", "7"]);
}

#[test]
fn text_keeps_each_clients_encoding() {
    let mut clients = Clients::with(SCHEMA, &pool(1), &[&[("client_encoding", "LATIN1")], &[]]);
    clients.same(A, &query(b"SET app.name = 'caf\xe9'; SET standard_conforming_strings = off"), 1);
    for client in [B, A, B] {
        clients.query(client, r"SELECT chr(233), '\\', current_setting('app.name', true)");
    }
}

#[test]
fn the_server_judges_a_connection_string() {
    let clients = Clients::new();
    assert_eq!(clients.proxy.try_connect(&[("work_mem", "much")]).err().unwrap().code(), "22023");
    assert_eq!(clients.proxy.try_connect(&[("database", "nowhere")]).err().unwrap().code(), "3D000");
    assert_eq!(clients.proxy.try_connect(&[("user", "nobody")]).err().unwrap().code(), "28000");
    let mut alone = clients.proxy.connect_with(&[("options", "-c ignore_system_indexes=on")]);
    assert_eq!(alone.value("SHOW ignore_system_indexes"), "on");
    let name = &clients.databases[1].name;
    clients.proxy.connect().ok(&format!("ALTER DATABASE {name} SET work_mem = '9MB'"));
    assert_eq!(clients.proxy.connect().value("SHOW work_mem"), "9MB");
}

#[test]
fn what_cannot_move_pins_until_it_is_gone() {
    let database = Database::new(&format!("{SCHEMA}; {FUNCTIONS}"));
    let proxy = proxy_for(&database, &pool(2));
    let (mut first, mut second) = (proxy.connect(), proxy.connect());
    let held = "SELECT (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())
        + (SELECT count(*) FROM pg_listening_channels()) + (SELECT count(*) FROM pg_cursors WHERE is_holdable)
        + (SELECT count(*) FROM pg_class WHERE relnamespace = pg_my_temp_schema())
        + (SELECT count(*) FROM pg_prepared_statements WHERE from_sql)";
    for (reason, take, give_up) in [
        ("lock", "SELECT pg_advisory_lock(1)", "SELECT pg_advisory_unlock(1)"),
        ("lock", "BEGIN; SELECT pg_advisory_lock(1); ROLLBACK", "DISCARD ALL"),
        ("lock", "TABLE locking", "SELECT run('SELECT pg_advisory_unlock_all()')"),
        ("listen", "LISTEN news", "UNLISTEN *"),
        ("listen", "SELECT run('LISTEN news')", "UNLISTEN news"),
        ("cursor", "DECLARE c CURSOR WITH HOLD FOR TABLE items", "FETCH 1 c; CLOSE c"),
        ("temporary", "CREATE TEMP TABLE t (a int)", "DROP TABLE t"),
        ("temporary", "SELECT 1 INTO TEMP t", "DISCARD TEMP"),
        ("temporary", "SELECT run('CREATE TEMP TABLE t (a int)')", "DROP TABLE t"),
        ("statement", "SELECT run('PREPARE p AS SELECT 1')", "DEALLOCATE p"),
        ("statement", "PREPARE p AS SELECT 'now'::timestamptz", "DEALLOCATE ALL"),
    ] {
        first.ok(take);
        wait_for_metric(&proxy, &format!("pinned_clients{{reason=\"{reason}"), 1);
        assert_eq!([&mut second, &mut first].map(|client| client.value(held)), ["0", "1"], "{take}");
        first.ok(give_up);
        wait_for_metric(&proxy, "pinned_clients", 0);
        second.ok("SET temp_buffers = '9MB'");
    }
    first.ok("LISTEN news");
    second.ok("NOTIFY news, 'hello'");
    assert!(first.until(b"A").mentions("hello"));
    second.ok("SELECT pg_advisory_xact_lock(1); BEGIN; DECLARE c CURSOR FOR SELECT 1; COMMIT");
    assert_eq!(proxy.metric("arelay_pool_pinned_clients"), 1);
}

#[test]
fn a_client_that_leaves_takes_all_with_it() {
    let mut clients = Clients::new();
    clients.query(A, "SET ROLE app; SELECT pg_advisory_lock(1), setseed(0.5)");
    let seeded = clients.query(A, "SELECT random(); SELECT setseed(0.5)").rows();
    clients.sides[A] = clients.connect(&[]);
    let seen = "SELECT current_user, count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()";
    clients.query(B, seen);
    assert_ne!(clients.sides[B][1].value("SELECT random()"), seeded[0]);
    clients.query(A, "BEGIN; DELETE FROM items");
    clients.sides[A] = clients.connect(&[]);
    assert_eq!(clients.query(B, "SELECT count(*) FROM items").rows(), ["2"]);
}

#[test]
fn sequences_give_the_clients_own_value_or_an_error() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &pool(1));
    let (mut first, mut second) = (proxy.connect(), proxy.connect());
    let insert = "INSERT INTO items DEFAULT VALUES";
    first.ok(insert);
    assert_eq!(first.value("SELECT lastval(), currval('items_id_seq')"), "3|3");
    assert_eq!(second.code("SELECT lastval()"), "55000");
    second.ok(insert);
    for sql in ["SELECT lastval()", "SELECT currval('items_id_seq')"] {
        let reply = first.query(sql);
        assert!(reply.code() == "55000" && reply.field('H').contains("RETURNING"), "{reply:?}");
    }
    first.ok(&format!("BEGIN; {insert}"));
    assert_eq!(first.value("SELECT lastval(); COMMIT"), "5");
    second.ok("VACUUM items");
}

#[test]
fn a_lone_flush_leaves_no_replies_for_the_next_client() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &pool(1));
    let (mut first, mut second) = (proxy.connect(), proxy.connect());
    first.ok("SET work_mem = '5MB'");
    second.ok("SET work_mem = '6MB'");
    for _ in 0..50 {
        first.send(&flush());
        assert_eq!(second.value("SHOW work_mem"), "6MB");
        assert_eq!(second.value("SHOW work_mem"), "6MB");
    }
    assert_eq!(first.value("SHOW work_mem"), "5MB");
}
