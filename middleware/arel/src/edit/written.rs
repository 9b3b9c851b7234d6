//! Reaches every value that a statement writes to one column.

use std::sync::Arc;

use pg_query::protobuf as pg;

use super::Edits;
use super::restrict::then_check;
use crate::builder::select::{is_star, projection};
use crate::builder::write::column_name;
use crate::tree::{self, Child, Tree, boxed};
use crate::{Error, Expr, Relation, Result, Role, Select, TableUse};

/// What should happen to the values that go into a column.
pub struct Written<'a> {
    pub column: String,
    /// The value where the statement gives none, or `DEFAULT`.
    pub fill: Option<Expr>,
    /// Makes the value to write from the one that the statement gives. It should evaluate that once.
    pub check: Box<dyn Fn(Expr) -> Expr + 'a>,
}

/// An INSERT gives each row of such a `VALUES` its columns' types. Any other source is a query.
pub(crate) fn is_plain_values(source: &pg::SelectStmt) -> bool {
    !source.values_lists.is_empty()
        && source.sort_clause.is_empty()
        && source.limit_option() == pg::LimitOption::Default
        && source.locking_clause.is_empty()
        && source.with_clause.is_none()
}

struct Writer<'a> {
    written: Written<'a>,
    relation: Option<Arc<Relation>>,
    source_width: Option<usize>,
    subquery: String,
}

impl<'a> Edits<'a> {
    /// Passes each value that INSERT, UPDATE, an upsert, MERGE or COPY writes to a column of `table`
    /// through a check. COPY can only be checked: it keeps its values and fills nothing.
    pub fn write_column(&mut self, table: &TableUse, written: Written<'a>) {
        if matches!(table.role, Role::Insert | Role::Update | Role::Merge | Role::CopyFrom) {
            let (relation, source_width) = (table.relation.clone(), table.source_width);
            let writer = Writer { written, relation, source_width, subquery: self.unique_name() };
            self.tree(&table.owner, move |tree| writer.statement(tree));
        }
    }
}

impl Writer<'_> {
    fn statement(&self, tree: &mut dyn Tree) -> Result<()> {
        if let Some(update) = tree.get_mut::<pg::UpdateStmt>() {
            self.assignments(&mut update.target_list)?;
        } else if let Some(insert) = tree.get_mut::<pg::InsertStmt>() {
            self.insert(insert)?;
            insert
                .on_conflict_clause
                .iter_mut()
                .try_for_each(|conflict| self.assignments(&mut conflict.target_list))?;
        } else if let Some(merge) = tree.get_mut::<pg::MergeStmt>() {
            for clause in tree::all_mut::<pg::MergeWhenClause>(&mut merge.merge_when_clauses) {
                match clause.command_type() {
                    pg::CmdType::CmdInsert => self.rows(&mut clause.target_list, vec![&mut clause.values])?,
                    _ => self.assignments(&mut clause.target_list)?,
                }
            }
        } else if let Some(copy) = tree.get_mut::<pg::CopyStmt>() {
            let checked = (self.written.check)(Expr::column(&self.written.column));
            then_check(&mut copy.where_clause, crate::functions::call("pg_catalog.num_nulls", [checked]).gteq(0));
        }
        Ok(())
    }

    fn unsupported(&self, form: &str) -> Error {
        Error::unsupported(format!("the value of {} cannot be checked in {form}", self.written.column))
    }

    fn value(&self, slot: &mut pg::Node) {
        let given = Expr::wrap(std::mem::take(slot));
        *slot = match tree::get::<pg::SetToDefault>(given.node()) {
            Some(_) => self.written.fill.clone().unwrap_or(given),
            None => (self.written.check)(given),
        }
        .into_node();
    }

    /// The column's place in a column list or a SET list.
    fn position(&self, columns: &[pg::Node]) -> Result<Option<usize>> {
        let mut named =
            tree::all::<pg::ResTarget>(columns).enumerate().filter(|(_, column)| column.name == self.written.column);
        match named.next() {
            Some((_, column)) if !column.indirection.is_empty() => {
                Err(self.unsupported("an assignment to a part of it"))
            }
            Some(_) if named.next().is_some() => {
                Err(Error::syntax(format!("column \"{}\" is assigned twice", self.written.column)))
            }
            found => Ok(found.map(|(index, _)| index)),
        }
    }

    fn assignments(&self, list: &mut [pg::Node]) -> Result<()> {
        let Some(index) = self.position(list)? else { return Ok(()) };
        let mut values: Vec<_> =
            tree::all_mut::<pg::ResTarget>(list).filter_map(|target| target.val.as_deref_mut()).collect();
        let Some(value) = values.get_mut(index) else { return Ok(()) };
        let Some(several) = tree::get::<pg::MultiAssignRef>(value) else {
            self.value(value);
            return Ok(());
        };
        // In `SET (a, b) = (1, 2)`, each column holds a copy of the whole row.
        let [offset, count] = [several.colno - 1, several.ncolumns].map(|number| usize::try_from(number).unwrap_or(0));
        let row =
            several.source.as_deref().and_then(tree::get::<pg::RowExpr>).filter(|row| !row.args.iter().any(is_star));
        let mut row = row.ok_or_else(|| self.unsupported("an assignment of a subquery or a whole row"))?.clone();
        row.args.get_mut(offset).into_iter().for_each(|value| self.value(value));
        for value in values.into_iter().skip(index.saturating_sub(offset)).take(count) {
            tree::get_mut::<pg::MultiAssignRef>(value)
                .into_iter()
                .for_each(|several| several.source = boxed(row.clone()));
        }
        Ok(())
    }

    /// Writes out the column list that an INSERT without one implies.
    fn name_columns(&self, columns: &mut Vec<pg::Node>, width: Option<usize>) -> Result<()> {
        if columns.is_empty() && width != Some(0) {
            let known = self
                .relation
                .as_ref()
                .zip(width)
                .ok_or_else(|| self.unsupported("this INSERT without a column list"))?;
            *columns = known.0.columns.iter().take(known.1).map(|column| column_name(&column.name)).collect();
        }
        Ok(())
    }

    fn rows(&self, columns: &mut Vec<pg::Node>, rows: Vec<&mut Vec<pg::Node>>) -> Result<()> {
        if rows.iter().any(|row| row.iter().any(is_star)) {
            return Err(self.unsupported("VALUES with a *"));
        }
        self.name_columns(columns, rows.first().map(|row| row.len()))?;
        match (self.position(columns)?, &self.written.fill) {
            (Some(index), _) => {
                rows.into_iter().filter_map(|row| row.get_mut(index)).for_each(|value| self.value(value))
            }
            (None, Some(fill)) => {
                columns.push(column_name(&self.written.column));
                rows.into_iter().for_each(|row| row.push(fill.clone().into_node()));
            }
            (None, None) => {}
        }
        Ok(())
    }

    fn insert(&self, insert: &mut pg::InsertStmt) -> Result<()> {
        let Some(mut source) = insert.select_stmt.take().and_then(|source| pg::SelectStmt::from_node(*source)) else {
            if let Some(fill) = &self.written.fill {
                insert.cols = vec![column_name(&self.written.column)];
                insert.select_stmt = boxed(Select::values([[fill]]).into_node());
            }
            return Ok(());
        };
        if is_plain_values(&source) {
            self.rows(
                &mut insert.cols,
                tree::all_mut::<pg::List>(&mut source.values_lists).map(|row| &mut row.items).collect(),
            )?;
        } else {
            self.name_columns(&mut insert.cols, self.source_width)?;
            source = self.query(&mut insert.cols, Select(source))?.0;
        }
        insert.select_stmt = boxed(source);
        Ok(())
    }

    fn query(&self, columns: &mut Vec<pg::Node>, mut source: Select) -> Result<Select> {
        if self.source_width.is_some_and(|width| width > columns.len()) {
            return Err(Error::syntax("INSERT has more expressions than target columns"));
        }
        let Some(index) = self.position(columns)? else {
            let Some(fill) = &self.written.fill else { return Ok(source) };
            columns.push(column_name(&self.written.column));
            return Ok(source.also(fill));
        };
        // The check goes outside, where it meets only the rows that are inserted.
        self.type_constants(columns, &mut source.0.target_list);
        let names: Vec<_> = (1..=columns.len()).map(|number| format!("c{number}")).collect();
        let source = source.alias(&self.subquery).columns(names.iter().map(String::as_str));
        let mut values: Vec<_> = names.iter().map(|name| source.col(name).into_node()).collect();
        values.get_mut(index).into_iter().for_each(|value| self.value(value));
        let mut outer = Select::new().from(source);
        outer.0.target_list = values.into_iter().map(|value| projection(value, "")).collect();
        Ok(outer)
    }

    /// An untyped constant takes its column's type from an INSERT, but would be text in a subquery.
    fn type_constants(&self, columns: &[pg::Node], targets: &mut [pg::Node]) {
        let mut values: Vec<_> =
            tree::all_mut::<pg::ResTarget>(targets).filter_map(|target| target.val.as_deref_mut()).collect();
        let stars = values.iter().position(|value| is_star(value)).zip(values.iter().rposition(|value| is_star(value)));
        let count = values.len();
        for (index, value) in values.iter_mut().enumerate() {
            let place = match stars {
                Some((_, last)) if index > last => (columns.len() + index).checked_sub(count),
                Some((first, _)) if index >= first => None,
                _ => Some(index),
            };
            let untyped = tree::get::<pg::ParamRef>(value).is_some()
                || tree::get::<pg::AConst>(value)
                    .is_some_and(|constant| matches!(constant.val, None | Some(pg::a_const::Val::Sval(_))));
            let column = place.and_then(|place| tree::get::<pg::ResTarget>(columns.get(place)?));
            let column = column.filter(|column| untyped && column.indirection.is_empty());
            if let Some(column) = column.and_then(|column| self.relation.as_ref()?.column(&column.name)) {
                **value = Expr::wrap(std::mem::take(*value)).cast(column.sql_type()).into_node();
            }
        }
    }
}
