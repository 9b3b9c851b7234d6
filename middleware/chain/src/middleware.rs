use arelay_arel::Statement;

use crate::extension::Extension;
use crate::{Action, Context, Execution, Inspection, Refusal, Source};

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

    /// Holds the options against a database. `arelay check` reports what it finds. The proxy logs it, and
    /// refuses the statements that a fault leaves unprotected.
    fn inspect(&self, inspection: &Inspection) {
        inspection.run_check(self);
    }

    /// For the few that need more. See [`crate::extension`].
    fn extension(&self) -> Option<&dyn Extension> {
        None
    }

    crate::released::middleware_methods!();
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
