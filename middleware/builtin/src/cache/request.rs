//! What one execution of a query asks of an index, and its answer from the rows that are kept.

use std::sync::Arc;

use arelay_chain::{Answer, Execution, Field, Operand, Parameter, types::*};

use super::fill::{Spec, Variant};
use super::index::{canonical, is_integer};
use super::lookup::{Lookup, Output, Source, Test, Value};
use super::patch::passes;
use super::record::FIRST_USER_TYPE;

const MOST_IDS: usize = 100;

pub struct Request {
    pub lookup: Arc<Lookup>,
    pub spec: Spec,
    /// The values of each key, in the order of the result.
    pub keys: Vec<Vec<String>>,
    limit: Option<u64>,
    offset: u64,
    binary: Vec<bool>,
    /// The values of the result's constant columns, in order.
    constants: Vec<Option<Vec<u8>>>,
}

fn parameter<'a>(execution: &Execution<'a>, Value(operand, cast): &'a Value) -> Option<Parameter<'a>> {
    let given = execution.operand(operand)?;
    match *cast {
        None => Some(given),
        // An item of `ARRAY[...]` is text unless it is a number.
        Some(0) => is_integer(given.type_oid).then_some(given),
        Some(type_oid) if type_oid >= FIRST_USER_TYPE && matches!(given.type_oid, TEXT | VARCHAR) => {
            Some(Parameter { type_oid, ..given })
        }
        Some(type_oid) if given.value.is_none() => Some(Parameter { type_oid, ..given }),
        Some(type_oid) => {
            Some(Parameter { type_oid, binary: false, value: Some(canonical(type_oid, &given)?.into_bytes().into()) })
        }
    }
}

/// A constant that the server takes for an `int4`.
fn small_number(execution: &Execution, value: &Value) -> Option<String> {
    canonical(INT4, &parameter(execution, value).filter(|given| given.type_oid == INT8)?)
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
    pub fn new(lookup: &Arc<Lookup>, execution: &Execution) -> Option<Self> {
        let index = &lookup.index;
        let text = |type_oid, value| {
            canonical(type_oid, &parameter(execution, value)?).filter(|text| lookup.session.is_utf8 || text.is_ascii())
        };
        let mut keys = vec![Vec::new()];
        for (column, test) in index.columns.iter().zip(&lookup.keys) {
            let mut values = match test {
                Test::Equals(value) => vec![text(column.type_oid, value)?],
                Test::Among(list) => list.iter().map(|value| text(column.type_oid, value)).collect::<Option<_>>()?,
                Test::InArray(array) => integers(execution, array, column.type_oid)?,
                Test::IsNull => return None,
            };
            if !(1..=MOST_IDS).contains(&(keys.len() * values.len())) {
                return None;
            }
            values.sort_by_cached_key(|value| (value.parse::<i64>().ok(), value.clone()));
            values.dedup();
            keys =
                keys.iter().flat_map(|key| values.iter().map(|value| [key, &[value.clone()][..]].concat())).collect();
        }
        for pair in &lookup.equal_numbers {
            let [left, right] = pair.each_ref().map(|value| small_number(execution, value));
            if left? != right? {
                return None;
            }
        }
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
        let mut constants = Vec::new();
        if let Output::Columns(columns) = &lookup.output {
            for (place, (_, source)) in columns.iter().enumerate() {
                if let Source::Number(value) = source {
                    let field = Field { binary: execution.is_binary(place), ..Field::new("", INT4) };
                    constants.push(field.encode(&small_number(execution, value)?));
                }
            }
        }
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
            constants,
        })
    }

    /// The variant that has its result. A row that is kept whole under its primary key serves any conditions.
    pub fn choose<'a>(&self, mut variants: impl Iterator<Item = Variant<'a>>) -> Option<Variant<'a>> {
        let (index, own) = (&self.lookup.index, &self.spec);
        let variant = variants.find(|Variant { spec, .. }| {
            let is_whole_row = index.is_primary && spec.filters.is_empty();
            spec == own
                || (is_whole_row && (spec.session, spec.columns, &spec.order) == (own.session, own.columns, &own.order))
        })?;
        if variant.spec == *own {
            return Some(variant);
        }
        let passes = variant.rows().next().map_or(Some(true), |row| passes(&row, &own.filters, index))?;
        Some(if passes { variant } else { variant.counting(0) })
    }

    /// None if it needs rows that are not kept.
    pub fn answer(&self, found: &[Variant]) -> Option<Answer> {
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
                if !complete && !inside {
                    return None;
                }
                let types = &found.first()?.types;
                let field = |((name, source), binary): (&(String, Source), &bool)| {
                    let field = match source {
                        Source::Column(place) => {
                            let (type_oid, type_length, type_modifier) = *types.get(*place)?;
                            let (table_oid, column_number) = (relation.oid, relation.columns.get(*place)?.number);
                            Field { table_oid, column_number, type_oid, type_length, type_modifier, ..Field::default() }
                        }
                        Source::Text(_) => Field { type_length: -1, ..Field::new("", TEXT) },
                        Source::Number(_) => Field { type_length: 4, ..Field::new("", INT4) },
                    };
                    Some(Field { name: name.clone(), binary: *binary, ..field })
                };
                let project = |row: Vec<Option<&[u8]>>| {
                    let (mut constants, at) =
                        (self.constants.iter(), |place: usize| Some(row.get(place).copied()??.to_vec()));
                    let value = |((_, source), binary): (&(String, Source), &bool)| match source {
                        Source::Column(place) => at(place + usize::from(*binary) * types.len()),
                        Source::Text(place) => at(*place),
                        Source::Number(_) => constants.next()?.clone(),
                    };
                    columns.iter().zip(&self.binary).map(value).collect()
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
