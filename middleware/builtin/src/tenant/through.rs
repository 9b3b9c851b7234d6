//! The option `through`: the tables, keys and links that the user has chosen to lead to a tenant.

use std::collections::HashSet;
use std::sync::Arc;

use arelay_arel::{ForeignKey, Relation, Schema, TableName, name_parts};
use arelay_chain::{Inspection, Options};

use crate::policy::column_name::{ColumnName, unique_key_on};

#[derive(Clone, Default)]
pub struct Through {
    all: bool,
    /// The parts of each name. Only the catalog tells `schema.table` from `table.column`.
    listed: Vec<Vec<String>>,
    links: Vec<Link>,
}

/// `notes.bed -> beds.id`: a key that the catalog does not have.
#[derive(Clone)]
struct Link {
    from: ColumnName,
    to: ColumnName,
}

enum Entry {
    Name(Vec<String>),
    Link(Link),
}

fn read_entry(text: &str) -> Result<Entry, String> {
    let sides = text.match_indices("->").map(|(at, _)| (text[..at].parse(), text[at + 2..].parse()));
    for sides in sides {
        if let (Ok(from), Ok(to)) = sides {
            return Ok(Entry::Link(Link { from, to }));
        }
    }
    let parts = name_parts(text).filter(|parts| parts.len() <= 3);
    parts
        .map(Entry::Name)
        .ok_or(format!("expected a table, table.column or table.column -> table.column, found \"{text}\""))
}

fn table_of(parts: &[String]) -> Option<TableName> {
    match parts {
        [name] => Some(TableName { schema: None, name: name.clone() }),
        [schema, name] => Some(TableName { schema: Some(schema.clone()), name: name.clone() }),
        _ => None,
    }
}

impl Link {
    /// None unless both columns are there, and a value names one row at most.
    fn key_of(&self, relation: &Relation, schema: &dyn Schema) -> Option<ForeignKey> {
        let Self { from, to } = self;
        if !schema.is_or_inherits(relation, &from.table) {
            return None;
        }
        let is_beside = to.table.schema.is_none() && schema.has(&relation.schema, &to.table.name);
        let parent =
            if is_beside { schema.relation(Some(&relation.schema), &to.table.name) } else { schema.table(&to.table) }?;
        relation.column(&from.column)?;
        unique_key_on(&to.column, &parent, schema).filter(|predicate| predicate.is_none())?;
        let (columns, references) = (vec![from.column.clone()], vec![to.column.clone()]);
        Some(ForeignKey {
            name: format!("{from} -> {to}"),
            columns,
            table: parent.table_name(),
            references,
            cascades: false,
        })
    }

    fn inspect(&self, inspection: &Inspection) -> Vec<Arc<Relation>> {
        let Self { from, to } = self;
        let (children, parents) =
            (inspection.column(&from.table, &from.column), inspection.column(&to.table, &to.column));
        let (Some(child), Some(parent)) = (children.first(), parents.first()) else { return Vec::new() };
        let category = |table, column: &ColumnName| inspection.details(table).category(&column.column);
        let problem = if !matches!(unique_key_on(&to.column, parent, inspection), Some(None)) {
            format!("{to} is not unique, so a row of {} could belong to several tenants", from.table)
        } else if category(child, from) != category(parent, to) {
            format!("{from} and {to} have types that cannot be compared")
        } else {
            return children;
        };
        inspection.fault(&[&from.table.name, &from.column], problem);
        Vec::new()
    }
}

impl Through {
    pub fn new(options: &Options) -> Self {
        let (all, entries) = options.all_or_list("through", read_entry);
        let mut through = Self { all, ..Self::default() };
        for entry in entries {
            match entry {
                Entry::Name(parts) => through.listed.push(parts),
                Entry::Link(link) => through.links.push(link),
            }
        }
        through
    }

    /// As `through = true`, with the same names.
    pub fn widened(&self) -> Self {
        Self { all: true, ..self.clone() }
    }

    pub fn is_empty(&self) -> bool {
        !self.all && self.listed.is_empty() && self.links.is_empty()
    }

    /// Whether a name could be a listed one, for where there is no catalog.
    pub fn may_list(&self, name: &TableName) -> bool {
        self.listed.iter().any(|parts| parts.contains(&name.name))
            || self.links.iter().any(|link| link.from.table.name == name.name)
    }

    /// Whether it names the table, or one of its columns.
    pub fn lists(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        self.entry(relation, schema).is_some()
    }

    /// Whether the table is to be scoped even by a key that can be null.
    pub fn chooses(&self, relation: &Relation, schema: &dyn Schema) -> bool {
        self.all || self.lists(relation, schema)
    }

    /// None if the table is not listed, and otherwise the columns that are named for it.
    fn entry(&self, relation: &Relation, schema: &dyn Schema) -> Option<Vec<&str>> {
        let is_meant = |parts: &[String]| table_of(parts).is_some_and(|name| schema.is_or_inherits(relation, &name));
        let mut found: Option<Vec<&str>> = None;
        for parts in &self.listed {
            if is_meant(parts) {
                found.get_or_insert_default();
            } else if let Some((column, _)) = parts.split_last().filter(|(_, table)| is_meant(table)) {
                found.get_or_insert_default().push(column);
            }
        }
        for link in self.links.iter().filter(|link| schema.is_or_inherits(relation, &link.from.table)) {
            found.get_or_insert_default().push(&link.from.column);
        }
        found
    }

    /// The table's foreign keys and links. A child table inherits no keys, so it takes its parents'.
    pub fn all_keys(&self, relation: &Relation, schema: &dyn Schema) -> Vec<ForeignKey> {
        let (mut keys, mut seen) = (relation.foreign_keys.clone(), HashSet::new());
        keys.extend(schema.ancestors(relation).iter().flat_map(|parent| parent.foreign_keys.clone()));
        keys.extend(self.links.iter().filter_map(|link| link.key_of(relation, schema)));
        keys.retain(|key| seen.insert((key.table.clone(), key.columns.clone())));
        keys
    }

    /// Those among them that it names, or all if it names none.
    pub fn keys(&self, relation: &Relation, schema: &dyn Schema) -> Vec<ForeignKey> {
        let (named, mut keys) = (self.entry(relation, schema).unwrap_or_default(), self.all_keys(relation, schema));
        keys.retain(|key| named.is_empty() || key.columns.iter().any(|column| named.contains(&column.as_str())));
        keys
    }

    /// The tables that the names stand for. A name that stands for none is a fault.
    pub fn inspect(&self, inspection: &Inspection) -> Vec<Arc<Relation>> {
        let mut found: Vec<_> = self.links.iter().flat_map(|link| link.inspect(inspection)).collect();
        for parts in &self.listed {
            let as_table = table_of(parts).map(|name| inspection.find(&name)).unwrap_or_default();
            let as_column = parts.split_last().and_then(|(column, table)| Some((table_of(table)?, column)));
            found.extend(match (as_column, table_of(parts)) {
                _ if !as_table.is_empty() => as_table,
                (Some((table, column)), _) => inspection.column(&table, column),
                (None, Some(table)) => inspection.table(&table),
                (None, None) => Vec::new(),
            });
        }
        found
    }
}
