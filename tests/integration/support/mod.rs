pub mod generator;
mod pooler;
mod postgres;
mod process;
mod proxy;
mod relay;
mod trial;
pub mod wire;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use self::pooler::Pooler;
pub use self::postgres::{Cluster, Database, server, tool};
pub use self::process::{Daemon, free_port, output, signal, unprivileged};
pub use self::proxy::{Proxy, arelay};
pub use self::relay::Relay;
pub use self::trial::{Trial, in_both_protocols};
pub use self::wire::{Reply, Wire};

pub const BLOG: &str = include_str!("../../cases/blog.sql");

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Waits for something that must happen soon. The time is no measure of speed, only a way to fail.
#[track_caller]
pub fn eventually(what: &str, mut test: impl FnMut() -> bool) {
    let started = Instant::now();
    while !test() {
        assert!(started.elapsed() < Duration::from_secs(60), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// The statements of scoping.sql.
pub fn scoping_cases() -> Vec<&'static str> {
    let lines = include_str!("../../cases/scoping.sql").lines();
    lines.filter(|line| !line.is_empty() && !line.starts_with("--") && is_known_to_server(line)).collect()
}

/// A number from the environment, for longer runs than the usual.
pub fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |value| value.parse().expect(name))
}

/// False for a MERGE where the tests' server is older than that.
pub fn is_known_to_server(sql: &str) -> bool {
    static HAS_MERGE: LazyLock<bool> = LazyLock::new(|| server().version() >= 15);
    *HAS_MERGE || !sql.contains("MERGE INTO")
}
