//! Keeps each tenant to its own rows, as row-level security with the policy `tenant_id = <context>` would,
//! and fills the column in.
//!
//! ```toml
//! [middleware.tenant]
//! root     = "clinics"   # or column = "tenant_id"
//! unlisted = "refuse"
//! ```
//!
//! `search` finds each table's `route` to its tenant. `condition` turns a route into SQL, which `writes` and `keys`
//! also hold new rows to.

mod audit;
mod condition;
mod inspect;
mod keys;
mod lookup;
mod ownership;
mod reach;
mod route;
mod search;
mod through;
mod writes;

use std::rc::Rc;

use arelay_arel::functions::case_when;
use arelay_arel::{Alteration, Edits, Role, Schema, Statement, Table, TableName, TableUse, Utility};
use arelay_chain::extension::Extension;
use arelay_chain::host::READ_ONLY_KEYS;
use arelay_chain::{Context, Inspection, Middleware, Options, Policy, Refusal, Source, Traits};

use self::condition::Access;
use self::lookup::{Lookup, Lookups};
use self::reach::Reach;
use self::route::Route;
use self::through::Through;
use crate::policy::blind_spots::Allowed;
use crate::policy::cascade::emptied_with;

use crate::policy::current_row;
use crate::policy::row_check::gather_rows;
use crate::policy::scoped::Scoped;

pub struct Tenant {
    scoped: Scoped,
    /// Whether the options give the column, and it is not just the usual one.
    names_column: bool,
    root: Option<TableName>,
    refuses_unlisted: bool,
    lookups: Lookups,
    key: String,
    /// The key whose value is a reason to stand aside.
    across: Option<String>,
    /// The key with a list of further tenants that may be read.
    any_of: Option<String>,
    shared: Vec<TableName>,
    through: Through,
    checks_references: bool,
    keeps_on_null: bool,
    allowed: Allowed,
}

impl Tenant {
    pub fn new(options: &Options) -> Self {
        let [key, any_of, across] =
            ["context", "any_of", "across"].map(|name| options.text(name).map(|key| key.to_ascii_lowercase()));
        let key = key.unwrap_or_else(|| "tenant_id".to_owned());
        if any_of.as_ref().is_some_and(|any_of| any_of.is_empty() || *any_of == key) {
            options.fault("any_of", "the list needs a context key of its own");
        }
        let is_taken = |name: &String| {
            name.is_empty()
                || *name == key
                || any_of.as_ref() == Some(name)
                || name == "chain"
                || READ_ONLY_KEYS.contains(&name.as_str())
        };
        if across.as_ref().is_some_and(is_taken) {
            options.fault("across", "the reason needs a context key of its own");
        }
        Self {
            scoped: Scoped::new(options, "tenant_id"),
            names_column: options.has("column"),
            root: options.parse("root", str::parse),
            refuses_unlisted: options.choice("unlisted", &[("allow", false), ("refuse", true)]).unwrap_or(false),
            lookups: Lookups::new(options),
            across,
            key,
            any_of,
            shared: options.parse_list("shared", str::parse).unwrap_or_default(),
            through: Through::new(options),
            checks_references: options.choice("references", &[("ignore", false), ("check", true)]).unwrap_or(false),
            keeps_on_null: options.flag("keep_on_null").unwrap_or(false),
            allowed: Allowed::new(options),
        }
    }

    fn scope<'a, 'c: 'a>(
        &self,
        table: &TableUse,
        (route, lookup): (&Rc<Route>, Option<Lookup>),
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
        if let (Some(relation), Some(column)) = (relation, route.column())
            && let Some(scale) = context.schema().details(relation).scale_of(relation.column(column))
        {
            context.limit_scale(&self.key, scale);
        }
        if let Some(lookup) = lookup {
            let (condition, keys) = self.optional_condition(access, route, edits, context);
            let is_own = |rows: &Table| condition.on(route, relation, &|name| rows.col(name));
            edits.restrict(table, |rows| lookup.condition(keys, rows).or(is_own(rows)));
        } else if !is_positioned && !matches!(table.role, Role::Insert | Role::CopyFrom) {
            let mut condition = self.condition(access, route, edits, context);
            if table.role == Role::Delete {
                condition = condition.with_orphans(route, context.schema());
            }
            edits.restrict(table, |rows| condition.on(route, relation, &|name| rows.col(name)));
        }
        if matches!(table.role, Role::Insert | Role::Update | Role::Merge | Role::CopyFrom) {
            match self.filled_column(table, route, context.schema()) {
                Some(column) => self.check_writes(table, column, statement, edits, context)?,
                None => self.check_route(table, route, edits, context)?,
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

    /// A new row of the root that took the context's value would be the tenant itself again.
    fn filled_column<'a>(&self, table: &TableUse, route: &'a Route, schema: &dyn Schema) -> Option<&'a str> {
        let is_root = table.relation.as_ref().is_some_and(|relation| self.is_root(relation, schema));
        if is_root { None } else { route.column() }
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
    fn check_ddl(&self, statement: &Statement, table: &TableUse, reach: &Reach, source: Source) -> Result<(), Refusal> {
        let root = statement.root();
        let (drops_column, moves) = (root.alters(Alteration::DropColumn), root.moves_object());
        let renames = matches!(root.utility(), Some(Utility::Rename | Utility::SetSchema));
        let changes_column = statement.mentions(&self.scoped.column)
            && (renames || drops_column || root.alters(Alteration::RetypeColumn));
        let leaves_list = self.scoped.tables.is_some() && (moves || root.alters(Alteration::LeaveParent));
        let loses_key = match reach {
            Reach::Scoped(route) if route.column() != Some(&self.scoped.column) => {
                let columns = route.columns();
                let keys = table.relation.iter().flat_map(|relation| &relation.foreign_keys);
                let mut used = keys.filter(|key| key.columns.iter().any(|column| columns.contains(column)));
                // A root follows only the keys that are always set.
                let allows_null = self.root.is_some() && source.may_mention("drop") && source.may_mention("null");
                moves
                    || (root.alters(Alteration::DropConstraint) && used.any(|key| statement.mentions(&key.name)))
                    || ((drops_column || allows_null) && columns.iter().any(|column| statement.mentions(column)))
            }
            _ => false,
        };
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
        if self.checks_references || self.follows_keys() {
            gather_rows(statement, context, |table| self.looks_up_parents(table, schema))?;
        }
        let may_look_up = self.lookups.may_apply(context.source());
        let names = if may_look_up { context.names(statement)? } else { context.tables(statement)? };
        let (mut edits, mut filtered) = (Edits::new(&names), Vec::new());
        for table in names.tables.iter().filter(|table| table.role != Role::Create) {
            let is_temporary =
                table.relation.as_ref().is_some_and(|relation| relation.is_temporary() && !relation.is_view());
            let reach = self.reach(table, schema)?;
            if table.is_used() && matches!(reach, Reach::Unscoped) {
                self.check_open(table, context)?;
            }
            match (table.role, reach) {
                // Such a table holds only what this session has put there.
                (Role::Truncate, _) if is_temporary => {}
                (Role::Truncate, _) if !self.allowed.has_table(table) => {
                    self.check_truncate(statement, table, schema)?
                }
                (Role::Truncate, _) | (_, Reach::Unscoped) => {}
                (role, reach) if role == Role::Other || table.in_definition => {
                    self.allowed.check_definition(statement, table)?;
                    self.check_ddl(statement, table, &reach, context.source())?;
                }
                (_, Reach::Scoped(route)) => {
                    let lookup = if may_look_up { self.lookups.find(table, statement, &names, schema) } else { None };
                    self.scope(table, (&route, lookup), statement, &mut edits, context)?;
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
        self.inspect_options(inspection);
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for Tenant {
    fn fills(&self, table: &TableUse, schema: &dyn Schema) -> Option<String> {
        let Ok(Reach::Scoped(route)) = self.reach(table, schema) else { return None };
        self.filled_column(table, &route, schema).map(str::to_owned)
    }

    fn policy(&self) -> Option<&dyn Policy> {
        Some(self)
    }

    fn widened_key(&self) -> Option<(&str, &str)> {
        Some((&self.key, self.any_of.as_ref()?))
    }

    fn across_key(&self) -> Option<(&str, &str)> {
        Some((&self.key, self.across.as_ref()?))
    }
}
