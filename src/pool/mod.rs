//! Server connections that clients share, a transaction at a time.
//!
//! A [`Pool`] has those of one user and database, and knows nothing of SQL. A [`Backend`] remembers what has been left
//! on it, so that the session which gets it next can put that right.

mod backend;
mod login;
mod pins;
mod queue;
mod refuser;
mod settings;
mod shelf;
mod stock;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use prometheus::{Histogram, HistogramOpts};

pub use self::backend::{Backend, Prelude};
pub use self::login::{Admission, Login, SharedFacts, Welcome};
pub use self::pins::{Pin, Pins, Reason};
pub use self::refuser::refuser;
pub use self::settings::{Reported, Values, calls, decoded, encoded, set_config, text};
pub use self::shelf::{Shelf, Shelved};
pub use self::stock::{Pool, Wish};
use crate::lock;
use crate::server::{BUCKETS, Proxy};

/// How often a pool ends the waits that are too long, and looks at its idle connections.
const TICK: Duration = Duration::from_millis(100);

pub struct Pools {
    /// By user and database.
    all: Mutex<HashMap<(String, String), Arc<Pool>>>,
    /// Grows with each statement that may have changed who can log in, or with what settings.
    doubts: AtomicU64,
    pins: Arc<Pins>,
    waits: Histogram,
    opened: AtomicU64,
    timeouts: AtomicU64,
    unpooled: AtomicU64,
}

/// Of all pools together.
#[derive(Default)]
pub struct Census {
    pub open: usize,
    pub idle: usize,
    pub waiting: usize,
    pub opened: u64,
    pub timeouts: u64,
    pub unpooled: u64,
}

impl Default for Pools {
    fn default() -> Self {
        let waits = HistogramOpts::new("pool_wait_seconds", "The waits of clients that found no connection free.");
        Self {
            all: Mutex::default(),
            doubts: AtomicU64::default(),
            pins: Arc::default(),
            waits: Histogram::with_opts(waits.buckets(BUCKETS.to_vec()))
                .expect("the name and the buckets are constants"),
            opened: AtomicU64::default(),
            timeouts: AtomicU64::default(),
            unpooled: AtomicU64::default(),
        }
    }
}

impl Pools {
    pub async fn admit(&self, proxy: &Arc<Proxy>, login: Login<'_>) -> Result<Admission, crate::connect::Failure> {
        let key = (login.user.to_owned(), login.database.to_owned());
        let new = || {
            let pool = Pool::new(proxy.clone(), login.user, login.database);
            tokio::spawn(keep(proxy.clone(), key.clone(), Arc::downgrade(&pool)));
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

    /// Has the server judge the next login.
    pub fn doubt_logins(&self) {
        self.doubts.fetch_add(1, Relaxed);
    }

    /// For a statement that needs a database to itself.
    pub fn close_idle(&self) {
        for pool in self.each() {
            pool.close_idle(|_backend| true);
        }
    }

    pub fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }

    pub fn waits(&self) -> &Histogram {
        &self.waits
    }

    pub fn census(&self) -> Census {
        let mut census = Census {
            opened: self.opened.load(Relaxed),
            timeouts: self.timeouts.load(Relaxed),
            unpooled: self.unpooled.load(Relaxed),
            ..Census::default()
        };
        for pool in self.each() {
            pool.count(&mut census);
        }
        census
    }
}

/// Runs for as long as its pool is there.
async fn keep(proxy: Arc<Proxy>, key: (String, String), pool: Weak<Pool>) {
    while pool.upgrade().map(|pool| pool.tick()).is_some() {
        proxy.pools.remove_if_unused(&key);
        crate::worker::sleep(TICK).await;
    }
}
