//! Lets clients go on using the name that a column had, while others use its new one.
//!
//! ```toml
//! [middleware.rename_column]
//! columns = { "posts.name" = "title" }
//! ```

use arelay_arel::functions::{self, case_when};
use arelay_arel::{Edits, Expr, Kind, Names, Presumed, Renaming, Statement};
use arelay_chain::{Context, Inspection, Middleware, Options, Refusal, Source, Traits};

use crate::policy::column_name::{ColumnName, is_named, single_name};

pub struct RenameColumn {
    /// Each old name, with the new one.
    columns: Vec<(ColumnName, String)>,
    presumed: Presumed,
}

fn read_pair(old: &str, new: &str) -> Result<(ColumnName, String), String> {
    let (old, new): (ColumnName, _) = (old.parse()?, single_name(new)?);
    if old.column == new { Err("the new name is the old one".to_owned()) } else { Ok((old, new)) }
}

impl RenameColumn {
    pub fn new(options: &Options) -> Self {
        options.require(&["columns"]);
        let presumed = options.choice("star", &[("new", Presumed::New), ("old", Presumed::Old)]);
        Self { columns: options.map("columns", read_pair), presumed: presumed.unwrap_or(Presumed::New) }
    }

    /// `json_populate_record` and its kin drop a key that the table has no column for. Only the server sees the keys.
    fn check_json_keys(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (schema, names) = (context.schema(), Names::of_tables(statement, context.schema()));
        let mut edits = Edits::new(&names);
        for call in statement.query().kind(Kind::Function).all() {
            let Some((relation, json)) = call.populated().and_then(|(name, json)| Some((schema.table(&name)?, json)))
            else {
                continue;
            };
            let kind = if call.name().is_some_and(|name| name.starts_with("jsonb")) {
                "pg_catalog.jsonb"
            } else {
                "pg_catalog.json"
            };
            for (old, new) in self.columns.iter().filter(|(old, _)| schema.is_or_inherits(&relation, &old.table)) {
                let (absent, present) = match (relation.column(&old.column), relation.column(new)) {
                    (None, Some(_)) => (&old.column, new),
                    (Some(_), None) => (new, &old.column),
                    _ => continue,
                };
                let refusal = Refusal::unsupported(format!(
                    "the JSON has the key {absent}, which {} calls {present}",
                    relation.name
                ));
                let failure =
                    context.raise(refusal.hint("Keys in JSON are not renamed, so use the name that the table has."));
                // In lax mode, the path also looks into each item of an array.
                let path = Expr::from(format!("lax $.{}", serde_json::Value::from(absent.as_str())));
                edits.replace(&json.path(), move |value| {
                    let value = value.cast(kind);
                    let has_key =
                        functions::call("pg_catalog.jsonb_path_exists", [value.clone().cast("pg_catalog.jsonb"), path]);
                    case_when(has_key, failure.cast(kind)).otherwise(value)
                });
            }
        }
        Ok(edits.apply(statement)?)
    }
}

fn fills_rows_from_json(source: Source) -> bool {
    let names =
        ["json_populate_record", "json_populate_recordset", "jsonb_populate_record", "jsonb_populate_recordset"];
    names.iter().any(|name| source.may_mention(name))
}

impl Middleware for RenameColumn {
    /// A filter before it would not know the old name for the column that it protects.
    fn traits(&self) -> Traits {
        Traits { brings_tables: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        let names_one = |(old, new): &(ColumnName, String)| source.may_mention(&old.column) || source.may_mention(new);
        !source.is_session_control()
            && (self.presumed == Presumed::Old
                || fills_rows_from_json(source)
                || source.may_mention("natural")
                || self.columns.iter().any(names_one))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        if fills_rows_from_json(context.source()) {
            self.check_json_keys(statement, context)?;
        }
        let (schema, mut renamings) = (context.schema(), Vec::new());
        for table in Names::of_tables(statement, schema).tables.iter().filter(|table| table.is_used()) {
            for (old, new) in self.columns.iter().filter(|(old, _)| is_named(table, &old.table, schema)) {
                let renaming = table.relation.as_ref().and_then(|relation| Renaming::of(relation, &old.column, new));
                renamings.extend(renaming.filter(|renaming| !renamings.contains(renaming)));
            }
        }
        if !renamings.is_empty() {
            statement.accept_old_names(&renamings, self.presumed, schema)?;
        }
        Ok(())
    }

    fn inspect(&self, inspection: &Inspection) {
        if self.columns.is_empty() {
            inspection.fault(&["columns"], "it covers no table, because columns is empty");
        }
        for (old, new) in &self.columns {
            let tables = inspection.table(&old.table);
            if tables.iter().all(|table| table.column(&old.column).is_none()) {
                inspection.column(&old.table, new);
            } else if tables.iter().any(|table| table.column(&old.column).is_some() && table.column(new).is_some()) {
                let message = format!("{} has both {} and {new}, so nothing is renamed", old.table, old.column);
                inspection.warn(&[&old.table.name, &old.column], message);
            }
        }
    }
}
