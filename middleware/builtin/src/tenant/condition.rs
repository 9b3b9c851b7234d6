//! The condition under which a row is the tenant's.

use arelay_arel::functions::call;
use arelay_arel::{Edits, Expr, Relation};
use arelay_chain::Context;

use super::Tenant;
use super::through::{Route, Step};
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
    column: String,
    access: Access,
    own: Expr,
    /// The other tenants that may be read.
    listed: Option<Expr>,
    /// Starts the aliases of the tables on the way.
    prefix: String,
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
        let prefix = if route.steps().is_empty() { String::new() } else { edits.unique_name() };
        Condition { column: self.scoped.column.clone(), access, own, listed, prefix }
    }
}

impl Condition {
    /// For a row of `relation`, whose columns `row` gives.
    pub fn on(&self, route: &Route, relation: Option<&Relation>, row: NewValue) -> Expr {
        let (steps, are_optional) = match route {
            Route::Column { is_shared } => return self.on_column(*is_shared, relation, row(&self.column)),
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
        has_row(&parent, &step.key.references, step.key.columns.iter().map(|name| row(name)).collect(), condition)
    }

    fn on_column(&self, is_shared: bool, relation: Option<&Relation>, value: Expr) -> Expr {
        let (own, tested) = (self.own.clone(), value.clone());
        let is_own = match (self.listed.clone(), relation.and_then(|relation| relation.column(&self.column))) {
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
