//! The lists of a statement that are folded: `IN (...)`, `ARRAY[...]` and the rows of `VALUES`.

use std::fmt::Write;
use std::ops::Range;

use arelay_arel::lists::{self, Counts};
use arelay_arel::{Strings, Token, TokenKind};

use super::items::{Item, Items};

/// The server's limit.
const WIDEST: usize = 1664;

#[derive(Clone, Default)]
pub struct Lists {
    lists: Vec<List>,
    /// Those of all lists, in order. A list of items has one.
    columns: Vec<Column>,
    /// For each row, the offsets of its opening parenthesis, its commas and its closing parenthesis.
    edges: Vec<u32>,
}

#[derive(Clone)]
pub struct List {
    /// The items without their brackets, or the rows with theirs.
    pub text: Range<usize>,
    pub columns: Range<usize>,
    /// Empty for a list of items.
    edges: Range<usize>,
}

#[derive(Clone, Default)]
struct Column {
    counts: Counts,
    /// The call that each row has here, in the first one.
    call: Option<Range<usize>>,
}

/// What a list gives the rest of the scan.
pub struct Folded {
    pub text: Range<usize>,
    /// How many tokens stand for it.
    pub tokens: usize,
    /// How many items or rows it has.
    pub length: usize,
    pub parameters: usize,
}

/// One row of VALUES.
#[derive(Clone, Copy)]
pub struct Row<'a>(&'a [u32]);

impl Row<'_> {
    /// Where a value is, without the space around it.
    #[inline]
    pub fn cell(self, column: usize, sql: &str) -> Range<usize> {
        let Some([before, after]) = self.0.get(column..).and_then(<[u32]>::first_chunk) else { return 0..0 };
        let (start, end) = (*before as usize + 1, *after as usize);
        let text = sql.as_bytes().get(start..end).unwrap_or_default();
        let start = end - text.trim_ascii_start().len();
        start..start + text.trim_ascii().len()
    }

    /// The offset of its closing parenthesis.
    pub fn close(self) -> usize {
        self.0.last().map_or(0, |close| *close as usize)
    }
}

impl List {
    pub fn has_rows(&self) -> bool {
        !self.edges.is_empty()
    }
}

fn ends_with_word(text: &[u8], word: &str) -> bool {
    let Some((before, last)) = text.len().checked_sub(word.len()).map(|start| text.split_at(start)) else {
        return false;
    };
    let goes_on = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | b'.' | 0x80..);
    last.eq_ignore_ascii_case(word.as_bytes()) && !before.last().is_some_and(goes_on)
}

impl Lists {
    pub fn clear(&mut self) {
        self.lists.clear();
        self.columns.clear();
        self.edges.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    pub fn all(&self) -> &[List] {
        &self.lists
    }

    pub fn weight(&self) -> usize {
        self.lists.capacity() * size_of::<List>()
            + self.columns.capacity() * size_of::<Column>()
            + self.edges.capacity() * size_of::<u32>()
    }

    pub fn counts(&self) -> impl Iterator<Item = Counts> {
        self.columns.iter().map(|column| column.counts)
    }

    pub fn counts_of(&self, column: usize) -> Counts {
        self.columns.get(column).map(|column| column.counts).unwrap_or_default()
    }

    /// The place of the list that has this column.
    pub fn list_of(&self, column: usize) -> Option<usize> {
        let place = self.lists.partition_point(|list| list.columns.end <= column);
        (place < self.lists.len()).then_some(place)
    }

    /// The text of the call that each row has in this column.
    pub fn call<'a>(&self, column: usize, sql: &'a str) -> Option<&'a str> {
        sql.get(self.columns.get(column)?.call.clone()?)
    }

    pub fn rows(&self, list: &List) -> impl Iterator<Item = Row<'_>> + Clone {
        self.edges.get(list.edges.clone()).unwrap_or_default().chunks_exact(list.columns.len() + 1).map(Row)
    }

    /// Reads the list that the bracket `open` starts, if it is one that can be folded, and adds its shape to `key`.
    /// `from` is where the text starts that is not in the key yet.
    #[inline]
    pub fn fold(&mut self, sql: &str, from: usize, open: Token, strings: Strings, key: &mut Vec<u8>) -> Option<Folded> {
        let before = sql.as_bytes().get(from..open.start)?.trim_ascii_end();
        let close = match open.kind {
            TokenKind::Symbol(b'[') if ends_with_word(before, "array") => Some(b']'),
            TokenKind::Symbol(b'(') if ends_with_word(before, "in") => Some(b')'),
            TokenKind::Symbol(b'(') if ends_with_word(before, "values") => None,
            _ => return None,
        };
        let (columns, edges) = (self.columns.len(), self.edges.len());
        let start = if close.is_some() { open.end } else { open.start };
        let mut items = Items::new(sql, start, strings);
        let end = match close {
            Some(close) => self.read_items(&mut items, close),
            None => self.read_rows(&mut items),
        };
        let Some(end) = end.filter(|end| u32::try_from(*end).is_ok()) else {
            self.columns.truncate(columns);
            self.edges.truncate(edges);
            return None;
        };
        let list = List { text: start..end, columns: columns..self.columns.len(), edges: edges..self.edges.len() };
        key.extend_from_slice(&sql.as_bytes()[from..start]);
        self.add_shape(&list, items.other_types(), sql, key);
        let length = list.columns.clone().map(|column| self.counts_of(column).items as usize).max().unwrap_or(0);
        let folded =
            Folded { text: start..end, length, tokens: 2 * list.columns.len(), parameters: items.parameters() };
        self.lists.push(list);
        Some(folded)
    }

    /// Returns where the items end.
    #[inline(never)]
    fn read_items(&mut self, items: &mut Items, close: u8) -> Option<usize> {
        let mut counts = Counts::default();
        loop {
            count(&mut counts, items.item()?);
            let end = items.at();
            if !items.take(b',') {
                counts.has_parameters = items.parameters() > 0;
                self.columns.push(Column { counts, call: None });
                return (items.peek() == close).then_some(end);
            }
        }
    }

    /// Returns where the rows end.
    #[inline(never)]
    fn read_rows(&mut self, items: &mut Items) -> Option<usize> {
        let first = self.columns.len();
        self.take_edge(items, b'(')?;
        loop {
            let mut column = Column { counts: Counts::default(), call: items.call() };
            if column.call.is_none() {
                read_cell(&mut column, items)?;
            }
            self.columns.push(column);
            if self.columns.len() - first > WIDEST || self.take_edge(items, b',').is_none() {
                break;
            }
        }
        self.take_edge(items, b')')?;
        if self.columns[first..].iter().all(|column| column.call.is_some()) {
            return None;
        }
        let mut end = items.at();
        while items.take(b',') {
            let mut edge = b'(';
            for column in first..self.columns.len() {
                self.take_edge(items, edge)?;
                read_cell(&mut self.columns[column], items)?;
                edge = b',';
            }
            self.take_edge(items, b')')?;
            end = items.at();
        }
        for column in &mut self.columns[first..] {
            column.counts.has_parameters = items.parameters() > 0;
        }
        // After a comment, more rows may follow.
        (!matches!(items.peek(), b'-' | b'/') || !items.is_comma_next()).then_some(end)
    }

    #[inline]
    fn take_edge(&mut self, items: &mut Items, symbol: u8) -> Option<()> {
        items.take(symbol).then(|| self.edges.push(items.at() as u32 - 1))
    }

    fn add_shape(&self, list: &List, other_types: &[&str], sql: &str, key: &mut Vec<u8>) {
        key.extend_from_slice(&[0, if list.has_rows() { b'r' } else { b'l' }]);
        for column in list.columns.clone() {
            key.extend_from_slice(self.call(column, sql).unwrap_or_default().as_bytes());
            key.push(b',');
        }
        let mut other_types = other_types.to_vec();
        other_types.sort_unstable();
        for name in other_types {
            key.extend_from_slice(&[0, b'w']);
            key.extend_from_slice(name.as_bytes());
        }
        key.extend_from_slice(&[0, b'e']);
    }

    /// The statement with stand-ins in the place of its lists.
    pub fn skeleton(&self, sql: &str) -> Skeleton {
        let mut skeleton = Skeleton { sql: String::new(), anchors: vec![(0, 0)] };
        let mut copied = 0;
        for list in &self.lists {
            skeleton.sql.push_str(&sql[copied..list.text.start]);
            let first_row = self.rows(list).next();
            for (place, column) in list.columns.clone().enumerate() {
                if let Some(row) = first_row {
                    skeleton.sql.push(if place == 0 { '(' } else { ',' });
                    skeleton.anchors.push((skeleton.sql.len(), row.cell(place, sql).start));
                }
                let _ = match self.call(column, sql) {
                    Some(call) => skeleton.sql.write_str(call),
                    None => write!(skeleton.sql, "${}", lists::stand_in(column)),
                };
            }
            skeleton.sql.extend(first_row.map(|_row| ')'));
            copied = list.text.end;
            skeleton.anchors.push((skeleton.sql.len(), copied));
        }
        skeleton.sql.push_str(&sql[copied..]);
        skeleton
    }
}

#[inline]
fn count(counts: &mut Counts, item: Item) {
    counts.items += 1;
    counts.defaults += u32::from(item == Item::Default);
    counts.nulls += u32::from(item == Item::Null);
}

#[inline(always)]
fn read_cell(column: &mut Column, items: &mut Items) -> Option<()> {
    match &column.call {
        Some(call) => items.take_text(call.clone()),
        // A row must not be cast as another value would be.
        None => items.item().filter(|item| *item != Item::Row).map(|item| count(&mut column.counts, item)),
    }
}

pub struct Skeleton {
    pub sql: String,
    /// Offsets in this text, each with the one in the client's that it stands for.
    anchors: Vec<(usize, usize)>,
}

impl Skeleton {
    pub fn original_offset(&self, offset: usize) -> usize {
        let (own, original) = self.anchors[self.anchors.partition_point(|(own, _)| *own <= offset) - 1];
        original + (offset - own)
    }
}
