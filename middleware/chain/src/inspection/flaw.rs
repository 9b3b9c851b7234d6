//! What an inspection found, and the statements that it stops.

use std::sync::Arc;

use arelay_arel::{Names, Relation, Role, Schema, Statement, TableName, TableUse};

use crate::is_near;
use crate::options::Places;
use crate::{Link, Refusal};

/// Something wrong or doubtful in a middleware's options, given one database.
#[derive(Clone, Debug)]
pub struct Flaw {
    message: String,
    is_fault: bool,
    names: Vec<String>,
    line: usize,
    suspect: Option<Suspect>,
}

/// A name that matches nothing, so that what it was meant to cover is open.
#[derive(Clone, Debug)]
pub(super) enum Suspect {
    Table(TableName),
    /// Of one table, or of any.
    Column(Option<TableName>, String),
}

impl Flaw {
    pub(super) fn fault(names: &[&str], message: String, suspect: Option<Suspect>) -> Self {
        Self { message, is_fault: true, names: names.iter().map(|name| (*name).to_owned()).collect(), line: 0, suspect }
    }

    pub(super) fn warning(names: &[&str], message: String) -> Self {
        Self { is_fault: false, ..Self::fault(names, message, None) }
    }

    pub(super) fn placed(self, places: &Places) -> Self {
        Self { line: places.line_naming(&self.names), ..self }
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    /// False for a warning.
    pub fn is_fault(&self) -> bool {
        self.is_fault
    }

    /// Its line in the configuration.
    pub fn line(&self) -> usize {
        self.line
    }
}

impl Suspect {
    /// What is wrong, if this name was probably meant for the relation.
    fn meant_for(&self, relation: &Relation) -> Option<String> {
        match self {
            Self::Table(name) => {
                let schema_fits = name.schema.as_ref().is_none_or(|schema| is_near(schema, &relation.schema));
                let meant =
                    if name.schema.is_some() { relation.table_name().to_string() } else { relation.name.clone() };
                let is_meant = schema_fits && is_near(&name.name, &relation.name) && !relation.is(name);
                is_meant.then(|| format!("there is no table {name}; did you mean \"{meant}\"?"))
            }
            Self::Column(table, name) => {
                if table.as_ref().is_some_and(|table| !relation.is(table)) || relation.column(name).is_some() {
                    return None;
                }
                let near = relation.columns.iter().find(|column| is_near(name, &column.name))?;
                Some(format!("there is no column {}.{name}; did you mean \"{}\"?", relation.name, near.name))
            }
        }
    }
}

/// The relations whose rows a use of a table shows or changes, and the tables that those inherit from.
fn family(table: &TableUse, schema: &dyn Schema) -> Vec<Arc<Relation>> {
    let reached: Vec<_> = table.relation.iter().cloned().chain(schema.reached_by(table)).collect();
    let ancestors: Vec<_> = reached.iter().flat_map(|relation| schema.ancestors(relation)).collect();
    reached.into_iter().chain(ancestors).filter(|relation| !relation.is_system() && !relation.is_temporary()).collect()
}

/// Why a middleware with these flaws cannot be trusted with the statement.
pub(crate) fn refusal_for(flaws: &[Flaw], link: &Link, statement: &Statement, schema: &dyn Schema) -> Option<Refusal> {
    let first = flaws.iter().find(|flaw| flaw.is_fault)?;
    let traits = link.middleware.traits();
    // Only a middleware that protects data does harm by missing a table.
    let guarding = if traits.filters || traits.locked { flaws } else { &[] };
    let hint =
        |flaw: &Flaw| format!("Correct line {} of arelay's configuration; `arelay check` lists its faults.", flaw.line);
    // DDL passes, because it may be what mends the fault.
    let names = Names::of_tables(statement, schema);
    for table in names.tables.iter().filter(|table| !matches!(table.role, Role::Create | Role::Other)) {
        let family = family(table, schema);
        for flaw in guarding {
            let meant = family.iter().find_map(|relation| flaw.suspect.as_ref()?.meant_for(relation));
            if let Some(message) = meant {
                return Some(Refusal::denied(message).hint(hint(flaw)));
            }
        }
        if link.is_strict() && !family.is_empty() {
            return Some(
                Refusal::denied(&first.message)
                    .hint(format!("{} With strict = true, a fault refuses statements.", hint(first))),
            );
        }
    }
    None
}
