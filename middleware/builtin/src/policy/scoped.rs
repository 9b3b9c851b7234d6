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
    /// Those that `skip` has as `schema.*`.
    skipped_schemas: Vec<String>,
}

pub enum Scope {
    Unscoped,
    ByColumn,
    /// It shows rows of this scoped table, and has no column to tell them by.
    Blind(TableName),
}

impl Scoped {
    pub fn new(options: &Options, usual_column: &str) -> Self {
        let read = |text: &str| match text.strip_suffix(".*") {
            Some(schema) => schema.parse().map(|name: TableName| (true, name)),
            None => text.parse().map(|name| (false, name)),
        };
        let (schemas, tables): (Vec<_>, Vec<_>) =
            options.parse_list("skip", read).unwrap_or_default().into_iter().partition(|(is_schema, _)| *is_schema);
        Self {
            column: options.parse("column", single_name).unwrap_or_else(|| usual_column.to_owned()),
            tables: options.parse_list("tables", str::parse),
            skip: tables.into_iter().map(|(_, table)| table).collect(),
            skipped_schemas: schemas.into_iter().map(|(_, schema)| schema.name).collect(),
        }
    }

    pub fn skips(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        self.skipped_schemas.contains(&relation.schema)
            || self.skip.iter().any(|name| schema.is_or_inherits(relation, name))
    }

    pub fn skips_use(&self, table: &TableUse, schema: &dyn Schema) -> bool {
        table.full_name().schema.is_some_and(|own| self.skipped_schemas.contains(&own))
            || self.skip.iter().any(|name| is_named(table, name, schema))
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
        if table.is_real() || self.skips_use(table, schema) {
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

    /// A schema may be made later, as a job queue's is when it first starts.
    pub fn inspect_skip(&self, inspection: &Inspection) {
        for name in &self.skip {
            inspection.table(name);
        }
    }

    /// Reports the names that are not there, and gives some of the covered tables for a look at their column.
    pub fn inspect(&self, inspection: &Inspection) -> Vec<Arc<Relation>> {
        self.inspect_skip(inspection);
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
