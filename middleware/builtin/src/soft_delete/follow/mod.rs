//! `foreign_keys = "follow"`: keys act on a soft delete as they would on a real one. It all happens in the one
//! statement:
//!
//! ```sql
//! WITH root AS (UPDATE posts SET deleted_at = ... RETURNING id),
//!      deleted AS (root's keys, and those of the rows that cascades reach),
//!      keys1 AS (UPDATE comments SET deleted_at = ... WHERE post_id = ANY (deleted's))
//! SELECT * FROM root WHERE (no row is left pointing to a deleted one)
//! ```

mod actions;
mod deferred;
mod deleted_rows;
mod graph;

use arelay_arel::{Edits, ForeignKey, Names, Role, Statement, TableUse, WriteKind};
use arelay_chain::{Context, Execution, FollowUpWrites, Policy, Refusal};

use self::deferred::{Deferred, Pending};
use self::deleted_rows::DeletedRows;
use self::graph::Graph;
use super::SoftDelete;
use crate::policy::cascade::emptied_with;
use crate::policy::foreign_keys::{Base, barring, is_temporal, keys_of, stored};
use crate::policy::row_check::gather_rows;

/// Joins the transaction of a DELETE whose keys are checked at the commit.
pub fn defer(execution: &mut Execution) {
    if let Some(keys) = execution.note::<Vec<Deferred>>() {
        execution.join(Pending::default).add(keys);
    }
}

/// The deferred keys of one statement's deletes.
#[derive(Default)]
pub struct Postponed(Vec<Deferred>);

impl Postponed {
    pub fn hand_to(self, context: &mut Context) {
        if !self.0.is_empty() {
            context.on_execute(self.0, false);
        }
    }
}

impl SoftDelete {
    /// `is_soft` says whether the DELETE has been made an UPDATE.
    pub(super) fn follow_keys<'a>(
        &'a self,
        (table, is_soft): (&TableUse, bool),
        statement: &Statement,
        edits: &mut Edits<'a>,
        postponed: &mut Postponed,
        context: &mut Context,
    ) -> Result<(), Refusal> {
        let schema = context.schema();
        let Some(write) = table.writes(statement).into_iter().find(|write| write.kind() == WriteKind::Delete) else {
            return Ok(());
        };
        let Some(base) = table.relation.as_ref().and_then(|relation| Base::of(relation, schema)) else { return Ok(()) };
        if let Some(problem) = context.peers().find_map(|peer| self.clash(&base.table, peer, schema)) {
            return Err(
                Refusal::unsupported(problem).hint("Give the tables one mark, or use foreign_keys = \"ignore\".")
            );
        }
        let graph = Graph::of(&base.table, is_soft, |child| self.marks(child, schema), schema)?;
        if graph.edges.is_empty() {
            return Ok(());
        }
        if let Some(edge) =
            graph.edges.iter().find(|edge| is_temporal(&edge.key.name, &graph.parents[edge.parent], schema))
        {
            let refusal = Refusal::unsupported(format!("the temporal key {} cannot be followed", edge.key.name));
            return Err(refusal.hint("Use foreign_keys = \"ignore\" for these tables."));
        }
        if table.role == Role::Merge {
            let refusal =
                Refusal::unsupported(format!("the foreign keys to {} cannot be followed in a MERGE", table.name));
            return Err(refusal.hint("Use DELETE."));
        }
        let deleted = DeletedRows::new(graph, &self.mark, schema, edits.unique_name());
        let mut follow_up = FollowUpWrites::new(&deleted.name("root"));
        for (column, name) in deleted.returned() {
            let lacking = || {
                Refusal::unsupported(format!("{} lacks {column}, which a foreign key points to", table.name))
                    .hint("Delete from the table.")
            };
            follow_up.named_column(&name, table.table().col(base.name_of(&column).ok_or_else(lacking)?).real());
        }
        follow_up.with(deleted.cte(follow_up.rows()));
        for update in deleted.updates()? {
            follow_up.with(update);
        }
        match deleted.checks(&mut postponed.0, context)? {
            Some(checks) if FollowUpWrites::is_body(&write, context) => follow_up.check(checks.is_null()),
            // A query in a CTE may never be read, and a write always runs. This one finds no row.
            Some(checks) => {
                let (rows, mark, never) =
                    (stored(&base.table, &deleted.name("own")), &self.mark.column, checks.is_not_null());
                match is_soft {
                    true => follow_up.then(rows.update().set(mark, rows.col(mark)).where_(never)),
                    false => follow_up.then(rows.delete().where_(never)),
                }
            }
            None => {}
        }
        follow_up.add_to(&write, edits, context)
    }

    /// A table that the TRUNCATE names itself is meant to be emptied.
    pub(super) fn refuse_truncate(
        &self,
        names: &Names,
        statement: &Statement,
        context: &Context,
    ) -> Result<(), Refusal> {
        let schema = context.schema();
        let named: Vec<_> = names.tables.iter().filter(|table| table.role == Role::Truncate).collect();
        for emptied in named.iter().flat_map(|table| emptied_with(table, statement, schema)) {
            if self.marks(&emptied, schema)
                && !named.iter().any(|table| schema.is_or_inherits(&emptied, &table.full_name()))
            {
                let message =
                    format!("a cascade would destroy the rows of {}, which are only ever marked", emptied.name);
                self.allowed.require("truncate", message)?;
            }
        }
        Ok(())
    }

    /// Fails each row that the statement points to a deleted one.
    pub(super) fn check_references(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let schema = context.schema();
        let keys_to_marked = |table: &TableUse| {
            let sets_rows = matches!(table.role, Role::Insert | Role::Update | Role::Merge | Role::CopyFrom);
            if !sets_rows || !table.is_used() || table.is_real() {
                return Vec::new();
            }
            let with_parent =
                |key: ForeignKey| Some((schema.table(&key.table).filter(|parent| self.marks(parent, schema))?, key));
            table
                .relation
                .iter()
                .flat_map(|relation| keys_of(relation, schema))
                .filter_map(with_parent)
                .collect::<Vec<_>>()
        };
        gather_rows(statement, context, |table| !keys_to_marked(table).is_empty())?;
        let names = context.tables(statement)?;
        let mut edits = Edits::new(&names);
        for table in &names.tables {
            for (parent, key) in keys_to_marked(table) {
                let rows = stored(&parent, &edits.unique_name());
                let is_deleted = self.mark.is_deleted(&rows, Some(&parent));
                // A row that an upsert brings back is a new one, whatever it pointed to before.
                let own = table.relation.as_deref().filter(|relation| self.marks(relation, schema));
                let may_keep = own.map_or(true.into(), |relation| self.mark.is_live(&table.table(), Some(relation)));
                let is_temporal = is_temporal(&key.name, &parent, schema);
                barring(table, (key, is_temporal), rows, is_deleted, may_keep).add_to(table, &mut edits, context)?;
            }
        }
        Ok(edits.apply(statement)?)
    }
}
