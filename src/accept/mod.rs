//! The running proxy: it listens, logs clients in, reloads its configuration and drains.

mod auth;
mod login;
mod reload;
mod seats;
mod verifiers;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arelay_chain::host::set_parse_bytes;
use tokio::signal::unix::{SignalKind, signal};

pub use self::seats::Seats;
use self::verifiers::VerifierLookup;
use crate::config::{Config, Sources};
use crate::insight::Tracer;
use crate::net::{Listener, Workers};
use crate::pool::Pools;
use crate::session::{Loaded, Shared};

pub struct Proxy {
    sessions: Arc<Shared>,
    pools: Arc<Pools>,
    verifiers: VerifierLookup,
    /// Those that have sent their startup message, and those that have not logged in yet.
    clients: Seats,
    visitors: Seats,
    /// Whether it listens beyond loopback.
    is_exposed: bool,
}

impl Proxy {
    fn new(config: Arc<Config>, is_exposed: bool, tracer: Option<Tracer>) -> Arc<Self> {
        let sessions = Shared::new(Loaded::new(config), tracer);
        Arc::new(Self {
            pools: Pools::new(sessions.loaded().connector.clone(), sessions.databases().clone()),
            sessions,
            verifiers: VerifierLookup::default(),
            clients: Seats::default(),
            visitors: Seats::default(),
            is_exposed,
        })
    }

    pub fn config(&self) -> Arc<Config> {
        self.sessions.config()
    }

    pub fn sessions(&self) -> &Shared {
        &self.sessions
    }

    pub fn pools(&self) -> &Pools {
        &self.pools
    }

    pub fn client_count(&self) -> usize {
        self.clients.taken()
    }

    /// True if all clients have left within the time.
    async fn empties(&self, time: Duration) -> bool {
        let emptied = async {
            while self.client_count() > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(time, emptied).await.is_ok()
    }
}

/// Serves until SIGTERM or SIGINT. `start_admin` is given the listener of `[admin]`, if there is one.
pub async fn run(
    config: Arc<Config>,
    sources: Sources,
    start_admin: impl FnOnce(Listener, Arc<Proxy>),
) -> Result<(), String> {
    let describe = |error: std::io::Error| error.to_string();
    let [terminate, interrupt, hangup] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
    let (mut terminate, mut interrupt, hangup) =
        (terminate.map_err(describe)?, interrupt.map_err(describe)?, hangup.map_err(describe)?);
    // Each client takes two descriptors.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let listener = Listener::bind(&config.listen).await?;
    // The variables may be meant for the application beside it, so they never keep the proxy from starting.
    let tracer = Tracer::from_environment().inspect_err(|problem| tracing::warn!("no traces are exported: {problem}"));
    let proxy = Proxy::new(config.clone(), listener.is_exposed(), tracer.ok().flatten());
    if let Some(address) = &config.admin {
        let listener = Listener::bind(address).await?;
        tracing::info!("admin endpoints on {listener}");
        if config.page.is_some() {
            tracing::info!("the page is at http://{listener}/");
        }
        start_admin(listener, proxy.clone());
    }
    let workers = Workers::start(config.threads, config.io_uring).map_err(describe)?;
    let upstream = config.upstream.hosts.iter().map(ToString::to_string).collect::<Vec<_>>().join(",");
    let io_uring = workers.has_io_uring();
    tracing::info!(
        upstream,
        chain = config.chain.to_string(),
        threads = workers.count(),
        io_uring,
        "listening on {listener}"
    );
    if proxy.is_exposed && config.auth.verifiers.is_none() {
        tracing::warn!("listening beyond loopback: the server sees arelay's address, so pg_hba.conf must not trust it");
    }
    if config.chain.links().is_empty() && config.rules.is_empty() {
        tracing::warn!("the chain is empty, so statements pass through unchanged");
    }
    config.log_warnings();
    set_parse_bytes(config.limits.parse_bytes);
    drop(config);
    tokio::spawn(reload::watch(proxy.clone(), sources, hangup));
    tokio::select! {
        () = accept(listener, &proxy, &workers) => {}
        () = workers.follow_load() => {}
        () = workers.watch() => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!(clients = proxy.client_count(), "stopping");
    proxy.sessions.stop();
    let drained = tokio::select! {
        drained = proxy.empties( proxy.config().timeouts.drain) => drained,
        _ = interrupt.recv() => false,
    };
    if !drained {
        tracing::warn!(clients = proxy.client_count(), "closing connections whose transactions did not finish in time");
        proxy.pools.close();
        // A cancel can come between two statements, so it is sent more than once.
        for _ in 0..5 {
            proxy.sessions.stop_at_once();
            proxy.empties(Duration::from_millis(200)).await;
        }
    }
    proxy.sessions.insight().shut_down();
    Ok(())
}

async fn accept(listener: Listener, proxy: &Arc<Proxy>, workers: &Workers) {
    loop {
        let arrival = listener.accept().await;
        // Past the limit a client is told so. Far past it, there is no memory to spare for that.
        if let Some(seat) = proxy.visitors.take(proxy.config().limits.connections + 1024) {
            proxy.sessions.insight().metrics().accepted.fetch_add(1, Ordering::Relaxed);
            workers.spawn(login::serve(proxy.clone(), arrival, seat));
        }
    }
}
