//! What is prepared on a backend.
//!
//! An entry means that the backend has this text under this name, if all that was sent succeeds. Without one it may
//! have anything there, or nothing. With a pool, the entries last for one turn, and the backend's shelf has the rest.

use std::sync::Arc;

use foldhash::HashMap;

use crate::pool::{Shelf, Shelved};
use crate::session::sent_text::SentText;

pub struct ServerCopy {
    pub text: Arc<SentText>,
    /// The batch in which it was sent.
    pub batch: u64,
}

#[derive(Default)]
pub struct Copies {
    unnamed: Option<ServerCopy>,
    named: HashMap<String, ServerCopy>,
    shelf: Option<Box<Shelf>>,
}

impl Copies {
    pub fn get(&self, name: &str) -> Option<&ServerCopy> {
        if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) }
    }

    pub fn has(&self, name: &str, text: &Arc<SentText>) -> bool {
        self.get(name).is_some_and(|copy| Arc::ptr_eq(&copy.text, text) || copy.text.sent == text.sent)
    }

    pub fn replace(&mut self, name: &str, new: Option<ServerCopy>) -> Option<ServerCopy> {
        if let Some(shelf) = &mut self.shelf {
            shelf.take(name);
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

    pub fn shelf(&mut self) -> Option<&mut Shelf> {
        self.shelf.as_deref_mut()
    }

    /// Returns the one before.
    pub(super) fn set_shelf(&mut self, shelf: Option<Box<Shelf>>) -> Option<Box<Shelf>> {
        std::mem::replace(&mut self.shelf, shelf)
    }

    /// Uses what the shelf has under this name, if that is the client's statement or means the same.
    pub fn adopt(&mut self, name: &str, text: &Arc<SentText>, meaning: impl FnOnce() -> Option<u64>) {
        if self.get(name).is_none()
            && let Some(shelved) = self.shelf().and_then(|shelf| shelf.take(name))
            && shelved.serves(text, meaning)
        {
            // No batch is waited for on its account.
            self.replace(name, Some(ServerCopy { text: text.clone(), batch: u64::MAX }));
        }
    }

    /// Leaves all to later clients.
    pub fn shelve(&mut self, meaning: impl Fn(&str, &Arc<SentText>) -> Option<u64>) {
        let unnamed = self.unnamed.take().map(|copy| (String::new(), copy));
        let all = unnamed.into_iter().chain(self.named.drain());
        let Some(shelf) = &mut self.shelf else { return };
        shelf.drop_unnamed();
        for (name, ServerCopy { text, .. }) in all {
            shelf.put(&name, Shelved { meaning: meaning(&name, &text), text });
        }
    }

    pub fn forget_text(&mut self, text: &Arc<SentText>) {
        self.named.retain(|_, copy| !Arc::ptr_eq(&copy.text, text));
    }
}
