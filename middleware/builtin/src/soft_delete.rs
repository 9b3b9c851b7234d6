//! Hides rows whose `deleted_at` is set, and makes DELETE set it.
//!
//! ```toml
//! [middleware.soft_delete]
//! column = "deleted_at"
//! tables = ["posts"]
//! ```

use arelay_arel::functions::current_timestamp;
use arelay_arel::{Delete, Edits, Merge, Role, Schema, Statement};
use arelay_chain::{Context, Middleware, Options, Refusal, Source, Traits};

use crate::scoped::{Scope, Scoped};

pub struct SoftDelete(Scoped);

impl SoftDelete {
    pub fn new(options: &Options) -> Self {
        Self(Scoped::new(options, "deleted_at"))
    }
}

impl Middleware for SoftDelete {
    fn traits(&self) -> Traits {
        Traits { filters: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (names, column) = (context.tables(statement)?, self.0.column.as_str());
        let mut edits = Edits::new(&names);
        let used = names.tables.iter().filter(|table| {
            !table.in_definition && !matches!(table.role, Role::Truncate | Role::CopyFrom | Role::Create | Role::Other)
        });
        for table in used {
            match self.0.of(table, context.schema()) {
                Scope::ByColumn => {}
                // A view that leaves the column out decides for itself what it shows, but must not purge.
                Scope::Blind(scoped)
                    if scoped == table.full_name() || matches!(table.role, Role::Delete | Role::Merge) =>
                {
                    let refusal =
                        Refusal::unsupported(format!("{} has no column {column} for the rows of {scoped}", table.name));
                    return Err(refusal.hint("Use a table or view that has the column."));
                }
                _ => continue,
            }
            edits.restrict(table, |rows| rows.col(column).is_null());
            edits.restrict_upsert(table, |rows| rows.col(column).is_null());
            match table.role {
                Role::Delete => {
                    edits.change(&table.owner, |delete: Delete| delete.into_update().set(column, current_timestamp()))
                }
                Role::Merge => edits
                    .change(&table.owner, |merge: Merge| merge.update_instead_of_delete(column, &current_timestamp())),
                _ => {}
            }
        }
        Ok(edits.apply(statement)?)
    }

    fn check(&self, schema: &dyn Schema) -> Vec<String> {
        self.0.check(schema)
    }
}
