use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use tempfile::TempDir;

use super::{Relay, Wire, eventually};

/// `ARELAY_PROGRAM` names another build to test, such as an optimised one for a long run.
pub fn arelay() -> Command {
    let mut command = Command::new(std::env::var_os("ARELAY_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_arelay").into()));
    // No test may reach a server that it did not start, so the default address is never used.
    command.env_clear().env("ARELAY_UPSTREAM", "postgres:///?host=/nonexistent");
    command
}

/// Whether the configuration has this key or table at its top. A faulty one has none.
fn has_key(config: &str, key: &str) -> bool {
    config.parse::<toml_edit::DocumentMut>().is_ok_and(|document| document.contains_key(key))
}

fn completed(config: &str) -> String {
    let mut completed = config.to_owned();
    if cfg!(on_pool) && !has_key(config, "pool") {
        completed += &format!("\n[pool]\nmode = 'transaction'\nsize = {}", super::setting("ARELAY_POOL", 0));
    }
    if !has_key(config, "admin") {
        completed += "\n[admin]\nlisten = '127.0.0.1:0'\n";
    }
    completed
}

pub struct Proxy {
    pub port: u16,
    pub database: String,
    pub folder: TempDir,
    child: Child,
    relay: Option<Relay>,
}

impl Proxy {
    pub fn start(upstream: &str, database: &str, config: &str) -> Self {
        Self::launch(arelay(), upstream, database, config, &[])
    }

    /// `files` go beside the configuration.
    pub fn launch(mut command: Command, upstream: &str, database: &str, config: &str, files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = completed(config);
        for (name, text) in [("arelay.toml", config.as_str())].iter().chain(files) {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        command.args(["run", "--upstream", upstream, "--config"]).arg(folder.path().join("arelay.toml"));
        if !has_key(&config, "listen") {
            command.args(["--listen", "127.0.0.1:0"]);
        }
        let child = command.stderr(std::fs::File::create(folder.path().join("log")).unwrap()).spawn().unwrap();
        let mut proxy = Self { port: 0, database: database.to_owned(), folder, child, relay: None };
        eventually("the proxy to listen", || {
            assert!(proxy.child.try_wait().unwrap().is_none(), "the proxy ended:\n{}", proxy.log());
            proxy.log().contains("threads=")
        });
        proxy.port = proxy.port_after("listening on ").unwrap_or(0);
        if cfg!(in_pieces) && !has_key(&config, "listen") {
            proxy.port = proxy.relay.insert(Relay::to(proxy.port)).port;
        }
        proxy
    }

    fn port_after(&self, words: &str) -> Option<u16> {
        self.log().split_once(words)?.1.split_whitespace().next()?.rsplit_once(':')?.1.parse().ok()
    }

    pub fn admin_port(&self) -> u16 {
        self.port_after("admin endpoints on ").unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn connect(&self) -> Wire {
        self.connect_with(&[])
    }

    pub fn connect_with(&self, parameters: &[(&str, &str)]) -> Wire {
        self.try_connect(parameters).unwrap_or_else(|reply| panic!("cannot connect: {reply:?}"))
    }

    pub fn try_connect(&self, parameters: &[(&str, &str)]) -> Result<Wire, super::Reply> {
        Wire::try_open(self.port, &[&[("user", "postgres"), ("database", &self.database)], parameters].concat())
    }

    pub fn tenant(&self, tenant: &str) -> Wire {
        self.connect_with(&[("options", &format!("-c arelay.tenant_id={tenant}"))])
    }

    pub fn url(&self, user: &str) -> String {
        format!("postgres://{user}@127.0.0.1:{}/{}", self.port, self.database)
    }

    pub fn signal(&self, name: &str) {
        super::process::signal(&self.child.id().to_string(), name);
    }

    pub fn reload(&self, config: &str) {
        let reloads = || self.log().matches("reloaded the configuration").count();
        let before = reloads();
        std::fs::write(self.path("next.toml"), completed(config)).unwrap();
        std::fs::rename(self.path("next.toml"), self.path("arelay.toml")).unwrap();
        self.signal("HUP");
        eventually("the reload", || reloads() > before);
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    pub fn get(&self, path: &str) -> String {
        self.get_with(path, "")
    }

    /// Each of the headers ends with CR and LF.
    pub fn get_with(&self, path: &str, headers: &str) -> String {
        let (mut stream, mut response) =
            (std::net::TcpStream::connect(("127.0.0.1", self.admin_port())).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\n{headers}\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    /// The sum of the samples whose lines start so.
    pub fn metric(&self, start: &str) -> u64 {
        let page = self.get("/metrics");
        page.lines()
            .filter(|line| line.starts_with(start))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap())
            .sum()
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.child.id())).unwrap().count()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("The proxy's log ends:\n{}", &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]);
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
