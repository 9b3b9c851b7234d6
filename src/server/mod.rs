//! The running proxy: its listener, its threads, and what its sessions share.

mod admin;
mod api;
mod faults;
mod listener;
mod metrics;
mod page;
mod reload;
mod sessions;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use arelay_chain::host::set_parse_bytes;
use tokio::signal::unix::{SignalKind, signal};

pub use self::admin::probe;
use self::faults::Faults;
use self::listener::Listener;
pub use self::metrics::BUCKETS;
use self::metrics::Metrics;
pub use self::sessions::{CancelTarget, Registration, Seat};
use self::sessions::{Seats, Sessions};
use crate::catalog::Databases;
use crate::config::{Config, Sources};
use crate::insight::{Insight, Tracer};
use crate::pool::Pools;
use crate::worker::Workers;

pub struct Proxy {
    config: ArcSwap<Config>,
    config_version: AtomicU64,
    pub databases: Databases,
    pub faults: Faults,
    pub pools: Pools,
    pub insight: Insight,
    pub sessions: Sessions,
    /// Those that have sent their startup message, and those that have not logged in yet.
    pub clients: Seats,
    visitors: Seats,
    pub metrics: Metrics,
    exposed: bool,
    stopping: AtomicBool,
    past_deadline: AtomicBool,
}

impl Proxy {
    pub fn new(config: Arc<Config>, exposed: bool, tracer: Option<Tracer>) -> Arc<Self> {
        Arc::new(Self {
            config_version: AtomicU64::new(config.version),
            config: ArcSwap::new(config),
            databases: Databases::default(),
            faults: Faults::default(),
            pools: Pools::default(),
            insight: Insight::new(tracer),
            sessions: Sessions::default(),
            clients: Seats::default(),
            visitors: Seats::default(),
            metrics: Metrics::default(),
            exposed,
            stopping: AtomicBool::new(false),
            past_deadline: AtomicBool::new(false),
        })
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.load_full()
    }

    pub fn config_version(&self) -> u64 {
        self.config_version.load(Ordering::Acquire)
    }

    /// Whether it listens beyond loopback.
    pub fn is_exposed(&self) -> bool {
        self.exposed
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Acquire)
    }

    pub fn is_past_deadline(&self) -> bool {
        self.past_deadline.load(Ordering::Acquire)
    }

    /// Sets a flag, and gives the sessions some time to leave. True if they all have.
    async fn dismiss(&self, flag: &AtomicBool, time: Duration) -> bool {
        flag.store(true, Ordering::Release);
        self.sessions.wake_all();
        let emptied = async {
            while self.clients.taken() > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(time, emptied).await.is_ok()
    }
}

/// Serves until SIGTERM or SIGINT.
pub async fn run(config: Arc<Config>, sources: Sources) -> Result<(), String> {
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
        tokio::spawn(admin::serve(listener, proxy.clone()));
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
    if proxy.exposed && config.auth.verifiers.is_none() {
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
    tracing::info!(clients = proxy.clients.taken(), "stopping");
    let drained = tokio::select! {
        drained = proxy.dismiss(&proxy.stopping, proxy.config().timeouts.drain) => drained,
        _ = interrupt.recv() => false,
    };
    if !drained {
        tracing::warn!(
            clients = proxy.clients.taken(),
            "closing connections whose transactions did not finish in time"
        );
        proxy.dismiss(&proxy.past_deadline, Duration::from_millis(500)).await;
    }
    proxy.insight.shut_down();
    Ok(())
}

async fn accept(listener: Listener, proxy: &Arc<Proxy>, workers: &Workers) {
    loop {
        let arrival = listener.accept().await;
        // Past the limit a client is told so. Far past it, there is no memory to spare for that.
        if let Some(seat) = proxy.visitors.take(proxy.config().limits.connections + 1024) {
            proxy.metrics.accepted.fetch_add(1, Ordering::Relaxed);
            workers.spawn(crate::connect::serve(proxy.clone(), arrival, seat));
        }
    }
}
