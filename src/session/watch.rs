//! One result on its way back through the middlewares that asked to see it.

use std::sync::Arc;
use std::time::Instant;

use arelay_chain::host::{Plan, guarded};
use arelay_chain::{Field, Observer, Outcome, Refusal, Row, types};

use super::state::Change;
use crate::protocol::encoding::Encoding;

/// A context key whose value the server computes and returns in a column.
pub struct Capture {
    pub column: usize,
    pub key: Arc<str>,
    pub local: bool,
    pub value: Option<Arc<str>>,
}

pub type Observers = Vec<(Arc<str>, Box<dyn Observer>)>;

pub struct Watch {
    /// In the order of the chain.
    observers: Observers,
    captures: Vec<Capture>,
    trims: bool,
    hides_rows: bool,
    wants_rows: bool,
    fields: Vec<Field>,
    hidden: Vec<usize>,
    started: Instant,
    /// The client has fetched some of its rows, and may never ask for the rest.
    is_suspended: bool,
}

/// The places of the columns that the client does not get, in order.
pub fn hidden_positions(plan: &Plan, fields: &[Field]) -> Vec<usize> {
    let mut positions = Vec::new();
    for name in &plan.hidden {
        let mut named = (0..fields.len()).rev().filter(|position| fields[*position].name == *name);
        let found = named.find(|position| !positions.contains(position));
        positions.extend(found);
    }
    positions.sort_unstable();
    positions
}

pub fn remove_hidden<T>(columns: &mut Vec<T>, positions: &[usize]) {
    for position in positions.iter().rev() {
        columns.remove(*position);
    }
}

/// Converts the values that are text. Those that cannot be converted stay as they are.
pub fn transcode(fields: &[Field], row: &mut Row, convert: impl Fn(&[u8]) -> Option<Vec<u8>>) {
    let is_text = |field: &Field| {
        !field.binary
            || matches!(
                field.type_oid,
                types::TEXT | types::VARCHAR | types::BPCHAR | types::NAME | types::JSON | types::JSONB
            )
    };
    for value in fields.iter().zip(row).filter(|(field, _)| is_text(field)).filter_map(|(_, value)| value.as_mut()) {
        if let Some(converted) = convert(value) {
            *value = converted;
        }
    }
}

impl Watch {
    /// `shows_rows` is false for a statement whose rows cannot be checked before it commits.
    pub fn new(plan: &Plan, observers: Observers, captures: Vec<Capture>, shows_rows: bool) -> Self {
        let wants_rows = shows_rows && observers.iter().any(|(_, observer)| observer.wants_rows());
        Self {
            observers,
            captures,
            trims: plan.trims_result(),
            hides_rows: plan.hides_rows,
            wants_rows,
            fields: Vec::new(),
            hidden: Vec::new(),
            started: Instant::now(),
            is_suspended: false,
        }
    }

    /// Whether nothing may follow the statement until its rows have been seen.
    pub fn must_finish_first(&self) -> bool {
        self.wants_rows || !self.captures.is_empty()
    }

    pub fn reads_rows(&self) -> bool {
        self.trims || self.must_finish_first()
    }

    pub fn reads_fields(&self) -> bool {
        self.reads_rows() || self.observers.iter().any(|(_, observer)| observer.wants_fields())
    }

    pub fn describe(&mut self, fields: Vec<Field>, hidden: Vec<usize>) {
        self.fields = fields;
        self.hidden = hidden;
    }

    pub fn suspend(&mut self) {
        self.is_suspended = true;
    }

    /// The row that the client gets, if any.
    pub fn row(&mut self, mut row: Row, encoding: Encoding) -> Result<Option<Row>, Refusal> {
        let converts = encoding != Encoding::Utf8 && self.must_finish_first();
        if converts {
            transcode(&self.fields, &mut row, |value| {
                encoding.decode(value).map(|text| text.into_owned().into_bytes())
            });
        }
        for capture in &mut self.captures {
            capture.value =
                row.get(capture.column).and_then(Option::as_deref).map(|value| String::from_utf8_lossy(value).into());
        }
        for (name, observer) in
            self.observers.iter_mut().rev().filter(|(_, observer)| self.wants_rows && observer.wants_rows())
        {
            guarded(name, || observer.row(&self.fields, &mut row))?;
        }
        if converts {
            transcode(&self.fields, &mut row, |value| {
                Some(encoding.encode_lossy(std::str::from_utf8(value).ok()?).into_owned())
            });
        }
        row.resize(self.fields.len(), None);
        remove_hidden(&mut row, &self.hidden);
        Ok((!self.hides_rows).then_some(row))
    }

    /// What the rows so far have set.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let change = |capture: &mut Capture| {
            Some(Change::Set { key: capture.key.clone(), value: Some(capture.value.take()?), local: capture.local })
        };
        self.captures.iter_mut().filter_map(change).collect()
    }

    pub fn finish(&mut self, tag: Option<&str>, error: Option<(&str, &str)>) {
        let outcome = Outcome { fields: &self.fields, tag, error, duration: self.started.elapsed() };
        for (name, mut observer) in self.observers.drain(..).rev() {
            // The statement is over, so a panic here can only be logged.
            let _ = guarded(&name, || {
                observer.finish(&outcome);
                Ok(())
            });
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if self.is_suspended {
            self.finish(None, None);
        }
    }
}
