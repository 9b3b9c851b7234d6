//! What the last attempts have shown of the upstream's hosts. It only decides the order in which they are tried.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::lock;
use crate::net::Host;

/// Names can resolve to ever new addresses.
const MOST_NOTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Note {
    /// It is of the kind that `target_session_attrs` asks for.
    Suitable,
    Unsuitable,
    /// It did not answer in time.
    Silent,
}

#[derive(Default)]
pub struct Health(Mutex<HashMap<Host, (Note, Instant)>>);

impl Health {
    /// With its age.
    pub fn note_on(&self, host: &Host) -> Option<(Note, Duration)> {
        lock(&self.0).get(host).map(|(note, made)| (*note, made.elapsed()))
    }

    /// Returns the note that it replaces.
    pub fn record(&self, host: &Host, note: Note) -> Option<Note> {
        let mut notes = lock(&self.0);
        if notes.len() >= MOST_NOTES && !notes.contains_key(host) {
            notes.clear();
        }
        notes.insert(host.clone(), (note, Instant::now())).map(|(old, _)| old)
    }

    pub fn forget(&self, host: &Host, wrong: Note) {
        let mut notes = lock(&self.0);
        if notes.get(host).is_some_and(|(note, _)| *note == wrong) {
            notes.remove(host);
        }
    }
}
