//! The clients that must keep their connection, and why.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use crate::lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Listen,
    Lock,
    Temporary,
    Cursor,
    /// A prepared statement that would mean something else if it were prepared again.
    Statement,
    /// Something that no query finds or undoes, such as a seed.
    Lasting,
    /// The server could not be asked.
    Unknown,
}

impl Reason {
    pub const ALL: [Self; 7] =
        [Self::Listen, Self::Lock, Self::Temporary, Self::Cursor, Self::Statement, Self::Lasting, Self::Unknown];

    pub fn name(self) -> &'static str {
        match self {
            Self::Listen => "listen",
            Self::Lock => "lock",
            Self::Temporary => "temporary",
            Self::Cursor => "cursor",
            Self::Statement => "statement",
            Self::Lasting => "lasting",
            Self::Unknown => "unknown",
        }
    }
}

#[derive(Clone)]
pub struct Pinned {
    pub reason: Reason,
    pub client: String,
    pub since: Instant,
}

#[derive(Default)]
pub struct Pins {
    all: Mutex<HashMap<u64, Pinned>>,
    next: AtomicU64,
    totals: [AtomicU64; Reason::ALL.len()],
}

/// A client's entry, until it is dropped.
pub struct Pin {
    pins: Arc<Pins>,
    id: u64,
    reason: Reason,
}

impl Pins {
    pub fn add(self: &Arc<Self>, reason: Reason, client: String) -> Pin {
        let id = self.next.fetch_add(1, Relaxed);
        tracing::debug!(client, reason = reason.name(), "a client keeps its connection");
        self.totals[reason as usize].fetch_add(1, Relaxed);
        lock(&self.all).insert(id, Pinned { reason, client, since: Instant::now() });
        Pin { pins: self.clone(), id, reason }
    }

    pub fn all(&self) -> Vec<Pinned> {
        lock(&self.all).values().cloned().collect()
    }

    pub fn total(&self, reason: Reason) -> u64 {
        self.totals[reason as usize].load(Relaxed)
    }
}

impl Pin {
    pub fn reason(&self) -> Reason {
        self.reason
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        lock(&self.pins.all).remove(&self.id);
    }
}
