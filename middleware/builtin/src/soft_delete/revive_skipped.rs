//! `ON CONFLICT DO NOTHING` that meets a deleted row. It cannot become `DO UPDATE`, which needs one key and
//! fails on a row that comes twice. So an UPDATE goes first:
//!
//! ```sql
//! WITH rows AS (the INSERT's rows), revived AS (UPDATE ... FROM rows), inserted AS (INSERT ... SELECT FROM rows)
//! SELECT * FROM revived UNION ALL SELECT * FROM inserted
//! ```

use std::sync::Arc;

use arelay_arel::functions::{call0, count_all};
use arelay_arel::{
    Cte, Details, Edits, Expr, Insert, Relation, RelationKind, Result, Role, Schema, Select, Statement, Table,
    TableUse, Window,
};
use arelay_chain::{Context, Refusal};

use super::SoftDelete;
use super::keys::Key;
use super::mark::Mark;
use super::revive::is_renewed;
use crate::policy::row_check::is_volatile;
use crate::policy::scoped::Scope;
use crate::policy::snippet::over;

struct Revival<'a> {
    mark: &'a Mark,
    table: &'a TableUse,
    relation: &'a Relation,
    details: Arc<Details>,
    schema: &'a dyn Schema,
    /// The keys that `ON CONFLICT` means.
    keys: Vec<Key>,
    /// The columns that a later policy fills. It also keeps the UPDATE to the rows that have its value.
    filled: Vec<String>,
    /// The columns that the INSERT gives.
    given: Vec<String>,
    /// Starts the names that it makes.
    prefix: String,
}

impl SoftDelete {
    pub(super) fn revive_skipped(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (names, schema) = (context.tables(statement)?, context.schema());
        let mut edits = Edits::new(&names);
        for table in names.tables.iter().filter(|table| table.role == Role::Insert && table.is_used()) {
            let (Some(write), Some(relation)) = (statement.child_at_path(&table.owner), table.relation.as_deref())
            else {
                continue;
            };
            let Some(conflict) = write.conflict().filter(|conflict| !conflict.updates()) else { continue };
            let details = schema.details(relation);
            let keys = Key::meant_by(&conflict, &details, &self.mark.column, &context.filled_columns(table))?;
            if !keys.iter().any(Key::counts_deleted_rows) || !matches!(self.scoped.of(table, schema), Scope::ByColumn) {
                continue;
            }
            let Some(insert) = write.to_statement() else { continue };
            let (given, rows) =
                Insert::try_from(insert)?.rows_as_query(table, &details, &context.filled_columns(table))?;
            let (filled, prefix) = (context.filled_columns(table), edits.unique_name());
            let revival = Revival { mark: &self.mark, table, relation, details, schema, keys, filled, given, prefix };
            if revival.meets(&table.table(), &revival.rows(), Key::counts_deleted_rows)?.is_none() {
                continue;
            }
            let is_result =
                table.owner == statement.body().path() && !context.source().starts_with(&["explain", "copy"]);
            let keeps_order = is_result && write.has_returning();
            if keeps_order {
                context.hide_column(&revival.name("place"));
                context.hide_column(&revival.name("order"));
            } else if is_result {
                context.hide_rows();
            }
            edits.replace_write(&table.owner, move |insert| revival.steps(insert, rows, keeps_order));
        }
        Ok(edits.apply(statement)?)
    }
}

impl Revival<'_> {
    fn name(&self, part: impl std::fmt::Display) -> String {
        format!("{}_{part}", self.prefix)
    }

    fn rows(&self) -> Table {
        Table::new(&self.name("rows"))
    }

    /// A column of the row that would be inserted. None if that is new each time, so that it equals nothing.
    fn value(&self, rows: &Table, column: &str) -> Result<Option<Expr>> {
        if let Some(place) = self.given.iter().position(|given| given == column) {
            return Ok(Some(rows.col(&self.name(place))));
        }
        let (Some(known), Some(default)) = (self.relation.column(column), self.details.default_of(column)?) else {
            return Ok(self.relation.column(column).map(|column| Expr::null().typed_as(column)));
        };
        if known.generated {
            return self.over_new(&default, rows);
        }
        Ok((!is_volatile(&default, self.schema)).then(|| default.typed_as(known)))
    }

    /// An expression of the table's, over the row that would be inserted.
    fn over_new(&self, expression: &Expr, rows: &Table) -> Result<Option<Expr>> {
        let mut values = Vec::new();
        for name in expression.column_names() {
            let Some(value) = self.value(rows, &name)? else { return Ok(None) };
            values.push((name, value));
        }
        let value_of =
            |name: &str| values.iter().find(|(own, _)| own == name).map_or_else(Expr::null, |(_, value)| value.clone());
        Ok(Some(over(expression.clone(), "", value_of)))
    }

    fn meets_on(&self, key: &Key, stored: &Table, rows: &Table) -> Result<Option<Expr>> {
        let over_stored = |expression: &Expr| over(expression.clone(), "", |name| stored.col(name));
        let is_filled = |part: &&Expr| part.column_names().iter().any(|name| self.filled.contains(name));
        let mut conditions = Vec::new();
        for part in key.parts.iter().filter(|part| !is_filled(part)) {
            let Some(new) = self.over_new(part, rows)? else { return Ok(None) };
            let old = over_stored(part);
            conditions.push(if key.nulls_are_equal { old.is_not_distinct_from(new) } else { old.operator("=", new) });
        }
        for condition in &key.other_conditions {
            conditions.push(over_stored(condition));
            if !is_filled(&condition) {
                conditions.extend(self.over_new(condition, rows)?);
            }
        }
        Ok(Some(Expr::all_of(conditions)))
    }

    /// Whether a new row conflicts with a stored one on some of the keys. None if it never can.
    fn meets(&self, stored: &Table, rows: &Table, among: impl Fn(&Key) -> bool) -> Result<Option<Expr>> {
        let mut ways = Vec::new();
        for key in self.keys.iter().filter(|key| among(key)) {
            ways.extend(self.meets_on(key, stored, rows)?);
        }
        Ok(ways.into_iter().reduce(Expr::or))
    }

    /// A deleted row comes back with the first new row that meets it, unless a live row is in that one's way.
    fn condition(&self) -> Result<Expr> {
        let (stored, rows, place) = (self.table.table(), self.rows(), self.name("place"));
        let meets = |stored: &Table, rows: &Table| {
            self.meets(stored, rows, Key::counts_deleted_rows).map(|found| found.unwrap_or_else(|| false.into()))
        };
        let is_free = |rows: &Table| -> Result<Expr> {
            let live = Table::from(self.relation.table_name()).alias_as(&self.name("live"));
            Ok(match self.meets(&live, rows, |_| true)? {
                Some(is_met) if self.keys.len() > 1 => {
                    !live.project([1]).where_(self.mark.is_live(&live, Some(self.relation)).and(is_met)).exists()
                }
                _ => true.into(),
            })
        };
        let earlier = rows.alias_as(&self.name("earlier"));
        let comes_first =
            earlier.col(&place).lt(rows.col(&place)).and(meets(&stored, &earlier)?).and(is_free(&earlier)?);
        let is_first = !earlier.project([1]).where_(comes_first).exists();
        let is_deleted = self.mark.is_deleted(&stored, Some(self.relation));
        Ok(Expr::all_of([is_deleted, meets(&stored, &rows)?, is_first, is_free(&rows)?]).real())
    }

    fn steps(&self, insert: Insert, source: Select, keeps_order: bool) -> Result<(Vec<Cte>, Select)> {
        let (rows, place) = (self.rows(), self.name("place"));
        let names: Vec<_> = (0..self.given.len()).map(|place| self.name(place)).collect();
        let source = source.alias(&self.name("source")).columns(names.iter().map(String::as_str));
        let mut numbered = Select::new().from(&source).project([row_number(Window::new()).alias(&place)]);
        for (name, given) in names.iter().zip(&self.given) {
            numbered = numbered
                .also(self.relation.column(given).into_iter().fold(source.col(name), Expr::typed_as).alias(name));
        }

        let only = self.relation.kind != RelationKind::PartitionedTable;
        let mut update = insert.to_update(only).from(&rows).where_(self.condition()?);
        for column in
            self.relation.columns.iter().filter(|column| is_renewed(column, self.relation, &self.details, &self.filled))
        {
            let given = self.given.iter().position(|given| *given == column.name);
            update = update
                .set(&column.name, given.map_or_else(Expr::default_value, |given| rows.col(&names[given]).real()));
        }

        // Every row still goes to the INSERT, where other policies check it. The count makes the UPDATE run first.
        let (revived, inserted) = (Table::new(&self.name("revived")), Table::new(&self.name("inserted")));
        let after_update = Expr::from(revived.project([count_all()])).gteq(0);
        let new_rows = Select::new().from(&rows).project(names.iter().map(|name| rows.col(name))).where_(after_update);
        let has_returning = insert.has_returning();
        let mut insert = insert.with_rows(self.given.iter().map(String::as_str), new_rows);
        if keeps_order || !has_returning {
            update = update.returning([rows.col(&place).alias(&place)]);
            insert = insert.returning([Expr::null().cast("bigint").alias(&place)]);
        }
        let steps = vec![
            Cte::new(rows.reference(), numbered).materialized(true),
            Cte::new(revived.reference(), update),
            Cte::new(inserted.reference(), insert),
        ];
        if !keeps_order {
            return Ok((steps, revived.select().union_all(inserted.select())));
        }
        // Clients match returned rows to their own by position. A revived row follows the inserted ones before it.
        let order = self.name("order");
        let inserted_before = revived.col(&place) - row_number(Window::new().order(revived.col(&place)));
        let both = revived
            .select()
            .also(inserted_before.alias(&order))
            .union_all(inserted.select().also(row_number(Window::new())));
        Ok((steps, both.order(Expr::column(&order)).order(Expr::column(&place).asc().nulls_first())))
    }
}

fn row_number(window: Window) -> Expr {
    call0("pg_catalog.row_number").over(window)
}
