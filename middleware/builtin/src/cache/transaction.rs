//! The cache's part in a transaction. The keys of its writes are locked just before the commit, and
//! unlocked with their new rows before the client hears of it.
//!
//! A writer changes a key's rows in place if nobody else touched the entry meanwhile and nothing was rolled
//! back. Otherwise it cannot know what holds, and reads the rows again.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use arelay_chain::{Action, Ask, Execution, Participant, Refusal, Rows, blocking};

use super::collect::{Collected, Collector, Key};
use super::entry::{self, Entry, LOCK_TIME, Locked, MARKER_TIME};
use super::fill::{self, Fill, Spec, Variant};
use super::index::{Index, Table};
use super::local::Local;
use super::store::Unreachable;
use super::write::Write;
use super::{Shared, patch};
use crate::lock;

const MOST_REFILLS: usize = 16;

pub struct Transaction {
    shared: Arc<Shared>,
    owner: u64,
    collected: Arc<Mutex<Collected>>,
    commit: Mutex<Commit>,
    pub local: Mutex<Local>,
}

#[derive(Default)]
struct Commit {
    /// Whether it may have happened.
    began: bool,
    /// Whether it has, with all that was collected.
    is_whole: bool,
    /// The keys that it tried to lock.
    locked: BTreeMap<Vec<u8>, Option<Locked>>,
}

/// A key, and the results under it that must be read again.
type Refill<'a> = (&'a Vec<u8>, &'a Key, Vec<Spec>);

pub fn write(shared: &Arc<Shared>, write: &Arc<Write>, execution: &mut Execution) -> Result<Action, Refusal> {
    let transaction = Transaction::join(shared, execution);
    let collected = transaction.collected.clone();
    lock(&collected).markers.extend(write.markers.iter().cloned());
    // Outside a block, a procedure or some DDL commits by itself.
    if !write.markers.is_empty() && !execution.transaction.is_block {
        transaction.lock_all()?;
    }
    let Some(table) = write.keyed.as_ref().and_then(|keyed| keyed.indexes.first()).map(|index| index.table.clone())
    else {
        return Ok(Action::Pass);
    };
    lock(&collected).tables.entry(table.marker.clone()).or_insert((table.clone(), 0)).1 += 1;
    let takes_rows = execution.fact() == Some(&write.session.text) && execution.plan.effects.assignments.is_empty();
    Ok(Action::Observe(Box::new(Collector { collected, write: write.clone(), table, takes_rows })))
}

/// The index that a result under this key belongs to, if this session could have read that result.
fn index_of<'a>(key: &'a Key, spec: &Spec) -> Option<&'a Arc<Index>> {
    let fits = |index: &&Arc<Index>| {
        index.table.columns == spec.columns && spec.order.as_ref().is_none_or(|order| *order == index.order)
    };
    key.indexes.iter().find(fits).filter(|_| spec.session == key.session.id)
}

impl Transaction {
    pub fn join(shared: &Arc<Shared>, execution: &mut Execution) -> Arc<Self> {
        execution.join(|| Self {
            shared: shared.clone(),
            owner: fastrand::u64(..),
            collected: Arc::default(),
            commit: Mutex::default(),
            local: Mutex::default(),
        })
    }

    /// Whether a transaction has written to a table, so that only the server can show it its own rows.
    pub fn touches(participant: &Arc<dyn Participant>, table: &Table) -> bool {
        (&**participant as &dyn Any).downcast_ref::<Self>().is_some_and(|own| lock(&own.collected).touches(table))
    }

    fn lock_all(&self) -> Result<(), Refusal> {
        let (store, collected, commit) = (&self.shared.store, lock(&self.collected), &mut *lock(&self.commit));
        commit.began = true;
        let markers = collected.markers.iter().map(|name| (name, None));
        let mut names = markers.chain(collected.keys.iter().map(|(name, key)| (name, Some(key))));
        let locked = store.unless_down(|| {
            names.try_for_each(|(name, key)| {
                if let btree_map::Entry::Vacant(place) = commit.locked.entry(name.clone()) {
                    // It is noted first, because a lock that seems to fail may have been taken.
                    let place = place.insert(None);
                    *place = Some(match key {
                        Some(key) => entry::lock(store, name, self.owner, key.time(), fill::expired),
                        None => entry::lock(store, name, self.owner, MARKER_TIME, entry::emptied),
                    }?);
                }
                Ok(())
            })
        });
        match locked {
            Err(Unreachable) if self.shared.needs_store => {
                Err(Refusal::new("08006", "the store cannot be reached, so the write was rolled back")
                    .hint("Try again when it is back."))
            }
            _ => Ok(()),
        }
    }

    /// The tables that another proxy stores under other indexes than this one knows.
    fn foreign_layouts(&self, collected: &Collected) -> Result<BTreeSet<Vec<u8>>, Unreachable> {
        let markers: Vec<_> = collected.tables.keys().map(Vec::as_slice).collect();
        let found = collected.tables.values().zip(self.shared.store.get(&markers)?);
        // An entry with nothing but its stamp has no rows stored under it.
        let foreign = found.filter(|((table, _), entry)| entry.has_payload() && entry.payload() != Some(table.layout));
        Ok(foreign.map(|((table, _), _)| table.marker.clone()).collect())
    }

    fn unlock_all<'a>(&self, collected: &'a Collected, commit: &Commit) -> Result<Vec<Refill<'a>>, Unreachable> {
        let (store, foreign) = (&self.shared.store, self.foreign_layouts(collected)?);
        for marker in collected.markers.union(&foreign) {
            entry::unlock(store, marker, self.owner, MARKER_TIME, entry::emptied)?;
        }
        // These were locked, and then given up for their table.
        let is_left = |name: &&Vec<u8>| !collected.keys.contains_key(*name) && !collected.markers.contains(*name);
        for name in commit.locked.keys().filter(is_left) {
            entry::unlock(store, name, self.owner, LOCK_TIME, fill::expired)?;
        }
        collected.keys.iter().map(|(name, key)| Ok((name, key, self.unlock(name, key, commit)?))).collect()
    }

    /// Returns the results that could not be changed in place.
    fn unlock(&self, name: &[u8], key: &Key, commit: &Commit) -> Result<Vec<Spec>, Unreachable> {
        let locked = commit.locked.get(name).and_then(Option::as_ref);
        let before = locked.and_then(|locked| locked.before.payload::<Vec<Variant>>()).unwrap_or_default();
        let own = before.iter().filter_map(|variant| Some((variant, index_of(key, &variant.spec)?)));
        let changes = key.changes.as_deref().filter(|_| commit.is_whole);
        let patched =
            own.clone().filter(|(old, _)| old.is_live()).filter_map(|(old, index)| patch::apply(old, changes?, index));
        let patched: Vec<_> = patched.collect();
        let is_untouched =
            |entry: &Entry| !patched.is_empty() && locked.is_some_and(|locked| locked.stamp == entry.stamp());
        let replaced = entry::unlock(&self.shared.store, name, self.owner, key.time(), |entry, locks| {
            if is_untouched(entry) { fill::entry_of(patched.iter().cloned()) } else { fill::expired(entry, locks) }
        })?;
        let is_done = |spec: &Spec| is_untouched(&replaced) && patched.iter().any(|new| new.spec == *spec);
        self.shared.updates.fetch_add(if is_untouched(&replaced) { patched.len() as u64 } else { 0 }, Relaxed);
        Ok(own.map(|(old, _)| &old.spec).filter(|spec| !is_done(spec)).cloned().collect())
    }

    /// Fetches again what was cached under the keys, so that the next read is a hit.
    fn refill(&self, refills: Vec<Refill>, fact: &str) -> Option<Ask> {
        let (shared, mut leases, mut questions) = (self.shared.clone(), Vec::new(), Vec::new());
        let wanted = refills.into_iter().filter(|(_, key, specs)| !specs.is_empty() && *key.session.text == *fact);
        for (name, key, specs) in wanted.take(MOST_REFILLS) {
            let fill = |spec| Some(Fill { index: index_of(key, &spec)?.clone(), values: key.values.clone(), spec });
            let fills: Vec<_> = specs.into_iter().filter_map(fill).collect();
            let Some(index) = fills.first().map(|fill| fill.index.clone()) else { continue };
            let Ok((era, mut entries)) = fill::fetch(&shared.store, &index.table, std::slice::from_ref(name)) else {
                continue;
            };
            if let Some(leased) = entries.pop().and_then(|entry| fill::lease(&shared.store, name, entry, &index)) {
                questions.extend(fills.iter().map(Fill::question));
                leases.push((name.clone(), leased, era, fills, index));
            }
        }
        (!questions.is_empty()).then_some(())?;
        shared.refills.fetch_add(questions.len() as u64, Relaxed);
        let then = move |results: Option<Vec<Rows>>| {
            let mut results = results.into_iter().flatten();
            for (name, leased, era, fills, index) in leases {
                let variants: Vec<_> =
                    fills.iter().zip(&mut results).filter_map(|(fill, result)| fill.variant(&result, era)).collect();
                fill::store(&shared.store, &name, &leased, &variants, &index);
            }
            Action::Pass
        };
        Some(Ask { questions, then: Box::new(then) })
    }
}

impl Participant for Transaction {
    fn before_commit(&self) -> Result<(), Refusal> {
        {
            let Collected { markers, tables, .. } = &mut *lock(&self.collected);
            if markers.is_empty() && tables.is_empty() {
                return Ok(());
            }
            // A client may stop fetching a write's rows before their end.
            markers.extend(tables.iter().filter(|(_, (_, unfinished))| *unfinished > 0).map(|(name, _)| name.clone()));
        }
        self.lock_all()
    }

    fn committed_whole(&self) {
        lock(&self.commit).is_whole = true;
    }

    fn after_end(&self, fact: Option<&str>) -> Option<Ask> {
        let (collected, commit) =
            (std::mem::take(&mut *lock(&self.collected)), std::mem::take(&mut *lock(&self.commit)));
        commit.began.then_some(())?;
        let refills = self.shared.store.insist(|| self.unlock_all(&collected, &commit));
        // Other transactions' copies of these entries run out meanwhile.
        self.shared.local_time.into_iter().for_each(|time| blocking(|| std::thread::sleep(time)));
        self.refill(refills.ok()?, fact?)
    }
}
