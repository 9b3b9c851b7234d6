//! Where entries are kept, and what happens when that place is slow or gone.
//!
//! Entries in a shared store hold only under its epoch, which the proxies renew several times a second. If
//! nobody has for [`LEASE`], every entry is void. So a writer that cannot reach the store need only wait that
//! long, once, and from then on nothing that the store held can be served.

mod memcached;
mod memory;
mod redis;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, Once, Weak};
use std::time::{Duration, Instant};

use arelay_chain::{Options, blocking};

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

trait Backend: Send + Sync {
    fn get(&self, keys: &[&[u8]]) -> Result<Vec<Stored>, String>;

    /// Stores `value` if the key's value starts with the stamp `expected`, or if there is none and none is expected.
    fn swap(&self, key: &[u8], expected: Option<u64>, value: &[u8], time: Duration) -> Result<bool, String>;
}

/// A store of entries: this process's memory, Memcached or Redis.
pub struct Store {
    backend: Box<dyn Backend>,
    pub(super) is_shared: bool,
    /// Since when every attempt has failed. A new epoch ends that.
    down_since: Mutex<Option<Instant>>,
    heartbeat: Once,
    own: Weak<Store>,
}

pub fn digest(bytes: &[u8]) -> [u8; 16] {
    ring::digest::digest(&ring::digest::SHA256, bytes).as_ref().first_chunk().copied().unwrap_or_default()
}

/// A key in a shared store: short, printable, and free of the values in it.
fn shared_key(key: &[u8]) -> String {
    format!("arelay:{:032x}", u128::from_be_bytes(digest(key)))
}

/// Connections that are not in use. One that has failed is never put back.
struct Idle<C>(Mutex<Vec<C>>);

impl<C> Idle<C> {
    fn with<T>(
        &self,
        connect: impl FnOnce() -> Result<C, String>,
        work: impl FnOnce(&mut C) -> Result<T, String>,
    ) -> Result<T, String> {
        let idle = lock(&self.0).pop();
        let mut connection = idle.map_or_else(connect, Ok)?;
        let result = work(&mut connection);
        let mut idle = lock(&self.0);
        match &result {
            Ok(_) if idle.len() < 16 => idle.push(connection),
            Ok(_) => {}
            Err(_) => idle.clear(),
        }
        result
    }
}

impl Store {
    pub(super) fn new(options: &Options) -> Arc<Self> {
        let bytes = options.bytes("memory").unwrap_or(64 << 20);
        options
            .parse("store", |url| Self::sized(url, bytes))
            .unwrap_or_else(|| Self::find("memory", || Box::new(memory::Memory::new(bytes))))
    }

    /// `memory`, `memcached://host:port` or `redis://host:port`. Nothing connects until it is used.
    pub fn open(url: &str) -> Result<Arc<Self>, String> {
        Self::sized(url, 64 << 20)
    }

    fn sized(url: &str, bytes: usize) -> Result<Arc<Self>, String> {
        let backend: Box<dyn Backend> = match url.split_once("://") {
            None if url == "memory" => Box::new(memory::Memory::new(bytes)),
            Some(("memcached", address)) => Box::new(memcached::Memcached::new(address)?),
            Some(("redis", _)) => Box::new(redis::Redis::new(url)?),
            _ => return Err("expected memory, memcached://host:port or redis://host:port".to_owned()),
        };
        Ok(Self::find(url, || backend))
    }

    /// One store for each URL, because a transaction that spans a reload must reach what new readers use.
    fn find(url: &str, backend: impl FnOnce() -> Box<dyn Backend>) -> Arc<Self> {
        static OPEN: LazyLock<Mutex<HashMap<String, Weak<Store>>>> = LazyLock::new(Mutex::default);
        let mut open = lock(&OPEN);
        open.retain(|_, store| store.strong_count() > 0);
        open.get(url).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (is_shared, down_since) = (url != "memory", Mutex::default());
            let store = Arc::new_cyclic(|own| Self {
                backend: backend(),
                is_shared,
                down_since,
                heartbeat: Once::new(),
                own: own.clone(),
            });
            open.insert(url.to_owned(), Arc::downgrade(&store));
            store
        })
    }

    fn attempt<T>(&self, work: impl FnOnce(&dyn Backend) -> Result<T, String>) -> Result<T, Unreachable> {
        if !self.is_shared {
            return work(&*self.backend).map_err(|_| Unreachable);
        }
        self.heartbeat.call_once(|| {
            let own = self.own.clone();
            let beat = move || {
                while own.upgrade().map(|store| drop(store.renew())).is_some() {
                    std::thread::sleep(HEARTBEAT);
                }
            };
            // Without the thread the epoch lapses, and every read goes to the server.
            let _ = std::thread::Builder::new().name("arelay-store".to_owned()).spawn(beat);
        });
        blocking(|| work(&*self.backend)).map_err(|reason| {
            lock(&self.down_since).get_or_insert_with(|| {
                tracing::warn!(?reason, "the cache's store cannot be reached; reads go to the server");
                Instant::now()
            });
            Unreachable
        })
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
        let epoch = |entry: &Entry| Self::epoch_of(entry).filter(|_| !was_down).unwrap_or(fresh);
        let mut renewed = fresh;
        self.update(EPOCH, MARKER_TIME, |entry| {
            renewed = epoch(entry);
            Some(Entry::new(&[], Some(&(renewed, now()))))
        })?;
        if was_down && lock(&self.down_since).take().is_some() {
            tracing::info!("the cache's store is back");
        }
        Ok(renewed)
    }

    pub(super) fn get(&self, keys: &[&[u8]]) -> Result<Vec<Entry>, Unreachable> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        self.attempt(|backend| backend.get(keys)).map(|values| values.into_iter().map(Entry::stored).collect())
    }

    /// The epoch, and the entries.
    pub(super) fn read(&self, keys: &[&[u8]]) -> Result<(u64, Vec<Entry>), Unreachable> {
        if !self.is_shared {
            return Ok((0, self.get(keys)?));
        }
        let mut entries = self.unless_down(|| self.get(&[keys, &[EPOCH]].concat()))?;
        let epoch = entries.pop().as_ref().and_then(Self::epoch_of).map_or_else(|| self.renew(), Ok)?;
        Ok((epoch, entries))
    }

    pub(super) fn swap(&self, key: &[u8], old: &Entry, new: &Entry, time: Duration) -> Result<bool, Unreachable> {
        Ok(new.bytes().len() <= LARGEST_VALUE
            && self.attempt(|backend| backend.swap(key, old.stamp(), new.bytes(), time))?)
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
        self.attempt(|_| Err("it takes no change".to_owned()))
    }

    pub(super) fn unless_down<T>(&self, work: impl FnOnce() -> Result<T, Unreachable>) -> Result<T, Unreachable> {
        if lock(&self.down_since).is_some() { Err(Unreachable) } else { work() }
    }

    /// Tries until `work` succeeds, or the store has been down for so long that its entries are void.
    pub(super) fn insist<T>(&self, mut work: impl FnMut() -> Result<T, Unreachable>) -> Result<T, Unreachable> {
        let started = Instant::now();
        loop {
            if let Ok(done) = work() {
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
