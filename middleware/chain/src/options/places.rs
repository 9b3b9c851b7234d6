//! Where each name stands in a table of the configuration, for faults that are found later.

use super::document::{Item, Value};

#[derive(Default)]
pub(crate) struct Places {
    /// The table's own line.
    line: usize,
    /// For each value: the names in it and in the keys that lead to it, and its line.
    values: Vec<(Vec<String>, usize)>,
}

fn names_in(text: &str) -> impl Iterator<Item = String> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty()).map(str::to_lowercase)
}

impl Places {
    pub(super) fn new(entries: &[(String, Item)], line: usize) -> Self {
        let mut places = Self::at(line);
        places.add_table(entries, &[]);
        places
    }

    /// For a middleware that has no table of its own.
    pub fn at(line: usize) -> Self {
        Self { line, values: Vec::new() }
    }

    fn add_table(&mut self, entries: &[(String, Item)], above: &[String]) {
        for (key, item) in entries {
            let keys: Vec<_> = above.iter().cloned().chain(names_in(key)).collect();
            self.add(item, &keys);
        }
    }

    fn add(&mut self, item: &Item, keys: &[String]) {
        match &item.value {
            Value::Table(entries) => {
                self.values.push((keys.to_vec(), item.line));
                self.add_table(entries, keys);
            }
            Value::List(items) if !items.is_empty() => items.iter().for_each(|item| self.add(item, keys)),
            Value::Text(text) => self.values.push((keys.iter().cloned().chain(names_in(text)).collect(), item.line)),
            _ => self.values.push((keys.to_vec(), item.line)),
        }
    }

    pub fn line(&self) -> usize {
        self.line.max(1)
    }

    /// The first line with all of the names, or else with one of them, the last by preference.
    pub fn line_naming(&self, names: &[String]) -> usize {
        let first_with = |names: &[String]| {
            let wanted: Vec<_> = names.iter().flat_map(|name| names_in(name)).collect();
            let has_all = |found: &[String]| !wanted.is_empty() && wanted.iter().all(|name| found.contains(name));
            self.values.iter().find(|(found, _)| has_all(found)).map(|(_, line)| *line)
        };
        first_with(names).or_else(|| names.chunks(1).rev().find_map(first_with)).unwrap_or(self.line())
    }
}
