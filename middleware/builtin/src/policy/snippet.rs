//! SQL from the configuration, on its way into a client's statement.

use arelay_arel::{Captures, Edits, Expr, Kind, Names, Node, Pattern, Schema, Select, Statement};
use arelay_chain::{Context, Inspection, Refusal};

/// An expression that may have `:context.key` in it.
pub fn value_pattern(sql: &str) -> Result<Pattern, String> {
    let pattern = Pattern::parse(sql).map_err(|error| error.to_string())?;
    if let Some((name, _)) = pattern.names().first() {
        return Err(format!(":{name} has no value here; did you mean :context.{name}?"));
    }
    if pattern.is_statement() {
        Err("expected an expression; a query needs parentheses".to_owned())
    } else {
        Ok(pattern)
    }
}

/// The expression of a [`value_pattern`]. Without one of its keys, the statement is refused.
pub fn with_context(pattern: &Pattern, context: &mut Context) -> Result<Expr, Refusal> {
    let filled = pattern.fill(&Captures::default(), &mut |key| Ok(context.require(&key.to_ascii_lowercase())))?;
    filled.root().to_expr().ok_or_else(|| Refusal::unsupported("expected an expression"))
}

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
