//! Makes room for a statement that needs a database to itself.

use std::sync::{Arc, Weak};
use std::time::Duration;

use arelay_chain::Source;

use crate::pool::Pools;

const PAUSE: Duration = Duration::from_millis(200);
const MOST_WORDS: usize = 64;

/// While this lives, the idle connections to the databases that a statement names are closed. The server first checks
/// the client's rights, and then waits 5 s for others to leave. So a statement that is refused is over before any is.
pub struct Eviction {
    _running: Arc<()>,
}

impl Eviction {
    pub fn start(pools: Arc<Pools>, source: Source) -> Self {
        let words = source.tokens_outside_lists().take(MOST_WORDS).map(|token| token.text(source.sql));
        let mut names: Vec<_> = words.map(|word| word.trim_matches(['"', '\'']).replace("\"\"", "\"")).collect();
        if source.starts_with(&["create"]) {
            names.push("template1".to_owned());
        }
        let running = Arc::new(());
        tokio::spawn(evict(pools, names, Arc::downgrade(&running)));
        Self { _running: running }
    }
}

async fn evict(pools: Arc<Pools>, names: Vec<String>, running: Weak<()>) {
    loop {
        crate::net::sleep(PAUSE).await;
        if running.strong_count() == 0 {
            return;
        }
        pools.close_idle(|database| names.iter().any(|name| name.eq_ignore_ascii_case(database)));
    }
}
