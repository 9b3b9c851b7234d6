//! What `tenant` does to the values that a statement writes. Only the server knows what a parameter or an
//! expression comes to, so it does the checking, unless a constant plainly is the tenant.

use std::rc::Rc;

use arelay_arel::functions::{case_when, coalesce};
use arelay_arel::{
    Conflict, Details, Edits, Expr, Insert, Kind, Node, Schema, Statement, TableUse, Type, WriteKind, WrittenRow,
};
use arelay_chain::{Context, Refusal};

use super::Tenant;
use crate::policy::column_name::are_same_parts;
use crate::policy::row_check::RowCheck;

/// The expressions that one table's checks are made of.
struct Checks {
    column: String,
    /// None without a catalog.
    sql_type: Option<Type>,
    own: Expr,
    foreign: Expr,
    keeps_on_null: bool,
}

fn typed(value: Expr, sql_type: Option<&Type>) -> Expr {
    sql_type.into_iter().fold(value, Expr::cast)
}

/// Whether `ON CONFLICT (name)` finds no unique key, and would with the tenant's column beside it.
fn lacks_tenant(conflict: &Conflict, column: &str, details: &Details) -> bool {
    let target = conflict.key();
    let has_key = |target: &[Expr]| {
        details.unique_keys.iter().any(|key| {
            // The shared rows' own index is of no use to a tenant's row.
            let is_for_shared =
                key.predicate().ok().flatten().is_some_and(|own| own.column_names().iter().any(|name| name == column));
            !is_for_shared && key.parts().is_ok_and(|parts| are_same_parts(&parts, target))
        })
    };
    !target.is_empty() && !has_key(&target) && has_key(&[&target[..], &[Expr::column(column)]].concat())
}

impl Checks {
    fn checked(&self, value: Expr) -> Expr {
        value.checked_against(&self.own, self.sql_type.as_ref(), self.foreign.clone())
    }

    /// As `checked`, where a null stands for the tenant.
    fn checked_unless_null(&self, value: Expr) -> Expr {
        if value.is_stand_in() {
            return self.checked(value);
        }
        if value.is_null_literal() {
            return self.own.clone();
        }
        if value.root().kind() == Kind::Literal {
            return self.checked(value);
        }
        let filled = coalesce([typed(value, self.sql_type.as_ref()), self.own.clone()]);
        filled.when(&self.own, &self.own).otherwise(typed(self.foreign.clone(), self.sql_type.as_ref()))
    }

    /// ORMs send a null for a column that the application has not set.
    fn insert(&self, row: &mut WrittenRow) -> arelay_arel::Result<()> {
        let value = match row.given(&self.column).cloned() {
            Some(given) if row.is_copied() => self.checked(given),
            Some(given) if given.is_stand_in() || !given.is_default() => self.checked_unless_null(given),
            _ => self.own.clone(),
        };
        row.set(&self.column, value);
        Ok(())
    }

    fn update(&self, row: &mut WrittenRow) -> arelay_arel::Result<()> {
        row.require_whole(&self.column)?;
        let value = match row.given(&self.column).cloned() {
            None => return Ok(()),
            Some(given) if given.is_default() => self.own.clone(),
            Some(given) if self.keeps_on_null => self.checked_unless_null(given),
            Some(given) => self.checked(given),
        };
        row.set(&self.column, value);
        Ok(())
    }
}

impl Tenant {
    pub(super) fn check_writes<'a, 'c: 'a>(
        &self,
        table: &TableUse,
        name: &str,
        statement: &Statement,
        edits: &mut Edits<'a>,
        context: &mut Context<'c>,
    ) -> Result<(), Refusal> {
        let schema = context.schema();
        let column = table.relation.as_ref().and_then(|relation| relation.column(name));
        let details = table.relation.as_ref().map(|relation| schema.details(relation)).unwrap_or_default();
        let sql_type = column.map(|column| column.sql_type());
        let write = statement.child_at_path(&table.owner);
        if write.as_ref().and_then(Node::conflict).is_some_and(|conflict| lacks_tenant(&conflict, name, &details)) {
            let column = name.to_owned();
            edits.change(&table.owner, move |insert: Insert| insert.map_conflict(|conflict| conflict.also_on(&column)));
        }
        let only_updates = write.is_some_and(|write| write.kind().is_query() && !write.inserts());
        let length = if only_updates { None } else { details.column(name).and_then(|column| column.length) };
        let own = typed(context.require_within(&self.key, length), sql_type.as_ref());

        let refusal = |what: &str| Refusal::denied(format!("{what} of {} belongs to another tenant", table.name));
        let met =
            context.raise(refusal("the conflicting row").hint("Make the tenant's column a part of the unique key."));
        edits.restrict_upsert(table, |rows| case_when(rows.col(name).eq(&own), true).otherwise(met.is_null()));
        let foreign =
            context.raise(refusal("a new row").hint(format!("Leave {name} out, or give it the context's value.")));

        self.refuse_view_of_generated(table, name, schema)?;
        if column.is_some_and(|column| column.generated) {
            let (column, hint) = (name.to_owned(), format!("Give it values from which {name} is the context's."));
            let check = RowCheck {
                columns: vec![column.clone()],
                passes: Box::new(move |value| value(&column).eq(&own)),
                may_keep: None,
                failure: context.raise(refusal("a new row").hint(hint)),
            };
            return Ok(check.add_to(table, edits, context)?);
        }
        let checks =
            Rc::new(Checks { column: name.to_owned(), sql_type, own, foreign, keeps_on_null: self.keeps_on_null });
        for write in table.writes(statement) {
            if let Some(data) = edits.copy_column(&write, name) {
                context.fill_copied(name, data, &self.key);
            }
            let (checks, kind) = (checks.clone(), write.kind());
            edits.change_rows(&write, &[name], move |row| match kind {
                WriteKind::Insert => checks.insert(row),
                _ => checks.update(row),
            });
        }
        Ok(())
    }

    /// A view may call the columns that the tenant is computed from by other names.
    fn refuse_view_of_generated(&self, table: &TableUse, name: &str, schema: &dyn Schema) -> Result<(), Refusal> {
        if !table.relation.as_ref().is_some_and(|relation| relation.is_view()) {
            return Ok(());
        }
        let below = schema.reached_by(table);
        match below.iter().find(|relation| relation.column(name).is_some_and(|column| column.generated)) {
            Some(base) => {
                let refusal =
                    Refusal::denied(format!("{}.{name} is generated, and cannot be checked through a view", base.name));
                Err(refusal.hint("Write to the table."))
            }
            None => Ok(()),
        }
    }
}
