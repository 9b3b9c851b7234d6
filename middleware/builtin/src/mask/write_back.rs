//! ORMs save a row whole, with the masks that they read. A value that equals the row's own mask leaves the
//! stored one alone.

use arelay_arel::functions::{call, case_when};
use arelay_arel::{
    Column, ColumnUse, Edits, Expr, Kind, Names, Node, Refers, Select, Statement, TableUse, TypeCategory,
};
use arelay_chain::{Context, Refusal};

use super::masks::Masks;
use super::target::is_kept;

/// The masks of each table in the statement that has any.
pub type Masked<'a> = [(&'a TableUse, Masks)];

fn is_masked(masked: &Masked, id: usize, column: Option<&str>) -> bool {
    masked.iter().any(|(table, masks)| table.id == id && column.is_none_or(|column| masks.has(column)))
}

fn reads_mask(column: &ColumnUse, masked: &Masked) -> bool {
    match &column.refers {
        _ if column.is_real() => false,
        Refers::Column(id, name) => is_masked(masked, *id, Some(name)),
        Refers::Row(id) => is_masked(masked, *id, None),
        _ => false,
    }
}

/// Follows masks on their way to the values that a write assigns.
struct Flow<'a> {
    statement: &'a Statement,
    names: &'a Names,
    masked: &'a Masked<'a>,
    write: Node<'a>,
}

impl Flow<'_> {
    /// Whether a subquery or a CTE gives a mask as a column. Which of its columns that is, is not followed.
    fn is_in_derived_column(&self) -> bool {
        let stars = self
            .names
            .stars
            .iter()
            .filter(|star| star.table_columns().any(|(id, name)| is_masked(self.masked, id, Some(name))));
        let columns = self.names.columns.iter().filter(|column| reads_mask(column, self.masked));
        let paths = stars.map(|star| &star.path).chain(columns.map(|column| &column.path));
        let (body, assigned) = (self.statement.body(), self.write.assignments());
        paths.filter_map(|path| self.statement.child_at_path(path)).any(|node| {
            let is_assigned = assigned.iter().any(|assignment| node.path().is_within(&assignment.value.path()));
            node.gives_value_to(&body) && !is_assigned && !node.is_returned_by(&self.write)
        })
    }

    /// Whether the value that the write gives the column may be made of a mask.
    fn reaches(&self, table: &TableUse, column: &str) -> bool {
        self.write.assignments().iter().filter(|assignment| assignment.column == column).any(|assignment| {
            let path = assignment.value.path();
            let gives =
                |place| self.statement.child_at_path(place).filter(|node| node.gives_value_to(&assignment.value));
            let mut stars =
                self.names.stars.iter().filter(|star| star.path.is_within(&path) && gives(&star.path).is_some());
            let mut used = self.names.columns.iter().filter(|used| used.path.is_within(&path) && !used.is_real());
            stars.any(|star| {
                star.table_columns().any(|(id, name)| is_masked(self.masked, id, Some(name)))
                    || self.is_in_derived_column()
            }) || used.any(|used| match (gives(&used.path), &used.refers) {
                (None, _) => false,
                (Some(node), Refers::Column(id, name)) if *id == table.id && name == column => {
                    !is_kept(&node, column, &self.write)
                }
                (_, Refers::Derived | Refers::Unknown) => self.is_in_derived_column(),
                _ => reads_mask(used, self.masked),
            })
        })
    }
}

/// Compares so that any two types can meet, and `0.00` is `0`.
fn equals(value: &Expr, mask: &Expr, column: &Column, category: TypeCategory) -> Expr {
    let text = |value: &Expr| value.clone().cast("text");
    let same_text = text(value).is_not_distinct_from(text(mask));
    if category == TypeCategory::String || mask.is_untyped() {
        return same_text;
    }
    let json = |value: &Expr| call("pg_catalog.to_jsonb", [value]);
    let same = same_text.or(json(value).operator("=", json(mask)));
    if category != TypeCategory::DateTime
        || !["date", "timestamp"].iter().any(|kind| column.type_name.starts_with(kind))
    {
        return same;
    }
    // `date_trunc` makes a timestamp of a date, and the client saves that.
    let is_time = call("pg_catalog.pg_typeof", [mask]).cast("oid").in_([1082, 1114, 1184]);
    same.or(case_when(is_time, text(mask).cast(column.sql_type()).operator("=", value)).otherwise(false))
}

pub fn keep_stored<'a>(
    (table, masks): &'a (&'a TableUse, Masks),
    masked: &Masked,
    statement: &Statement,
    names: &Names,
    edits: &mut Edits<'a>,
    context: &Context,
) {
    let (Some(relation), Some(write)) = (&table.relation, statement.child_at_path(&table.owner)) else { return };
    let (assigned, details) = (statement.assigned_columns(&table.owner), context.schema().details(relation));
    let flow = Flow { statement, names, masked, write };
    for column in
        relation.columns.iter().filter(|column| masks.has(&column.name) && assigned.contains(&column.name.as_str()))
    {
        let (name, category) = (column.name.as_str(), details.category(&column.name));
        let stored = table.table().col(name).real();
        let mask = masks.value(name, |name| table.table().col(name)).real();
        let refusal =
            Refusal::denied(format!("this would overwrite {name} with a mask")).hint("Assign it a new value.");
        let failure = flow.reaches(table, name).then(|| context.raise(refusal).cast(column.sql_type()));
        let alias = edits.unique_name();
        let guard = move |given: Expr| {
            let given = given.typed_as(column);
            let choose = |value: Expr| {
                case_when(equals(&value, &mask, column, category), &stored).otherwise(failure.clone().unwrap_or(value))
            };
            if !given
                .query()
                .outside_lists()
                .filter(|node| matches!(node.kind(), Kind::Function | Kind::Subquery))
                .exists()
            {
                return choose(given);
            }
            // It may be volatile, so it is evaluated once.
            let once = Select::new().project([given.alias(&alias)]).alias(&alias);
            Select::new().project([choose(once.col(&alias))]).from(once).into()
        };
        edits.assigned_rows(table, &[name], move |row| {
            if let Some(given) = row.given(name).filter(|given| !given.is_default()).cloned() {
                row.set(name, given.map_given(&guard));
            }
            Ok(())
        });
    }
}
