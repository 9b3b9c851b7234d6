//! Makes a table's name mean another table or a query, under the same alias.
//!
//! ```toml
//! [middleware.replace_table.tables]
//! articles = "posts"
//! popular  = "SELECT * FROM posts WHERE score > 2"
//! ```

use arelay_arel::{Clause, Edits, Kind, Names, Role, Schema, Select, Statement, TableName, TableUse, UnknownSchema};
use arelay_chain::{Context, Inspection, Middleware, Options, Refusal, Source, Traits};

use crate::policy::snippet::{anchored_select, inspect_tables};

enum Replacement {
    Table(TableName),
    Query(Box<Select>),
}

pub struct ReplaceTable(Vec<(TableName, Replacement)>);

impl ReplaceTable {
    pub fn new(options: &Options) -> Self {
        options.require(&["tables"]);
        Self(options.map("tables", |from, to| {
            let replacement =
                to.parse().map(Replacement::Table).or_else(|_| Select::parse(to).map(Box::new).map(Replacement::Query));
            Ok::<_, arelay_arel::Error>((from.parse()?, replacement?))
        }))
    }

    fn find(&self, table: &TableUse, schema: &dyn Schema) -> Option<&Replacement> {
        // The table that is replaced need not exist, so the catalog is asked only to tell schemas apart.
        let means = |from: &TableName| match (&from.schema, &table.name.schema) {
            _ if !from.matches(table.name.schema.as_deref(), &table.name.name) => false,
            (Some(own), None) => {
                !schema.has(own, &from.name) || schema.table(&table.name).is_none_or(|relation| relation.is(from))
            }
            _ => true,
        };
        self.0
            .iter()
            .find(|(from, _)| !matches!(table.role, Role::Create | Role::Other) && means(from))
            .map(|(_, to)| to)
    }
}

impl Middleware for ReplaceTable {
    fn traits(&self) -> Traits {
        Traits { brings_tables: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        self.0.iter().any(|(from, _)| source.may_mention(&from.name))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let schema = context.schema();
        // Only grouping needs the replaced table's key.
        let groups =
            statement.query().outside_lists().filter(|node| node.as_clause() == Some(Clause::GroupBy)).exists();
        let names = Names::resolve(statement, if groups { schema } else { &UnknownSchema });
        let mut edits = Edits::new(&names);
        for (table, replacement) in names.tables.iter().filter_map(|table| Some((table, self.find(table, schema)?))) {
            match replacement {
                Replacement::Table(to) => {
                    let hidden = statement.query().kind(Kind::Cte).name(&to.name).exists();
                    edits.rename(
                        table,
                        hidden.then(|| schema.table(to)).flatten().map_or(to.clone(), |relation| relation.table_name()),
                    );
                }
                Replacement::Query(query) => {
                    let query = anchored_select(Select::clone(query), statement, schema)?;
                    edits.replace_source(table, |_| query);
                }
            }
        }
        Ok(edits.apply(statement)?)
    }

    fn inspect(&self, inspection: &Inspection) {
        for (_, replacement) in &self.0 {
            match replacement {
                Replacement::Table(to) => drop(inspection.table(to)),
                Replacement::Query(query) => inspect_tables(&Select::clone(query).into(), &[], inspection),
            }
        }
    }
}
