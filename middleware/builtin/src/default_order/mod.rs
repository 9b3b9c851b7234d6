//! Orders the queries that have no order of their own.
//!
//! ```toml
//! [middleware.default_order]
//! tables = ["posts"]
//! by     = "id DESC NULLS LAST"    # the primary key by default
//! ```

use arelay_arel::{Expr, Kind, Names, Node, Ordering, Statement, TableName, TableUse};
use arelay_chain::{Context, Inspection, Middleware, Options, Refusal, Source};

use crate::limit::is_clients_query;
use crate::policy::column_name::{inspect_expression, is_named, is_system};
use crate::policy::snippet::{names_tables, over};

pub struct DefaultOrder {
    tables: Option<Vec<TableName>>,
    by: Option<Vec<Ordering>>,
    replace: bool,
}

impl DefaultOrder {
    pub fn new(options: &Options) -> Self {
        let (tables, by) = (options.parse_list("tables", str::parse), options.parse("by", Ordering::parse_list));
        Self { tables, by, replace: options.flag("replace").unwrap_or(false) }
    }

    /// None if the table lacks what it would be ordered by.
    fn keys(&self, table: &TableUse) -> Option<Vec<Ordering>> {
        let rows = table.table();
        let Some(by) = &self.by else {
            return Some(table.relation.as_ref()?.primary_key.iter().map(|name| rows.col(name).asc()).collect());
        };
        let lacks = |column: &Node| {
            table
                .relation
                .as_ref()
                .is_some_and(|relation| column.name().is_some_and(|name| relation.column(name).is_none()))
        };
        let key = |key: &Ordering| {
            let fits = !key.expr().query().kind(Kind::Attribute).all().iter().any(lacks);
            fits.then(|| key.clone().with_expr(over(key.expr(), &table.name.name, |name| rows.col(name))))
        };
        by.iter().map(key).collect()
    }
}

impl Middleware for DefaultOrder {
    fn traits(&self) -> arelay_chain::Traits {
        let brings_tables = self.by.iter().flatten().any(|key| names_tables(&key.expr().root()));
        arelay_chain::Traits { brings_tables, ..Default::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        // A sorted cursor cannot serve `WHERE CURRENT OF`.
        !source.starts_with(&["declare"]) && (source.may_mention("from") || source.may_mention("table"))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let plain =
            |select: &&arelay_arel::Select| !select.is_compound() && !select.is_distinct() && !select.is_grouped();
        let open =
            statement.outermost_select().filter(plain).filter(|select| self.replace || select.orderings().is_empty());
        if open.and_then(|select| select.first_table()).is_none_or(|first| is_system(first.name(), context.schema()))
            || !is_clients_query(context)?
        {
            return Ok(());
        }
        let schema = context.schema();
        let names = Names::of_tables(statement, schema);
        let listed = |table: &&TableUse| {
            self.tables.as_ref().is_none_or(|tables| tables.iter().any(|name| is_named(table, name, schema)))
        };
        let keys = names.first_table(statement).filter(listed).and_then(|table| self.keys(table));
        match keys.filter(|keys| !keys.is_empty() && !statement.is_summary(schema)) {
            Some(keys) => Ok(statement.change_select(|select| select.reorder(keys))?),
            None => Ok(()),
        }
    }

    fn inspect(&self, inspection: &Inspection) {
        let keys: Vec<_> = self.by.iter().flatten().map(Ordering::expr).collect();
        let Some(tables) = &self.tables else {
            for column in keys.iter().filter(|key| !names_tables(&key.root())).flat_map(Expr::column_names) {
                inspection.tables_with(&column);
            }
            return;
        };
        if tables.is_empty() {
            inspection.fault(&["tables"], "it covers no table, because tables is empty");
        }
        for name in tables {
            let found = inspection.table(name);
            if !found.is_empty() && keys.is_empty() && found.iter().all(|table| table.primary_key.is_empty()) {
                inspection.fault(&[&name.name], format!("{name} has no primary key to be ordered by; give by"));
            }
            keys.iter().for_each(|key| inspect_expression(key, name, inspection));
        }
    }
}
