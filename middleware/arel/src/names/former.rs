//! Columns that have been renamed, and how to tell which of their names a statement was written for.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use pg_query::protobuf as pg;

use super::{ColumnUse, Names, TableUse};
use crate::tree::{self, words};
use crate::{Details, Expr, Function, Relation, Schema, Statement};

/// A column that a table has under a new name.
#[derive(Clone, Debug, PartialEq)]
pub struct Renaming {
    table: u32,
    pub(crate) old: String,
    pub(crate) new: String,
}

impl Renaming {
    /// None unless the table has the new name and lacks the old one.
    pub fn of(table: &Relation, old: &str, new: &str) -> Option<Self> {
        let is_done = table.column(old).is_none() && table.column(new).is_some();
        is_done.then(|| Self { table: table.oid, old: old.to_owned(), new: new.to_owned() })
    }

    /// Whether the statement reads or writes the table there, and no alias list gives the column a name of its own.
    pub(crate) fn applies_to(&self, table: &TableUse) -> bool {
        let mut aliased = table.relation.iter().flat_map(|relation| &relation.columns).take(table.column_aliases.len());
        self.is_in(table)
            && table.is_used()
            && !aliased.any(|column| column.name == self.old || column.name == self.new)
    }

    pub(crate) fn is_in(&self, table: &TableUse) -> bool {
        table.relation.as_ref().is_some_and(|relation| relation.oid == self.table)
    }
}

/// The database as it was before some renamings.
pub(crate) struct Former<'a> {
    pub schema: &'a dyn Schema,
    pub renamings: Vec<&'a Renaming>,
}

impl Schema for Former<'_> {
    fn relation(&self, schema: Option<&str>, name: &str) -> Option<Arc<Relation>> {
        let mut found = self.schema.relation(schema, name)?;
        let oid = found.oid;
        for renaming in self.renamings.iter().filter(|renaming| renaming.table == oid) {
            let Relation { columns, primary_key, .. } = Arc::make_mut(&mut found);
            for name in columns.iter_mut().map(|column| &mut column.name).chain(primary_key) {
                if *name == renaming.new {
                    name.clone_from(&renaming.old);
                }
            }
        }
        Some(found)
    }

    fn details(&self, relation: &Relation) -> Arc<Details> {
        self.schema.details(relation)
    }

    fn functions(&self, schema: Option<&str>, name: &str) -> Vec<Arc<Function>> {
        self.schema.functions(schema, name)
    }

    fn note_too_wide(&self) {
        self.schema.note_too_wide();
    }
}

/// The name that a statement was written for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Usage {
    Old,
    New,
    Both,
    /// It is valid with either, and gives the same values.
    Neither,
    /// It is valid with either, and a NATURAL JOIN would compare other columns.
    Unclear,
}

/// Whether there is a sign of the old name, and of the new one.
#[derive(Default)]
struct Signs {
    old: bool,
    new: bool,
}

impl Signs {
    fn note_valid(&mut self, before: bool, now: bool) {
        self.old |= before && !now;
        self.new |= now && !before;
    }
}

/// A name that is no use of a column there means one of the select list.
fn is_valid(column: Option<&&ColumnUse>) -> bool {
    column.is_none_or(|column| column.is_column && !column.is_ambiguous)
}

/// The columns that a write or a COPY names outside expressions, and in the condition of COPY.
fn listed(table: &TableUse, statement: &Statement) -> Vec<String> {
    let mut found: Vec<_> =
        table.writes(statement).iter().flat_map(|write| write.listed_columns()).map(str::to_owned).collect();
    if table.role == super::Role::Read {
        return found;
    }
    let Some(owner) = statement.child_at_path(&table.owner) else { return found };
    if let Some(copy) = owner.tree().get::<pg::CopyStmt>() {
        found.extend(words(&copy.attlist).map(str::to_owned));
        found.extend(Expr::from_slot(copy.where_clause.clone()).iter().flat_map(Expr::column_names));
    }
    if let Some(target) = owner.conflict().and_then(|conflict| conflict.0.infer) {
        found.extend(tree::all::<pg::IndexElem>(&target.index_elems).map(|element| element.name.clone()));
    }
    found
}

impl Renaming {
    /// `now` has the statement's names as the database has them.
    pub(crate) fn usage(&self, statement: &Statement, now: &Names, schema: &dyn Schema) -> Usage {
        let before = Names::resolve(statement, &Former { schema, renamings: vec![self] });
        // `sure`: it is valid only with that name. `likely`: with that name, a nearer table has the column.
        let (mut sure, mut likely) = (Signs::default(), Signs::default());
        let [then, today] = [&before, now].map(|names| {
            let named = names.columns.iter().filter(|column| column.name == self.old || column.name == self.new);
            named.map(|column| (column.path.to_string(), column)).collect::<HashMap<_, _>>()
        });
        for path in then.keys().chain(today.keys()) {
            let (then, today) = (then.get(path), today.get(path));
            sure.note_valid(is_valid(then), is_valid(today));
            if let (Some(then), Some(today)) = (then, today) {
                likely.old |= then.level > today.level;
                likely.new |= today.level > then.level;
            }
        }
        for table in now.tables.iter().filter(|table| self.applies_to(table)) {
            let listed = listed(table, statement);
            sure.old |= listed.contains(&self.old);
            sure.new |= listed.contains(&self.new);
        }
        let mut is_unclear = false;
        for (then, today) in before.merges.iter().zip(&now.merges) {
            sure.note_valid(then.is_valid, today.is_valid);
            is_unclear |= BTreeSet::from_iter(&then.columns) != BTreeSet::from_iter(&today.columns);
        }
        match (sure.old, sure.new) {
            (true, true) => Usage::Both,
            (true, false) => Usage::Old,
            (false, true) => Usage::New,
            _ if likely.new => Usage::New,
            _ if likely.old => Usage::Old,
            _ if is_unclear => Usage::Unclear,
            _ => Usage::Neither,
        }
    }
}
