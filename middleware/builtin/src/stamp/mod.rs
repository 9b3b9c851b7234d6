//! Sets columns in each row that is inserted or updated, as a BEFORE trigger would.
//!
//! ```toml
//! [middleware.stamp]
//! insert = { created_by = ":context.user_id" }
//! update = { updated_at = "now()", updated_by = ":context.user_id" }
//! ```

use std::sync::Arc;

use arelay_arel::{
    Edits, Expr, Pattern, Relation, RelationKind, Schema, Statement, TableName, TableUse, WriteKind, WriteUse,
};
use arelay_chain::extension::Extension;
use arelay_chain::{Context, Coverage, Inspection, Middleware, Options, Policy, Refusal, Source, Traits};

use crate::policy::column_name::{inspect_expression, is_named, is_system, single_name};
use crate::policy::foreign_keys::Base;
use crate::policy::snippet::{anchored, inspect_tables, names_tables, over, value_pattern, with_context};

pub struct Stamp {
    on_insert: Vec<Rule>,
    on_update: Vec<Rule>,
    /// None stands for every table with one of the columns.
    tables: Option<Vec<TableName>>,
    skip: Vec<TableName>,
}

struct Rule {
    column: String,
    value: Pattern,
}

impl Rule {
    fn read(column: &str, sql: &str) -> Result<Self, String> {
        Ok(Self { column: single_name(column)?, value: value_pattern(sql)? })
    }

    /// Its SQL, with a parameter for each context key.
    fn outline(&self) -> Expr {
        self.value.root().to_expr().unwrap_or_else(Expr::null)
    }
}

/// A new row has no values yet that SQL could name.
fn read_for_insert(column: &str, sql: &str) -> Result<Rule, String> {
    let (rule, mut named) = (Rule::read(column, sql)?, None);
    rule.outline().map_columns(|_table, name| {
        named = Some(name.to_owned());
        None
    });
    match named {
        Some(name) => Err(format!("a new row has no {name} to read yet; text needs quotes, as in \"'{name}'\"")),
        None => Ok(rule),
    }
}

impl Stamp {
    pub fn new(options: &Options) -> Self {
        if ["insert", "update"].iter().all(|key| !options.has(key)) {
            options.fault("", "give insert or update, as in update = { updated_at = \"now()\" }");
        }
        Self {
            on_insert: options.map("insert", read_for_insert),
            on_update: options.map("update", Rule::read),
            tables: options.parse_list("tables", str::parse),
            skip: options.parse_list("skip", str::parse).unwrap_or_default(),
        }
    }

    fn all_rules(&self) -> impl Iterator<Item = &Rule> {
        self.on_insert.iter().chain(&self.on_update)
    }

    /// A deleted row that an INSERT brings back gets both kinds, as it does from an upsert.
    fn rules(&self, write: &WriteUse) -> Vec<&Rule> {
        match write.kind() {
            WriteKind::Insert => self.on_insert.iter().collect(),
            WriteKind::Update if write.renews_rows() => self.all_rules().collect(),
            WriteKind::Update => self.on_update.iter().collect(),
            WriteKind::Delete => Vec::new(),
        }
    }

    fn covers(&self, relation: &Relation, column: &str, schema: &dyn Schema) -> bool {
        let is_among = |names: &[TableName]| names.iter().any(|name| schema.is_or_inherits(relation, name));
        relation.column(column).is_some_and(|column| !column.generated)
            && !relation.is_system()
            && !is_among(&self.skip)
            && self.tables.as_deref().is_none_or(is_among)
    }

    /// What the written table or view calls the column. None if the write is not to be stamped with it.
    fn name_in(&self, table: &TableUse, column: &str, schema: &dyn Schema) -> Result<Option<String>, Refusal> {
        let is_among = |names: &[TableName]| names.iter().any(|name| is_named(table, name, schema));
        if is_among(&self.skip) {
            return Ok(None);
        }
        let Some(relation) = &table.relation else {
            let is_listed = self.tables.as_deref().map_or(!is_system(&table.name, schema), is_among);
            return Ok(is_listed.then(|| column.to_owned()));
        };
        let out_of_reach = |other: &Relation| {
            let message = format!("a write to {} cannot stamp {}.{column}", table.name, other.name);
            Refusal::unsupported(message).hint(format!("Write to {}, or put {} in skip.", other.name, table.name))
        };
        let is_covered = self.covers(relation, column, schema);
        if relation.is_view()
            && let Some(base) = Base::of(relation, schema)
        {
            let is_listed = is_covered && self.tables.is_some();
            // A view may compute a column by that name, which cannot be set.
            return match (base.name_of(column), self.covers(&base.table, column, schema)) {
                (Some(name), covers_base) => Ok((covers_base || is_listed).then(|| name.to_owned())),
                (None, true) => Err(out_of_reach(&base.table)),
                (None, false) => Ok(None),
            };
        }
        if is_covered {
            return Ok(Some(column.to_owned()));
        }
        if !table.reaches_children() && relation.kind != RelationKind::PartitionedTable {
            return Ok(None);
        }
        let is_listed = |child: &TableName| self.tables.iter().flatten().any(|listed| listed.name == child.name);
        let below = schema.descendants_among(relation, is_listed);
        match below.iter().find(|child| self.covers(child, column, schema)) {
            Some(child) => Err(out_of_reach(child)),
            None => Ok(None),
        }
    }

    /// It is a fault if there is none. A listed table needs only some of the columns, unless it has a near miss.
    fn tables_with(&self, column: &str, inspection: &Inspection) -> Vec<Arc<Relation>> {
        let Some(names) = &self.tables else { return inspection.tables_with(column) };
        let listed: Vec<_> = names.iter().flat_map(|name| inspection.find(name)).collect();
        let (found, lacking): (Vec<_>, Vec<_>) = listed.into_iter().partition(|table| table.column(column).is_some());
        for table in lacking {
            let is_meant =
                |own: &str| arelay_chain::is_near(own, column) && self.all_rules().all(|rule| rule.column != own);
            if found.is_empty() || table.columns.iter().any(|own| is_meant(&own.name)) {
                inspection.column(&TableName { schema: None, name: table.name.clone() }, column);
            }
        }
        found
    }
}

impl Middleware for Stamp {
    /// It counts as a filter, so that no write can be brought in after it, or get past it unread.
    fn traits(&self) -> Traits {
        let brings_tables = self.all_rules().any(|rule| names_tables(&rule.value.root()));
        Traits { filters: true, locked: true, brings_tables, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        ["insert", "update", "merge", "copy"].iter().any(|verb| source.may_mention(verb))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (names, schema) = (context.tables(statement)?, context.schema());
        let mut edits = Edits::new(&names);
        for write in names.writes(statement) {
            let table = write.table();
            for rule in self.rules(&write) {
                let Some(column) = self.name_in(table, &rule.column, schema)? else { continue };
                let value = anchored(with_context(&rule.value, context)?, statement, schema)?;
                let value = over(value, &table.name.name, |name| table.table().col(name)).real();
                context.set_column(&mut edits, &write, &column, value)?;
            }
        }
        Ok(edits.apply(statement)?)
    }

    fn inspect(&self, inspection: &Inspection) {
        if self.all_rules().next().is_none() || self.tables.as_ref().is_some_and(Vec::is_empty) {
            inspection.fault(&[], "it covers no table, because it has an empty list");
        }
        for name in &self.skip {
            inspection.table(name);
        }
        for rule in self.all_rules() {
            inspect_tables(&arelay_arel::Select::new().project([rule.outline()]).into(), &[], inspection);
            for table in self.tables_with(&rule.column, inspection) {
                if self.covers(&table, &rule.column, inspection) && !table.is_view() {
                    inspect_expression(&rule.outline(), &table.table_name(), inspection);
                }
            }
        }
        for name in self.tables.iter().flatten() {
            let has_one = |table: &Arc<Relation>| self.all_rules().any(|rule| table.column(&rule.column).is_some());
            if !inspection.table(name).iter().any(has_one) {
                self.all_rules().for_each(|rule| drop(inspection.column(name, &rule.column)));
            }
        }
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for Stamp {
    fn policy(&self) -> Option<&dyn Policy> {
        Some(self)
    }
}

impl Policy for Stamp {
    fn coverage(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Coverage {
        let mut columns: Vec<_> = self.all_rules().map(|rule| rule.column.as_str()).collect();
        columns.retain(|column| self.covers(relation, column, schema));
        columns.sort_unstable();
        columns.dedup();
        if columns.is_empty() { Coverage::Open } else { Coverage::Covered(columns.join(", ")) }
    }

    /// It hides nothing.
    fn protects(&self, _table: &Arc<Relation>, _schema: &dyn Schema) -> bool {
        false
    }

    fn keeps_view(&self, _view: &Arc<Relation>, _schema: &dyn Schema) -> bool {
        false
    }
}
