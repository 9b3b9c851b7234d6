//! The words for one write. Each works in INSERT, an upsert, UPDATE, DELETE and MERGE, also inside a CTE.

use pg_query::protobuf as pg;

use super::written::WrittenRow;
use super::{Edits, old_names};
use crate::builder::predicates::and_into;
use crate::functions::case_when;
use crate::tree::{self, Child, Same, Tree};
use crate::{Column, Delete, Error, Expr, Projection, Result, WriteForm, WriteKind, WriteUse};

/// `value`, to be written in the place of `given`.
fn in_place_of(given: Option<&Expr>, value: &Expr, column: Option<&Column>) -> Expr {
    let Some(column) = column else { return value.clone() };
    if value.is_default() {
        return value.clone();
    }
    match given {
        // The server takes a parameter's type from its place, and drivers encode by that. It plans the branch away.
        Some(given) if given.has_parameters() && !given.is_default() => {
            case_when(Expr::from(false), given.clone().typed_as(column)).otherwise(value.clone().typed_as(column))
        }
        _ if value.is_untyped() => value.clone().typed_as(column),
        _ => value.clone(),
    }
}

fn clause_at(tree: &mut dyn Tree, place: Option<usize>) -> Option<&mut pg::MergeWhenClause> {
    tree::get_mut(tree.get_mut::<pg::MergeStmt>()?.merge_when_clauses.get_mut(place?)?)
}

fn condition_of(tree: &mut dyn Tree, clause: Option<usize>) -> Option<&mut Option<Box<pg::Node>>> {
    match tree.kind() {
        "MergeStmt" => Some(&mut clause_at(tree, clause)?.condition),
        "InsertStmt" => Some(&mut tree.get_mut::<pg::InsertStmt>()?.on_conflict_clause.as_mut()?.where_clause),
        "UpdateStmt" => Some(&mut tree.get_mut::<pg::UpdateStmt>()?.where_clause),
        "DeleteStmt" => Some(&mut tree.get_mut::<pg::DeleteStmt>()?.where_clause),
        _ => Some(&mut tree.get_mut::<pg::CopyStmt>()?.where_clause),
    }
}

impl<'a> Edits<'a> {
    /// Calls `change` with what each row of the write gets in `columns`. A delete has no such rows.
    pub fn change_rows(
        &mut self,
        write: &WriteUse,
        columns: &[&str],
        change: impl Fn(&mut WrittenRow) -> Result<()> + 'a,
    ) {
        match write.kind() {
            WriteKind::Insert => self.inserted_rows_of(write.table(), write.clause, columns, change),
            WriteKind::Update => self.assigned_rows_of(write.table(), write.clause, columns, change),
            WriteKind::Delete => {}
        }
    }

    /// Sets a column, over whatever the statement gives it. COPY takes its values from its data, so it is an error.
    pub fn set(&mut self, write: &WriteUse, column: &str, value: impl Into<Expr>) {
        self.set_where(write, column, value.into(), |_given| true);
    }

    /// As [`Edits::set`], where the statement gives the column nothing, or `DEFAULT`.
    pub fn set_default(&mut self, write: &WriteUse, column: &str, value: impl Into<Expr>) {
        self.set_where(write, column, value.into(), |given| given.is_none_or(Expr::is_default));
    }

    fn set_where(&mut self, write: &WriteUse, name: &str, value: Expr, is_open: fn(Option<&Expr>) -> bool) {
        if write.kind() == WriteKind::Delete {
            return self.fail(format!("a delete cannot set {name}"));
        }
        if write.form() == WriteForm::Copy {
            return self.fail(format!("COPY takes {name} from its data, and not from SQL"));
        }
        let column = write.table().relation.as_ref().and_then(|relation| relation.column(name)).cloned();
        let own = name.to_owned();
        self.change_rows(write, &[name], move |row| {
            row.require_whole(&own)?;
            if is_open(row.given(&own)) {
                row.set(&own, in_place_of(row.given(&own), &value, column.as_ref()));
            }
            Ok(())
        });
    }

    /// Takes a column and its values out of the write. The table need not have it.
    pub fn drop_column(&mut self, write: &WriteUse, column: &str) {
        if !write.columns().contains(&column) {
            return;
        }
        if write.form() == WriteForm::Copy {
            return self.fail(format!("{column} cannot be taken out of COPY's data"));
        }
        let own = column.to_owned();
        self.change_rows(write, &[column], move |row| {
            row.require_whole(&own)?;
            row.remove(&own);
            Ok(())
        });
    }

    /// Makes the write give to `new` what it gives to `old`. Expressions that read `old` stay as they are.
    pub fn rename_column(&mut self, write: &WriteUse, old: &str, new: &str) {
        let (kind, clause, old, new) = (write.kind(), write.clause, old.to_owned(), new.to_owned());
        if !write.listed_columns().contains(&old.as_str()) {
            return;
        }
        self.tree(&write.table().owner, move |tree| {
            let list = match (tree.kind(), kind) {
                ("MergeStmt", _) => clause_at(tree, clause).map(|clause| &mut clause.target_list),
                ("InsertStmt", WriteKind::Update) => {
                    let conflict = tree.get_mut::<pg::InsertStmt>().and_then(|own| own.on_conflict_clause.as_mut());
                    conflict.map(|conflict| &mut conflict.target_list)
                }
                ("InsertStmt", _) => tree.get_mut::<pg::InsertStmt>().map(|insert| &mut insert.cols),
                ("UpdateStmt", _) => tree.get_mut::<pg::UpdateStmt>().map(|update| &mut update.target_list),
                _ => tree.get_mut::<pg::CopyStmt>().map(|copy| &mut copy.attlist),
            };
            if let Some(list) = list {
                old_names::rename_items(list, &old, &new);
            }
            Ok(())
        });
    }

    /// Adds to the write's condition, with AND. In MERGE, a row that fails it goes on to the next `WHEN`.
    pub fn where_(&mut self, write: &WriteUse, predicate: Expr) {
        match (write.form(), write.kind()) {
            (WriteForm::Truncate, _) => return self.fail("TRUNCATE takes no condition"),
            (WriteForm::Plain | WriteForm::Upsert, WriteKind::Insert) => {
                return self.fail("an INSERT takes no condition; its upsert's update does");
            }
            _ if write.statement().is_positioned() => return self.fail("WHERE CURRENT OF takes no further condition"),
            _ => {}
        }
        let (clause, owner) = (write.clause, write.table().owner.clone());
        self.tree(&write.table().owner, move |tree| {
            and_into(condition_of(tree, clause).ok_or_else(|| tree::missing(&owner))?, predicate);
            Ok(())
        });
    }

    /// Adds to RETURNING. The writes of an upsert or a MERGE share one, which takes the same item once.
    pub fn returning(&mut self, write: &WriteUse, projection: impl Into<Projection>) {
        let added = projection.into().into_node();
        self.tree(&write.table().owner, move |tree| {
            let field = tree
                .field_mut("returning_clause")
                .ok_or_else(|| Error::unsupported("COPY and TRUNCATE have no RETURNING"))?;
            let mut clause = field.take(0).and_then(pg::ReturningClause::from_node).unwrap_or_default();
            let is_added = |item: &&pg::Node| item.tree().is_some_and(|item| item.location() == -1);
            if !clause.exprs.iter().filter(is_added).any(|item| item.same(&added, &mut ())) {
                clause.exprs.push(added);
            }
            field.put(0, clause.into_node());
            Ok(())
        });
    }

    /// Makes a delete an update of the same rows, which sets one column.
    pub fn update_instead(&mut self, write: &WriteUse, column: &str, value: Expr) {
        let (column, clause) = (column.to_owned(), write.clause);
        match (write.kind(), write.form()) {
            (WriteKind::Delete, WriteForm::Plain) => {
                self.change(&write.table().owner, move |delete: Delete| delete.into_update().set(&column, value));
            }
            (WriteKind::Delete, WriteForm::Merge) => self.tree(&write.table().owner, move |tree| {
                if let Some(clause) = clause_at(tree, clause) {
                    clause.set_command_type(pg::CmdType::CmdUpdate);
                    clause.target_list.push(value.alias(&column).into_node());
                }
                Ok(())
            }),
            _ => self.fail("only a DELETE, or the delete of a MERGE, can become an update"),
        }
    }
}
