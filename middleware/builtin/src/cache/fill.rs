//! Rows in an entry, and how they get there.
//!
//! A reader notes the entry's stamp, asks the server, and stores the rows only if the stamp is unchanged.
//! Every commit changes the stamp afterwards, so rows from before a commit cannot be stored after it.

use std::borrow::Cow;
use std::sync::Arc;

use arelay_arel::quote_identifier;
use arelay_chain::{Question, Rows};
use serde::{Deserialize, Serialize};

use super::Bypass;
use super::entry::{Entry, MARKER_TIME, now};
use super::index::{Index, Order, Table};
use super::store::{LARGEST_VALUE, Store};

/// The most variants under one key.
const MOST_VARIANTS: usize = 16;

/// What tells the results under one key apart.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Spec {
    /// The session's role and settings.
    pub session: [u8; 16],
    pub columns: [u8; 16],
    /// Each column with its value, or without one for IS NULL.
    pub filters: Vec<(String, Option<String>)>,
    /// None for a count.
    pub order: Option<Order>,
}

/// The stamps of the store, the database and the table. Rows hold only while all three stay the same.
pub type Era = [u64; 3];

#[derive(Clone, Serialize, Deserialize)]
pub struct Variant<'a> {
    pub spec: Spec,
    era: Era,
    expires: u64,
    /// Each column's type, length and modifier.
    pub types: Vec<(u32, i16, i32)>,
    pub count: u64,
    /// Whether no row is missing.
    pub complete: bool,
    /// For each row its values as text and then as binary, each after its length.
    #[serde(borrow)]
    packed: Cow<'a, [u8]>,
}

impl Variant<'_> {
    pub fn rows(&self) -> impl Iterator<Item = Vec<Option<&[u8]>>> {
        let mut rest = &*self.packed;
        let mut value = move || {
            let length = i32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
            usize::try_from(length).map_or(Some(None), |length| rest.split_off(..length).map(Some))
        };
        (0..self.count).map_while(move |_| (0..2 * self.types.len()).map(|_| value()).collect())
    }
}

/// The variants of an entry that still hold.
pub fn variants(entry: &Entry, era: Era) -> impl Iterator<Item = Variant<'_>> {
    let (all, now) = (entry.payload::<Vec<Variant>>().unwrap_or_default(), now());
    all.into_iter().filter(move |variant| variant.era == era && variant.expires > now)
}

/// An entry without its rows. It still says what was asked of it, so that the last writer can fetch that again.
pub fn expired(entry: &Entry, locks: &[(u64, u64)]) -> Entry {
    let all = entry.payload::<Vec<Variant>>().into_iter().flatten();
    let outlines: Vec<_> = all.map(|variant| Variant { expires: 0, packed: Cow::default(), ..variant }).collect();
    Entry::new(locks, Some(&outlines))
}

/// Reads the entries of some keys, and the era that they are judged by.
pub fn fetch(store: &Store, table: &Table, keys: &[Vec<u8>]) -> Result<(Era, Vec<Entry>), Bypass> {
    let all: Vec<&[u8]> = [&table.database_marker, &table.marker].into_iter().chain(keys).map(Vec::as_slice).collect();
    let (epoch, mut entries) = store.read(&all).map_err(|_| Bypass::Store)?;
    if entries.iter().any(Entry::is_locked) {
        return Err(Bypass::Locked);
    }
    let mut era = [epoch, 0, 0];
    for (index, (marker, key)) in entries.drain(..2).zip(all).enumerate() {
        // A table's marker names the indexes that its rows are stored under, for writers to check.
        let holds = index == 0 || marker.payload() == Some(table.layout);
        era[index + 1] = match marker.stamp().filter(|_| holds) {
            Some(stamp) => stamp,
            None => {
                let new = Entry::new(&[], Some(&table.layout));
                store
                    .swap(key, &marker, &new, MARKER_TIME)
                    .map_err(|_| Bypass::Store)?
                    .then(|| new.stamp())
                    .flatten()
                    .ok_or(Bypass::Locked)?
            }
        };
    }
    Ok((era, entries))
}

/// One result that is being fetched from the server.
pub struct Fill {
    pub index: Arc<Index>,
    pub values: Vec<String>,
    pub spec: Spec,
}

/// An entry that exists, so that an eviction cannot hide a commit between now and the fill.
pub fn lease(store: &Store, key: &[u8], entry: Entry, index: &Index) -> Option<Entry> {
    let new = Entry::empty(&[]);
    if entry.stamp().is_some() { Some(entry) } else { store.swap(key, &entry, &new, index.ttl).ok()?.then_some(new) }
}

impl Fill {
    pub fn question(&self) -> Question {
        let relation = &self.index.table.relation;
        let keys = self.index.columns.iter().map(|column| &column.name).zip(self.values.iter().map(Some));
        let (mut conditions, mut parameters) = (Vec::new(), Vec::new());
        for (column, value) in keys.chain(self.spec.filters.iter().map(|(column, value)| (column, value.as_ref()))) {
            parameters.extend(value.cloned());
            conditions.push(
                quote_identifier(column)
                    + &value.map_or(" IS NULL".to_owned(), |_| format!(" = ${}", parameters.len())),
            );
        }
        let rows = format!(
            "FROM {}.{} t WHERE {}",
            quote_identifier(&relation.schema),
            quote_identifier(&relation.name),
            conditions.join(" AND ")
        );
        let Some(order) = &self.spec.order else {
            return Question {
                sql: format!("/* arelay: cache */ SELECT pg_catalog.count(*) {rows}"),
                parameters,
                formats: Vec::new(),
            };
        };
        let columns =
            relation.columns.iter().map(|column| quote_identifier(&column.name)).collect::<Vec<_>>().join(", ");
        let key = |(column, (descending, nulls_first)): &(String, (bool, bool))| {
            format!(
                "t.{} {} NULLS {}",
                quote_identifier(column),
                if *descending { "DESC" } else { "ASC" },
                if *nulls_first { "FIRST" } else { "LAST" }
            )
        };
        let order = order.iter().map(key).collect::<Vec<_>>().join(", ");
        // Each column comes in both formats, and one more row shows whether the list is whole.
        let sql = format!(
            "/* arelay: cache */ SELECT {columns}, {columns} {rows} ORDER BY {order} LIMIT {}",
            self.index.rows + 1
        );
        Question {
            sql,
            parameters,
            formats: [0, 1].iter().flat_map(|format| vec![*format; relation.columns.len()]).collect(),
        }
    }

    /// A result that is too large for the store keeps only its first rows.
    pub fn variant(&self, result: &Rows, era: Era) -> Option<Variant<'static>> {
        let expires = now() + self.index.ttl.as_millis() as u64;
        let types = result
            .fields
            .iter()
            .take(result.fields.len() / 2)
            .map(|field| (field.type_oid, field.type_length, field.type_modifier))
            .collect();
        let (mut packed, mut count) = (Vec::new(), 0);
        for row in result.rows.iter().take(self.index.rows).filter(|_| self.spec.order.is_some()) {
            if packed.len() + row.iter().map(|value| 4 + value.as_ref().map_or(0, Vec::len)).sum::<usize>()
                > LARGEST_VALUE - (64 << 10)
            {
                break;
            }
            for value in row {
                packed.extend(
                    value
                        .as_ref()
                        .map_or(-1, |value| value.len() as i32)
                        .to_be_bytes()
                        .iter()
                        .chain(value.iter().flatten()),
                );
            }
            count += 1;
        }
        let complete = self.spec.order.is_none() || count == result.rows.len() as u64;
        if self.spec.order.is_none() {
            count = std::str::from_utf8(result.rows.first()?.first()?.as_deref()?).ok()?.parse().ok()?;
        }
        Some(Variant { spec: self.spec.clone(), era, expires, types, count, complete, packed: packed.into() })
    }
}

/// Stores new variants beside those that the entry had, unless the entry has changed since it was read.
pub fn store(store: &Store, key: &[u8], leased: &Entry, new: &[Variant], index: &Index) {
    let Some(era) = new.first().map(|first| first.era) else { return };
    let old = variants(leased, era).filter(|old| new.iter().all(|variant| variant.spec != old.spec));
    let mut room = LARGEST_VALUE;
    let fits = |variant: &Variant| {
        room.checked_sub(variant.packed.len() + 2048 + 8 * variant.types.len()).map(|left| room = left).is_some()
    };
    let kept: Vec<_> = new.iter().cloned().chain(old).take(MOST_VARIANTS).take_while(fits).collect();
    // A failure only costs a miss.
    let _ = store.swap(key, leased, &Entry::new(&[], Some(&kept)), index.ttl);
}
