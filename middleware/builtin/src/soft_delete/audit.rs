//! What `soft_delete` covers, and where a soft delete differs from a real one.

use std::sync::Arc;

use arelay_arel::{Expr, KeyAction, Reference, Relation, RelationKind, Schema, Table, TableName};
use arelay_chain::{Coverage, Gap, KeyChange, Policy, PolicyKind};

use super::SoftDelete;
use super::keys::Key;
use crate::policy::column_name::{spelled, spelled_table};
use crate::policy::quoted_option;

impl SoftDelete {
    fn marked_below(&self, relation: &Relation, schema: &dyn Schema) -> Vec<Arc<Relation>> {
        let mut below = schema.underneath(relation);
        below.retain(|table| !table.is_view() && self.marks(table, schema));
        below
    }

    fn view_gap(&self, view: &Relation, schema: &dyn Schema) -> Option<Gap> {
        let below = self.marked_below(view, schema);
        let reads_mark = |table: &Relation| {
            view.reads.iter().any(|read| table.is(&read.table) && read.columns.contains(&self.mark.column))
        };
        // One that reads the mark and does not show it has made up its own mind.
        let is_filtered =
            if self.marks(view, schema) { below.len() == 1 } else { below.iter().all(|table| reads_mark(table)) };
        if is_filtered || below.is_empty() {
            return None;
        }
        let names = below.iter().map(|table| table.name.as_str()).collect::<Vec<_>>().join(", ");
        let name = quoted_option(&spelled_table(view));
        let expand = if view.kind == RelationKind::View { ", put \"expand_views\" first in the chain" } else { "" };
        let fix = format!("Filter them in the view{expand}, or add {name} to skip.");
        Some(Gap::advice(format!("the view can show deleted rows of {names}"), fix))
    }

    fn key_gaps(&self, table: &Relation, schema: &dyn Schema) -> Vec<Gap> {
        let (details, mut gaps) = (schema.details(table), Vec::new());
        let is_live = self.mark.is_live(&Table::new(""), Some(table));
        let is_live = is_live.map_columns(|_, name| Some(Expr::column(name))).to_sql().unwrap_or_default();
        for (key, own) in Key::all(&details, &self.mark.column).unwrap_or_default().iter().zip(&details.unique_keys) {
            // Nobody means to use a row's own id twice, but a link is made again with the ids that it had.
            let is_link = |name: &String| table.foreign_keys.iter().any(|key| key.columns.contains(name));
            if key.counts_deleted_rows() && (!own.is_primary || table.primary_key.iter().all(is_link)) {
                let kind = if own.is_primary { "primary" } else { "unique" };
                let problem = format!(
                    "the {kind} key {} counts deleted rows, so a deleted value cannot be inserted again",
                    own.name
                );
                gaps.push(Gap::advice(problem, "Replace it:").changing(KeyChange::by_condition(&own.name, &is_live)));
            }
        }
        gaps
    }

    /// For a table without the mark.
    fn unmarked_gaps(&self, table: &Relation, schema: &dyn Schema) -> Vec<Gap> {
        let mut gaps = Vec::new();
        for parent in table.foreign_keys.iter().filter_map(|key| schema.table(&key.table)) {
            let cascades_here = |key: &Reference| table.is(&key.table) && key.on_delete == KeyAction::Cascade;
            if self.marks(&parent, schema) && schema.details(&parent).references.iter().any(cascades_here) {
                let problem =
                    format!("it has no mark, so its rows stay readable when a row of {} is deleted", parent.name);
                gaps.push(Gap::advice(problem, self.marking(table, &parent)));
            }
        }
        for key in &schema.details(table).references {
            let is_blocked = !key.on_delete.writes() || (key.on_delete == KeyAction::Cascade && self.follows_keys);
            if let Some(child) = schema.table(&key.table).filter(|child| is_blocked && self.marks(child, schema)) {
                let problem = format!(
                    "it has no mark, so a row cannot be deleted while even deleted rows of {} point to it",
                    child.name
                );
                gaps.push(Gap::advice(problem, self.marking(table, &child)));
            }
        }
        gaps.dedup_by(|later, earlier| later.problem == earlier.problem);
        gaps
    }

    /// How to give a table the mark that `model` has.
    fn marking(&self, table: &Relation, model: &Relation) -> String {
        let is_followed = if self.follows_keys { "" } else { ", and set foreign_keys = \"follow\"" };
        let can_be_added =
            self.mark.is_usual() && self.scoped.tables.is_none() && table.column(&self.mark.column).is_none();
        match model.column(&self.mark.column) {
            Some(column) if can_be_added => {
                let (table, name) = (spelled_table(table), spelled(&column.name));
                format!(
                    "Give it the mark{is_followed}: ALTER TABLE {table} ADD IF NOT EXISTS {name} {};",
                    column.type_name
                )
            }
            _ => format!("Give it the mark as {} has it{is_followed}.", model.name),
        }
    }

    fn unfollowed_keys(&self, table: &Relation, schema: &dyn Schema) -> Vec<Gap> {
        let mut gaps = Vec::new();
        for key in &schema.details(table).references {
            let (name, child) = (&key.name, &key.table.name);
            let destroys = || {
                key.on_delete == KeyAction::Cascade
                    && schema.table(&key.table).is_some_and(|child| self.marks(&child, schema))
            };
            let problem = if self.marks(table, schema) {
                format!("soft deletes do not follow the key {name}, so rows of {child} can point to deleted ones")
            } else if destroys() {
                format!("a delete cascades by the key {name}, and destroys rows of {child} in place of marking them")
            } else {
                continue;
            };
            gaps.push(Gap::advice(problem, "Set foreign_keys = \"follow\"."));
        }
        gaps
    }
}

impl Policy for SoftDelete {
    fn coverage(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Coverage {
        let column = &self.mark.column;
        if self.scoped.skips(relation, schema) {
            Coverage::Accepted("skip".to_owned())
        } else if !self.scoped.covers(relation, schema) {
            Coverage::Open
        } else if relation.column(column).is_none() {
            Coverage::Refused(format!("no {column}"))
        } else if self.mark.hides_all(relation).is_some() {
            Coverage::Refused("no row could be live".to_owned())
        } else {
            Coverage::Covered(column.clone())
        }
    }

    fn protects(&self, table: &Arc<Relation>, schema: &dyn Schema) -> bool {
        self.scoped.covers(table, schema)
    }

    fn keeps_view(&self, view: &Arc<Relation>, schema: &dyn Schema) -> bool {
        self.scoped.skips(view, schema) || (self.marks(view, schema) && self.marked_below(view, schema).is_empty())
    }

    fn gaps(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Vec<Gap> {
        if relation.is_view() {
            if self.scoped.skips(relation, schema) {
                return Vec::new();
            }
            return self.view_gap(relation, schema).into_iter().collect();
        }
        let mut gaps = if self.marks(relation, schema) {
            self.key_gaps(relation, schema)
        } else if self.scoped.skips(relation, schema) {
            Vec::new()
        } else {
            self.unmarked_gaps(relation, schema)
        };
        if !self.follows_keys {
            gaps.extend(self.unfollowed_keys(relation, schema));
        }
        gaps
    }

    fn allows(&self, function: &TableName) -> bool {
        self.allowed.has_name(function)
    }

    fn kind(&self) -> PolicyKind {
        PolicyKind::DeletedRows
    }

    fn clash(&self, table: &Arc<Relation>, peer: &dyn Policy, schema: &dyn Schema) -> Option<String> {
        if !self.follows_keys || table.is_view() || !self.marks(table, schema) {
            return None;
        }
        let cascades = |parent: &Relation| {
            let details = schema.details(parent);
            details
                .references
                .iter()
                .filter(|key| key.on_delete == KeyAction::Cascade)
                .map(|key| key.table.clone())
                .collect()
        };
        let mut reached = schema.reachable(table, cascades).into_iter();
        let other = reached.find(|other| peer.protects(other, schema) && !self.marks(other, schema))?;
        Some(format!("a delete from {} cascades to {}, which has another soft_delete's mark", table.name, other.name))
    }
}
