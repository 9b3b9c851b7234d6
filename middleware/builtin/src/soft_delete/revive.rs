//! An upsert that meets a deleted row. After a real delete it would insert, so the row lives again with the
//! inserted values. It keeps its primary key, which other rows may point to.

use std::sync::Arc;

use arelay_arel::functions::case_when;
use arelay_arel::{
    Column, Conflict, Details, Edits, Expr, Insert, Kind, Relation, Statement, Table, TableUse, WrittenRow,
};
use arelay_chain::{Context, Refusal};

use super::SoftDelete;
use super::keys::Key;

/// Whether a row that lives again takes this column from the INSERT.
pub fn is_renewed(column: &Column, base: &Relation, details: &Details, filled: &[String]) -> bool {
    let is_identity = details.column(&column.name).is_some_and(|column| column.is_always_identity);
    !column.generated && !is_identity && !base.primary_key.contains(&column.name) && !filled.contains(&column.name)
}

/// Lets `ON CONFLICT (email)` find an index that has only live rows, or that has the mark as a further column.
fn aimed(mut conflict: Conflict, meant: &[Key], mark: &Column) -> Conflict {
    let key = conflict.key();
    if key.is_empty() || key.iter().any(|part| part.column_names() == [mark.name.as_str()]) {
        return conflict;
    }
    if meant.iter().all(Key::has_mark_as_part) && meant.iter().any(|key| mark.not_null || key.nulls_are_equal) {
        return conflict.also_on(&mark.name);
    }
    for condition in meant.iter().flat_map(|key| &key.mark_conditions) {
        conflict = conflict.index_where(condition.clone().real());
    }
    conflict
}

impl SoftDelete {
    pub(super) fn upsert<'a>(
        &'a self,
        table: &'a TableUse,
        statement: &Statement,
        edits: &mut Edits<'a>,
        context: &Context,
    ) -> Result<(), Refusal> {
        let Some(write) = statement.child_at_path(&table.owner).filter(|write| write.is_upsert()) else {
            return Ok(());
        };
        let (schema, mark) = (context.schema(), self.mark.column.as_str());
        let is_live = |rows: &_| self.mark.is_live(rows, table.relation.as_deref());
        // The keys of a view are those of its table.
        let mut below = table.relation.iter().cloned().chain(schema.reached_by(table));
        let base = below.find(|relation| !relation.is_view() && relation.column(mark).is_some());
        let (Some(relation), Some(base), Some(conflict)) = (&table.relation, base, write.conflict()) else {
            edits.restrict_upsert(table, is_live);
            return Ok(());
        };
        let details = schema.details(&base);
        let meant = Key::meant_by(&conflict, &details, mark, &context.filled_columns(table))?;
        // Where no key is recognised, the server may still find one.
        let meets_deleted = meant.is_empty() || meant.iter().any(Key::counts_deleted_rows);
        if let Some(column) = base.column(mark).cloned()
            && meant.iter().any(|key| !key.counts_deleted_rows())
        {
            edits.change(&table.owner, move |insert: Insert| {
                insert.map_conflict(|conflict| aimed(conflict, &meant, &column))
            });
        }
        if !meets_deleted {
            edits.restrict_upsert(table, is_live);
            return Ok(());
        }
        if !conflict.updates() && !relation.is_view() {
            return Ok(());
        }
        if conflict.key().is_empty() && conflict.constraint().is_none() {
            let refusal =
                Refusal::unsupported(format!("an upsert through {} could vanish into a deleted row", table.name));
            return Err(refusal.hint("Name the key after ON CONFLICT, or write to the table."));
        }

        let is_deleted = self.mark.is_deleted(&table.table(), Some(relation));
        let (condition, skips) = (is_deleted.clone(), !conflict.updates());
        edits.change(&table.owner, move |insert: Insert| {
            insert.map_conflict(|conflict| match skips {
                true => conflict.set_excluded(mark).where_(condition.real()),
                false => conflict.map_condition(|own| own.map(|own| own.unless(condition, true.into()))),
            })
        });
        if write.assignments().iter().any(|assignment| assignment.is_partial) {
            let refusal =
                Refusal::unsupported("an upsert that sets a part of a column cannot bring back a deleted row");
            let failure = context.raise(refusal.hint("Set the whole column."));
            edits.restrict_upsert(table, |rows| case_when(is_live(rows), true).otherwise(failure.is_null()));
        }
        let plain_parts = conflict.key().into_iter().filter(|part| part.root().kind() == Kind::Attribute);
        let key = plain_parts.flat_map(|part| part.column_names()).collect();
        let revival = Revival {
            rows: table.table(),
            base,
            details,
            own_details: schema.details(relation),
            filled: context.filled_columns(table),
            key,
            is_deleted,
        };
        let names: Vec<_> = relation.columns.iter().map(|column| column.name.as_str()).collect();
        edits.assigned_rows(table, &names, move |row| {
            relation.columns.iter().try_for_each(|column| revival.assign(column, row))
        });
        Ok(())
    }
}

/// What the SET list of a `DO UPDATE` needs for a deleted row.
struct Revival {
    rows: Table,
    /// The table that holds the rows, if the INSERT names a view.
    base: Arc<Relation>,
    details: Arc<Details>,
    /// In a SET list, DEFAULT is the view's own.
    own_details: Arc<Details>,
    filled: Vec<String>,
    /// The columns after `ON CONFLICT`.
    key: Vec<String>,
    is_deleted: Expr,
}

impl Revival {
    fn assign(&self, column: &Column, row: &mut WrittenRow) -> arelay_arel::Result<()> {
        let name = column.name.as_str();
        let (old, new) = (self.rows.col(name).real(), Conflict::excluded().col(name));
        let renews = self.base.column(name).is_some_and(|own| is_renewed(own, &self.base, &self.details, &self.filled));
        // Setting the key would lock the row against new references. It is equal, unless its type ignores case.
        let is_equal = self.key.contains(&column.name) && !column.type_name.contains('.') && column.exact;
        let if_live = match row.given(name) {
            Some(_) if !renews && !self.base.primary_key.contains(&column.name) => return Ok(()),
            Some(given) if given.is_default() => {
                self.own_details.default_of(name)?.unwrap_or_else(Expr::null).typed_as(column)
            }
            Some(given) if given.root().kind() == Kind::Attribute && given.same_as(&new) => given.clone(),
            Some(given) => given.clone().typed_as(column),
            None if !renews || is_equal || row.is_partial(name) => return Ok(()),
            None => old.clone(),
        };
        row.set(name, if_live.unless(self.is_deleted.clone(), if renews { new } else { old }));
        Ok(())
    }
}
