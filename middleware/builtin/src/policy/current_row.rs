//! `WHERE CURRENT OF` takes no condition beside it. Its cursor may have been opened for another tenant, or by
//! a function, so the server checks the row as it writes it.

use arelay_arel::functions::case_when;
use arelay_arel::{Delete, Edits, Expr, Role, Statement, TableUse};
use arelay_chain::{Context, Refusal};

pub fn is_positioned(table: &TableUse, statement: &Statement) -> bool {
    matches!(table.role, Role::Update | Role::Delete)
        && statement.child_at_path(&table.owner).is_some_and(|write| write.is_positioned())
}

pub fn failure(table: &TableUse, context: &Context) -> Expr {
    let refusal = Refusal::denied(format!("the cursor is on a row of {} that this statement may not see", table.name));
    context.raise(refusal.hint("Open the cursor again."))
}

/// Fails a write `WHERE CURRENT OF` unless its row passes the predicate.
pub fn check(
    table: &TableUse,
    predicate: Expr,
    statement: &Statement,
    edits: &mut Edits,
    context: &mut Context,
) -> Result<(), Refusal> {
    let failure = failure(table, context);
    if table.role == Role::Update {
        edits.check_current_row(table, &statement.assigned_columns(&table.owner), predicate, failure);
        return Ok(());
    }
    // A DELETE has only its RETURNING for that, and the client must not get the extra column.
    let (write, name) = (statement.body(), edits.unique_name());
    if write.path() != table.owner {
        return Err(Refusal::unsupported("a DELETE WHERE CURRENT OF cannot be checked inside a CTE"));
    }
    if !context.source().starts_with(&["explain"]) {
        context.hide_column(&name);
        if !write.has_returning() {
            context.hide_rows();
        }
    }
    let checked = case_when(predicate, Expr::null()).otherwise(failure).real();
    edits.change(&table.owner, move |delete: Delete| delete.returning([checked.alias(&name)]));
    Ok(())
}
