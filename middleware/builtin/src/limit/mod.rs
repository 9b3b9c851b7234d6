//! Caps the rows that a query returns.
//!
//! ```toml
//! [middleware.limit]
//! max       = 100
//! on_excess = "error"    # or "cut"
//! ```

use arelay_arel::functions::{case_when, count_all, least};
use arelay_arel::{Edits, Expr, Literal, Names, Select, Statement, Table, UnknownSchema};
use arelay_chain::{Context, Middleware, Options, Refusal, Source, sqlstate};

use crate::policy::column_name::is_system;

pub struct Limit {
    max: i64,
    fails_on_excess: bool,
}

impl Limit {
    pub fn new(options: &Options) -> Self {
        Self {
            max: options.number("max", 1..=i64::MAX as usize).unwrap_or(1000) as i64,
            fails_on_excess: options.choice("on_excess", &[("cut", false), ("error", true)]).unwrap_or(false),
        }
    }

    /// The server takes one row more than it may give, and counts them before it gives any.
    fn failing_on_excess(&self, select: Select, is_cursor: bool, name: &str, failure: Expr) -> Select {
        let has_excess = |rows: Select| Expr::from(rows.reproject([count_all()])).gt(self.max);
        let with_one_more = |select| capped(select, self.max.saturating_add(1));
        // `WHERE CURRENT OF` cannot find a row behind a CTE, so there the query is run twice.
        if is_cursor && select.is_locking() && !select.has_ties() {
            let counted = Select::from_source(with_one_more(select.clone().unlock()).alias(name));
            let own = select.limit().unwrap_or_else(Expr::null).cast("bigint");
            return select.take(case_when(has_excess(counted), failure.cast("bigint")).otherwise(own));
        }
        let is_whole = case_when(has_excess(Table::new(name).select()), failure.is_null()).otherwise(true);
        with_one_more(select).materialized_as(name).where_(is_whole)
    }
}

fn capped(select: Select, max: i64) -> Select {
    if select.has_ties() {
        return select.wrapped("limited").take(max);
    }
    match select.limit().map(|own| (own.literal(), own)) {
        None | Some((Some(Literal::Integer(_) | Literal::Null), _)) => select.take(max),
        // LEAST ignores a null, which means no limit.
        Some((_, own)) => select.take(least([own.cast("bigint"), max.into()])),
    }
}

/// Whether the client wrote a query. A write or `COPY table` is none, whatever a middleware has made of it.
pub fn is_clients_query(context: &Context) -> Result<bool, Refusal> {
    Ok(context.source().starts_with(&["select", "values", "table", "("])
        || context.original()?.is_none_or(|original| original.outermost_select().is_some()))
}

impl Middleware for Limit {
    /// The proxy follows a capped cursor only in statements that are parsed.
    fn concerns(&self, source: Source) -> bool {
        ["select", "values", "table"].iter().any(|word| source.may_mention(word))
            || source.starts_with(&["fetch", "move", "close"])
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let Some(select) = statement.outermost_select() else { return Ok(()) };
        // Drivers and tools read the catalog, and break in silence on a part of it.
        let names = Names::of_tables(statement, &UnknownSchema);
        let reads_catalog =
            !names.tables.is_empty() && names.tables.iter().all(|table| is_system(&table.name, context.schema()));
        let is_within =
            || matches!(select.limit().and_then(|own| own.literal()), Some(Literal::Integer(own)) if own <= self.max);
        if reads_catalog || !is_clients_query(context)? || (!select.has_ties() && is_within()) {
            return Ok(());
        }
        let hint = "Add a LIMIT, or run it as a user whose [[rule]] leaves this middleware out.";
        if self.fails_on_excess {
            let failure = context.raise(
                Refusal::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, format!("the result has more than {} rows", self.max))
                    .hint(hint),
            );
            let (name, is_cursor) = (Edits::new(&names).unique_name(), statement.cursor().is_some());
            return Ok(statement.change_select(|select| self.failing_on_excess(select, is_cursor, &name, failure))?);
        }
        if !context.source().starts_with(&["explain"]) {
            let warning = Refusal::new(
                sqlstate::WARNING,
                format!("the result has reached the cap of {} rows, and may have been cut", self.max),
            );
            context.cap_rows(self.max.unsigned_abs(), warning.hint(hint));
        }
        Ok(statement.change_select(|select| capped(select, self.max))?)
    }
}
