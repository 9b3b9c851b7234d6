//! A table that is read becomes a subquery without the real values, so no use of it can reach them.

use std::collections::HashSet;

use arelay_arel::{Edits, Expr, Kind, Names, Path, Refers, Role, Schema, Select, Statement, Table, TableUse};
use arelay_chain::Refusal;

use super::masks::Masks;

/// Masks the tables that one statement reads.
pub struct Sources<'a> {
    statement: &'a Statement,
    names: &'a Names,
    words: HashSet<&'a str>,
    /// The tables that a star or a reference to the row covers.
    whole: HashSet<usize>,
    /// Whether a join uses columns without naming them.
    has_blind_join: bool,
}

impl<'a> Sources<'a> {
    pub fn new(statement: &'a Statement, names: &'a Names) -> Self {
        let starred = names.stars.iter().flat_map(|star| star.table_columns()).map(|(id, _)| id);
        let rows = names.columns.iter().filter_map(|column| match column.refers {
            Refers::Row(id) => Some(id),
            _ => None,
        });
        let joins = statement.query().kind(Kind::Join);
        Self {
            statement,
            names,
            words: statement.words_outside_lists().into_iter().collect(),
            whole: starred.chain(rows).collect(),
            has_blind_join: joins.filter(|join| join.alias().is_some() || join.is_natural_join()).exists(),
        }
    }

    pub fn mask(&self, table: &TableUse, masks: &Masks, edits: &mut Edits, schema: &dyn Schema) -> Result<(), Refusal> {
        let relation = table.relation.as_ref().ok_or_else(|| {
            Refusal::unsupported(format!("the columns of {} are not known without the catalog", table.name))
        })?;
        // Columns that cannot be in use are left out, for the sake of column privileges and of columns being dropped.
        let all = table.role != Role::Read
            || table.has_column_aliases()
            || self.whole.contains(&table.id)
            || self.has_blind_join;
        let (last, row) = (schema.last_column(relation), Table::new(&table.name.name));
        let mut columns = Vec::new();
        for column in relation.columns.iter().filter(|column| column.number <= last) {
            let name = column.name.as_str();
            if all || self.words.contains(name) {
                columns.push(masks.value(name, |name| row.col(name)).alias(if masks.has(name) { name } else { "" }));
            }
        }
        let filters = take_filters(table, masks, self.statement, self.names, edits)?;
        edits.replace_source(table, |source| {
            filters.into_iter().fold(Select::new().from(source).project(columns), Select::where_)
        });
        Ok(())
    }
}

/// An earlier policy's filter on a masked column needs the real value, so it moves into the subquery.
fn take_filters(
    table: &TableUse,
    masks: &Masks,
    statement: &Statement,
    names: &Names,
    edits: &mut Edits,
) -> Result<Vec<Expr>, Refusal> {
    let (mut moved, mut filters): (Vec<Path>, _) = (Vec::new(), Vec::new());
    let row = Table::new(&table.name.name);
    for (column, name) in names.columns_of(table).filter(|(column, name)| column.is_real() && masks.has(name)) {
        let unmovable = || {
            let refusal = Refusal::unsupported(format!("an earlier policy needs the real value of {name} here"));
            refusal.hint("Put this mask before it in the chain.")
        };
        let filter = statement
            .child_at_path(&column.path)
            .and_then(|node| node.conjunct_in(&table.owner))
            .ok_or_else(unmovable)?;
        let path = filter.path();
        if moved.contains(&path) {
            continue;
        }
        // What the client wrote must never see a real value.
        if names.columns.iter().any(|other| other.path.is_within(&path) && !other.is_real()) {
            return Err(unmovable());
        }
        let inside: Vec<_> = names.columns_of(table).filter(|(other, _)| other.path.is_within(&path)).collect();
        let real = |qualifier: Option<&str>, written: &str| {
            let (_, name) =
                inside.iter().find(|(other, _)| other.name == written && other.table_reference() == qualifier)?;
            Some(row.col(name))
        };
        filters.push(filter.to_expr().ok_or_else(unmovable)?.map_columns(real).real());
        edits.replace(&path, |_| true.into());
        moved.push(path);
    }
    Ok(filters)
}
