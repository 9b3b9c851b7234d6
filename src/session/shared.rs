//! What all sessions share, and how one is reached from outside.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use arc_swap::ArcSwap;
use arelay_chain::extension::Extension;
use arelay_chain::host::Shapes;

use crate::backend::CancelHandle;
use crate::catalog::Databases;
use crate::config::Config;
use crate::insight::{Insight, Tracer};
use crate::lock;
use crate::upstream::Connector;

/// A configuration, with what lasts as long as it does.
pub struct Loaded {
    pub config: Arc<Config>,
    pub shapes: Arc<Shapes>,
    pub connector: Arc<Connector>,
    /// See [`Extension::pause`]. They end when the last session has left this configuration.
    pauses: Mutex<Vec<Box<dyn Send + Sync>>>,
}

impl Loaded {
    pub fn new(config: Arc<Config>) -> Arc<Self> {
        let shapes = Arc::new(Shapes::new(config.limits.shape_cache_bytes));
        Arc::new(Self { shapes, connector: Connector::new(config.clone()), config, pauses: Mutex::default() })
    }

    /// Pauses the middlewares of either that would miss writes made under the other.
    fn overlap_with(&self, next: &Self) {
        let mut pauses = lock(&self.pauses);
        for (one, other) in [(self, next), (next, self)] {
            for (extension, writes) in one.watchers() {
                if other.watchers().all(|(_, others)| others != writes) {
                    pauses.extend(extension.pause());
                }
            }
        }
    }

    fn watchers(&self) -> impl Iterator<Item = (&dyn Extension, String)> {
        let extensions = self.config.links.iter().filter_map(|link| link.middleware.extension());
        extensions.filter_map(|extension| Some((extension, extension.watched_writes()?)))
    }
}

pub struct Shared {
    loaded: ArcSwap<Loaded>,
    /// Those before it that sessions may still use.
    earlier: Mutex<Vec<Weak<Loaded>>>,
    /// That of `loaded`, which each statement looks at.
    config_version: AtomicU64,
    databases: Arc<Databases>,
    insight: Arc<Insight>,
    sessions: Mutex<Sessions>,
    is_stopping: AtomicBool,
    is_past_deadline: AtomicBool,
}

#[derive(Default)]
struct Sessions {
    by_id: HashMap<u64, Arc<CancelHandle>>,
    /// By the key that the client has. With a connection of its own that is the server's, so the process is real.
    by_key: HashMap<Vec<u8>, Arc<CancelHandle>>,
    last_id: u64,
}

impl Shared {
    pub fn new(loaded: Arc<Loaded>, tracer: Option<Tracer>) -> Arc<Self> {
        Arc::new(Self {
            config_version: AtomicU64::new(loaded.config.version),
            loaded: ArcSwap::new(loaded),
            earlier: Mutex::default(),
            databases: Arc::default(),
            insight: Arc::new(Insight::new(tracer)),
            sessions: Mutex::default(),
            is_stopping: AtomicBool::new(false),
            is_past_deadline: AtomicBool::new(false),
        })
    }

    pub fn loaded(&self) -> Arc<Loaded> {
        self.loaded.load_full()
    }

    pub fn config(&self) -> Arc<Config> {
        self.loaded.load().config.clone()
    }

    #[inline]
    pub(super) fn config_version(&self) -> u64 {
        self.config_version.load(Ordering::Acquire)
    }

    /// Each session takes it between two transactions.
    pub fn reconfigure(&self, loaded: Arc<Loaded>) {
        let version = loaded.config.version;
        let mut earlier = lock(&self.earlier);
        earlier.retain(|earlier| earlier.strong_count() > 0);
        earlier.push(Arc::downgrade(&self.loaded.load()));
        for earlier in earlier.iter().filter_map(Weak::upgrade) {
            earlier.overlap_with(&loaded);
        }
        self.insight.metrics().retire(&self.loaded.swap(loaded).shapes);
        self.config_version.store(version, Ordering::Release);
        // The new options are inspected against the database as it is now.
        self.forget_catalogs();
        // Idle sessions let go of the old configuration, with its cache.
        self.wake_all();
    }

    pub fn forget_catalogs(&self) {
        for database in self.databases.in_use() {
            database.forget();
        }
    }

    pub fn databases(&self) -> &Arc<Databases> {
        &self.databases
    }

    pub fn insight(&self) -> &Arc<Insight> {
        &self.insight
    }

    /// Each session ends once it is idle.
    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::Release);
        self.wake_all();
    }

    /// Each session ends, in a transaction too, once the server has answered what it was sent. That is cancelled.
    pub fn stop_at_once(&self) {
        self.is_past_deadline.store(true, Ordering::Release);
        self.stop();
        for handle in lock(&self.sessions).by_id.values() {
            let (handle, connector) = (handle.clone(), self.loaded.load().connector.clone());
            tokio::spawn(async move { handle.cancel(&connector).await });
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Acquire)
    }

    pub(super) fn is_past_deadline(&self) -> bool {
        self.is_past_deadline.load(Ordering::Acquire)
    }

    pub fn cancel_handle(&self, key: &[u8]) -> Option<Arc<CancelHandle>> {
        lock(&self.sessions).by_key.get(key).cloned()
    }

    fn wake_all(&self) {
        for handle in lock(&self.sessions).by_id.values() {
            handle.wake();
        }
    }
}

/// A session's entry, until it is dropped.
pub(super) struct Registration {
    shared: Arc<Shared>,
    /// What the session runs under.
    loaded: Arc<Loaded>,
    id: u64,
    key: Option<Vec<u8>>,
}

impl Registration {
    pub fn new(shared: Arc<Shared>, loaded: Arc<Loaded>, handle: Arc<CancelHandle>) -> Self {
        let mut sessions = lock(&shared.sessions);
        sessions.last_id += 1;
        let id = sessions.last_id;
        sessions.by_id.insert(id, handle);
        drop(sessions);
        Self { shared, loaded, id, key: None }
    }

    /// The server must have finished all that the session sent under the earlier configuration.
    pub fn take_newest(&mut self) -> &Loaded {
        self.loaded = self.shared.loaded();
        &self.loaded
    }

    #[inline]
    pub fn shared(&self) -> &Shared {
        &self.shared
    }

    pub fn set_key(&mut self, key: &[u8], handle: Arc<CancelHandle>) {
        if self.key.is_none() {
            self.key = Some(key.to_vec());
            lock(&self.shared.sessions).by_key.insert(key.to_vec(), handle);
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut sessions = lock(&self.shared.sessions);
        sessions.by_id.remove(&self.id);
        if let Some(key) = &self.key {
            sessions.by_key.remove(key);
        }
    }
}
