//! A store in this process, bounded in bytes. Rows carry their own expiry, so it keeps no time.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex};

use foldhash::fast::RandomState;
use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

use super::Stored;
use crate::lock;

#[derive(Clone)]
struct Bytes;

impl Weighter<Vec<u8>, Arc<[u8]>> for Bytes {
    fn weight(&self, key: &Vec<u8>, value: &Arc<[u8]>) -> u64 {
        (128 + key.len() + value.len()) as u64
    }
}

pub struct Memory {
    entries: Cache<Vec<u8>, Arc<[u8]>, Bytes, RandomState>,
    /// One of these makes each swap atomic.
    stripes: [Mutex<()>; 32],
    hasher: RandomState,
}

impl Memory {
    pub fn new(bytes: usize) -> Self {
        let entries =
            Cache::with(bytes / 1024 + 1, bytes as u64, Bytes, RandomState::default(), DefaultLifecycle::default());
        Self { entries, stripes: Default::default(), hasher: RandomState::default() }
    }

    pub fn get(&self, key: &[u8]) -> Stored {
        self.entries.get(key)
    }

    pub fn swap(&self, key: &[u8], expected: Option<u64>, value: &[u8]) -> bool {
        let _stripe = lock(&self.stripes[self.hasher.hash_one(key) as usize % self.stripes.len()]);
        let unchanged = super::Entry::stored(self.entries.peek(key)).cas_token() == expected;
        if unchanged {
            self.entries.insert(key.to_vec(), value.into());
        }
        unchanged
    }
}
