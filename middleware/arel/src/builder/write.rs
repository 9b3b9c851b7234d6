//! INSERT, UPDATE, DELETE and MERGE.

use pg_query::protobuf as pg;

use super::expr::nodes;
use super::functions::row;
use super::predicates::and_into;
use super::select::{is_star, projection};
use crate::names::RENEWED;
use crate::tree::{self, Child, boxed, list};
use crate::{Cte, Error, Expr, Projection, Result, Select, Source, Table};

#[derive(Clone)]
pub struct Insert(pub(crate) pg::InsertStmt);

#[derive(Clone)]
pub struct Update(pub(crate) pg::UpdateStmt);

#[derive(Clone)]
pub struct Delete(pub(crate) pg::DeleteStmt);

#[derive(Clone)]
pub struct Merge(pub(crate) pg::MergeStmt);

/// An `ON CONFLICT` clause. It does nothing until it gets an assignment.
#[derive(Clone)]
pub struct Conflict(pub(crate) pg::OnConflictClause);

/// An item of a write's column list.
pub(crate) fn column_name(name: &str) -> pg::Node {
    pg::ResTarget { name: name.to_owned(), location: -1, ..Default::default() }.into_node()
}

/// Adds `column = value` to a SET list, in the place of a plain assignment to the same column.
fn assign(assignments: &mut Vec<pg::Node>, column: &str, value: Expr) {
    assignments.retain(|node| {
        tree::get::<pg::ResTarget>(node).is_none_or(|old| {
            old.name != column || old.val.as_deref().and_then(tree::get::<pg::MultiAssignRef>).is_some()
        })
    });
    assignments.push(projection(value.into_node(), column));
}

macro_rules! writes {
    ($($type:ident),*) => {$(
        impl $type {
            /// The table that is written.
            pub fn table(&self) -> Option<Table> {
                self.0.relation.as_ref().map(Table::of)
            }

            pub fn returning<T: Into<Projection>>(mut self, projections: impl IntoIterator<Item = T>) -> Self {
                for projection in projections {
                    self.0.returning_clause.get_or_insert_default().exprs.push(projection.into().0);
                }
                self
            }

            pub fn has_returning(&self) -> bool {
                self.0.returning_clause.is_some()
            }

            /// `WITH name AS (this write) SELECT * FROM name`, with its own CTEs in front.
            pub fn selected_as(mut self, name: &str) -> Select {
                let with_clause = self.0.with_clause.take();
                Select(pg::SelectStmt { with_clause, ..Table::new(name).select().0 }).with(Cte::new(name, self))
            }

            pub fn with(mut self, cte: Cte) -> Self {
                cte.add_to(&mut self.0.with_clause, false);
                self
            }

            pub fn with_recursive(mut self, cte: Cte) -> Self {
                cte.add_to(&mut self.0.with_clause, true);
                self
            }
        }
    )*};
}

writes!(Insert, Update, Delete, Merge);

impl Insert {
    /// An INSERT of no rows yet, or of one row of defaults if there are no columns.
    pub fn new<'a>(table: &Table, columns: impl IntoIterator<Item = &'a str>) -> Self {
        let cols: Vec<_> = columns.into_iter().map(column_name).collect();
        let no_rows = Select::new().project(cols.iter().map(|_| Expr::null())).where_(false.into());
        Self(pg::InsertStmt {
            relation: Some(table.range_var()),
            select_stmt: if cols.is_empty() { None } else { boxed(no_rows.0) },
            cols,
            r#override: pg::OverridingKind::OverridingNotSet.into(),
            ..Default::default()
        })
    }

    /// Adds a row.
    pub fn values<T: Into<Expr>>(mut self, row: impl IntoIterator<Item = T>) -> Self {
        let source = self.0.select_stmt.as_deref_mut().and_then(tree::get_mut::<pg::SelectStmt>);
        match source.filter(|source| !source.values_lists.is_empty()) {
            Some(source) => source.values_lists.push(list(nodes(row))),
            None => return self.select(Select::values([row])),
        }
        self
    }

    /// Takes the rows from a query.
    pub fn select(mut self, select: Select) -> Self {
        self.0.select_stmt = boxed(select.0);
        self
    }

    pub fn on_conflict(mut self, conflict: Conflict) -> Self {
        self.0.on_conflict_clause = Some(Box::new(conflict.0));
        self
    }

    pub fn has_on_conflict(&self) -> bool {
        self.0.on_conflict_clause.is_some()
    }

    /// Changes its `ON CONFLICT`, if it has one.
    pub fn map_conflict(mut self, change: impl FnOnce(Conflict) -> Conflict) -> Self {
        self.0.on_conflict_clause = self.0.on_conflict_clause.map(|conflict| Box::new(change(Conflict(*conflict)).0));
        self
    }

    /// Gives it other columns, and a query for their values.
    pub fn with_rows<'a>(mut self, columns: impl IntoIterator<Item = &'a str>, rows: Select) -> Self {
        self.0.cols = columns.into_iter().map(column_name).collect();
        self.select(rows)
    }

    /// An UPDATE of nothing yet that stands for this INSERT, with the same table and the same RETURNING. With `only`,
    /// it leaves children out.
    pub fn to_update(&self, only: bool) -> Update {
        let relation = self.0.relation.clone().map(|table| pg::RangeVar { inh: !only, location: RENEWED, ..table });
        let mut returning_clause = self.0.returning_clause.clone();
        // A bare star would cover what the UPDATE joins too.
        let returned = returning_clause.iter_mut().flat_map(|clause| tree::all_mut::<pg::ResTarget>(&mut clause.exprs));
        for value in returned.filter_map(|target| target.val.as_deref_mut()) {
            let is_bare = tree::get::<pg::ColumnRef>(value).is_some_and(|column| column.fields.len() == 1);
            if let Some(table) = self.table()
                && is_bare
                && is_star(value)
            {
                *value = table.star().into_node();
            }
        }
        Update(pg::UpdateStmt { relation, returning_clause, ..Default::default() })
    }

    /// The column list, which is empty if the statement has none.
    pub fn columns(&self) -> Vec<&str> {
        tree::all::<pg::ResTarget>(&self.0.cols).map(|column| column.name.as_str()).collect()
    }

    /// Where a row with the same `key` exists, updates its other listed columns.
    pub fn upsert_all<'a>(self, key: impl IntoIterator<Item = &'a str>) -> Self {
        let key: Vec<_> = key.into_iter().collect();
        let others = self.columns().into_iter().filter(|column| !key.contains(column));
        let conflict = others.fold(Conflict::on(key.iter().copied()), Conflict::set_excluded);
        self.on_conflict(conflict)
    }
}

impl Conflict {
    /// `ON CONFLICT`, with any constraint.
    pub fn any() -> Self {
        let action = pg::OnConflictAction::OnconflictNothing.into();
        Self(pg::OnConflictClause { action, location: -1, ..Default::default() })
    }

    /// `ON CONFLICT (columns)`.
    pub fn on<'a>(columns: impl IntoIterator<Item = &'a str>) -> Self {
        let element = |name: &str| pg::IndexElem {
            name: name.to_owned(),
            ordering: pg::SortByDir::SortbyDefault.into(),
            nulls_ordering: pg::SortByNulls::SortbyNullsDefault.into(),
            ..Default::default()
        };
        let mut conflict = Self::any();
        conflict.target().index_elems = columns.into_iter().map(|name| element(name).into_node()).collect();
        conflict
    }

    /// `ON CONFLICT ON CONSTRAINT name`.
    pub fn on_constraint(name: &str) -> Self {
        let mut conflict = Self::any();
        conflict.target().conname = name.to_owned();
        conflict
    }

    fn target(&mut self) -> &mut pg::InferClause {
        self.0.infer.get_or_insert_with(|| Box::new(pg::InferClause { location: -1, ..Default::default() }))
    }

    /// Whether it is `DO UPDATE`.
    pub fn updates(&self) -> bool {
        self.0.action() == pg::OnConflictAction::OnconflictUpdate
    }

    /// The columns and expressions after `ON CONFLICT`.
    pub fn key(&self) -> Vec<Expr> {
        let elements = self.0.infer.iter().flat_map(|target| tree::all::<pg::IndexElem>(&target.index_elems));
        elements
            .map(|element| Expr::from_slot(element.expr.clone()).unwrap_or_else(|| Expr::column(&element.name)))
            .collect()
    }

    /// The name after `ON CONSTRAINT`.
    pub fn constraint(&self) -> Option<&str> {
        self.0.infer.as_ref().map(|target| target.conname.as_str()).filter(|name| !name.is_empty())
    }

    pub fn has_index_where(&self) -> bool {
        self.0.infer.as_ref().is_some_and(|target| target.where_clause.is_some())
    }

    /// Adds a column to those after `ON CONFLICT`.
    pub fn also_on(mut self, column: &str) -> Self {
        let added = Self::on([column]).0.infer.map(|target| target.index_elems).unwrap_or_default();
        self.target().index_elems.extend(added);
        self
    }

    /// Replaces the condition of `DO UPDATE`, which may be absent.
    pub fn map_condition(mut self, change: impl FnOnce(Option<Expr>) -> Option<Expr>) -> Self {
        self.0.where_clause = change(Expr::from_slot(self.0.where_clause.take())).and_then(Expr::slot);
        self
    }

    /// The predicate of the partial index that is meant.
    pub fn index_where(mut self, predicate: Expr) -> Self {
        and_into(&mut self.target().where_clause, predicate);
        self
    }

    /// `DO UPDATE SET column = value`.
    pub fn set(mut self, column: &str, value: impl Into<Expr>) -> Self {
        self.0.set_action(pg::OnConflictAction::OnconflictUpdate);
        assign(&mut self.0.target_list, column, value.into());
        self
    }

    /// `DO UPDATE SET column = excluded.column`.
    pub fn set_excluded(self, column: &str) -> Self {
        self.set(column, Self::excluded().col(column))
    }

    /// The condition of `DO UPDATE`.
    pub fn where_(mut self, predicate: Expr) -> Self {
        and_into(&mut self.0.where_clause, predicate);
        self
    }

    /// The row that could not be inserted.
    pub fn excluded() -> Table {
        Table::new("excluded")
    }
}

impl Update {
    pub fn set(mut self, column: &str, value: impl Into<Expr>) -> Self {
        assign(&mut self.0.target_list, column, value.into());
        self
    }

    pub fn from(mut self, source: impl Into<Source>) -> Self {
        self.0.from_clause.push(source.into().0);
        self
    }

    pub fn where_(mut self, predicate: Expr) -> Self {
        and_into(&mut self.0.where_clause, predicate);
        self
    }
}

impl Delete {
    pub fn using(mut self, source: impl Into<Source>) -> Self {
        self.0.using_clause.push(source.into().0);
        self
    }

    pub fn where_(mut self, predicate: Expr) -> Self {
        and_into(&mut self.0.where_clause, predicate);
        self
    }

    /// An UPDATE of the rows that this would delete, with the same RETURNING.
    pub fn into_update(self) -> Update {
        let pg::DeleteStmt { relation, using_clause: from_clause, where_clause, returning_clause, with_clause } =
            self.0;
        Update(pg::UpdateStmt {
            relation,
            target_list: Vec::new(),
            where_clause,
            from_clause,
            returning_clause,
            with_clause,
        })
    }
}

impl Merge {
    /// Turns each `THEN DELETE` into `THEN UPDATE SET column = value`.
    pub fn update_instead_of_delete(mut self, column: &str, value: &Expr) -> Self {
        for clause in tree::all_mut::<pg::MergeWhenClause>(&mut self.0.merge_when_clauses) {
            if clause.command_type() == pg::CmdType::CmdDelete {
                clause.set_command_type(pg::CmdType::CmdUpdate);
                assign(&mut clause.target_list, column, value.clone());
            }
        }
        self
    }
}

/// A relation is a set of rows, and gives the write that changes exactly those.
impl Select {
    /// A DELETE of the rows of its first table that this query finds.
    pub fn delete(mut self) -> Result<Delete> {
        let table = if self.is_grouped() || self.is_distinct() { None } else { self.first_table() };
        let table = table.ok_or_else(|| Error::unsupported("only rows of a table can be updated or deleted"))?;
        let with_clause = self.0.with_clause.take();
        let simple = self.0.limit_option() == pg::LimitOption::Default && !self.is_locking();
        let delete = match self.0.from_clause.as_slice() {
            [only] if simple && let Some(relation) = tree::get::<pg::RangeVar>(only) => Delete(pg::DeleteStmt {
                relation: Some(relation.clone()),
                where_clause: self.0.where_clause,
                ..Default::default()
            }),
            // A write has no joins or limit of its own, so it finds the rows by their addresses.
            _ => {
                let address = [table.col("tableoid"), table.col("ctid")];
                table.delete().where_(row(address.clone()).in_select(self.reproject(address)))
            }
        };
        Ok(Delete(pg::DeleteStmt { with_clause, ..delete.0 }))
    }

    /// An UPDATE of the rows of its first table that this query finds.
    pub fn update(self) -> Result<Update> {
        self.delete().map(Delete::into_update)
    }
}
