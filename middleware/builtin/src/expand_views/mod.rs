//! Puts a view's definition in its place, so that the policies after this apply to the tables in it.
//!
//! ```toml
//! chain = ["expand_views", "soft_delete", "tenant"]
//! ```

use std::sync::Arc;

use arelay_arel::functions::{call, case_when};
use arelay_arel::{Edits, Expr, Names, Refers, Relation, Role, Select, Statement, Table, TableUse, quote_identifier};
use arelay_chain::extension::Extension;
use arelay_chain::{Context, Middleware, Options, Refusal, Source, Traits, needs_expanding, sqlstate};

use crate::policy::snippet::anchored_select;

/// Views that each read the one before twice would grow without end.
const MOST_VIEWS: usize = 500;
const MOST_LAYERS: usize = 40;

pub struct ExpandViews;

impl ExpandViews {
    pub fn new(_options: &Options) -> Self {
        Self
    }
}

fn wanted<'a>(names: &'a Names, context: &Context) -> Vec<(&'a TableUse, &'a Arc<Relation>)> {
    // The server refuses a sample of a view.
    let is_read =
        |table: &&TableUse| table.role == Role::Read && table.is_used() && !table.is_real() && !table.is_sampled();
    let views = names.tables.iter().filter(is_read).filter_map(|table| Some((table, table.relation.as_ref()?)));
    views.filter(|(_, view)| needs_expanding(view, context.later_links(), context.schema())).collect()
}

/// A true condition that the server takes only from a client who may read these columns of the view.
fn right_to_read(table: &TableUse, view: &Relation, names: &Names, alias: &str) -> Expr {
    let rows = Table::from(view.table_name()).alias_as(alias).real();
    let starred = names.stars.iter().flat_map(|star| star.table_columns()).filter(|(id, _)| *id == table.id);
    let used: Vec<_> = starred.map(|(_, name)| name).chain(names.columns_of(table).map(|(_, name)| name)).collect();
    let is_whole = names.columns.iter().any(|column| column.refers == Refers::Row(table.id));
    let columns = view.columns.iter().filter(|column| is_whole || used.contains(&column.name.as_str()));
    !Select::new().from(&rows).project(columns.map(|column| rows.col(&column.name))).where_(false.into()).exists()
}

/// The row of a subquery is a mere record, so it is given the view's type. In an outer join it may be null.
fn keep_row_type(table: &TableUse, view: &Relation, names: &Names, edits: &mut Edits) {
    let row_type = format!("{}.{}", quote_identifier(&view.schema), quote_identifier(&view.name));
    let is_row = |name: &str| name == table.reference() || name == "*";
    for column in names.columns.iter().filter(|column| column.refers == Refers::Row(table.id) && is_row(&column.name)) {
        let row_type = row_type.clone();
        edits.replace(&column.path, move |row| {
            case_when(call("pg_catalog.num_nulls", [&row]).eq(0), row.cast(row_type.as_str())).end()
        });
    }
}

fn expand(statement: &mut Statement, context: &Context) -> Result<(), Refusal> {
    let (names, schema) = (context.names(statement)?, context.schema());
    let (mut edits, views) = (Edits::new(&names), wanted(&names, context));
    for (table, view) in &views {
        let details = schema.details(view);
        let unknown = || Refusal::unsupported(format!("the definition of {} is not known", table.name));
        let about = details.view.as_ref().ok_or_else(unknown)?;
        let definition = anchored_select(about.query()?, statement, schema)?;
        let columns = view.columns.iter().map(|column| column.name.as_str());
        let rows = definition.alias(&edits.unique_name()).columns(columns);
        let query = Select::from_source(rows).where_(right_to_read(table, view, &names, &edits.unique_name()));
        // OFFSET keeps the client's conditions from seeing the rows that the view leaves out.
        edits.replace_view(table, if about.is_barrier { query.skip(0) } else { query });
        keep_row_type(table, view, &names, &mut edits);
    }
    Ok(edits.apply(statement)?)
}

impl Middleware for ExpandViews {
    fn traits(&self) -> Traits {
        Traits { brings_tables: true, locked: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let mut count = 0;
        for _ in 0..MOST_LAYERS {
            let found = wanted(&context.tables(statement)?, context).len();
            count += found;
            if found == 0 {
                return Ok(());
            } else if count > MOST_VIEWS {
                break;
            }
            expand(statement, context)?;
        }
        let refusal = Refusal::new(
            sqlstate::STATEMENT_TOO_COMPLEX,
            "the statement has too many views, or too many layers of them, to expand",
        );
        Err(refusal.hint("Read from the tables, or from simpler views."))
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for ExpandViews {
    fn expands_views(&self) -> bool {
        true
    }
}
