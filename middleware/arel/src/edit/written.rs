//! Reaches every value that a statement writes to some columns.

use std::rc::Rc;

use pg_query::protobuf as pg;

use super::Edits;
use crate::{Error, Expr, Result, TableUse, tree};

/// What should happen to the values that go into a column.
pub struct Written<'a> {
    pub column: String,
    /// The value where the statement gives none, or `DEFAULT`.
    pub fill: Option<Expr>,
    /// Makes the value to write from the one that the statement gives. It should evaluate that once.
    pub check: Box<dyn Fn(Expr) -> Expr + 'a>,
}

/// What a write gives some of the columns of a row: one row of VALUES, each row of a query or of COPY, or a
/// SET list.
pub struct WrittenRow {
    pub(super) cells: Vec<Cell>,
    is_copied: bool,
}

#[derive(Default)]
pub(super) struct Cell {
    pub column: String,
    pub value: Option<Expr>,
    /// The statement sets an element or a field of it.
    pub is_partial: bool,
    pub is_changed: bool,
    pub is_removed: bool,
}

pub(super) type RowChange<'a> = dyn Fn(&mut WrittenRow) -> Result<()> + 'a;

impl WrittenRow {
    /// A row in which none of the columns is given yet.
    pub(super) fn new(columns: &[String]) -> Self {
        let cell = |column: &String| Cell { column: column.clone(), ..Cell::default() };
        Self { cells: columns.iter().map(cell).collect(), is_copied: false }
    }

    /// COPY's condition sees every column, with its default where the data lacks it.
    pub(super) fn copied(columns: &[String]) -> Self {
        let mut row = Self { is_copied: true, ..Self::new(columns) };
        for cell in &mut row.cells {
            cell.value = Some(Expr::column(&cell.column));
        }
        row
    }

    fn cell(&self, column: &str) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.column == column)
    }

    /// The value that the statement gives the whole column, which may be `DEFAULT`.
    pub fn given(&self, column: &str) -> Option<&Expr> {
        self.cell(column)?.value.as_ref()
    }

    /// Whether the statement sets only an element or a field of the column.
    pub fn is_partial(&self, column: &str) -> bool {
        self.cell(column).is_some_and(|cell| cell.is_partial)
    }

    /// Whether the row comes from COPY. A value that is set there is only evaluated, and not stored.
    pub fn is_copied(&self) -> bool {
        self.is_copied
    }

    /// Sets one of the columns that were asked for.
    pub fn set(&mut self, column: &str, value: Expr) {
        if let Some(cell) = self.cells.iter_mut().find(|cell| cell.column == column) {
            cell.value = Some(value);
            cell.is_changed = true;
        }
    }

    /// Takes the column out of the statement. All of its rows must do so.
    pub(super) fn remove(&mut self, column: &str) {
        if let Some(cell) = self.cells.iter_mut().find(|cell| cell.column == column) {
            // The proxy finds a parameter that has been dropped only in the whole list.
            if cell.value.as_ref().is_some_and(|value| value.is_stand_in() && value.has_parameters()) {
                crate::lists::note_look();
            }
            cell.is_removed = true;
        }
    }

    /// An error if only a part of the column is set, so that its new value cannot be named.
    pub fn require_whole(&self, column: &str) -> Result<()> {
        if self.is_partial(column) { Err(cannot_check(column, "an assignment to a part of it")) } else { Ok(()) }
    }
}

/// The clauses of a MERGE that do `command`: all, or the one at a place.
pub(super) fn merge_actions(
    merge: &mut pg::MergeStmt,
    command: pg::CmdType,
    only: Option<usize>,
) -> impl Iterator<Item = &mut pg::MergeWhenClause> {
    let clauses = tree::all_mut::<pg::MergeWhenClause>(&mut merge.merge_when_clauses).enumerate();
    clauses
        .filter(move |(place, clause)| clause.command_type() == command && only.is_none_or(|only| only == *place))
        .map(|(_, clause)| clause)
}

pub(super) fn cannot_check(column: &str, form: &str) -> Error {
    Error::unsupported(format!("the value of {column} cannot be checked in {form}"))
}

pub(super) fn assigned_twice(column: &str) -> Error {
    Error::syntax(format!("column \"{column}\" is assigned twice"))
}

impl Written<'_> {
    fn change_given(&self, row: &mut WrittenRow) -> Result<()> {
        row.require_whole(&self.column)?;
        let value = match row.given(&self.column) {
            Some(given) if given.is_default() => self.fill.clone(),
            Some(given) => Some((self.check)(given.clone())),
            None => None,
        };
        if let Some(value) = value {
            row.set(&self.column, value);
        }
        Ok(())
    }
}

impl<'a> Edits<'a> {
    /// Passes each value that INSERT, UPDATE, an upsert, MERGE or COPY writes to a column of `table`
    /// through a check. COPY can only be checked: it keeps its values and fills nothing.
    pub fn write_column(&mut self, table: &TableUse, written: Written<'a>) {
        let (column, written) = (written.column.clone(), Rc::new(written));
        let on_insert = written.clone();
        self.inserted_rows(table, &[&column], move |row| {
            on_insert.change_given(row)?;
            if let (None, Some(fill)) = (row.given(&on_insert.column), &on_insert.fill) {
                row.set(&on_insert.column, fill.clone());
            }
            Ok(())
        });
        self.assigned_rows(table, &[&column], move |row| written.change_given(row));
    }
}
