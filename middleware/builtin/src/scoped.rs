//! Which tables a policy on one column applies to.

use arelay_arel::{Relation, RelationKind, Schema, TableName, TableUse};
use arelay_chain::Options;

use crate::column_name::{ColumnName, is_named, is_system};

pub struct Scoped {
    pub column: String,
    /// None stands for every table with the column.
    pub tables: Option<Vec<TableName>>,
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
            column: options.text("column").unwrap_or_else(|| usual_column.to_owned()),
            tables: options.parse_list("tables", str::parse),
        }
    }

    pub fn covers(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        match &self.tables {
            Some(tables) => tables.iter().any(|name| schema.is_or_inherits(relation, name)),
            None => {
                !relation.is_system() && relation.kind != RelationKind::Other && relation.column(&self.column).is_some()
            }
        }
    }

    pub fn of(&self, table: &TableUse, schema: &dyn Schema) -> Scope {
        let Some(relation) = &table.relation else {
            let listed = self.tables.as_ref().map(|tables| tables.iter().any(|name| is_named(table, name, schema)));
            return if schema.is_unknown() && listed.unwrap_or(!is_system(&table.name)) {
                Scope::ByColumn
            } else {
                Scope::Unscoped
            };
        };
        let below = || {
            let partitions =
                self.tables.iter().flat_map(|_| schema.reachable(relation, |relation| relation.children.clone()));
            schema.underneath(relation).into_iter().chain(partitions).find(|other| self.covers(other, schema))
        };
        match self.covers(relation, schema).then(|| relation.clone()).or_else(below) {
            None => Scope::Unscoped,
            Some(_) if relation.column(&self.column).is_some() => Scope::ByColumn,
            Some(scoped) => Scope::Blind(scoped.table_name()),
        }
    }

    pub fn check(&self, schema: &dyn Schema) -> Vec<String> {
        let columns =
            self.tables.iter().flatten().map(|table| ColumnName { table: table.clone(), column: self.column.clone() });
        columns.filter_map(|column| column.fault(schema)).collect()
    }
}
