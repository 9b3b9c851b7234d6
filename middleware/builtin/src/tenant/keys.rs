//! What `tenant` does to the foreign keys that a statement writes.

use std::rc::Rc;

use arelay_arel::functions::case_when;
use arelay_arel::{Edits, ForeignKey, Schema, TableUse};
use arelay_chain::{Context, Refusal};

use super::Tenant;
use super::condition::Access;
use super::route::{Route, Step};
use crate::policy::foreign_keys::{barring, is_temporal, keys_of, stored};
use crate::policy::row_check::RowCheck;

impl Tenant {
    /// For a table whose tenant is not filled in: each row that is written must be the tenant's as it is.
    pub(super) fn check_route<'a, 'c: 'a>(
        &self,
        table: &TableUse,
        route: &Rc<Route>,
        edits: &mut Edits<'a>,
        context: &mut Context<'c>,
    ) -> Result<(), Refusal> {
        let condition = self.condition(Access::Write, route, edits, context);
        let met =
            context.raise(Refusal::denied(format!("the conflicting row of {} belongs to another tenant", table.name)));
        edits.restrict_upsert(table, |rows| {
            case_when(condition.on(route, None, &|name| rows.col(name)), true).otherwise(met.is_null())
        });
        let columns = route.columns();
        let hint = match route.column() {
            Some(key) => format!("To add a tenant, put its {key} into the context first, or use the option across."),
            None => format!("Point {} at the tenant's own rows.", columns.join(" and ")),
        };
        let refusal = Refusal::denied(format!("a new row of {} does not belong to the tenant", table.name)).hint(hint);
        let route = route.clone();
        let passes = Box::new(move |row: &dyn Fn(&str) -> _| condition.on(&route, None, row));
        Ok(RowCheck { columns, passes, may_keep: None, failure: context.raise(refusal) }
            .add_to(table, edits, context)?)
    }

    /// The table's keys that could point to another tenant's row, apart from those of its `route`.
    pub(super) fn crossing_keys(
        &self,
        table: &TableUse,
        route: &Route,
        schema: &dyn Schema,
    ) -> Result<Vec<Step>, Refusal> {
        if !self.checks_references {
            return Ok(Vec::new());
        }
        let Some(relation) = &table.relation else { return Ok(Vec::new()) };
        let is_safe = |key: &ForeignKey| route.steps().iter().any(|step| step.key.name == key.name);
        let mut steps = Vec::new();
        for key in keys_of(relation, schema).into_iter().filter(|key| !is_safe(key)) {
            if let Some(parent) = schema.table(&key.table)
                && let Some(parents) = self.route(&parent, schema)?
            {
                // The key itself may say that both rows have the same tenant.
                let tenants = route.column().zip(parents.column());
                if !key.columns.iter().zip(&key.references).any(|(own, other)| tenants == Some((own, other))) {
                    steps.push(Step { key, parent, route: parents });
                }
            }
        }
        Ok(steps)
    }

    pub(super) fn check_references<'a, 'c: 'a>(
        &self,
        table: &TableUse,
        own_route: &Route,
        edits: &mut Edits<'a>,
        context: &mut Context<'c>,
    ) -> Result<(), Refusal> {
        for Step { key, parent, route } in self.crossing_keys(table, own_route, context.schema())? {
            let (rows, condition) =
                (stored(&parent, &edits.unique_name()), self.condition(Access::PointTo, &route, edits, context));
            let is_foreign = condition.on(&route, Some(&parent), &|name| rows.col(name)).is_not_true();
            let is_temporal = is_temporal(&key.name, &parent, context.schema());
            barring(table, (key, is_temporal), rows, is_foreign, true.into()).add_to(table, edits, context)?;
        }
        Ok(())
    }
}
