//! Whether a query gives its tables' rows, or something made of several.

use super::{Names, Refers};
use crate::{Clause, Kind, Node, Schema, Statement};

/// For when there is no catalog to ask.
const USUAL_AGGREGATES: [&str; 10] =
    ["count", "sum", "min", "max", "avg", "array_agg", "string_agg", "json_agg", "jsonb_agg", "bool_or"];

/// Whether the query has an aggregate of its own. One in a subquery is the query's if it takes only its columns.
fn aggregates(select: &Node, names: &Names, schema: &dyn Schema) -> bool {
    let is_aggregate = |node: &Node| match (node.kind(), node.name()) {
        (Kind::Function, Some(name)) if !node.has_window() => {
            (schema.is_unknown() && USUAL_AGGREGATES.contains(&name))
                || schema.functions(node.schema(), name).iter().any(|function| function.is_aggregate)
        }
        _ => node.is_json_aggregate(),
    };
    let path = select.path();
    let is_own = |call: &Node| {
        let mut used = names.columns.iter().filter(|column| column.path.is_within(&call.path())).peekable();
        let outer = |refers: &Refers| matches!(refers, Refers::Column(id, _) | Refers::Row(id) if names.tables.get(*id).is_some_and(|table| table.owner == path));
        !call.is_inside(Kind::Select, select) || (used.peek().is_some() && used.all(|column| outer(&column.refers)))
    };
    let clauses =
        [Clause::Projections, Clause::OrderBy, Clause::Window].into_iter().flat_map(|clause| select.items(clause));
    clauses.flat_map(|clause| clause.query().outside_lists().all()).any(|node| is_aggregate(&node) && is_own(&node))
}

impl Statement {
    /// Whether the outermost query has GROUP BY, DISTINCT or an aggregate, and so can be ordered only by what it gives.
    pub fn is_summary(&self, schema: &dyn Schema) -> bool {
        self.outermost_select().is_some_and(|select| {
            select.is_grouped()
                || select.is_distinct()
                || aggregates(&self.body(), &Names::resolve(self, schema), schema)
        })
    }
}
