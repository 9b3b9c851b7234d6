//! Which tables a policy on one column applies to.

use std::sync::Arc;

use arelay_arel::{Relation, RelationKind, Schema, TableName, TableUse};
use arelay_chain::{Inspection, Options};

use super::column_name::{is_named, is_system, single_name};

pub struct Scoped {
    pub column: String,
    /// None stands for every table with the column.
    pub tables: Option<Vec<TableName>>,
    skip: Vec<TableName>,
}

pub enum Scope {
    Unscoped,
    ByColumn,
    /// It shows rows of this scoped table, and has no column to tell them by.
    Blind(TableName),
}

impl Scoped {
    pub fn new(options: &Options, usual_column: &str) -> Self {
        Self {
            column: options.parse("column", single_name).unwrap_or_else(|| usual_column.to_owned()),
            tables: options.parse_list("tables", str::parse),
            skip: options.parse_list("skip", str::parse).unwrap_or_default(),
        }
    }

    pub fn skips(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        self.skip.iter().any(|name| schema.is_or_inherits(relation, name))
    }

    pub fn covers(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        match &self.tables {
            _ if self.skips(relation, schema) => false,
            Some(tables) => tables.iter().any(|name| schema.is_or_inherits(relation, name)),
            None => {
                !relation.is_system() && relation.kind != RelationKind::Other && relation.column(&self.column).is_some()
            }
        }
    }

    pub fn of(&self, table: &TableUse, schema: &dyn Schema) -> Scope {
        if table.is_real() || self.skip.iter().any(|name| is_named(table, name, schema)) {
            return Scope::Unscoped;
        }
        let Some(relation) = &table.relation else {
            let listed = self.tables.as_ref().map(|tables| tables.iter().any(|name| is_named(table, name, schema)));
            return if schema.is_unknown() && listed.unwrap_or(!is_system(&table.name, schema)) {
                Scope::ByColumn
            } else {
                Scope::Unscoped
            };
        };
        let below = || {
            let reaches_down = table.reaches_children() || relation.kind == RelationKind::PartitionedTable;
            let listed_below = match &self.tables {
                Some(tables) if reaches_down => {
                    schema.descendants_among(relation, |child| tables.iter().any(|listed| listed.name == child.name))
                }
                _ => Vec::new(),
            };
            schema.reached_by(table).into_iter().chain(listed_below).find(|other| self.covers(other, schema))
        };
        match self.covers(relation, schema).then(|| relation.clone()).or_else(below) {
            None => Scope::Unscoped,
            Some(_) if relation.column(&self.column).is_some() => Scope::ByColumn,
            Some(scoped) => Scope::Blind(scoped.table_name()),
        }
    }

    /// Reports the names that are not there, and gives some of the covered tables for a look at their column.
    pub fn inspect(&self, inspection: &Inspection) -> Vec<Arc<Relation>> {
        for name in &self.skip {
            inspection.table(name);
        }
        let mut found = match &self.tables {
            None => inspection.tables_with(&self.column),
            Some(tables) => {
                if tables.is_empty() {
                    inspection.fault(&["tables"], "it covers no table, because tables is empty");
                }
                tables.iter().flat_map(|table| inspection.column(table, &self.column)).collect()
            }
        };
        found.retain(|table| !self.skips(table, inspection));
        found
    }
}
