//! Keeps the configuration and the catalogs current.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::signal::unix::Signal;

use super::Proxy;
use crate::config::{Config, Sources};
use crate::session::Loaded;

/// No checksum shows that a function has changed a session's settings, or that a new table has a column of an unfit
/// type. Session info and inspections are done again this often.
const INSPECTIONS_LAST: Duration = Duration::from_secs(30);

/// Contents are compared and not times, because Kubernetes swaps a link and some tools keep times.
fn contents(files: &[PathBuf]) -> Vec<Option<Vec<u8>>> {
    files.iter().map(|file| std::fs::read(file).ok()).collect()
}

pub async fn watch(proxy: Arc<Proxy>, sources: Sources, mut hangup: Signal) {
    let mut files = proxy.config().files.clone();
    let mut loaded = contents(&files);
    let (mut seen, mut refreshed) = (loaded.clone(), Instant::now());
    loop {
        let asked = tokio::time::timeout(Duration::from_millis(500), hangup.recv()).await.is_ok();
        let now = contents(&files);
        // A file that is being written may be valid and yet lack its policies, so it must stand still first.
        let (steady, unreadable) = (now == seen, now.iter().any(Option::is_none));
        seen = now;
        if asked || (steady && seen != loaded && !(unreadable && loaded.iter().any(Option::is_none))) {
            loaded = seen.clone();
            if let Some(config) = reload(&proxy, &sources).filter(|config| config.files != files) {
                files = config.files.clone();
                loaded = contents(&files);
            }
        }
        if asked {
            proxy.sessions.forget_catalogs();
        }
        if refreshed.elapsed() >= INSPECTIONS_LAST.max(proxy.config().timeouts.catalog) {
            for database in proxy.sessions.databases().in_use() {
                database.invalidate();
            }
            refreshed = Instant::now();
        }
    }
}

fn reload(proxy: &Proxy, sources: &Sources) -> Option<Arc<Config>> {
    let (old, metrics) = (proxy.config(), proxy.sessions.insight().metrics());
    let is_empty = sources
        .file
        .as_deref()
        .is_some_and(|file| arelay_chain::read_text(file).is_ok_and(|text| text.trim().is_empty()));
    let loaded = if is_empty {
        Err("the file is empty; write chain = [] for an empty chain".to_owned())
    } else {
        Config::load(sources, Some(&old))
    };
    let new = loaded.inspect_err(|faults| {
        metrics.failed_reloads.fetch_add(1, Ordering::Relaxed);
        faults.lines().for_each(|fault| tracing::error!("the configuration was not reloaded: {fault}"));
    });
    let new = new.ok()?;
    if (&new.listen, &new.admin, new.threads, new.io_uring) != (&old.listen, &old.admin, old.threads, old.io_uring) {
        tracing::warn!("listen, threads, io_uring and [admin] listen change only at a restart");
    }
    arelay_chain::host::set_parse_bytes(new.limits.parse_bytes);
    let loaded = Loaded::new(new.clone());
    proxy.pools.reconfigure(loaded.connector.clone());
    proxy.sessions.reconfigure(loaded);
    new.log_warnings();
    metrics.reloads.fetch_add(1, Ordering::Relaxed);
    tracing::info!(chain = new.chain.to_string(), "reloaded the configuration");
    Some(new)
}
