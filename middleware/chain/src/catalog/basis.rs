//! The parts of the catalog that a plan rests on, and how lately the server has confirmed them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::moment::{Moment, SharedMoment};

/// Relations and functions have a namespace each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Namespace {
    Relations,
    Functions,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub namespace: Namespace,
    pub schema: String,
    pub name: String,
}

impl Name {
    pub fn new(namespace: Namespace, schema: &str, name: &str) -> Self {
        Self { namespace, schema: schema.to_owned(), name: name.to_owned() }
    }

    /// Stands for the database's [`Code`](super::Code). No function can have it.
    pub(super) fn of_code() -> Self {
        Self::new(Namespace::Functions, "", "")
    }

    pub fn is_of_code(&self) -> bool {
        self.name.is_empty()
    }
}

/// Stands for what one name means, for as long as that stays the same.
#[derive(Debug)]
pub struct Mark {
    name: Name,
    /// The server had it so at this time, or later.
    pub(super) confirmed: SharedMoment,
    pub(super) used: SharedMoment,
    /// It must be read again before it is used. If that gives something else, this stays set.
    is_outdated: AtomicBool,
}

impl Mark {
    pub(super) fn new(name: Name) -> Arc<Self> {
        let (confirmed, used) = Default::default();
        Arc::new(Self { name, confirmed, used, is_outdated: AtomicBool::new(false) })
    }

    pub fn name(&self) -> &Name {
        &self.name
    }

    pub(super) fn is_outdated(&self) -> bool {
        self.is_outdated.load(Ordering::Acquire)
    }

    pub(super) fn set_outdated(&self, is_outdated: bool) {
        self.is_outdated.store(is_outdated, Ordering::Release);
    }
}

#[derive(Default)]
pub struct Basis {
    marks: Vec<Arc<Mark>>,
    /// A temporary table hides another one. Any function or trigger may drop it.
    has_shadow: bool,
    /// The oldest confirmation of a mark, and when that was found. They spare most uses a look at each mark.
    oldest: SharedMoment,
    looked: SharedMoment,
}

impl Basis {
    pub(super) fn new(mut marks: Vec<Arc<Mark>>, has_shadow: bool) -> Self {
        marks.sort_unstable_by_key(Arc::as_ptr);
        marks.dedup_by_key(|mark| Arc::as_ptr(mark));
        marks.shrink_to_fit();
        Self { marks, has_shadow, ..Self::default() }
    }

    pub fn marks(&self) -> &[Arc<Mark>] {
        &self.marks
    }

    pub(super) fn has_shadow(&self) -> bool {
        self.has_shadow
    }

    /// About the memory that it holds.
    pub(crate) fn weight(&self) -> usize {
        8 * self.marks.len()
    }

    /// When all of it was last confirmed, or some time before that which is after `enough`. None if a part is
    /// outdated. No mark has been outdated or invalidated since `marked`.
    #[inline]
    pub(super) fn confirmed(&self, marked: Moment, enough: Moment) -> Option<Moment> {
        let oldest = self.oldest.get();
        if self.looked.get() > marked && oldest >= enough { Some(oldest) } else { self.look() }
    }

    fn look(&self) -> Option<Moment> {
        let now = Moment::now();
        let mut oldest = now;
        for mark in &self.marks {
            if mark.is_outdated() {
                return None;
            }
            mark.used.set(now);
            oldest = oldest.min(mark.confirmed.get());
        }
        self.oldest.set(oldest);
        self.looked.set(now);
        Some(oldest)
    }
}
