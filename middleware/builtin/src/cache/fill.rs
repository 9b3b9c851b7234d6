//! Rows in an entry, and how they get there.
//!
//! A reader notes the entry's CAS token, asks the server, and stores the rows only if the CAS token is unchanged.
//! Every commit changes the CAS token afterwards, so rows from before a commit cannot be stored after it.

use std::borrow::Cow;
use std::sync::Arc;

use arelay_arel::quote_identifier;
use arelay_chain::{Moment, OwnQuery, Rows};
use serde::{Deserialize, Serialize};

use super::Bypass;
use super::ddl::{ROLES_MARKER, Watch};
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

/// The CAS tokens of the store, the database and the table. Rows hold only while all three stay the same.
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
    /// No row under a primary key, as before an INSERT. None if the catalog has not told the columns' types.
    pub fn before_insert(index: &Index, session: [u8; 16], era: Era) -> Option<Variant<'static>> {
        let spec =
            Spec { session, columns: index.table.columns, filters: Vec::new(), order: Some(index.order.clone()) };
        let (types, expires) = (index.table.types.clone()?, now() + index.ttl.as_millis() as u64);
        Some(Variant { spec, era, expires, types, count: 0, complete: true, packed: Cow::default() })
    }

    pub fn is_live(&self) -> bool {
        self.expires > now()
    }

    /// The same result with another count, and no rows. It expires when this one does.
    pub fn counting(&self, count: u64) -> Variant<'static> {
        let (spec, types) = (self.spec.clone(), self.types.clone());
        Variant { spec, types, count, packed: Cow::default(), ..*self }
    }

    /// The same result with other rows. Past the index's window or the store's size it keeps only the first.
    pub fn holding<V: AsRef<[u8]>, R: AsRef<[Option<V>]>>(
        &self,
        rows: impl AsRef<[R]>,
        index: &Index,
    ) -> Variant<'static> {
        let (mut packed, mut count, rows) = (Vec::new(), 0, rows.as_ref());
        for row in rows.iter().take(index.rows) {
            let values = row.as_ref().iter().map(|value| value.as_ref().map(V::as_ref));
            let size: usize = values.clone().map(|value| 4 + value.map_or(0, <[u8]>::len)).sum();
            if packed.len() + size > LARGEST_VALUE - (64 << 10) {
                break;
            }
            for value in values {
                packed.extend(value.map_or(-1, |value| value.len() as i32).to_be_bytes());
                packed.extend_from_slice(value.unwrap_or_default());
            }
            count += 1;
        }
        Variant { complete: self.complete && count == rows.len(), packed: packed.into(), ..self.counting(count as u64) }
    }

    pub fn rows(&self) -> impl Iterator<Item = Vec<Option<&[u8]>>> {
        let mut rest = &*self.packed;
        let mut value = move || {
            let length = i32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
            usize::try_from(length).map_or(Some(None), |length| rest.split_off(..length).map(Some))
        };
        (0..self.count).map_while(move |_| {
            let mut row = Vec::with_capacity(2 * self.types.len());
            (0..2 * self.types.len()).try_for_each(|_| value().map(|value| row.push(value))).map(|()| row)
        })
    }
}

/// The variants of an entry that still hold.
pub fn variants(entry: &Entry, era: Era) -> impl Iterator<Item = Variant<'_>> {
    let all = entry.payload::<Vec<Variant>>().unwrap_or_default();
    all.into_iter().filter(move |variant| variant.era == era && variant.is_live())
}

/// An entry without its rows. It still says what was asked of it, so that the last writer can fetch that again.
pub fn expired(entry: &Entry, locks: &[(u64, u64)]) -> Entry {
    let all = entry.payload::<Vec<Variant>>().into_iter().flatten();
    let outlines: Vec<_> = all.map(|variant| Variant { expires: 0, packed: Cow::default(), ..variant }).collect();
    Entry::new(locks, Some(&outlines))
}

/// The entries of some keys, and what they are judged by.
pub struct Fetched {
    pub era: Era,
    pub entries: Vec<Entry>,
    /// See [`Watch::last_change`].
    pub last_change: Moment,
}

fn with_markers<'a>(table: &'a Table, keys: &'a [Vec<u8>]) -> impl Iterator<Item = &'a [u8]> {
    keys.iter().chain([&table.database_marker, &table.marker]).map(Vec::as_slice).chain([ROLES_MARKER])
}

pub fn fetch(store: &Store, table: &Table, watch: &Watch, keys: &[Vec<u8>]) -> Result<Fetched, Bypass> {
    let found = store.read(&with_markers(table, keys).collect::<Vec<_>>());
    judge(store, table, watch, found.map_err(|_| Bypass::Store)?)
}

pub async fn fetch_soon(store: &Store, table: &Table, watch: &Watch, keys: &[Vec<u8>]) -> Result<Fetched, Bypass> {
    let found = store.read_soon(with_markers(table, keys).map(<[u8]>::to_vec).collect()).await;
    judge(store, table, watch, found.map_err(|_| Bypass::Store)?)
}

fn judge(
    store: &Store,
    table: &Table,
    watch: &Watch,
    (epoch, mut entries): (u64, Vec<Entry>),
) -> Result<Fetched, Bypass> {
    if entries.iter().any(Entry::is_locked) {
        return Err(Bypass::Locked);
    }
    let [roles, mut own, mut database] = [(); 3].map(|()| entries.pop().unwrap_or_default());
    let renew = |key: &[u8], marker: &mut Entry| {
        let new = Entry::new(&[], Some(&table.layout));
        if !store.swap(key, marker, &new, MARKER_TIME).map_err(|_| Bypass::Store)? {
            return Err(Bypass::Locked);
        }
        *marker = new;
        Ok(())
    };
    if database.cas_token().is_none() {
        renew(&table.database_marker, &mut database)?;
    }
    // A table's marker names the indexes that its rows are stored under, for writers to check.
    if own.payload() != Some(table.layout) {
        renew(&table.marker, &mut own)?;
    }
    let era = [epoch, database.cas_token().unwrap_or(0), own.cas_token().unwrap_or(0)];
    Ok(Fetched { era, entries, last_change: watch.note(&database, &roles) })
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
    if entry.cas_token().is_some() {
        Some(entry)
    } else {
        store.swap(key, &entry, &new, index.ttl).ok()?.then_some(new)
    }
}

impl Fill {
    pub fn query(&self) -> OwnQuery {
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
            return OwnQuery {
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
        // Each column comes in both formats, and one more row shows whether the list is whole. A pooler keeps
        // plans by their text, which must therefore change with the columns' types.
        let sql = format!(
            "/* arelay: cache */ SELECT {columns}, {columns} {rows} ORDER BY {order} LIMIT {} /* {:x} */",
            self.index.rows + 1,
            u128::from_be_bytes(self.spec.columns)
        );
        OwnQuery {
            sql,
            parameters,
            formats: [0, 1].iter().flat_map(|format| vec![*format; relation.columns.len()]).collect(),
        }
    }

    pub fn variant(&self, result: &Rows, era: Era) -> Option<Variant<'static>> {
        let expires = now() + self.index.ttl.as_millis() as u64;
        let texts = result.fields.iter().take(result.fields.len() / 2);
        let types = texts.map(|field| (field.type_oid, field.type_length, field.type_modifier)).collect();
        let empty =
            Variant { spec: self.spec.clone(), era, expires, types, count: 0, complete: true, packed: Cow::default() };
        Some(match self.spec.order {
            Some(_) => empty.holding(&result.rows, &self.index),
            None => empty.counting(std::str::from_utf8(result.rows.first()?.first()?.as_deref()?).ok()?.parse().ok()?),
        })
    }
}

/// An entry without locks, with as many of the variants as fit.
pub fn entry_of<'a>(variants: impl Iterator<Item = Variant<'a>>) -> Entry {
    let mut kept: Vec<_> = variants.take(MOST_VARIANTS).collect();
    loop {
        let entry = Entry::new(&[], Some(&kept));
        // It leaves room for locks.
        if entry.bytes().len() <= LARGEST_VALUE - (20 << 10) || kept.pop().is_none() {
            return entry;
        }
    }
}

/// Stores new variants beside those that the entry had, unless the entry has changed since it was read.
pub fn store(store: &Store, key: &[u8], leased: &Entry, new: &[Variant], index: &Index) {
    let Some(era) = new.first().map(|first| first.era) else { return };
    let old = variants(leased, era).filter(|old| new.iter().all(|variant| variant.spec != old.spec));
    // A failure only costs a miss.
    let _ = store.swap(key, leased, &entry_of(new.iter().cloned().chain(old)), index.ttl);
}
