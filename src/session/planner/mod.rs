//! From a statement's text to its plan: the scan, the shapes and the catalog. It knows nothing of the protocol.
//!
//! It never waits. Where it lacks something of the catalog it says so, and is asked again once that has been read.
//! The version grows whenever the same text may get another plan.

mod substitute;

use std::sync::Arc;
use std::time::Duration;

use arelay_arel::Strings;
use arelay_chain::host::{Flaw, Plan, Request, Scan, SchemaChange, Shapes, Standing, Unread, View, Wanted};
use arelay_chain::{Chain, Link, Refusal, Rows, Source};

pub use self::substitute::{Shown, Substitute, shown_setting};
use super::state::{Pairs, Scope, SessionState};
use super::statements::Run;
use crate::catalog::{self, Database, Lookup, SharedSessionInfo};
use crate::net::{CHUNK, KEPT};

pub struct Planner {
    shapes: Arc<Shapes>,
    database: Arc<Database>,
    view: View,
    /// The database's version when the view last looked.
    database_version: u64,
    /// What the open transaction has changed.
    schema_change: SchemaChange,
    has_changed_session_info: bool,
    version: u64,
    /// Buffers, so that a known shape needs no allocation.
    scan: Scan,
    key: Vec<u8>,
}

pub enum Planning {
    Done { plan: Arc<Plan>, substitute: Option<Substitute> },
    Wants(Wanted),
}

/// A statement's plan, and what it was made under.
pub struct Planned {
    pub plan: Arc<Plan>,
    pub chain: Chain,
    pub comment: Pairs,
    pub substitute: Option<Substitute>,
}

impl Planned {
    /// `sql` is what the server gets.
    pub fn run<'a>(&'a self, source: Source<'a>, sql: &'a str) -> Run<'a> {
        Run { source, sql, plan: &self.plan, chain: &self.chain, comment: &self.comment, is_by_execute: false }
    }
}

/// Runs work whose time grows with the length of `sql`. For a long text, other sessions go on meanwhile.
#[inline]
pub fn in_proportion<T>(sql: &str, work: impl FnOnce() -> T) -> T {
    if sql.len() > 256 << 10 { arelay_chain::blocking(work) } else { work() }
}

impl Planner {
    pub fn new(shapes: Arc<Shapes>, database: Arc<Database>) -> Self {
        Self {
            shapes,
            database_version: database.version(),
            database,
            view: View::inspecting(),
            schema_change: SchemaChange::None,
            has_changed_session_info: false,
            version: 0,
            scan: Scan::default(),
            key: Vec::new(),
        }
    }

    /// Grows whenever anything that a plan depends on may have changed.
    #[inline]
    pub fn version(&self, state: &SessionState) -> u64 {
        self.version + state.version()
    }

    /// Those of a new configuration.
    pub fn use_shapes(&mut self, shapes: Arc<Shapes>) {
        self.shapes = shapes;
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    /// None if the text has more than one statement.
    pub fn scan_one(&mut self, sql: &str, strings: Strings, most_tokens: usize) -> Option<Scan> {
        let is_one = in_proportion(sql, || self.scan.read(sql, strings, most_tokens)) == sql.len();
        is_one.then(|| if self.scan.weight() > CHUNK { self.take_scan() } else { self.scan.clone() })
    }

    pub fn take_scan(&mut self) -> Scan {
        std::mem::take(&mut self.scan)
    }

    pub fn keep_scan(&mut self, scan: Scan) {
        if scan.weight() <= CHUNK {
            self.scan = scan;
        }
    }

    pub fn shrink(&mut self) {
        if self.key.capacity() > 2 * KEPT || self.scan.weight() > 2 * KEPT {
            self.key = Vec::new();
            self.scan = Scan::default();
        }
    }

    pub fn start_statement(&mut self) {
        self.view.next_statement();
    }

    /// Reads names as the chain will have the server read them.
    pub fn follow_search_path(&mut self, chain: &Chain, scope: &Scope) {
        self.view.set_search_path(chain.search_path(scope));
    }

    /// `widths` has the last column that each table's star may have.
    pub fn plan(
        &mut self,
        source: Source,
        chain: &Chain,
        scope: &Scope,
        widths: &[(u32, i16)],
    ) -> Result<Planning, Refusal> {
        let config = scope.identity().config();
        self.view.keep_steps(config.page.is_some());
        let request =
            Request { source, chain, values: scope, view: Some(&self.view), widths, limits: config.limits.statement };
        let plan = match self.shapes.plan(&request, &mut self.key) {
            Ok(plan) => plan,
            Err(wanted) => return Ok(Planning::Wants(wanted)),
        };
        let substitute = if plan.effects.explains {
            match arelay_chain::blocking(|| request.explain()) {
                Ok(steps) => Some(Substitute::explanation(&request, steps?)),
                Err(wanted) => return Ok(Planning::Wants(wanted)),
            }
        } else {
            Substitute::setting(&plan, chain, scope)?
        };
        Ok(Planning::Done { plan, substitute })
    }
}

/// The catalog.
impl Planner {
    /// Takes note of what other sessions have learned. True if the session info must be forgotten for that.
    #[inline]
    pub fn catch_up(&mut self) -> bool {
        let version = self.database.version();
        if version != self.database_version {
            self.database_version = version;
            self.view.restart_own(self.view.shares_nothing());
            return true;
        }
        self.view.catch_up()
    }

    /// For the statement at hand, no DDL that is older than `delay` may go unseen.
    #[inline]
    pub fn demand(&mut self, delay: Duration) {
        self.view.demand(delay);
    }

    #[inline]
    pub fn standing(&self, plan: &Plan) -> Standing {
        self.view.standing(plan.basis())
    }

    /// A statement has failed as it would if the catalog had changed under its plan.
    pub fn suspect(&mut self, plan: &Plan) {
        self.view.suspect(plan.basis());
    }

    pub fn report_side_effects(&mut self) {
        self.view.report_side_effects();
    }

    fn versions(&self, state: &SessionState) -> [u64; 2] {
        [state.config().version, self.database_version]
    }

    /// Its session info, if that holds for any session with the same role and settings.
    pub fn session_info_to_share(&self, state: &SessionState) -> Option<SharedSessionInfo> {
        let info = self.view.plain_session_info()?.clone();
        Some(SharedSessionInfo { info, catalog: self.view.shared.clone(), versions: self.versions(state) })
    }

    pub fn adopt_session_info(&mut self, shared: SharedSessionInfo, state: &SessionState) {
        if shared.versions == self.versions(state) {
            self.view.use_catalog(shared.catalog);
            self.view.set_session_info(shared.info);
        }
    }

    pub fn make_room(&self) {
        if self.view.shared.is_full() {
            self.database.forget();
        }
    }

    /// The participants' queries go with it, since they were made for what held.
    pub fn forget_session_info(&mut self, state: &mut SessionState) {
        state.participants_mut().drop_queries();
        self.view.forget_session_info();
        self.version += 1;
    }

    pub fn lookup(&self, unread: Unread, links: &[Link]) -> Lookup {
        Lookup::new(&self.view, unread, links)
    }

    /// True if the results show a change.
    pub fn learn(&mut self, lookup: Lookup, results: &[Rows]) -> Result<bool, Refusal> {
        self.version += 1;
        lookup.learn(results, &mut self.view, &self.database)
    }

    /// Holds the middlewares' options against the catalog, and reports what holds for the whole database.
    pub fn inspect(&self, links: &[Link], report: impl Fn(&Link, &[Flaw])) -> Result<(), Unread> {
        catalog::inspect(&self.view, links, |link, flaws| {
            if !self.view.shares_nothing() {
                report(link, flaws);
            }
        })
    }
}

/// What the session's own transaction does to the catalog.
impl Planner {
    pub fn has_changed_session_info(&self) -> bool {
        self.has_changed_session_info
    }

    /// The session info has been forgotten for a statement that a rollback would undo.
    pub fn assume_changed_session_info(&mut self) {
        self.has_changed_session_info = true;
    }

    pub fn assume_schema_change(&mut self, change: SchemaChange) {
        if change != SchemaChange::None {
            self.view.restart_own(true);
            self.schema_change = self.schema_change.max(change);
        }
    }

    /// Code that the proxy cannot see may make or drop temporary tables.
    pub fn assume_unseen_code(&mut self) {
        self.view.invalidate_own();
    }

    pub fn assume_rollback(&mut self) {
        self.view.end_transaction();
        self.assume_schema_change(self.schema_change);
    }

    /// The transaction may have committed, so other sessions must see its DDL.
    pub fn publish_schema_change(&self) {
        if self.schema_change == SchemaChange::Shared {
            self.database.note_schema_change();
        }
    }

    /// No transaction is open, and nothing is on its way.
    pub fn on_idle(&mut self) {
        if self.view.shares_nothing() || self.schema_change != SchemaChange::None {
            self.view.restart_own(false);
            self.schema_change = SchemaChange::None;
            self.version += 1;
        }
        self.has_changed_session_info = false;
        self.view.end_transaction();
    }
}

#[cfg(test)]
mod tests {
    use arelay_arel::SearchPath;

    use arelay_chain::host::SessionInfo;

    use super::*;
    use crate::session::state::tests::state;

    fn planner_on(database: Arc<Database>) -> Planner {
        Planner::new(Arc::new(Shapes::new(1 << 20)), database)
    }

    fn plan(planner: &mut Planner, config: &str, sql: &str) -> Planning {
        let mut state = state(config);
        let chain = state.chain(&[]).unwrap();
        let source = Source { sql, scan: &Scan::of(sql, Strings::Standard) };
        planner.plan(source, &chain, &state.scope(&[]), &[]).unwrap()
    }

    #[test]
    fn it_names_the_tables_that_it_lacks() {
        let mut planner = planner_on(Arc::default());
        let Planning::Wants(wanted) = plan(&mut planner, "chain = ['soft_delete']", "SELECT * FROM posts") else {
            panic!("it planned without a catalog");
        };
        assert!(wanted.relations.contains(&(None, "posts".to_owned())));
    }

    #[test]
    fn it_answers_for_the_context_itself() {
        let config = "chain = []\ncontext.region.default = 'north'";
        let Planning::Done { substitute, .. } = plan(&mut planner_on(Arc::default()), config, "SHOW arelay.region")
        else {
            panic!("it wants a catalog");
        };
        assert_eq!(substitute.unwrap().tag, "SHOW");
    }

    #[test]
    fn ddl_reaches_other_sessions_when_it_is_published() {
        let database = Arc::<Database>::default();
        let (mut mine, mut theirs) = (planner_on(database.clone()), planner_on(database.clone()));
        theirs.view.use_catalog(database.catalog_of("a server"));
        theirs.view.set_session_info(SessionInfo::new(SearchPath::new(Vec::new()), Vec::new()));
        mine.assume_schema_change(SchemaChange::Shared);
        assert!(mine.view().shares_nothing() && !theirs.catch_up());
        mine.publish_schema_change();
        mine.on_idle();
        assert!(!mine.view().shares_nothing() && theirs.catch_up());
    }
}
