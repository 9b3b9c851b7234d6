//! Commits whose connection was lost, and which the server may still be making.
//!
//! Their tables stay locked in the store until another session has seen the end of every transaction that was writing
//! after the loss. Until then, a reader could store rows from before the commit.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arelay_chain::{Action, Ask, OwnQuery, Rows};

use super::Store;
use crate::cache::entry::{self, LOCK_TIME, MARKER_TIME};
use crate::lock;

/// A transaction holds its locks until others can see its commit.
const WRITERS: &str = "/* arelay: cache */ SELECT DISTINCT virtualtransaction FROM pg_catalog.pg_locks \
    WHERE locktype OPERATOR(pg_catalog.=) 'relation' AND mode OPERATOR(pg_catalog.<>) 'AccessShareLock' \
    AND pid OPERATOR(pg_catalog.<>) pg_catalog.pg_backend_pid() AND database OPERATOR(pg_catalog.=) \
    (SELECT oid FROM pg_catalog.pg_database WHERE datname OPERATOR(pg_catalog.=) pg_catalog.current_database())";

const BETWEEN_LOOKS: Duration = Duration::from_millis(100);
/// A proxy that has no session to look with must not keep the others from the cache for good.
const LONGEST: Duration = Duration::from_secs(3600);

pub struct LostCommits {
    owner: u64,
    by_database: Mutex<HashMap<String, Lost>>,
    /// Spares each statement the lock.
    has_any: AtomicBool,
}

struct Lost {
    markers: BTreeSet<Vec<u8>>,
    /// When the last one was lost.
    since: Instant,
    looked: Option<Instant>,
    /// Those that have been writing at each look since then.
    writers: Option<BTreeSet<Vec<u8>>>,
}

impl Store {
    /// Locks the markers until the commit is known to be over.
    pub(in crate::cache) fn note_lost_commit(self: &Arc<Self>, database: &str, markers: BTreeSet<Vec<u8>>) {
        self.lost.add(self, database, markers);
    }

    /// Puts a look at the database's writers before `action`, if a commit was lost and a look is due.
    #[inline]
    pub(in crate::cache) fn look_before(self: &Arc<Self>, database: &str, action: Action) -> Action {
        if !self.lost.has_any.load(Relaxed) || !self.lost.claims_look(database) {
            return action;
        }
        let (store, database, asked) = (self.clone(), database.to_owned(), Instant::now());
        let then = move |results: Option<Vec<Rows>>| {
            if let Some(result) = results.and_then(|mut results| results.pop()) {
                store.lost.learn(&store, &database, asked, result.rows.into_iter().flatten().flatten().collect());
            }
            action
        };
        let query = OwnQuery { sql: WRITERS.to_owned(), ..OwnQuery::default() };
        Action::Ask(Ask { questions: vec![query], then: Box::new(then) })
    }
}

impl LostCommits {
    pub fn new() -> Self {
        Self { owner: fastrand::u64(..), by_database: Mutex::default(), has_any: AtomicBool::new(false) }
    }

    fn add(&self, store: &Arc<Store>, database: &str, mut markers: BTreeSet<Vec<u8>>) {
        let locked = markers.clone();
        {
            let mut all = lock(&self.by_database);
            markers.extend(all.remove(database).into_iter().flat_map(|lost| lost.markers));
            all.insert(database.to_owned(), Lost { markers, since: Instant::now(), looked: None, writers: None });
            if !self.has_any.swap(true, Relaxed) {
                let store = store.clone();
                // Without the thread, the locks last for as long as those of a proxy that was killed.
                let _ = std::thread::Builder::new().name("arelay-lost".to_owned()).spawn(move || keep_locked(&store));
            }
        }
        self.lock_markers(store, &locked);
    }

    fn lock_markers(&self, store: &Store, markers: &BTreeSet<Vec<u8>>) {
        for marker in markers {
            // A store that is down starts a new epoch, and is given the lock at the next round.
            let _ = store.unless_down(|| entry::lock(store, marker, self.owner, MARKER_TIME, entry::emptied));
        }
    }

    fn unlock_markers(&self, store: &Store, markers: &BTreeSet<Vec<u8>>) {
        for marker in markers {
            let _ = store.unless_down(|| entry::unlock(store, marker, self.owner, MARKER_TIME, entry::emptied));
        }
    }

    fn claims_look(&self, database: &str) -> bool {
        let mut all = lock(&self.by_database);
        let Some(lost) = all.get_mut(database) else { return false };
        let is_due = lost.looked.is_none_or(|looked| looked.elapsed() > BETWEEN_LOOKS);
        if is_due {
            lost.looked = Some(Instant::now());
        }
        is_due
    }

    fn learn(&self, store: &Store, database: &str, asked: Instant, mut writers: BTreeSet<Vec<u8>>) {
        let mut all = lock(&self.by_database);
        let Some(lost) = all.get_mut(database).filter(|lost| lost.since < asked) else { return };
        if let Some(earlier) = &lost.writers {
            writers.retain(|writer| earlier.contains(writer));
        }
        if !writers.is_empty() {
            lost.writers = Some(writers);
            return;
        }
        let ended = all.remove(database);
        drop(all);
        self.unlock_markers(store, &ended.map(|lost| lost.markers).unwrap_or_default());
        // Another may have been lost meanwhile, and its lock is the same one.
        let again = lock(&self.by_database).get(database).map(|lost| lost.markers.clone());
        self.lock_markers(store, &again.unwrap_or_default());
    }

    /// False once there is nothing left to keep locked.
    fn renew(&self, store: &Store) -> bool {
        let mut all = lock(&self.by_database);
        let given_up: BTreeSet<_> =
            all.extract_if(|_, lost| lost.since.elapsed() > LONGEST).flat_map(|(_, lost)| lost.markers).collect();
        let markers: BTreeSet<_> = all.values().flat_map(|lost| lost.markers.iter().cloned()).collect();
        let has_any = !all.is_empty();
        self.has_any.store(has_any, Relaxed);
        drop(all);
        self.unlock_markers(store, &given_up);
        self.lock_markers(store, &markers);
        has_any
    }
}

fn keep_locked(store: &Store) {
    loop {
        std::thread::sleep(LOCK_TIME / 4);
        if !store.lost.renew(store) {
            return;
        }
    }
}
