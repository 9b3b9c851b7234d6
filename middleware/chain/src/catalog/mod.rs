//! What has been read of one database on one server.
//!
//! Names are read when a statement first needs them, so the size of the database does not matter. Each comes with a
//! checksum, a number that the server computes from the catalog's rows. To check a name is to ask for its checksum again.

mod basis;
mod code;
mod moment;
mod reader;
mod view;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;

use arelay_arel::{Details, Function, Relation};
use serde::Deserialize;

pub use self::basis::{Basis, Mark, Name, Namespace};
pub use self::code::{Code, CodeObject};
pub use self::moment::Moment;
use self::moment::SharedMoment;
pub(crate) use self::reader::Reader;
pub use self::view::{SessionInfo, Standing, View};
use crate::inspection::Pairs;
use crate::{Flaw, NameSearch};

/// Clients can name any number of things that do not exist.
const MOST_NAMES: usize = 200_000;
const MOST_INSPECTIONS: usize = 1000;

/// While no more names than this were in use lately, a sweep checks each. Past that, one checksum of the whole catalog is
/// cheaper.
const MOST_SWEPT_BY_NAME: usize = 1000;
const LATELY: Duration = Duration::from_secs(30);

/// A client's mistakes must not make the server describe its tables without pause.
const LEAST_BETWEEN_READS: Duration = Duration::from_secs(1);

pub struct Catalog {
    id: u64,
    known: RwLock<Known>,
    /// Nothing that was confirmed before this may be used.
    invalidated: SharedMoment,
    /// When it last learned of a change. Session info and inspections must be newer.
    changed: SharedMoment,
    /// When a mark was last outdated or invalidated.
    marked: SharedMoment,
    /// When a session last took it upon itself to check early.
    claimed: SharedMoment,
    /// When a check last went beyond the names of its statement.
    swept: SharedMoment,
    /// Grows when the faults in a middleware's options are others than before.
    faults_version: AtomicU64,
}

#[derive(Default)]
struct Known {
    entries: HashMap<Name, Entry>,
    /// The checksums of what has no name, such as the list of schemas.
    wholes: HashMap<String, (Option<i64>, Moment)>,
    /// The checksum of the whole catalog, and a time by which it had that.
    all: Option<(i64, Moment)>,
    searches: HashMap<NameSearch, (Pairs, Moment)>,
    /// By the id of each link that has been inspected.
    inspections: HashMap<u32, Inspected>,
}

struct Entry {
    checksummed: Checksummed,
    /// Only under [`Name::of_code`].
    code: Option<Arc<Code>>,
    read: Moment,
    mark: Arc<Mark>,
}

struct Inspected {
    flaws: Arc<[Flaw]>,
    basis: Basis,
    at: Moment,
}

pub struct Sweep {
    pub marks: Vec<Arc<Mark>>,
    /// Whether to ask for the checksum of the whole catalog.
    pub takes_all: bool,
}

/// What a name stands for.
#[derive(Clone, Default, PartialEq)]
pub enum Meaning {
    #[default]
    Nothing,
    Relation(Arc<Relation>, Arc<Details>),
    Functions {
        overloads: Vec<Arc<Function>>,
        /// Whether one of them may make or drop temporary tables, or change what names mean.
        may_change_session: bool,
    },
}

#[derive(Clone, Default)]
pub struct Checksummed {
    pub meaning: Meaning,
    pub checksum: Option<i64>,
}

/// The names that a rewrite asked for and that have not been read yet.
#[derive(Debug, Default, PartialEq)]
pub struct Wanted {
    pub relations: BTreeSet<(Option<String>, String)>,
    pub functions: BTreeSet<(Option<String>, String)>,
}

impl Wanted {
    fn add_code(&mut self) {
        self.functions.insert((None, String::new()));
    }

    /// Whether the database's [`Code`] was among the functions.
    pub fn take_code(&mut self) -> bool {
        self.functions.remove(&(None, String::new()))
    }
}

/// What the server has under those names.
#[derive(Default, Deserialize)]
pub struct Found {
    pub relations: Vec<Arc<Relation>>,
    pub functions: Vec<Arc<Function>>,
}

impl Default for Catalog {
    fn default() -> Self {
        static IDS: AtomicU64 = AtomicU64::new(1);
        let [invalidated, changed, marked, claimed, swept] = Default::default();
        let (id, faults_version) = (IDS.fetch_add(1, Relaxed), AtomicU64::new(0));
        Self { id, known: RwLock::default(), invalidated, changed, marked, claimed, swept, faults_version }
    }
}

impl Catalog {
    fn read(&self) -> RwLockReadGuard<'_, Known> {
        self.known.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Known> {
        self.known.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_full(&self) -> bool {
        self.read().entries.len() > MOST_NAMES
    }

    /// Anything may have changed, so each name is checked before its next use.
    pub fn invalidate(&self) {
        self.invalidate_before(Moment::now());
    }

    /// As [`Catalog::invalidate`], for a change that is known to be no later than `moment`.
    pub fn invalidate_before(&self, moment: Moment) {
        self.invalidated.advance(moment);
        self.changed.advance(moment);
    }

    /// When it last learned of a change.
    pub fn changed(&self) -> Moment {
        self.changed.get()
    }

    /// Whether an inspection has found a fault, which a change to any table might mend.
    pub fn has_faults(&self) -> bool {
        self.read().inspections.values().any(|inspected| inspected.flaws.iter().any(Flaw::is_fault))
    }

    /// Records the checksum of something without a name. True if that is a change.
    pub fn confirm_whole(&self, what: &str, checksum: Option<i64>, as_of: Moment) -> bool {
        let mut known = self.write();
        let changed = match known.wholes.get(what) {
            Some((_, confirmed)) if *confirmed > as_of => return false,
            Some((old, _)) if *old == checksum => None,
            Some(_) => Some(Moment::now()),
            // What was read earlier may be from before a change that no checksum will show.
            None => Some(as_of),
        };
        known.wholes.insert(what.to_owned(), (checksum, as_of));
        self.changed.advance(changed.unwrap_or_default());
        changed.is_some()
    }

    /// True if it shows a change.
    fn learn(&self, name: Name, checksummed: Checksummed, code: Option<Arc<Code>>, as_of: Moment) -> bool {
        let known = &mut *self.write();
        let old = known.entries.get(&name);
        if old.is_some_and(|old| old.mark.confirmed.get() > as_of) {
            return false;
        }
        let has_changed = old.is_some_and(|old| old.checksummed.checksum != checksummed.checksum);
        if has_changed {
            self.changed.advance(Moment::now());
        }
        let mark = match old {
            Some(old) if old.checksummed.meaning == checksummed.meaning && old.code == code => old.mark.clone(),
            Some(old) => {
                self.outdate(&old.mark);
                Mark::new(name.clone())
            }
            None => Mark::new(name.clone()),
        };
        mark.confirmed.set(as_of);
        mark.set_outdated(false);
        known.entries.insert(name, Entry { checksummed, code, read: as_of, mark });
        has_changed
    }

    fn outdate(&self, mark: &Mark) {
        mark.set_outdated(true);
        self.marked.advance(Moment::now());
    }

    /// Holds a name against the checksum that the server gave. True if they differ.
    fn confirm(&self, mark: &Arc<Mark>, checksum: Option<i64>, as_of: Moment) -> bool {
        let known = self.read();
        let Some(entry) = known.entries.get(mark.name()).filter(|entry| Arc::ptr_eq(&entry.mark, mark)) else {
            // It was replaced, or the session has gone over to a catalog of its own.
            return false;
        };
        // An older answer says nothing against a newer one.
        let has_changed = mark.confirmed.advance(as_of) <= as_of && entry.checksummed.checksum != checksum;
        if has_changed {
            self.outdate(mark);
            self.changed.advance(Moment::now());
        }
        has_changed
    }

    /// The server's error suggests that the name has changed, perhaps in a way that its checksum does not show.
    fn suspect(&self, mark: &Mark, may_read_again: bool) {
        let known = self.read();
        let is_worth_reading = known.entries.get(mark.name()).is_some_and(|entry| {
            entry.checksummed.meaning != Meaning::Nothing && entry.read < Moment::now().minus(LEAST_BETWEEN_READS)
        });
        if may_read_again && is_worth_reading {
            mark.set_outdated(true);
        }
        mark.confirmed.set(Moment::default());
        self.marked.advance(Moment::now());
    }

    /// What to check beside a statement's own names. Those that were confirmed since `recent` are left out.
    fn sweep(&self, recent: Moment, due: Moment) -> Sweep {
        let (known, now) = (self.read(), Moment::now());
        let is_due = |mark: &&Arc<Mark>| mark.confirmed.get() < recent && !mark.is_outdated();
        let inspected = known.inspections.values().flat_map(|inspected| inspected.basis.marks());
        let mut sweep = Sweep { marks: inspected.filter(is_due).cloned().collect(), takes_all: false };
        let last = self.swept.get();
        if last >= recent {
            return sweep;
        }
        let marks = known.entries.values().map(|entry| &entry.mark);
        let used: Vec<_> =
            marks.filter(|mark| mark.used.get() > now.minus(LATELY)).take(MOST_SWEPT_BY_NAME + 1).collect();
        if used.len() <= MOST_SWEPT_BY_NAME {
            sweep.marks.extend(used.into_iter().filter(is_due).cloned());
        } else if last < due {
            sweep.takes_all = true;
        } else {
            return sweep;
        }
        self.swept.advance(now);
        sweep
    }

    /// While the checksum of the whole stays the same, each name that was confirmed under it stays so.
    pub fn confirm_all(&self, checksum: i64, as_of: Moment) {
        let known = &mut *self.write();
        let Some((_, since)) = known.all.filter(|(old, _)| *old == checksum) else {
            known.all = Some((checksum, Moment::now()));
            return;
        };
        for entry in known.entries.values().filter(|entry| entry.mark.confirmed.get() >= since) {
            entry.mark.confirmed.advance(as_of);
        }
    }

    fn keep_inspection(&self, link: u32, new: Inspected) {
        let faults = |inspected: &Inspected| -> Vec<String> {
            inspected.flaws.iter().filter(|flaw| flaw.is_fault()).map(|flaw| flaw.message().to_owned()).collect()
        };
        let inspections = &mut self.write().inspections;
        let old = inspections.get(&link);
        if old.is_some_and(|old| old.at > new.at) {
            return;
        }
        if old.map(faults).unwrap_or_default() != faults(&new) || inspections.len() >= MOST_INSPECTIONS {
            self.faults_version.fetch_add(1, Relaxed);
        }
        if inspections.len() >= MOST_INSPECTIONS {
            inspections.clear();
        }
        inspections.insert(link, new);
    }
}
