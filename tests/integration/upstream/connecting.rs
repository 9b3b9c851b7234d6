//! The upstream's connection string, and servers that behave in less usual ways.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use crate::commands::check::run;
use crate::support::wire::*;
use crate::support::{Cluster, Database, Proxy, Wire, eventually, server, tool};

/// The result or the error.
pub fn psql(proxy: &Proxy, options: &str, sql: &str) -> String {
    let target =
        format!("host=127.0.0.1 port={} dbname=postgres password=hunter2 sslmode=disable {options}", proxy.port);
    let done = Command::new(tool("psql")).args(["-XAtw", &target, "-c", sql]).output().unwrap();
    String::from_utf8([done.stdout, done.stderr].concat()).unwrap().trim().to_owned()
}

/// A server that reads each startup message, and then does as `serve` says.
fn mock(serve: impl Fn(TcpStream) + Send + 'static) -> Proxy {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let upstream = format!("postgres://{}?sslmode=disable", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut length = [0; 4];
            stream.read_exact(&mut length).unwrap();
            stream.read_exact(&mut vec![0; u32::from_be_bytes(length) as usize - 4]).unwrap();
            serve(stream);
        }
    });
    Proxy::start(&upstream, "postgres", "chain = ['tenant']")
}

fn request(code: u8, data: &str) -> Vec<u8> {
    message(b'R', &[&[0, 0, 0, code], data.as_bytes()].concat())
}

#[test]
fn a_hosted_services_parameters_have_libpqs_meanings() {
    let upstream = format!(
        "host=db.invalid hostaddr=127.0.0.1 port={} application_name=shop options='-c work_mem=7MB -c lock_timeout=3 -c arelay.a=b' \
        keepalives=1 keepalives_idle=30 keepalives_interval=5 keepalives_count=3 tcp_user_timeout=9000 gssencmode=disable \
        channel_binding=prefer sslnegotiation=postgres sslsni=1 sslcompression=0 require_auth=!password",
        server().port
    );
    let proxy = Proxy::start(&upstream, "postgres", "");
    let settings = "SHOW application_name; SHOW work_mem; SHOW lock_timeout; SHOW arelay.a";
    assert_eq!(proxy.connect().value(settings), "shop,7MB,3ms,b");
    let own = [("application_name", "mine"), ("options", "-c work_mem=8MB")];
    assert_eq!(proxy.connect_with(&own).value(settings), "mine,8MB,3ms,b");
    let strict = Proxy::start(&format!("{upstream} require_auth=scram-sha-256"), "postgres", "");
    assert!(strict.try_connect(&[]).err().unwrap().mentions("require_auth rules out"));

    for (parameter, reason) in [
        ("channel_binding=require", "give upstream a user and a password"),
        ("gssencmode=require", "only with TLS"),
        ("passfile=x", "does not read libpq's files"),
        ("sslnegotiation=direct", "needs sslmode=require"),
        ("target_session_attrs=primry", "did you mean \"primary\""),
        ("hostaddr=localhost", "in numbers"),
    ] {
        let (succeeded, text) = run("", &["check", "--upstream", &format!("host=/nonexistent {parameter}")]);
        assert!(!succeeded && text.contains(reason), "{text}");
    }
}

#[test]
#[cfg_attr(on_pool, ignore = "it counts on a new connection for each client")]
fn a_silent_host_is_waited_for_once_and_used_when_it_is_back() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let ports = [silent.local_addr().unwrap().port(), server().port];
    let upstream = format!("host=localhost,localhost port={},{} connect_timeout=2 sslmode=disable", ports[0], ports[1]);
    let proxy = Proxy::start(&upstream, "postgres", "");
    let started = std::time::Instant::now();
    for _ in 0..10 {
        proxy.connect();
    }
    silent.set_nonblocking(true).unwrap();
    let attempts = silent.incoming().map_while(Result::ok).count() as u64;
    assert!((1..=1 + started.elapsed().as_secs() / 2).contains(&attempts), "{attempts}");
    silent.set_nonblocking(false).unwrap();
    std::thread::spawn(move || {
        for mut stream in silent.incoming().flatten() {
            let _ =
                stream.read(&mut [0; 999]).and_then(|_| stream.write_all(&message(b'E', b"SFATAL\0C28P01\0Mback\0\0")));
        }
    });
    eventually("the first host to be tried again", || {
        proxy.try_connect(&[]).is_err_and(|reply| reply.mentions("back"))
    });
}

#[test]
#[cfg_attr(on_pool, ignore = "its mock server takes only a relayed login")]
fn gssapis_last_token_gets_no_answer() {
    let proxy = mock(|mut stream| {
        for token in [request(7, ""), request(8, "second")] {
            stream.write_all(&token).and_then(|()| stream.read_exact(&mut [0; 6])).unwrap();
        }
        stream.write_all(&[request(8, "last"), request(0, ""), message(b'Z', b"I")].concat()).unwrap();
        let _ = stream.read(&mut [0]);
    });
    let mut client = Wire::raw(proxy.port).unwrap();
    client.send(&startup(3 << 16, &[("user", "postgres")]));
    for _ in 0..2 {
        assert_eq!(client.until(b"R").shape(), "R");
        client.send(&message(b'p', b"t"));
    }
    assert_eq!(client.until(b"Z").shape(), "RRZ");
}

#[test]
#[cfg_attr(on_pool, ignore = "its mock server does not answer the pool's queries")]
fn an_old_server_is_named_as_the_cause() {
    let proxy = mock(|mut stream| {
        let version = message(b'S', b"server_version\x0012.22 (Debian)\0");
        stream.write_all(&[request(0, ""), version, message(b'Z', b"I")].concat()).unwrap();
        let mut header = [0; 5];
        stream
            .read_exact(&mut header)
            .and_then(|()| stream.read_exact(&mut vec![0; usize::from(header[4]) - 4]))
            .unwrap();
        stream.write_all(&[message(b'E', b"SERROR\0C22P02\0Mrefused\0\0"), message(b'Z', b"I")].concat()).unwrap();
    });
    let reply = proxy.tenant("1").query("TABLE posts");
    assert!(reply.code() == "0A000" && reply.mentions("arelay needs PostgreSQL 13 or later"), "{reply:?}");
}

#[test]
fn a_server_that_takes_no_logins_is_not_ready() {
    let cluster = Cluster::start(&[], &[]);
    let proxy = Proxy::start(&format!("postgres://nobody@127.0.0.1:{}", cluster.port), "postgres", "");
    assert!(proxy.get("/readyz").starts_with("HTTP/1.1 200"));
    let _keeps_it_up = cluster.admin();
    cluster.daemon.signal("TERM");
    eventually("the shutdown to show", || proxy.get("/readyz").ends_with("is shutting down\n"));
    assert!(proxy.get("/readyz").starts_with("HTTP/1.1 503"));
}

const SLEEPERS: &str =
    "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()";

#[test]
#[cfg_attr(on_pool, ignore = "a pooled client's cancel key is known to its own proxy alone")]
fn a_cancel_works_through_another_proxy() {
    let database = Database::new("");
    let [own, other] = [(); 2].map(|()| database.proxy(""));
    let mut client = own.connect();
    client.send(&query("SELECT pg_sleep(100)"));
    eventually("the query to run", || database.run(SLEEPERS).rows() == ["1"]);
    Wire::cancel(other.port, &client.key);
    assert_eq!(client.until(b"Z").code(), "57014");
}

#[test]
fn the_server_learns_that_a_client_has_gone() {
    let database = Database::new("CREATE TABLE kept (id int)");
    let proxy = Proxy::start(&format!("postgres://127.0.0.1:{}", database.port), &database.name, "");
    let mut client = proxy.connect();
    client.send(&query("SELECT pg_sleep(0.2); INSERT INTO kept VALUES (1)"));
    drop(client);
    eventually("the write, which nothing asks the server to stop", || database.run("TABLE kept").rows() == ["1"]);
}

#[test]
#[cfg_attr(not(pg14), ignore = "client_connection_check_interval needs PostgreSQL 14")]
fn the_server_ends_the_query_of_a_client_that_has_gone() {
    let database = Database::new("");
    let proxy = Proxy::start(&format!("postgres://127.0.0.1:{}", database.port), &database.name, "");
    let mut client = proxy.connect_with(&[("client_connection_check_interval", "50")]);
    client.send(&query("SELECT pg_sleep(100)"));
    eventually("the query to run", || database.run(SLEEPERS).rows() == ["1"]);
    drop(client);
    eventually("the query to end", || database.run(SLEEPERS).rows() == ["0"]);
}
