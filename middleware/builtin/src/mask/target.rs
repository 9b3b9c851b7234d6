//! The target of a write must stay a table, so each reference to a masked column is replaced where it stands.

use arelay_arel::functions::case_when;
use arelay_arel::{Edits, Expr, Names, Node, Refers, Statement, TableUse, WriteKind};
use arelay_chain::Refusal;

use super::masks::Masks;
use crate::policy::row_versions::{RowVersions, exists};

pub fn mask(
    table: &TableUse,
    masks: &Masks,
    statement: &Statement,
    names: &Names,
    edits: &mut Edits,
) -> Result<(), Refusal> {
    let refusal = |problem: &str| {
        Refusal::denied(format!("{problem}, and {} has masked columns", table.name))
            .hint("Name each column with its table.")
    };
    if names.columns.iter().any(|column| column.refers == Refers::Row(table.id)) {
        return Err(refusal("a write cannot use its whole row"));
    }
    let Some(write) = statement.child_at_path(&table.owner) else { return Ok(()) };
    for (column, name) in names.columns_of(table).filter(|(column, name)| masks.has(name) && !column.is_real()) {
        let Some(node) = statement.child_at_path(&column.path) else { continue };
        if node.ancestors().any(|above| above.is_conflict_target()) || is_kept(&node, name, &write) {
            continue;
        }
        if !column.certain {
            return Err(refusal(&format!("it is not certain what \"{name}\" means here")));
        }
        let value = masks.value(name, |name| column.sibling(name));
        let value = unless_absent(value, column.table_reference(), table, statement);
        edits.replace(&column.path, |_| value);
    }
    Ok(())
}

/// A RETURNING can name a row that the write does not have, and a mask must not make a value of nothing.
pub fn unless_absent(mask: Expr, row: Option<&str>, table: &TableUse, statement: &Statement) -> Expr {
    let (RowVersions { old, new }, Some(row)) = (RowVersions::of(table, statement), row) else { return mask };
    let has = |kind| table.writes(statement).iter().any(|write| write.kind() == kind);
    let may_be_absent = (old.as_deref() == Some(row) && has(WriteKind::Insert))
        || (new.as_deref() == Some(row) && has(WriteKind::Delete));
    if may_be_absent { case_when(exists(row), mask).end() } else { mask }
}

/// Whether the reference only leaves its own column as it is, as in `SET email = coalesce($1, email)`.
pub fn is_kept(reference: &Node, column: &str, write: &Node) -> bool {
    let path = reference.path();
    write.assignments().iter().any(|assignment| {
        assignment.column == column
            && !assignment.is_shared
            && !assignment.is_partial
            && path.is_within(&assignment.value.path())
            && reference.is_passed_on_by(&assignment.value)
    })
}
