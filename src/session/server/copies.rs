//! What is prepared on a backend.
//!
//! An entry means that the backend has this text under this name, if all that was sent succeeds. Without one it may
//! have anything there, or nothing.

use std::sync::Arc;

use foldhash::HashMap;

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
}

impl Copies {
    pub fn get(&self, name: &str) -> Option<&ServerCopy> {
        if name.is_empty() { self.unnamed.as_ref() } else { self.named.get(name) }
    }

    pub fn has(&self, name: &str, text: &Arc<SentText>) -> bool {
        self.get(name).is_some_and(|copy| Arc::ptr_eq(&copy.text, text) || copy.text.sent == text.sent)
    }

    pub fn replace(&mut self, name: &str, new: Option<ServerCopy>) -> Option<ServerCopy> {
        match new {
            _ if name.is_empty() => std::mem::replace(&mut self.unnamed, new),
            Some(new) => self.named.insert(name.to_owned(), new),
            None => self.named.remove(name),
        }
    }

    pub fn forget(&mut self, name: &str) {
        self.replace(name, None);
    }
}
