//! Keeps each tenant to its own rows, as row-level security with the policy `tenant_id = <context>` would,
//! and fills the column in.
//!
//! ```toml
//! [middleware.tenant]
//! column  = "tenant_id"
//! context = "tenant_id"
//! ```

use arelay_arel::functions::case_when;
use arelay_arel::{Edits, Expr, Role, Schema, Statement, TableUse, Written};
use arelay_chain::{Context, Middleware, Options, Refusal, Source, Traits};

use crate::blind_spots::Allowed;
use crate::scoped::{Scope, Scoped};

pub struct Tenant {
    scoped: Scoped,
    key: String,
    allowed: Allowed,
}

impl Tenant {
    pub fn new(options: &Options) -> Self {
        let key = options.text("context").map_or_else(|| "tenant_id".to_owned(), |key| key.to_ascii_lowercase());
        Self { scoped: Scoped::new(options, "tenant_id"), key, allowed: Allowed::new(options) }
    }

    fn scope(&self, table: &TableUse, edits: &mut Edits, context: &mut Context) {
        let column = self.scoped.column.as_str();
        if !matches!(table.role, Role::Insert | Role::CopyFrom) {
            edits.restrict(table, |rows| rows.col(column).eq(context.require(&self.key)));
        }
        if !table.role.writes() || table.role == Role::Delete {
            return;
        }
        // Only the server knows what a parameter or an expression comes to, so it does the checking.
        let sql_type =
            table.relation.as_ref().and_then(|relation| relation.column(column)).map(|column| column.sql_type());
        let typed = move |value: Expr| sql_type.iter().fold(value, Expr::cast);
        let own = typed(context.require(&self.key));
        let refusal = |what: &str| Refusal::denied(format!("{what} of {} belongs to another tenant", table.name));
        let met =
            context.raise(refusal("the conflicting row").hint("Make the tenant's column a part of the unique key."));
        edits.restrict_upsert(table, |rows| case_when(rows.col(column).eq(&own), true).otherwise(met.is_null()));
        let foreign = typed(
            context.raise(refusal("a new row").hint(format!("Leave {column} out, or give it the context's value."))),
        );
        let fill = Some(own.clone());
        let check = Box::new(move |value| typed(value).when(&own, &own).otherwise(&foreign));
        edits.write_column(table, Written { column: column.to_owned(), fill, check });
    }

    fn check_truncate(&self, statement: &Statement, table: &TableUse, schema: &dyn Schema) -> Result<(), Refusal> {
        let cascades = statement.root().attribute("behavior").as_deref() == Some("DROP_CASCADE");
        let others = table.relation.iter().filter(|_| cascades).flat_map(|relation| {
            schema.reachable(relation, |relation| [&relation.referenced_by[..], &relation.children].concat())
        });
        let own = (!matches!(self.scoped.of(table, schema), Scope::Unscoped)).then(|| table.full_name());
        let mut emptied = own
            .into_iter()
            .chain(others.filter(|other| self.scoped.covers(other, schema)).map(|other| other.table_name()));
        emptied.try_for_each(|name| {
            self.allowed.require("truncate", format!("TRUNCATE would empty {name} for every tenant"))
        })
    }

    /// Refuses DDL after which the table would no longer be scoped as it is.
    fn check_ddl(&self, statement: &Statement, table: &TableUse) -> Result<(), Refusal> {
        let does = |action: &str| statement.query().attribute("subtype", action).exists();
        let renames = matches!(statement.root().type_name(), "RenameStmt" | "AlterObjectSchemaStmt");
        let changes_column =
            statement.mentions(&self.scoped.column) && (renames || does("AT_DropColumn") || does("AT_AlterColumnType"));
        let moves = renames && statement.root().attribute("subname").is_none();
        let leaves_list =
            self.scoped.tables.is_some() && (moves || does("AT_DropInherit") || does("AT_DetachPartition"));
        if changes_column || leaves_list {
            self.allowed.require("definitions", format!("this would take {} out of the policy", table.name))?;
        }
        Ok(())
    }
}

impl Middleware for Tenant {
    fn traits(&self) -> Traits {
        Traits { filters: true, locked: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        self.allowed.check_text(statement)?;
        let (names, schema) = (context.tables(statement)?, context.schema());
        let mut edits = Edits::new(&names);
        for table in names.tables.iter().filter(|table| table.role != Role::Create) {
            match (table.role, self.scoped.of(table, schema)) {
                (Role::Truncate, _) if !self.allowed.has_table(table) => {
                    self.check_truncate(statement, table, schema)?
                }
                (Role::Truncate, _) | (_, Scope::Unscoped) => {}
                (role, _) if role == Role::Other || table.in_definition => {
                    self.allowed.check_definition(statement, table)?;
                    self.check_ddl(statement, table)?;
                }
                (_, Scope::ByColumn) => self.scope(table, &mut edits, context),
                (_, Scope::Blind(_)) if self.allowed.has_table(table) => {}
                (_, Scope::Blind(scoped)) => {
                    let message =
                        format!("{} shows rows of {scoped} and has no column {}", table.name, self.scoped.column);
                    self.allowed.require(&table.name.name, message)?;
                }
            }
        }
        Ok(edits.apply(statement)?)
    }

    fn check(&self, schema: &dyn Schema) -> Vec<String> {
        self.scoped.check(schema)
    }
}
