//! Tables and columns as options name them.

use std::fmt;
use std::str::FromStr;

use arelay_arel::{Schema, TableName, TableUse, name_parts};
use arelay_chain::nearest;

/// `authors.email`, or `blog.authors.email`.
#[derive(Clone, Debug, PartialEq)]
pub struct ColumnName {
    pub table: TableName,
    pub column: String,
}

impl FromStr for ColumnName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = name_parts(text).filter(|parts| parts.len() <= 3).unwrap_or_default();
        let (column, name) =
            parts.pop().zip(parts.pop()).ok_or_else(|| format!("expected table.column, found \"{text}\""))?;
        Ok(Self { table: TableName { schema: parts.pop(), name }, column })
    }
}

impl fmt::Display for ColumnName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.table, self.column)
    }
}

impl ColumnName {
    /// What is wrong with it, given the catalog.
    pub fn fault(&self, schema: &dyn Schema) -> Option<String> {
        let Some(relation) = schema.table(&self.table) else { return missing_table(&self.table, schema) };
        let known = relation.columns.iter().map(|column| column.name.as_str());
        relation
            .column(&self.column)
            .is_none()
            .then(|| format!("there is no column {self}{}", nearest(&self.column, known)))
    }
}

pub fn missing_table(name: &TableName, schema: &dyn Schema) -> Option<String> {
    schema.table(name).is_none().then(|| format!("there is no table {name}"))
}

/// Whether a statement's table is the one that an option names, or a partition or child of it.
pub fn is_named(table: &TableUse, name: &TableName, schema: &dyn Schema) -> bool {
    match &table.relation {
        Some(relation) => schema.is_or_inherits(relation, name),
        None => name.matches(table.name.schema.as_deref(), &table.name.name),
    }
}

/// Whether it belongs to PostgreSQL, going by its name alone.
pub fn is_system(name: &TableName) -> bool {
    name.schema
        .as_deref()
        .map_or(name.name.starts_with("pg_"), |schema| matches!(schema, "pg_catalog" | "information_schema"))
}
