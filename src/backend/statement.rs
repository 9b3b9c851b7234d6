//! A client's prepared statement, as a backend must know it to prepare it again.

use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, LazyLock};

use arelay_chain::Field;

use crate::upstream::{Reported, SentText};

#[derive(Clone, Copy)]
pub struct Statement<'a> {
    pub name: &'a str,
    pub text: &'a Arc<SentText>,
    pub definition: &'a Definition,
}

/// All the statements of one client.
pub trait ClientStatements {
    fn statement<'a>(&'a self, name: &'a str) -> Option<Statement<'a>>;

    fn named_definitions(&self) -> impl Iterator<Item = &Definition>;

    /// Whether the unnamed one is a statement that the proxy could not read, and so cannot prepare again.
    fn has_unread_unnamed(&self) -> bool;
}

/// What a statement took from the moment of its Parse. The server reads its constants only then.
#[derive(Clone, Default)]
pub enum ParseDependency {
    #[default]
    Nothing,
    /// It has a constant that the server read under these settings.
    Settings(Reported),
    /// It would mean something else if it were prepared again.
    Connection,
}

/// What a statement is beside its text. What the client was told of it holds for as long as its name does.
pub struct Definition {
    /// The parameters' types, as far as they were declared or described.
    types: Arc<[u32]>,
    /// It came from SQL's PREPARE, and its text is that statement.
    is_by_sql: bool,
    /// The hash of the result's columns, once they are known.
    result: Option<u64>,
    /// That of the modifiers of the result's types, which the server holds a statement to as well.
    modifiers: u64,
    dependency: ParseDependency,
}

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

fn result_type(fields: &[Field]) -> u64 {
    HASHER.hash_one(fields.iter().map(|field| (&field.name, field.type_oid)).collect::<Vec<_>>())
}

impl Definition {
    /// From a Parse.
    pub fn parsed(types: Vec<u32>, dependency: ParseDependency) -> Self {
        // An empty one is shared, and needs no allocation.
        let types = if types.is_empty() { Arc::default() } else { types.into() };
        Self { types, is_by_sql: false, result: None, modifiers: 0, dependency }
    }

    /// From SQL's PREPARE.
    pub fn by_sql(dependency: ParseDependency) -> Self {
        Self { is_by_sql: true, ..Self::parsed(Vec::new(), dependency) }
    }

    pub fn types(&self) -> &Arc<[u32]> {
        &self.types
    }

    pub fn set_types(&mut self, types: &[u32]) {
        self.types = types.into();
    }

    pub fn is_by_sql(&self) -> bool {
        self.is_by_sql
    }

    /// Only the first description counts.
    pub fn describe_result(&mut self, fields: &[Field]) {
        if self.result.is_none() {
            self.result = Some(result_type(fields));
            self.modifiers = HASHER.hash_one(fields.iter().map(|field| field.type_modifier).collect::<Vec<_>>());
        }
    }

    pub fn has_described_result(&self) -> bool {
        self.result.is_some()
    }

    /// Whether it was described with other columns than these.
    pub fn result_differs(&self, fields: &[Field]) -> bool {
        self.result.is_some_and(|result| result != result_type(fields))
    }

    pub fn returns_rows(&self) -> bool {
        self.result_differs(&[])
    }

    pub(super) fn dependency(&self) -> &ParseDependency {
        &self.dependency
    }

    /// Equal for statements that mean the same, if their texts are equal too. None if that cannot be told.
    pub(super) fn meaning(&self, reading: impl Hash) -> Option<u64> {
        Some(HASHER.hash_one((self.result?, self.modifiers, &self.types, self.is_by_sql, reading)))
    }
}
