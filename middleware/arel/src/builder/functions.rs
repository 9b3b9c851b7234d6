//! Calls, aggregates, `CASE`, constructors and grouping sets.

use pg_query::protobuf as pg;

use super::expr::nodes;
use super::predicates::{and_into, operation};
use crate::tree::{self, Child, word};
use crate::{Expr, Ordering, Window};

fn func_call(name: &[&str], args: Vec<pg::Node>) -> pg::FuncCall {
    pg::FuncCall {
        funcname: name.iter().copied().map(word).collect(),
        args,
        funcformat: pg::CoercionForm::CoerceExplicitCall.into(),
        location: -1,
        ..Default::default()
    }
}

/// A call of a named function. The name may have a schema: `pg_catalog.now`.
pub fn call<T: Into<Expr>>(name: &str, arguments: impl IntoIterator<Item = T>) -> Expr {
    Expr::wrap(func_call(&name.split('.').collect::<Vec<_>>(), nodes(arguments)))
}

/// A call with no arguments.
pub fn call0(name: &str) -> Expr {
    call::<Expr>(name, [])
}

/// `count(*)`.
pub fn count_all() -> Expr {
    Expr::wrap(pg::FuncCall { agg_star: true, ..func_call(&["count"], Vec::new()) })
}

pub fn current_timestamp() -> Expr {
    let op = pg::SqlValueFunctionOp::SvfopCurrentTimestamp.into();
    Expr::wrap(pg::SqlValueFunction { op, typmod: -1, location: -1, ..Default::default() })
}

pub fn coalesce<T: Into<Expr>>(values: impl IntoIterator<Item = T>) -> Expr {
    Expr::wrap(pg::CoalesceExpr { args: nodes(values), location: -1, ..Default::default() })
}

pub fn nullif(value: impl Into<Expr>, other: impl Into<Expr>) -> Expr {
    operation(pg::AExprKind::AexprNullif, "=", Some(value.into()), other.into())
}

pub fn least<T: Into<Expr>>(values: impl IntoIterator<Item = T>) -> Expr {
    extreme(pg::MinMaxOp::IsLeast, nodes(values))
}

pub fn greatest<T: Into<Expr>>(values: impl IntoIterator<Item = T>) -> Expr {
    extreme(pg::MinMaxOp::IsGreatest, nodes(values))
}

fn extreme(op: pg::MinMaxOp, args: Vec<pg::Node>) -> Expr {
    Expr::wrap(pg::MinMaxExpr { op: op.into(), args, location: -1, ..Default::default() })
}

/// `ARRAY[values]`.
pub fn array<T: Into<Expr>>(values: impl IntoIterator<Item = T>) -> Expr {
    Expr::wrap(pg::AArrayExpr { elements: nodes(values), location: -1, ..Default::default() })
}

/// `ROW(values)`.
pub fn row<T: Into<Expr>>(values: impl IntoIterator<Item = T>) -> Expr {
    let row_format = pg::CoercionForm::CoerceExplicitCall.into();
    Expr::wrap(pg::RowExpr { args: nodes(values), row_format, location: -1, ..Default::default() })
}

fn grouping(kind: pg::GroupingSetKind, content: Vec<pg::Node>) -> Expr {
    Expr::wrap(pg::GroupingSet { kind: kind.into(), content, location: -1 })
}

pub fn cube<T: Into<Expr>>(keys: impl IntoIterator<Item = T>) -> Expr {
    grouping(pg::GroupingSetKind::GroupingSetCube, nodes(keys))
}

pub fn rollup<T: Into<Expr>>(keys: impl IntoIterator<Item = T>) -> Expr {
    grouping(pg::GroupingSetKind::GroupingSetRollup, nodes(keys))
}

/// `GROUPING SETS (...)`, with one list of keys for each set.
pub fn grouping_sets(sets: impl IntoIterator<Item = Vec<Expr>>) -> Expr {
    let set = |mut keys: Vec<Expr>| match keys.len() {
        0 => grouping(pg::GroupingSetKind::GroupingSetEmpty, Vec::new()),
        1 => keys.swap_remove(0),
        _ => {
            let row_format = pg::CoercionForm::CoerceImplicitCast.into();
            Expr::wrap(pg::RowExpr { args: nodes(keys), row_format, location: -1, ..Default::default() })
        }
    };
    grouping(pg::GroupingSetKind::GroupingSetSets, nodes(sets.into_iter().map(set)))
}

/// `CASE WHEN condition THEN result`.
pub fn case_when(condition: impl Into<Expr>, result: impl Into<Expr>) -> Case {
    Case(pg::CaseExpr { location: -1, ..Default::default() }).when(condition, result)
}

/// A `CASE` with at least one branch.
#[derive(Clone)]
pub struct Case(pg::CaseExpr);

impl Case {
    pub fn when(mut self, test: impl Into<Expr>, result: impl Into<Expr>) -> Self {
        let branch = pg::CaseWhen { expr: test.into().slot(), result: result.into().slot(), location: -1, xpr: None };
        self.0.args.push(branch.into_node());
        self
    }

    pub fn otherwise(mut self, result: impl Into<Expr>) -> Expr {
        self.0.defresult = result.into().slot();
        self.end()
    }

    pub fn end(self) -> Expr {
        Expr::wrap(self.0)
    }
}

impl From<Case> for Expr {
    fn from(case: Case) -> Self {
        case.end()
    }
}

impl Expr {
    /// `CASE self WHEN value THEN result`. `self` is evaluated once.
    pub fn when(self, value: impl Into<Expr>, result: impl Into<Expr>) -> Case {
        Case(pg::CaseExpr { arg: self.slot(), location: -1, ..Default::default() }).when(value, result)
    }

    pub fn count(self) -> Expr {
        if self.root().name() == Some("*") { count_all() } else { call("count", [self]) }
    }

    pub fn count_distinct(self) -> Expr {
        Expr::wrap(pg::FuncCall { agg_distinct: true, ..func_call(&["count"], nodes([self])) })
    }

    pub fn sum(self) -> Expr {
        call("sum", [self])
    }

    pub fn minimum(self) -> Expr {
        call("min", [self])
    }

    pub fn maximum(self) -> Expr {
        call("max", [self])
    }

    pub fn average(self) -> Expr {
        call("avg", [self])
    }

    /// `extract(field FROM self)`.
    pub fn extract(self, field: &str) -> Expr {
        // Before version 14 there is only the syntax, and no function by this name.
        call("pg_catalog.extract", [field.into(), self])
            .change_call(|call| call.set_funcformat(pg::CoercionForm::CoerceSqlSyntax))
    }

    /// `OVER (window)`, for a call. Anything else is left as it is.
    pub fn over(self, window: Window) -> Expr {
        self.change_call(|call| call.over = Some(Box::new(window.0)))
    }

    /// `FILTER (WHERE predicate)`, for an aggregate.
    pub fn filter(self, predicate: Expr) -> Expr {
        self.change_call(|call| and_into(&mut call.agg_filter, predicate))
    }

    /// The order in which an aggregate takes its rows.
    pub fn aggregate_order(self, ordering: impl Into<Ordering>) -> Expr {
        self.change_call(|call| call.agg_order.push(ordering.into().into_node()))
    }

    fn change_call(self, change: impl FnOnce(&mut pg::FuncCall)) -> Expr {
        let mut node = self.into_node();
        if let Some(call) = tree::get_mut(&mut node) {
            change(call);
        }
        Expr::wrap(node)
    }
}
