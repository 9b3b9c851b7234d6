//! Fills a template in, for the server or to find where a place in that text came from.

use std::ops::Range;

use arelay_arel::quote_literal;

use super::{Change, Check, Holes, Part, Rows, Subject, Template};
use crate::scan::{List, Row};
use crate::{Plan, Source, Values};

/// Gets the SQL piece by piece, each with its offset where it came from.
trait Sink {
    fn template(&mut self, text: &str, offset: usize);
    fn client(&mut self, text: &str, offset: usize);
    fn added(&mut self, text: &str);
    fn constant(&mut self, value: &str);
}

impl Sink for String {
    #[inline]
    fn template(&mut self, text: &str, _: usize) {
        self.push_str(text);
    }

    #[inline]
    fn client(&mut self, text: &str, _: usize) {
        self.push_str(text);
    }

    #[inline]
    fn added(&mut self, text: &str) {
        self.push_str(text);
    }

    fn constant(&mut self, value: &str) {
        quote_literal(value, self);
    }
}

enum Place {
    Template(usize),
    Client(usize),
    Added,
}

/// Counts its way to one byte of the SQL.
struct Finder {
    left: usize,
    found: Option<Place>,
}

impl Finder {
    fn pass(&mut self, length: usize, place: impl FnOnce(usize) -> Place) {
        match self.left.checked_sub(length) {
            Some(left) => self.left = left,
            None => drop(self.found.get_or_insert_with(|| place(self.left))),
        }
    }
}

impl Sink for Finder {
    fn template(&mut self, text: &str, offset: usize) {
        self.pass(text.len(), |within| Place::Template(offset + within));
    }

    fn client(&mut self, text: &str, offset: usize) {
        self.pass(text.len(), |within| Place::Client(offset + within));
    }

    fn added(&mut self, text: &str) {
        self.pass(text.len(), |_within| Place::Added);
    }

    fn constant(&mut self, value: &str) {
        let mut quoted = String::new();
        quote_literal(value, &mut quoted);
        self.added(&quoted);
    }
}

#[derive(Clone, Copy)]
struct Renderer<'a> {
    template: &'a Template,
    plan: &'a Plan,
    source: Source<'a>,
    values: &'a dyn Values,
    holes: Holes,
}

/// The row of VALUES at hand.
struct InRow<'a> {
    list: &'a List,
    number: usize,
    row: Row<'a>,
    /// For each check, whether an earlier row has made it for this one too.
    is_checked: Vec<bool>,
}

/// Whether a value as the client wrote it is plainly the context's.
#[inline]
fn is_same(written: &str, value: Option<&str>) -> bool {
    let Some(value) = value else { return false };
    match written.as_bytes() {
        [b'0', _, ..] => false,
        [b'0'..=b'9', ..] => {
            written.len() == value.len()
                && written.bytes().zip(value.bytes()).all(|(a, b)| a == b && a.is_ascii_digit())
        }
        [b'\'', inner @ .., b'\''] => inner == value.as_bytes() && memchr::memchr2(b'\'', b'\\', inner).is_none(),
        _ => false,
    }
}

fn is_absent(written: &str) -> bool {
    written.eq_ignore_ascii_case("null") || written.eq_ignore_ascii_case("default")
}

fn is_fixed(parts: &[Part]) -> bool {
    parts.iter().all(|part| matches!(part, Part::Text(_) | Part::Slot(_)))
}

impl Change {
    /// The check on its own column, if the change is no more than that.
    fn own_check(&self) -> Option<&Check> {
        let [Part::Check(check)] = &self.parts[..] else { return None };
        matches!(check.subject, Subject::Column(column) if column == self.first && column == self.last).then_some(check)
    }
}

impl Template {
    pub fn render(&self, plan: &Plan, source: Source, values: &dyn Values, holes: Holes, out: &mut String) {
        Renderer { template: self, plan, source, values, holes }.statement(out);
    }

    /// The byte of the client's text that this byte of the rendered SQL came from.
    pub fn locate(
        &self,
        plan: &Plan,
        source: Source,
        values: &dyn Values,
        holes: Holes,
        offset: usize,
    ) -> Option<usize> {
        let mut finder = Finder { left: offset, found: None };
        Renderer { template: self, plan, source, values, holes }.statement(&mut finder);
        match finder.found? {
            Place::Template(offset) => self.origin(offset, source),
            Place::Client(offset) => Some(offset),
            Place::Added => None,
        }
    }
}

impl<'a> Renderer<'a> {
    fn statement(self, out: &mut impl Sink) {
        if !self.plan.hints.is_empty() {
            out.added(&format!("/*+ {} */ ", self.plan.hints.join(" ")));
        }
        for comment in self.source.comments_in_front(true) {
            out.added(comment);
            out.added(if comment.starts_with("--") { "\n" } else { " " });
        }
        self.parts(&self.template.parts, None, out);
        for comment in self.source.comments_in_front(false) {
            out.added(" ");
            out.added(comment);
            out.added(if comment.starts_with("--") { "\n" } else { "" });
        }
    }

    fn value(self, slot: usize) -> Option<&'a str> {
        self.plan.slots.get(slot)?.value(self.values)
    }

    #[inline]
    fn written(self, text: Range<usize>) -> &'a str {
        self.source.sql.get(text).unwrap_or_default()
    }

    #[inline]
    fn copy(self, text: Range<usize>, out: &mut impl Sink) {
        out.client(self.written(text.clone()), text.start);
    }

    fn parts(self, parts: &[Part], mut at: Option<&mut InRow<'a>>, out: &mut impl Sink) {
        for part in parts {
            match (part, at.as_deref_mut()) {
                (Part::Text(text), _) => {
                    let text = text.start as usize..text.end as usize;
                    out.template(self.template.text.get(text.clone()).unwrap_or_default(), text.start);
                }
                (Part::Literal(index), _) => {
                    if let Some(literal) = self.source.scan.literals.get(*index as usize) {
                        self.copy(literal.start..literal.end, out);
                    }
                }
                (Part::Slot(slot), _) => self.slot(*slot as usize, out),
                (Part::Items(list), _) => {
                    if let Some(list) = self.source.scan.lists.all().get(*list as usize) {
                        self.copy(list.text.clone(), out);
                    }
                }
                (Part::Rows(rows), _) => self.rows(rows, out),
                (Part::Cell(column), Some(at)) => self.copy(at.row.cell(*column as usize, self.source.sql), out),
                (Part::NestedCell(column), Some(at)) => {
                    self.nested(at.row.cell(*column as usize, self.source.sql), out)
                }
                (Part::Check(check), at) => self.check(check, at, out),
                // Cells lie only in rows, and a check writes what it gathers.
                (Part::Cell(_) | Part::NestedCell(_) | Part::Gathered(_), _) => {}
            }
        }
    }

    fn slot(self, slot: usize, out: &mut impl Sink) {
        if let Holes::Parameters(own) = self.holes
            && let Ok(index) = self.template.parameters.binary_search(&slot)
        {
            out.added("$");
            return out.added(itoa::Buffer::new().format(own + index + 1));
        }
        match self.value(slot) {
            Some(value) => out.constant(value),
            None => out.added("NULL"),
        }
    }

    /// A sign binds more loosely than a cast.
    fn nested(self, cell: Range<usize>, out: &mut impl Sink) {
        if !self.written(cell.clone()).starts_with(['-', '+']) {
            return self.copy(cell, out);
        }
        out.added("(");
        self.copy(cell, out);
        out.added(")");
    }

    /// Parts that are the same in each row, as text.
    fn once(self, parts: &[Part]) -> Option<String> {
        is_fixed(parts).then(|| {
            let mut text = String::new();
            self.parts(parts, None, &mut text);
            text
        })
    }

    #[inline(never)]
    fn rows(self, rows: &Rows, out: &mut impl Sink) {
        let (lists, sql) = (&self.source.scan.lists, self.source.sql);
        let Some(list) = lists.all().get(rows.list) else { return };
        let (Some(row), false) = (lists.rows(list).next(), rows.changes.is_empty() && rows.added.is_empty()) else {
            return self.copy(list.text.clone(), out);
        };
        let mut at = InRow { list, number: 0, row, is_checked: vec![false; self.template.checks] };
        let kept: Vec<_> = rows.changes.iter().map(|change| self.kept_value(change)).collect();
        let passed: Vec<_> = rows.changes.iter().map(|change| self.once_passed(change)).collect();
        let added = self.once(&rows.added);
        let mut copied = list.text.start;
        for (number, row) in lists.rows(list).enumerate() {
            at.number = number;
            at.row = row;
            for (place, change) in rows.changes.iter().enumerate() {
                let cell = row.cell(change.first, sql);
                let written = self.written(cell.clone());
                if is_same(written, kept[place]) {
                    continue;
                }
                self.copy(copied..cell.start, out);
                match &passed[place] {
                    Some((check, text)) if at.is_checked[*check] || is_absent(written) => out.added(text),
                    _ => self.parts(&change.parts, Some(&mut at), out),
                }
                copied = if change.last == change.first { cell.end } else { row.cell(change.last, sql).end };
            }
            if !rows.added.is_empty() {
                self.copy(copied..row.close(), out);
                copied = row.close();
                match &added {
                    Some(text) => out.added(text),
                    None => self.parts(&rows.added, Some(&mut at), out),
                }
            }
        }
        self.copy(copied..list.text.end, out);
    }

    /// The value with which the client's text can stay as it is.
    fn kept_value(self, change: &Change) -> Option<&'a str> {
        let check = change.own_check()?;
        // The server must find each parameter that it is given in the text.
        let is_parameter = self.holes != Holes::Constants && self.template.parameters.contains(&check.slot);
        if is_parameter { None } else { self.value(check.slot) }
    }

    /// The number of a change's check, and the text for a row that need not make it.
    fn once_passed(self, change: &Change) -> Option<(usize, String)> {
        let check = change.own_check()?;
        Some((check.number, self.once(&check.passed)?))
    }

    fn check(self, check: &Check, at: Option<&mut InRow<'a>>, out: &mut impl Sink) {
        match (check.subject, at) {
            (Subject::Literal(index), at) => {
                let passes = is_same(self.source.literal(index), self.value(check.slot));
                self.parts(if passes { &check.passed } else { &check.whole }, at, out);
            }
            (Subject::Column(column), Some(at)) => {
                if at.is_checked[check.number] || self.doubtful(at.row, column, self.value(check.slot)).is_none() {
                    return self.parts(&check.passed, Some(at), out);
                }
                // All rows get the context's value. The first that is in doubt fails for any that has another.
                at.is_checked[check.number] = true;
                for part in &check.whole {
                    match part {
                        Part::Gathered(element) => self.gather(element, column, self.value(check.slot), at, out),
                        part => self.parts(std::slice::from_ref(part), Some(at), out),
                    }
                }
            }
            (Subject::Column(_), None) => {}
        }
    }

    /// The row's value in a column, if only the server can tell whether it is `value`.
    fn doubtful(self, row: Row, column: usize, value: Option<&str>) -> Option<&'a str> {
        let written = self.written(row.cell(column, self.source.sql));
        (!is_absent(written) && !is_same(written, value)).then_some(written)
    }

    fn gather(self, element: &[Part], column: usize, value: Option<&str>, at: &mut InRow<'a>, out: &mut impl Sink) {
        let (own_row, mut previous) = (at.row, None);
        let cast = match element {
            [Part::NestedCell(_), rest @ ..] => self.once(rest),
            _ => None,
        };
        for row in self.source.scan.lists.rows(at.list).skip(at.number) {
            let written = self.doubtful(row, column, value);
            if written.is_some() && written != previous {
                out.added(if previous.is_some() { ", " } else { "" });
                at.row = row;
                match &cast {
                    Some(cast) => {
                        self.nested(row.cell(column, self.source.sql), out);
                        out.added(cast);
                    }
                    None => self.parts(element, Some(at), out),
                }
                previous = written;
            }
        }
        at.row = own_row;
    }
}
