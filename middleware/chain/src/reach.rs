//! Follows a statement to all the code that it can run, to learn its [`SideEffects`].

use std::collections::BTreeSet;
use std::sync::Arc;

use arelay_arel::{
    Kind, Names, Relation, RelationKind, Role, Schema, Statement, TableName, TableUse, TokenKind, lists,
};

use crate::Source;
use crate::catalog::{Code, Reader};
use crate::side_effects::{SideEffects, dotted_words};

const MOST_NAMED_SETTINGS: usize = 64;

#[derive(Default)]
pub(crate) struct Reach {
    pub side_effects: SideEffects,
    /// The custom settings that views and defaults on the way may set.
    pub named_settings: BTreeSet<String>,
}

impl Reach {
    /// `followed` is how many calls of `set_config` are among the statement's assignments.
    pub fn of(statement: &Statement, source: Source, followed: usize, reader: &Reader) -> Self {
        let mut reach = Self::default();
        if selects_constants(source) && !statement.query().outside_lists().kind(Kind::Function).exists() {
            return reach;
        }
        // The tables are asked for even without the code, so that one lookup is enough.
        let code = reader.code();
        let Some(known) = code.as_deref() else {
            Names::of_tables(statement, reader);
            return Self { side_effects: SideEffects::UNSEEN_CODE, ..reach };
        };
        reach.add_own(statement, followed, known);
        if known.types().next().is_some() {
            reach.side_effects |= SideEffects::UNPROVEN_TYPES;
            // The items of a folded list may be cast to any type.
            if !source.scan.lists.is_empty() {
                reach.side_effects |= SideEffects::UNPROVEN;
            }
        }
        let may_update = source.may_mention("conflict");
        for table in Names::of_tables(statement, reader).tables.iter().filter(|table| table.is_used()) {
            reach.add_table(table, may_update, known, reader);
        }
        reach
    }

    fn add_own(&mut self, statement: &Statement, followed: usize, code: &Code) {
        self.side_effects |= code.of_any_statement();
        let calls = lists::ignoring(|| statement.query().kind(Kind::Function).all());
        let names = || calls.iter().filter_map(|call| call.name());
        self.side_effects |= names().map(|name| code.of_call(name)).collect();
        if names().filter(|name| *name == "set_config").count() > followed {
            self.side_effects |= SideEffects::of_built_in("set_config");
        }
        self.side_effects |= statement.words_outside_lists().into_iter().map(|word| code.of_word(word)).collect();
    }

    fn add_table(&mut self, table: &TableUse, may_update: bool, code: &Code, schema: &dyn Schema) {
        let Some(start) = &table.relation else {
            // It may be there by the time that the statement runs.
            self.side_effects |= SideEffects::UNPROVEN;
            return;
        };
        let mut used = vec![start.clone()];
        if table.role.writes() {
            let cascades = table.role != Role::Insert || may_update;
            used.extend(schema.reachable(start, |relation| changed_with(relation, cascades, schema)));
            used.extend(schema.ancestors(start));
            for relation in &used {
                self.add_write(relation, code, schema);
            }
        }
        let mut seen = BTreeSet::new();
        while let Some(relation) = used.pop() {
            if seen.insert(relation.oid) {
                used.extend(self.add_read(&relation, code, schema));
            }
        }
    }

    fn add_write(&mut self, relation: &Relation, code: &Code, schema: &dyn Schema) {
        let details = schema.details(relation);
        let effects = code.of_objects(&details.write_objects) | code.of_objects(&details.column_types);
        if effects.contains(SideEffects::SETTINGS) {
            for default in details.columns.iter().filter_map(|column| column.default_text()) {
                self.add_named_settings(default);
            }
        }
        self.side_effects |= effects;
        // A rule can turn one kind of write into any other.
        if relation.has_rules {
            self.side_effects |= SideEffects::UNSEEN_CODE;
        }
    }

    /// Returns the relations that are read with it.
    fn add_read(&mut self, relation: &Relation, code: &Code, schema: &dyn Schema) -> Vec<Arc<Relation>> {
        let details = schema.details(relation);
        let effects = code.of_objects(&details.read_objects);
        if let (true, Some(view)) = (effects.contains(SideEffects::SETTINGS), &details.view) {
            self.add_named_settings(view.text());
        }
        // A parameter can take a column's type.
        self.side_effects |= effects | (code.of_objects(&details.column_types) & SideEffects::UNPROVEN);
        if relation.kind == RelationKind::ForeignTable || details.unknown.is_some() {
            self.side_effects |= SideEffects::UNPROVEN;
        }
        if relation.is_system() || relation.kind == RelationKind::MaterializedView {
            return Vec::new();
        }
        let names = relation.reads.iter().map(|read| &read.table).chain(&details.policy_reads);
        names.filter_map(|name| schema.table(name)).collect()
    }

    fn add_named_settings(&mut self, code: &str) {
        let room = MOST_NAMED_SETTINGS.saturating_sub(self.named_settings.len());
        self.named_settings.extend(dotted_words(code).take(room));
    }
}

/// As `SELECT 1` does, with which drivers test a connection. It needs no catalog.
fn selects_constants(source: Source) -> bool {
    let mut rest = source.tokens_outside_lists().skip(1);
    source.starts_with(&["select"])
        && rest.all(|token| token.is_constant() || matches!(token.kind, TokenKind::Symbol(b',' | b';')))
}

/// The relations whose triggers a write to `relation` can set off.
fn changed_with(relation: &Relation, cascades: bool, schema: &dyn Schema) -> Vec<TableName> {
    let follows = |name: &&TableName| {
        cascades && schema.table(name).is_some_and(|other| other.foreign_keys.iter().any(|key| key.cascades))
    };
    let under = relation.reads.iter().map(|read| &read.table).chain(&relation.children);
    relation.referenced_by.iter().filter(follows).chain(under).cloned().collect()
}
