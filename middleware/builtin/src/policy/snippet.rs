//! SQL from the configuration, on its way into a client's statement.

use arelay_arel::{Edits, Expr, Kind, Names, Node, Schema, Select, Statement};
use arelay_chain::{Inspection, Refusal};

pub fn names_tables(snippet: &Node) -> bool {
    snippet.query().kind(Kind::Table).exists()
}

/// Gives a schema to each table that one of the client's CTEs would otherwise stand in for.
/// Names for which `keep` holds are meant to be CTEs.
pub fn anchor(
    snippet: &mut Statement,
    client: &Statement,
    schema: &dyn Schema,
    keep: &dyn Fn(&str) -> bool,
) -> Result<(), Refusal> {
    let ctes: Vec<_> =
        client.query().kind(Kind::Cte).all().iter().filter_map(Node::name).filter(|name| !keep(name)).collect();
    if ctes.is_empty() {
        return Ok(());
    }
    let names = Names::of_tables(snippet, &arelay_arel::UnknownSchema);
    let mut edits = Edits::new(&names);
    for table in
        names.tables.iter().filter(|table| table.name.schema.is_none() && ctes.contains(&table.name.name.as_str()))
    {
        let hidden = || {
            Refusal::unsupported(format!("the CTE \"{}\" hides a table that is needed here", table.name))
                .hint("Rename the CTE.")
        };
        edits.rename(table, schema.table(&table.name).ok_or_else(hidden)?.table_name());
    }
    Ok(edits.apply(snippet)?)
}

pub fn anchored_select(snippet: Select, client: &Statement, schema: &dyn Schema) -> Result<Select, Refusal> {
    let mut snippet = Statement::from(snippet);
    anchor(&mut snippet, client, schema, &|_| false)?;
    Ok(snippet.try_into()?)
}

pub fn anchored(snippet: Expr, client: &Statement, schema: &dyn Schema) -> Result<Expr, Refusal> {
    if !names_tables(&snippet.root()) {
        return Ok(snippet);
    }
    Ok(anchored_select(Select::new().where_(snippet), client, schema)?.condition().unwrap_or_else(Expr::null))
}

/// An expression over the columns of `table`, with each of them replaced by what `column` gives.
pub fn over(snippet: Expr, table: &str, column: impl Fn(&str) -> Expr) -> Expr {
    snippet.map_columns(|qualifier, name| qualifier.is_none_or(|qualifier| qualifier == table).then(|| column(name)))
}

/// Reports the tables that a query names and that are not there. `defined` are names that the options give a meaning.
pub fn inspect_tables(snippet: &Statement, defined: &[&str], inspection: &Inspection) {
    for table in Names::of_tables(snippet, &arelay_arel::UnknownSchema).tables {
        if table.name.schema.is_some() || !defined.contains(&table.name.name.as_str()) {
            inspection.table(&table.name);
        }
    }
}
