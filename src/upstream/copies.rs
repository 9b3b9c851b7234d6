//! What is prepared on a connection.
//!
//! An entry means that the server has this text under this name, if all that was sent succeeds. Without one it may
//! have anything there, or nothing. On a shared connection the entries last until it is given back, and its
//! [`PreparedCache`] has the rest.

use std::sync::Arc;

use foldhash::HashMap;

use super::SentText;
use super::prepared_cache::{CachedStatement, PreparedCache};

pub struct ServerCopy {
    pub text: Arc<SentText>,
    /// The batch in which it was sent.
    pub batch: u64,
}

#[derive(Default)]
pub struct Copies {
    unnamed: Option<ServerCopy>,
    named: HashMap<String, ServerCopy>,
    cache: Option<Box<PreparedCache>>,
}

impl Copies {
    pub fn get(&self, name: &str) -> Option<&ServerCopy> {
        if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) }
    }

    pub fn has(&self, name: &str, text: &Arc<SentText>) -> bool {
        self.get(name).is_some_and(|copy| Arc::ptr_eq(&copy.text, text) || copy.text.sent == text.sent)
    }

    pub fn replace(&mut self, name: &str, new: Option<ServerCopy>) -> Option<ServerCopy> {
        if let Some(cache) = &mut self.cache {
            cache.take(name);
        }
        match new {
            _ if name.is_empty() => std::mem::replace(&mut self.unnamed, new),
            Some(new) => self.named.insert(name.to_owned(), new),
            None => self.named.remove(name),
        }
    }

    pub fn forget(&mut self, name: &str) {
        self.replace(name, None);
    }

    pub fn cache(&mut self) -> Option<&mut PreparedCache> {
        self.cache.as_deref_mut()
    }

    /// Returns the one before.
    pub fn set_cache(&mut self, cache: Option<Box<PreparedCache>>) -> Option<Box<PreparedCache>> {
        std::mem::replace(&mut self.cache, cache)
    }

    /// Uses what the cache has under this name, if that is the client's statement or means the same.
    pub fn adopt(&mut self, name: &str, text: &Arc<SentText>, meaning: impl FnOnce() -> Option<u64>) {
        if self.get(name).is_none()
            && let Some(cached) = self.cache().and_then(|cache| cache.take(name))
            && cached.serves(text, meaning)
        {
            // No batch is waited for on its account.
            self.replace(name, Some(ServerCopy { text: text.clone(), batch: u64::MAX }));
        }
    }

    /// Leaves all to later clients.
    pub fn move_to_cache(&mut self, meaning: impl Fn(&str, &Arc<SentText>) -> Option<u64>) {
        let unnamed = self.unnamed.take().map(|copy| (String::new(), copy));
        let all = unnamed.into_iter().chain(self.named.drain());
        let Some(cache) = &mut self.cache else { return };
        cache.drop_unnamed();
        for (name, ServerCopy { text, .. }) in all {
            cache.put(&name, CachedStatement { meaning: meaning(&name, &text), text });
        }
    }

    pub fn forget_text(&mut self, text: &Arc<SentText>) {
        self.named.retain(|_, copy| !Arc::ptr_eq(&copy.text, text));
    }
}
