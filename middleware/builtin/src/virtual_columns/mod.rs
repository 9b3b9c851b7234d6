//! Columns that are computed when a statement names them.
//!
//! ```toml
//! [middleware.virtual_columns.columns]
//! "posts.comment_count" = "(SELECT count(*) FROM comments WHERE comments.post_id = posts.id)"
//! ```

use std::cell::RefCell;

use arelay_arel::{ColumnUse, Edits, Expr, Kind, Names, Schema, Select, Statement, TableUse};
use arelay_chain::{Context, Inspection, Middleware, Options, Refusal, Source, Traits};

use crate::policy::column_name::{ColumnName, inspect_expression, is_named};
use crate::policy::snippet::{anchored, inspect_tables, names_tables, over};

const RECORD_CLASS: &str = "_record_class";

pub struct VirtualColumns(Vec<(ColumnName, Expr)>);

impl VirtualColumns {
    pub fn new(options: &Options) -> Self {
        Self(options.map("columns", |name, sql| {
            Ok::<_, String>((name.parse()?, Expr::sql(sql).map_err(|error| error.to_string())?))
        }))
    }

    fn of<'a>(&'a self, table: &'a TableUse, schema: &'a dyn Schema) -> impl Iterator<Item = &'a (ColumnName, Expr)> {
        self.0.iter().filter(move |(name, _)| is_named(table, &name.table, schema))
    }

    /// Replaces the virtual columns that the statement names, and says whether there were any.
    fn replace(&self, statement: &mut Statement, schema: &dyn Schema) -> Result<bool, Refusal> {
        let hidden = |table: &TableUse| {
            let inherits = table
                .relation
                .as_ref()
                .is_none_or(|relation| !relation.parents.is_empty() || !relation.children.is_empty());
            self.of(table, schema)
                .map(|(name, _)| name.column.clone())
                .chain(inherits.then(|| RECORD_CLASS.to_owned()))
                .collect()
        };
        let names = Names::resolve_with(statement, schema, &hidden);
        let (mut edits, mut found) = (Edits::new(&names), false);
        for table in &names.tables {
            for (column, name) in names
                .columns_of(table)
                .filter(|(_, name)| table.relation.as_ref().is_none_or(|relation| relation.column(name).is_none()))
            {
                let value = match self.of(table, schema).find(|(defined, _)| defined.column == name) {
                    Some((defined, value)) => {
                        placed(anchored(value.clone(), statement, schema)?, &defined.table.name, table, column)
                    }
                    None if name == RECORD_CLASS => column.sibling("tableoid").cast("regclass").cast("text"),
                    None => continue,
                };
                edits.replace(&column.path, |_| value);
                found = true;
            }
        }
        edits.apply(statement)?;
        Ok(found)
    }
}

/// The expression over the row that `column` belongs to.
fn placed(value: Expr, own_name: &str, table: &TableUse, column: &ColumnUse) -> Expr {
    let renamed = table.table();
    let sibling = |name: &str| column.sibling(renamed.col(name).root().name().unwrap_or(name));
    let reference = column.table_reference().filter(|reference| *reference != own_name);
    let clashes = reference.is_some()
        && value
            .query()
            .filter(|node| node.kind() != Kind::Attribute && node.alias().or(node.name()) == reference)
            .exists();
    if !clashes {
        return over(value, own_name, sibling);
    }
    // The client's alias means something else inside, so the row goes in under the table's own name.
    let used = RefCell::new(std::collections::BTreeSet::new());
    let value = over(value, own_name, |name| {
        (used.borrow_mut().insert(name.to_owned()), arelay_arel::Table::new(own_name).col(name)).1
    });
    let row = Select::new().project(used.take().iter().map(|name| sibling(name).alias(name)));
    Select::new().project([value]).from(row.alias(own_name)).into()
}

impl Middleware for VirtualColumns {
    fn traits(&self) -> Traits {
        Traits { brings_tables: self.0.iter().any(|(_, value)| names_tables(&value.root())), ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        source.may_mention(RECORD_CLASS) || self.0.iter().any(|(name, _)| source.may_mention(&name.column))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        // One virtual column may name another, but no chain of them is longer than their list.
        for _ in 0..self.0.len().min(12) + 2 {
            if !self.replace(statement, context.schema())? {
                return Ok(());
            }
        }
        Err(Refusal::unsupported("a virtual column is defined by itself").hint("Break the cycle in the configuration."))
    }

    fn inspect(&self, inspection: &Inspection) {
        for (name, value) in &self.0 {
            inspection.table(&name.table);
            inspect_tables(&Select::new().project([value]).into(), &[], inspection);
            // One virtual column may name another.
            let is_virtual =
                |column: &str| column == RECORD_CLASS || self.0.iter().any(|(other, _)| other.column == column);
            let real = value.clone().map_columns(|_, column| is_virtual(column).then(Expr::null));
            inspect_expression(&real, &name.table, inspection);
        }
    }
}
