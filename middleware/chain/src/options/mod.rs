//! Reads options so that every fault is reported, each with its line.

mod document;
mod places;

use std::cell::RefCell;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

pub use document::{Document, Fault, read_text};
use document::{Item, Value};
pub(crate) use places::Places;

use crate::nearest;

/// One table of the configuration. A getter gives None for a key that is absent or at fault.
/// When the table is dropped, each key that nobody asked for is a fault.
pub struct Options<'a> {
    document: &'a Document,
    entries: &'a [(String, Item)],
    path: String,
    line: usize,
    asked: RefCell<Vec<String>>,
}

impl<'a> Options<'a> {
    fn new(document: &'a Document, item: Option<&'a Item>, path: String, line: usize) -> Self {
        let line = item.map_or(line, |item| item.line);
        let mut options = Self { document, entries: &[], path, line, asked: RefCell::default() };
        match item.map(|item| &item.value) {
            Some(Value::Table(entries)) => options.entries = entries,
            None | Some(Value::Broken) => {}
            Some(_) => options.report(line, format!("{} must be a table", options.path)),
        }
        options
    }

    fn item(&self, key: &str) -> Option<&'a Item> {
        self.asked.borrow_mut().push(key.to_owned());
        self.entries.iter().find(|(name, _)| name == key).map(|(_, item)| item)
    }

    fn full(&self, key: &str) -> String {
        [self.path.as_str(), key].iter().filter(|part| !part.is_empty()).copied().collect::<Vec<_>>().join(".")
    }

    fn report(&self, line: usize, message: String) {
        self.document.faults.borrow_mut().push(Fault { line, message });
    }

    /// Reports a fault in a key, or with an empty key, in the table.
    pub fn fault(&self, key: &str, problem: impl Display) {
        self.report(self.line_of(key), format!("{}: {problem}", self.full(key)));
    }

    pub fn line_of(&self, key: &str) -> usize {
        self.entries.iter().find(|(name, _)| name == key).map_or(self.line, |(_, item)| item.line)
    }

    pub(crate) fn places(&self) -> Places {
        Places::new(self.entries, self.line)
    }

    pub fn has(&self, key: &str) -> bool {
        self.item(key).is_some()
    }

    pub fn is_table(&self, key: &str) -> bool {
        self.item(key).is_some_and(|item| matches!(item.value, Value::Table(_)))
    }

    /// Reports those of the keys that are absent.
    pub fn require(&self, keys: &[&str]) {
        keys.iter().filter(|key| !self.has(key)).for_each(|key| self.fault(key, "this is required"));
    }

    /// The keys that the table has, for a table whose keys are the user's own.
    pub fn keys(&self) -> Vec<&'a str> {
        self.entries.iter().map(|(key, _)| key.as_str()).collect()
    }

    /// Accepts all keys, for a table that cannot be judged.
    pub fn ignore_rest(&self) {
        self.asked.borrow_mut().extend(self.keys().into_iter().map(str::to_owned));
    }

    fn convert<T, E: Display>(&self, key: &str, item: &Item, parse: impl Fn(&str) -> Result<T, E>) -> Option<T> {
        let result = match &item.value {
            Value::Text(text) => parse(text).map_err(|error| error.to_string()),
            Value::Integer(number) => parse(&number.to_string()).map_err(|error| error.to_string()),
            Value::Flag(flag) => parse(&flag.to_string()).map_err(|error| error.to_string()),
            Value::List(_) | Value::Table(_) => Err("expected a single value".to_owned()),
            Value::Broken => return None,
        };
        result.map_err(|problem| self.report(item.line, format!("{}: {problem}", self.full(key)))).ok()
    }

    /// A value that `parse` reads from text. Numbers and flags may be strings, so `${NAME}` works for them.
    pub fn parse<T, E: Display>(&self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Option<T> {
        self.convert(key, self.item(key)?, parse)
    }

    /// A list, or one value that stands for a list of one.
    pub fn parse_list<T, E: Display>(&self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Option<Vec<T>> {
        Some(as_list(self.item(key)?).iter().filter_map(|item| self.convert(key, item, &parse)).collect())
    }

    pub fn text(&self, key: &str) -> Option<String> {
        self.parse(key, str::parse)
    }

    pub fn list(&self, key: &str) -> Option<Vec<String>> {
        self.parse_list(key, str::parse)
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.parse(key, |text| text.parse().map_err(|_| "expected true or false"))
    }

    /// For a key that takes `true`, `false` or a list: whether it is `true`, and the list's items.
    pub fn all_or_list<T, E: Display>(&self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> (bool, Vec<T>) {
        match self.list(key).as_deref() {
            Some([flag]) if flag == "true" || flag == "false" => (flag == "true", Vec::new()),
            _ => (false, self.parse_list(key, parse).unwrap_or_default()),
        }
    }

    pub fn number(&self, key: &str, range: RangeInclusive<usize>) -> Option<usize> {
        let expected = || format!("expected a whole number from {} to {}", range.start(), range.end());
        self.parse(key, |text| text.parse().ok().filter(|number| range.contains(number)).ok_or_else(expected))
    }

    /// Such as `"500ms"`, `"30s"` or `"1d"`, up to a year.
    pub fn duration(&self, key: &str) -> Option<Duration> {
        let sensible = |duration: &Duration| !duration.is_zero() && duration.as_secs() <= 366 * 86_400;
        self.parse(key, |text| {
            humantime::parse_duration(text).ok().filter(sensible).ok_or("expected a duration such as \"30s\"")
        })
    }

    /// A number of bytes, or such as `"64MB"`. The units are powers of 1,024, as in PostgreSQL.
    pub fn bytes(&self, key: &str) -> Option<usize> {
        self.parse(key, |text| {
            let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
            let unit = unit.trim().to_lowercase();
            let power =
                ["", "k", "m", "g"].iter().position(|known| *known == unit.trim_end_matches('b').trim_end_matches('i'));
            let size = digits
                .parse::<usize>()
                .ok()
                .zip(power)
                .and_then(|(number, power)| number.checked_mul(1 << (10 * power)));
            size.ok_or("expected a size such as \"64MB\"")
        })
    }

    /// One of some words, each with its meaning.
    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Option<T> {
        self.parse(key, |text| choose(text, choices))
    }

    pub fn choices<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Option<Vec<T>> {
        self.parse_list(key, |text| choose(text, choices))
    }

    /// The folder of the configuration file.
    pub fn folder(&self) -> &'a std::path::Path {
        &self.document.folder
    }

    /// A path, relative to the configuration file.
    pub fn path(&self, key: &str) -> Option<PathBuf> {
        Some(self.document.folder.join(self.text(key)?))
    }

    /// The text of the file that a key names. A change to that file reloads the configuration.
    pub fn file(&self, key: &str) -> Option<String> {
        self.read(key, &self.text(key)?)
    }

    /// As [`Options::file`], for a path that is only a part of the key's value.
    pub fn read(&self, key: &str, path: &str) -> Option<String> {
        let path = self.document.folder.join(path);
        self.document.files.borrow_mut().push(path.clone());
        read_text(&path).map_err(|problem| self.fault(key, problem)).ok()
    }

    /// A table below this one. An absent one is empty.
    pub fn table(&self, key: &str) -> Options<'a> {
        Options::new(self.document, self.item(key), self.full(key), self.line)
    }

    /// `[[key]]`.
    pub fn tables(&self, key: &str) -> Vec<Options<'a>> {
        let items = self.item(key).map(as_list).unwrap_or_default();
        items.iter().map(|item| Options::new(self.document, Some(item), self.full(key), self.line)).collect()
    }

    /// A table whose keys are the user's own, with what `parse` makes of each key and its value.
    pub fn map<T, E: Display>(&self, key: &str, parse: impl Fn(&str, &str) -> Result<T, E>) -> Vec<T> {
        self.table(key).flattened("", &parse)
    }

    /// TOML reads `a.b = 1`, without quotes, as a table in a table.
    fn flattened<T, E: Display>(&self, prefix: &str, parse: &impl Fn(&str, &str) -> Result<T, E>) -> Vec<T> {
        let entry = |(key, item): &(String, Item)| match item.value {
            Value::Table(_) => self.table(key).flattened(&format!("{prefix}{key}."), parse),
            _ => self.parse(key, |value| parse(&format!("{prefix}{key}"), value)).into_iter().collect(),
        };
        self.entries.iter().flat_map(entry).collect()
    }
}

fn as_list(item: &Item) -> &[Item] {
    match &item.value {
        Value::List(items) => items,
        _ => std::slice::from_ref(item),
    }
}

fn choose<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(word, _)| *word == text).map(|(_, meaning)| *meaning);
    found.ok_or_else(|| format!("unknown value \"{text}\"{}", nearest(text, choices.iter().map(|(word, _)| *word))))
}

impl Drop for Options<'_> {
    fn drop(&mut self) {
        let mut asked = self.asked.take();
        asked.sort();
        asked.dedup();
        for (key, item) in self.entries.iter().filter(|(key, _)| !asked.contains(key)) {
            self.report(
                item.line,
                format!("unknown key \"{}\"{}", self.full(key), nearest(key, asked.iter().map(String::as_str))),
            );
        }
    }
}
