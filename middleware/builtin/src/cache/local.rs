//! A transaction's own copies of entries, which spare it trips to a shared store.
//!
//! A copy serves for `local_time` from before it was fetched, and a writer waits that long between changing
//! the store and acknowledging its commit. So no copy outlives the value that it holds.

use std::collections::HashMap;
use std::time::Instant;

use super::entry::Entry;
use super::fill::Era;

const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Local {
    /// By the keys that were fetched together, each with the end of its time.
    copies: HashMap<Vec<Vec<u8>>, (Instant, Era, Vec<Entry>)>,
    bytes: usize,
}

impl Local {
    pub fn recall(&self, keys: &[Vec<u8>]) -> Option<(Era, Vec<Entry>)> {
        let (_, era, entries) = self.copies.get(keys).filter(|(until, ..)| Instant::now() < *until)?;
        Some((*era, entries.clone()))
    }

    pub fn keep(&mut self, keys: Vec<Vec<u8>>, until: Instant, era: Era, entries: &[Entry]) {
        let bytes: usize = keys.iter().zip(entries).map(|(key, entry)| 128 + key.len() + entry.bytes().len()).sum();
        if self.bytes + bytes > MOST_BYTES {
            *self = Self::default();
        }
        if bytes <= MOST_BYTES {
            self.bytes += bytes;
            self.copies.insert(keys, (until, era, entries.to_vec()));
        }
    }
}
