//! The foreign keys that a write's rows must keep, and the SQL that follows one.

use std::sync::Arc;

use arelay_arel::{Expr, ForeignKey, Kind, Relation, RelationKind, Schema, Select, Table, TableUse};
use arelay_chain::{Refusal, sqlstate};

use super::row_check::RowCheck;

/// Views on views on views end here.
const MOST_LAYERS: usize = 40;

/// The table that a write to a relation goes to: the relation itself, or the one under a view.
pub struct Base {
    pub table: Arc<Relation>,
    /// The table's columns that the relation shows, each with its name there.
    shown: Vec<(String, String)>,
}

impl Base {
    pub fn of(relation: &Arc<Relation>, schema: &dyn Schema) -> Option<Self> {
        let shown = relation.columns.iter().map(|column| (column.name.clone(), column.name.clone())).collect();
        let mut base = Self { table: relation.clone(), shown };
        for _ in 0..MOST_LAYERS {
            if !base.table.is_view() {
                return Some(base);
            }
            let query = schema.details(&base.table).view.as_ref()?.query().ok()?;
            let values = query.projections();
            let below = |(column, name): (String, String)| {
                let value = values.get(base.table.columns.iter().position(|own| own.name == column)?)?.root();
                if value.kind() != Kind::Attribute {
                    return None;
                }
                Some((value.name()?.to_owned(), name))
            };
            let shown = base.shown.into_iter().filter_map(below).collect();
            base = Self { table: schema.table(query.first_table()?.name())?, shown };
        }
        None
    }

    /// What the relation calls a column of the table.
    pub fn name_of(&self, column: &str) -> Option<&str> {
        self.shown.iter().find(|(own, _)| own == column).map(|(_, name)| name.as_str())
    }
}

/// The foreign keys that a write to the relation can set, under its own names for their columns.
pub fn keys_of(relation: &Arc<Relation>, schema: &dyn Schema) -> Vec<ForeignKey> {
    let Some(base) = Base::of(relation, schema) else { return Vec::new() };
    let renamed = |key: &ForeignKey| {
        let columns = key.columns.iter().map(|column| Some(base.name_of(column)?.to_owned())).collect::<Option<_>>()?;
        Some(ForeignKey { columns, ..key.clone() })
    };
    base.table.foreign_keys.iter().filter_map(renamed).collect()
}

/// A table as a foreign key sees it: whatever the policies hide, and without the tables that inherit from it.
pub fn stored(relation: &Relation, alias: &str) -> Table {
    let table = Table::from(relation.table_name()).alias_as(alias).real();
    if relation.kind == RelationKind::Table && !relation.children.is_empty() { table.only() } else { table }
}

/// Whether the last column of a key to `parent` is a `PERIOD`.
pub fn is_temporal(key: &str, parent: &Relation, schema: &dyn Schema) -> bool {
    schema.details(parent).temporal_keys.iter().any(|name| name == key)
}

/// Whether `parent` has a row with these values in `columns` that passes the condition.
pub fn has_row(parent: &Table, columns: &[String], values: Vec<Expr>, condition: Expr) -> Expr {
    has_matching_row(parent, (columns, "="), values, condition)
}

/// The last column is compared by `last_operator`.
fn has_matching_row(
    parent: &Table,
    (columns, last_operator): (&[String], &str),
    values: Vec<Expr>,
    condition: Expr,
) -> Expr {
    let operators = (1..=columns.len()).map(|place| if place == columns.len() { last_operator } else { "=" });
    let values_by = operators.zip(values.clone());
    let has_bare_name =
        |value: &Expr| value.query().kind(Kind::Attribute).filter(|name| name.table().is_none()).exists();
    if !values.iter().any(has_bare_name) {
        let equal =
            columns.iter().zip(values_by).map(|(column, (by, value))| parent.col(column).real().operator(by, value));
        return parent.project([1]).where_(Expr::all_of(equal.chain([condition.real()]))).exists();
    }
    // A bare name must not come to mean a column of the parent, so those go by names that no client has.
    let names: Vec<_> = (1..=columns.len()).map(|place| format!("{}_{place}", parent.reference())).collect();
    let keys = columns.iter().zip(&names).map(|(column, name)| parent.col(column).real().alias(name));
    let rows = parent.project(keys).where_(condition.real()).alias(parent.reference());
    let equal = names.iter().zip(values_by).map(|(name, (by, value))| rows.col(name).operator(by, value));
    Select::from_source(&rows).project([1]).where_(Expr::all_of(equal)).exists()
}

/// Fails a row whose key points to a row of `parent` for which `is_barred` holds. It gets the server's error for a
/// key to no row, which names no middleware, so the two read alike.
///
/// A key to no row is left to the server, which may defer it, and which sees the statement's other new rows.
/// A temporal key points to each row whose period overlaps its own.
pub fn barring<'a>(
    table: &TableUse,
    (key, is_temporal): (ForeignKey, bool),
    parent: Table,
    is_barred: Expr,
    may_keep: Expr,
) -> RowCheck<'a> {
    let (name, constraint) = (&table.name.name, &key.name);
    let message = format!("insert or update on table \"{name}\" violates foreign key constraint \"{constraint}\"");
    RowCheck {
        columns: key.columns.clone(),
        failure: Refusal::new(sqlstate::FOREIGN_KEY_VIOLATION, message).raise(),
        may_keep: Some(may_keep),
        passes: Box::new(move |row| {
            let (values, by) =
                (key.columns.iter().map(|name| row(name)).collect(), if is_temporal { "&&" } else { "=" });
            !has_matching_row(&parent, (&key.references, by), values, is_barred.clone())
        }),
    }
}
