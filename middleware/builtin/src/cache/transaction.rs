//! The cache's part in a transaction. The keys of its writes are locked just before the commit, and
//! unlocked with their new rows before the client hears of it.
//!
//! A writer changes a key's rows in place if nobody else touched the entry meanwhile and nothing was rolled
//! back. Otherwise it cannot know what holds, and reads the rows again.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use arelay_chain::{Action, Ask, Execution, Participant, Progress, Refusal, Rows, blocking, sqlstate};

use super::collect::{Collected, Collector, Key};
use super::entry::{self, Entry, LOCK_TIME, Locked, MARKER_TIME};
use super::fill::{self, Era, Fetched, Fill, Spec, Variant};
use super::index::{Index, Table, database_marker};
use super::local::Local;
use super::store::Unreachable;
use super::write::Write;
use super::{Shared, ddl, patch};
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
    /// For each table with new rows, its era from before the commit.
    eras: BTreeMap<Vec<u8>, Era>,
}

/// A key, and the results under it that must be read again.
type Refill<'a> = (&'a Vec<u8>, &'a Key, Vec<Spec>);

pub fn write(shared: &Arc<Shared>, write: &Arc<Write>, execution: &mut Execution) -> Result<Progress, Refusal> {
    let (transaction, session) = (Transaction::join(shared, execution), write.session.clone());
    let collected = transaction.collected.clone();
    lock(&collected).markers.extend(write.markers.iter().cloned());
    lock(&collected).has_ddl |= write.is_ddl;
    lock(&collected).database.clone_from(&session.database);
    // Outside a block, a procedure or some DDL commits by itself.
    if !write.markers.is_empty() && !execution.transaction.is_block {
        transaction.lock_all()?;
    }
    if write.markers.contains(&database_marker(&session.database)) {
        return Ok(Progress::Done(Action::Pass));
    }
    let mut action = Action::Pass;
    if let Some(table) = write.keyed.as_ref().and_then(|keyed| keyed.indexes.first()).map(|index| index.table.clone()) {
        lock(&collected).tables.entry(table.marker.clone()).or_insert((table.clone(), 0)).1 += 1;
        let takes_rows = execution.fact() == Some(&session.text) && execution.plan.effects.assignments.is_empty();
        action = Action::Observe(Box::new(Collector {
            collected: collected.clone(),
            write: write.clone(),
            table,
            takes_rows,
        }));
    }
    let (store, watch) = (&shared.store, &session.watch);
    let first_look =
        || store.unless_down(|| watch.follow_life(store, &session).and_then(|()| watch.look(store, &session.database)));
    let last_change = watch.last_change().or_else(|| first_look().ok()?).unwrap_or_default();
    let confirmed = execution.confirmed(last_change);
    let store = store.clone();
    let finish = move |confirmed| {
        lock(&collected).note_write(&session, confirmed);
        Progress::Done(store.look_before(&session.database, action))
    };
    Ok(if confirmed >= Some(last_change) {
        finish(confirmed)
    } else {
        Progress::Confirm(last_change, Box::new(finish))
    })
}

/// What a marker becomes. Only DDL changes the version of a schema, which only a database's marker has.
fn marker_after(collected: &Collected, name: &[u8]) -> fn(&Entry, &[(u64, u64)]) -> Entry {
    if name.starts_with(&database_marker("")) && !collected.has_ddl { ddl::with_same_version } else { entry::emptied }
}

/// The primary key's index, if the transaction made the row that it has under this key.
fn inserted_under(key: &Key) -> Option<&Arc<Index>> {
    let is_new = key.changes.as_ref()?.first()?.was_there == Some(false);
    key.indexes.iter().find(|index| index.is_primary && is_new && key.session.sees_commits)
}

/// The index that a result under this key belongs to, if this session could have read that result.
fn index_of<'a>(key: &'a Key, spec: &Spec) -> Option<&'a Arc<Index>> {
    let fits = |index: &&Arc<Index>| {
        index.table.columns == spec.columns && spec.order.as_ref().is_none_or(|order| *order == index.order)
    };
    if spec.session == key.session.id { key.indexes.iter().find(fits) } else { None }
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
        let locked = store.unless_down(|| {
            for (index, key) in collected.keys.values().filter_map(|key| Some((inserted_under(key)?, key))) {
                if !commit.eras.contains_key(&index.table.marker)
                    && let Ok(fetched) = fill::fetch(store, &index.table, &key.session.watch, &[])
                {
                    commit.eras.insert(index.table.marker.clone(), fetched.era);
                }
            }
            let markers = collected.markers.iter().map(|name| (name, None));
            let count = commit.locked.len();
            for (name, key) in markers.chain(collected.keys.iter().map(|(name, key)| (name, Some(key)))) {
                if let btree_map::Entry::Vacant(place) = commit.locked.entry(name.clone()) {
                    // It is noted first, because a lock that seems to fail may have been taken.
                    let place = place.insert(None);
                    *place = Some(match key {
                        Some(key) => entry::lock(store, name, self.owner, key.time(), fill::expired),
                        None => entry::lock(store, name, self.owner, MARKER_TIME, marker_after(&collected, name)),
                    }?);
                }
            }
            if commit.locked.len() > count { store.note_progress() } else { Ok(()) }
        });
        match locked {
            Err(Unreachable) if self.shared.needs_store => Err(Refusal::new(
                sqlstate::CONNECTION_FAILURE,
                "the store cannot be reached, so the write was rolled back",
            )
            .hint("Try again when it is back.")),
            _ => Ok(()),
        }
    }

    /// The tables that another proxy stores under other indexes than this one knows.
    fn foreign_layouts(&self, collected: &Collected) -> Result<BTreeSet<Vec<u8>>, Unreachable> {
        let markers: Vec<_> = collected.tables.keys().map(Vec::as_slice).collect();
        let found = collected.tables.values().zip(self.shared.store.get(&markers)?);
        // An entry with nothing but its CAS token has no rows stored under it.
        let foreign = found.filter(|((table, _), entry)| entry.has_payload() && entry.payload() != Some(table.layout));
        Ok(foreign.map(|((table, _), _)| table.marker.clone()).collect())
    }

    /// Drops all that is cached for the database if DDL may have made the writes change more than their plans knew.
    fn follow_ddl(&self, collected: &Collected) -> Result<(), Unreachable> {
        let (Some((session, confirmed)), store) = (&collected.writer, &self.shared.store) else { return Ok(()) };
        let marker = database_marker(&session.database);
        if !collected.markers.contains(&marker) && session.watch.look(store, &session.database)? > *confirmed {
            entry::unlock(store, &marker, self.owner, MARKER_TIME, ddl::with_same_version)?;
            store.note_progress()?;
        }
        Ok(())
    }

    fn unlock_all<'a>(&self, collected: &'a Collected, commit: &Commit) -> Result<Vec<Refill<'a>>, Unreachable> {
        self.follow_ddl(collected)?;
        let (store, foreign) = (&self.shared.store, self.foreign_layouts(collected)?);
        for marker in collected.markers.union(&foreign) {
            entry::unlock(store, marker, self.owner, MARKER_TIME, marker_after(collected, marker))?;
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
        let changes = if commit.is_whole { key.changes.as_deref() } else { None };
        let patched =
            own.clone().filter(|(old, _)| old.is_live()).filter_map(|(old, index)| patch::apply(old, changes?, index));
        let mut patched: Vec<_> = patched.collect();
        let updates = patched.len() as u64;
        // A new row is kept whole, so that its first read is a hit. Another writer's lock must not be lost for that.
        if locked.is_some_and(|locked| !locked.before.is_locked())
            && let Some(index) = inserted_under(key)
            && let Some(era) = commit.eras.get(&index.table.marker)
            && let Some(none) = Variant::before_insert(index, key.session.id, *era)
            && let Some(new) = changes.and_then(|changes| patch::apply(&none, changes, index))
        {
            patched.retain(|other| other.spec != new.spec);
            patched.push(new);
        }
        let is_untouched =
            |entry: &Entry| !patched.is_empty() && locked.is_some_and(|locked| locked.cas_token == entry.cas_token());
        let replaced = entry::unlock(&self.shared.store, name, self.owner, key.time(), |entry, locks| {
            if is_untouched(entry) { fill::entry_of(patched.iter().cloned()) } else { fill::expired(entry, locks) }
        })?;
        let is_done = |spec: &Spec| is_untouched(&replaced) && patched.iter().any(|new| new.spec == *spec);
        self.shared.updates.fetch_add(if is_untouched(&replaced) { updates } else { 0 }, Relaxed);
        Ok(own.map(|(old, _)| &old.spec).filter(|spec| !is_done(spec)).cloned().collect())
    }

    /// Fetches again what was cached under the keys, so that the next read is a hit.
    fn refill(&self, refills: Vec<Refill>, fact: &str) -> Option<Ask> {
        let (shared, mut leases, mut queries) = (self.shared.clone(), Vec::new(), Vec::new());
        let wanted = refills.into_iter().filter(|(_, key, specs)| !specs.is_empty() && *key.session.text == *fact);
        for (name, key, specs) in wanted.take(MOST_REFILLS) {
            let fill = |spec| Some(Fill { index: index_of(key, &spec)?.clone(), values: key.values.clone(), spec });
            let fills: Vec<_> = specs.into_iter().filter_map(fill).collect();
            let Some(index) = fills.first().map(|fill| fill.index.clone()) else { continue };
            let Ok(Fetched { era, mut entries, .. }) =
                fill::fetch(&shared.store, &index.table, &key.session.watch, std::slice::from_ref(name))
            else {
                continue;
            };
            if let Some(leased) = entries.pop().and_then(|entry| fill::lease(&shared.store, name, entry, &index)) {
                queries.extend(fills.iter().map(Fill::query));
                leases.push((name.clone(), leased, era, fills, index));
            }
        }
        if queries.is_empty() {
            return None;
        }
        shared.refills.fetch_add(queries.len() as u64, Relaxed);
        let then = move |results: Option<Vec<Rows>>| {
            let mut results = results.into_iter().flatten();
            for (name, leased, era, fills, index) in leases {
                let variants: Vec<_> =
                    fills.iter().zip(&mut results).filter_map(|(fill, result)| fill.variant(&result, era)).collect();
                fill::store(&shared.store, &name, &leased, &variants, &index);
            }
            Action::Pass
        };
        Some(Ask { questions: queries, then: Box::new(then) })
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

    fn needs_commit(&self) -> bool {
        let collected = lock(&self.collected);
        !collected.markers.is_empty() || !collected.tables.is_empty()
    }

    fn committed_whole(&self) {
        lock(&self.commit).is_whole = true;
    }

    fn outcome_unknown(&self) {
        let collected = lock(&self.collected);
        if lock(&self.commit).began {
            let markers = collected.markers.iter().chain(collected.tables.keys()).cloned().collect();
            self.shared.store.note_lost_commit(&collected.database, markers);
        }
    }

    fn after_end(&self, fact: Option<&str>) -> Option<Ask> {
        let (collected, commit) =
            (std::mem::take(&mut *lock(&self.collected)), std::mem::take(&mut *lock(&self.commit)));
        if !commit.began {
            // While the store is down, its entries lapse anyway.
            let _ = self.shared.store.unless_down(|| self.follow_ddl(&collected));
            return None;
        }
        let refills = self.shared.store.insist(|| self.unlock_all(&collected, &commit));
        // Other transactions' copies of these entries run out meanwhile.
        if let Some(time) = self.shared.local_time {
            blocking(|| std::thread::sleep(time));
        }
        self.refill(refills.ok()?, fact?)
    }
}
