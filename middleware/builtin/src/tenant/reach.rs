//! What `tenant` makes of one use of a table.

use std::rc::Rc;
use std::sync::Arc;

use arelay_arel::{Relation, RelationKind, Schema, TableName, TableUse};
use arelay_chain::{Context, Policy, Refusal};

use super::Tenant;
use super::route::Route;
use crate::policy::column_name::{is_named, is_system};
use crate::policy::scoped::Scope;

pub enum Reach {
    Unscoped,
    Scoped(Rc<Route>),
    /// It shows rows of this scoped table, and has nothing to tell them by.
    Blind(TableName),
}

impl Tenant {
    pub(super) fn follows_keys(&self) -> bool {
        self.root.is_some() || !self.through.is_empty()
    }

    pub(super) fn reach(&self, table: &TableUse, schema: &dyn Schema) -> Result<Reach, Refusal> {
        let by_column = || {
            let is_shared = self.shared.iter().any(|name| is_named(table, name, schema));
            Reach::Scoped(Rc::new(Route::Column { name: self.scoped.column.clone(), is_shared }))
        };
        let scope = self.scoped.of(table, schema);
        if !self.follows_keys() || table.is_real() {
            return Ok(match scope {
                Scope::Unscoped => Reach::Unscoped,
                Scope::ByColumn => by_column(),
                Scope::Blind(scoped) => Reach::Blind(scoped),
            });
        }
        let Some(relation) = &table.relation else {
            let may_have_keys = self.through.may_list(&table.name)
                || (self.root.is_some() && !is_system(&table.name, schema) && !self.scoped.skips_use(table, schema));
            if schema.is_unknown() && may_have_keys {
                let message = format!("the keys of {} are not known without the catalog", table.name);
                return Err(Refusal::unsupported(message));
            }
            return Ok(if matches!(scope, Scope::ByColumn) { by_column() } else { Reach::Unscoped });
        };
        if self.scoped.skips(relation, schema) && !self.is_root(relation, schema) {
            return Ok(Reach::Unscoped);
        }
        let fits = |route: &Route| route.columns().iter().all(|name| relation.column(name).is_some());
        Ok(match (scope, self.route(relation, schema)) {
            (_, Ok(Some(route))) if fits(&route) => Reach::Scoped(route),
            // A view or a parent that shows the column of a scoped table.
            (Scope::ByColumn, _) if !self.scoped.covers(relation, schema) => by_column(),
            (Scope::Blind(scoped), _) => Reach::Blind(scoped),
            // DDL may be what adds the key.
            (_, Err(_)) if !table.is_used() => Reach::Blind(relation.table_name()),
            (_, Err(refusal)) => return Err(refusal),
            (_, Ok(_)) => {
                let mut below = schema.reached_by(table);
                if table.reaches_children() {
                    below.extend(schema.descendants_among(relation, |child| self.through.may_list(child)));
                }
                let scoped = below.iter().find(|other| self.protects(other, schema));
                scoped.map_or(Reach::Unscoped, |other| Reach::Blind(other.table_name()))
            }
        })
    }

    /// Whether the options must say something about it.
    pub(super) fn needs_decision(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        let holds_rows = !relation.is_view() && relation.kind != RelationKind::Other;
        holds_rows && !relation.is_system() && !relation.is_temporary() && !self.is_accepted(relation, schema)
    }

    /// For a table that is not scoped. It is open only if the options can be taken to mean that.
    pub(super) fn check_open(&self, table: &TableUse, context: &Context) -> Result<(), Refusal> {
        let (Some(relation), schema) = (&table.relation, context.schema()) else { return Ok(()) };
        let is_unlimited = self.root.is_none() && !self.refuses_unlisted;
        if is_unlimited || table.is_real() || self.is_accepted(relation, schema) {
            return Ok(());
        }
        let is_undecided = |shown: &Arc<Relation>| {
            self.needs_decision(shown, schema) && !context.peers().any(|peer| peer.protects(shown, schema))
        };
        let mut shown = [relation.clone()].into_iter().chain(schema.reached_by(table));
        let Some(open) = shown.find(is_undecided) else { return Ok(()) };
        if self.refuses_unlisted {
            let refusal = Refusal::denied(format!("{} is neither scoped nor in skip", open.name));
            return Err(
                refusal.hint("Add it to skip if it is for all tenants, or its key to through. See `arelay audit`.")
            );
        }
        match &self.root {
            Some(root) if !has_table(root, &open, schema) => {
                let refusal =
                    Refusal::denied(format!("there is no root {root}, so the tenant of {} is not known", open.name));
                Err(refusal.hint("Correct root, or give its schema."))
            }
            _ => Ok(()),
        }
    }
}

fn has_table(name: &TableName, beside: &Relation, schema: &dyn Schema) -> bool {
    schema.has(name.schema.as_deref().unwrap_or(&beside.schema), &name.name) || schema.table(name).is_some()
}
