//! Lets clients go on using the name that a column had, while others use its new one.
//!
//! ```toml
//! [middleware.rename_column]
//! columns = { "posts.name" = "title" }
//! ```

use arelay_arel::{Names, Presumed, Renaming, Statement};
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
}

impl Middleware for RenameColumn {
    /// A filter before it would not know the old name for the column that it protects.
    fn traits(&self) -> Traits {
        Traits { brings_tables: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        let names_one = |(old, new): &(ColumnName, String)| source.may_mention(&old.column) || source.may_mention(new);
        !source.is_session_control()
            && (self.presumed == Presumed::Old || source.may_mention("natural") || self.columns.iter().any(names_one))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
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
