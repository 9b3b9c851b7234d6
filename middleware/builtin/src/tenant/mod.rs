//! Keeps each tenant to its own rows, as row-level security with the policy `tenant_id = <context>` would,
//! and fills the column in.
//!
//! ```toml
//! [middleware.tenant]
//! column  = "tenant_id"
//! context = "tenant_id"
//! ```

mod writes;

use arelay_arel::{Edits, Role, Schema, Statement, TableUse, TypeCategory};
use arelay_chain::{Context, Inspection, Middleware, Options, Refusal, Source, Traits};

use crate::policy::blind_spots::Allowed;
use crate::policy::current_row;
use crate::policy::scoped::{Scope, Scoped};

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

    fn scope<'a, 'c: 'a>(
        &self,
        table: &TableUse,
        statement: &Statement,
        edits: &mut Edits<'a>,
        context: &mut Context<'c>,
    ) -> Result<(), Refusal> {
        let column = self.scoped.column.as_str();
        let is_positioned = current_row::is_positioned(table, statement);
        if !is_positioned && !matches!(table.role, Role::Insert | Role::CopyFrom) {
            edits.restrict(table, |rows| rows.col(column).eq(context.require(&self.key)));
        }
        match table.role {
            Role::Read => self.allowed.check_setval(statement, table)?,
            Role::Insert | Role::Update | Role::Merge | Role::CopyFrom => {
                self.check_writes(table, statement, edits, context)?
            }
            _ => {}
        }
        if is_positioned {
            let is_own = table.table().col(column).eq(context.require(&self.key));
            current_row::check(table, is_own, statement, edits, context)?;
        }
        Ok(())
    }

    fn check_truncate(&self, statement: &Statement, table: &TableUse, schema: &dyn Schema) -> Result<(), Refusal> {
        let cascades = statement.root().attribute("behavior").as_deref() == Some("DROP_CASCADE");
        let others = match &table.relation {
            Some(relation) if cascades => {
                schema.reachable(relation, |relation| [&relation.referenced_by[..], &relation.children].concat())
            }
            _ => Vec::new(),
        };
        let own = (!matches!(self.scoped.of(table, schema), Scope::Unscoped)).then(|| table.full_name());
        let mut emptied = own
            .into_iter()
            .chain(others.iter().filter(|other| self.scoped.covers(other, schema)).map(|other| other.table_name()));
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
        self.allowed.check_text(statement, context.schema())?;
        let (names, schema) = (context.tables(statement)?, context.schema());
        let mut edits = Edits::new(&names);
        for table in names.tables.iter().filter(|table| table.role != Role::Create) {
            let is_temporary =
                table.relation.as_ref().is_some_and(|relation| relation.is_temporary() && !relation.is_view());
            match (table.role, self.scoped.of(table, schema)) {
                // Such a table holds only what this session has put there.
                (Role::Truncate, _) if is_temporary => {}
                (Role::Truncate, _) if !self.allowed.has_table(table) => {
                    self.check_truncate(statement, table, schema)?
                }
                (Role::Truncate, _) | (_, Scope::Unscoped) => {}
                (role, _) if role == Role::Other || table.in_definition => {
                    self.allowed.check_definition(statement, table)?;
                    self.check_ddl(statement, table)?;
                }
                (_, Scope::ByColumn) => self.scope(table, statement, &mut edits, context)?,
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

    fn fills(&self, table: &TableUse, schema: &dyn Schema) -> Option<String> {
        matches!(self.scoped.of(table, schema), Scope::ByColumn).then(|| self.scoped.column.clone())
    }

    fn inspect(&self, inspection: &Inspection) {
        let name = &self.scoped.column;
        for table in self.scoped.inspect(inspection) {
            let Some(column) = table.column(name) else { continue };
            let category = inspection.details(&table).category(name);
            let is_compound =
                matches!(category, TypeCategory::Array | TypeCategory::Composite | TypeCategory::Geometric);
            if is_compound || matches!(column.type_name.as_str(), "json" | "xml") {
                let (table, kind) = (&table.name, &column.type_name);
                inspection.fault(
                    &[name],
                    format!("{table}.{name} has the type {kind}, which cannot be compared with a tenant"),
                );
            }
        }
    }
}
