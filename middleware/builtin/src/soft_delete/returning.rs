//! A RETURNING must not show a deleted row: as `new` after a delete, or as `old` when an upsert brings it back.

use arelay_arel::{Edits, Expr, Role, Statement, Table, TableUse, WriteKind};
use arelay_chain::{Context, Refusal};

use super::SoftDelete;
use crate::policy::row_versions::{RowVersions, null_unless};
use crate::policy::scoped::Scope;

impl SoftDelete {
    pub(super) fn hide_returned_rows(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let source = context.source();
        if !source.may_mention("returning") || !(source.may_mention("old") || source.may_mention("new")) {
            return Ok(());
        }
        let names = context.names(statement)?;
        let mut edits = Edits::new(&names);
        for table in names.tables.iter().filter(|table| table.is_used() && table.role.writes()) {
            if matches!(self.scoped.of(table, context.schema()), Scope::ByColumn)
                && let Some((version, is_there)) = self.deleted_version(table, statement)
            {
                null_unless(&is_there, (table, &version), &names, &mut edits);
            }
        }
        Ok(edits.apply(statement)?)
    }

    /// The version of the written row that can be a deleted one, and the condition under which it is not.
    fn deleted_version(&self, table: &TableUse, statement: &Statement) -> Option<(String, Expr)> {
        let RowVersions { old, new } = RowVersions::of(table, statement);
        let is_live = |version: &str| self.mark.is_live(&Table::new(version), table.relation.as_deref()).real();
        let has = |kind| table.writes(statement).iter().any(|write| write.kind() == kind);
        // DO NOTHING brings a row back too.
        let is_upsert = statement.child_at_path(&table.owner).is_some_and(|write| write.is_upsert());
        match table.role {
            Role::Delete => Some((new?, false.into())),
            Role::Merge if has(WriteKind::Delete) => new.map(|new| (new.clone(), is_live(&new))),
            Role::Insert if is_upsert => old.map(|old| (old.clone(), is_live(&old))),
            _ => None,
        }
    }
}
