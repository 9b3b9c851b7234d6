//! A query for deleted rows finds none, and its client is told why.

use arelay_arel::{Clause, Kind, Node, Statement, TableUse};
use arelay_chain::{Context, Refusal, sqlstate};

use super::SoftDelete;

/// A look at each query of a long UNION would take quadratic time.
const MOST_TABLES: usize = 100;

impl SoftDelete {
    pub(super) fn warn_of_hidden_rows(&self, filtered: &[&TableUse], statement: &Statement, context: &mut Context) {
        if !context.source().may_mention(&self.mark.column) {
            return;
        }
        let asks_for_deleted = |table: &&&TableUse| {
            let condition = statement.child_at_path(&table.owner).and_then(|query| query.clause(Clause::Where));
            let is_mark = |node: &Node| {
                node.kind() == Kind::Attribute
                    && node.name() == Some(&self.mark.column)
                    && node.table().is_none_or(|(qualifier, _)| qualifier == table.reference())
            };
            let relation = table.relation.as_deref();
            condition
                .iter()
                .flat_map(Node::conjuncts)
                .any(|test| self.mark.passes_no_live_row(&test, &is_mark, relation))
        };
        if let Some(table) = filtered.iter().take(MOST_TABLES).find(asks_for_deleted) {
            let warning = Refusal::new(
                sqlstate::WARNING,
                format!("the deleted rows of {} are hidden, so this finds none", table.name),
            );
            let name = context.own_name();
            context.warn(warning.hint(format!("To see them, run SET LOCAL arelay.chain = 'except({name})' first.")));
        }
    }
}
