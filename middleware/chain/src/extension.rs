//! What few middlewares need: an account for `arelay audit`, a search path, waiting for another server, counters.
//!
//! ```
//! use arelay_chain::Middleware;
//! use arelay_chain::extension::Extension;
//!
//! struct Counting;
//!
//! impl Middleware for Counting {
//!     fn extension(&self) -> Option<&dyn Extension> {
//!         Some(self)
//!     }
//! }
//!
//! impl Extension for Counting {
//!     fn counters(&self) -> Vec<(&'static str, &'static str, u64)> {
//!         vec![("answers_total", "", 42)]
//!     }
//! }
//! ```

use arelay_arel::{Schema, Statement, TableName, TableUse};

use crate::{Execution, Middleware, Policy, Progress, Refusal, ServerError, Values};

/// The rarer methods of a middleware, which gives itself from [`Middleware::extension`]. Each is optional.
pub trait Extension: Middleware {
    /// Its account of what it covers, for `arelay audit` and `expand_views`.
    fn policy(&self) -> Option<&dyn Policy> {
        None
    }

    /// Sees each error that the server gives the session. `schema` has only what was read before.
    fn on_error(&self, _error: &mut ServerError, _schema: &dyn Schema) {}

    /// Counters for `/metrics`: a name, a label's value and the count. The set must be a fixed one.
    fn counters(&self) -> Vec<(&'static str, &'static str, u64)> {
        Vec::new()
    }

    /// Takes the place of [`Middleware::execute`], for one that must wait for another server.
    fn execute_async(&self, execution: &mut Execution) -> Result<Progress, Refusal> {
        self.execute(execution).map(Progress::Done)
    }

    /// For one that relies on seeing every write of the process: a text that differs whenever it sees others, or
    /// notes them elsewhere.
    fn watched_writes(&self) -> Option<String> {
        None
    }

    /// Until the result is dropped, sessions may run under another configuration, in which nothing has the same
    /// [`Extension::watched_writes`].
    fn pause(&self) -> Option<Box<dyn Send + Sync>> {
        None
    }

    /// Tries the other servers that it uses, for `arelay check`.
    fn probe(&self) -> Probe {
        Probe::Fine
    }

    /// An SQL expression of type text that describes the session, for [`crate::Context::fact`]. It is evaluated
    /// again after the session changes a setting or its role.
    fn fact(&self) -> Option<String> {
        None
    }

    /// The `search_path` that statements run under, in the place of the session's own.
    fn search_path(&self) -> Option<PathRule> {
        None
    }

    /// Whether `rewrite` may add writes to this statement. It then runs before the chain's other filters,
    /// so that they apply to those writes.
    fn adds_writes(&self, _statement: &Statement) -> bool {
        false
    }

    /// The column that it fills in the table's new rows, and keeps as it is in all others.
    fn fills(&self, _table: &TableUse, _schema: &dyn Schema) -> Option<String> {
        None
    }

    /// Whether it puts a view's definition in its place wherever [`crate::needs_expanding`] holds.
    fn expands_views(&self) -> bool {
        false
    }

    /// A context key that it filters by, and another that widens what the first one allows.
    /// Where a rule fixes the first, a client cannot set the second.
    fn widened_key(&self) -> Option<(&str, &str)> {
        None
    }

    /// A context key that it filters by, and another whose value is a reason for it to stand aside. The statements that
    /// pass so are logged and counted. Where a rule fixes the first key, a client cannot set the second.
    fn across_key(&self) -> Option<(&str, &str)> {
        None
    }

    /// Queries that it is set up to answer, each with its table. `arelay audit` says if the chain keeps it from that.
    fn sample_reads(&self, _schema: &dyn Schema) -> Vec<(TableName, String)> {
        Vec::new()
    }
}

/// What [`Extension::probe`] found.
#[non_exhaustive]
pub enum Probe {
    Fine,
    /// It may work from where the proxy runs.
    Unreachable(String),
    Fault(String),
}

/// A search path: the schema that a context key names, then some fixed ones.
#[derive(Clone, Debug)]
pub struct PathRule {
    key: String,
    rest: Vec<String>,
}

impl PathRule {
    pub fn new(key: &str, rest: &[String]) -> Self {
        Self { key: key.to_owned(), rest: rest.to_vec() }
    }

    pub(crate) fn schemas(&self, values: &dyn Values) -> Option<Vec<String>> {
        Some([values.get(&self.key)?.to_owned()].into_iter().chain(self.rest.iter().cloned()).collect())
    }
}
