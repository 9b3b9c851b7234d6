//! The condition under which a row is the tenant's.

use arelay_arel::functions::call;
use arelay_arel::{Column, Edits, Expr, Reference, Relation, Schema};
use arelay_chain::Context;

use super::Tenant;
use super::route::{Route, Step};
use crate::policy::foreign_keys::{has_row, stored};
use crate::policy::row_check::NewValue;

/// What a statement wants of a row.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// It is the tenant's, a listed tenant's, or shared.
    Read,
    /// It is the tenant's, or shared.
    PointTo,
    /// It is the tenant's.
    Write,
}

#[derive(Clone)]
pub struct Condition {
    access: Access,
    own: Expr,
    /// The other tenants that may be read.
    listed: Option<Expr>,
    /// Starts the aliases of the tables on the way.
    prefix: String,
    /// The keys under which a row without its parent counts too, each with the table that it points to.
    deferred: Vec<(u32, String)>,
}

impl Tenant {
    /// `route` says whether it will need names.
    pub(super) fn condition(
        &self,
        access: Access,
        route: &Route,
        edits: &mut Edits,
        context: &mut Context,
    ) -> Condition {
        let (own, listed) = match &self.any_of {
            Some(any_of) if access == Access::Read => {
                let [own, listed] = context.require_either(&self.key, any_of);
                (own, Some(listed))
            }
            _ => (context.require(&self.key), None),
        };
        Condition { access, own, listed, prefix: prefix_for(route, edits), deferred: Vec::new() }
    }

    /// As [`Tenant::condition`], where the context may have no tenant. It also gives the values that it would be in.
    pub(super) fn optional_condition(
        &self,
        access: Access,
        route: &Route,
        edits: &mut Edits,
        context: &mut Context,
    ) -> (Condition, Vec<Expr>) {
        let any_of = if access == Access::Read { self.any_of.as_ref() } else { None };
        let (own, listed) = (context.value(&self.key), any_of.map(|key| context.value(key)));
        let keys = [&self.key].into_iter().chain(&self.any_of).map(|key| context.value(key)).collect();
        (Condition { access, own, listed, prefix: prefix_for(route, edits), deferred: Vec::new() }, keys)
    }
}

fn prefix_for(route: &Route, edits: &mut Edits) -> String {
    if route.steps().is_empty() { String::new() } else { edits.unique_name() }
}

/// The keys on the way that are checked at the commit. Only the transaction at hand can see a row without its parent
/// there, unless row-level security hides parents.
fn deferred_keys(route: &Route, schema: &dyn Schema) -> Vec<(u32, String)> {
    let mut names = Vec::new();
    for Step { key, parent, route } in route.steps() {
        let is_deferred =
            |own: &Reference| own.name == key.name && own.columns == key.columns && own.is_deferred && own.is_validated;
        if !parent.has_row_security && schema.details(parent).references.iter().any(is_deferred) {
            names.push((parent.oid, key.name.clone()));
        }
        names.extend(deferred_keys(route, schema));
    }
    names
}

impl Condition {
    /// For a DELETE. Django deletes a parent before its children, which nothing then leads to a tenant.
    pub fn with_orphans(self, route: &Route, schema: &dyn Schema) -> Self {
        Self { deferred: deferred_keys(route, schema), ..self }
    }
    /// For a row of `relation`, whose columns `row` gives.
    pub fn on(&self, route: &Route, relation: Option<&Relation>, row: NewValue) -> Expr {
        let (steps, are_optional) = match route {
            Route::Column { name, is_shared } => {
                return self.on_column(*is_shared, relation.and_then(|relation| relation.column(name)), row(name));
            }
            Route::Keys { steps, are_optional } => (steps, *are_optional),
        };
        if let [only] = &steps[..] {
            return self.on_parent(only, row);
        }
        // A row is nobody's if its keys disagree. To be written, it must not hang on shared rows alone.
        let each =
            Self { access: if self.access == Access::Write { Access::PointTo } else { self.access }, ..self.clone() };
        let agrees = |step: &Step| {
            let optional = if are_optional { &step.key.columns[..] } else { &[] };
            let nulls = optional.iter().map(|name| row(name).is_null());
            Expr::any_of(nulls.chain([each.on_parent(step, row)]))
        };
        let has_owner = if self.access == Access::Write && route.has_shared_rows() {
            Some(Expr::any_of(steps.iter().map(|step| self.on_parent(step, row))))
        } else {
            let is_set = |step: &Step| Expr::all_of(step.key.columns.iter().map(|name| row(name).is_not_null()));
            are_optional.then(|| Expr::any_of(steps.iter().map(is_set)))
        };
        Expr::all_of(steps.iter().map(agrees).chain(has_owner))
    }

    fn on_parent(&self, step: &Step, row: NewValue) -> Expr {
        let parent = stored(&step.parent, &self.prefix);
        let further = Self { prefix: format!("{}p", self.prefix), ..self.clone() };
        let condition = further.on(&step.route, Some(&step.parent), &|name| parent.col(name));
        let values: Vec<_> = step.key.columns.iter().map(|name| row(name)).collect();
        let is_own = has_row(&parent, &step.key.references, values.clone(), condition);
        if !self.deferred.contains(&(step.parent.oid, step.key.name.clone())) {
            return is_own;
        }
        let is_set = Expr::all_of(values.iter().cloned().map(Expr::is_not_null));
        is_own.or(is_set.and(!has_row(&parent, &step.key.references, values, true.into())))
    }

    fn on_column(&self, is_shared: bool, column: Option<&Column>, value: Expr) -> Expr {
        let (own, tested) = (self.own.clone(), value.clone());
        let is_own = match (self.listed.clone(), column) {
            (None, _) => tested.eq(own),
            (Some(listed), Some(column)) => {
                let listed = listed.cast(format!("{}[]", column.type_name).as_str());
                tested.eq_any_of(call("pg_catalog.array_append", [listed, own.typed_as(column)]))
            }
            (Some(listed), None) => tested.eq(own).or(value.clone().eq_any_of(listed)),
        };
        if is_shared && self.access != Access::Write { is_own.or(value.is_null()) } else { is_own }
    }
}
