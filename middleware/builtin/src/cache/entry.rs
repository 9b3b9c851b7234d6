//! What is stored under a key, and the locks on it.
//!
//! An entry is a CAS token, a list of locks, a format version and a payload. Every change is a compare-and-swap
//! on the CAS token. The first two parts are the same in every release, so that releases which cannot read each
//! other's payloads still keep them current.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

use super::store::{Store, Unreachable};

const FORMAT: u8 = 1;

/// How long a lock outlives a proxy that was killed.
pub const LOCK_TIME: Duration = Duration::from_secs(10);
/// How long an entry without rows stays.
pub const MARKER_TIME: Duration = Duration::from_secs(7 * 86_400);

/// Milliseconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

#[derive(Clone, Default)]
pub struct Entry {
    /// None where the store has nothing.
    bytes: Option<Arc<[u8]>>,
}

impl Entry {
    pub fn stored(bytes: Option<Arc<[u8]>>) -> Self {
        Self { bytes }
    }

    pub fn new(locks: &[(u64, u64)], payload: Option<&impl Serialize>) -> Self {
        let mut bytes = fastrand::u64(..).to_be_bytes().to_vec();
        bytes.extend((locks.len() as u16).to_be_bytes());
        bytes.extend(
            locks.iter().flat_map(|(owner, expiry)| owner.to_be_bytes().into_iter().chain(expiry.to_be_bytes())),
        );
        bytes.extend(payload.and_then(|payload| postcard::to_extend(payload, vec![FORMAT]).ok()).unwrap_or_default());
        Self { bytes: Some(bytes.into()) }
    }

    pub fn empty(locks: &[(u64, u64)]) -> Self {
        Self::new(locks, None::<&()>)
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes.as_deref().unwrap_or_default()
    }

    /// Different after every change. None for no entry.
    pub fn cas_token(&self) -> Option<u64> {
        self.bytes.as_ref().map(|bytes| bytes.first_chunk().copied().map_or(0, u64::from_be_bytes))
    }

    fn parts(&self) -> (&[u8], &[u8]) {
        let split = self.bytes().get(8..).and_then(<[u8]>::split_first_chunk);
        split
            .and_then(|(count, rest)| rest.split_at_checked(16 * usize::from(u16::from_be_bytes(*count))))
            .unwrap_or_default()
    }

    /// Each owner whose lock has not expired, with its expiry.
    pub fn locks(&self) -> impl Iterator<Item = (u64, u64)> {
        let locks = self.parts().0.as_chunks::<16>().0.iter().map(|lock| u128::from_be_bytes(*lock));
        locks.map(|lock| ((lock >> 64) as u64, lock as u64)).filter(|(_, expiry)| *expiry > now())
    }

    pub fn is_locked(&self) -> bool {
        self.locks().next().is_some()
    }

    pub fn has_payload(&self) -> bool {
        !self.parts().1.is_empty()
    }

    /// None also for a payload in another format.
    pub fn payload<'a, T: Deserialize<'a>>(&'a self) -> Option<T> {
        postcard::from_bytes(self.parts().1.strip_prefix(&[FORMAT])?).ok()
    }
}

/// Locks on keys of a store. They expire, so a process that dies holds nobody up for long.
///
/// ```
/// use std::time::Duration;
///
/// use arelay_builtin::cache::{Lock, Store};
///
/// let (store, second) = (Store::open("memory")?, Duration::from_secs(1));
/// let lock = Lock::acquire(&store, &["invoice:1", "invoice:2"], 10 * second, second).expect("nobody else has them");
/// assert!(Lock::acquire(&store, &["invoice:2"], second, Duration::ZERO).is_none());
/// drop(lock);
/// assert!(Lock::acquire(&store, &["invoice:2"], second, Duration::ZERO).is_some());
/// # Ok::<(), String>(())
/// ```
pub struct Lock {
    store: Arc<Store>,
    owner: u64,
    keys: Vec<Vec<u8>>,
}

impl Lock {
    /// Takes all the keys for `hold`, or none if that takes longer than `wait`. They are taken in sorted
    /// order, so two callers never wait for each other. It blocks, so call it inside `arelay_chain::blocking`.
    pub fn acquire(store: &Arc<Store>, keys: &[&str], hold: Duration, wait: Duration) -> Option<Self> {
        let sorted: std::collections::BTreeSet<_> = keys.iter().map(|key| format!("l{key}").into_bytes()).collect();
        let (mut lock, deadline) =
            (Self { store: store.clone(), owner: fastrand::u64(..), keys: Vec::new() }, Instant::now() + wait);
        for key in sorted {
            let take = |entry: &Entry| {
                (!entry.is_locked()).then(|| Entry::empty(&[(lock.owner, now() + hold.as_millis() as u64)]))
            };
            while store.update(&key, hold, take).ok()?.is_locked() {
                (Instant::now() < deadline).then(|| std::thread::sleep(Duration::from_millis(2)))?;
            }
            lock.keys.push(key);
        }
        Some(lock)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // If the store cannot be reached, the locks expire.
        let _ =
            self.keys.iter().try_for_each(|key| unlock(&self.store, key, self.owner, MARKER_TIME, emptied).map(drop));
    }
}

/// Makes an entry's successor, which has these locks.
pub trait Successor: Fn(&Entry, &[(u64, u64)]) -> Entry {}

impl<F: Fn(&Entry, &[(u64, u64)]) -> Entry> Successor for F {}

/// An entry as it was, and the CAS token that a lock then gave it.
pub struct Locked {
    pub before: Entry,
    pub cas_token: Option<u64>,
}

pub fn emptied(_: &Entry, locks: &[(u64, u64)]) -> Entry {
    Entry::empty(locks)
}

/// Drops a key's rows and keeps readers from storing new ones. Writers share the lock, so none waits.
pub fn lock(
    store: &Store,
    key: &[u8],
    owner: u64,
    time: Duration,
    void: impl Successor,
) -> Result<Locked, Unreachable> {
    let (own, mut cas_token) = ((owner, now() + LOCK_TIME.as_millis() as u64), None);
    let before = store.update(key, time, |entry| {
        let locked = void(entry, &entry.locks().take(1000).chain([own]).collect::<Vec<_>>());
        cas_token = locked.cas_token();
        Some(locked)
    })?;
    Ok(Locked { before, cas_token })
}

/// Changes the CAS token even where the lock was lost, so that a fill which began before the commit fails.
pub fn unlock(
    store: &Store,
    key: &[u8],
    owner: u64,
    time: Duration,
    next: impl Successor,
) -> Result<Entry, Unreachable> {
    store.update(key, time, |entry| {
        Some(next(entry, &entry.locks().filter(|(other, _)| *other != owner).collect::<Vec<_>>()))
    })
}
