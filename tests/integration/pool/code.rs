//! State that code leaves: it follows its own client, and does nothing to another.

use super::*;
use crate::support::server;

const DOCS: &str = "CREATE TABLE docs AS SELECT unnest(ARRAY['ann', 'bob']) AS owner; GRANT SELECT ON docs TO app;
    ALTER TABLE docs ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON docs USING (owner = current_setting('app.user_id', true))";

const SEEN: &str = "SELECT current_setting('TimeZone'), count(*) FROM docs";

#[track_caller]
fn follows_its_client(code: &str, call: &str, options: &str) {
    let mut clients = Clients::with(&format!("{DOCS}; {code}"), &(pool(1) + options), &[&[], &[]]);
    clients.query(A, "SET ROLE app");
    clients.query(B, "SET ROLE app");
    let before = clients.query(B, SEEN);
    clients.query(A, call);
    assert_eq!(clients.query(B, SEEN), before);
    assert_ne!(clients.query(A, SEEN), before);
    assert_eq!(clients.proxy.metric("arelay_pool_pins_total"), 0);
}

#[test]
#[cfg_attr(not(pg14), ignore = "standard bodies came with PostgreSQL 14")]
fn a_setting_from_a_standard_body() {
    let code =
        "CREATE FUNCTION sign_in(who text) RETURNS text BEGIN ATOMIC SELECT set_config('app.user_id', who, false); END";
    follows_its_client(code, "SELECT sign_in('ann')", "");
}

#[test]
fn a_setting_from_a_constant_a_view_or_an_aggregate() {
    let constant = "CREATE FUNCTION sign_in(who text) RETURNS text LANGUAGE plpgsql AS
        $$DECLARE name CONSTANT text := 'app.user_id'; BEGIN RETURN set_config(name, who, false); END$$";
    follows_its_client(constant, "SELECT sign_in('ann')", "");
    let view = "CREATE VIEW sign_in AS SELECT set_config('app.user_id', 'ann', false); GRANT SELECT ON sign_in TO app";
    follows_its_client(view, "SELECT * FROM sign_in", "");
    let aggregate = "CREATE FUNCTION step(int, int) RETURNS int LANGUAGE plpgsql AS $$BEGIN SET TimeZone = 'Asia/Tokyo'; RETURN 1; END$$;
        CREATE AGGREGATE travel(int) (SFUNC = step, STYPE = int)";
    follows_its_client(aggregate, "SELECT travel(1)", "");
}

#[test]
fn follow_names_a_setting_that_no_guess_finds() {
    let code = "CREATE FUNCTION sign_in(who text) RETURNS text LANGUAGE sql AS $$SELECT set_config('ap' || 'p.user' || '_id', who, false)$$";
    follows_its_client(code, "SELECT sign_in('ann')", "follow = ['app.user_id']");
}

#[test]
#[cfg_attr(not(pg17), ignore = "login triggers came with PostgreSQL 17")]
fn what_a_login_trigger_does_holds_for_each_client() {
    let schema = format!(
        "{SCHEMA}; CREATE FUNCTION greet() RETURNS event_trigger LANGUAGE plpgsql AS
        $$BEGIN CREATE TEMP TABLE own (n int); SET default_transaction_read_only = on; END$$;
        CREATE EVENT TRIGGER greet ON login EXECUTE FUNCTION greet()"
    );
    let mut clients = Clients::with(&schema, &pool(1), &[&[], &[]]);
    for client in [A, B, A, B] {
        clients.query(client, "INSERT INTO own VALUES (1); SELECT count(*) FROM own");
        assert_eq!(clients.query(client, "DELETE FROM items").code(), "25006");
    }
}

#[test]
fn a_setting_that_the_role_may_not_make_ends_no_session() {
    let database = Database::new(&format!(
        "{SCHEMA}; CREATE FUNCTION quiet() RETURNS text SECURITY DEFINER LANGUAGE sql AS
        $$SELECT set_config('log_min_duration_statement', '5s', false)$$"
    ));
    let proxy = proxy_for(&database, &pool(1));
    let [mut first, mut second] =
        [(); 2].map(|()| Wire::open(proxy.port, &[("user", "app"), ("database", &database.name)]));
    first.ok("SELECT quiet()");
    for _ in 0..2 {
        assert_eq!(second.value("SHOW log_min_duration_statement"), "-1");
        assert_eq!(first.value("SHOW log_min_duration_statement"), "5s");
    }
}

#[test]
#[cfg_attr(not(pg14), ignore = "idle_session_timeout came with PostgreSQL 14")]
fn an_idle_timeout_ends_no_other_session() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &pool(1));
    let (mut first, mut second) = (proxy.connect(), proxy.connect());
    for pause in 0..60 {
        first.send(&query("SET idle_session_timeout = '5ms'"));
        if !first.until_or_end(b"Z").shape().ends_with("CZ") {
            first = proxy.connect();
        }
        std::thread::sleep(std::time::Duration::from_micros(3000 + 60 * pause));
        assert_eq!(second.value("SHOW idle_session_timeout"), "0");
    }
}

#[test]
fn a_refused_create_database_closes_nothing() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &pool(1));
    let mut other = proxy.connect();
    let process = other.value("SELECT pg_backend_pid()");
    let mut unentitled = Wire::open(proxy.port, &[("user", "app"), ("database", &database.name)]);
    for sql in ["CREATE DATABASE never".to_owned(), format!("CREATE DATABASE never TEMPLATE {}", database.name)] {
        assert_eq!(unentitled.code(&sql), "42501");
    }
    assert_eq!(other.value("SELECT pg_backend_pid()"), process);
}

#[test]
fn ordinary_constants_do_not_pin() {
    let schema =
        "CREATE TABLE t (v text); CREATE FUNCTION same() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
        CREATE TRIGGER same BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION same()";
    let mut clients = Clients::with(schema, &pool(1), &[&[], &[]]);
    clients.query(A, "BEGIN; INSERT INTO t VALUES ('v1')");
    clients.batch(A, &[parse("one", "SELECT * FROM t WHERE v = 'v1'")]);
    clients.query(A, "COMMIT");
    clients.batch(A, &[run("INSERT INTO t VALUES ('v2')", &[]), parse("two", "SELECT * FROM t WHERE v = 'v2'")]);
    clients.batch(A, &[parse("three", "SELECT * FROM t WHERE v = 'now_playing'")]);
    clients.query(B, "TABLE t");
    for name in ["one", "two", "three"] {
        clients.prepared(A, name);
    }
    assert_eq!(clients.proxy.metric("arelay_pool_pins_total"), 0);
}

#[test]
fn clients_outlast_a_changed_password() {
    let database = Database::new(SCHEMA);
    server().admin().ok("CREATE ROLE rotated LOGIN PASSWORD 'first' IN ROLE by_scram");
    let upstream = format!("postgres://rotated:first@127.0.0.1:{}", database.port);
    let proxy = Proxy::start(&upstream, &database.name, &(pool(1) + "lifetime = '200ms'"));
    let script = format!(
        "SELECT 1 AS one \\gset\n\\! {} -Xqc \"ALTER ROLE rotated PASSWORD 'second'\" postgres://postgres@127.0.0.1:{}/postgres; sleep 1\nSELECT 'still here'",
        crate::support::tool("psql").display(),
        database.port
    );
    std::fs::write(proxy.path("script"), script).unwrap();
    let mut psql = std::process::Command::new(crate::support::tool("psql"));
    psql.args(["-XwAt", "-v", "ON_ERROR_STOP=1", &proxy.url("rotated"), "-f"]).arg(proxy.path("script"));
    assert_eq!(crate::support::output(psql.env("PGPASSWORD", "first")).trim(), "still here");
    assert!(proxy.log().contains("kept past its lifetime"));
}

#[test]
#[cfg_attr(not(pg14), ignore = "older servers take no such password")]
fn a_password_as_long_as_a_clouds_token_is_passed_on() {
    let (database, token) = (Database::new(SCHEMA), "t".repeat(20_000));
    server().admin().ok(&format!("CREATE ROLE with_token LOGIN PASSWORD '{token}' IN ROLE by_password"));
    let proxy = proxy_for(&database, &pool(1));
    let mut client = Wire::raw(proxy.port).unwrap();
    client.send(&startup(3 << 16, &[("user", "with_token"), ("database", &database.name)]));
    client.until(b"R");
    assert_eq!(client.exchange(&message(b'p', format!("{token}\0").as_bytes())).code(), "");
}

#[test]
fn protocol_3_2_has_its_long_cancel_key() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &pool(1));
    let log_in =
        |port| Wire::raw(port).unwrap().log_in(3 << 16 | 2, &[("user", "postgres"), ("database", &database.name)]);
    let mut client = log_in(proxy.port).unwrap();
    assert_eq!(client.key.len(), log_in(database.port).unwrap().key.len());
    client.send(&query("SELECT pg_sleep(60)"));
    wait_for_sleep(&database, 1);
    Wire::cancel(proxy.port, &client.key);
    assert_eq!(client.until(b"Z").code(), "57014");
}
