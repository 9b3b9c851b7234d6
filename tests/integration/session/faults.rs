//! Servers that die and clients that misbehave.

use crate::support::wire::*;
use crate::support::{BLOG, Cluster, Database, eventually};

const CHAIN: &str =
    "chain = ['tenant', 'cache']\ncontext.tenant_id.default = '1'\nmiddleware.cache.index = [{ table = 'tags' }]";

#[test]
fn the_server_is_killed_midway() {
    // A killed backend makes the server restart the others, so this test has a server of its own.
    let cluster = Cluster::start(&[], &[]);
    let database = cluster.database(&format!(
        "{BLOG}; CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(100); RETURN NULL; END';
        CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON tags INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()"
    ));
    let proxy = database.proxy(CHAIN);
    let descriptors = proxy.descriptors();
    let insert = "INSERT INTO tags VALUES (9, 'x')";
    let copy = [query("COPY posts (id, tenant_id) FROM STDIN"), message(b'd', b"9\t1\n")].concat();
    for (before, bytes) in [
        ("", query("SELECT pg_sleep(100)")),
        ("", copy),
        ("", query(insert)),
        (&format!("BEGIN; {insert}"), query("COMMIT")),
    ] {
        let mut client = proxy.connect();
        let pid = client.value(&format!("SELECT pg_backend_pid(); {before}"));
        client.send(&bytes);
        let waiting = format!(
            "SELECT FROM pg_stat_activity WHERE pid = {pid} AND state = 'active' AND wait_event IN ('PgSleep', 'ClientRead')"
        );
        eventually("the statement to start", || !database.run(&waiting).rows().is_empty());
        let restarts = cluster.daemon.log().matches("ready to accept").count();
        crate::support::output(std::process::Command::new("sh").args(["-c", &format!("kill -KILL {pid}")]));
        let reply = client.until_end();
        // PgBouncer reports the loss itself.
        assert_eq!(
            (reply.code().as_str(), reply.tags()),
            (if cfg!(behind_pgbouncer) { "08P01" } else { "08006" }, Vec::new())
        );
        eventually("the server to restart", || cluster.daemon.log().matches("ready to accept").count() > restarts);
    }
    assert_eq!(proxy.connect().value("SELECT count(*) FROM tags"), "3");
    eventually("the descriptors to be closed", || proxy.descriptors() <= descriptors + usize::from(cfg!(on_pool)));
}

#[test]
fn a_client_that_vanishes_stalls_or_never_reads() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(&format!("threads = 1\n{CHAIN}"));
    let (mut bystander, descriptors) = (proxy.connect(), proxy.descriptors());
    let [mut vanishing, mut stalling, mut deaf, mut leaving] = [(); 4].map(|()| proxy.connect());
    vanishing.ok("BEGIN; DELETE FROM posts");
    stalling.send(&query("DELETE FROM tags")[..12]);
    deaf.send(&query("COPY (SELECT generate_series(1, 100000000), repeat('x', 1000)) TO STDOUT"));
    // The server is held back, so the proxy is not buffering.
    eventually("the server to wait", || {
        !database
            .run("SELECT FROM pg_stat_activity WHERE wait_event = 'ClientWrite' AND datname = current_database()")
            .rows()
            .is_empty()
    });
    assert_eq!(bystander.value("SELECT count(*) FROM posts"), "4");
    let insert = query("INSERT INTO authors (id) VALUES (9)");
    // PgBouncer drops a query that comes together with Terminate.
    if cfg!(behind_pgbouncer) {
        leaving.exchange(&insert);
    } else {
        leaving.send(&[insert, message(b'X', b"")].concat());
    }
    drop((vanishing, stalling, deaf, leaving));
    eventually("the descriptors to be closed", || proxy.descriptors() <= descriptors);
    assert_eq!(
        bystander.value("SELECT count(*) FROM posts; SELECT count(*) FROM tags; SELECT count(*) FROM authors"),
        "4,3,4"
    );
}

#[test]
fn broken_frames() {
    let database = Database::new(BLOG);
    let proxy = database.proxy(CHAIN);
    for bytes in [message(b'?', b""), b"Q\0\0\0\x02".to_vec(), b"Q\xff\xff\xff\xff".to_vec(), b"S\x7f\0\0\0".to_vec()] {
        let mut client = proxy.connect();
        client.send(&bytes);
        let reply = client.until_end();
        assert_eq!([reply.code(), reply.field('S')], ["08P01", "FATAL"]);
    }
    let mut client = proxy.connect();
    for bytes in [
        message(b'P', b"no end"),
        message(b'B', b"\0\0\0\x05"),
        message(b'D', b"X\0"),
        message(b'E', b"\0"),
        message(b'C', b""),
    ] {
        assert_eq!(client.exchange(&[bytes, sync()].concat()).code(), "08P01");
    }
    assert_eq!(client.exchange(&message(b'Q', b"SELECT 1\0; TABLE posts\0")).code(), "08P01");
    assert_eq!(client.value("SELECT count(*) FROM posts"), "4");
}
