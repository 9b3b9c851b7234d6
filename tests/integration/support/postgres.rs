use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use tempfile::TempDir;

use super::{Daemon, Pooler, Proxy, Relay, Reply, Wire, eventually, free_port, output, repository, unprivileged};

/// A program of PostgreSQL's. `ARELAY_PG_BIN` chooses the server; a client that it lacks is the system's.
pub fn tool(name: &str) -> PathBuf {
    static SYSTEM: LazyLock<PathBuf> =
        LazyLock::new(|| output(&mut Command::new(repository("scripts/pg-bin"))).trim().into());
    let chosen = std::env::var_os("ARELAY_PG_BIN").map(|folder| PathBuf::from(folder).join(name));
    chosen.filter(|path| path.exists()).unwrap_or_else(|| SYSTEM.join(name))
}

pub struct Cluster {
    pub port: u16,
    pub folder: PathBuf,
    pub daemon: Daemon,
    _pooler: Option<Pooler>,
    _relay: Option<Relay>,
    /// What proxies connect to.
    upstream: String,
}

/// The server that most tests share.
pub fn server() -> &'static Cluster {
    static SHARED: LazyLock<Cluster> = LazyLock::new(|| Cluster::start(&[], &[]));
    &SHARED
}

/// Roles whose names start with a method's must use it, and all others are trusted.
const HBA: &str = "local all all trust
hostssl all +needs_tls 127.0.0.1/32 scram-sha-256
host all +needs_tls 127.0.0.1/32 reject
host all +by_scram 127.0.0.1/32 scram-sha-256
host all +by_md5 127.0.0.1/32 md5
host all +by_password 127.0.0.1/32 password
host all all 127.0.0.1/32 trust
host replication all 127.0.0.1/32 trust
";

impl Cluster {
    /// `files` go into the data folder.
    pub fn start(settings: &[&str], files: &[(&str, &str)]) -> Self {
        Self::start_in(Daemon::folder(), settings, files)
    }

    /// Its server finds a locale that is not installed, such as `ru_RU.CP1251`.
    pub fn with_locale(language: &str, charset: &str) -> Self {
        let folder = Daemon::folder();
        let locale = folder.path().join(format!("{language}.{charset}"));
        output(unprivileged(Command::new("localedef").args(["-i", language, "-f", charset]).arg(locale)));
        std::fs::write(folder.path().join("environment"), "export LOCPATH=$PWD").unwrap();
        Self::start_in(folder, &[], &[])
    }

    fn start_in(folder: TempDir, settings: &[&str], files: &[(&str, &str)]) -> Self {
        let port = free_port();
        let data = folder.path().join("data");
        output(unprivileged(
            Command::new(tool("initdb"))
                .args(["-U", "postgres", "-E", "UTF8", "--locale=C", "--no-sync", "-D"])
                .arg(&data),
        ));
        for (name, text) in [("pg_hba.conf", HBA)].iter().chain(files) {
            output(unprivileged(
                Command::new("sh").args(["-c", r#"umask 077; printf %s "$1" >"$0""#]).arg(data.join(name)).arg(text),
            ));
        }
        let cluster = Self::run(folder, port, settings);
        cluster.admin().ok("CREATE ROLE needs_tls; CREATE ROLE by_scram; CREATE ROLE by_md5; CREATE ROLE by_password; CREATE ROLE app LOGIN");
        cluster
    }

    /// A standby that streams from this server. Some builds lack pg_basebackup, so it copies the files itself.
    pub fn standby(&self, settings: &[&str]) -> Self {
        let (folder, mut admin) = (Daemon::folder(), self.admin());
        let has_new_names = admin.value("SELECT to_regproc('pg_backup_start') IS NOT NULL") == "t";
        admin.ok(if has_new_names {
            "SELECT pg_backup_start('', true)"
        } else {
            "SELECT pg_start_backup('', true, false)"
        });
        let data = folder.path().join("data");
        output(unprivileged(Command::new("cp").arg("-a").arg(self.folder.join("data")).arg(&data)));
        let stop = if has_new_names { "pg_backup_stop(false)" } else { "pg_stop_backup(false, false)" };
        let label = admin.value(&format!("SELECT labelfile FROM {stop}"));
        let finish = r#"cd "$0"; rm postmaster.pid; touch standby.signal; printf %s "$1" >backup_label"#;
        output(unprivileged(Command::new("sh").args(["-c", finish]).arg(&data).arg(label)));
        let source = format!("primary_conninfo=host=127.0.0.1 port={} user=postgres", self.port);
        Self::run(folder, free_port(), &[&[source.as_str()], settings].concat())
    }

    fn run(folder: TempDir, port: u16, settings: &[&str]) -> Self {
        let path = folder.path().to_owned();
        let usual = [
            "fsync=off",
            "listen_addresses=127.0.0.1",
            "max_connections=300",
            "max_prepared_transactions=5",
            "jit=off",
            "password_encryption=scram-sha-256",
            "TimeZone=UTC",
            "autovacuum=off",
        ];
        let mut arguments =
            ["-D", "data", "-p", &port.to_string(), "-k", path.to_str().unwrap()].map(str::to_owned).to_vec();
        arguments.extend(usual.iter().chain(settings).map(|setting| format!("-c{setting}")));
        let daemon = Daemon::start(folder, tool("postgres"), &arguments, port);
        let (pooler, relay) =
            (cfg!(behind_pgbouncer).then(|| Pooler::start(port, 20)), cfg!(in_pieces).then(|| Relay::to(port)));
        let near_port = relay.as_ref().map_or(port, |relay| relay.port);
        let upstream = pooler.as_ref().map_or(format!("postgres://127.0.0.1:{near_port}"), |pooler| pooler.url.clone());
        eventually("PostgreSQL to start", || Wire::try_open(port, &[("user", "postgres")]).is_ok());
        Self { port, folder: path, daemon, _pooler: pooler, _relay: relay, upstream }
    }

    pub fn admin(&self) -> Wire {
        Wire::open(self.port, &[("user", "postgres")])
    }

    pub fn version(&self) -> u32 {
        self.admin().value("SHOW server_version_num").parse::<u32>().unwrap() / 10_000
    }

    /// `template` may be followed by further options.
    pub fn create(&self, template: &str) -> Database {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test_{}", NEXT.fetch_add(1, Ordering::Relaxed));
        self.admin().ok(&format!("CREATE DATABASE {name} TEMPLATE {template}"));
        Database { port: self.port, name, upstream: self.upstream.clone() }
    }

    pub fn database(&self, sql: &str) -> Database {
        let database = self.create("template0");
        database.run(sql);
        database
    }
}

pub struct Database {
    pub port: u16,
    pub name: String,
    pub upstream: String,
}

impl Database {
    pub fn new(sql: &str) -> Self {
        server().database(sql)
    }

    /// A copy, whose tables have the same OIDs.
    pub fn twin(&self) -> Self {
        server().create(&self.name)
    }

    pub fn direct(&self) -> Wire {
        self.direct_as("postgres")
    }

    pub fn direct_as(&self, user: &str) -> Wire {
        Wire::open(self.port, &[("user", user), ("database", &self.name)])
    }

    #[track_caller]
    pub fn run(&self, sql: &str) -> Reply {
        self.direct().ok(sql)
    }

    pub fn proxy(&self, config: &str) -> Proxy {
        Proxy::start(&self.upstream, &self.name, config)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Ok(mut admin) = Wire::try_open(self.port, &[("user", "postgres")]) {
            admin.query(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
        }
    }
}
