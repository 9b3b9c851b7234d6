//! Turns a plain INSERT into an upsert.
//!
//! ```toml
//! [middleware.upsert.tables.posts]
//! key       = ["id"]
//! update    = ["title"]
//! condition = "posts.score < excluded.score"
//! ```

use arelay_arel::{Conflict, Edits, Expr, Insert, Role, Schema, Statement, TableName};
use arelay_chain::{Context, Middleware, Options, Refusal, Source, Traits};

use crate::column_name::{ColumnName, is_named};
use crate::snippet::{anchored, over};

pub struct Upsert(Vec<Rule>);

struct Rule {
    table: TableName,
    /// The primary key by default.
    key: Option<Vec<String>>,
    /// By default, the other columns that the INSERT gives.
    update: Option<Vec<String>>,
    condition: Option<Expr>,
}

impl Upsert {
    pub fn new(options: &Options) -> Self {
        options.require(&["tables"]);
        let tables = options.table("tables");
        let rule = |name: &str| {
            let options = tables.table(name);
            let (key, update, condition) =
                (options.list("key"), options.list("update"), options.parse("condition", Expr::sql));
            Some(Rule { table: name.parse().map_err(|error| options.fault("", error)).ok()?, key, update, condition })
        };
        Self(tables.keys().into_iter().filter_map(rule).collect())
    }
}

impl Middleware for Upsert {
    /// The update that it adds reaches existing rows, so filters must come after it.
    fn traits(&self) -> Traits {
        Traits { brings_tables: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        source.may_mention("insert")
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (names, schema) = (context.tables(statement)?, context.schema());
        let mut edits = Edits::new(&names);
        for table in names.tables.iter().filter(|table| table.role == Role::Insert && !table.in_definition) {
            let Some(rule) = self.0.iter().find(|rule| is_named(table, &rule.table, schema)) else { continue };
            let Some(insert) =
                statement.child_at_path(&table.owner).filter(|insert| insert.child("on_conflict_clause").is_none())
            else {
                continue;
            };
            let key = rule
                .key
                .clone()
                .or_else(|| Some(table.relation.as_ref()?.primary_key.clone()))
                .filter(|key| !key.is_empty());
            let key = key.ok_or_else(|| {
                Refusal::unsupported(format!("{} has no primary key", table.name)).hint("Give the upsert a key.")
            })?;
            let mut given: Vec<_> =
                insert.children_in("cols").iter().filter_map(|column| column.name()).map(str::to_owned).collect();
            if given.is_empty() {
                let columns = table
                    .relation
                    .iter()
                    .flat_map(|relation| &relation.columns)
                    .take(table.source_width().unwrap_or(usize::MAX));
                given = columns.filter(|column| !column.generated).map(|column| column.name.clone()).collect();
            }
            let update = rule
                .update
                .clone()
                .unwrap_or_else(|| given.into_iter().filter(|column| !key.contains(column)).collect());
            let mut conflict = update
                .iter()
                .fold(Conflict::on(key.iter().map(String::as_str)), |conflict, column| conflict.set_excluded(column));
            if let Some(condition) = rule.condition.clone().filter(|_| !update.is_empty()) {
                conflict = conflict.where_(over(anchored(condition, statement, schema)?, &rule.table.name, |name| {
                    table.table().col(name)
                }));
            }
            edits.change(&table.owner, |insert: Insert| insert.on_conflict(conflict));
        }
        Ok(edits.apply(statement)?)
    }

    fn check(&self, schema: &dyn Schema) -> Vec<String> {
        let columns = |rule: &Rule| {
            rule.key
                .iter()
                .chain(&rule.update)
                .flatten()
                .map(|column| ColumnName { table: rule.table.clone(), column: column.clone() })
                .collect::<Vec<_>>()
        };
        self.0.iter().flat_map(columns).filter_map(|column| column.fault(schema)).collect()
    }
}
