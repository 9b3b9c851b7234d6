//! The code in a database that is not proved to leave its connection as it found it.
//!
//! Proved are the built-in functions that are not volatile, a list of those that are, and an extension's compiled
//! functions that are not volatile. Nothing in SQL or in a procedural language is. An operator, an aggregate, a cast
//! or a type is unproven if it leads to a function that is.

use std::collections::{BTreeSet, HashMap};

use serde::Deserialize;

use crate::side_effects::{HARMLESS, SideEffects};

/// Built in and volatile, and what they do ends with their transaction.
const CLEAN: [&str; 24] = [
    "array_sample",
    "array_shuffle",
    "clock_timestamp",
    "current_query",
    "pg_advisory_xact_lock",
    "pg_advisory_xact_lock_shared",
    "pg_current_wal_flush_lsn",
    "pg_current_wal_insert_lsn",
    "pg_current_wal_lsn",
    "pg_is_in_recovery",
    "pg_last_wal_receive_lsn",
    "pg_last_wal_replay_lsn",
    "pg_last_xact_replay_timestamp",
    "pg_notify",
    "pg_sleep",
    "pg_sleep_for",
    "pg_sleep_until",
    "pg_try_advisory_xact_lock",
    "pg_try_advisory_xact_lock_shared",
    "random",
    "random_normal",
    "timeofday",
    "uuidv4",
    "uuidv7",
];

/// Built in and not volatile, and yet they read a relation or check a domain that only their arguments name.
const STABLE_RUNNERS: [&str; 13] = [
    "array_in",
    "database_to_xml",
    "database_to_xml_and_xmlschema",
    "domain_in",
    "multirange_in",
    "pg_input_error_info",
    "pg_input_is_valid",
    "range_in",
    "record_in",
    "schema_to_xml",
    "schema_to_xml_and_xmlschema",
    "table_to_xml",
    "table_to_xml_and_xmlschema",
];

/// IN, BETWEEN, CASE, USING and their kin use these without writing them.
const IMPLIED_OPERATORS: [&str; 6] = ["=", "<>", "<", "<=", ">", ">="];

/// The unproven objects of one kind and name.
#[derive(Deserialize)]
pub struct CodeObject {
    kind: ObjectKind,
    name: String,
    /// Whether a statement can reach it by the bare name, and not only by a call.
    is_word: bool,
    /// Whether it is likely to leave something.
    is_suspect: bool,
    ids: Vec<u32>,
}

#[derive(Clone, Copy, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum ObjectKind {
    BuiltIn,
    Function,
    /// It takes a row, so it is likely to be written as a column.
    RowFunction,
    Operator,
    Type,
    /// A cast or an operator class.
    Unnamed,
}

#[derive(Default, PartialEq)]
pub struct Code {
    by_call: HashMap<String, SideEffects>,
    by_word: HashMap<String, SideEffects>,
    by_id: HashMap<u32, SideEffects>,
    types: BTreeSet<u32>,
    everywhere: SideEffects,
}

impl Code {
    pub fn clean_functions() -> impl Iterator<Item = &'static str> {
        CLEAN.into_iter().chain(HARMLESS)
    }

    pub fn stable_runners() -> impl Iterator<Item = &'static str> {
        STABLE_RUNNERS.into_iter()
    }

    pub fn new(objects: Vec<CodeObject>) -> Self {
        let mut code = Self::default();
        for object in objects {
            code.add(object);
        }
        code
    }

    fn add(&mut self, CodeObject { kind, name, is_word, is_suspect, ids }: CodeObject) {
        let effects = match kind {
            ObjectKind::BuiltIn => SideEffects::of_built_in(&name),
            _ if is_suspect => SideEffects::UNSEEN_CODE | SideEffects::of_word(&name),
            _ => SideEffects::UNPROVEN,
        };
        for id in &ids {
            *self.by_id.entry(*id).or_default() |= effects;
        }
        if kind == ObjectKind::Type {
            self.types.extend(ids);
        }
        if kind == ObjectKind::Unnamed || IMPLIED_OPERATORS.contains(&name.as_str()) {
            self.everywhere = SideEffects::UNPROVEN;
        }
        // A statement's own calls of it are followed one by one.
        if kind == ObjectKind::BuiltIn && name == "set_config" {
            return;
        }
        if is_word {
            // More often than not, such a word is a real column.
            let as_word = if kind == ObjectKind::Function { SideEffects::UNPROVEN } else { effects };
            *self.by_word.entry(name.clone()).or_default() |= as_word;
        }
        *self.by_call.entry(name).or_default() |= effects;
    }

    /// The types whose values cannot be made without unproven code.
    pub fn types(&self) -> impl Iterator<Item = u32> {
        self.types.iter().copied()
    }

    pub(crate) fn of_any_statement(&self) -> SideEffects {
        self.everywhere
    }

    pub(crate) fn of_call(&self, name: &str) -> SideEffects {
        self.by_call.get(name).copied().unwrap_or_default()
    }

    pub(crate) fn of_word(&self, word: &str) -> SideEffects {
        self.by_word.get(word).copied().unwrap_or_default()
    }

    pub(crate) fn of_objects(&self, ids: &[u32]) -> SideEffects {
        ids.iter().filter_map(|id| self.by_id.get(id).copied()).collect()
    }
}
