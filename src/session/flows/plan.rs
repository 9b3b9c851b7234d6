//! Gets a statement its plan, under the chain and the context that will be in force when it runs.

use std::borrow::Cow;
use std::sync::Arc;

use arelay_chain::host::{Plan, Standing, Unread, Wanted};
use arelay_chain::{Chain, Moment, OwnQuery, Refusal, Source, sqlstate};

use crate::catalog::{self, MOST_ROUNDS, too_many_rounds};
use crate::session::Session;
use crate::session::planner::{Planning, Substitute};
use crate::session::server::TextRules;
use crate::session::state::Pairs;
use crate::session::statements::Run;
use crate::session::stop::{Flow, Stop};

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

/// Says that a missing right or function is about the proxy's query, which the client knows nothing of.
fn about_catalog(stop: Stop) -> Stop {
    match stop {
        Stop::Failed(mut error) if error.code().starts_with(sqlstate::class::SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION) => {
            error.set(b'M', [b"arelay cannot read the catalog: ", error.get(b'M').unwrap_or_default()].concat());
            error.set(b'H', "Each user needs the rights on pg_catalog that PostgreSQL gives everyone by default.");
            Stop::Failed(error)
        }
        other => other,
    }
}

impl Session {
    /// Grows whenever anything that a plan depends on may have changed.
    pub(super) fn version(&self) -> u64 {
        self.state.version() + self.planner.version()
    }

    /// An error stops all that follows it in a batch, so there it is safe to assume success. The next batch
    /// runs either way, and must wait if an error would change what it is rewritten with.
    pub(super) async fn get_ready(&mut self) -> Flow {
        if self.state.is_provisional() && self.server.owed().is_behind() {
            Box::pin(self.settle()).await?;
        }
        self.catch_up();
        Ok(())
    }

    /// Takes a new configuration between transactions, and a new catalog at any time.
    #[inline]
    pub(super) fn catch_up(&mut self) {
        let is_outdated = self.proxy.config_version() != self.state.config().version;
        if is_outdated && !self.has_open_batch() && !self.state.assumed().is_in_block() {
            self.state.reconfigure(self.proxy.config());
            self.forget_session_info();
        }
        self.catch_up_catalog();
        self.planner.start_statement();
    }

    fn catch_up_catalog(&mut self) {
        if self.planner.catch_up() | self.lease.as_mut().is_some_and(|lease| lease.notices_loss()) {
            self.forget_session_info();
        }
    }

    /// The participants' queries were made for the facts that held.
    pub(super) fn forget_session_info(&mut self) {
        self.planner.forget_session_info();
        self.state.participants_mut().drop_queries();
    }

    /// The text of a Query or Parse. None if it cannot be read and no policy needs it to be.
    pub(super) async fn read_text<'a>(&mut self, bytes: &'a [u8]) -> Flow<Option<Cow<'a, str>>> {
        self.get_ready().await?;
        if self.server.text_rules().may_misread(bytes) {
            Box::pin(self.check_text_rules()).await?;
        }
        let text = self.server.encoding().decode(bytes);
        if text.is_none() && self.state.is_strict()? {
            let encoding = self.server.text_rules().client_encoding();
            let message = format!("invalid byte sequence for encoding \"{encoding}\", or one that arelay cannot read");
            return Err(Refusal::new(sqlstate::CHARACTER_NOT_IN_REPERTOIRE, message)
                .hint("Set client_encoding to what the text is in; UTF8 always works.")
                .into());
        }
        Ok(text)
    }

    /// The server reports a change to how it reads SQL only at the end of a batch. Text that could be read
    /// in two ways must not be rewritten before that is known.
    async fn check_text_rules(&mut self) -> Flow {
        self.settle().await?;
        if !self.server.text_rules().is_stale() || self.state.assumed().has_failed() {
            return Ok(());
        }
        let queries = TextRules::SETTINGS.map(|name| OwnQuery { sql: format!("SHOW {name}"), ..OwnQuery::default() });
        let results = self.ask(&queries).await?;
        let values = results.iter().filter_map(|result| result.rows.first()?.first()?.as_ref());
        for (name, value) in TextRules::SETTINGS.iter().zip(values) {
            self.server.text_rules_mut().on_setting(name.as_bytes(), &String::from_utf8_lossy(value));
        }
        self.server.text_rules_mut().trust();
        Ok(())
    }

    /// `outer` has the comment of an EXECUTE that runs this statement.
    pub(super) async fn plan(
        &mut self,
        source: Source<'_>,
        widths: &[(u32, i16)],
        outer: &[(String, String)],
    ) -> Flow<Planned> {
        let mut comment = self.state.identity().comment(source)?;
        comment.extend_from_slice(outer);
        self.follow_line(&comment);
        let is_session_control = source.is_session_control();
        let chain = match self.state.chain(&comment) {
            // A reload can make the session's expression wrong, and the client must be able to change it.
            Err(_) if is_session_control && comment.is_empty() => self.state.identity().ruled()?,
            chain => chain?,
        };
        if !is_session_control {
            self.planner.follow_search_path(&chain, &self.state.scope(&comment));
        }
        self.planner.demand(self.state.config().timeouts.catalog);
        for _ in 0..MOST_ROUNDS {
            let unread = match self.planner.plan(source, &chain, &self.state.scope(&comment), widths)? {
                Planning::Wants(wanted) => wanted.into(),
                Planning::Done { plan, substitute } => match self.planner.standing(&plan) {
                    Standing::Void => continue,
                    standing if self.must_check(standing, source, plan.may_be_answered()) => {
                        Unread { stale: plan.basis().marks().to_vec(), ..Unread::default() }
                    }
                    _ => return Ok(Planned { plan, chain, comment, substitute }),
                },
            };
            Box::pin(self.look_up(unread, &chain)).await?;
        }
        Err(too_many_rounds().into())
    }

    /// Whether the catalog is to be checked before a plan is used.
    #[inline]
    fn must_check(&self, standing: Standing, source: Source, may_be_answered: bool) -> bool {
        if standing == Standing::Fresh || self.state.assumed().has_failed() {
            return false;
        }
        if standing == Standing::Due {
            let holds_nothing_up = self.server.is_settled() && !self.has_open_batch() && self.query.is_empty();
            let must_wait =
                || self.server.is_detached() && self.lease.as_ref().is_some_and(|lease| lease.pool().is_exhausted());
            return holds_nothing_up && !(may_be_answered && must_wait()) && self.planner.view().claims_check();
        }
        // Such a statement fails if a query shares its batch.
        !(self.has_open_batch() && source.may_need_own_transaction())
    }

    /// See [`arelay_chain::Progress::Confirm`].
    pub(super) async fn confirm(&mut self, middleware: &str, run: Run<'_>, moment: Moment) -> Flow<Option<Moment>> {
        if self.state.assumed().has_failed() {
            return Ok(None);
        }
        let fact = self.planner.view().fact(middleware).cloned();
        self.planner.view().shared.invalidate_before(moment);
        self.catch_up_catalog();
        self.planner.demand(self.state.config().timeouts.catalog);
        self.planner.follow_search_path(run.chain, &self.state.scope(run.comment));
        if self.planner.standing(run.plan) == Standing::Stale {
            self.look_up(Unread { stale: run.plan.basis().marks().to_vec(), ..Unread::default() }, run.chain).await?;
        }
        if !self.planner.view().has_session_info() {
            self.look_up(Unread::default(), run.chain).await?;
        }
        let view = self.planner.view();
        Ok(view
            .confirmed_with_session_info(run.plan.basis(), moment)
            .filter(|_moment| view.fact(middleware) == fact.as_ref()))
    }

    /// Reads what a plan wants. A new catalog is also held against the chain's options.
    async fn look_up(&mut self, unread: Unread, chain: &Chain) -> Flow {
        let wants_only_inspection =
            unread.names == Wanted::default() && unread.stale.is_empty() && self.planner.view().has_session_info();
        self.read_catalog(unread).await?;
        // A transaction's own DDL makes a new catalog with each statement, so there it waits until it is needed.
        if self.planner.view().shares_nothing() && !wants_only_inspection {
            return Ok(());
        }
        for _ in 0..MOST_ROUNDS {
            let database = self.state.identity().database();
            match self.planner.inspect(chain.links(), |link, flaws| self.proxy.faults.report(database, link, flaws)) {
                Ok(()) => return Ok(()),
                Err(unread) => self.read_catalog(unread).await?,
            }
        }
        Err(too_many_rounds().into())
    }

    async fn read_catalog(&mut self, mut unread: Unread) -> Flow {
        catalog::check_version(self.server.text_rules().server_version())?;
        self.settle().await?;
        self.planner.make_room();
        let mut has_changed = false;
        loop {
            has_changed |= self.read_part(catalog::next_part(&mut unread)).await.map_err(about_catalog)?;
            if unread.names.relations.is_empty() {
                break;
            }
        }
        if has_changed {
            self.catch_up_catalog();
        }
        Ok(())
    }

    /// True if it has found a change. Those that other sessions find meanwhile wait for the next statement.
    async fn read_part(&mut self, unread: Unread) -> Flow<bool> {
        let lookup = self.planner.lookup(unread, &self.state.config().links);
        if lookup.queries.is_empty() {
            return Ok(false);
        }
        let mut queries = Vec::new();
        // The session's own path is among the facts.
        if self.planner.view().search_path().is_none()
            && let Some(sql) = self.server.search_path().change_to(None)
        {
            queries.push(OwnQuery { sql, ..OwnQuery::default() });
        }
        let first = queries.len();
        queries.extend_from_slice(&lookup.queries);
        let results = self.ask(&queries).await?;
        Ok(self.planner.learn(lookup, results.get(first..).unwrap_or_default())?)
    }
}
