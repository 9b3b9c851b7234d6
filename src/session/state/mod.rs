//! A session's context, settings and transaction. It knows nothing of sockets.
//!
//! The assumed settings are always the confirmed ones, followed by the changes that have been sent and not answered.
//! The version grows whenever the chain or the context may have changed.

mod caps;
mod identity;
mod intent;
mod participants;
mod settings;

use std::sync::Arc;

use arelay_chain::host::{Plan, RowCap, View};
use arelay_chain::{Chain, Execution, OwnQuery, Parameter, Progress, Refusal};

use self::caps::Caps;
pub use self::identity::{CHAIN, Identity, Pairs, Scope};
pub use self::intent::Intent;
pub use self::participants::Participants;
pub use self::settings::{Change, Settings};
use super::statements::Run;
use crate::config::Config;
use crate::insight::Parent;

/// What an execution was bound with.
#[derive(Clone, Copy, Default)]
pub struct Bound<'a> {
    pub parameters: Option<&'a [Parameter<'a>]>,
    pub formats: &'a [i16],
    /// From its comment.
    pub parent: Option<Parent>,
}

pub struct SessionState {
    identity: Identity,
    confirmed: Settings,
    assumed: Settings,
    /// An error could still undo something that later statements are rewritten with.
    is_provisional: bool,
    version: u64,
    participants: Participants,
    caps: Caps,
    /// An observer failed on a row. The statement must fail once it has finished.
    row_failure: Option<Box<Refusal>>,
    /// A BEGIN of the request at hand has not reached the server.
    has_failed_begin: bool,
}

impl SessionState {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            confirmed: Settings::default(),
            assumed: Settings::default(),
            is_provisional: false,
            version: 0,
            participants: Participants::default(),
            caps: Caps::default(),
            row_failure: None,
            has_failed_begin: false,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn config(&self) -> &Arc<Config> {
        self.identity.config()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn reconfigure(&mut self, config: Arc<Config>) {
        self.identity.reconfigure(config);
        self.version += 1;
    }

    pub fn set_application_name(&mut self, name: &str) {
        self.identity.set_application_name(name);
        self.version += 1;
    }

    /// The settings as they will be if all that was sent succeeds.
    pub fn assumed(&self) -> &Settings {
        &self.assumed
    }

    pub fn confirmed(&self) -> &Settings {
        &self.confirmed
    }

    /// The context of the next statement, which has this comment.
    pub fn scope<'a>(&'a self, comment: &'a [(String, String)]) -> Scope<'a> {
        Scope::new(&self.identity, &self.assumed, comment)
    }

    /// The chain of the next statement, which has this comment.
    pub fn chain(&mut self, comment: &[(String, String)]) -> Result<Chain, Refusal> {
        self.identity.chain(&self.assumed, comment)
    }

    /// Whether the next statement's chain has a policy, which nothing may go around.
    pub fn is_strict(&mut self) -> Result<bool, Refusal> {
        Ok(self.chain(&[])?.is_strict())
    }

    /// The chain that the server's replies are seen under.
    pub fn confirmed_chain(&mut self) -> Result<Chain, Refusal> {
        self.identity.chain(&self.confirmed, &[]).or_else(|_| self.identity.ruled())
    }

    pub fn is_provisional(&self) -> bool {
        self.is_provisional
    }

    pub fn mark_provisional(&mut self) {
        self.is_provisional = true;
    }

    /// Assumes that a change which is being sent will succeed.
    pub fn assume(&mut self, change: &Change) {
        if matches!(change, Change::Rollback { .. } | Change::RollbackTo(_)) || self.assumed.has_failed() {
            self.participants.lose_work();
        }
        if let Change::Set { key, value: Some(_), .. } = change {
            self.identity.see(key);
        }
        self.assumed.apply(change);
        self.is_provisional = true;
        self.version += 1;
    }

    pub fn confirm(&mut self, change: &Change) {
        self.confirmed.apply(change);
    }

    /// Builds what is assumed anew, from what is confirmed and the changes that are still unanswered.
    pub fn assume_again<'a>(&mut self, unanswered: impl Iterator<Item = &'a Change>) {
        self.assumed = self.confirmed.clone();
        for change in unanswered {
            self.assumed.apply(change);
        }
        self.version += 1;
    }

    /// The server has failed a statement, and with it the transaction.
    pub fn fail<'a>(&mut self, unanswered: impl Iterator<Item = &'a Change>) {
        self.confirmed.fail();
        self.is_provisional = true;
        self.assume_again(unanswered);
    }

    /// Follows the status in a ReadyForQuery.
    pub fn on_ready<'a>(&mut self, status: u8, unanswered: impl Iterator<Item = &'a Change>) {
        if self.confirmed.observe(status) || self.is_provisional {
            self.assume_again(unanswered);
        }
    }

    /// All has been answered, so only a rollback can still undo anything.
    pub fn settle(&mut self) {
        self.is_provisional = self.confirmed.has_uncommitted();
    }

    pub fn note_failed_begin(&mut self) {
        self.has_failed_begin = true;
    }

    pub fn take_failed_begin(&mut self) -> bool {
        std::mem::take(&mut self.has_failed_begin)
    }

    /// Whether the proxy has something to do between the server's ReadyForQuery and the client's.
    #[inline]
    pub fn delays_ready(&self) -> bool {
        self.has_failed_begin || !self.participants.is_empty()
    }

    pub fn participants(&self) -> &Participants {
        &self.participants
    }

    pub fn participants_mut(&mut self) -> &mut Participants {
        &mut self.participants
    }

    /// The queries whose rows would forbid the commit, each with its refusal. A failed transaction commits nothing.
    pub fn objections(&self) -> Vec<(OwnQuery, Refusal)> {
        if self.assumed.has_failed() { Vec::new() } else { self.participants.objections() }
    }

    /// Gives the participants their word.
    pub fn before_commit(&self) -> Result<(), Refusal> {
        if self.assumed.has_failed() { Ok(()) } else { self.participants.before_commit() }
    }

    /// Notes that a statement has ended, with `rows` in all. Gives the cap that it has reached, if any.
    pub fn reached_cap(&mut self, plan: &Plan, rows: u64) -> Option<Arc<RowCap>> {
        self.caps.completed(plan, rows)
    }

    pub fn row_failure(&self) -> Option<&Refusal> {
        self.row_failure.as_deref()
    }

    pub fn fail_row(&mut self, refusal: Refusal) {
        self.row_failure = Some(Box::new(refusal));
    }

    pub fn take_row_failure(&mut self) -> Option<Box<Refusal>> {
        self.row_failure.take()
    }

    /// Shows an execution to the middleware at `link`. With a refusal, the statement will not run.
    pub fn ask_middleware(
        &mut self,
        link: usize,
        run: Run,
        bound: Bound,
        refusal: Option<&Refusal>,
        view: &View,
    ) -> Result<Progress, Refusal> {
        let transaction = self.participants.transaction();
        transaction.is_block = self.assumed.is_in_clients_block();
        transaction.is_special = self.assumed.has_failed() || self.assumed.is_isolated() || view.shares_nothing();
        let mut execution = Execution {
            source: run.source,
            sql: run.sql,
            parameters: bound.parameters,
            formats: bound.formats,
            refusal,
            transaction,
            plan: run.plan,
            values: &Scope::new(&self.identity, &self.assumed, run.comment),
            view,
            chain: run.chain,
            link,
        };
        execution.ask_middleware_async()
    }
}

#[cfg(test)]
pub mod tests {
    use std::iter::empty;

    use super::*;
    use crate::config::Sources;
    use crate::protocol::reply::status;

    pub fn state(config: &str) -> SessionState {
        let sources = Sources { file: None, listen: None, upstream: None, registry: arelay_builtin::registry() };
        let config = Config::parse(config, &sources, None).unwrap();
        SessionState::new(Identity::new(config, "user", "database", String::new(), Vec::new()))
    }

    fn set(value: &str) -> Change {
        Change::Set { key: "tenant_id".into(), value: Some(value.into()), local: false }
    }

    #[test]
    fn an_assumed_change_is_lost_with_its_transaction() {
        let mut state = state("chain = []");
        state.assume(&set("1"));
        state.confirm(&set("1"));
        state.on_ready(status::IDLE, empty());
        state.settle();
        assert!(!state.is_provisional());

        let version = state.version();
        state.assume(&set("2"));
        assert!(state.is_provisional() && state.version() > version);
        assert_eq!(state.scope(&[]).raw("tenant_id"), Some("2"));
        state.confirm(&set("2"));
        state.fail(empty());
        state.on_ready(status::IDLE, empty());
        assert_eq!(state.scope(&[]).raw("tenant_id"), Some("1"));
    }

    #[test]
    fn a_later_batch_stays_assumed_after_an_error() {
        let mut state = state("chain = []");
        state.assume(&set("1"));
        state.assume(&set("2"));
        state.fail([set("2")].iter());
        state.on_ready(status::IDLE, [set("2")].iter());
        assert_eq!(state.scope(&[]).raw("tenant_id"), Some("2"));
        assert_eq!(state.confirmed().get("tenant_id"), None);
    }
}
