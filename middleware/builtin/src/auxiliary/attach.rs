//! `attach`: a named query's columns appear on a table, and naming one brings in the join.

use arelay_arel::{Edits, Expr, Join, JoinKind, Names, Role, Schema, Statement, Table, TableName, TableUse};
use arelay_chain::{Inspection, Options, Refusal};

use super::named::Named;
use crate::policy::column_name::{is_named, single_name};

pub struct Attach {
    table: TableName,
    /// A column of the table, and its match in the query.
    keys: Vec<(String, String)>,
    kind: JoinKind,
    /// A column's name on the table, and in the query.
    pub columns: Vec<(String, String)>,
}

impl Attach {
    pub fn new(options: &Options) -> Option<Self> {
        options.require(&["table", "keys", "columns"]);
        let pair = |left: &str, right: &str| Ok::<_, String>((single_name(left)?, single_name(right)?));
        let columns = match options.is_table("columns") {
            true => options.map("columns", pair),
            false => options.parse_list("columns", |name| pair(name, name)).unwrap_or_default(),
        };
        let kind =
            options.choice("join", &[("left", JoinKind::Left), ("inner", JoinKind::Inner)]).unwrap_or(JoinKind::Left);
        Some(Self { keys: options.map("keys", pair), kind, columns, table: options.parse("table", str::parse)? })
    }

    pub fn inspect(&self, inspection: &Inspection) {
        for (column, _) in &self.keys {
            inspection.column(&self.table, column);
        }
    }
}

pub fn rewrite(all: &[Named], statement: &mut Statement, schema: &dyn Schema) -> Result<(), Refusal> {
    let words = statement.words_outside_lists();
    let attached = all.iter().filter_map(|named| Some((Table::new(&named.name), named.attach.as_ref()?)));
    let attached: Vec<_> =
        attached.filter(|(_, attach)| attach.columns.iter().any(|(name, _)| words.contains(&name.as_str()))).collect();
    if attached.is_empty() {
        return Ok(());
    }
    let on = |table: &TableUse| {
        attached.iter().filter(|(_, attach)| is_named(table, &attach.table, schema)).collect::<Vec<_>>()
    };
    let exposed = |table: &TableUse| {
        on(table).into_iter().flat_map(|(_, attach)| &attach.columns).map(|(name, _)| name.clone()).collect()
    };
    let names = Names::resolve_with(statement, schema, &exposed);
    let (mut edits, mut joined) = (Edits::new(&names), Vec::new());
    for (table, (query, attach)) in
        names.tables.iter().flat_map(|table| on(table).into_iter().map(move |attached| (table, attached)))
    {
        let is_real = |name: &str| table.relation.as_ref().is_some_and(|relation| relation.column(name).is_some());
        let place = |name: &str| attach.columns.iter().position(|(exposed, _)| exposed == name && !is_real(name));
        let used: Vec<_> = names.columns_of(table).filter_map(|(column, name)| Some((column, place(name)?))).collect();
        if used.is_empty() {
            continue;
        }
        // Its columns get names that nothing else in the statement has.
        let alias = Table::new(&edits.unique_name());
        let own = |index: usize| format!("{}_{index}", alias.reference());
        let inner = attach
            .columns
            .iter()
            .chain(&attach.keys)
            .enumerate()
            .map(|(index, (_, name))| query.col(name).alias(&own(index)));
        let source = query.project(inner).alias(alias.reference());
        let keys = attach.keys.iter().zip(attach.columns.len()..);
        let condition = Expr::all_of(keys.map(|((key, _), index)| alias.col(&own(index)).eq(table.table().col(key))));
        for (column, index) in used {
            // The target of a write cannot be joined to.
            let looked_up = || {
                arelay_arel::Select::from_source(&source)
                    .project([alias.col(&own(index))])
                    .where_(condition.clone())
                    .into()
            };
            let value = if table.role == Role::Read { alias.col(&own(index)) } else { looked_up() };
            edits.replace(&column.path, |_| value);
        }
        if table.role == Role::Read {
            edits.join_to(table, Join::new(attach.kind, source).on(condition));
            joined.push(table.id);
        }
    }
    let widened =
        |star: &&arelay_arel::StarUse| star.is_bare() && star.table_columns().any(|(id, _)| joined.contains(&id));
    names.stars.iter().filter(widened).for_each(|star| edits.expand(star, |_, _, column| Some(column)));
    Ok(edits.apply(statement)?)
}
