use arelay_arel::{Schema, Statement, TableUse};

use crate::{Action, Context, Execution, Inspection, Policy, Refusal, ServerError, Source, Values};

/// One step of a chain. Every method is optional, and a middleware pays only for those that it uses.
pub trait Middleware: Send + Sync + 'static {
    fn traits(&self) -> Traits {
        Traits::default()
    }

    /// False if the words of a statement prove that it is of no concern. When that holds for the whole
    /// chain, the statement is not parsed. The answer must not depend on a literal or a comment.
    fn concerns(&self, _source: Source) -> bool {
        true
    }

    /// Changes or refuses a statement. The result is cached for statements of the same shape, so it must
    /// depend on nothing but the arguments.
    fn rewrite(&self, _statement: &mut Statement, _context: &mut Context) -> Result<(), Refusal> {
        Ok(())
    }

    /// Runs before each execution of a statement for which `rewrite` called [`Context::on_execute`], or of
    /// every statement with [`Traits::sees_everything`].
    fn execute(&self, _execution: &mut Execution) -> Result<Action, Refusal> {
        Ok(Action::Pass)
    }

    /// An SQL expression of type text that describes the session, for [`Context::fact`]. It is evaluated
    /// again after the session changes a setting or its role.
    fn fact(&self) -> Option<String> {
        None
    }

    /// Holds the options against a database. `arelay check` reports what it finds. The proxy logs it, and
    /// refuses the statements that a fault leaves unprotected.
    fn inspect(&self, inspection: &Inspection) {
        inspection.run_check(self);
    }

    /// The short form of [`Middleware::inspect`]: what is wrong with the options. Write one of the two.
    fn check(&self, schema: &dyn Schema) -> Vec<String> {
        Inspection::messages(self, schema)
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

    /// The `search_path` that statements run under, in the place of the session's own.
    fn search_path(&self) -> Option<PathRule> {
        None
    }

    /// As [`Middleware::execute`], for one that must wait for another server. The proxy calls this one.
    fn execute_async(&self, execution: &mut Execution) -> Result<crate::Progress, Refusal> {
        self.execute(execution).map(crate::Progress::Done)
    }

    /// Tries the other servers that it uses, for `arelay check`.
    fn probe(&self) -> Probe {
        Probe::Fine
    }

    /// Its account of what it covers, for `arelay audit` and `expand_views`.
    fn policy(&self) -> Option<&dyn Policy> {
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

    /// Sees each error that the server gives the session. `schema` has only what was read before.
    fn on_error(&self, _error: &mut ServerError, _schema: &dyn Schema) {}

    /// Counters for `/metrics`: a name, a label's value and the count. The set must be a fixed one.
    fn counters(&self) -> Vec<(&'static str, &'static str, u64)> {
        Vec::new()
    }
}

/// What [`Middleware::probe`] found.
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

/// What the chain and the proxy must know about a middleware.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    /// It hides rows or columns. Text that cannot be parsed is then refused, not forwarded.
    pub filters: bool,
    /// It can bring tables into a statement, so it may not follow one that filters.
    pub brings_tables: bool,
    /// It judges the statement as the server will get it, so it must follow both of those kinds.
    pub comes_last: bool,
    /// Clients cannot remove or move it, unless the configuration says otherwise.
    pub locked: bool,
    /// `execute` runs for every statement, refused ones too.
    pub sees_everything: bool,
    /// It still runs, after the chain, in sessions that leave it out, and no statement gets past it unread.
    /// See [`Context::is_left_out`].
    pub stays: bool,
    /// `rewrite` may take long, so it runs where it holds up no other client.
    pub slow: bool,
}
