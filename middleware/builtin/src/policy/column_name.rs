//! Tables and columns as options name them.

use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;

use arelay_arel::{
    Expr, Kind, Relation, RelationKind, SYSTEM_COLUMNS, Schema, TableName, TableUse, UniqueKey, name_parts,
    quote_identifier,
};
use arelay_chain::Inspection;

use super::snippet::over;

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

/// An option that is one name, such as a column's. It is taken as it is written, with or without SQL's quotes.
pub fn single_name(text: &str) -> Result<String, String> {
    match name_parts(text).as_deref() {
        _ if text.is_empty() => Err("expected a name".to_owned()),
        Some([name]) if text.starts_with('"') => Ok(name.clone()),
        _ => Ok(text.to_owned()),
    }
}

/// Reports a table's columns that an expression from the options names and that it lacks.
pub fn inspect_expression(expression: &Expr, table: &TableName, inspection: &Inspection) {
    let used = RefCell::new(Vec::new());
    over(expression.clone(), &table.name, |name| {
        used.borrow_mut().push(name.to_owned());
        Expr::null()
    });
    let is_row = |name: &str| name == "*" || name == table.name;
    for name in used.take().iter().filter(|name| !is_row(name) && !SYSTEM_COLUMNS.contains(&name.as_str())) {
        inspection.column(table, name);
    }
}

/// Whether a statement's table is the one that an option names, or a partition or child of it.
pub fn is_named(table: &TableUse, name: &TableName, schema: &dyn Schema) -> bool {
    match &table.relation {
        Some(relation) => schema.is_or_inherits(relation, name),
        None => name.matches(table.name.schema.as_deref(), &table.name.name),
    }
}

/// Some if the column alone is a unique key, with the condition of a partial one. A table that others inherit from has
/// none, since its indexes leave their rows out.
pub fn unique_key_on(column: &str, relation: &Relation, schema: &dyn Schema) -> Option<Option<Expr>> {
    if relation.kind == RelationKind::Table && !relation.children.is_empty() {
        return None;
    }
    let details = schema.details(relation);
    let is_on_column =
        |key: &&UniqueKey| key.parts().is_ok_and(|parts| are_same_parts(&parts, &[Expr::column(column)]));
    details.unique_keys.iter().filter(is_on_column).filter_map(|key| key.predicate().ok()).min_by_key(Option::is_some)
}

/// For the parts of unique keys. The catalog spells an expression with casts that a client leaves out, so only its
/// columns count.
pub fn are_same_parts(left: &[Expr], right: &[Expr]) -> bool {
    let outline = |parts: &[Expr]| {
        let mut all: Vec<_> =
            parts.iter().map(|part| (part.root().kind() == Kind::Attribute, part.column_names())).collect();
        all.sort();
        all
    };
    outline(left) == outline(right)
}

/// Whether it belongs to PostgreSQL. A user's table may start with `pg_` too, which only the catalog shows.
pub fn is_system(name: &TableName, schema: &dyn Schema) -> bool {
    match name.schema.as_deref() {
        Some(own) => matches!(own, "pg_catalog" | "information_schema"),
        None => name.name.starts_with("pg_") && (schema.is_unknown() || schema.has("pg_catalog", &name.name)),
    }
}

/// A name as SQL and the options need it written.
pub fn spelled(name: &str) -> String {
    Expr::column(name).to_sql().unwrap_or_else(|_| quote_identifier(name))
}

/// A relation's name for SQL. `public` goes without saying.
pub fn spelled_table(relation: &Relation) -> String {
    match relation.schema.as_str() {
        "public" => spelled(&relation.name),
        schema => format!("{}.{}", spelled(schema), spelled(&relation.name)),
    }
}
