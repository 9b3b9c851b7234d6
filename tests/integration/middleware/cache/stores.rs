//! Stores as they are run in production, and ones that are set up wrongly.

use super::store::Store;
use super::{NEWEST, SCHEMA};
use crate::accept::security::Certificates;
use crate::commands::check::run;
use crate::support::{Daemon, Database, Proxy, arelay, eventually, free_port};

#[test]
fn check_names_what_is_wrong_with_a_store() {
    for (kind, options, login, expected) in [
        ("redis", "--requirepass hunter2", ":hunter2@", ""),
        ("cluster", "", "", ""),
        ("memcached", "", "", ""),
        ("redis", "--requirepass other", ":hunter2@", "does not take the password"),
        ("redis", "--requirepass other", "", "wants a password"),
        ("redis", "--rename-command EVAL gone", "", "unknown command 'EVAL'"),
        ("memcached", "-C", "", "compare-and-swap"),
    ] {
        let store = Store::with(kind, options);
        let (succeeded, text) = run(store.config("'cache'").replace("://", &format!("://{login}")), &["check"]);
        assert!(succeeded == expected.is_empty() && text.contains(expected), "{kind} {options}: {text}");
        assert!(!text.contains("hunter2") && !text.contains("its store cannot be reached"), "{text}");
    }
    let mut store = Store::new("redis");
    store.stop();
    let (succeeded, text) = run(store.config("'cache'"), &["check"]);
    assert!(succeeded && text.contains("its store cannot be reached"), "{text}");
}

#[test]
fn memcached_without_compare_and_swap_is_not_used() {
    let (store, database) = (Store::with("memcached", "-C"), Database::new(SCHEMA));
    let proxy = database.proxy(&store.config("'cache'"));
    for _ in 0..5 {
        assert_eq!(proxy.connect().ok(NEWEST).comparable(), database.run(NEWEST));
    }
    eventually("a warning", || proxy.log().contains("compare-and-swap"));
    assert_eq!(proxy.metric("arelay_cache_hits_total"), 0);
}

#[test]
fn redis_over_tls() {
    let (folder, port, certificates, database) =
        (Daemon::folder(), free_port(), Certificates::new(), Database::new(SCHEMA));
    let root = folder.path().join("root.crt");
    for (name, text) in
        [("root.crt", &certificates.root), ("own.crt", &certificates.cert), ("own.key", &certificates.key)]
    {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let arguments = format!(
        "--port 0 --tls-port {port} --bind 127.0.0.1 --tls-cert-file own.crt --tls-key-file own.key --tls-auth-clients no"
    );
    let _redis =
        Daemon::start(folder, "redis-server", &arguments.split(' ').map(str::to_owned).collect::<Vec<_>>(), port);
    let config = Store::new("memory").config("'cache'").replace("'memory'", &format!("'rediss://localhost:{port}'"));
    let mut command = arelay();
    command.env("SSL_CERT_FILE", root);
    let proxy = Proxy::launch(command, &database.upstream, &database.name, &config, &[]);
    for _ in 0..3 {
        assert_eq!(proxy.connect().ok(NEWEST).comparable(), database.run(NEWEST));
    }
    assert_eq!(proxy.metric("arelay_cache_hits_total"), 2);
    let (succeeded, text) = run(&config, &["check"]);
    assert!(!succeeded && text.contains("certificate"), "{text}");
}

#[test]
fn an_idle_connection_that_the_store_closed_is_no_outage() {
    let database = Database::new(SCHEMA);
    let stores = ["redis", "memcached"].map(Store::new);
    let proxies = stores.each_ref().map(|store| {
        database.proxy(&store.config("'cache'").replace("store = ", "without_store = 'refuse'\nstore = "))
    });
    let write_at_once = |proxy: &Proxy| {
        std::thread::scope(|scope| {
            for id in 1..9 {
                scope.spawn(move || proxy.connect().ok(&format!("UPDATE messages SET price = 1 WHERE id = {id}")));
            }
        });
    };
    for proxy in &proxies {
        write_at_once(proxy);
        proxy.connect().ok(NEWEST);
    }
    std::thread::sleep(std::time::Duration::from_millis(3500));
    for proxy in &proxies {
        proxy.connect().ok(NEWEST);
        write_at_once(proxy);
        assert!(proxy.metric("arelay_cache_hits_total") == 1 && !proxy.log().contains("cannot be reached"));
    }
}
