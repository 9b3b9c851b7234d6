//! The prepared statements that a shared connection keeps for later, under the names that they were given.
//!
//! The connection has nothing under a name that is not here. A name without a statement may have anything, or nothing.

use std::sync::Arc;

use foldhash::HashMap;

use super::SentText;

const MOST_BYTES: usize = 4 << 20;

pub struct CachedStatement {
    pub text: Arc<SentText>,
    /// Another client's statement with this text and meaning may use it. Without one, only its own client may.
    pub meaning: Option<u64>,
}

#[derive(Default)]
struct Place {
    statement: Option<CachedStatement>,
    used: u64,
}

#[derive(Default)]
pub struct PreparedCache {
    unnamed: Option<CachedStatement>,
    named: HashMap<String, Place>,
    /// How many places have a statement, and the size of those.
    filled: usize,
    bytes: usize,
    clock: u64,
    /// It cannot be closed under each client's encoding.
    has_foreign_name: bool,
}

impl CachedStatement {
    fn bytes(&self) -> usize {
        self.text.original.len() + self.text.sent.len()
    }

    pub fn serves(&self, text: &Arc<SentText>, meaning: impl FnOnce() -> Option<u64>) -> bool {
        Arc::ptr_eq(&self.text, text)
            || (self.meaning.is_some() && self.text.sent == text.sent && self.meaning == meaning())
    }
}

impl PreparedCache {
    pub fn may_have(&self, name: &str) -> bool {
        self.named.contains_key(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.named.keys()
    }

    /// Gives what it has under a name that is about to be used or changed. From then on it does not know.
    pub fn take(&mut self, name: &str) -> Option<CachedStatement> {
        if name.is_empty() {
            return self.unnamed.take();
        }
        let Some(place) = self.named.get_mut(name) else {
            self.has_foreign_name |= !name.is_ascii();
            self.named.insert(name.to_owned(), Place::default());
            return None;
        };
        let statement = place.statement.take()?;
        self.filled -= 1;
        self.bytes -= statement.bytes();
        Some(statement)
    }

    /// For a name that has been taken.
    pub fn put(&mut self, name: &str, statement: CachedStatement) {
        if name.is_empty() {
            self.unnamed = Some(statement).filter(|statement| statement.bytes() < 64 << 10);
        } else if let Some(place) = self.named.get_mut(name).filter(|place| place.statement.is_none()) {
            self.clock += 1;
            self.filled += 1;
            self.bytes += statement.bytes();
            *place = Place { statement: Some(statement), used: self.clock };
        }
    }

    pub fn drop_unnamed(&mut self) {
        self.unnamed = None;
    }

    /// Any of its statements may be gone.
    pub fn forget_all(&mut self) {
        for place in self.named.values_mut() {
            place.statement = None;
        }
        self.filled = 0;
        self.bytes = 0;
    }

    /// The name is not the cache's to close.
    pub fn disown(&mut self, name: &str) {
        self.take(name);
        self.named.remove(name);
    }

    pub fn can_be_tidied(&self) -> bool {
        !self.has_foreign_name
    }

    /// Drops the names that it knows nothing of, and the least recently used past `most`. They must be closed.
    pub fn tidy(&mut self, most: usize) -> Vec<String> {
        if self.filled > most || self.bytes > MOST_BYTES {
            let mut by_age: Vec<_> = self.named.iter().map(|(name, place)| (place.used, name.clone())).collect();
            by_age.sort_unstable();
            // It makes some room, so that it need not sort for each new statement.
            for (_, name) in by_age {
                if self.filled > most - most / 8 || self.bytes > MOST_BYTES - MOST_BYTES / 8 {
                    self.take(&name);
                }
            }
        }
        if self.filled == self.named.len() {
            return Vec::new();
        }
        self.named.extract_if(|_, place| place.statement.is_none()).map(|(name, _)| name).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(sql: &str) -> Arc<SentText> {
        Arc::new(SentText {
            original: sql.into(),
            sent: sql.to_owned(),
            strings: Default::default(),
            parts: Vec::new(),
        })
    }

    #[test]
    fn the_oldest_and_the_unknown_are_closed() {
        let mut cache = PreparedCache::default();
        for name in ["a", "b", "c", "a"] {
            cache.take(name);
            cache.put(name, CachedStatement { text: text(name), meaning: Some(1) });
        }
        cache.take("d");
        let mut closed = cache.tidy(2);
        closed.sort();
        assert_eq!(closed, ["b", "d"]);
        let kept = cache.take("a").unwrap();
        assert!(
            kept.serves(&text("a"), || Some(1))
                && !kept.serves(&text("a"), || Some(2))
                && !kept.serves(&text("b"), || Some(1))
        );
    }
}
