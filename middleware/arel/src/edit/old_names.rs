//! Lets a statement go on using the names that columns had before they were renamed.

use pg_query::protobuf as pg;

use super::Edits;
use crate::names::former::{Former, Renaming, Usage};
use crate::tree::{self, Tree, words};
use crate::{ColumnUse, Error, Expr, Kind, Names, Refers, Result, Role, Schema, Select, Statement, Table, TableUse};

/// The name that a statement which shows no sign of either is taken to mean. It decides what `*` gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presumed {
    Old,
    New,
}

/// A renaming whose old name the statement uses.
struct Used<'a> {
    renaming: &'a Renaming,
    /// It does not use the new name too, so all of it sees the table as it was.
    is_whole: bool,
}

impl Statement {
    /// Makes a statement that was written before the renamings give what it gave then. Others stay as they are.
    pub fn accept_old_names(&mut self, renamings: &[Renaming], presumed: Presumed, schema: &dyn Schema) -> Result<()> {
        let (now, mut used) = (Names::resolve(self, schema), Vec::new());
        for renaming in renamings {
            match (renaming.usage(self, &now, schema), presumed) {
                (Usage::Old, _) | (Usage::Neither | Usage::Unclear, Presumed::Old) => {
                    used.push(Used { renaming, is_whole: true });
                }
                (Usage::Both, _) => used.push(Used { renaming, is_whole: false }),
                (Usage::New | Usage::Neither, _) => {}
                (Usage::Unclear, _) => {
                    let Renaming { old, new, .. } = renaming;
                    return Err(Error::unsupported(format!(
                        "a NATURAL JOIN does not say whether it means {old} or {new}; list its columns with USING"
                    )));
                }
            }
        }
        if used.is_empty() {
            return Ok(());
        }
        let names =
            Names::resolve(self, &Former { schema, renamings: used.iter().map(|used| used.renaming).collect() });
        let mut edits = Edits::new(&names);
        edits.use_new_names(&used, self);
        edits.apply(self)
    }
}

/// Renames the items of a column list or a SET list.
pub(super) fn rename_items(list: &mut [pg::Node], old: &str, new: &str) {
    for item in list {
        let name = match &mut item.node {
            Some(pg_query::NodeEnum::ResTarget(target)) => &mut target.name,
            Some(pg_query::NodeEnum::IndexElem(element)) => &mut element.name,
            Some(pg_query::NodeEnum::String(word)) => &mut word.sval,
            _ => continue,
        };
        if name == old {
            new.clone_into(name);
        }
    }
}

/// Renames the column in a conflict target, and in the options and the condition of COPY.
fn rename_beside_lists(tree: &mut dyn Tree, old: &str, new: &str) {
    if let Some(insert) = tree.get_mut::<pg::InsertStmt>() {
        if let Some(target) = insert.on_conflict_clause.as_mut().and_then(|conflict| conflict.infer.as_mut()) {
            rename_items(&mut target.index_elems, old, new);
        }
    } else if let Some(copy) = tree.get_mut::<pg::CopyStmt>() {
        rename_items(&mut copy.attlist, old, new);
        for option in tree::all_mut::<pg::DefElem>(&mut copy.options) {
            if let Some(columns) = option.arg.as_deref_mut().and_then(tree::get_mut::<pg::List>) {
                rename_items(&mut columns.items, old, new);
            }
        }
        if let Some(condition) = Expr::from_slot(copy.where_clause.take()) {
            copy.where_clause = condition.map_columns(|_table, name| (name == old).then(|| Expr::column(new))).slot();
        }
    }
}

/// The same reference to another column of its table.
fn with_name(column: Expr, name: &str) -> Expr {
    let mut node = column.into_node();
    if let Some(last) = tree::get_mut::<pg::ColumnRef>(&mut node).and_then(|column| column.fields.last_mut()) {
        *last = tree::word(name);
    }
    Expr::wrap(node)
}

fn is_excluded(column: &ColumnUse, table: &TableUse) -> bool {
    table.role == Role::Insert
        && column.table_reference() == Some("excluded")
        && column.path.field_of(&table.owner) == Some("on_conflict_clause")
}

impl<'a> Edits<'a> {
    /// The names are those of the database as it was.
    fn use_new_names(&mut self, used: &'a [Used<'a>], statement: &Statement) {
        let names = self.names;
        let mut in_place = Vec::new();
        for table in &names.tables {
            let own: Vec<_> = used.iter().filter(|used| used.renaming.applies_to(table)).collect();
            if own.iter().any(|used| used.is_whole && self.needs_query(table, used.renaming, statement)) {
                self.show_as_before(table, used);
                continue;
            }
            for used in own {
                self.rename_in_place(table, used.renaming, statement);
                if used.is_whole {
                    in_place.push((table.id, used.renaming));
                }
            }
        }
        let new_name = |id: usize, column: &str| {
            let found = in_place.iter().find(|(table, renaming)| *table == id && renaming.old == column);
            found.map(|(_, renaming)| renaming.new.as_str())
        };
        for star in &names.stars {
            if star.table_columns().any(|(id, column)| new_name(id, column).is_some()) {
                self.expand(star, |table, column, value| {
                    Some(new_name(table.id, column).into_iter().fold(value, with_name))
                });
            }
        }
        // Another table's column with the new name must not be taken for the renamed one.
        for column in names.columns.iter().filter(|column| column.parts == 1 && !column.qualifier.is_empty()) {
            if column.is_column && in_place.iter().any(|(_, renaming)| renaming.new == column.name) {
                let qualified = column.sibling(&column.name);
                self.replace(&column.path, |_| qualified);
            }
        }
    }

    /// Whether the old name shows in a place where no other can be written for it.
    fn needs_query(&self, table: &TableUse, renaming: &Renaming, statement: &Statement) -> bool {
        if table.role != Role::Read {
            return table.role == Role::CopyTo;
        }
        let hides = |join: &pg::JoinExpr| {
            join.alias.is_some() || join.is_natural || words(&join.using_clause).any(|name| name == renaming.old)
        };
        let above = statement.child_at_path(&table.path).into_iter().flat_map(|item| item.ancestors());
        let mut joins = above.take_while(|node| !node.kind().is_query()).filter(|node| node.kind() == Kind::Join);
        let mut stars = self.names.stars.iter().filter(|star| star.table_columns().any(|(id, _)| id == table.id));
        table.has_column_aliases()
            || joins.any(|join| join.tree().get().is_some_and(hides))
            || stars.any(|star| !self.can_expand(star))
            || self.names.columns.iter().any(|column| column.refers == Refers::Row(table.id))
    }

    fn show_as_before(&mut self, table: &TableUse, used: &[Used]) {
        let rows = Table::new(&table.name.name);
        let shown = |name: &str| match used.iter().find(|used| used.renaming.is_in(table) && used.renaming.old == name)
        {
            Some(used) => rows.col(&used.renaming.new).alias(name),
            None => rows.col(name).into(),
        };
        let all = table.relation.iter().flat_map(|relation| &relation.columns);
        let columns: Vec<_> = all.map(|column| shown(&column.name)).collect();
        self.replace_source(table, |source| Select::new().from(source).project(columns));
    }

    fn rename_in_place(&mut self, table: &TableUse, renaming: &'a Renaming, statement: &Statement) {
        let Renaming { old, new, .. } = renaming;
        for column in self.names.columns.iter().filter(|column| column.name == *old && !column.is_ambiguous) {
            if column.refers == Refers::Column(table.id, old.clone()) || is_excluded(column, table) {
                // After ON CONFLICT there is no other table, and version 13 lets none be named.
                let node = statement.child_at_path(&column.path);
                let is_bare = node.is_some_and(|node| node.ancestors().any(|above| above.is_conflict_target()));
                let renamed = if is_bare { Expr::column(new) } else { column.sibling(new) };
                self.replace(&column.path, |_| renamed);
            }
        }
        for write in table.writes(statement) {
            self.rename_column(&write, old, new);
        }
        if matches!(table.role, Role::Insert | Role::CopyFrom | Role::CopyTo) {
            self.tree(&table.owner, |tree| {
                rename_beside_lists(tree, old, new);
                Ok(())
            });
        }
    }
}
