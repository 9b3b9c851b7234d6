//! The rows that INSERT, MERGE and COPY add.

use std::collections::BTreeSet;
use std::sync::Arc;

use pg_query::protobuf as pg;

use super::Edits;
use super::restrict::then_check;
use super::written::{RowChange, WrittenRow, assigned_twice, cannot_check, merge_actions};
use crate::builder::select::is_star;
use crate::builder::write::column_name;
use crate::functions::call;
use crate::tree::{self, Child, Tree, boxed};
use crate::{Details, Error, Expr, Insert, Kind, Node, Relation, Result, Role, Select, Source, TableUse, lists};

/// An INSERT gives each row of such a `VALUES` its columns' types. Any other source is a query.
pub(crate) fn is_plain_values(source: &pg::SelectStmt) -> bool {
    !source.values_lists.is_empty()
        && source.sort_clause.is_empty()
        && source.limit_option() == pg::LimitOption::Default
        && source.locking_clause.is_empty()
        && source.with_clause.is_none()
}

fn has_star(source: &pg::SelectStmt) -> bool {
    tree::all::<pg::List>(&source.values_lists).any(|row| row.items.iter().any(is_star))
}

fn is_folded(row: &[pg::Node]) -> bool {
    row.iter().filter_map(Child::tree).any(|value| lists::first_column(value).is_some())
}

struct Inserter<'a> {
    columns: Vec<String>,
    change: Box<RowChange<'a>>,
    /// The one clause of a MERGE that is meant.
    clause: Option<usize>,
    relation: Option<Arc<Relation>>,
    source_width: Option<usize>,
    subquery: String,
}

impl<'a> Edits<'a> {
    /// Calls `change` with what each new row of `table` gets in `columns`.
    pub fn inserted_rows(
        &mut self,
        table: &TableUse,
        columns: &[&str],
        change: impl Fn(&mut WrittenRow) -> Result<()> + 'a,
    ) {
        self.inserted_rows_of(table, None, columns, change);
    }

    pub(super) fn inserted_rows_of(
        &mut self,
        table: &TableUse,
        clause: Option<usize>,
        columns: &[&str],
        change: impl Fn(&mut WrittenRow) -> Result<()> + 'a,
    ) {
        if !matches!(table.role, Role::Insert | Role::Merge | Role::CopyFrom) {
            return;
        }
        let inserter = Inserter {
            columns: columns.iter().map(|column| (*column).to_owned()).collect(),
            change: Box::new(change),
            clause,
            relation: table.relation.clone(),
            source_width: table.source_width,
            subquery: self.unique_name(),
        };
        self.tree(&table.owner, move |tree| inserter.statement(tree));
    }
}

impl Inserter<'_> {
    fn statement(&self, tree: &mut dyn Tree) -> Result<()> {
        if let Some(insert) = tree.get_mut::<pg::InsertStmt>() {
            self.insert(insert)?;
        } else if let Some(merge) = tree.get_mut::<pg::MergeStmt>() {
            for clause in merge_actions(merge, pg::CmdType::CmdInsert, self.clause) {
                self.rows(&mut clause.target_list, vec![&mut clause.values])?;
            }
        } else if let Some(copy) = tree.get_mut::<pg::CopyStmt>() {
            let mut row = WrittenRow::copied(&self.columns);
            (self.change)(&mut row)?;
            for checked in row.cells.into_iter().filter(|cell| cell.is_changed).filter_map(|cell| cell.value) {
                then_check(&mut copy.where_clause, call("pg_catalog.num_nulls", [checked]).gteq(0));
            }
        }
        Ok(())
    }

    fn unsupported(&self, form: &str) -> Error {
        cannot_check(&self.columns.join(", "), form)
    }

    fn insert(&self, insert: &mut pg::InsertStmt) -> Result<()> {
        let Some(mut source) = insert.select_stmt.take().and_then(|source| pg::SelectStmt::from_node(*source)) else {
            let mut values = Vec::new();
            self.rows(&mut insert.cols, vec![&mut values])?;
            if !values.is_empty() {
                insert.select_stmt = boxed(Select::values([values.into_iter().map(Expr::wrap)]).into_node());
            }
            return Ok(());
        };
        if is_plain_values(&source) && has_star(&source) {
            source = self.query(&mut insert.cols, self.values_as_query(source)?)?.0;
        } else if is_plain_values(&source) {
            let rows = tree::all_mut::<pg::List>(&mut source.values_lists).map(|row| &mut row.items);
            self.rows(&mut insert.cols, rows.collect())?;
            if tree::all::<pg::List>(&source.values_lists).any(|row| row.items.is_empty()) {
                // All columns have been removed, and SQL has no VALUES without any.
                let count = source.values_lists.len();
                source = Select::new().from(Source::function(call("pg_catalog.generate_series", [1, count]), "rows")).0;
            }
        } else {
            source = self.query(&mut insert.cols, Select(source))?.0;
        }
        insert.select_stmt = boxed(source);
        Ok(())
    }

    /// Only the server knows how many values a star stands for.
    fn values_as_query(&self, source: pg::SelectStmt) -> Result<Select> {
        let rows: Vec<_> = tree::all::<pg::List>(&source.values_lists).collect();
        let values = |row: &pg::List| row.items.iter().cloned().map(Expr::wrap).collect::<Vec<_>>();
        match rows[..] {
            _ if rows.iter().flat_map(|row| values(row)).any(|value| value.is_default()) => {
                Err(self.unsupported("VALUES with a * and DEFAULT"))
            }
            [only] => Ok(Select::new().project(values(only))),
            _ => Ok(Select::from_source(Select(source).alias(&format!("{}_values", self.subquery)))),
        }
    }

    fn name_columns(&self, list: &mut Vec<pg::Node>, width: Option<usize>) -> Result<()> {
        if list.is_empty() && width != Some(0) {
            let relation =
                self.relation.as_ref().ok_or_else(|| self.unsupported("this INSERT without a column list"))?;
            *list = implied_columns(relation, width);
        }
        Ok(())
    }

    /// Each column's place in the INSERT's list.
    fn places(&self, list: &[pg::Node]) -> Result<Vec<Option<usize>>> {
        let place = |column: &String| {
            let mut named = tree::all::<pg::ResTarget>(list).enumerate().filter(|(_, item)| item.name == *column);
            match named.next() {
                Some((_, item)) if !item.indirection.is_empty() => {
                    Err(cannot_check(column, "an assignment to a part of it"))
                }
                Some(_) if named.next().is_some() => Err(assigned_twice(column)),
                found => Ok(found.map(|(index, _)| index)),
            }
        };
        self.columns.iter().map(place).collect()
    }

    /// Changes rows of values, and says whether a value that they had has changed.
    fn rows(&self, list: &mut Vec<pg::Node>, mut rows: Vec<&mut Vec<pg::Node>>) -> Result<bool> {
        if rows.iter().any(|row| row.iter().any(is_star)) {
            return Err(self.unsupported("VALUES with a *"));
        }
        self.name_columns(list, rows.first().map(|row| row.len()))?;
        let (places, mut replaced) = (self.places(list)?, false);
        let was_folded = rows.iter().any(|row| is_folded(row));
        // For each column that is not in the list, what each row gets.
        let (mut added, mut removed) = (vec![Vec::new(); places.len()], BTreeSet::new());
        for values in &mut rows {
            let mut row = WrittenRow::new(&self.columns);
            for (cell, place) in row.cells.iter_mut().zip(&places) {
                cell.value = place.and_then(|place| values.get_mut(place)).map(std::mem::take).map(Expr::wrap);
            }
            (self.change)(&mut row)?;
            for ((cell, place), added) in row.cells.into_iter().zip(&places).zip(&mut added) {
                if cell.is_removed {
                    removed.extend(*place);
                }
                match (place.map(|place| values.get_mut(place)), cell.value) {
                    (Some(Some(slot)), Some(value)) => {
                        *slot = value.into_node();
                        replaced |= cell.is_changed;
                    }
                    (None, value) => added.push(value),
                    // The server refuses a row that is too short.
                    _ => {}
                }
            }
        }
        for (column, added) in self.columns.iter().zip(added).filter(|(_, added)| added.iter().any(Option::is_some)) {
            list.push(column_name(column));
            for (values, value) in rows.iter_mut().zip(added) {
                values.push(value.unwrap_or_else(Expr::default_value).into_node());
            }
        }
        for place in removed.into_iter().rev() {
            list.remove(place);
            for values in rows.iter_mut().filter(|values| place < values.len()) {
                values.remove(place);
            }
            replaced = true;
        }
        // A row without a stand-in would be sent once.
        if was_folded && !rows.iter().any(|row| is_folded(row)) {
            lists::note_look();
        }
        Ok(replaced)
    }

    fn query(&self, list: &mut Vec<pg::Node>, mut source: Select) -> Result<Select> {
        self.name_columns(list, self.source_width)?;
        if self.source_width.is_some_and(|width| width > list.len()) {
            return Err(Error::syntax("INSERT has more expressions than target columns"));
        }
        let listed = list.clone();
        let reads_source = self.places(list)?.iter().any(Option::is_some);
        let names: Vec<_> = (1..=listed.len()).map(|number| format!("c{number}")).collect();
        let mut values: Vec<_> = names.iter().map(|name| Expr::path([&self.subquery, name]).into_node()).collect();
        let replaced = self.rows(list, vec![&mut values])?;
        let added = values.len() > listed.len();
        // A volatile call in the select list would make all rows distinct.
        let calls = |value: &pg::Node| Node::root(value).query().kind(Kind::Function).exists();
        let changes_rows = source.is_distinct() && values.iter().any(calls);
        let needs_subquery = replaced || (added && reads_source) || changes_rows;
        if !needs_subquery {
            return Ok(values.into_iter().skip(listed.len()).map(Expr::wrap).fold(source, Select::also));
        }
        for (place, constant) in take_constants_for_parts(&listed, &mut source) {
            let column = Expr::path([&self.subquery, &names[place]]);
            if let Some(value) = values.iter_mut().find(|value| Expr::wrap((*value).clone()).same_as(&column)) {
                *value = constant;
            }
        }
        let values = values.into_iter().map(Expr::wrap);
        // The check goes outside, where it meets only the rows that are inserted.
        let source = as_subquery(source, &listed, self.relation.as_deref(), self.source_width);
        Ok(Select::new().from(source.alias(&self.subquery).columns(names.iter().map(String::as_str))).project(values))
    }
}

impl Insert {
    /// The columns that it gives, and a query for its rows that can stand anywhere. A `DEFAULT` is spelled out,
    /// unless all rows have it: then its column is left out. In the `filled` columns it becomes a null, which
    /// the middleware that fills them takes for the same.
    pub fn rows_as_query(
        &self,
        table: &TableUse,
        details: &Details,
        filled: &[String],
    ) -> Result<(Vec<String>, Select)> {
        let unknown = || Error::unsupported("the rows of this INSERT cannot be read apart from it");
        let relation = table.relation.as_deref().ok_or_else(unknown)?;
        let Some(source) = self.0.select_stmt.as_deref().and_then(tree::get::<pg::SelectStmt>) else {
            return Ok((Vec::new(), Select::new()));
        };
        let mut list = self.0.cols.clone();
        if list.is_empty() {
            list = implied_columns(relation, table.source_width);
        }
        let is_whole = |item: &&pg::ResTarget| item.indirection.is_empty();
        let names: Vec<_> = tree::all::<pg::ResTarget>(&list).filter(is_whole).map(|item| item.name.clone()).collect();
        if names.len() != list.len() {
            return Err(unknown());
        }
        if table.source_width.is_some_and(|width| width != list.len()) {
            return Err(Error::syntax("INSERT has not as many expressions as target columns"));
        }
        if !is_plain_values(source) || table.source_width.is_none() {
            return Ok((names, as_subquery(Select(source.clone()), &list, Some(relation), table.source_width)));
        }
        let mut rows: Vec<Vec<Expr>> = Vec::new();
        for row in tree::all::<pg::List>(&source.values_lists) {
            if row.items.len() != names.len() {
                return Err(Error::syntax("VALUES lists must all be the same length"));
            }
            rows.push(row.items.iter().cloned().map(Expr::wrap).collect());
        }
        let (mut given, mut typed) = (Vec::new(), vec![Vec::new(); rows.len()]);
        for (place, name) in names.into_iter().enumerate() {
            if rows.iter().all(|row| row[place].is_default()) {
                continue;
            }
            let default = if filled.contains(&name) { None } else { details.default_of(&name)? };
            let default = default.unwrap_or_else(Expr::null);
            for (row, typed) in rows.iter_mut().zip(&mut typed) {
                let value = std::mem::replace(&mut row[place], Expr::null());
                let value = if value.is_default() { default.clone() } else { value };
                typed.push(relation.column(&name).into_iter().fold(value, Expr::typed_as));
            }
            given.push(name);
        }
        if is_folded(&source.values_lists)
            && !typed.iter().flatten().any(|value| is_folded(std::slice::from_ref(value.node())))
        {
            lists::note_look();
        }
        if given.is_empty() {
            let count = Source::function(call("pg_catalog.generate_series", [1, rows.len()]), "rows");
            return Ok((given, Select::new().from(count)));
        }
        Ok((given, Select::values(typed)))
    }
}

/// The column list that an INSERT without one implies. A source of unknown width gets them all.
fn implied_columns(relation: &Relation, width: Option<usize>) -> Vec<pg::Node> {
    relation.columns.iter().take(width.unwrap_or(usize::MAX)).map(|column| column_name(&column.name)).collect()
}

/// An INSERT's query, made to mean the same in a subquery.
fn as_subquery(mut source: Select, list: &[pg::Node], relation: Option<&Relation>, width: Option<usize>) -> Select {
    type_constants(list, &mut source.0.target_list, relation);
    if width.is_some() {
        return source;
    }
    // An alias list would drop spare columns in silence. A union makes the server count them.
    source.union_all(Select::new().project(list.iter().map(|_| Expr::null())).where_(false.into()))
}

/// The type of a field or an element is not known here, so an untyped constant for one must stay outside a subquery.
fn take_constants_for_parts(list: &[pg::Node], source: &mut Select) -> Vec<(usize, pg::Node)> {
    if source.has_star() {
        return Vec::new();
    }
    let values =
        tree::all_mut::<pg::ResTarget>(&mut source.0.target_list).filter_map(|target| target.val.as_deref_mut());
    let mut taken = Vec::new();
    for (place, (item, value)) in tree::all::<pg::ResTarget>(list).zip(values).enumerate() {
        if !item.indirection.is_empty() && Expr::wrap(value.clone()).is_untyped() {
            taken.push((place, std::mem::replace(value, Expr::null().into_node())));
        }
    }
    taken
}

/// An untyped constant takes its column's type from an INSERT, but would be text in a subquery.
fn type_constants(list: &[pg::Node], targets: &mut [pg::Node], relation: Option<&Relation>) {
    let mut values: Vec<_> =
        tree::all_mut::<pg::ResTarget>(targets).filter_map(|target| target.val.as_deref_mut()).collect();
    let stars = values.iter().position(|value| is_star(value)).zip(values.iter().rposition(|value| is_star(value)));
    let count = values.len();
    for (index, value) in values.iter_mut().enumerate() {
        let place = match stars {
            Some((_, last)) if index > last => (list.len() + index).checked_sub(count),
            Some((first, _)) if index >= first => None,
            _ => Some(index),
        };
        let item = place.and_then(|place| tree::get::<pg::ResTarget>(list.get(place)?));
        let column = item.filter(|item| item.indirection.is_empty()).and_then(|item| relation?.column(&item.name));
        let given = Expr::wrap(std::mem::take(*value));
        **value = match column {
            Some(column) if given.is_untyped() => given.cast(column.sql_type()),
            _ => given,
        }
        .into_node();
    }
}
