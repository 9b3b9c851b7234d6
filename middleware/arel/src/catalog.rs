//! What the database holds, as far as names and policies need to know.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use serde::Deserialize;

use crate::{Details, Lexer, Role, Strings, TableUse, Token, TokenKind, Type};

/// A table's name, with its schema where that is known.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
pub struct TableName {
    pub schema: Option<String>,
    pub name: String,
}

impl TableName {
    /// Whether this name, which may leave the schema open, stands for that table.
    pub fn matches(&self, schema: Option<&str>, name: &str) -> bool {
        self.name == name && (self.schema.is_none() || schema.is_none() || self.schema.as_deref() == schema)
    }
}

impl std::str::FromStr for TableName {
    type Err = crate::Error;

    /// Reads `posts` or `blog."Posts"` as SQL does, except that a keyword needs no quotes.
    fn from_str(text: &str) -> crate::Result<Self> {
        let mut parts = name_parts(text).filter(|parts| parts.len() <= 2).unwrap_or_default();
        let name = parts.pop().ok_or_else(|| crate::Error::syntax(format!("\"{text}\" is not a table's name")))?;
        Ok(Self { schema: parts.pop(), name })
    }
}

/// The parts of a dotted name, folded and unquoted.
pub fn name_parts(text: &str) -> Option<Vec<String>> {
    let tokens: Vec<_> = Lexer::new(text, Strings::Standard).collect();
    let part = |token: &[Token]| match token {
        [word] if word.kind == TokenKind::Word => Some(word.text(text).to_ascii_lowercase()),
        [word] => Some(word.text(text).strip_prefix('"')?.strip_suffix('"')?.replace("\"\"", "\"")),
        _ => None,
    };
    tokens.split(|token| token.kind == TokenKind::Symbol(b'.')).map(part).collect()
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum RelationKind {
    #[default]
    #[serde(rename = "r")]
    Table,
    #[serde(rename = "p")]
    PartitionedTable,
    #[serde(rename = "v")]
    View,
    #[serde(rename = "m")]
    MaterializedView,
    #[serde(rename = "f")]
    ForeignTable,
    /// A sequence, an index or a composite type. They share the tables' namespace.
    #[serde(other)]
    Other,
}

/// A table, a view, or anything else in `pg_class`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    pub kind: RelationKind,
    pub columns: Vec<Column>,
    pub primary_key: Vec<String>,
    pub foreign_keys: Vec<ForeignKey>,
    /// The tables whose foreign keys point here.
    pub referenced_by: Vec<TableName>,
    /// By inheritance or partitioning.
    pub parents: Vec<TableName>,
    pub children: Vec<TableName>,
    /// What a view's query or a table's rules read.
    pub reads: Vec<Dependency>,
    /// Whether that query has a whole-row reference, which reads columns without naming them.
    pub reads_whole_rows: bool,
    pub has_rules: bool,
    /// Triggers other than those that enforce foreign keys.
    pub has_triggers: bool,
    pub has_row_security: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Column {
    pub name: String,
    /// `attnum`: it grows with each column added, and is never reused.
    pub number: i16,
    /// The type as SQL, without a domain, a length or a precision, so that a cast to it cuts nothing.
    pub type_name: String,
    pub type_oid: u32,
    pub not_null: bool,
    pub generated: bool,
    /// Whether values that differ in their bytes are never equal: false for a nondeterministic collation.
    pub exact: bool,
    pub has_binary_form: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub columns: Vec<String>,
    pub table: TableName,
    pub references: Vec<String>,
    /// Whether a delete or an update of the referenced row changes this table.
    pub cascades: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Dependency {
    pub table: TableName,
    pub columns: Vec<String>,
}

/// One overload of a function.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct Function {
    pub schema: String,
    pub name: String,
    pub is_aggregate: bool,
    pub returns_set: bool,
    pub is_volatile: bool,
    /// Whether it gives one value and not a row.
    pub is_scalar: bool,
    /// The names of its result's columns, where it declares them.
    pub columns: Vec<String>,
}

impl Column {
    pub fn sql_type(&self) -> Type {
        Type::new(&self.type_name)
    }
}

impl Relation {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn is(&self, name: &TableName) -> bool {
        name.matches(Some(&self.schema), &self.name)
    }

    pub fn table_name(&self) -> TableName {
        TableName { schema: Some(self.schema.clone()), name: self.name.clone() }
    }

    pub fn is_view(&self) -> bool {
        matches!(self.kind, RelationKind::View | RelationKind::MaterializedView)
    }

    pub fn is_system(&self) -> bool {
        matches!(self.schema.as_str(), "pg_catalog" | "information_schema" | "pg_toast")
    }

    pub fn is_temporary(&self) -> bool {
        self.schema.starts_with("pg_temp_")
    }
}

/// The schemas in which an unqualified name is looked for, in order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SearchPath(Vec<String>);

impl SearchPath {
    /// From the list that `current_schemas(true)` gives.
    pub fn new(schemas: Vec<String>) -> Self {
        Self(schemas)
    }

    /// From the `search_path` setting, the current role and the session's temporary schema.
    pub fn from_setting(setting: &str, role: &str, temporary: Option<&str>) -> Self {
        let mut schemas = Vec::new();
        let (mut name, mut quoted) = (String::new(), false);
        let mut characters = setting.chars().chain([',']).peekable();
        while let Some(character) = characters.next() {
            match character {
                '"' if quoted && characters.next_if_eq(&'"').is_some() => name.push('"'),
                '"' => quoted = !quoted,
                _ if quoted => name.push(character),
                ',' => schemas.extend(match std::mem::take(&mut name).as_str() {
                    "" => None,
                    "$user" => Some(role.to_owned()),
                    "pg_temp" => temporary.map(str::to_owned),
                    other => Some(other.to_owned()),
                }),
                _ if character.is_whitespace() => {}
                _ => name.push(character.to_ascii_lowercase()),
            }
        }
        for implicit in ["pg_catalog"].into_iter().chain(temporary) {
            if !schemas.iter().any(|schema| schema == implicit) {
                schemas.insert(0, implicit.to_owned());
            }
        }
        Self(schemas)
    }

    pub fn schemas(&self) -> &[String] {
        &self.0
    }

    /// The one among relations of the same name that `schema.name`, or the bare name, means.
    pub fn choose<'a>(&self, schema: Option<&str>, named: &'a [Arc<Relation>]) -> Option<&'a Arc<Relation>> {
        let within = |schema: &str| named.iter().find(|relation| relation.schema == schema);
        match schema {
            Some("pg_temp") => self.0.iter().filter(|schema| schema.starts_with("pg_temp_")).find_map(|s| within(s)),
            Some(schema) => within(schema),
            None => self.0.iter().find_map(|schema| within(schema)),
        }
    }
}

/// The database as one session sees it.
pub trait Schema {
    /// The relation that a name means here.
    fn relation(&self, schema: Option<&str>, name: &str) -> Option<Arc<Relation>>;

    /// Whether a schema has a relation by this name, where it is no surprise if it does not.
    fn has(&self, schema: &str, name: &str) -> bool {
        self.relation(Some(schema), name).is_some()
    }

    /// The rest of what is known of a relation that [`Schema::relation`] gave.
    fn details(&self, _relation: &Relation) -> Arc<Details> {
        Arc::default()
    }

    /// The overloads that a call by this name might mean.
    fn functions(&self, schema: Option<&str>, name: &str) -> Vec<Arc<Function>>;

    /// True when there is no catalog, so that a name's absence says nothing.
    fn is_unknown(&self) -> bool {
        false
    }

    /// The resolver has met more columns than it follows, and takes some for unknown.
    fn note_too_wide(&self) {}

    /// The last column that `*` covers. A prepared statement keeps the columns that it first had.
    fn last_column(&self, _relation: &Relation) -> i16 {
        i16::MAX
    }
}

impl dyn Schema + '_ {
    pub fn table(&self, name: &TableName) -> Option<Arc<Relation>> {
        self.relation(name.schema.as_deref(), &name.name)
    }

    /// Everything reached from `start` by following `edges` again and again, nearest first.
    pub fn reachable(&self, start: &Relation, edges: impl Fn(&Relation) -> Vec<TableName>) -> Vec<Arc<Relation>> {
        let mut found: Vec<Arc<Relation>> = Vec::new();
        let mut seen = HashSet::new();
        let (mut names, mut next) = (edges(start), 0);
        loop {
            let fresh = names.into_iter().filter(|name| !start.is(name) && seen.insert(name.clone()));
            found.extend(fresh.filter_map(|name| self.table(&name)));
            let Some(relation) = found.get(next) else { return found };
            (names, next) = (edges(relation), next + 1);
        }
    }

    pub fn ancestors(&self, relation: &Relation) -> Vec<Arc<Relation>> {
        self.reachable(relation, |relation| relation.parents.clone())
    }

    /// The relations whose rows reading `relation` can show: what its query reads, and child tables.
    /// Partitions have their parent's columns and may be thousands, so they are left out.
    pub fn underneath(&self, relation: &Relation) -> Vec<Arc<Relation>> {
        self.reachable(relation, |relation| {
            let mut below = Vec::new();
            if !relation.is_system() {
                below.extend(relation.reads.iter().map(|read| read.table.clone()));
            }
            if relation.kind != RelationKind::PartitionedTable {
                below.extend(relation.children.iter().cloned());
            }
            below
        })
    }

    /// As [`Self::underneath`], for one use of a table: without the rules that it does not set off, and
    /// without the children that it does not reach.
    pub fn reached_by(&self, table: &TableUse) -> Vec<Arc<Relation>> {
        let Some(start) = &table.relation else { return Vec::new() };
        self.reachable(start, |relation| {
            let is_start = std::ptr::eq(relation, &**start);
            let mut edges = match table.role {
                _ if relation.is_system() => Vec::new(),
                // A rule can turn one kind of write into any other.
                role if role.writes() && !is_start => relation.reads.iter().map(|read| read.table.clone()).collect(),
                role => self.read_by_rules(relation, role),
            };
            if relation.kind != RelationKind::PartitionedTable && (!is_start || table.reaches_children()) {
                edges.extend_from_slice(&relation.children);
            }
            edges
        })
    }

    fn read_by_rules(&self, relation: &Relation, role: Role) -> Vec<TableName> {
        let all = relation.reads.iter().map(|read| read.table.clone());
        if !relation.has_rules || role == Role::Other {
            return all.collect();
        }
        let details = self.details(relation);
        if details.rules.is_empty() {
            return all.collect();
        }
        details.rules.iter().filter(|rule| rule.applies_to(role)).flat_map(|rule| rule.reads.clone()).collect()
    }

    /// Child tables and partitions, at any depth.
    pub fn descendants(&self, relation: &Relation) -> Vec<Arc<Relation>> {
        self.reachable(relation, |relation| relation.children.clone())
    }

    /// As [`Self::descendants`], without the plain partitions whose names are not `wanted`. Those may be thousands,
    /// and have their parent's columns.
    pub fn descendants_among(&self, relation: &Relation, wanted: impl Fn(&TableName) -> bool) -> Vec<Arc<Relation>> {
        self.reachable(relation, |relation| {
            if relation.children.is_empty() {
                return Vec::new();
            }
            let Some(mut edges) = self.details(relation).branches.clone() else { return relation.children.clone() };
            edges.extend(relation.children.iter().filter(|child| wanted(child)).cloned());
            edges
        })
    }

    /// Whether `name` stands for this relation or for one of its ancestors.
    pub fn is_or_inherits(&self, relation: &Relation, name: &TableName) -> bool {
        relation.is(name) || self.ancestors(relation).iter().any(|ancestor| ancestor.is(name))
    }
}

/// A [`Schema`] made from lists, for use without the proxy.
pub struct StaticSchema {
    pub search_path: SearchPath,
    pub relations: Vec<Arc<Relation>>,
    pub functions: Vec<Arc<Function>>,
}

impl Schema for StaticSchema {
    fn relation(&self, schema: Option<&str>, name: &str) -> Option<Arc<Relation>> {
        let named: Vec<_> = self.relations.iter().filter(|relation| relation.name == name).cloned().collect();
        self.search_path.choose(schema, &named).cloned()
    }

    fn functions(&self, schema: Option<&str>, name: &str) -> Vec<Arc<Function>> {
        let visible = |found: &String| schema.map_or_else(|| self.search_path.0.contains(found), |s| s == found);
        self.functions.iter().filter(|function| function.name == name && visible(&function.schema)).cloned().collect()
    }
}

/// The [`Schema`] for when there is no catalog.
pub struct UnknownSchema;

impl Schema for UnknownSchema {
    fn relation(&self, _: Option<&str>, _: &str) -> Option<Arc<Relation>> {
        None
    }

    fn functions(&self, _: Option<&str>, _: &str) -> Vec<Arc<Function>> {
        Vec::new()
    }

    fn is_unknown(&self) -> bool {
        true
    }
}
