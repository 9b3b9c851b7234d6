//! Keeps each tenant to its own rows, as row-level security with the policy `tenant_id = <context>` would,
//! and fills the column in.
//!
//! ```toml
//! [middleware.tenant]
//! column  = "tenant_id"
//! context = "tenant_id"
//! ```

mod audit;
mod condition;
mod keys;
mod through;
mod writes;

use std::rc::Rc;

use arelay_arel::functions::case_when;
use arelay_arel::{Alteration, Edits, Role, Schema, Statement, TableName, TableUse, TypeCategory, Utility};
use arelay_chain::extension::Extension;
use arelay_chain::{Context, Inspection, Middleware, Options, Policy, Refusal, Source, Traits};

use self::condition::Access;
use self::through::{Route, Step, Through};
use crate::policy::blind_spots::Allowed;
use crate::policy::cascade::emptied_with;
use crate::policy::column_name::is_named;
use crate::policy::current_row;
use crate::policy::row_check::gather_rows;
use crate::policy::scoped::{Scope, Scoped};

pub struct Tenant {
    scoped: Scoped,
    key: String,
    /// The key with a list of further tenants that may be read.
    any_of: Option<String>,
    shared: Vec<TableName>,
    through: Through,
    checks_references: bool,
    keeps_on_null: bool,
    allowed: Allowed,
}

/// What the policy makes of one use of a table.
enum Reach {
    Unscoped,
    Scoped(Rc<Route>),
    /// It shows rows of this scoped table, and has nothing to tell them by.
    Blind(TableName),
}

impl Tenant {
    pub fn new(options: &Options) -> Self {
        let [key, any_of] = ["context", "any_of"].map(|name| options.text(name).map(|key| key.to_ascii_lowercase()));
        let key = key.unwrap_or_else(|| "tenant_id".to_owned());
        if any_of.as_ref().is_some_and(|any_of| any_of.is_empty() || *any_of == key) {
            options.fault("any_of", "the list needs a context key of its own");
        }
        Self {
            scoped: Scoped::new(options, "tenant_id"),
            key,
            any_of,
            shared: options.parse_list("shared", str::parse).unwrap_or_default(),
            through: Through::new(options),
            checks_references: options.choice("references", &[("ignore", false), ("check", true)]).unwrap_or(false),
            keeps_on_null: options.flag("keep_on_null").unwrap_or(false),
            allowed: Allowed::new(options),
        }
    }

    fn reach(&self, table: &TableUse, schema: &dyn Schema) -> Result<Reach, Refusal> {
        let by_column = || {
            let is_shared = self.shared.iter().any(|name| is_named(table, name, schema));
            Reach::Scoped(Rc::new(Route::Column { is_shared }))
        };
        let scope = self.scoped.of(table, schema);
        if self.through.is_empty() || table.is_real() {
            return Ok(match scope {
                Scope::Unscoped => Reach::Unscoped,
                Scope::ByColumn => by_column(),
                Scope::Blind(scoped) => Reach::Blind(scoped),
            });
        }
        let Some(relation) = &table.relation else {
            if schema.is_unknown() && self.through.may_list(&table.name) {
                return Err(Refusal::unsupported(format!(
                    "the keys of {} are not known without the catalog",
                    table.name
                )));
            }
            return Ok(if matches!(scope, Scope::ByColumn) { by_column() } else { Reach::Unscoped });
        };
        if self.scoped.skips(relation, schema) {
            return Ok(Reach::Unscoped);
        }
        Ok(match (scope, self.route(relation, schema)) {
            (Scope::ByColumn, _) => by_column(),
            (_, Ok(Some(route))) if !route.steps().is_empty() => Reach::Scoped(route),
            (Scope::Blind(scoped), _) => Reach::Blind(scoped),
            // DDL may be what adds the key.
            (_, Err(_)) if !table.is_used() => Reach::Blind(relation.table_name()),
            (_, Err(refusal)) => return Err(refusal),
            (Scope::Unscoped, Ok(_)) => {
                let mut below = schema.reached_by(table);
                if table.reaches_children() {
                    below.extend(schema.descendants_among(relation, |child| self.through.may_list(child)));
                }
                below
                    .iter()
                    .find(|other| self.protects(other, schema))
                    .map_or(Reach::Unscoped, |other| Reach::Blind(other.table_name()))
            }
        })
    }

    fn scope<'a, 'c: 'a>(
        &self,
        table: &TableUse,
        route: &Rc<Route>,
        statement: &Statement,
        edits: &mut Edits<'a>,
        context: &mut Context<'c>,
    ) -> Result<(), Refusal> {
        let (relation, is_positioned) = (table.relation.as_deref(), current_row::is_positioned(table, statement));
        let reads_more = self.any_of.is_some() || route.has_shared_rows();
        // As under row-level security, a row is locked only where it could be written.
        let access = match table.role {
            Role::Read if reads_more && statement.child_at_path(&table.path).is_some_and(|item| item.is_locked()) => {
                Access::Write
            }
            Role::Read | Role::CopyTo | Role::Merge => Access::Read,
            _ => Access::Write,
        };
        if !is_positioned && !matches!(table.role, Role::Insert | Role::CopyFrom) {
            let condition = self.condition(access, route, edits, context);
            edits.restrict(table, |rows| condition.on(route, relation, &|name| rows.col(name)));
        }
        if matches!(table.role, Role::Insert | Role::Update | Role::Merge | Role::CopyFrom) {
            if route.steps().is_empty() {
                self.check_writes(table, statement, edits, context)?;
            } else {
                self.check_route(table, route, edits, context)?;
            }
            self.check_references(table, route, edits, context)?;
        }
        if is_positioned || (table.role == Role::Merge && reads_more) {
            let rows = table.table();
            let is_own =
                self.condition(Access::Write, route, edits, context).on(route, relation, &|name| rows.col(name));
            if is_positioned {
                return current_row::check(table, is_own, statement, edits, context);
            }
            let refusal = Refusal::denied(format!("a row of {} that MERGE meets is not the tenant's own", table.name));
            edits.check_merged_rows(table, case_when(is_own, true).otherwise(context.raise(refusal).is_null()));
        }
        Ok(())
    }

    /// Whether the table's new rows are checked with subqueries.
    fn looks_up_parents(&self, table: &TableUse, schema: &dyn Schema) -> bool {
        let Ok(Reach::Scoped(route)) = self.reach(table, schema) else { return false };
        !route.steps().is_empty() || self.crossing_keys(table, &route, schema).is_ok_and(|keys| !keys.is_empty())
    }

    fn check_truncate(&self, statement: &Statement, table: &TableUse, schema: &dyn Schema) -> Result<(), Refusal> {
        let others = emptied_with(table, statement, schema);
        let own = (!matches!(self.reach(table, schema)?, Reach::Unscoped)).then(|| table.full_name());
        let mut emptied = own
            .into_iter()
            .chain(others.iter().filter(|other| self.protects(other, schema)).map(|other| other.table_name()));
        emptied.try_for_each(|name| {
            self.allowed.require("truncate", format!("TRUNCATE would empty {name} for every tenant"))
        })
    }

    /// Refuses DDL after which the table would no longer be scoped as it is.
    fn check_ddl(&self, statement: &Statement, table: &TableUse, reach: &Reach) -> Result<(), Refusal> {
        let root = statement.root();
        let (drops_column, moves) = (root.alters(Alteration::DropColumn), root.moves_object());
        let renames = matches!(root.utility(), Some(Utility::Rename | Utility::SetSchema));
        let changes_column = statement.mentions(&self.scoped.column)
            && (renames || drops_column || root.alters(Alteration::RetypeColumn));
        let leaves_list = self.scoped.tables.is_some() && (moves || root.alters(Alteration::LeaveParent));
        let is_lost = |Step { key, .. }: &Step| {
            moves
                || (root.alters(Alteration::DropConstraint) && statement.mentions(&key.name))
                || (drops_column && key.columns.iter().any(|column| statement.mentions(column)))
        };
        let loses_key = matches!(reach, Reach::Scoped(route) if route.steps().iter().any(is_lost));
        if changes_column || leaves_list || loses_key {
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
        if statement.root().utility() == Some(Utility::Lock) {
            return Ok(());
        }
        self.allowed.check_text(statement, context.schema())?;
        let schema = context.schema();
        if self.checks_references || !self.through.is_empty() {
            gather_rows(statement, context, |table| self.looks_up_parents(table, schema))?;
        }
        let names = context.tables(statement)?;
        let (mut edits, mut filtered) = (Edits::new(&names), Vec::new());
        for table in names.tables.iter().filter(|table| table.role != Role::Create) {
            let is_temporary =
                table.relation.as_ref().is_some_and(|relation| relation.is_temporary() && !relation.is_view());
            match (table.role, self.reach(table, schema)?) {
                // Such a table holds only what this session has put there.
                (Role::Truncate, _) if is_temporary => {}
                (Role::Truncate, _) if !self.allowed.has_table(table) => {
                    self.check_truncate(statement, table, schema)?
                }
                (Role::Truncate, _) | (_, Reach::Unscoped) => {}
                (role, reach) if role == Role::Other || table.in_definition => {
                    self.allowed.check_definition(statement, table)?;
                    self.check_ddl(statement, table, &reach)?;
                }
                (_, Reach::Scoped(route)) => {
                    self.scope(table, &route, statement, &mut edits, context)?;
                    filtered.push(table);
                }
                (_, Reach::Blind(_)) if self.allowed.has_table(table) => {}
                (_, Reach::Blind(scoped)) => {
                    let message =
                        format!("{} shows rows of {scoped} and has no column {}", table.name, self.scoped.column);
                    self.allowed.require(&table.name.name, message)?;
                }
            }
        }
        self.allowed.check_setval(statement, &filtered)?;
        Ok(edits.apply(statement)?)
    }

    fn inspect(&self, inspection: &Inspection) {
        let name = &self.scoped.column;
        for table in &self.shared {
            for shared in inspection.column(table, name).iter().filter(|shared| !self.scoped.covers(shared, inspection))
            {
                inspection.fault(&[&table.name], format!("{} is in shared, and is not scoped", shared.name));
            }
        }
        for table in self.through.inspect(inspection) {
            match self.route(&table, inspection) {
                Ok(Some(route)) if !route.steps().is_empty() => {}
                Ok(Some(_)) => {
                    inspection.warn(&[&table.name], format!("{} has {name}, so it needs no through", table.name))
                }
                Ok(None) => inspection.fault(&[&table.name], format!("{} is in both through and skip", table.name)),
                Err(refusal) => inspection.fault(&[&table.name], refusal.message),
            }
        }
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

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for Tenant {
    fn fills(&self, table: &TableUse, schema: &dyn Schema) -> Option<String> {
        matches!(self.scoped.of(table, schema), Scope::ByColumn).then(|| self.scoped.column.clone())
    }

    fn policy(&self) -> Option<&dyn Policy> {
        Some(self)
    }

    fn widened_key(&self) -> Option<(&str, &str)> {
        Some((&self.key, self.any_of.as_ref()?))
    }
}
