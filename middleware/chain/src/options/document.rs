//! A TOML file as plain values that know their lines.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use super::Options;

#[derive(Debug, PartialEq)]
pub(super) enum Value {
    Text(String),
    Integer(i64),
    Flag(bool),
    List(Vec<Item>),
    Table(Vec<(String, Item)>),
    /// Its fault has been reported.
    Broken,
}

#[derive(Debug, PartialEq)]
pub(super) struct Item {
    pub value: Value,
    pub line: usize,
}

/// Something wrong in a configuration.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fault {
    /// Zero where the fault is in no line.
    pub line: usize,
    pub message: String,
}

/// A parsed configuration, and the faults that reading it has found.
pub struct Document {
    pub(super) root: Item,
    pub(super) folder: PathBuf,
    pub(super) faults: RefCell<Vec<Fault>>,
    pub(super) files: RefCell<Vec<PathBuf>>,
}

/// Reads a text file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, any line ends.
pub fn read_text(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes.as_slice() {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => wide(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8(bytes.clone()).ok(),
    };
    let text = text.ok_or_else(|| format!("{} is neither UTF-8 nor UTF-16; save it as UTF-8", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

impl Document {
    /// Paths in it are relative to `folder`.
    pub fn parse(text: &str, folder: &Path) -> Self {
        let mut reader =
            Reader { line_starts: text.match_indices('\n').map(|(at, _)| at + 1).collect(), faults: Vec::new() };
        let root = match toml_edit::Document::parse(text) {
            Ok(document) => reader.item(document.as_item(), 0),
            Err(error) => {
                let line = reader.line(error.span(), 1);
                reader.faults.push(Fault { line, message: error.message().to_owned() });
                Item { value: Value::Table(Vec::new()), line }
            }
        };
        Self { root, folder: folder.to_owned(), faults: RefCell::new(reader.faults), files: RefCell::default() }
    }

    pub fn options(&self) -> Options<'_> {
        Options::new(self, Some(&self.root), String::new(), 0)
    }

    /// All faults so far, by line.
    pub fn faults(&self) -> Vec<Fault> {
        let mut faults = self.faults.borrow().clone();
        faults.sort();
        faults.dedup();
        faults
    }

    /// The other files that the options name.
    pub fn files(&self) -> Vec<PathBuf> {
        self.files.borrow().clone()
    }
}

struct Reader {
    line_starts: Vec<usize>,
    faults: Vec<Fault>,
}

impl Reader {
    fn line(&self, span: Option<std::ops::Range<usize>>, otherwise: usize) -> usize {
        span.map_or(otherwise, |span| self.line_starts.partition_point(|start| *start <= span.start) + 1)
    }

    fn item(&mut self, item: &toml_edit::Item, line: usize) -> Item {
        match item {
            toml_edit::Item::Value(value) => self.value(value, line),
            toml_edit::Item::Table(table) => self.table(table, line),
            toml_edit::Item::ArrayOfTables(tables) => Item {
                value: Value::List(
                    tables.iter().map(|table| self.table(table, self.line(table.span(), line))).collect(),
                ),
                line,
            },
            toml_edit::Item::None => Item { value: Value::Broken, line },
        }
    }

    fn table(&mut self, table: &dyn toml_edit::TableLike, line: usize) -> Item {
        let entry = |(key, item): (&str, _)| {
            (key.to_owned(), self.item(item, self.line(table.key(key).and_then(|key| key.span()), line)))
        };
        Item { value: Value::Table(table.iter().map(entry).collect()), line }
    }

    fn value(&mut self, value: &toml_edit::Value, line: usize) -> Item {
        let value = match value {
            toml_edit::Value::String(text) => expand(text.value()).map(Value::Text).unwrap_or_else(|message| {
                self.faults.push(Fault { line, message });
                Value::Broken
            }),
            toml_edit::Value::Integer(number) => Value::Integer(*number.value()),
            toml_edit::Value::Boolean(flag) => Value::Flag(*flag.value()),
            toml_edit::Value::Float(number) => Value::Text(number.value().to_string()),
            toml_edit::Value::Datetime(time) => Value::Text(time.value().to_string()),
            toml_edit::Value::Array(items) => {
                Value::List(items.iter().map(|item| self.value(item, self.line(item.span(), line))).collect())
            }
            toml_edit::Value::InlineTable(table) => return self.table(table, line),
        };
        Item { value, line }
    }
}

/// Replaces `${NAME}` with the environment's value. `$${` is a plain `${`.
fn expand(mut text: &str) -> Result<String, String> {
    let mut out = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        out.push_str(before);
        if before.ends_with('$') {
            out.push('{');
            text = rest;
            continue;
        }
        let (name, after) = rest.split_once('}').ok_or("a ${ has no }; write $${ for a plain one")?;
        out += &std::env::var(name).map_err(|_| format!("the environment variable {name} is not set"))?;
        text = after;
    }
    Ok(out + text)
}
