//! What a transaction has written, gathered from the hidden columns of its writes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arelay_chain::{Field, Moment, Observer, Outcome, Refusal, Row};

use super::entry::LOCK_TIME;
use super::index::{Index, Table};
use super::keyed::{Keyed, Verb};
use super::patch::{Change, Written};
use super::write::Write;
use super::{Session, record};
use crate::lock;

/// Past this many keys, dropping the table's entries is cheaper.
const MOST_KEYS: usize = 256;
/// Past these, reading a key's rows again is cheaper than changing them.
const MOST_CHANGES: usize = 64;
const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Collected {
    /// Sorted, so that locks are taken in one order.
    pub markers: BTreeSet<Vec<u8>>,
    pub keys: BTreeMap<Vec<u8>, Key>,
    /// The tables that have keys, each with the number of writes whose rows have not all been seen.
    pub tables: BTreeMap<Vec<u8>, (Arc<Table>, usize)>,
    pub database: String,
    /// Whether it has run DDL.
    pub has_ddl: bool,
    /// A session that has written, and the time before which the plans of all its writes were confirmed.
    pub writer: Option<(Arc<Session>, Option<Moment>)>,
    bytes: usize,
}

pub struct Key {
    pub session: Arc<Session>,
    pub indexes: Vec<Arc<Index>>,
    pub values: Vec<String>,
    /// In order. None unless every write gave its rows, and all in the same form.
    pub changes: Option<Vec<Change>>,
}

impl Key {
    /// How long its entry stays in the store.
    pub fn time(&self) -> Duration {
        self.indexes.iter().map(|index| index.ttl).max().unwrap_or_default().max(LOCK_TIME)
    }
}

impl Collected {
    /// Whether only the server can show the transaction this table's rows.
    pub fn touches(&self, table: &Table) -> bool {
        self.tables.contains_key(&table.marker)
            || self.markers.contains(&table.marker)
            || self.markers.contains(&table.database_marker)
    }

    pub fn note_write(&mut self, session: &Arc<Session>, confirmed: Option<Moment>) {
        let (_, oldest) = self.writer.get_or_insert_with(|| (session.clone(), confirmed));
        *oldest = confirmed.min(*oldest);
    }

    /// `indexes` share their columns.
    fn note(&mut self, session: &Arc<Session>, indexes: &[&Arc<Index>], values: Vec<String>, change: Option<Change>) {
        let Some(first) = indexes.first() else { return };
        let key = self.keys.entry(first.key(&values)).or_insert_with(|| Key {
            session: session.clone(),
            indexes: indexes.iter().copied().cloned().collect(),
            values,
            changes: Some(Vec::new()),
        });
        let same_form =
            key.session.id == session.id && key.indexes.iter().all(|index| index.table.columns == first.table.columns);
        match key.changes.as_mut().zip(change).filter(|(changes, _)| same_form && changes.len() < MOST_CHANGES) {
            Some((changes, change)) => changes.push(change),
            None => key.changes = None,
        }
    }
}

/// Watches one write.
pub struct Collector {
    pub collected: Arc<Mutex<Collected>>,
    pub write: Arc<Write>,
    pub table: Arc<Table>,
    /// Whether its values are written as the session's reads were.
    pub takes_rows: bool,
}

impl Collector {
    /// None if the keys cannot be told, or are too many.
    fn follow(&self, keyed: &Keyed, row: &Row, collected: &mut Collected) -> Option<()> {
        let hidden = keyed.hidden(row)?;
        let session = &self.write.session;
        collected.bytes += hidden.record.map_or(0, <[u8]>::len);
        let record = if self.takes_rows && collected.bytes <= MOST_BYTES { hidden.record } else { None };
        let values = record.and_then(|record| record::read(record, &self.table.relation.columns));
        let written = values.map(|values| Arc::new(Written { values, assigned: keyed.assigned.clone() }));
        if !session.is_utf8 && hidden.new.iter().chain(hidden.old).flatten().any(|value| !value.is_ascii()) {
            return None;
        }
        for (number, index) in keyed.indexes.iter().enumerate() {
            let shares_key = |other: &&Arc<Index>| other.columns == index.columns;
            if keyed.indexes.iter().take(number).any(|earlier| shares_key(&earlier)) {
                continue;
            }
            let indexes: Vec<_> = keyed.indexes.iter().filter(shares_key).collect();
            let (new, old) = (keyed.key_values(index, hidden.new), keyed.key_values(index, hidden.old));
            let was_there = |under_old_key: bool| match keyed.verb {
                Verb::Insert => Some(false),
                Verb::Upsert => None,
                Verb::Update | Verb::Delete => Some(under_old_key),
            };
            let change = |was_there, is_there| written.clone().map(|row| Change { row, was_there, is_there });
            let stays = new == old;
            if !stays && let Some(values) = old {
                collected.note(session, &indexes, values, change(was_there(true), false));
            }
            if let Some(values) = new {
                collected.note(session, &indexes, values, change(was_there(stays), keyed.verb != Verb::Delete));
            }
        }
        (collected.keys.len() <= MOST_KEYS).then_some(())
    }
}

impl Observer for Collector {
    fn wants_rows(&self) -> bool {
        true
    }

    fn row(&mut self, _: &[Field], row: &mut Row) -> Result<(), Refusal> {
        let (Some(keyed), collected, marker) = (&self.write.keyed, &mut *lock(&self.collected), &self.table.marker)
        else {
            return Ok(());
        };
        if !collected.markers.contains(marker) && self.follow(keyed, row, collected).is_none() {
            collected.markers.insert(marker.clone());
            collected.keys.retain(|_, key| key.indexes.iter().all(|index| index.table.marker != *marker));
        }
        Ok(())
    }

    fn finish(&mut self, outcome: &Outcome) {
        let has_ended = outcome.tag.is_some() || outcome.error.is_some();
        if has_ended && let Some((_, unfinished)) = lock(&self.collected).tables.get_mut(&self.table.marker) {
            *unfinished = unfinished.saturating_sub(1);
        }
    }
}
