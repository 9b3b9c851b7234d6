//! Reloading, stopping, the admin endpoints and the limits on connections.

use std::process::Command;

use crate::support::wire::*;
use crate::support::{BLOG, Database, Proxy, Wire, arelay, eventually, output, server, tool};

const POSTS: &str = "SELECT count(*) FROM posts";

#[test]
fn a_reload_takes_effect_at_the_next_transaction() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = []");
    let (mut busy, mut idle) = (proxy.connect(), proxy.connect());
    idle.exchange(&[parse("s", POSTS), sync()].concat());
    busy.ok("BEGIN");
    proxy.reload("chain = ['soft_delete']");
    assert_eq!([busy.value(POSTS), idle.prepared("s", &[]).rows().concat()], ["6", "4"]);
    busy.ok("COMMIT");
    assert_eq!(busy.value(POSTS), "4");

    for (count, broken) in [(1, "chain = ['nothing']"), (2, "")] {
        std::fs::write(proxy.path("arelay.toml"), broken).unwrap();
        eventually("the fault to be logged", || proxy.metric("arelay_failed_reloads_total") == count);
        assert_eq!(proxy.connect().value(POSTS), "4");
    }
    // As Kubernetes does it.
    std::fs::write(proxy.path("target.toml"), "chain = []").unwrap();
    std::os::unix::fs::symlink("target.toml", proxy.path("link")).unwrap();
    std::fs::rename(proxy.path("link"), proxy.path("arelay.toml")).unwrap();
    eventually("the new target", || idle.value(POSTS) == "6");
}

#[test]
fn reloads_under_load_never_let_a_row_through() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['tenant']");
    std::thread::scope(|scope| {
        let reloading = scope.spawn(|| {
            (0..20)
                .for_each(|round| proxy.reload(["chain = ['soft_delete', 'tenant']", "chain = ['tenant']"][round % 2]))
        });
        let mut client = proxy.tenant("2");
        client.exchange(&[parse("s", POSTS), describe('S', "s"), sync()].concat());
        while !reloading.is_finished() {
            assert!(
                [client.prepared("s", &[]).rows().concat(), client.value(POSTS)]
                    .iter()
                    .all(|count| count == "1" || count == "2")
            );
        }
    });
}

#[test]
fn sigterm_lets_transactions_finish() {
    let database = Database::new(BLOG);
    let mut proxy = database.proxy("timeouts.drain = '3s'");
    let [mut idle, mut finishing, mut stuck] = [(); 3].map(|()| proxy.connect());
    finishing.ok("BEGIN; DELETE FROM tags");
    stuck.ok("BEGIN; DELETE FROM posts");
    proxy.signal("TERM");
    assert_eq!(idle.until_end().code(), "57P01");
    assert!(proxy.try_connect(&[]).is_err() && proxy.get("/readyz").starts_with("HTTP/1.1 503"));
    finishing.ok("COMMIT");
    assert_eq!([finishing.until_end().code(), stuck.until_end().code()], ["57P01"; 2]);
    assert!(proxy.wait().success());
    assert_eq!(database.run(&format!("SELECT count(*) FROM tags; {POSTS}")).rows(), ["0", "6"]);
}

#[test]
fn health_and_metrics() {
    let database = Database::new(BLOG);
    let proxy = database.proxy("chain = ['tenant']");
    let mut client = proxy.tenant("1");
    client.ok(&format!("{POSTS}; {POSTS}"));
    client.query("TRUNCATE posts");
    client.query("INSERT INTO posts VALUES (9, 2)");
    let tenant = |name: &str| proxy.metric(&format!("arelay_{name}_total{{middleware=\"tenant\"}}"));
    assert_eq!((tenant("rewrites"), tenant("refusals"), proxy.metric("arelay_connections ")), (3, 2, 1));
    assert!(
        proxy.metric("arelay_request_duration_seconds_count") >= 3 && proxy.metric("arelay_shape_cache_entries") > 0
    );

    let lost = Proxy::start("postgres:///?host=/nonexistent", "postgres", "");
    assert_eq!(lost.try_connect(&[]).err().unwrap().code(), "08001");
    for (proxy, flags, healthy) in [(&proxy, &["--ready"][..], true), (&lost, &[], true), (&lost, &["--ready"], false)]
    {
        std::fs::write(proxy.path("probe.toml"), format!("admin.listen = '127.0.0.1:{}'", proxy.admin_port())).unwrap();
        assert_eq!(
            arelay()
                .args(["health", "--config"])
                .arg(proxy.path("probe.toml"))
                .args(flags)
                .output()
                .unwrap()
                .status
                .success(),
            healthy
        );
    }
}

#[test]
fn limits_on_connections() {
    let database = Database::new("");
    let proxy = database.proxy("limits.connections = 2\ntimeouts.login = '1s'");
    let mut clients = vec![proxy.connect(), proxy.connect()];
    assert_eq!(proxy.try_connect(&[]).err().unwrap().code(), "53300");
    clients.pop();
    eventually("a place to be free", || proxy.try_connect(&[]).is_ok());
    let mut slow = Wire::raw(proxy.port).unwrap();
    slow.send(&[0, 0, 1, 0]);
    assert_eq!(slow.until_end().code(), "08004");
    let mut large = Wire::raw(proxy.port).unwrap();
    large.send(&[0, 1, 0, 0]);
    assert_eq!(large.until_end().code(), "08P01");
}

#[test]
fn unix_sockets_and_several_hosts() {
    let (folder, cluster) = (tempfile::tempdir().unwrap(), server());
    let upstream = format!("postgres:///?host=/nonexistent,{}&port={}", cluster.folder.display(), cluster.port);
    let _proxy = Proxy::start(&upstream, "postgres", &format!("listen = {:?}", folder.path()));
    let psql = output(
        Command::new(tool("psql"))
            .args(["-XAt", "-U", "postgres", "-p", "6543", "-c", "SHOW arelay.client_address", "-h"])
            .arg(folder.path()),
    );
    assert_eq!(psql, "[local]\n");
}

#[test]
fn running_out_of_descriptors_passes() {
    let mut command = Command::new("sh");
    command.args(["-c", r#"ulimit -n 64; exec "$0" "$@""#, env!("CARGO_BIN_EXE_arelay")]);
    let proxy =
        Proxy::launch(command, &format!("postgres://127.0.0.1:{}", server().port), "postgres", "threads = 1", &[]);
    let mut early = proxy.connect();
    let crowd: Vec<_> = (0..100).map(|_| Wire::raw(proxy.port).unwrap()).collect();
    eventually("the descriptors to run out", || proxy.log().contains("cannot accept"));
    assert_eq!(early.value("SELECT 1"), "1");
    drop(crowd);
    eventually("a new connection", || proxy.try_connect(&[]).is_ok());
}

/// Sends are batched only while several clients are busy at once.
#[test]
fn busy_clients_with_and_without_io_uring() {
    let database = Database::new(BLOG);
    for config in ["", "io_uring = false"] {
        let proxy = database.proxy(&format!("chain = ['soft_delete']\nthreads = 1\n{config}"));
        assert!(config.is_empty() || proxy.log().contains("io_uring=false"));
        std::thread::scope(|scope| {
            for letter in 'a'..='h' {
                let (mut client, mut random) = (proxy.connect(), fastrand::Rng::with_seed(letter.into()));
                scope.spawn(move || {
                    for _ in 0..100 {
                        let text = letter.to_string().repeat(1 << random.u8(..18));
                        assert!(client.extended("SELECT $1 FROM posts", &[&text]).rows() == [text.as_str(); 4]);
                    }
                });
            }
        });
    }
}

#[test]
fn a_log_that_nobody_reads_stalls_no_client() {
    let database = Database::new("");
    let pipe = tempfile::tempdir().unwrap();
    // The reader takes only the lines of the start. The pipe stays open, because the proxy has both its ends.
    let script = r#"mkfifo "$PIPE"; sed /threads=/q <"$PIPE" >&2 & exec "$0" "$@" 2<>"$PIPE""#;
    let mut command = Command::new("sh");
    command.args(["-c", script, env!("CARGO_BIN_EXE_arelay")]).env("PIPE", pipe.path().join("log"));
    let proxy = Proxy::launch(command, &database.upstream, &database.name, "chain = ['log']", &[]);
    let (mut client, names) = (proxy.connect(), vec!["pg_backend_pid()"; 500].join(" + "));
    for _ in 0..1500 {
        client.ok(&format!("SELECT {names}"));
    }
    assert!(proxy.metric("arelay_log_dropped_lines_total") > 0);
}

#[test]
fn threads_that_cannot_be_made_are_done_without() {
    let limited = |megabytes: usize| {
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!(r#"ulimit -v {}; exec "$0" "$@""#, megabytes << 10),
            env!("CARGO_BIN_EXE_arelay"),
        ]);
        command
    };
    let (database, long) = (Database::new(BLOG), format!("{POSTS} WHERE {}true", "id > 0 AND ".repeat(500)));
    let upstream = format!("postgres://localhost:{}", database.port);
    let proxy = Proxy::launch(limited(3000), &upstream, &database.name, "chain = ['soft_delete']\nthreads = 64", &[]);
    assert!(proxy.log().contains("of 64 workers"));
    assert_eq!([(); 9].map(|()| proxy.connect().value(&long)), ["4"; 9]);
    let done = limited(500).args(["run", "--listen", "127.0.0.1:0", "--upstream", &upstream]).output().unwrap();
    assert!(!done.status.success() && String::from_utf8_lossy(&done.stderr).contains("address space"), "{done:?}");
}
