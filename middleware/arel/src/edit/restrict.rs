//! "Restrict this use of this table by this predicate", in every position.

use pg_query::protobuf as pg;

use super::Edits;
use crate::builder::predicates::and_into;
use crate::functions::case_when;
use crate::names::Placement;
use crate::tree::{self, Child, Tree};
use crate::{Error, Expr, Join, JoinKind, Role, Select, Source, Table, TableUse};

impl<'a> Edits<'a> {
    /// Makes the statement see only the rows of `table` for which the predicate holds.
    ///
    /// The table stays a table wherever it can, so grouping by its primary key, its system columns and row
    /// locks keep working. An INSERT sees no rows; for its upsert there is [`Edits::restrict_upsert`].
    /// The predicate is [`Expr::real`]. `WHERE CURRENT OF` takes none: see [`Edits::check_current_row`].
    pub fn restrict(&mut self, table: &TableUse, predicate: impl FnOnce(&Table) -> Expr) {
        let predicate = |rows: &Table| predicate(rows).real();
        match (table.role, &table.placement) {
            (Role::Insert | Role::CopyFrom | Role::Create | Role::Other, _) => {}
            (Role::Truncate, _) => self.fail(format!("TRUNCATE cannot be limited to some rows of {}", table.name)),
            (Role::CopyTo, _) => {
                let predicate = predicate(&table.table());
                self.copy_as_query(table, |source| Select::from_source(source).where_(predicate));
            }
            (Role::Merge, _) => {
                let predicate = predicate(&table.table());
                self.tree(&table.owner, move |tree| {
                    if let Some(merge) = tree.get_mut() {
                        restrict_merge(merge, &predicate);
                    }
                    Ok(())
                });
            }
            _ if hides_columns(table) => {
                let predicate = predicate(&Table::new(&table.name.name));
                self.wrap_source(table, |source| Select::from_source(source).where_(predicate));
            }
            (_, Placement::Where) => {
                let predicate = predicate(&table.table());
                self.tree(&table.owner, |tree| add_condition(tree, "where_clause", predicate));
            }
            (_, Placement::On(steps)) => {
                let predicate = predicate(&table.table());
                self.tree(&table.path.prefix(*steps), |tree| add_condition(tree, "quals", predicate));
            }
            // A join with one row of no columns filters the table and changes nothing else about it.
            (_, Placement::Beside) => {
                let join =
                    Join::new(JoinKind::Inner, Select::new().alias(&self.unique_name())).on(predicate(&table.table()));
                self.node(&super::source::item_path(table), |node| Ok(Source(node).join(join).0));
            }
        }
    }

    /// Adds a condition to the `DO UPDATE` of an INSERT into `table`, if it has one. The condition is
    /// evaluated only for rows that pass the statement's own.
    pub fn restrict_upsert(&mut self, table: &TableUse, predicate: impl FnOnce(&Table) -> Expr) {
        if table.role != Role::Insert {
            return;
        }
        let predicate = predicate(&table.table()).real();
        self.tree(&table.owner, |tree| {
            let conflict = tree.get_mut::<pg::InsertStmt>().and_then(|insert| insert.on_conflict_clause.as_mut());
            if let Some(conflict) =
                conflict.filter(|conflict| conflict.action() == pg::OnConflictAction::OnconflictUpdate)
            {
                then_check(&mut conflict.where_clause, predicate);
            }
            Ok(())
        });
    }

    /// Makes a MERGE into `table` evaluate a condition for each row that it is about to update or delete.
    pub fn check_merged_rows(&mut self, table: &TableUse, check: Expr) {
        self.tree(&table.owner, move |tree| {
            let Some(merge) = tree.get_mut::<pg::MergeStmt>() else { return Ok(()) };
            for clause in tree::all_mut::<pg::MergeWhenClause>(&mut merge.merge_when_clauses) {
                if matches!(clause.command_type(), pg::CmdType::CmdUpdate | pg::CmdType::CmdDelete) {
                    then_check(&mut clause.condition, check.clone().real());
                }
            }
            Ok(())
        });
    }

    /// Makes an UPDATE evaluate `failure` for a row that does not pass `predicate` before it is changed.
    /// It is for `WHERE CURRENT OF`, so the check goes around the value of one of the `assigned` columns.
    /// If none has a value, a column of the predicate's is set to itself.
    pub fn check_current_row(&mut self, table: &TableUse, assigned: &[&str], predicate: Expr, failure: Expr) {
        let (relation, rows, own) = (table.relation.clone(), table.table(), predicate.column_names());
        let mut names = assigned.to_vec();
        names.extend(own.iter().map(String::as_str).filter(|name| !assigned.contains(name)));
        let (own, predicate) = (own.clone(), predicate.real());
        self.assigned_rows(table, &names, move |row| {
            let columns = || relation.iter().flat_map(|relation| &relation.columns);
            let given = columns().find_map(|column| {
                Some((column, row.given(&column.name).filter(|value| !value.is_default())?.clone()))
            });
            let is_spare = |name: &String| own.contains(name) && row.given(name).is_none() && !row.is_partial(name);
            let spare =
                columns().find(|column| is_spare(&column.name)).map(|column| (column, rows.col(&column.name).real()));
            let (column, value) = given
                .or(spare)
                .ok_or_else(|| Error::unsupported("WHERE CURRENT OF needs a whole column to be set to a value"))?;
            let failure = failure.clone().cast(column.sql_type());
            row.set(&column.name, case_when(predicate.clone(), value.typed_as(column)).otherwise(failure));
            Ok(())
        });
    }
}

/// Makes `clause` evaluate `check` for the rows that it passes, and for no others.
pub(super) fn then_check(clause: &mut Option<Box<pg::Node>>, check: Expr) {
    *clause = match Expr::from_slot(clause.take()) {
        Some(own) => case_when(own, check).otherwise(false).slot(),
        None => check.slot(),
    };
}

/// Whether a column alias list leaves some column without a name of its own.
fn hides_columns(table: &TableUse) -> bool {
    let aliases = &table.column_aliases;
    if aliases.is_empty() {
        return false;
    }
    let Some(relation) = &table.relation else { return true };
    let mut seen = std::collections::HashSet::new();
    !aliases
        .iter()
        .chain(relation.columns.iter().skip(aliases.len()).map(|column| &column.name))
        .all(|name| seen.insert(name))
}

fn add_condition(tree: &mut dyn Tree, clause: &str, predicate: Expr) -> crate::Result<()> {
    let field = tree.field_mut(clause).ok_or_else(|| Error::unsupported("this statement takes no condition"))?;
    let mut condition = field.take(0).map(Box::new);
    // `WHERE CURRENT OF` takes nothing beside it.
    if condition.as_deref().and_then(tree::get::<pg::CurrentOfExpr>).is_none() {
        and_into(&mut condition, predicate);
    }
    if let Some(condition) = condition {
        field.put(0, condition.into_node());
    }
    Ok(())
}

fn restrict_merge(merge: &mut pg::MergeStmt, predicate: &Expr) {
    and_into(&mut merge.join_condition, predicate.clone());
    for clause in tree::all_mut::<pg::MergeWhenClause>(&mut merge.merge_when_clauses) {
        if clause.match_kind() == pg::MergeMatchKind::MergeWhenNotMatchedBySource {
            and_into(&mut clause.condition, predicate.clone());
        }
    }
}
