//! Spells `*` out without some columns, so that they can be dropped under a running application.
//!
//! ```toml
//! [middleware.ignored_columns]
//! columns   = ["authors.email"]
//! enumerate = true
//! ```

use arelay_arel::{Edits, Schema, Statement, TableUse, TokenKind};
use arelay_chain::{Context, Middleware, Options, Refusal, Source, Traits};

use crate::column_name::{ColumnName, is_named, missing_table};

pub struct IgnoredColumns {
    columns: Vec<ColumnName>,
    enumerate: bool,
}

impl IgnoredColumns {
    pub fn new(options: &Options) -> Self {
        let enumerate = options.flag("enumerate").unwrap_or(false);
        options.require(if enumerate { &[] } else { &["columns"] });
        Self { columns: options.parse_list("columns", str::parse).unwrap_or_default(), enumerate }
    }

    fn of<'a>(&'a self, table: &'a TableUse, schema: &'a dyn Schema) -> impl Iterator<Item = &'a str> {
        self.columns.iter().filter(move |name| is_named(table, &name.table, schema)).map(|name| name.column.as_str())
    }
}

impl Middleware for IgnoredColumns {
    fn traits(&self) -> Traits {
        Traits { filters: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        source.tokens().any(|token| token.kind == TokenKind::Symbol(b'*')) || source.may_mention("table")
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (names, schema) = (context.names(statement)?, context.schema());
        let affected = |table: &TableUse| {
            (self.enumerate && table.relation.as_ref().is_some_and(|relation| !relation.is_system()))
                || self.of(table, schema).next().is_some()
        };
        let mut edits = Edits::new(&names);
        for star in names
            .stars
            .iter()
            .filter(|star| star.table_columns().any(|(id, _)| names.tables.get(id).is_some_and(affected)))
        {
            edits.expand(star, |table, name, column| {
                let is_new = table.relation.as_ref().is_some_and(|relation| {
                    relation.column(name).is_some_and(|column| column.number > schema.last_column(relation))
                });
                (!is_new && !self.of(table, schema).any(|ignored| ignored == name)).then_some(column)
            });
        }
        // `mask` spells out the star of a write.
        for (path, name) in &names.spelled_out {
            let mut ignoring =
                names.tables.iter().filter(|table| self.of(table, schema).any(|ignored| ignored == name));
            if ignoring.any(|table| names.columns_of(table).any(|(column, _)| column.path.is_within(path))) {
                edits.remove_projection(path);
            }
        }
        Ok(edits.apply(statement)?)
    }

    /// The columns themselves may be gone already.
    fn check(&self, schema: &dyn Schema) -> Vec<String> {
        self.columns.iter().filter_map(|name| missing_table(&name.table, schema)).collect()
    }
}
