//! Redis gets another primary. One proxy writes and the other reads.

use super::missed::{READ, read_until_hit, write};
use super::store::{Store, redis};
use super::{INDEXES, SCHEMA};
use crate::support::wire::query;
use crate::support::{Daemon, Database, Proxy, Relay, eventually, free_port};

fn config(url: &str) -> String {
    format!("chain = ['cache']\n[middleware.cache]\nstore = '{url}'\n{INDEXES}")
}

fn node(options: &str) -> (u16, Daemon) {
    let port = free_port();
    let arguments = format!("--port {port} --bind 127.0.0.1 --repl-diskless-sync-delay 0 {options}");
    let arguments: Vec<_> = arguments.split_whitespace().map(str::to_owned).collect();
    (port, Daemon::start(Daemon::folder(), "redis-server", &arguments, port))
}

fn wait_for_link(replica: u16) {
    eventually("the replica", || redis(replica, "INFO replication").contains("master_link_status:up"));
}

/// Each write must be read at once, until both proxies have hits again.
fn keeps_the_promise(writing: &Proxy, reading: &Proxy) {
    let (mut writer, mut reader) = (writing.connect(), reading.connect());
    let before = [writing, reading].map(|proxy| proxy.metric("arelay_cache_hits_total"));
    let mut round = 0;
    eventually("hits", || {
        round += 1;
        writer.ok(&write(&round.to_string()));
        assert_eq!([reader.value(READ), reader.value(READ), writer.value(READ)], [(); 3].map(|()| round.to_string()));
        [writing, reading]
            .iter()
            .zip(before)
            .all(|(proxy, before)| proxy.metric("arelay_cache_hits_total") > before + 20)
    });
}

#[test]
fn an_address_moves_and_the_old_primary_is_a_late_replica() {
    let (database, (old, _old)) = (Database::new(SCHEMA), node(""));
    let (new, _new) = node(&format!("--replicaof 127.0.0.1 {old}"));
    wait_for_link(new);
    let address = Relay::to(old);
    let config = config(&format!("redis://127.0.0.1:{}", address.port));
    let reading = database.proxy(&config);
    let mut reader = reading.connect();
    read_until_hit(&reading, &mut reader, "m1");
    let writing = database.proxy(&config);
    redis(new, "REPLICAOF NO ONE");
    address.redirect(new);
    // It never catches up.
    let nowhere = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    redis(old, &format!("REPLICAOF 127.0.0.1 {}", nowhere.local_addr().unwrap().port()));
    writing.connect().ok(&write("new"));
    assert_eq!(reader.value(READ), "new");
    keeps_the_promise(&writing, &reading);
}

#[test]
fn the_node_of_a_cluster_that_the_url_names_dies() {
    let database = Database::new(SCHEMA);
    let buses = [(); 4].map(|()| free_port());
    let mut nodes: Vec<_> = buses
        .iter()
        .map(|bus| node(&format!("--cluster-enabled yes --cluster-port {bus} --cluster-node-timeout 1000")))
        .collect();
    let ports: Vec<_> = nodes.iter().map(|(port, _)| *port).collect();
    for (port, slots) in ports.iter().zip(["0 5000", "5001 10000", "10001 16383"]) {
        redis(*port, &format!("CLUSTER ADDSLOTSRANGE {slots}"));
    }
    for (port, bus) in ports.iter().zip(buses).skip(1) {
        redis(ports[0], &format!("CLUSTER MEET 127.0.0.1 {port} {bus}"));
    }
    let replicate = format!("CLUSTER REPLICATE {}", redis(ports[0], "CLUSTER MYID").trim());
    eventually("the replica to know its primary", || redis(ports[3], &replicate).contains("OK"));
    wait_for_link(ports[3]);
    let knows_all = |port: &u16| {
        redis(*port, "CLUSTER INFO").contains("state:ok") && redis(*port, "CLUSTER NODES").contains("slave")
    };
    eventually("the cluster", || ports.iter().all(knows_all));
    let [writing, reading] =
        [0, 1].map(|place| database.proxy(&config(&format!("redis://127.0.0.1:{}", ports[place]))));
    keeps_the_promise(&writing, &reading);
    nodes.remove(0).1.signal("KILL");
    keeps_the_promise(&writing, &reading);
    assert!(redis(ports[3], "ROLE").starts_with("master"));
}

#[test]
fn sentinel_names_another_primary() {
    let (database, (old, _old)) = (Database::new(SCHEMA), node(""));
    let (new, _new) = node(&format!("--replicaof 127.0.0.1 {old}"));
    wait_for_link(new);
    let (folder, port) = (Daemon::folder(), free_port());
    let file = folder.path().join("sentinel.conf");
    std::fs::write(&file, format!("port {port}\nbind 127.0.0.1\nsentinel monitor main 127.0.0.1 {old} 1\n")).unwrap();
    std::fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o666)).unwrap();
    let _sentinel = Daemon::start(folder, "redis-server", &["sentinel.conf".to_owned(), "--sentinel".to_owned()], port);
    let writing = database.proxy(&config(&format!("redis+sentinel://127.0.0.1:{},127.0.0.1:{port}/main", free_port())));
    let reading = database.proxy(&config(&format!("redis://127.0.0.1:{port}")));
    keeps_the_promise(&writing, &reading);
    eventually("the failover to start", || redis(port, "SENTINEL FAILOVER main").contains("OK"));
    eventually("the failover", || {
        keeps_the_promise(&writing, &reading);
        redis(port, "SENTINEL GET-MASTER-ADDR-BY-NAME main").contains(&new.to_string())
    });
    drop(_old);
    keeps_the_promise(&writing, &reading);
}

#[test]
fn writers_that_wait_for_a_paused_store_hold_no_other_client_up() {
    let cluster = crate::support::Cluster::start(&["max_connections=200"], &[]);
    let (store, database) = (Store::new("redis"), cluster.database(SCHEMA));
    let config = format!("threads = 1\n{}\n[pool]\nmode = 'session'", store.config("'cache'"));
    let proxy = Proxy::start(&format!("postgres://127.0.0.1:{}", database.port), &database.name, &config);
    let insert = |id: usize| format!("INSERT INTO messages (id) VALUES ({id})");
    let (mut other, mut writers) = (proxy.connect(), [(); 150].map(|()| proxy.connect()));
    for (place, writer) in writers.iter_mut().enumerate() {
        writer.ok(&format!("BEGIN; {}", insert(100 + place)));
    }
    store.signal("STOP");
    for writer in &mut writers {
        writer.send(&query("COMMIT"));
    }
    eventually("a commit", || database.run("SELECT count(*) > 24 FROM messages").rows() == ["t"]);
    for _ in 0..20 {
        other.ok("SELECT 1");
    }
    // No commit has been acknowledged yet.
    for writer in &writers {
        let stream = writer.stream.get_ref();
        stream.set_nonblocking(true).unwrap();
        assert!(stream.peek(&mut [0]).is_err());
        stream.set_nonblocking(false).unwrap();
    }
    assert!(writers.iter_mut().all(|writer| writer.until(b"Z").tags() == ["COMMIT"]));
    store.signal("CONT");
}
