//! Server connections that clients share, a transaction at a time.
//!
//! A [`Pool`] has those of one user and database, and knows nothing of statements. A [`PooledConnection`] remembers
//! what has been left on it, so that whoever gets it next can put that right.

mod connection;
mod connections;
mod login;
mod pins;
mod queue;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use prometheus::Histogram;

pub use self::connection::{Owner, PooledConnection, Prelude};
pub use self::connections::{CheckoutRequest, Pool};
pub use self::login::{Admission, Credentials, LoginState, SessionInfoCell};
pub use self::pins::{Pin, Pins, Reason};
use crate::catalog::Databases;
use crate::config::Config;
use crate::insight::histogram;
use crate::lock;
use crate::upstream::{Connector, Failure};

/// How often a pool ends the waits that are too long, and looks at its idle connections.
const TICK: Duration = Duration::from_millis(100);

/// Each look for a login trigger runs it once more than the clients do.
const LOGIN_TRIGGER_LASTS: Duration = Duration::from_secs(60);

pub struct Pools {
    /// By user and database.
    all: Mutex<HashMap<(String, String), Arc<Pool>>>,
    connector: ArcSwap<Connector>,
    databases: Arc<Databases>,
    pins: Arc<Pins>,
    waits: Histogram,
    opened: AtomicU64,
    timeouts: AtomicU64,
    unpooled: AtomicU64,
    /// The databases that have one, and when that was seen.
    login_triggers: Mutex<HashMap<String, Instant>>,
    is_closed: AtomicBool,
}

/// Of all pools together.
#[derive(Default)]
pub struct Counts {
    pub open: usize,
    pub idle: usize,
    pub waiting: usize,
    pub opened: u64,
    pub timeouts: u64,
    pub unpooled: u64,
}

impl Pools {
    pub fn new(connector: Arc<Connector>, databases: Arc<Databases>) -> Arc<Self> {
        Arc::new(Self {
            all: Mutex::default(),
            connector: ArcSwap::new(connector),
            databases,
            pins: Arc::default(),
            waits: histogram("pool_wait_seconds", "The waits of clients that found no connection free."),
            opened: AtomicU64::default(),
            timeouts: AtomicU64::default(),
            unpooled: AtomicU64::default(),
            login_triggers: Mutex::default(),
            is_closed: AtomicBool::default(),
        })
    }

    /// Each pool follows it when it next opens a connection, or within a tick.
    pub fn reconfigure(&self, connector: Arc<Connector>) {
        self.connector.store(connector);
    }

    fn config(&self) -> Arc<Config> {
        self.connector.load().config().clone()
    }

    pub async fn admit(self: &Arc<Self>, login: Credentials<'_>) -> Result<Admission, Failure> {
        if lock(&self.login_triggers).get(login.database).is_some_and(|seen| seen.elapsed() < LOGIN_TRIGGER_LASTS) {
            self.unpooled.fetch_add(1, Relaxed);
            return Ok(Admission::Alone);
        }
        let key = (login.user.to_owned(), login.database.to_owned());
        let new = || {
            let pool = Pool::new(self.clone(), login.user, login.database);
            tokio::spawn(keep(self.clone(), key.clone(), Arc::downgrade(&pool)));
            pool
        };
        let pool = lock(&self.all).entry(key.clone()).or_insert_with(new).clone();
        let admission = login::admit(&pool, login).await;
        if admission.is_err() {
            drop(pool);
            self.remove_if_unused(&key);
        }
        admission
    }

    /// Each client and each connection holds its pool.
    fn remove_if_unused(&self, key: &(String, String)) {
        let mut all = lock(&self.all);
        if all.get(key).is_some_and(|pool| Arc::strong_count(pool) == 1) {
            all.remove(key);
        }
    }

    fn each(&self) -> Vec<Arc<Pool>> {
        lock(&self.all).values().cloned().collect()
    }

    fn note_login_trigger(&self, database: &str) {
        let mut all = lock(&self.login_triggers);
        if all.insert(database.to_owned(), Instant::now()).is_none() {
            tracing::warn!(database, "clients are not pooled, because the database has a login trigger");
        }
        all.retain(|_, seen| seen.elapsed() < 100 * LOGIN_TRIGGER_LASTS);
    }

    /// For a statement that needs some databases to itself.
    pub fn close_idle(&self, is_needed: impl Fn(&str) -> bool) {
        for pool in self.each().iter().filter(|pool| is_needed(pool.database())) {
            pool.close_idle(|_connection| true);
        }
    }

    /// No client gets a connection from here on, so nothing that waits for one runs.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        for pool in self.each() {
            pool.tick();
        }
    }

    pub fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }

    pub fn waits(&self) -> &Histogram {
        &self.waits
    }

    pub fn counts(&self) -> Counts {
        let mut counts = Counts {
            opened: self.opened.load(Relaxed),
            timeouts: self.timeouts.load(Relaxed),
            unpooled: self.unpooled.load(Relaxed),
            ..Counts::default()
        };
        for pool in self.each() {
            pool.count(&mut counts);
        }
        counts
    }
}

/// Runs for as long as its pool is there.
async fn keep(pools: Arc<Pools>, key: (String, String), pool: Weak<Pool>) {
    while pool.upgrade().map(|pool| pool.tick()).is_some() {
        pools.remove_if_unused(&key);
        crate::net::sleep(TICK).await;
    }
}
