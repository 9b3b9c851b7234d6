//! Whether a store's entries can be believed.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::LEASE;
use crate::lock;

#[derive(Default)]
pub struct Trust {
    /// How often it may have missed a change, and how many of those times came before the last new epoch.
    doubts: AtomicU64,
    settled: AtomicU64,
    /// Of a cluster or Sentinel, as the heartbeat last found them.
    primaries: Mutex<Vec<String>>,
    moved: Mutex<Option<Instant>>,
}

impl Trust {
    pub fn doubt(&self, reason: &str) {
        if self.doubts.fetch_add(1, SeqCst) == self.settled.load(SeqCst) {
            tracing::warn!("all that is cached is dropped, because {reason}");
        }
    }

    pub fn doubts(&self) -> u64 {
        self.doubts.load(SeqCst)
    }

    pub fn is_in_doubt(&self) -> bool {
        self.settled.load(SeqCst) != self.doubts()
    }

    /// A new epoch has been started, after this many doubts.
    pub fn settle(&self, doubts: u64) {
        self.settled.fetch_max(doubts, SeqCst);
    }

    /// True if they are others than before.
    pub fn follow_primaries(&self, found: Vec<String>) -> bool {
        let mut known = lock(&self.primaries);
        let has_moved = !known.is_empty() && *known != found;
        *known = found;
        if has_moved {
            *lock(&self.moved) = Some(Instant::now());
        }
        has_moved
    }

    /// For how much longer other proxies may be using an earlier primary.
    pub fn rest_of_move(&self) -> Option<Duration> {
        LEASE.checked_sub(lock(&self.moved).as_ref()?.elapsed())
    }
}
