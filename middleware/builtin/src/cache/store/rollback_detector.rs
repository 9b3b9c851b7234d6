//! Shows that a store has gone back to an earlier state, as after a restart from a snapshot or a failover.
//!
//! Each proxy has a counter of its own there. It raises that with each heartbeat, and after locking a write's keys.
//! A store with a lower count than the proxy has left in it may have lost anything.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::{Entry, Store, Unreachable};
use crate::lock;

const TIME: Duration = Duration::from_secs(60);

pub struct RollbackDetector {
    key: Vec<u8>,
    count: AtomicU64,
    /// The entry as it was last stored, and when that began.
    last: Mutex<Option<(Entry, Instant)>>,
}

impl Default for RollbackDetector {
    fn default() -> Self {
        Self {
            key: format!("w{:x}", fastrand::u128(..)).into_bytes(),
            count: AtomicU64::new(0),
            last: Mutex::default(),
        }
    }
}

impl RollbackDetector {
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// The least that a read which starts now must find.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Acquire)
    }

    pub fn count_in(entry: &Entry) -> u64 {
        entry.payload().unwrap_or(0)
    }

    /// Callers that wait together share one trip, and its failure.
    pub fn raise(&self, store: &Store) -> Result<(), Unreachable> {
        let called = Instant::now();
        let mut last = lock(&self.last);
        if store.has_failed_since(called) {
            return Err(Unreachable);
        }
        if last.as_ref().is_some_and(|(_, started)| *started > called) {
            return Ok(());
        }
        let (started, count) = (Instant::now(), self.count());
        let new = Entry::new(&[], Some(&(count + 1)));
        let old = last.take().map(|(entry, _)| entry).unwrap_or_default();
        if !store.swap(&self.key, &old, &new, TIME)? {
            // It must be known before the new count hides it.
            store.update(&self.key, TIME, |found| {
                store.judge_count(found, count);
                Some(new.clone())
            })?;
        }
        self.count.store(count + 1, Ordering::Release);
        *last = Some((new, started));
        Ok(())
    }
}
