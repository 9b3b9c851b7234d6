//! Certificates that `openssl` makes, as PostgreSQL's manual does it. libpq is the oracle.

use std::process::Command;

use crate::support::{Cluster, Proxy, arelay, output, tool};
use crate::upstream::connecting::psql;

const USES_TLS: &str = "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

/// Without extensions, `openssl x509` makes version 1 before OpenSSL 3.2.
const RECIPE: &str = r#"set -e
    printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=9\n' >ca.cnf; touch index
    openssl req -new -x509 -nodes -days 9 -newkey rsa:2048 -out root.crt -keyout root.key -subj /CN=root
    openssl req -new -nodes $KEY -out server.csr -keyout server.key -subj /CN=localhost
    openssl x509 -req -in server.csr -days 9 -CA root.crt -CAkey root.key -CAcreateserial -out server.crt
    ca() { openssl ca -config ca.cnf -cert root.crt -keyfile root.key "$@"; }
    ca -gencrl -out empty.crl; ca -revoke server.crt; ca -gencrl -out revoked.crl
    mkdir lists .postgresql; cp revoked.crl lists; openssl rehash lists; cp revoked.crl .postgresql/root.crl"#;

fn secure_cluster(key: &str) -> (Cluster, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    output(Command::new("sh").args(["-c", RECIPE]).env("KEY", key).current_dir(&folder));
    let [cert, key] =
        ["server.crt", "server.key"].map(|name| std::fs::read_to_string(folder.path().join(name)).unwrap());
    let cluster = Cluster::start(&["ssl=on"], &[("server.crt", &cert), ("server.key", &key)]);
    cluster.admin().ok("CREATE ROLE sam LOGIN PASSWORD 'hunter2' IN ROLE by_scram");
    (cluster, folder)
}

#[test]
fn certificates_are_accepted_and_refused_as_libpq_does() {
    for key in ["-newkey rsa:2048", "-newkey ec -pkeyopt ec_paramgen_curve:secp521r1"] {
        let (cluster, folder) = secure_cluster(key);
        let home = folder.path().to_str().unwrap();
        for (parameters, home, expected) in [
            ("sslmode=prefer", "/nonexistent", "t"),
            ("sslmode=require channel_binding=require", "/nonexistent", "t"),
            ("sslmode=verify-full sslrootcert=root.crt ssl_max_protocol_version=TLSv1.2", "/nonexistent", "t"),
            ("sslmode=verify-full sslrootcert=root.crt sslcrl=empty.crl", home, "t"),
            ("sslmode=verify-full sslrootcert=root.crt host=127.0.0.1", "/nonexistent", "not valid for name"),
            ("sslmode=verify-ca sslrootcert=root.crt sslcrl=revoked.crl", "/nonexistent", "revoked"),
            ("sslmode=verify-ca sslrootcert=root.crt sslcrldir=lists", "/nonexistent", "revoked"),
            ("sslmode=require sslrootcert=root.crt", home, "revoked"),
            ("sslmode=prefer sslrootcert=root.crt", home, "f"),
        ] {
            let upstream = format!(
                "host=localhost hostaddr=127.0.0.1 port={} user=sam password=hunter2 {parameters}",
                cluster.port
            );
            let mut libpq = Command::new(tool("psql"));
            libpq
                .args(["-XAtw", &format!("{upstream} dbname=postgres"), "-c", USES_TLS])
                .env("HOME", home)
                .current_dir(&folder);
            // An older libpq takes the home folder from the user database.
            if std::path::Path::new(home).exists() {
                libpq.env("PGSSLCRL", ".postgresql/root.crl");
            }
            let directly = String::from_utf8(libpq.output().unwrap().stdout).unwrap();
            let mut command = arelay();
            command.env("HOME", home).current_dir(&folder);
            let proxy = Proxy::launch(command, &upstream, "postgres", "", &[]);
            let result = psql(&proxy, "user=sam", USES_TLS);
            let is_refused = expected.len() > 1;
            assert!(if is_refused { result.contains(expected) } else { result == expected }, "{parameters}: {result}");
            assert_eq!(directly.trim(), if is_refused { "" } else { expected }, "{parameters}");
            assert_eq!(proxy.log().contains("has no TLS"), expected == "f");
        }
    }
}

#[test]
fn required_channel_binding_is_never_skipped() {
    let (cluster, folder) = secure_cluster("-newkey rsa:2048");
    let upstream = |user: &str| {
        format!("postgres://{user}:hunter2@127.0.0.1:{}?sslmode=require&channel_binding=require", cluster.port)
    };
    let config = format!(
        "tls = {{ cert = {:?}, key = {:?} }}",
        folder.path().join("server.crt"),
        folder.path().join("server.key")
    );
    let proxy = Proxy::start(&upstream("sam"), "postgres", &config);
    assert_eq!(psql(&proxy, "user=sam sslmode=require channel_binding=require", USES_TLS), "t");
    for login in ["user=sam password=wrong", "user=postgres"] {
        assert!(psql(&proxy, login, USES_TLS).contains("password authentication failed"));
    }
    let trusted = Proxy::start(&upstream("postgres"), "postgres", "");
    assert!(psql(&trusted, "user=postgres", USES_TLS).contains("does not ask for SCRAM"));

    let direct = Proxy::start(&format!("{}&sslnegotiation=direct", upstream("sam")), "postgres", "");
    let result = psql(&direct, "user=sam", USES_TLS);
    assert!(if cluster.version() >= 17 { result == "t" } else { result.contains("needs PostgreSQL 17") }, "{result}");
}
