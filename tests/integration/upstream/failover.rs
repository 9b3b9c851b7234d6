//! A real primary and standby.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::support::wire::{query, run, sync};
use crate::support::{Cluster, Proxy, eventually};
use crate::upstream::connecting::psql;

fn pair(schema: &str) -> (Cluster, Cluster) {
    let primary = Cluster::start(&[], &[]);
    primary.admin().ok(&format!("CREATE ROLE sam LOGIN PASSWORD 'hunter2' IN ROLE by_scram; {schema}"));
    let standby = primary.standby(&[]);
    (primary, standby)
}

#[test]
fn clients_that_reconnect_write_to_the_promoted_standby() {
    let (primary, standby) = pair("CREATE TABLE notes (tenant_id int, owner int)");
    let upstream =
        format!("postgres://127.0.0.1:{},127.0.0.1:{}?target_session_attrs=read-write", standby.port, primary.port);
    let (proxy, new_port) = (Proxy::start(&upstream, "postgres", "chain = ['tenant']"), standby.port.to_string());
    let (is_over, writes) = (AtomicBool::new(false), [(); 2].map(|()| [(); 4].map(|()| AtomicUsize::new(0))));
    let work = |number: usize| {
        let tenant = (1 + number % 2).to_string();
        while !is_over.load(Relaxed) {
            let Ok(mut client) = proxy.try_connect(&[("arelay.tenant_id", &tenant)]) else {
                std::thread::sleep(std::time::Duration::from_millis(20));
                continue;
            };
            while !is_over.load(Relaxed) {
                let insert = run("INSERT INTO notes (owner) VALUES ($1) RETURNING inet_server_port()", &[&tenant]);
                // A connection that has just been closed says nothing more.
                let [written, read] =
                    [[insert, sync()].concat(), query("SELECT DISTINCT owner FROM notes")].map(|bytes| {
                        client.send(&bytes);
                        client.until_or_end(b"Z")
                    });
                assert!(
                    written.code() != "25006" && read.rows().iter().all(|owner| *owner == tenant),
                    "{written:?} {read:?}"
                );
                if !read.shape().ends_with("CZ") {
                    break;
                }
                writes[usize::from(written.rows() == [new_port.as_str()])][number].fetch_add(1, Relaxed);
            }
        }
    };
    std::thread::scope(|scope| {
        let clients = [0, 1, 2, 3].map(|number| scope.spawn(move || work(number)));
        let have_written = |server: usize| {
            writes[server].iter().all(|count| count.load(Relaxed) > 20)
                || clients.iter().any(|client| client.is_finished())
        };
        eventually("writes to the primary", || have_written(0));
        drop(primary);
        standby.admin().ok("SELECT pg_promote()");
        eventually("writes to the promoted standby", || have_written(1));
        is_over.store(true, Relaxed);
    });
    assert_eq!(standby.admin().value("SELECT count(*) FROM notes WHERE owner IS DISTINCT FROM tenant_id"), "0");
}

#[test]
fn each_kind_of_server_is_found_with_each_kind_of_login() {
    let (primary, standby) = pair("");
    let proxy = |ports: [u16; 2], more: &str, config: &str| {
        Proxy::start(&format!("host=127.0.0.1,localhost port={},{} {more}", ports[0], ports[1]), "postgres", config)
    };
    let (standby_first, primary_first) = ([standby.port, primary.port], [primary.port, standby.port]);
    let recovers = |proxy: &Proxy, user: &str| psql(proxy, &format!("user={user}"), "SELECT pg_is_in_recovery()");
    for (ports, target, expected) in [
        (standby_first, "any", "t"),
        (standby_first, "primary", "f"),
        (standby_first, "read-write", "f"),
        (primary_first, "standby", "t"),
        (primary_first, "read-only", "t"),
        (primary_first, "prefer-standby", "t"),
        ([primary.port; 2], "prefer-standby", "f"),
    ] {
        let target = format!("target_session_attrs={target}");
        assert_eq!(recovers(&proxy(ports, &target, ""), "postgres"), expected, "{target}");
        assert_eq!(
            recovers(&proxy(ports, &format!("{target} user=sam password=hunter2"), ""), "sam"),
            expected,
            "{target}"
        );
        assert_eq!(
            recovers(&proxy(ports, &target, "auth = { mode = 'terminate', user = 'postgres' }"), "sam"),
            expected,
            "{target}"
        );
    }
    let blind = proxy(standby_first, "target_session_attrs=primary", "");
    assert!(recovers(&blind, "sam").contains("Connect again"));
    assert_eq!([(); 2].map(|()| recovers(&blind, "sam")), ["f"; 2]);

    let lost = proxy([standby.port; 2], "target_session_attrs=primary user=postgres", "");
    assert!(recovers(&lost, "postgres").contains("it is a standby"));
    assert!(lost.get("/readyz").starts_with("HTTP/1.1 503"));
}
