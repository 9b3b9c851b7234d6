//! Caps the rows that a query returns.
//!
//! ```toml
//! [middleware.limit]
//! max = 100
//! ```

use arelay_arel::functions::least;
use arelay_arel::{Expr, Literal, Names, Statement, UnknownSchema};
use arelay_chain::{Context, Middleware, Options, Refusal, Source};

use crate::column_name::is_system;

pub struct Limit {
    max: i64,
}

impl Limit {
    pub fn new(options: &Options) -> Self {
        Self { max: options.number("max", 1..=i64::MAX as usize).unwrap_or(1000) as i64 }
    }
}

/// Whether the client wrote a query. `COPY table` is none, whatever an earlier middleware has made of it.
pub fn is_clients_query(context: &Context) -> Result<bool, Refusal> {
    Ok(!context.source().starts_with(&["copy"])
        || context.original()?.is_none_or(|original| original.outermost_select().is_some()))
}

impl Middleware for Limit {
    fn concerns(&self, source: Source) -> bool {
        ["select", "values", "table"].iter().any(|word| source.may_mention(word))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let Some(select) = statement.outermost_select() else { return Ok(()) };
        // Drivers and tools read the catalog, and break in silence on a part of it.
        let tables = Names::of_tables(statement, &UnknownSchema).tables;
        if (!tables.is_empty() && tables.iter().all(|table| is_system(&table.name))) || !is_clients_query(context)? {
            return Ok(());
        }
        if select.has_ties() {
            return Ok(statement.change_select(|select| select.wrapped("limited").take(self.max))?);
        }
        let cap: Expr = match select.limit().map(|own| (own.literal(), own)) {
            Some((Some(Literal::Integer(own)), _)) if own <= self.max => return Ok(()),
            None | Some((Some(Literal::Integer(_) | Literal::Null), _)) => self.max.into(),
            // LEAST ignores a null, which means no limit.
            Some((_, own)) => least([own.cast("bigint"), self.max.into()]),
        };
        Ok(statement.change_select(|select| select.take(cap))?)
    }
}
