//! Applies a committed transaction's rows to a cached list or count.
//!
//! Whatever is in doubt gives None, and the result is then read from the server again.

use std::cmp::Ordering;
use std::sync::Arc;

use arelay_chain::{Parameter, Row, types};

use super::fill::Variant;
use super::index::{Index, Order, canonical};
use super::record::is_comparable;

/// A row as a write returned it.
pub struct Written {
    /// Each value as text, and then each as binary.
    pub values: Row,
    /// The places of the columns that the write may have changed.
    pub assigned: Arc<[usize]>,
}

/// What one write did to the rows under one key.
pub struct Change {
    pub row: Arc<Written>,
    /// Whether the row was under the key before. An upsert does not tell.
    pub was_there: Option<bool>,
    pub is_there: bool,
}

type Values<'a> = Vec<Option<&'a [u8]>>;

struct Patch<'a> {
    index: &'a Index,
    old: &'a Variant<'a>,
}

pub fn apply(old: &Variant, changes: &[Change], index: &Index) -> Option<Variant<'static>> {
    let patch = Patch { index, old };
    match &old.spec.order {
        Some(order) => patch.list(order, changes),
        None => Some(old.counting(changes.iter().try_fold(old.count, |count, change| patch.count(count, change))?)),
    }
}

/// Whether a row passes the further conditions, such as those of `tenant`.
pub fn passes(row: &[Option<impl AsRef<[u8]>>], filters: &[(String, Option<String>)], index: &Index) -> Option<bool> {
    let mut passes = true;
    for (name, wanted) in filters {
        let (place, column) =
            index.table.relation.columns.iter().enumerate().find(|(_, column)| column.name == *name)?;
        passes &= match (row.get(place)?, wanted) {
            (Some(text), Some(wanted)) => {
                let value = Parameter { type_oid: column.type_oid, binary: false, value: Some(text.as_ref().into()) };
                canonical(column.type_oid, &value)? == *wanted
            }
            (value, wanted) => value.is_none() && wanted.is_none(),
        };
    }
    Some(passes)
}

impl Patch<'_> {
    fn place(&self, name: &str) -> Option<usize> {
        self.index.table.relation.columns.iter().position(|column| column.name == name)
    }

    fn passes(&self, row: &Written) -> Option<bool> {
        passes(&row.values, &self.old.spec.filters, self.index)
    }

    fn count(&self, count: u64, Change { row, was_there, is_there }: &Change) -> Option<u64> {
        let (was_there, passes) = ((*was_there)?, self.passes(row)?);
        let may_differ = |(name, _): &(String, _)| self.place(name).is_none_or(|place| row.assigned.contains(&place));
        if was_there && self.old.spec.filters.iter().any(may_differ) {
            return None;
        }
        (count + u64::from(*is_there && passes)).checked_sub(u64::from(was_there && passes))
    }

    /// The rows that are kept stay the start of the whole list.
    fn list(&self, order: &Order, changes: &[Change]) -> Option<Variant<'static>> {
        let width = self.old.types.len();
        let key = self.index.table.relation.primary_key.iter().map(|name| self.place(name));
        let key: Vec<_> = key.collect::<Option<_>>()?;
        let order = order.iter().map(|(name, direction)| Some((self.place(name)?, *direction)));
        let order: Vec<_> = order.collect::<Option<_>>()?;
        let mut rows: Vec<Values> = self.old.rows().collect();
        for change in changes {
            let new: Values = change.row.values.iter().map(Option::as_deref).collect();
            let agrees = |old: &Values, place: usize| old.get(width + place) == new.get(width + place);
            let found = rows.iter().position(|old| key.iter().all(|place| agrees(old, *place)));
            let mut unmoved = None;
            if let Some(at) = found {
                // It can differ after a write that bypassed the proxies, or while a deferred key has duplicates.
                let old = rows.remove(at);
                let is_same = (0..width).all(|place| change.row.assigned.contains(&place) || agrees(&old, place));
                if !is_same || change.was_there == Some(false) {
                    return None;
                }
                unmoved = order.iter().all(|(place, _)| agrees(&old, *place)).then_some(at);
            }
            if change.is_there && self.passes(&change.row)? {
                let at = unmoved.or_else(|| self.position(&rows, &new, &order))?;
                if unmoved.is_some() || at < rows.len() || self.old.complete {
                    rows.insert(at, new);
                }
            }
        }
        let new = self.old.holding(rows, self.index);
        // Once deletes have used up the buffer, the window must be filled again.
        (new.complete || new.count >= self.old.count.min(self.index.limit as u64)).then_some(new)
    }

    fn position(&self, rows: &[Values], new: &Values, order: &[(usize, (bool, bool))]) -> Option<usize> {
        for (at, row) in rows.iter().enumerate() {
            let mut keys = order.iter().map(|(place, direction)| self.compare(new, row, *place, *direction));
            if keys.find(|ordering| *ordering != Some(Ordering::Equal))??.is_lt() {
                return Some(at);
            }
        }
        Some(rows.len())
    }

    /// Only the server can order text, or a type whose binary format is not a plain number.
    fn compare(&self, left: &Values, right: &Values, place: usize, direction: (bool, bool)) -> Option<Ordering> {
        let ((descending, nulls_first), (type_oid, ..)) = (direction, *self.old.types.get(place)?);
        let turned = |ordering: Ordering, turns: bool| if turns { ordering.reverse() } else { ordering };
        let binary = self.old.types.len() + place;
        Some(match (*left.get(binary)?, *right.get(binary)?) {
            (left, right) if left == right => Ordering::Equal,
            (Some([left_first, left @ ..]), Some([right_first, right @ ..])) if is_comparable(type_oid) => {
                let sign = if type_oid == types::UUID { 0 } else { 0x80 };
                turned((left_first ^ sign, left).cmp(&(right_first ^ sign, right)), descending)
            }
            (Some(_), Some(_)) => return None,
            (left, right) => turned(left.is_none().cmp(&right.is_none()), nulls_first),
        })
    }
}
