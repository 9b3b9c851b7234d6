//! What the proxy has answered with an error does not run, then or later.

use std::net::TcpListener;

use super::*;
use crate::middleware::cache::store::Store;

const COUNT: &str = "SELECT count(*) FROM items";

fn status(reply: &Reply) -> String {
    format!("{} {}", reply.code(), reply.bodies(b'Z').next().unwrap().escape_ascii())
}

#[test]
fn a_begin_that_finds_no_connection_leaves_a_failed_block() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &(pool(1) + "wait = '100ms'"));
    let mut client = proxy.connect();
    client.exchange(&[parse("begin", "BEGIN"), parse("end", "COMMIT"), sync()].concat());
    let begins = [
        query("BEGIN"),
        [run("START TRANSACTION", &[]), sync()].concat(),
        [bind("", "begin", &[]), execute("", 0), sync()].concat(),
    ];
    let ends = [
        query("ROLLBACK"),
        [run("COMMIT", &[]), sync()].concat(),
        [bind("", "end", &[]), execute("", 0), sync()].concat(),
    ];
    for (place, (begin, end)) in begins.iter().zip(&ends).enumerate() {
        let mut holder = holder(&proxy);
        assert_eq!(status(&client.exchange(begin)), "53300 E");
        holder.ok("COMMIT");
        assert_eq!(status(&client.either(place > 0, "DELETE FROM items")), "25P02 E");
        let ended = client.exchange(end);
        assert_eq!((status(&ended).as_str(), ended.tags()), (" I", vec!["ROLLBACK".to_owned()]));
        assert_eq!(client.value(COUNT), "2");
    }
}

#[test]
fn a_begin_that_is_refused_leaves_a_failed_block() {
    let database = Database::new(SCHEMA);
    for config in [pool(1), "[pool]\nmode = 'session'".to_owned()] {
        let proxy = proxy_for(&database, &config);
        let mut client = proxy.connect();
        for extended in [false, true] {
            let refused = client.either(extended, "BEGIN /*arelay.chain='no such middleware'*/");
            assert!(!refused.code().is_empty() && status(&refused).ends_with('E'), "{refused:?}");
            assert_eq!(status(&client.either(extended, "DELETE FROM items")), "25P02 E");
            assert_eq!(client.either(extended, "COMMIT").tags(), ["ROLLBACK"]);
            assert_eq!(status(&client.either(extended, "BEGIN WRONGLY")), "42601 I");
            assert_eq!(client.value(COUNT), "2");
        }
        let wrong_bind = [run("BEGIN", &["1"]), sync()].concat();
        assert_eq!(status(&client.exchange(&wrong_bind)), status(&database.direct().exchange(&wrong_bind)));
    }
}

#[test]
fn an_error_at_the_end_of_a_drain_means_no_row() {
    let database = Database::new(SCHEMA);
    let mut proxy = proxy_for(&database, &format!("timeouts.drain = '200ms'\n{}", pool(2)));
    let mut clients = [(); 4].map(|()| proxy.connect());
    let _holder = holder(&proxy);
    clients[0].send(&query("INSERT INTO items (name) SELECT 'slow' FROM pg_sleep(1.5)"));
    wait_for_sleep(&database, 1);
    for client in &mut clients[1..] {
        client.send(&query("INSERT INTO items DEFAULT VALUES"));
    }
    wait_for_metric(&proxy, "waiting_clients", 3);
    proxy.signal("TERM");
    assert_eq!(clients.map(|mut client| client.until_end().code()), ["57P01"; 4]);
    proxy.wait();
    wait_for_sleep(&database, 0);
    assert_eq!(database.run(COUNT).rows(), ["2"]);
}

#[test]
fn a_cancel_during_a_lookup_is_not_lost() {
    let database = Database::new("CREATE TABLE t (tenant_id int)");
    for mode in ["transaction", "session"] {
        let proxy = proxy_for(&database, &format!("chain = ['tenant']\n[pool]\nmode = '{mode}'"));
        let mut client = proxy.tenant("1");
        for round in 0..40 {
            database.run(&format!("CREATE TABLE {mode}_{round} (LIKE t)"));
            let sql = format!("INSERT INTO {mode}_{round} SELECT 1 FROM pg_sleep(60)");
            // The reply to the Close shows that the proxy has read the statement, which is in the same write.
            let statement = if round % 2 == 0 { query(sql) } else { [run(&sql, &[]), sync()].concat() };
            client.send(&[close('P', "none"), sync(), statement].concat());
            client.until(b"Z");
            std::thread::sleep(std::time::Duration::from_micros(400 * round));
            Wire::cancel(proxy.port, &client.key);
            assert_eq!(status(&client.until(b"Z")), "57014 I");
            assert_eq!(client.value("SELECT 1"), "1");
        }
    }
}

#[test]
fn a_cancel_of_nothing_does_not_hit_the_next_statement() {
    let database = Database::new(SCHEMA);
    for config in [pool(1), "[pool]\nmode = 'session'".to_owned()] {
        let proxy = proxy_for(&database, &config);
        let mut client = proxy.connect();
        for sql in ["SELECT 1", "SET work_mem = '1MB'", "BEGIN", COUNT, "COMMIT"].repeat(5) {
            Wire::cancel(proxy.port, &client.key);
            client.ok(sql);
        }
    }
}

#[test]
fn a_cancel_after_the_commit_is_no_error() {
    let (database, store) = (Database::new(SCHEMA), Store::new("redis"));
    let cache = format!(
        "middleware.cache = {{ store = '{}', local_time = '1s', index = [{{ table = 'public.items' }}] }}",
        store.url()
    );
    let proxy = proxy_for(&database, &format!("chain = ['cache']\n{cache}\n{}", pool(1)));
    let mut client = proxy.connect();
    client.ok("BEGIN; DELETE FROM items");
    client.send(&query("COMMIT"));
    eventually("the commit", || database.run(COUNT).rows() == ["0"]);
    Wire::cancel(proxy.port, &client.key);
    assert_eq!(status(&client.until(b"Z")), " I");
    client.ok("SELECT 1");
}

#[test]
fn clients_that_hang_up_leave_the_queue() {
    let database = Database::new(SCHEMA);
    let proxy = proxy_for(&database, &pool(1));
    let mut waiters = [(); 20].map(|()| proxy.connect());
    let mut holder = holder(&proxy);
    let process = holder.value("SELECT pg_backend_pid()");
    for waiter in &mut waiters {
        waiter.send(&query("BEGIN; DELETE FROM items"));
    }
    wait_for_metric(&proxy, "waiting_clients", 20);
    drop(waiters);
    wait_for_metric(&proxy, "waiting_clients", 0);
    assert_eq!(holder.value(&format!("COMMIT; {COUNT}")), "2");
    assert_eq!(proxy.connect().value("SELECT pg_backend_pid()"), process);
}

#[test]
fn a_server_that_says_nothing_does_not_outlast_the_wait() {
    let (database, silent) = (Database::new(SCHEMA), TcpListener::bind("127.0.0.1:0").unwrap());
    let relay = crate::support::Relay::to(database.port);
    let config = format!("timeouts.connect = '1h'\n{}wait = '200ms'", pool(2));
    let proxy = Proxy::start(&format!("postgres://127.0.0.1:{}", relay.port), &database.name, &config);
    let (mut client, _holder) = (proxy.connect(), holder(&proxy));
    relay.redirect(silent.local_addr().unwrap().port());
    assert!(["53300", "08001", "08006"].contains(&client.code("DELETE FROM items").as_str()));
    relay.redirect(database.port);
    assert_eq!(client.value(COUNT), "2");
}
