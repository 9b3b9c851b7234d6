//! Hides rows whose `deleted_at` is set, and makes DELETE set it.
//!
//! ```toml
//! [middleware.soft_delete]
//! column = "deleted_at"
//! tables = ["posts"]
//! ```

mod audit;
mod follow;
mod hidden;
mod keys;
mod mark;
mod returning;
mod revive;
mod revive_skipped;

use arelay_arel::functions::case_when;
use arelay_arel::{
    Edits, Expr, Kind, Relation, Role, Schema, Statement, Table, TableName, TableUse, TypeCategory, WriteKind,
};
use arelay_chain::extension::Extension;
use arelay_chain::{
    Action, Context, Execution, Inspection, Middleware, Options, Policy, Refusal, ServerError, Source, Traits, sqlstate,
};

use self::follow::Postponed;
use self::keys::Key;
use self::mark::Mark;
use crate::policy::blind_spots::Allowed;
use crate::policy::column_name::inspect_expression;
use crate::policy::current_row;
use crate::policy::scoped::{Scope, Scoped};

pub struct SoftDelete {
    scoped: Scoped,
    mark: Mark,
    follows_keys: bool,
    allowed: Allowed,
}

impl SoftDelete {
    pub fn new(options: &Options) -> Self {
        let scoped = Scoped::new(options, "deleted_at");
        let follows_keys = options.choice("foreign_keys", &[("ignore", false), ("follow", true)]).unwrap_or(false);
        Self { mark: Mark::new(&scoped.column, options), scoped, follows_keys, allowed: Allowed::new(options) }
    }

    /// Whether the relation's rows can be soft-deleted.
    fn marks(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        self.scoped.covers(relation, schema) && relation.column(&self.mark.column).is_some()
    }

    fn scope<'a>(
        &'a self,
        table: &'a TableUse,
        statement: &Statement,
        edits: &mut Edits<'a>,
        context: &mut Context,
    ) -> Result<(), Refusal> {
        let (schema, relation, column) = (context.schema(), table.relation.as_deref(), self.mark.column.as_str());
        let mut shown = table.relation.iter().cloned().chain(schema.reached_by(table));
        if let Some(fault) = shown.find_map(|relation| self.mark.hides_all(&relation)) {
            return Err(Refusal::denied(fault).hint("`arelay check` lists the configuration's faults."));
        }
        let mut timestamp = self.mark.timestamp(&table.table(), relation);
        if !current_row::is_positioned(table, statement) {
            edits.restrict(table, |rows| self.mark.is_live(rows, relation));
        } else if table.role == Role::Update {
            current_row::check(table, self.mark.is_live(&table.table(), relation), statement, edits, context)?;
        } else if let Some(column) = relation.and_then(|relation| relation.column(column)) {
            let failure = current_row::failure(table, context).cast(column.sql_type());
            timestamp = case_when(self.mark.is_live(&table.table(), relation), timestamp.typed_as(column))
                .otherwise(failure)
                .real();
        }
        let mut deletes = table.writes(statement);
        deletes.retain(|write| write.kind() == WriteKind::Delete);
        if !deletes.is_empty() {
            self.refuse_checked_view(table, schema)?;
            self.keep_merge_action(table, statement, edits)?;
        }
        for write in &deletes {
            edits.update_instead(write, column, timestamp.clone());
        }
        if table.role == Role::Insert {
            self.upsert(table, statement, edits, context)?;
        }
        Ok(())
    }

    /// A view `WITH CHECK OPTION` that shows only live rows does not let them be marked.
    fn refuse_checked_view(&self, table: &TableUse, schema: &dyn Schema) -> Result<(), Refusal> {
        let (mut is_checked, mut reads_mark) = (false, false);
        for relation in table.relation.iter().cloned().chain(schema.reached_by(table)) {
            if let Some(view) = &schema.details(&relation).view {
                let condition = view.query()?.condition();
                is_checked |= view.has_check_option;
                reads_mark |= is_checked && condition.is_some_and(|own| own.column_names().contains(&self.mark.column));
            }
        }
        if reads_mark {
            let refusal = Refusal::unsupported(format!(
                "the CHECK OPTION of {} forbids a row to be marked as deleted",
                table.name
            ));
            return Err(refusal.hint("Delete from the table."));
        }
        Ok(())
    }

    /// The server calls a soft delete an UPDATE. The mark tells it from the client's own updates.
    fn keep_merge_action(&self, table: &TableUse, statement: &Statement, edits: &mut Edits) -> Result<(), Refusal> {
        let Some(merge) = statement.child_at_path(&table.owner).filter(|write| write.kind() == Kind::Merge) else {
            return Ok(());
        };
        for action in merge
            .query()
            .outside_lists()
            .filter(|node| node.is_merge_action())
            .all()
            .iter()
            .filter(|node| node.is_returned_by(&merge))
        {
            if statement.assigned_columns(&table.owner).contains(&self.mark.column.as_str()) {
                let column = &self.mark.column;
                return Err(Refusal::unsupported(format!(
                    "merge_action() cannot tell a DELETE from an UPDATE that sets {column}"
                )));
            }
            let is_deleted = self.mark.is_deleted(&table.table(), table.relation.as_deref()).real();
            edits.replace(&action.path(), |action| {
                case_when(action.clone().eq("UPDATE").and(is_deleted), "DELETE").otherwise(action)
            });
        }
        Ok(())
    }

    /// For a table or view that shows rows of `scoped` and lacks the mark.
    fn scope_blind(
        &self,
        table: &TableUse,
        scoped: &TableName,
        statement: &Statement,
        edits: &mut Edits,
        schema: &dyn Schema,
    ) -> Result<(), Refusal> {
        // A DELETE would purge the row, and an upsert could vanish into a deleted one.
        let upserts =
            table.role == Role::Insert && statement.child_at_path(&table.owner).is_some_and(|write| write.is_upsert());
        if *scoped == table.full_name() || matches!(table.role, Role::Delete | Role::Merge) || upserts {
            let refusal = Refusal::unsupported(format!(
                "{} has no column {} for the rows of {scoped}",
                table.name, self.mark.column
            ));
            return Err(refusal.hint("Use a table or view that has the column."));
        }
        // A view decides for itself what it shows. A parent's rows are looked up in its children.
        let Some(parent) = table.relation.as_ref().filter(|relation| !relation.is_view() && table.reaches_children())
        else {
            return Ok(());
        };
        let mut marked = schema.descendants(parent);
        marked.retain(|child| self.scoped.covers(child, schema));
        let children: Vec<_> = marked.into_iter().map(|child| (child, edits.unique_name())).collect();
        if !children.is_empty() {
            edits.restrict(table, |rows| {
                Expr::all_of(children.iter().map(|(child, alias)| !self.is_deleted_in(child, alias, rows)))
            });
        }
        Ok(())
    }

    fn is_deleted_in(&self, child: &Relation, alias: &str, parent: &Table) -> Expr {
        let rows = Table::from(child.table_name()).alias_as(alias);
        let is_same = Expr::all_of(["tableoid", "ctid"].map(|name| rows.col(name).eq(parent.col(name))));
        rows.project([1]).where_(is_same.and(self.mark.is_deleted(&rows, Some(child)))).exists()
    }
}

impl Middleware for SoftDelete {
    fn traits(&self) -> Traits {
        Traits { filters: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        self.hide_returned_rows(statement, context)?;
        let (names, schema) = (context.tables(statement)?, context.schema());
        let (mut edits, mut filtered) = (Edits::new(&names), Vec::new());
        let (mut upserts, mut postponed, mut followed) = (false, Postponed::default(), Vec::new());
        let is_filtered = |table: &&TableUse| table.is_used() && !matches!(table.role, Role::Truncate | Role::CopyFrom);
        for table in names.tables.iter().filter(is_filtered) {
            let scope = self.scoped.of(table, schema);
            match &scope {
                Scope::ByColumn => {
                    self.scope(table, statement, &mut edits, context)?;
                    filtered.push(table);
                }
                Scope::Blind(scoped) => self.scope_blind(table, scoped, statement, &mut edits, schema)?,
                Scope::Unscoped => {}
            }
            if self.follows_keys && !table.is_real() {
                followed.push((table, matches!(scope, Scope::ByColumn)));
            }
            upserts |= !matches!(scope, Scope::Unscoped)
                && table.role == Role::Insert
                && statement.child_at_path(&table.owner).is_some_and(|write| write.is_upsert());
        }
        // This moves a write into a CTE, so all of its tables must have their filters first.
        for table in followed {
            self.follow_keys(table, statement, &mut edits, &mut postponed, context)?;
        }
        self.warn_of_hidden_rows(&filtered, statement, context);
        self.allowed.check_setval(statement, &filtered)?;
        if self.follows_keys {
            self.refuse_truncate(&names, statement, context)?;
        }
        edits.apply(statement)?;
        postponed.hand_to(context);
        // What these add looks for deleted rows, so it comes after the filters.
        if upserts {
            self.revive_skipped(statement, context)?;
        }
        if self.follows_keys && names.tables.iter().any(|table| table.role.writes()) {
            self.check_references(statement, context)?;
        }
        Ok(())
    }

    fn execute(&self, execution: &mut Execution) -> Result<Action, Refusal> {
        follow::defer(execution);
        Ok(Action::Pass)
    }

    fn inspect(&self, inspection: &Inspection) {
        let name = self.mark.column.as_str();
        for table in self.scoped.inspect(inspection) {
            let details = inspection.details(&table);
            let timestamp = || self.mark.takes_no_timestamp(&table, details.column(name)?.category);
            if let Some(fault) = self.mark.hides_all(&table).or_else(timestamp) {
                inspection.fault(&[name], fault);
            }
            if let Some(deleted) = self.mark.deleted()
                && !table.is_view()
            {
                inspect_expression(deleted, &table.table_name(), inspection);
            }
        }
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for SoftDelete {
    fn adds_writes(&self, statement: &Statement) -> bool {
        statement.query().kind(Kind::Insert).filter(|insert| insert.is_upsert()).exists()
    }

    /// The transaction has failed, so the server cannot be asked whether the other row is a deleted one.
    fn on_error(&self, error: &mut ServerError, schema: &dyn Schema) {
        if error.code != sqlstate::UNIQUE_VIOLATION {
            return;
        }
        let table = error.table.as_ref().and_then(|table| schema.table(table));
        let Some(table) = table.filter(|table| self.marks(table, schema)) else { return };
        let details = schema.details(&table);
        let keys = Key::all(&details, &self.mark.column).unwrap_or_default();
        // Nobody means to use a serial number twice, so there the hint would only mislead.
        let is_serial = |key: &Key| match &table.primary_key[..] {
            [id] => {
                details.category(id) == TypeCategory::Numeric
                    && key.parts.iter().all(|part| part.column_names() == [id.as_str()])
            }
            _ => false,
        };
        let mut violated = keys.iter().filter(|key| Some(key.name()) == error.constraint.as_deref());
        if violated.any(|key| key.counts_deleted_rows() && !is_serial(key)) {
            error.hint = Some(format!(
                "If you see no such row, a deleted one has the value: this key counts rows whose {} is set. \
                 Use an upsert, which brings the row back, or limit the index to live rows.",
                self.mark.column
            ));
        }
    }

    fn policy(&self) -> Option<&dyn Policy> {
        Some(self)
    }
}
