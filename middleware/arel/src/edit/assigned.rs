//! The SET lists of UPDATE, an upsert and MERGE.

use pg_query::protobuf as pg;

use super::Edits;
use super::written::{RowChange, WrittenRow, assigned_twice, cannot_check, merge_actions};
use crate::builder::select::{is_star, projection};
use crate::tree::{self, Tree, boxed};
use crate::{Error, Expr, Join, JoinKind, Result, Role, Select, Source, TableUse};

struct Assigner<'a> {
    columns: Vec<String>,
    change: Box<RowChange<'a>>,
    /// The one clause of a MERGE that is meant.
    clause: Option<usize>,
    /// `column = column`, for a list that loses all that it had.
    filler: Option<pg::Node>,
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
        self.assigned_rows_of(table, None, columns, change);
    }

    pub(super) fn assigned_rows_of(
        &mut self,
        table: &TableUse,
        clause: Option<usize>,
        columns: &[&str],
        change: impl Fn(&mut WrittenRow) -> Result<()> + 'a,
    ) {
        if !matches!(table.role, Role::Insert | Role::Update | Role::Merge) {
            return;
        }
        // An identity column, which cannot be set, mostly comes first.
        let spare = table.relation.iter().flat_map(|relation| &relation.columns).rfind(|column| !column.generated);
        let assigner = Assigner {
            columns: columns.iter().map(|column| (*column).to_owned()).collect(),
            change: Box::new(change),
            clause,
            filler: spare.map(|column| projection(table.table().col(&column.name).real().into_node(), &column.name)),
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
    origin: Origin,
    is_changed: bool,
}

/// Where the values of several columns come from.
enum Origin {
    /// Without its items.
    Row(pg::RowExpr),
    /// With the name that it goes by.
    Query(String, Box<Select>),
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
                let origin = Origin::Row(pg::RowExpr { args: Vec::new(), ..row.clone() });
                return Some(Self { start, values, origin, is_changed: false });
            }
            None => {
                Select(tree::get::<pg::SelectStmt>(tree::get::<pg::SubLink>(source)?.subselect.as_deref()?)?.clone())
            }
        };
        let name = format!("{prefix}_{start}");
        let values = column_names(count).iter().map(|column| Expr::path([&name, column])).collect();
        Some(Self { start, values, origin: Origin::Query(name, Box::new(query)), is_changed: false })
    }

    fn holds(&self, place: usize) -> bool {
        (self.start..self.start + self.values.len()).contains(&place)
    }

    /// Puts its source and its numbering into the columns that are not among the `removed` places.
    fn write(self, list: &mut [pg::Node], removed: &[usize]) {
        let kept: Vec<_> = (self.start..self.start + self.values.len()).filter(|at| !removed.contains(at)).collect();
        let values = kept.iter().map(|place| self.values[place - self.start].clone()).collect();
        let mut source = self.source(values).slot();
        for (colno, place) in (1..).zip(&kept) {
            if let Some(target) = list.get_mut(*place).and_then(tree::get_mut::<pg::ResTarget>) {
                target.val = boxed(pg::MultiAssignRef { source: source.take(), colno, ncolumns: kept.len() as i32 });
            }
        }
    }

    fn source(self, values: Vec<Expr>) -> Expr {
        let count = self.values.len();
        let (name, query) = match self.origin {
            Origin::Query(name, query) => (name, *query),
            Origin::Row(mut row) => {
                row.args = values.into_iter().map(Expr::into_node).collect();
                if row.args.len() == 1 {
                    row.set_row_format(pg::CoercionForm::CoerceExplicitCall);
                }
                return Expr::wrap(row);
            }
        };
        // A query without rows sets nulls, and those must pass through the new values too.
        // The union makes the server count its columns.
        let nothing = Select::new().project(self.values.iter().map(|_| Expr::null())).where_(false.into());
        let query =
            if query.has_star() || query.projections().len() != count { query.union_all(nothing) } else { query };
        let rows = query.alias(&name).columns(column_names(count).iter().map(String::as_str));
        let one_row: Source = Select::new().alias(&format!("{name}_row"));
        let joined = one_row.join(Join::new(JoinKind::Left, rows).on(true.into()));
        Select::new().from(joined).project(values).into()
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
            for clause in merge_actions(merge, pg::CmdType::CmdUpdate, self.clause) {
                self.list(&mut clause.target_list)?;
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
        let removed = row.cells.iter().zip(&places).filter(|(cell, _)| cell.is_removed);
        let removed: Vec<_> = removed.filter_map(|(_, place)| *place).collect();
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
        for group in groups {
            if group.is_changed || removed.iter().any(|place| group.holds(*place)) {
                group.write(list, &removed);
            }
        }
        let kept = std::mem::take(list).into_iter().enumerate().filter(|(place, _)| !removed.contains(place));
        *list = kept.map(|(_, item)| item).collect();
        if list.is_empty() {
            list.push(self.filler.clone().ok_or_else(|| Error::unsupported("the SET list has no column left"))?);
        }
        Ok(())
    }
}

/// A value from a subquery can be named only by the columns that the subquery sets.
fn check_reach(value: &Expr, place: Option<usize>, groups: &[Several]) -> Result<(), &'static str> {
    let mut others = groups.iter().filter(|group| !place.is_some_and(|place| group.holds(place)));
    let is_named =
        |group: &Several| matches!(&group.origin, Origin::Query(name, _) if value.query().table(name).exists());
    if others.any(is_named) { Err("an assignment of a subquery") } else { Ok(()) }
}
