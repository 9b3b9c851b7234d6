//! The stores that the tests start. Each closes a connection that is idle for a second.

use std::process::Command;

use super::INDEXES;
use crate::support::{Daemon, Database, Proxy, eventually, free_port, output};

pub struct Store {
    pub kind: &'static str,
    pub port: u16,
    /// Each node's port, and for a cluster that of its bus.
    ports: Vec<[u16; 2]>,
    options: Vec<String>,
    daemons: Vec<Daemon>,
}

impl Store {
    pub fn new(kind: &'static str) -> Self {
        Self::with(kind, "")
    }

    /// `options` are further arguments of its server.
    pub fn with(kind: &'static str, options: &str) -> Self {
        let ports: Vec<_> = (0..if kind == "cluster" { 2 } else { 1 }).map(|_| [free_port(), free_port()]).collect();
        let options = options.split_whitespace().map(str::to_owned).collect();
        let mut store = Self { kind, port: ports[0][0], ports, options, daemons: Vec::new() };
        store.start();
        store
    }

    pub fn start(&mut self) {
        for [port, bus] in &self.ports {
            let redis = format!("--port {port} --bind 127.0.0.1 --timeout 1 --enable-debug-command yes");
            let (program, arguments) = match self.kind {
                "redis" => ("redis-server", redis),
                "cluster" => ("redis-server", format!("{redis} --cluster-enabled yes --cluster-port {bus}")),
                "memcached" => ("memcached", format!("-p {port} -l 127.0.0.1 -U 0 -o idle_timeout=1")),
                _ => return,
            };
            let arguments: Vec<_> = arguments.split(' ').map(str::to_owned).chain(self.options.clone()).collect();
            self.daemons.push(Daemon::start(Daemon::folder(), program, &arguments, *port));
        }
        if let [[first, _], [second, bus]] = self.ports[..] {
            redis(first, "CLUSTER ADDSLOTSRANGE 0 8191");
            redis(second, "CLUSTER ADDSLOTSRANGE 8192 16383");
            redis(first, &format!("CLUSTER MEET 127.0.0.1 {second} {bus}"));
            eventually("the cluster", || {
                [first, second].iter().all(|port| redis(*port, "CLUSTER INFO").contains("state:ok"))
            });
        }
    }

    pub fn stop(&mut self) {
        self.daemons.clear();
    }

    pub fn signal(&self, name: &str) {
        for daemon in &self.daemons {
            daemon.signal(name);
        }
    }

    pub fn url(&self) -> String {
        match self.kind {
            "memory" => "memory".to_owned(),
            "memcached" => format!("memcached://127.0.0.1:{}", self.port),
            _ => format!("redis://127.0.0.1:{}", self.port),
        }
    }

    pub fn config(&self, chain: &str) -> String {
        format!("chain = [{chain}]\n[middleware.cache]\nstore = '{}'\n{INDEXES}", self.url())
    }
}

pub fn redis(port: u16, command: &str) -> String {
    output(Command::new("redis-cli").args(["-h", "127.0.0.1", "-p", &port.to_string()]).args(command.split(' ')))
}

/// A second proxy on the store. `ARELAY_OTHER` names another build for it, such as a release.
pub fn other_proxy(database: &Database, config: &str) -> Proxy {
    match std::env::var_os("ARELAY_OTHER") {
        Some(program) => Proxy::launch(Command::new(program), &database.upstream, &database.name, config, &[]),
        None => database.proxy(config),
    }
}
