//! How DDL through one proxy reaches the others before they use the cache again.
//!
//! A database's marker has a version of its schema, which DDL changes. A proxy notes when it first sees a version. Only
//! a plan that the server has confirmed since then may read the cache, or be trusted to know what its write changes.

use std::collections::{BTreeSet, HashSet};
use std::sync::Mutex;

use arelay_chain::Moment;

use super::Session;
use super::entry::{self, Entry, MARKER_TIME};
use super::index::database_marker;
use super::store::{Store, Unreachable};
use crate::lock;

/// Stands for roles and their rights, which all databases share.
pub const ROLES_MARKER: &[u8] = b"roles";

/// Tells a version from the other payloads that a marker can have.
const TAG: [u8; 6] = *b"schema";

const MOST_LIVES: usize = 64;

/// A marker without one was made by a proxy that does not tell DDL from other writes, so its CAS token must do.
fn version_in(marker: &Entry) -> u64 {
    match marker.payload::<([u8; 6], u64)>() {
        Some((TAG, version)) => version,
        _ => marker.cas_token().unwrap_or(0),
    }
}

/// A marker's successor after a write that is no DDL.
pub fn with_same_version(marker: &Entry, locks: &[(u64, u64)]) -> Entry {
    // A marker that was evicted may have told of DDL.
    let version = if marker.cas_token().is_some() { version_in(marker) } else { fastrand::u64(..) };
    Entry::new(locks, Some(&(TAG, version)))
}

/// What this proxy has seen of one database's markers.
pub struct Watch {
    /// The tables that are declared.
    tables: BTreeSet<String>,
    /// The versions of its schema and of the roles, and when they were first seen.
    seen: Mutex<Option<([u64; 2], Moment)>>,
    /// The lives of the database that the store has been told of.
    lives: Mutex<HashSet<(String, String)>>,
}

impl Watch {
    pub fn new(tables: BTreeSet<String>) -> Self {
        Self { tables, seen: Mutex::default(), lives: Mutex::default() }
    }

    /// Whether a table is declared that was not when a proxy last started, so that its writes were not followed.
    fn has_new_tables(&self, store: &Store, database: &str) -> Result<bool, Unreachable> {
        let key = format!("c{database}").into_bytes();
        let before = store.update(&key, MARKER_TIME, |_| Some(Entry::new(&[], Some(&self.tables))))?;
        Ok(before.payload::<BTreeSet<String>>().is_some_and(|before| !before.is_superset(&self.tables)))
    }
    /// The latest that DDL is known to have been. None if no marker has been seen.
    pub fn last_change(&self) -> Option<Moment> {
        lock(&self.seen).map(|(_, since)| since)
    }

    /// Gives [`Watch::last_change`].
    pub fn note(&self, database: &Entry, roles: &Entry) -> Moment {
        let (versions, mut seen) = ([database, roles].map(version_in), lock(&self.seen));
        match *seen {
            Some((known, since)) if known == versions => since,
            _ => seen.insert((versions, Moment::now())).1,
        }
    }

    /// Looks at the markers now. None while one is locked: its writer will drop what is cached anyway.
    pub fn look(&self, store: &Store, database: &str) -> Result<Option<Moment>, Unreachable> {
        let key = database_marker(database);
        let [mut marker, roles] = <[Entry; 2]>::try_from(store.get(&[&key, ROLES_MARKER])?).map_err(|_| Unreachable)?;
        if marker.cas_token().is_none() {
            let new = Entry::empty(&[]);
            marker = if store.swap(&key, &marker, &new, MARKER_TIME)? {
                new
            } else {
                store.get(&[&key])?.pop().unwrap_or_default()
            };
        }
        Ok((!marker.is_locked()).then(|| self.note(&marker, &roles)))
    }

    /// Drops what is cached for the database if it has been made again, or recovered from a crash, since that was
    /// stored. Sessions of the earlier life are gone, so each proxy need look only once.
    pub fn follow_life(&self, store: &Store, session: &Session) -> Result<(), Unreachable> {
        let is_own = |(server, life): &(String, String)| *server == session.server && *life == session.life;
        let has_known_another = {
            let lives = lock(&self.lives);
            if lives.iter().any(is_own) {
                return Ok(());
            }
            lives.iter().any(|(server, _)| *server == session.server)
        };
        let key = format!("i{}\0{}", session.database, session.server).into_bytes();
        let stored = store.get(&[&key])?.pop().and_then(|entry| entry.payload::<String>());
        let has_new_tables = self.has_new_tables(store, &session.database)?;
        if has_new_tables || stored.as_ref().map_or(has_known_another, |life| *life != session.life) {
            entry::unlock(store, &database_marker(&session.database), 0, MARKER_TIME, entry::emptied)?;
        }
        store.update(&key, MARKER_TIME, |_| Some(Entry::new(&[], Some(&session.life))))?;
        let mut lives = lock(&self.lives);
        if lives.len() >= MOST_LIVES {
            lives.clear();
        }
        lives.insert((session.server.clone(), session.life.clone()));
        Ok(())
    }
}
