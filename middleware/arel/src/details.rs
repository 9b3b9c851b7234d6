//! What the catalog says of a relation beyond [`crate::Relation`]: its defaults, keys, rules and definition.

use serde::Deserialize;

use crate::{Column, Expr, Result, Role, Select, TableName};

/// The SQL in it gives every name outside `pg_catalog` its schema, so it holds under any search path.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Details {
    pub columns: Vec<ColumnDetails>,
    pub has_dropped_columns: bool,
    pub unique_keys: Vec<UniqueKey>,
    /// The first column of each index.
    pub indexed: Vec<String>,
    /// The foreign keys that point here.
    pub references: Vec<Reference>,
    /// A view's query is its rule for SELECT.
    pub rules: Vec<Rule>,
    pub view: Option<ViewDetails>,
    /// The children that are not plain partitions, and so may have children themselves. None if that is not known.
    pub branches: Option<Vec<TableName>>,
    /// The volatile functions, other than built-in ones, that its query or its policies call.
    pub read_calls: Vec<String>,
    /// Those that its other rules, its defaults and its constraints call.
    pub write_calls: Vec<String>,
    /// The OIDs of the functions and types that its query and its policies use.
    pub read_objects: Vec<u32>,
    /// Those that its other rules, its defaults, constraints, indexes, partition key and triggers use.
    pub write_objects: Vec<u32>,
    /// Those of its columns' types that are not built in.
    pub column_types: Vec<u32>,
    /// The relations that its policies read.
    pub policy_reads: Vec<TableName>,
    /// The foreign keys from and to it whose last column is a `PERIOD`, which is contained and not equal.
    pub temporal_keys: Vec<String>,
    /// A kind of relation, column or constraint that is newer than this crate, if it is or has one.
    pub unknown: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ColumnDetails {
    pub name: String,
    pub category: TypeCategory,
    /// The `n` of `varchar(n)`, also where a domain has it.
    pub length: Option<usize>,
    /// An enum's labels.
    pub labels: Vec<String>,
    /// `GENERATED ALWAYS AS IDENTITY`.
    pub is_always_identity: bool,
    /// The length and the modifier of its type, as the description of a result has them.
    pub described: Option<(i16, i32)>,
    default: Option<String>,
}

/// The families of `pg_type.typcategory` that policies tell apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub enum TypeCategory {
    #[serde(rename = "A")]
    Array,
    #[serde(rename = "B")]
    Boolean,
    #[serde(rename = "C")]
    Composite,
    #[serde(rename = "D")]
    DateTime,
    #[serde(rename = "E")]
    Enum,
    #[serde(rename = "G")]
    Geometric,
    #[serde(rename = "N")]
    Numeric,
    #[serde(rename = "S")]
    String,
    #[default]
    #[serde(other)]
    Other,
}

/// A unique index, which a primary key and a unique constraint have too.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct UniqueKey {
    pub name: String,
    pub is_primary: bool,
    /// `NULLS NOT DISTINCT`.
    pub nulls_are_equal: bool,
    parts: Vec<String>,
    predicate: Option<String>,
}

/// A foreign key, seen from the table that it points to.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Reference {
    pub name: String,
    /// The table that has the key, and its columns.
    pub table: TableName,
    pub columns: Vec<String>,
    /// The columns that they point to.
    pub references: Vec<String>,
    pub on_delete: KeyAction,
    pub on_update: KeyAction,
    /// The columns that `ON DELETE SET NULL` or `SET DEFAULT` sets.
    pub sets: Vec<String>,
    /// `INITIALLY DEFERRED`.
    pub is_deferred: bool,
    /// False for `NOT VALID`, under which older rows may point to nothing.
    #[serde(default)]
    pub is_validated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum KeyAction {
    #[serde(rename = "a")]
    NoAction,
    #[serde(rename = "r")]
    Restrict,
    #[serde(rename = "c")]
    Cascade,
    #[serde(rename = "n")]
    SetNull,
    #[serde(rename = "d")]
    SetDefault,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[non_exhaustive]
pub struct Rule {
    pub event: RuleEvent,
    pub reads: Vec<TableName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum RuleEvent {
    #[serde(rename = "1")]
    Select,
    #[serde(rename = "2")]
    Update,
    #[serde(rename = "3")]
    Insert,
    #[serde(rename = "4")]
    Delete,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ViewDetails {
    pub has_check_option: bool,
    pub is_barrier: bool,
    definition: Option<String>,
}

impl ViewDetails {
    /// Its query, as the server prints it.
    pub fn text(&self) -> &str {
        self.definition.as_deref().unwrap_or_default()
    }
}

impl ColumnDetails {
    /// Its default, as the server prints it.
    pub fn default_text(&self) -> Option<&str> {
        self.default.as_deref()
    }
}

impl Details {
    pub fn column(&self, name: &str) -> Option<&ColumnDetails> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn category(&self, column: &str) -> TypeCategory {
        self.column(column).map_or(TypeCategory::Other, |column| column.category)
    }

    /// The `s` of `numeric(p, s)`, to which the server rounds what is stored.
    pub fn scale_of(&self, column: Option<&Column>) -> Option<i32> {
        const NUMERIC: u32 = 1700;
        let column = column.filter(|column| column.type_oid == NUMERIC)?;
        let (_, modifier) = self.column(&column.name)?.described?;
        // It has 11 bits with a sign, after the 4 of a header.
        (modifier >= 4).then(|| (((modifier - 4) & 0x7ff) ^ 1024) - 1024)
    }

    /// What `DEFAULT` stands for, or what a generated column is computed by.
    pub fn default_of(&self, column: &str) -> Result<Option<Expr>> {
        self.column(column).and_then(|column| column.default.as_deref()).map(Expr::sql).transpose()
    }
}

impl UniqueKey {
    /// Its columns and expressions.
    pub fn parts(&self) -> Result<Vec<Expr>> {
        self.parts.iter().map(|part| Expr::sql(part)).collect()
    }

    /// The condition of a partial index.
    pub fn predicate(&self) -> Result<Option<Expr>> {
        self.predicate.as_deref().map(Expr::sql).transpose()
    }
}

impl KeyAction {
    /// Whether it changes the rows that hold the key.
    pub fn writes(self) -> bool {
        matches!(self, Self::Cascade | Self::SetNull | Self::SetDefault)
    }
}

impl Rule {
    /// Whether it takes part in a statement that uses its relation so.
    pub fn applies_to(&self, role: Role) -> bool {
        match self.event {
            RuleEvent::Select => true,
            // An upsert is not allowed on a table with a rule for UPDATE.
            RuleEvent::Update => role == Role::Update,
            RuleEvent::Insert => role == Role::Insert,
            RuleEvent::Delete => role == Role::Delete,
        }
    }
}

impl ViewDetails {
    pub fn query(&self) -> Result<Select> {
        Select::parse(self.definition.as_deref().unwrap_or_default())
    }
}
