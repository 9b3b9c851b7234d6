//! Puts an expression in the place of a column, wherever the column could be read.
//!
//! ```toml
//! [middleware.mask]
//! columns = { "authors.email" = "left(email, 1) || '***'" }
//! ```

mod fit;
mod masks;
mod source;
mod target;
mod write_back;

use std::sync::Arc;

use arelay_arel::{
    Edits, Expr, Kind, Names, Refers, Relation, Role, Schema, Statement, Table, TableName, TableUse, Utility,
};
use arelay_chain::extension::Extension;
use arelay_chain::{
    Context, Coverage, Inspection, Middleware, Options, Policy, Refusal, ServerError, Source, Traits, sqlstate,
};

use self::masks::Masks;
use self::source::Sources;
use crate::policy::blind_spots::Allowed;
use crate::policy::column_name::{ColumnName, inspect_expression};
use crate::policy::snippet::names_tables;

pub struct Mask {
    columns: Vec<(ColumnName, Expr)>,
    allowed: Allowed,
}

/// The catalog says only that a view has some whole row, and its query says whose.
fn reads_whole_row(reader: &Relation, table: &Relation, schema: &dyn Schema) -> bool {
    if !reader.reads_whole_rows {
        return false;
    }
    let query = schema.details(reader).view.as_ref().and_then(|view| view.query().ok());
    let (Some(statement), false) = (query.map(Statement::from), reader.has_rules) else { return true };
    let names = Names::resolve(&statement, schema);
    // A join's row has those of its tables.
    let is_unclear = statement.query().kind(Kind::Join).filter(|join| join.alias().is_some()).exists()
        || names.is_too_wide()
        || names.columns.iter().any(|column| column.refers == Refers::Unknown || !column.certain);
    let mut uses = names.tables.iter().filter(|used| used.relation.as_ref().is_none_or(|own| own.oid == table.oid));
    is_unclear
        || uses.any(|used| {
            names.stars_of(used).next().is_some()
                || names.uses_of(used).any(|column| column.refers == Refers::Row(used.id))
        })
}

impl Mask {
    pub fn new(options: &Options) -> Self {
        options.require(&["columns"]);
        let columns = options.map("columns", |name, sql| {
            Ok::<_, String>((name.parse()?, Expr::sql(sql).map_err(|error| error.to_string())?))
        });
        Self { columns, allowed: Allowed::new(options) }
    }

    /// The masked column that a view or a rule reads, at any depth. `below` is all that it reaches.
    fn read_behind(
        &self,
        top: Option<&Arc<Relation>>,
        below: &[Arc<Relation>],
        schema: &dyn Schema,
    ) -> Result<Option<ColumnName>, Refusal> {
        let is_reached = |relation: &Relation| below.iter().any(|other| other.oid == relation.oid);
        for reader in top.into_iter().chain(below).filter(|reader| !reader.is_system()) {
            for read in &reader.reads {
                let Some(relation) = schema.table(&read.table).filter(|relation| is_reached(relation)) else {
                    continue;
                };
                let masks = Masks::of(&self.columns, &read.table, Some(&relation), schema)?;
                let is_read = |name: &&ColumnName| {
                    read.columns.contains(&name.column) || reads_whole_row(reader, &relation, schema)
                };
                if let Some(name) = masks.columns().find(is_read) {
                    return Ok(Some(name.clone()));
                }
            }
        }
        Ok(None)
    }

    /// Refuses the ways around the masks, and gives those of the table itself.
    fn masks_for(&self, table: &TableUse, statement: &Statement, context: &mut Context) -> Result<Masks, Refusal> {
        let schema = context.schema();
        self.allowed.check_statistics(table, "masked columns", schema)?;
        if let Some(column) = self.read_behind(table.relation.as_ref(), &schema.reached_by(table), schema)? {
            self.allowed.require(&table.name.name, format!("{} reads the masked column {column}", table.name))?;
        }
        let masks = Masks::of(&self.columns, &table.name, table.relation.as_deref(), schema)?;
        // A failed constraint quotes the row, also when it is written through a view.
        let indirect = table.relation.as_ref().is_some_and(|relation| !relation.reads.is_empty());
        if table.role.writes() && (indirect || !masks.is_empty()) {
            context.hide_error_detail();
        }
        if !masks.is_empty() && !table.is_used() {
            self.allowed
                .require("definitions", format!("a definition on {} could reveal its masked columns", table.name))?;
            return Ok(Masks::default());
        }
        masks.anchored(statement, schema)
    }

    /// Whether the table may hold masked values, as far as the catalog has been read.
    fn may_cover(&self, table: &TableName, schema: &dyn Schema) -> bool {
        self.columns.iter().any(|(name, _)| {
            let masked = schema.relation(name.table.schema.as_deref().or(table.schema.as_deref()), &name.table.name);
            let family = masked
                .iter()
                .cloned()
                .chain(masked.iter().flat_map(|masked| schema.descendants_among(masked, |_| false)));
            name.table.name == table.name || family.into_iter().any(|relation| relation.children.contains(table))
        })
    }
}

impl Middleware for Mask {
    fn traits(&self) -> Traits {
        let brings_tables = self.columns.iter().any(|(_, mask)| names_tables(&mask.root()));
        Traits { filters: true, locked: true, brings_tables, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        self.allowed.check_text(statement, context.schema())?;
        let (names, schema) = (context.names(statement)?, context.schema());
        let harmless = matches!(
            statement.root().utility(),
            Some(
                Utility::Lock
                    | Utility::Vacuum
                    | Utility::Grant
                    | Utility::CreateTable
                    | Utility::Truncate
                    | Utility::Refresh
            )
        );
        // A failed constraint quotes its row, whoever wrote that.
        if names.tables.iter().any(|table| table.is_real() && table.role.writes()) {
            context.hide_error_detail();
        }
        let mut masked = Vec::new();
        for table in names.tables.iter().filter(|table| {
            table.role != Role::Create && !table.is_real() && !harmless && !self.allowed.has_table(table)
        }) {
            let masks = self.masks_for(table, statement, context)?;
            if !masks.is_empty() {
                masked.push((table, masks));
            }
        }
        if masked.is_empty() {
            return Ok(());
        }
        let (mut edits, sources) = (Edits::new(&names), Sources::new(statement, &names));
        for both @ (table, masks) in &masked {
            if table.role.writes() {
                target::mask(table, masks, statement, &names, &mut edits)?;
                write_back::keep_stored(both, &masked, statement, &names, &mut edits, context);
            } else {
                sources.mask(table, masks, &mut edits, schema)?;
            }
        }
        let written: Vec<_> = masked.iter().filter(|(table, _)| table.role.writes()).collect();
        let masks_of = |id: usize| written.iter().find(|(table, _)| table.id == id).map(|(_, masks)| masks);
        for star in names.stars.iter().filter(|star| star.table_columns().any(|(id, _)| masks_of(id).is_some())) {
            edits.expand(star, |table, name, column| {
                let Some(masks) = masks_of(table.id) else { return Some(column) };
                let row = Table::new(column.root().table().map_or(table.reference(), |(qualifier, _)| qualifier));
                let value = masks.value(name, |name| row.col(name));
                let named = if masks.has(name) { star.table_reference() } else { None };
                Some(target::unless_absent(value, named, table, statement))
            });
        }
        Ok(edits.apply(statement)?)
    }

    fn inspect(&self, inspection: &Inspection) {
        if self.columns.is_empty() {
            inspection.fault(&["columns"], "it covers no table, because columns is empty");
        }
        for (name, mask) in &self.columns {
            if !inspection.column(&name.table, &name.column).is_empty() {
                inspect_expression(mask, &name.table, inspection);
            }
        }
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for Mask {
    /// A cascade, a trigger or a function can write a masked table, and a failed constraint quotes its row.
    fn on_error(&self, error: &mut ServerError, schema: &dyn Schema) {
        let quotes_row = error.code.starts_with(sqlstate::class::INTEGRITY_CONSTRAINT_VIOLATION)
            || error.code.starts_with(sqlstate::class::WITH_CHECK_OPTION_VIOLATION);
        let is_masked = error.table.as_ref().is_some_and(|table| self.may_cover(table, schema));
        error.hides_detail |= quotes_row && (error.is_nested || is_masked);
    }

    fn policy(&self) -> Option<&dyn Policy> {
        Some(self)
    }
}

impl Policy for Mask {
    fn coverage(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Coverage {
        let masks = Masks::of(&self.columns, &relation.table_name(), Some(relation), schema).unwrap_or_default();
        let below = if relation.is_view() { schema.underneath(relation) } else { Vec::new() };
        match self.read_behind(Some(relation), &below, schema).ok().flatten() {
            None if masks.is_empty() => Coverage::Open,
            _ if self.allowed.has_name(&relation.table_name()) => Coverage::Accepted("allow".to_owned()),
            Some(column) => Coverage::Refused(format!("reads {column}")),
            None => Coverage::Covered(masks.columns().map(|name| name.column.as_str()).collect::<Vec<_>>().join(", ")),
        }
    }

    fn protects(&self, table: &Arc<Relation>, schema: &dyn Schema) -> bool {
        !Masks::of(&self.columns, &table.table_name(), Some(table), schema).is_ok_and(|masks| masks.is_empty())
    }

    fn keeps_view(&self, view: &Arc<Relation>, schema: &dyn Schema) -> bool {
        self.protects(view, schema) || self.allowed.has_name(&view.table_name())
    }

    fn allows(&self, function: &TableName) -> bool {
        self.allowed.has_name(function)
    }
}
