//! What a policy covers, for `arelay audit` and for the middlewares before it.

use std::sync::Arc;

use arelay_arel::{ForeignKey, Relation, RelationKind, Schema, TableName};

use crate::Link;

/// A middleware's account of what it does to each relation. See [`crate::extension::Extension::policy`].
pub trait Policy {
    /// What happens to a statement that reads the relation.
    fn coverage(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> Coverage;

    /// Whether a table has something that the policy hides, which a view or a function could show.
    fn protects(&self, table: &Arc<Relation>, schema: &dyn Schema) -> bool;

    /// Whether it has a rule for the view itself, which would be lost if the view became its definition.
    fn keeps_view(&self, view: &Arc<Relation>, schema: &dyn Schema) -> bool;

    /// The ways around it that the relation opens, and what else its owner should know.
    fn gaps(&self, _relation: &Arc<Relation>, _schema: &dyn Schema) -> Vec<Gap> {
        Vec::new()
    }

    /// Whether its options accept that a function by this name goes around it.
    fn allows(&self, _function: &TableName) -> bool {
        false
    }

    /// Whether it refuses statements that call the function.
    fn denies(&self, _function: &TableName) -> bool {
        false
    }

    /// Policies of one kind share the work: a table that one of them covers is no gap in another.
    fn kind(&self) -> PolicyKind {
        PolicyKind::Other
    }

    /// How a table's rows belong to tenants, if they do.
    fn ownership(&self, _table: &Arc<Relation>, _schema: &dyn Schema) -> Option<Ownership> {
        None
    }

    /// Why it cannot work on this table beside another policy of its kind.
    fn clash(&self, _table: &Arc<Relation>, _peer: &dyn Policy, _schema: &dyn Schema) -> Option<String> {
        None
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PolicyKind {
    Tenants,
    DeletedRows,
    Other,
}

/// For `arelay audit --data` and `--format dot`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Ownership {
    /// Whether it is the tenants' own table.
    pub is_root: bool,
    /// The keys that lead towards the tenant.
    pub keys: Vec<ForeignKey>,
    /// A query for the rows that no tenant would see.
    pub unseen_rows: String,
    /// A query for those whose keys name different tenants, if there can be any.
    pub mixed_rows: Option<String>,
}

/// What a unique key lacks. `arelay audit` writes one statement for all changes to a key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyChange {
    pub key: String,
    /// A column to put in front, by its name.
    pub column: Option<String>,
    /// SQL for the rows that it should be limited to.
    pub condition: Option<String>,
}

impl KeyChange {
    pub fn by_column(key: &str, column: &str) -> Self {
        Self { key: key.to_owned(), column: Some(column.to_owned()), condition: None }
    }

    pub fn by_condition(key: &str, condition: &str) -> Self {
        Self { key: key.to_owned(), column: None, condition: Some(condition.to_owned()) }
    }
}

/// Each text says how, or why.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Coverage {
    Covered(String),
    /// Covered, and some rows are for all.
    Shared(String),
    Refused(String),
    /// The options leave it open.
    Accepted(String),
    Open,
    /// Refused until the options say whether it is covered or open.
    Unlisted,
}

/// Something that `arelay audit` reports.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gap {
    /// Whether a client can get at rows that the policy should keep from it.
    pub leaks: bool,
    pub problem: String,
    /// The configuration or SQL that closes it.
    pub fix: String,
    /// Nothing leaks, but the policy cannot be right until the user has chosen. It counts as a leak does.
    pub is_undecided: bool,
    /// It may go away with the gap of another table.
    pub is_secondary: bool,
    /// The statement for it follows `fix`.
    pub key_change: Option<KeyChange>,
}

impl Gap {
    pub fn leak(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            leaks: true,
            problem: problem.into(),
            fix: fix.into(),
            is_undecided: false,
            is_secondary: false,
            key_change: None,
        }
    }

    pub fn undecided(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { is_undecided: true, ..Self::leak(problem, fix) }
    }

    pub fn changing(self, change: KeyChange) -> Self {
        Self { key_change: Some(change), ..self }
    }

    pub fn advice(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { leaks: false, ..Self::leak(problem, fix) }
    }
}

impl Link {
    /// A filter that gives no account of itself may apply to any table.
    fn protects(&self, table: &Arc<Relation>, schema: &dyn Schema) -> bool {
        match self.middleware.policy() {
            Some(policy) => policy.protects(table, schema),
            None => self.traits.filters && !table.is_system(),
        }
    }
}

/// Whether these middlewares need a view's definition in its place, to apply to the tables in it.
pub fn needs_expanding(view: &Arc<Relation>, later: &[Link], schema: &dyn Schema) -> bool {
    let keeps = |link: &Link| link.middleware.policy().is_some_and(|policy| policy.keeps_view(view, schema));
    if view.kind != RelationKind::View || view.is_system() || later.iter().any(keeps) {
        return false;
    }
    let below = schema.underneath(view);
    below.iter().any(|table| !table.is_view() && later.iter().any(|link| link.protects(table, schema)))
}
