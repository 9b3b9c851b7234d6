//! The SET lists of UPDATE, an upsert and MERGE.

use pg_query::protobuf as pg;

use super::Edits;
use super::written::{RowChange, WrittenRow, assigned_twice, cannot_check};
use crate::builder::select::{is_star, projection};
use crate::tree::{self, Tree, boxed};
use crate::{Expr, Join, JoinKind, Result, Role, Select, Source, TableUse};

struct Assigner<'a> {
    columns: Vec<String>,
    change: Box<RowChange<'a>>,
    /// Starts the names of the subqueries that it makes.
    prefix: String,
}

impl<'a> Edits<'a> {
    /// Calls `change` with what each SET list on `table` gives `columns`.
    pub fn assigned_rows(
        &mut self,
        table: &TableUse,
        columns: &[&str],
        change: impl Fn(&mut WrittenRow) -> Result<()> + 'a,
    ) {
        if !matches!(table.role, Role::Insert | Role::Update | Role::Merge) {
            return;
        }
        let assigner = Assigner {
            columns: columns.iter().map(|column| (*column).to_owned()).collect(),
            change: Box::new(change),
            // Its subqueries show nothing but their own columns, so only the client's names could clash.
            prefix: self.unused_prefix(),
        };
        self.tree(&table.owner, move |tree| assigner.statement(tree));
    }
}

/// `(a, b) = source`. In the tree, its first column holds the source.
struct Several {
    /// The place of its first column in the SET list.
    start: usize,
    values: Vec<Expr>,
    /// The name and the query that the values come from, unless they stand in a row.
    subquery: Option<(String, Select)>,
    is_changed: bool,
}

fn column_names(count: usize) -> Vec<String> {
    (1..=count).map(|number| format!("c{number}")).collect()
}

impl Several {
    fn read(start: usize, several: &pg::MultiAssignRef, prefix: &str) -> Option<Self> {
        let (source, count) = (several.source.as_deref()?, usize::try_from(several.ncolumns).ok()?);
        let query = match tree::get::<pg::RowExpr>(source) {
            Some(row) if row.args.iter().any(is_star) => {
                Select::new().project(row.args.iter().cloned().map(Expr::wrap))
            }
            Some(row) => {
                let values = row.args.iter().cloned().map(Expr::wrap).collect();
                return Some(Self { start, values, subquery: None, is_changed: false });
            }
            None => {
                Select(tree::get::<pg::SelectStmt>(tree::get::<pg::SubLink>(source)?.subselect.as_deref()?)?.clone())
            }
        };
        let name = format!("{prefix}_{start}");
        let values = column_names(count).iter().map(|column| Expr::path([&name, column])).collect();
        Some(Self { start, values, subquery: Some((name, query)), is_changed: false })
    }

    fn holds(&self, place: usize) -> bool {
        (self.start..self.start + self.values.len()).contains(&place)
    }

    fn write(self, list: &mut [pg::Node]) {
        let count = self.values.len();
        let first = tree::all_mut::<pg::ResTarget>(list).nth(self.start).and_then(|first| first.val.as_deref_mut());
        let Some(first) = first.and_then(tree::get_mut::<pg::MultiAssignRef>) else { return };
        let values: Vec<_> = self.values.into_iter().map(Expr::into_node).collect();
        let Some((name, query)) = self.subquery else {
            if let Some(row) = first.source.as_deref_mut().and_then(tree::get_mut::<pg::RowExpr>) {
                row.args = values;
            }
            return;
        };
        // A query without rows sets nulls, and those must pass through the new values too.
        // The union makes the server count its columns.
        let nothing = Select::new().project(values.iter().map(|_| Expr::null())).where_(false.into());
        let query =
            if query.has_star() || query.projections().len() != count { query.union_all(nothing) } else { query };
        let rows = query.alias(&name).columns(column_names(count).iter().map(String::as_str));
        let one_row: Source = Select::new().alias(&format!("{name}_row"));
        let joined = one_row.join(Join::new(JoinKind::Left, rows).on(true.into()));
        let source = Expr::from(Select::new().from(joined).project(values.into_iter().map(Expr::wrap)));
        first.source = boxed(source.into_node());
    }
}

impl Assigner<'_> {
    fn statement(&self, tree: &mut dyn Tree) -> Result<()> {
        if let Some(update) = tree.get_mut::<pg::UpdateStmt>() {
            self.list(&mut update.target_list)?;
        } else if let Some(conflict) =
            tree.get_mut::<pg::InsertStmt>().and_then(|insert| insert.on_conflict_clause.as_mut())
        {
            if conflict.action() == pg::OnConflictAction::OnconflictUpdate {
                self.list(&mut conflict.target_list)?;
            }
        } else if let Some(merge) = tree.get_mut::<pg::MergeStmt>() {
            for clause in tree::all_mut::<pg::MergeWhenClause>(&mut merge.merge_when_clauses) {
                if clause.command_type() == pg::CmdType::CmdUpdate {
                    self.list(&mut clause.target_list)?;
                }
            }
        }
        Ok(())
    }

    fn list(&self, list: &mut Vec<pg::Node>) -> Result<()> {
        let targets: Vec<_> = tree::all::<pg::ResTarget>(list).collect();
        let mut groups = Vec::new();
        for (place, target) in targets.iter().enumerate() {
            if let Some(several) = target.val.as_deref().and_then(tree::get::<pg::MultiAssignRef>)
                && several.colno == 1
            {
                let group = Several::read(place, several, &self.prefix);
                groups.push(group.ok_or_else(|| cannot_check(&target.name, "this assignment of several columns"))?);
            }
        }
        let (mut row, mut places) = (WrittenRow::new(&self.columns), Vec::new());
        for cell in &mut row.cells {
            let named: Vec<_> = targets.iter().enumerate().filter(|(_, target)| target.name == cell.column).collect();
            cell.is_partial = named.iter().any(|(_, target)| !target.indirection.is_empty());
            let whole = match named[..] {
                _ if cell.is_partial => None,
                [] => None,
                [only] => Some(only),
                _ => return Err(assigned_twice(&cell.column)),
            };
            places.push(whole.map(|(place, _)| place));
            cell.value = whole.and_then(|(place, target)| match groups.iter().find(|group| group.holds(place)) {
                Some(group) => group.values.get(place - group.start).cloned(),
                None => Expr::from_slot(target.val.clone()),
            });
        }
        (self.change)(&mut row)?;
        for (cell, place) in row.cells.into_iter().zip(places).filter(|(cell, _)| cell.is_changed) {
            let Some(value) = cell.value else { continue };
            check_reach(&value, place, &groups).map_err(|form| cannot_check(&cell.column, form))?;
            let Some(place) = place else {
                list.push(projection(value.into_node(), &cell.column));
                continue;
            };
            if let Some(group) = groups.iter_mut().find(|group| group.holds(place)) {
                group.values[place - group.start] = value;
                group.is_changed = true;
            } else if let Some(target) = list.get_mut(place).and_then(tree::get_mut::<pg::ResTarget>) {
                target.val = value.slot();
            }
        }
        for group in groups.into_iter().filter(|group| group.is_changed) {
            group.write(list);
        }
        Ok(())
    }
}

/// A value from a subquery can be named only by the columns that the subquery sets.
fn check_reach(value: &Expr, place: Option<usize>, groups: &[Several]) -> Result<(), &'static str> {
    let others = groups.iter().filter(|group| !place.is_some_and(|place| group.holds(place)));
    let mut names = others.filter_map(|group| group.subquery.as_ref()).map(|(name, _)| name);
    if names.any(|name| value.query().table(name).exists()) { Err("an assignment of a subquery") } else { Ok(()) }
}
