//! The catalogs that sessions share.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use arelay_chain::host::{Catalog, SessionInfo};

use crate::lock;

/// Each restart of a server brings a new catalog. Past this many, those without a session are dropped.
const MOST_UNUSED: usize = 8;

/// The databases of one name. Each server has its own, since a standby may lag and an upstream may change.
#[derive(Default)]
pub struct Database {
    catalogs: Mutex<HashMap<String, Arc<Catalog>>>,
    /// Grows when they are all dropped, so that sessions can check without a lock.
    version: AtomicU64,
    found_changes: AtomicU64,
    /// That of [`Databases::schema_changes`].
    schema_changes: Arc<AtomicU64>,
}

/// What one session has read of its search path and its role, which holds for others with the same settings.
#[derive(Clone)]
pub struct SharedSessionInfo {
    pub info: SessionInfo,
    pub catalog: Arc<Catalog>,
    /// Those of the configuration and of the [`Database`] when it was read.
    pub versions: [u64; 2],
}

impl Database {
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// `identity` tells one database on one running server from all others.
    pub fn catalog_of(&self, identity: &str) -> Arc<Catalog> {
        let mut catalogs = lock(&self.catalogs);
        if catalogs.len() >= MOST_UNUSED && !catalogs.contains_key(identity) {
            catalogs.retain(|_, catalog| Arc::strong_count(catalog) > 1);
        }
        catalogs.entry(identity.to_owned()).or_default().clone()
    }

    /// Has each name checked before its next use.
    pub fn invalidate(&self) {
        for catalog in lock(&self.catalogs).values() {
            catalog.invalidate();
        }
    }

    /// A session may have committed DDL.
    pub fn note_schema_change(&self) {
        self.invalidate();
        self.schema_changes.fetch_add(1, Ordering::Relaxed);
    }

    /// Grows when a check shows that statements may have run under plans that were out of date.
    pub fn found_changes(&self) -> u64 {
        self.found_changes.load(Ordering::Relaxed)
    }

    pub(super) fn note_found_change(&self) {
        self.found_changes.fetch_add(1, Ordering::Relaxed);
    }

    /// Has each name read again.
    pub fn forget(&self) {
        lock(&self.catalogs).clear();
        self.version.fetch_add(1, Ordering::Release);
    }
}

#[derive(Default)]
pub struct Databases {
    by_name: Mutex<HashMap<String, Arc<Database>>>,
    schema_changes: Arc<AtomicU64>,
}

impl Databases {
    /// Call it only for a database that the server has let someone into, so that the map stays small.
    pub fn get(&self, name: &str) -> Arc<Database> {
        let new = || Arc::new(Database { schema_changes: self.schema_changes.clone(), ..Database::default() });
        lock(&self.by_name).entry(name.to_owned()).or_insert_with(new).clone()
    }

    /// Grows with the DDL in any of them, which may have changed who can log in, or with what settings.
    pub fn schema_changes(&self) -> u64 {
        self.schema_changes.load(Ordering::Relaxed)
    }

    /// Drops those without a session, and gives the others.
    pub fn in_use(&self) -> Vec<Arc<Database>> {
        let mut databases = lock(&self.by_name);
        databases.retain(|_, database| Arc::strong_count(database) > 1);
        databases.values().cloned().collect()
    }
}
