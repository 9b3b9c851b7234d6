//! A transaction's writes. Their keys are locked just before the commit, and unlocked and filled again
//! before the client hears of it.
//!
//! The keys of a part that was rolled back stay on the list. Their rows are then read again as they are.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arelay_chain::{Action, Ask, Execution, Field, Observer, Outcome, Participant, Refusal, Row, Rows};

use super::entry::{self, LOCK_TIME, MARKER_TIME};
use super::fill::{self, Fill, Spec, Variant};
use super::index::{Index, Table};
use super::store::Unreachable;
use super::write::Write;
use super::{Session, Shared};
use crate::lock;

/// Past this many keys, dropping the table's entries is cheaper.
const MOST_KEYS: usize = 256;
const MOST_REFILLS: usize = 16;

pub struct Writes {
    shared: Arc<Shared>,
    owner: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Sorted, so that locks are taken in one order.
    markers: BTreeSet<Vec<u8>>,
    keys: BTreeMap<Vec<u8>, Key>,
    /// The tables that have keys, each with the number of writes whose rows have not all been seen.
    tables: BTreeMap<Vec<u8>, (Arc<Table>, usize)>,
    locked: BTreeSet<Vec<u8>>,
    /// Whether a commit may have happened.
    committing: bool,
}

struct Key {
    session: Arc<Session>,
    indexes: Vec<Arc<Index>>,
    values: Vec<String>,
    /// The results that were stored under it, and that this session can fetch again.
    specs: Vec<Spec>,
}

pub fn write(shared: &Arc<Shared>, write: &Arc<Write>, execution: &mut Execution) -> Result<Action, Refusal> {
    let writes =
        execution.join(|| Writes { shared: shared.clone(), owner: fastrand::u64(..), state: Mutex::default() });
    lock(&writes.state).markers.extend(write.markers.iter().cloned());
    // Outside a block, a procedure or some DDL commits by itself.
    if !write.markers.is_empty() && !execution.transaction.is_block {
        writes.lock_all()?;
    }
    let Some(table) = write.keyed.as_ref().and_then(|keyed| keyed.indexes.first()).map(|index| index.table.clone())
    else {
        return Ok(Action::Pass);
    };
    lock(&writes.state).tables.entry(table.marker.clone()).or_insert((table.clone(), 0)).1 += 1;
    Ok(Action::Observe(Box::new(Collector { writes, write: write.clone(), table })))
}

/// Takes the keys from a write's hidden columns.
struct Collector {
    writes: Arc<Writes>,
    write: Arc<Write>,
    table: Arc<Table>,
}

impl Observer for Collector {
    fn wants_rows(&self) -> bool {
        true
    }

    fn row(&mut self, _: &[Field], row: &mut Row) -> Result<(), Refusal> {
        let (Some(keyed), mut state) = (&self.write.keyed, lock(&self.writes.state)) else { return Ok(()) };
        if state.markers.contains(&self.table.marker) {
            return Ok(());
        }
        let hidden = row.get(row.len().saturating_sub(keyed.width())..).unwrap_or_default();
        let mut followed = hidden.len() == keyed.width()
            && (!keyed.has_old || hidden.last().is_some_and(|certain| certain.as_deref() == Some(b"true")));
        for (values, index) in hidden
            .chunks_exact(keyed.columns.len())
            .take(1 + usize::from(keyed.has_old))
            .flat_map(|values| keyed.indexes.iter().map(move |index| (values, index)))
        {
            let value = |name: &String| values.get(keyed.columns.iter().position(|column| column == name)?)?.as_deref();
            // No equality finds a null, and no reader uses so long a key.
            let Some(values) = index
                .columns
                .iter()
                .map(|column| value(&column.name).filter(|value| value.len() <= 1024))
                .collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            followed &= self.write.session.is_utf8 || values.iter().all(|value| value.is_ascii());
            let values: Vec<_> = values.into_iter().map(|value| String::from_utf8_lossy(value).into_owned()).collect();
            let key = state.keys.entry(index.key(&values)).or_insert_with(|| Key {
                session: self.write.session.clone(),
                indexes: Vec::new(),
                values,
                specs: Vec::new(),
            });
            key.indexes.extend(key.indexes.iter().all(|known| known.order != index.order).then(|| index.clone()));
        }
        if !followed || state.keys.len() > MOST_KEYS {
            state.markers.insert(self.table.marker.clone());
            state.keys.retain(|_, key| key.indexes.iter().all(|index| index.table.marker != self.table.marker));
        }
        Ok(())
    }

    fn finish(&mut self, _: &Outcome) {
        lock(&self.writes.state)
            .tables
            .get_mut(&self.table.marker)
            .into_iter()
            .for_each(|(_, unfinished)| *unfinished = unfinished.saturating_sub(1));
    }
}

fn time_of(key: &Key) -> Duration {
    key.indexes.iter().map(|index| index.ttl).max().unwrap_or_default().max(LOCK_TIME)
}

impl Writes {
    /// Whether a transaction has written to a table, so that only the server can show it its own rows.
    pub fn touches(participant: &Arc<dyn Participant>, table: &Table) -> bool {
        (&**participant as &dyn Any).downcast_ref::<Self>().is_some_and(|writes| {
            let state = lock(&writes.state);
            state.tables.contains_key(&table.marker)
                || state.markers.contains(&table.marker)
                || state.markers.contains(&table.database_marker)
        })
    }

    /// Adds the tables that another proxy stores under other indexes than this one knows.
    fn check_layouts(&self, state: &mut State) -> Result<(), Unreachable> {
        let markers: Vec<_> = state.tables.keys().map(Vec::as_slice).collect();
        for ((table, _), entry) in state.tables.values().zip(self.shared.store.get(&markers)?) {
            // An entry with nothing but its stamp has no rows stored under it.
            if entry.has_payload() && entry.payload() != Some(table.layout) {
                state.markers.insert(table.marker.clone());
            }
        }
        Ok(())
    }

    fn lock_all(&self) -> Result<(), Refusal> {
        let (store, state) = (&self.shared.store, &mut *lock(&self.state));
        state.committing = true;
        let locked = store.unless_down(|| {
            for marker in state.markers.iter().filter(|marker| state.locked.insert(marker.to_vec())) {
                entry::lock(store, marker, self.owner, MARKER_TIME, entry::emptied)?;
            }
            for (name, key) in state.keys.iter_mut().filter(|(name, _)| state.locked.insert(name.to_vec())) {
                let old = entry::lock(store, name, self.owner, time_of(key), fill::expired)?;
                let usable = |spec: &Spec| {
                    spec.session == key.session.id
                        && key.indexes.iter().any(|index| index.table.columns == spec.columns)
                };
                key.specs = old
                    .payload::<Vec<Variant>>()
                    .into_iter()
                    .flatten()
                    .map(|variant| variant.spec)
                    .filter(usable)
                    .collect();
            }
            Ok(())
        });
        match locked {
            Err(Unreachable) if self.shared.needs_store => {
                Err(Refusal::new("08006", "the store cannot be reached, so the write was rolled back")
                    .hint("Try again when it is back."))
            }
            _ => Ok(()),
        }
    }

    /// Fetches again what was cached under the keys, so that the next read is a hit.
    fn refill(&self, keys: BTreeMap<Vec<u8>, Key>, fact: &str) -> Option<Ask> {
        let (shared, mut leases, mut questions) = (self.shared.clone(), Vec::new(), Vec::new());
        for (name, key) in
            keys.into_iter().filter(|(_, key)| !key.specs.is_empty() && *key.session.text == *fact).take(MOST_REFILLS)
        {
            let fill = |spec: Spec| {
                let index = key
                    .indexes
                    .iter()
                    .find(|index| spec.order.as_ref().is_none_or(|order| *order == index.order))?
                    .clone();
                Some(Fill { index, values: key.values.clone(), spec })
            };
            let fills: Vec<_> = key.specs.into_iter().filter_map(fill).collect();
            let Some(index) = fills.first().map(|fill| fill.index.clone()) else { continue };
            let Ok((era, mut entries)) = fill::fetch(&shared.store, &index.table, std::slice::from_ref(&name)) else {
                continue;
            };
            if let Some(leased) = entries.pop().and_then(|entry| fill::lease(&shared.store, &name, entry, &index)) {
                questions.extend(fills.iter().map(Fill::question));
                leases.push((name, leased, era, fills, index));
            }
        }
        (!questions.is_empty()).then_some(())?;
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

impl Participant for Writes {
    fn before_commit(&self) -> Result<(), Refusal> {
        {
            // A client may stop fetching a write's rows before their end.
            let state = &mut *lock(&self.state);
            state.markers.extend(
                state.tables.iter().filter(|(_, (_, unfinished))| *unfinished > 0).map(|(marker, _)| marker.clone()),
            );
        }
        self.lock_all()
    }

    fn after_end(&self, fact: Option<&str>) -> Option<Ask> {
        let (store, mut state) = (&self.shared.store, std::mem::take(&mut *lock(&self.state)));
        state.committing.then_some(())?;
        let released = store.insist(|| {
            self.check_layouts(&mut state)?;
            state.markers.iter().try_for_each(|marker| {
                entry::unlock(store, marker, self.owner, MARKER_TIME, entry::emptied).map(drop)
            })?;
            // A key that was locked and then given up for its table is unlocked too.
            let time = |name: &Vec<u8>| state.keys.get(name).map_or(LOCK_TIME, time_of);
            let others =
                state.locked.iter().filter(|name| !state.keys.contains_key(*name) && !state.markers.contains(*name));
            state
                .keys
                .keys()
                .chain(others)
                .try_for_each(|name| entry::unlock(store, name, self.owner, time(name), fill::expired).map(drop))
        });
        released.ok().and_then(|()| self.refill(state.keys, fact?))
    }
}
