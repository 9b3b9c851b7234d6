//! Has the server check a condition on each row that a statement is about to write.

use std::rc::Rc;
use std::sync::Arc;

use arelay_arel::functions::case_when;
use arelay_arel::{Details, Edits, Error, Expr, Kind, Relation, Result, Schema, Table, TableUse, WrittenRow};

/// They are marked volatile, and give the same value twice.
const STEADY: [&str; 2] = ["currval", "lastval"];

/// Gives the value that a column of the row will have.
pub type NewValue<'a> = &'a dyn Fn(&str) -> Expr;

pub struct RowCheck<'a> {
    /// The columns that the condition reads. An update that sets none of them is not checked.
    pub columns: Vec<String>,
    pub passes: Box<dyn Fn(NewValue) -> Expr + 'a>,
    /// Evaluated for a row that does not pass.
    pub failure: Expr,
}

pub fn is_volatile(value: &Expr, schema: &dyn Schema) -> bool {
    value.query().kind(Kind::Function).all().iter().any(|call| {
        let name = call.name().unwrap_or_default();
        !STEADY.contains(&name) && schema.functions(call.schema(), name).iter().any(|function| function.is_volatile)
    })
}

struct Checker<'a> {
    check: RowCheck<'a>,
    relation: Arc<Relation>,
    details: Arc<Details>,
    schema: &'a dyn Schema,
}

impl<'a> RowCheck<'a> {
    /// The check goes around one of the values, so it works in MERGE, in COPY and in a CTE too.
    pub fn add_to(self, table: &TableUse, edits: &mut Edits<'a>, schema: &'a dyn Schema) {
        let Some(relation) = table.relation.clone() else { return };
        let (names, details) = (self.columns.clone(), schema.details(&relation));
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let checker = Rc::new(Checker { check: self, relation, details, schema });
        let (on_insert, rows) = (checker.clone(), table.table());
        edits.inserted_rows(table, &names, move |row| on_insert.row(row, None));
        edits.assigned_rows(table, &names, move |row| checker.row(row, Some(&rows)));
    }
}

impl Checker<'_> {
    /// `old` is the row that an update changes.
    fn row(&self, row: &mut WrittenRow, old: Option<&Table>) -> Result<()> {
        let columns: Vec<_> = self.check.columns.iter().filter_map(|name| self.relation.column(name)).collect();
        columns.iter().try_for_each(|column| row.require_whole(&column.name))?;
        let anchor = match columns.iter().position(|column| row.given(&column.name).is_some()) {
            Some(given) => given,
            None if old.is_some() || columns.is_empty() => return Ok(()),
            None => 0,
        };
        let mut values = Vec::new();
        for column in &columns {
            let value = match (row.given(&column.name), old) {
                (Some(given), _) if !given.is_default() => given.clone(),
                (None, Some(old)) => old.col(&column.name).real(),
                _ => self.details.default_of(&column.name)?.unwrap_or_else(Expr::null),
            };
            if is_volatile(&value, self.schema) {
                let name = &column.name;
                return Err(Error::Unsupported(format!(
                    "the value of {name} cannot be checked, because it is volatile"
                )));
            }
            values.push(value.typed_as(column));
        }
        let value_of = |name: &str| {
            let place = columns.iter().position(|column| column.name == name);
            place.map_or_else(Expr::null, |place| values[place].clone())
        };
        let failure = self.check.failure.clone().cast(columns[anchor].sql_type());
        let checked = case_when((self.check.passes)(&value_of), &values[anchor]).otherwise(failure);
        row.set(&columns[anchor].name, checked);
        Ok(())
    }
}
