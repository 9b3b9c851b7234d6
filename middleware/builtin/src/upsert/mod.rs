//! Turns a plain INSERT into an upsert.
//!
//! ```toml
//! [middleware.upsert.tables.posts]
//! key       = ["id"]
//! update    = ["title"]
//! condition = "posts.score < excluded.score"
//! ```

use arelay_arel::{Conflict, Edits, Expr, Insert, Role, Statement, TableName};
use arelay_chain::{Context, Inspection, Middleware, Options, Refusal, Source, Traits};

use crate::policy::column_name::{inspect_expression, is_named, single_name};
use crate::policy::snippet::{anchored, over};

pub struct Upsert(Vec<Rule>);

struct Rule {
    table: TableName,
    /// The primary key by default.
    key: Option<Vec<String>>,
    /// Of these, those that the INSERT gives. By default, all that it gives but the key.
    update: Option<Vec<String>>,
    condition: Option<Expr>,
}

impl Upsert {
    pub fn new(options: &Options) -> Self {
        options.require(&["tables"]);
        let tables = options.table("tables");
        let rule = |name: &str| {
            let options = tables.table(name);
            let [key, update] = ["key", "update"].map(|key| options.parse_list(key, single_name));
            let condition = options.parse("condition", Expr::sql);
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
            let Some(insert) = statement.child_at_path(&table.owner).filter(|insert| !insert.is_upsert()) else {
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
            let mut given: Vec<_> = insert.listed_columns().into_iter().map(str::to_owned).collect();
            if given.is_empty() {
                let columns = table
                    .relation
                    .iter()
                    .flat_map(|relation| &relation.columns)
                    .take(table.source_width().unwrap_or(usize::MAX));
                given = columns.filter(|column| !column.generated).map(|column| column.name.clone()).collect();
            }
            let others = || given.iter().filter(|column| !key.contains(column)).cloned().collect();
            let update = rule.update.clone().unwrap_or_else(others);
            let mut conflict = Conflict::on(key.iter().map(String::as_str));
            for column in update.iter().filter(|column| given.contains(column)) {
                conflict = conflict.set_excluded(column);
            }
            // With nothing to change, the row is still counted and returned.
            if let Some(column) = update.first()
                && !conflict.updates()
            {
                conflict = conflict.set(column, table.table().col(column));
            }
            if !update.is_empty()
                && let Some(condition) = rule.condition.clone()
            {
                conflict = conflict.where_(over(anchored(condition, statement, schema)?, &rule.table.name, |name| {
                    table.table().col(name)
                }));
            }
            edits.change(&table.owner, |insert: Insert| insert.on_conflict(conflict));
        }
        Ok(edits.apply(statement)?)
    }

    fn inspect(&self, inspection: &Inspection) {
        for rule in &self.0 {
            let tables = inspection.table(&rule.table);
            if rule.key.is_none() && !tables.is_empty() && tables.iter().all(|table| table.primary_key.is_empty()) {
                inspection
                    .fault(&[&rule.table.name], format!("{} has no primary key; give the upsert a key", rule.table));
            }
            for column in rule.key.iter().chain(&rule.update).flatten() {
                inspection.column(&rule.table, column);
            }
            if let Some(condition) = &rule.condition {
                inspect_expression(condition, &rule.table, inspection);
            }
        }
    }
}
