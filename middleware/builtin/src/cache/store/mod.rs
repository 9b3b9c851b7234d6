//! Where entries are kept, and what happens when that place is slow or gone.
//!
//! Entries in a shared store hold only under its epoch, which the proxies renew several times a second. If
//! nobody has for [`LEASE`], every entry is void. So a writer that cannot reach the store need only wait that
//! long, once, and from then on nothing that the store held can be served.

mod lost;
mod memcached;
mod memory;
mod redis;
mod redis_url;
mod remote;
mod rollback_detector;
mod sentinel;
mod trust;

use std::collections::HashMap;

use std::sync::{Arc, LazyLock, Mutex, Once, Weak};
use std::time::{Duration, Instant};

use arelay_chain::{Options, blocking};

use self::lost::LostCommits;
pub use self::remote::{Fault, wait_for};
use self::remote::{Remote, Server};
use self::rollback_detector::RollbackDetector;
use self::trust::Trust;
use super::entry::{Entry, MARKER_TIME, now};
use crate::lock;

/// Under Memcached's usual limit of 1 MB.
pub const LARGEST_VALUE: usize = 900 << 10;

const LEASE: Duration = Duration::from_secs(2);
const HEARTBEAT: Duration = Duration::from_millis(200);
const TIMEOUT: Duration = Duration::from_millis(300);
const EPOCH: &[u8] = b"epoch";

#[derive(Debug)]
pub struct Unreachable;

type Stored = Option<Arc<[u8]>>;

enum Storage {
    Memory(Box<memory::Memory>),
    Shared(Remote),
}

/// A store of entries: this process's memory, Memcached or Redis.
pub struct Store {
    storage: Storage,
    /// Since when every attempt has failed. A new epoch ends that.
    down_since: Mutex<Option<Instant>>,
    trust: Trust,
    detector: RollbackDetector,
    lost: LostCommits,
    heartbeat: Once,
    own: Weak<Store>,
}

pub fn digest(bytes: &[u8]) -> [u8; 16] {
    ring::digest::digest(&ring::digest::SHA256, bytes).as_ref().first_chunk().copied().unwrap_or_default()
}

impl Store {
    pub(super) fn new(options: &Options) -> Arc<Self> {
        let bytes = options.bytes("memory").unwrap_or(64 << 20);
        options.parse("store", |url| Self::sized(url, bytes)).unwrap_or_else(|| Self::in_memory(bytes))
    }

    /// Another size is another store, so that a reload can change it.
    fn in_memory(bytes: usize) -> Arc<Self> {
        Self::find(&format!("memory of {bytes}"), Storage::Memory(Box::new(memory::Memory::new(bytes))))
    }

    /// It takes what the option `store` does, such as `memory` or `redis://host:port`. Nothing connects until it is used.
    pub fn open(url: &str) -> Result<Arc<Self>, String> {
        Self::sized(url, 64 << 20)
    }

    fn sized(url: &str, bytes: usize) -> Result<Arc<Self>, String> {
        let shared = |server| Storage::Shared(Remote::new(server));
        let storage = match url.split_once("://") {
            None if url == "memory" => return Ok(Self::in_memory(bytes)),
            Some(("memcached", address)) => shared(Server::Memcached(memcached::Memcached::new(address)?)),
            Some(("redis" | "rediss" | "redis+sentinel" | "rediss+sentinel", _)) => {
                shared(Server::Redis(Box::new(redis::Redis::new(url)?)))
            }
            _ => {
                return Err(
                    "expected memory, memcached://host:port, redis://host:port or rediss://host:port".to_owned()
                );
            }
        };
        Ok(Self::find(url, storage))
    }

    /// One store for each URL, because a transaction that spans a reload must reach what new readers use.
    fn find(url: &str, storage: Storage) -> Arc<Self> {
        static OPEN: LazyLock<Mutex<HashMap<String, Weak<Store>>>> = LazyLock::new(Mutex::default);
        let mut open = lock(&OPEN);
        open.retain(|_, store| store.strong_count() > 0);
        open.get(url).and_then(Weak::upgrade).unwrap_or_else(|| {
            let store = Arc::new_cyclic(|own| Self {
                storage,
                down_since: Mutex::default(),
                trust: Trust::default(),
                detector: RollbackDetector::default(),
                lost: LostCommits::new(),
                heartbeat: Once::new(),
                own: own.clone(),
            });
            open.insert(url.to_owned(), Arc::downgrade(&store));
            store
        })
    }

    pub(super) fn is_shared(&self) -> bool {
        matches!(self.storage, Storage::Shared(_))
    }

    /// Does all that the cache needs of a store, on a key of its own.
    pub(super) fn probe(&self) -> Result<(), Fault> {
        let Storage::Shared(remote) = &self.storage else { return Ok(()) };
        let (key, time) = (self.detector.key(), Duration::from_secs(5));
        let [first, second] = [(); 2].map(|()| Entry::empty(&[]));
        let old = Entry::stored(remote.get(&[key, EPOCH])?.into_iter().next().flatten());
        let works = remote.swap(key, old.cas_token(), first.bytes(), time)?
            && remote.swap(key, first.cas_token(), second.bytes(), time)?;
        remote.primaries()?;
        if works { Ok(()) } else { Err(Fault::Refused("it does not keep what it is given".to_owned())) }
    }

    fn start_heartbeat(&self) {
        if !self.is_shared() {
            return;
        }
        self.heartbeat.call_once(|| {
            let own = self.own.clone();
            let beat = move || {
                while own.upgrade().map(|store| drop(store.beat())).is_some() {
                    std::thread::sleep(HEARTBEAT);
                }
            };
            // Without the thread the epoch lapses, and every read goes to the server.
            let _ = std::thread::Builder::new().name("arelay-heartbeat".to_owned()).spawn(beat);
        });
    }

    fn beat(&self) -> Result<(), Unreachable> {
        if let Storage::Shared(remote) = &self.storage
            && self.trust.follow_primaries(self.noted(remote.primaries())?)
        {
            self.distrust("the store has another primary than before");
        }
        self.detector.raise(self)?;
        self.renew().map(drop)
    }

    fn noted<T>(&self, result: Result<T, Fault>) -> Result<T, Unreachable> {
        self.start_heartbeat();
        result.map_err(|fault| {
            self.reconnect();
            lock(&self.down_since).get_or_insert_with(|| {
                tracing::warn!(reason = ?fault.to_string(), "the cache's store cannot be reached; reads go to the server");
                Instant::now()
            });
            Unreachable
        })
    }

    fn has_failed_since(&self, time: Instant) -> bool {
        lock(&self.down_since).is_some_and(|since| since > time)
    }

    fn reconnect(&self) {
        if let Storage::Shared(remote) = &self.storage {
            remote.reconnect();
        }
    }

    /// Nothing that it holds now is served again.
    pub(super) fn distrust(&self, reason: &str) {
        self.reconnect();
        self.trust.doubt(reason);
        if !self.is_shared() {
            self.trust.settle(self.trust.doubts());
        }
    }

    /// `least` is what the detector had counted before its entry was asked for.
    fn judge_count(&self, entry: &Entry, least: u64) {
        if RollbackDetector::count_in(entry) < least {
            self.distrust("the store has gone back to an earlier state");
        }
    }

    /// After this, the proxy notices if the store loses what it has been given so far.
    pub(super) fn note_progress(&self) -> Result<(), Unreachable> {
        if self.is_shared() { blocking(|| self.detector.raise(self)) } else { Ok(()) }
    }

    fn epoch_of(entry: &Entry) -> Option<u64> {
        entry
            .payload::<(u64, u64)>()
            .filter(|(_, renewed)| now().abs_diff(*renewed) < LEASE.as_millis() as u64)
            .map(|(epoch, _)| epoch)
    }

    /// Renews the epoch, or starts a new one if it has lapsed or this proxy may have missed a write.
    fn renew(&self) -> Result<u64, Unreachable> {
        let (was_down, fresh) = (lock(&self.down_since).is_some(), fastrand::u64(..));
        let (doubts, was_distrusted) = (self.trust.doubts(), self.trust.is_in_doubt());
        let mut renewed = fresh;
        self.update(EPOCH, MARKER_TIME, |entry| {
            renewed = if was_down || was_distrusted { fresh } else { Self::epoch_of(entry).unwrap_or(fresh) };
            Some(Entry::new(&[], Some(&(renewed, now()))))
        })?;
        self.trust.settle(doubts);
        if was_down && lock(&self.down_since).take().is_some() {
            tracing::info!("the cache's store is back");
        }
        Ok(renewed)
    }

    pub(super) fn get(&self, keys: &[&[u8]]) -> Result<Vec<Entry>, Unreachable> {
        let values = match &self.storage {
            Storage::Memory(memory) => keys.iter().map(|key| memory.get(key)).collect(),
            Storage::Shared(_) if keys.is_empty() => Vec::new(),
            Storage::Shared(remote) => self.noted(remote.get(keys))?,
        };
        Ok(values.into_iter().map(Entry::stored).collect())
    }

    /// The epoch, and the entries.
    pub(super) fn read(&self, keys: &[&[u8]]) -> Result<(u64, Vec<Entry>), Unreachable> {
        if !self.is_shared() {
            return Ok((self.trust.doubts(), self.get(keys)?));
        }
        let (least, was_distrusted) = (self.detector.count(), self.trust.is_in_doubt());
        let entries = self.unless_down(|| self.get(&[keys, &[EPOCH, self.detector.key()]].concat()))?;
        self.under_epoch(entries, least, was_distrusted)
    }

    /// As [`Store::read`], without a thread that waits.
    pub(super) async fn read_soon(&self, mut keys: Vec<Vec<u8>>) -> Result<(u64, Vec<Entry>), Unreachable> {
        let Storage::Shared(remote) = &self.storage else {
            return self.read(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>());
        };
        self.start_heartbeat();
        self.unless_down(|| Ok(()))?;
        let (least, was_distrusted) = (self.detector.count(), self.trust.is_in_doubt());
        keys.extend([EPOCH.to_vec(), self.detector.key().to_vec()]);
        let values = remote.get_soon(keys).await.ok_or(Unreachable)?;
        self.under_epoch(values.into_iter().map(Entry::stored).collect(), least, was_distrusted)
    }

    /// The last two entries are the epoch's and the detector's.
    fn under_epoch(
        &self,
        mut entries: Vec<Entry>,
        least: u64,
        was_distrusted: bool,
    ) -> Result<(u64, Vec<Entry>), Unreachable> {
        let (counter, epoch) = (entries.pop().ok_or(Unreachable)?, entries.pop().ok_or(Unreachable)?);
        let is_distrusted = was_distrusted || RollbackDetector::count_in(&counter) < least || self.trust.is_in_doubt();
        // A write that goes to an earlier primary meanwhile leaves no trace here.
        if is_distrusted || self.trust.rest_of_move().is_some() {
            // The heartbeat starts a new epoch.
            self.judge_count(&counter, least);
            return Err(Unreachable);
        }
        Ok((Self::epoch_of(&epoch).map_or_else(|| self.renew(), Ok)?, entries))
    }

    /// Stores `new` if the key still has the CAS token of `old`, or still has nothing.
    pub(super) fn swap(&self, key: &[u8], old: &Entry, new: &Entry, time: Duration) -> Result<bool, Unreachable> {
        match &self.storage {
            _ if new.bytes().len() > LARGEST_VALUE => Ok(false),
            Storage::Memory(memory) => Ok(memory.swap(key, old.cas_token(), new.bytes())),
            Storage::Shared(remote) => self.noted(remote.swap(key, old.cas_token(), new.bytes(), time)),
        }
    }

    /// Replaces an entry with what `change` makes of it, if anything. Returns the entry that it was given.
    pub(super) fn update(
        &self,
        key: &[u8],
        time: Duration,
        mut change: impl FnMut(&Entry) -> Option<Entry>,
    ) -> Result<Entry, Unreachable> {
        // Each round that fails is one that another has won, so this ends unless the store is broken.
        for _ in 0..10_000 {
            let old = self.get(&[key])?.pop().unwrap_or_default();
            if change(&old).map_or(Ok(true), |new| self.swap(key, &old, &new, time))? {
                return Ok(old);
            }
        }
        self.noted(Err(Fault::Refused("it takes no change".to_owned())))
    }

    pub(super) fn unless_down<T>(&self, work: impl FnOnce() -> Result<T, Unreachable>) -> Result<T, Unreachable> {
        if lock(&self.down_since).is_some() { Err(Unreachable) } else { work() }
    }

    /// Tries until `work` succeeds, or the store has been down for so long that its entries are void.
    pub(super) fn insist<T>(&self, mut work: impl FnMut() -> Result<T, Unreachable>) -> Result<T, Unreachable> {
        let started = Instant::now();
        loop {
            if let Ok(done) = work() {
                // Until then, another proxy may read from an earlier primary.
                if let Some(time) = self.trust.rest_of_move() {
                    blocking(|| std::thread::sleep(time));
                }
                return Ok(done);
            }

            // If it keeps coming back, each return has started a new epoch.
            if lock(&self.down_since).unwrap_or(started).min(started).elapsed() > LEASE + 2 * TIMEOUT {
                return Err(Unreachable);
            }
            blocking(|| std::thread::sleep(HEARTBEAT / 4));
        }
    }
}
