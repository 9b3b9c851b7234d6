//! TLS and authentication, with psql as the client.

use std::io::{Read, Write};
use std::process::Command;
use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};

use crate::support::wire::startup;
use crate::support::{Cluster, Proxy, Wire, arelay, eventually, server, tool};

pub struct Certificates {
    pub root: String,
    pub cert: String,
    pub key: String,
}

impl Certificates {
    /// A certificate for `localhost`, from a root of its own.
    pub fn new() -> Self {
        let (mut root, root_key, key) =
            (CertificateParams::default(), KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
        root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        root.distinguished_name.push(rcgen::DnType::CommonName, "test root");
        let signed = root.self_signed(&root_key).unwrap();
        let cert = CertificateParams::new(["localhost".to_owned()])
            .unwrap()
            .signed_by(&key, &Issuer::new(root, root_key))
            .unwrap();
        Self { root: signed.pem(), cert: cert.pem(), key: key.serialize_pem() }
    }
}

static SECURE: LazyLock<(Cluster, Certificates)> = LazyLock::new(|| {
    let certificates = Certificates::new();
    let cluster = Cluster::start(&["ssl=on"], &[("server.crt", &certificates.cert), ("server.key", &certificates.key)]);
    cluster.admin().ok("CREATE ROLE sam LOGIN PASSWORD 'hunter2' IN ROLE by_scram; CREATE ROLE pat LOGIN PASSWORD 'hunter2' IN ROLE by_password;
        CREATE ROLE tess LOGIN PASSWORD 'hunter2' IN ROLE needs_tls; CREATE ROLE old LOGIN PASSWORD 'hunter2' VALID UNTIL '2001-01-01';
        CREATE ROLE finder LOGIN PASSWORD 'hunter2' IN ROLE by_scram; GRANT SELECT ON pg_shadow TO finder;
        SET password_encryption = md5; CREATE ROLE meg LOGIN PASSWORD 'hunter2' IN ROLE by_md5");
    (cluster, certificates)
});

const TLS: &str = "[tls]\ncert = 'own.crt'\nkey = 'own.key'\n";

fn start(host: &str, parameters: &str, config: &str) -> Proxy {
    let ((cluster, theirs), own) = (&*SECURE, Certificates::new());
    let verifiers = cluster
        .admin()
        .rows("SELECT format('\"%s\" \"%s\"', rolname, rolpassword) FROM pg_authid WHERE rolname = 'tess'")
        .concat();
    let roots = tempfile::tempdir().unwrap();
    [("theirs", &theirs.root), ("other", &own.root)]
        .iter()
        .for_each(|(name, pem)| std::fs::write(roots.path().join(name), pem).unwrap());
    let upstream =
        format!("postgres://{host}:{}?{}", cluster.port, parameters.replace("ROOTS", roots.path().to_str().unwrap()));
    Proxy::launch(
        arelay(),
        &upstream,
        "postgres",
        config,
        &[("own.crt", &own.cert), ("own.key", &own.key), ("root.crt", &own.root), ("users", &verifiers)],
    )
}

/// Whether the server's side has TLS, or the error.
fn log_in(proxy: &Proxy, options: &str) -> String {
    let target = format!(
        "host=localhost hostaddr=127.0.0.1 port={} dbname=postgres password=hunter2 sslmode=disable {options}",
        proxy.port
    );
    let done = Command::new(tool("psql"))
        .args(["-XAtw", &target, "-c", "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"])
        .current_dir(&proxy.folder)
        .output()
        .unwrap();
    assert!(!proxy.log().contains("hunter2"));
    String::from_utf8([done.stdout, done.stderr].concat()).unwrap().trim().to_owned()
}

#[test]
fn every_method_is_relayed() {
    let proxy = start("127.0.0.1", "sslmode=require", TLS);
    for user in ["sam", "meg", "pat", "tess"] {
        assert_eq!(log_in(&proxy, &format!("user={user}")), "t");
        assert!(log_in(&proxy, &format!("user={user} password=wrong")).contains("password authentication failed"));
    }
    assert!(log_in(&proxy, "user=sam sslmode=require").contains("mode = \"terminate\""));
    assert_eq!(log_in(&proxy, "user=sam sslmode=require channel_binding=disable"), "t");
}

#[test]
fn sslmode_has_libpqs_meanings() {
    for (host, parameters, user, expected) in [
        ("127.0.0.1", "sslmode=disable", "sam", "f"),
        ("127.0.0.1", "sslmode=allow", "sam", "f"),
        ("127.0.0.1", "sslmode=allow", "tess", "t"),
        ("127.0.0.1", "", "sam", "t"),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=ROOTS/theirs", "sam", "t"),
        ("localhost", "sslmode=verify-full&sslrootcert=ROOTS/theirs", "sam", "t"),
        ("127.0.0.1", "sslmode=verify-full&sslrootcert=ROOTS/theirs", "sam", "not valid for name"),
        ("localhost", "sslmode=require&sslrootcert=ROOTS/other", "sam", "invalid peer certificate"),
    ] {
        let result = log_in(&start(host, parameters, ""), &format!("user={user}"));
        assert!(
            if expected.len() == 1 { result == expected } else { result.contains(expected) },
            "{parameters}: {result}"
        );
    }
    let plain = Proxy::start(&format!("postgres://127.0.0.1:{}?sslmode=require", server().port), "postgres", "");
    assert_eq!(plain.try_connect(&[]).err().unwrap().code(), "08001");
}

#[test]
fn terminated_scram_binds_both_channels() {
    for source in ["file = 'users'", "user = 'finder'\npassword = 'hunter2'"] {
        let proxy = start("127.0.0.1", "sslmode=require", &format!("{TLS}[auth]\nmode = 'terminate'\n{source}"));
        assert_eq!(log_in(&proxy, "user=tess sslmode=verify-full sslrootcert=root.crt channel_binding=require"), "t");
        assert_eq!(log_in(&proxy, "user=tess"), "t");
        let wrong = log_in(&proxy, "user=tess password=wrong");
        assert!(wrong.contains("password authentication failed"));
        // The server would trust these two.
        for user in ["nobody", "old", "postgres"] {
            assert_eq!(log_in(&proxy, &format!("user={user}")), wrong.replace("tess", user));
        }
    }
}

#[test]
fn tls_can_be_required_and_certificates_reload() {
    let proxy = start("127.0.0.1", "", &format!("{TLS}required = true"));
    assert!(log_in(&proxy, "user=postgres").contains("requires TLS"));
    let (next, verified) = (Certificates::new(), "user=postgres sslmode=verify-full sslrootcert=root.crt");
    assert_eq!(log_in(&proxy, verified), "t");
    [("own.crt", &next.cert), ("own.key", &next.key), ("root.crt", &next.root)]
        .iter()
        .for_each(|(name, pem)| std::fs::write(proxy.path(name), pem).unwrap());
    eventually("the new certificate", || log_in(&proxy, verified) == "t");
}

#[test]
#[allow(deprecated, reason = "the only provider that is built is ring")]
fn direct_tls_and_early_plaintext() {
    use rustls::pki_types::{CertificateDer, pem::PemObject};
    let proxy = start("127.0.0.1", "", TLS);
    let hello = startup(3 << 16, &[("user", "postgres")]);
    for (protocols, first) in [(vec![b"postgresql".to_vec()], b'R'), (Vec::new(), b'E')] {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(proxy.path("root.crt")).unwrap()).unwrap();
        let mut config = rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = protocols;
        let connection = rustls::ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap();
        let (mut stream, mut answer) =
            (rustls::StreamOwned::new(connection, Wire::raw(proxy.port).unwrap().stream.into_inner()), [0]);
        stream.write_all(&hello).and_then(|()| stream.read_exact(&mut answer)).unwrap();
        assert_eq!(answer[0], first);
    }
    let (mut early, mut answer) = (Wire::raw(proxy.port).unwrap(), Vec::new());
    early.send(&[&[0, 0, 0, 8, 4, 210, 22, 47], &hello[..]].concat());
    let _ = early.stream.read_to_end(&mut answer);
    // At most the `S` and a TLS alert.
    assert!(answer.len() <= 8, "{answer:?}");
}

#[test]
fn replication_is_relayed_unless_something_is_locked() {
    let upstream = format!("postgres://127.0.0.1:{}", server().port);
    let proxy = Proxy::start(&upstream, "postgres", "chain = ['soft_delete']");
    assert_eq!(proxy.connect_with(&[("replication", "true")]).rows("IDENTIFY_SYSTEM").len(), 1);
    let proxy = Proxy::start(&upstream, "postgres", "chain = ['tenant']");
    assert_eq!(
        ["true", "database"].map(|kind| proxy.try_connect(&[("replication", kind)]).err().unwrap().code()),
        ["42501"; 2]
    );
}
