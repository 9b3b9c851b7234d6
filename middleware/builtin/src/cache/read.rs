//! One execution of a query that an index can answer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arelay_chain::{Action, Answer, Ask, Execution, Field, Operand, Parameter, types::*};

use super::fill::{self, Fill, Spec, Variant};
use super::index::{canonical, is_integer};
use super::lookup::{Lookup, Output, Test, Value};
use super::transaction::Transaction;
use super::{Bypass, Shared};
use crate::lock;

const MOST_IDS: usize = 100;

/// What one execution asks for.
struct Request {
    lookup: Arc<Lookup>,
    spec: Spec,
    /// The values of each key, in the order of the result.
    keys: Vec<Vec<String>>,
    limit: Option<u64>,
    offset: u64,
    binary: Vec<bool>,
}

fn parameter<'a>(execution: &Execution<'a>, Value(operand, cast): &'a Value) -> Option<Parameter<'a>> {
    let given = execution.operand(operand)?;
    match *cast {
        None => Some(given),
        // An item of `ARRAY[...]` is text unless it is a number.
        Some(0) => is_integer(given.type_oid).then_some(given),
        Some(type_oid) if given.value.is_none() => Some(Parameter { type_oid, ..given }),
        Some(type_oid) => {
            Some(Parameter { type_oid, binary: false, value: Some(canonical(type_oid, &given)?.into_bytes().into()) })
        }
    }
}

/// The items of an array of integers, in either format.
fn integers(execution: &Execution, operand: &Operand, type_oid: u32) -> Option<Vec<String>> {
    let array = execution.operand(operand).filter(|array| matches!(array.type_oid, 0 | 1005 | 1007 | 1016))?;
    let item = |type_oid_given, binary, bytes: &[u8]| {
        canonical(type_oid, &Parameter { type_oid: type_oid_given, binary, value: Some(bytes.into()) })
    };
    let bytes = array.value.as_deref()?;
    if !array.binary {
        let items = std::str::from_utf8(bytes).ok()?.strip_prefix('{')?.strip_suffix('}')?.split(',');
        return items.take(MOST_IDS + 1).map(|text| item(0, false, text.trim().trim_matches('"').as_bytes())).collect();
    }
    let (head, mut rest) = bytes.split_at_checked(20)?;
    let [1, 0, element, count, _] =
        head.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word)).collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let mut next = || {
        let length = u32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
        item(element, true, rest.split_off(..length as usize)?)
    };
    (0..count.min(MOST_IDS as u32 + 1)).map(|_| next()).collect()
}

impl Request {
    fn new(lookup: &Arc<Lookup>, execution: &Execution) -> Option<Self> {
        let index = &lookup.index;
        let text = |type_oid, value| {
            canonical(type_oid, &parameter(execution, value)?).filter(|text| lookup.session.is_utf8 || text.is_ascii())
        };
        let (mut values, mut ids) = (Vec::new(), None);
        for (column, test) in index.columns.iter().zip(&lookup.keys) {
            match test {
                Test::Equals(value) => values.push(text(column.type_oid, value)?),
                Test::Among(list) => {
                    ids = Some(list.iter().map(|value| text(column.type_oid, value)).collect::<Option<Vec<_>>>()?)
                }
                Test::InArray(array) => ids = Some(integers(execution, array, column.type_oid)?),
                Test::IsNull => return None,
            }
        }
        let keys = match ids {
            Some(mut ids) => {
                (1..=MOST_IDS).contains(&ids.len()).then_some(())?;
                ids.sort_by_key(|id| (id.parse::<i64>().ok(), id.clone()));
                ids.dedup();
                ids.into_iter().map(|id| vec![id]).collect()
            }
            None => vec![values],
        };
        let filters = lookup.filters.iter().map(|(column, test)| match test {
            Test::Equals(value) => Some((column.name.clone(), Some(text(column.type_oid, value)?))),
            _ => Some((column.name.clone(), None)),
        });
        let number = |value| {
            let given = parameter(execution, value)?;
            if given.value.is_none() { Some(None) } else { canonical(INT8, &given)?.parse::<u64>().ok().map(Some) }
        };
        let width = if let Output::Columns(columns) = &lookup.output { columns.len() } else { 1 };
        let well_bound = execution.parameters?.len() == execution.source.scan.parameters();
        let formats = execution.formats;
        (well_bound
            && (formats.len() <= 1 || formats.len() == width)
            && formats.iter().all(|format| matches!(format, 0 | 1)))
        .then_some(())?;
        let order = (index.is_primary || matches!(lookup.output, Output::Columns(_))).then(|| index.order.clone());
        Some(Self {
            spec: Spec {
                session: lookup.session.id,
                columns: index.table.columns,
                filters: filters.collect::<Option<_>>()?,
                order,
            },
            keys,
            limit: lookup.limits.iter().map(number).collect::<Option<Vec<_>>>()?.into_iter().flatten().min(),
            offset: lookup.offset.as_ref().map_or(Some(None), number)?.unwrap_or(0),
            binary: (0..width).map(|column| execution.is_binary(column)).collect(),
            lookup: lookup.clone(),
        })
    }

    /// None if it needs rows that are not kept.
    fn answer(&self, found: &[Variant]) -> Option<Answer> {
        let (relation, total) =
            (&self.lookup.index.table.relation, found.iter().map(|variant| variant.count).sum::<u64>());
        let (offset, limit) = (self.offset as usize, self.limit.map_or(usize::MAX, |limit| limit as usize));
        let complete = found.iter().all(|variant| variant.complete);
        let (fields, rows): (Vec<_>, Vec<_>) = match &self.lookup.output {
            Output::Count(name) => {
                let field = Field { binary: self.binary.first() == Some(&true), ..Field::new(name, INT8) };
                let rows = [vec![field.encode(&total.to_string())]].into_iter().skip(offset).take(limit).collect();
                complete.then_some((vec![field], rows))?
            }
            Output::Columns(columns) => {
                let inside = found.len() == 1
                    && !self.lookup.reversed
                    && self.limit.is_some_and(|limit| limit.saturating_add(self.offset) <= total);
                let types = &found.first().filter(|_| complete || inside)?.types;
                let field = |((name, place), binary): (&(String, usize), &bool)| {
                    let (column_number, (type_oid, type_length, type_modifier)) =
                        (relation.columns.get(*place)?.number, *types.get(*place)?);
                    Some(Field {
                        name: name.clone(),
                        table_oid: relation.oid,
                        column_number,
                        type_oid,
                        type_length,
                        type_modifier,
                        binary: *binary,
                    })
                };
                let project = |row: Vec<Option<&[u8]>>| {
                    let places = columns
                        .iter()
                        .zip(&self.binary)
                        .map(|((_, place), binary)| place + usize::from(*binary) * types.len());
                    places.map(|place| row.get(place).copied().flatten().map(<[u8]>::to_vec)).collect()
                };
                let all = found.iter().flat_map(Variant::rows);
                let rows = match self.lookup.reversed {
                    true => all.collect::<Vec<_>>().into_iter().rev().skip(offset).take(limit).map(project).collect(),
                    false => all.skip(offset).take(limit).map(project).collect(),
                };
                (columns.iter().zip(&self.binary).map(field).collect::<Option<_>>()?, rows)
            }
        };
        Some(Answer { fields, tag: format!("SELECT {}", rows.len()), rows, exact: true })
    }
}

pub fn read(shared: &Arc<Shared>, lookup: &Arc<Lookup>, execution: &mut Execution) -> Result<Action, Bypass> {
    let (index, session) = (&lookup.index, &lookup.session);
    // A setting may have changed between the Bind and now.
    if execution.transaction.is_special || !session.sees_commits || execution.fact() != Some(&session.text) {
        return Err(Bypass::Isolation);
    }
    if execution.transaction.participants.iter().any(|(_, participant)| Transaction::touches(participant, &index.table))
    {
        return Err(Bypass::OwnWrite);
    }
    let request = Request::new(lookup, execution).ok_or(Bypass::Value)?;
    let keys: Vec<_> = request.keys.iter().map(|values| index.key(values)).collect();
    let local_time = shared.local_time.filter(|_| execution.transaction.is_block);
    let local = local_time.map(|time| (Transaction::join(shared, execution), Instant::now() + time));
    let copy = local.as_ref().and_then(|(transaction, _)| lock(&transaction.local).recall(&keys));
    let local = local.filter(|_| copy.is_none());
    let (era, entries) = copy.map_or_else(|| fill::fetch(&shared.store, &index.table, &keys), Ok)?;
    let found: Option<Vec<_>> =
        entries.iter().map(|entry| fill::variants(entry, era).find(|variant| variant.spec == request.spec)).collect();
    if let Some(found) = found {
        let answer = request.answer(&found).ok_or(Bypass::Window)?;
        shared.hits.fetch_add(1, Relaxed);
        if let Some((transaction, until)) = local {
            lock(&transaction.local).keep(keys, until, era, &entries);
        }
        return Ok(Action::Answer(answer));
    }
    shared.misses.fetch_add(1, Relaxed);
    let (mut slots, mut questions) = (Vec::new(), Vec::new());
    for ((key, entry), values) in keys.into_iter().zip(entries).zip(&request.keys) {
        let missing = fill::variants(&entry, era).all(|variant| variant.spec != request.spec);
        let fill = missing.then(|| Fill { index: index.clone(), values: values.clone(), spec: request.spec.clone() });
        questions.extend(fill.as_ref().map(Fill::question));
        slots.push((fill::lease(&shared.store, &key, entry, index), key, fill));
    }
    let shared = shared.clone();
    let then = move |results: Option<Vec<arelay_chain::Rows>>| {
        let mut results = results.into_iter().flatten();
        let found = slots.iter().map(|(leased, key, fill)| match fill {
            Some(fill) => {
                let variant = fill.variant(&results.next()?, era)?;
                leased.iter().for_each(|leased| {
                    fill::store(&shared.store, key, leased, std::slice::from_ref(&variant), &fill.index)
                });
                Some(variant)
            }
            None => fill::variants(leased.as_ref()?, era).find(|variant| variant.spec == request.spec),
        });
        found.collect::<Option<Vec<_>>>().and_then(|found| request.answer(&found)).map_or(Action::Pass, Action::Answer)
    };
    Ok(Action::Ask(Ask { questions, then: Box::new(then) }))
}
