//! Waiting, cancelling, logging in, and servers that go away.

use std::process::Command;

use super::*;
use crate::commands::check::run as run_command;
use crate::support::{Cluster, server, tool};

#[test]
fn a_wait_ends_in_an_error_or_a_cancel_and_the_client_stays() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &(pool(1) + "wait = '200ms'"));
    let mut holder = holder(&proxy);
    let mut waiter = proxy.connect_with(&[("TimeZone", "Asia/Tokyo")]);
    for extended in [false, true] {
        let reply = waiter.either(extended, "SET work_mem = '1MB'");
        assert_eq!((reply.shape().as_str(), reply.code().as_str()), ("EZ", "53300"));
    }
    assert_eq!(waiter.exchange(&[parse("s", "SELECT 1"), sync()].concat()).code(), "53300");
    assert_eq!(proxy.metric("arelay_pool_timeouts_total"), 3);
    proxy.reload(&pool(1));
    waiter.send(&query("DELETE FROM items"));
    wait_for_metric(&proxy, "waiting_clients", 1);
    Wire::cancel(proxy.port, &waiter.key);
    assert_eq!(waiter.until(b"Z").code(), "57014");
    holder.ok("COMMIT");
    assert_eq!(waiter.value("SELECT count(*), current_setting('work_mem') FROM items"), "2|4MB");
    assert_eq!(waiter.prepared("s", &[]).code(), "26000");
}

#[test]
fn a_cancel_hits_no_other_client() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &pool(1));
    let (mut first, mut second) = (proxy.connect_with(&[("work_mem", "1MB")]), proxy.connect());
    first.send(&query("SELECT pg_sleep(60)"));
    wait_for_sleep(&database, 1);
    Wire::cancel(proxy.port, &first.key);
    assert_eq!(first.until(b"Z").code(), "57014");
    for _ in 0..40 {
        first.send(&query("SELECT 1"));
        second.send(&query("SELECT pg_sleep(0.005)"));
        Wire::cancel(proxy.port, &first.key);
        let own = first.until(b"Z");
        assert!(own.rows() == ["1"] || own.code() == "57014", "{own:?}");
        assert_eq!(own.bodies(b'Z').next(), Some(&b"I"[..]));
        assert_eq!(second.until(b"Z").code(), "");
    }
}

#[test]
fn clients_are_served_in_order_and_tenants_in_turn() {
    let database = Database::new("CREATE TABLE served (place serial, who text)");
    for (fair_by, expected) in [("", "a0,a1,a2,b3,b4,c5"), ("fair_by = 'tenant_id'", "a0,b3,c5,a1,b4,a2")] {
        let proxy = proxy_for(&database, &(pool(1) + fair_by));
        let mut waiters = ["a", "a", "a", "b", "b", "c"].map(|tenant| (tenant, proxy.tenant(tenant)));
        let insert = |who: &str| format!("INSERT INTO served (who) VALUES ('{who}')");
        let mut holder = holder(&proxy);
        for (place, (tenant, waiter)) in waiters.iter_mut().enumerate() {
            waiter.send(&query(insert(&format!("{tenant}{place}"))));
            wait_for_metric(&proxy, "waiting_clients", place as u64 + 1);
        }
        holder.ok("DELETE FROM served; COMMIT");
        for (_, waiter) in &mut waiters {
            assert_eq!(waiter.until(b"Z").code(), "");
        }
        assert_eq!(holder.value("SELECT who FROM served ORDER BY place"), expected);
        assert_eq!(proxy.metric("arelay_pool_wait_seconds_count"), 6);
    }
}

#[test]
fn a_rule_gives_some_clients_their_own_connection() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &(pool(1) + "[[rule]]\napplication_name = 'alone'\npool = 'session'"));
    let _holder = holder(&proxy);
    let mut alone = proxy.connect_with(&[("application_name", "alone")]);
    assert_eq!(
        alone.value("SELECT pg_backend_pid()"),
        u32::from_be_bytes(alone.key[..4].try_into().unwrap()).to_string()
    );
}

#[test]
fn idle_old_and_dead_connections_are_closed() {
    let database = Database::new(SCHEMA);
    for option in ["idle = '100ms'", "lifetime = '100ms'"] {
        let proxy = proxy_for(&database, &(pool(1) + option));
        let mut client = proxy.connect();
        let process = client.value("SET work_mem = '1MB'; SELECT pg_backend_pid()");
        wait_for_metric(&proxy, "connections{", 0);
        assert_ne!(client.value("SELECT pg_backend_pid()"), process);
        assert_eq!(client.value("SHOW work_mem"), "1MB");
    }
    let proxy = proxy_for(&database, &pool(1));
    let mut client = proxy.connect();
    for _ in 0..5 {
        let process = client.value("SELECT pg_backend_pid()");
        database.run(&format!("SELECT pg_terminate_backend({process})"));
        eventually("its end", || {
            database.run(&format!("SELECT FROM pg_stat_activity WHERE pid = {process}")).rows().is_empty()
        });
    }
    client.ok("CREATE DATABASE pooled_and_dropped");
    proxy.connect_with(&[("database", "pooled_and_dropped")]).ok("SELECT 1");
    client.ok("DROP DATABASE pooled_and_dropped");
}

#[test]
fn clients_outside_a_transaction_outlast_a_restart() {
    let cluster = Cluster::start(&[], &[]);
    let database = cluster.database(SCHEMA);
    let proxy = proxy_for(&database, &pool(3));
    let (mut idle, mut busy, mut writer) = (proxy.connect(), holder(&proxy), proxy.connect());
    idle.ok("SET work_mem = '1MB'; PREPARE s AS SELECT current_setting('work_mem'), count(*) FROM items");
    writer.send(&query("INSERT INTO items DEFAULT VALUES; COMMIT; SELECT pg_sleep(60)"));
    eventually("the write", || idle.value("EXECUTE s") == "1MB|3");
    let process = idle.value("SELECT pg_backend_pid()");
    // The server ends all its backends and recovers.
    crate::support::signal(&process, "KILL");
    assert!(!writer.until_or_end(b"Z").shape().ends_with('Z') && !busy.until_or_end(b"Z").shape().ends_with('Z'));
    wait_for_metric(&proxy, "connections{", 0);
    assert_eq!(idle.value("EXECUTE s"), "1MB|3");
}

#[test]
fn clients_wait_for_a_standby_to_be_promoted() {
    let primary = Cluster::start(&[], &[]);
    let database = primary.database(SCHEMA);
    let standby = primary.standby(&[]);
    let upstream =
        format!("postgres://127.0.0.1:{},127.0.0.1:{}?target_session_attrs=read-write", primary.port, standby.port);
    let proxy = Proxy::start(&upstream, &database.name, &pool(2));
    let mut client = proxy.connect();
    client.ok("SET search_path = other");
    wait_for_metric(&proxy, "connections{state=\"active", 0);
    primary.daemon.signal("INT");
    wait_for_metric(&proxy, "connections{", 0);
    client.send(&query("INSERT INTO items VALUES ('new'); TABLE items"));
    eventually("an attempt", || proxy.log().contains("cannot reach the server"));
    standby.admin().ok("SELECT pg_promote()");
    assert_eq!(client.until(b"Z").rows(), ["theirs", "new"]);
}

#[test]
fn a_pool_stays_on_one_server() {
    let other = Cluster::start(&[], &[]);
    let upstream = format!("host=127.0.0.1,localhost port={},{} load_balance_hosts=random", server().port, other.port);
    let proxy = Proxy::start(&upstream, "postgres", &pool(12));
    let mut holders = [(); 12].map(|()| holder(&proxy));
    let ports = holders.each_mut().map(|holder| holder.value("SELECT inet_server_port()"));
    assert!(ports.iter().all(|port| *port == ports[0]), "{ports:?}");
}

#[test]
fn passwords_are_checked_and_a_change_takes_effect() {
    let database = Database::new(SCHEMA);
    server().admin().ok("CREATE ROLE pooled LOGIN PASSWORD 'first' IN ROLE by_scram");
    let log_in = |proxy: &Proxy, password: &str| {
        let mut psql = Command::new(tool("psql"));
        let ended = psql
            .args(["-XwAtc", "SELECT current_user", &proxy.url("pooled")])
            .env("PGPASSWORD", password)
            .output()
            .unwrap();
        String::from_utf8_lossy(&[ended.stdout, ended.stderr].concat()).into_owned()
    };
    let by_query = proxy_for(&database, &(pool(1) + "[auth]\nmode = 'terminate'\nuser = 'postgres'"));
    let by_upstream =
        Proxy::start(&format!("postgres://pooled:first@127.0.0.1:{}", database.port), &database.name, &pool(1));
    for proxy in [&by_query, &by_upstream] {
        assert_eq!([(); 2].map(|()| log_in(proxy, "first")), ["pooled\n"; 2]);
        assert!(log_in(proxy, "wrong").contains("authentication failed"));
    }
    by_upstream.connect().ok("SELECT 'the server trusts this one'");
    let relaying = proxy_for(&database, &pool(1));
    assert!(log_in(&relaying, "first") == "pooled\n" && relaying.metric("arelay_pool_unpooled_total") == 1);
    eventually("a warning", || relaying.log().contains("clients are not pooled"));
    database.run("ALTER ROLE pooled PASSWORD 'second'");
    assert!(log_in(&by_query, "first").contains("authentication failed") && log_in(&by_query, "second") == "pooled\n");
    eventually("the old password to fail", || log_in(&by_upstream, "first").contains("authentication failed"));
    database.run("ALTER ROLE pooled VALID UNTIL '2000-01-01'");
    assert!(log_in(&by_query, "second").contains("authentication failed"));
}

#[test]
fn a_pool_that_cannot_work_is_a_fault() {
    for (config, expected) in [(pool(0), "size"), (pool(1) + "[auth]\nmode = 'relay'", "cannot be pooled")] {
        let (succeeded, text) = run_command(config, &["check"]);
        assert!(!succeeded && text.contains(expected), "{text}");
    }
}

#[test]
#[cfg_attr(in_pieces, ignore = "a hit does without a connection only where its messages come together")]
fn a_cache_hit_needs_no_connection() {
    let database = Database::new(SCHEMA);
    let config = "chain = ['cache']\ntimeouts.catalog = '1d'\nmiddleware.cache.index = [{ table = 'public.items' }]";
    let proxy = proxy_for(&database, &format!("{config}\n{}wait = '200ms'", pool(1)));
    let (mut reader, mut other, sql) = (proxy.connect(), proxy.connect(), "SELECT name FROM items WHERE id = $1");
    reader.exchange(&[parse("s", sql), sync()].concat());
    other.exchange(&[parse("s", "SELECT 'other'"), sync()].concat());
    assert_eq!([(); 2].map(|()| reader.prepared("s", &["1"]).rows().concat()), ["a"; 2]);
    reader.extended(sql, &["1"]);
    reader.ok(&sql.replace("$1", "1"));
    other.ok("BEGIN");
    let hits = [reader.prepared("s", &["1"]), reader.extended(sql, &["1"]), reader.query(&sql.replace("$1", "1"))];
    assert_eq!(hits.map(|reply| reply.rows().concat()), ["a"; 3]);
    assert_eq!(reader.prepared("s", &["2"]).code(), "53300");
    other.ok("COMMIT");
    other.prepared("s", &[]);
    assert_eq!(reader.prepared("s", &["2"]).rows(), ["b"]);
}
