//! One connection of a pool, and what its clients have left on it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arelay_chain::Row;

use super::CheckoutRequest;
use super::connections::Slot;
use crate::catalog::{check_version, qualified};
use crate::net::{Host, Stream};
use crate::protocol::request;
use crate::protocol::scram::Secret;
use crate::protocol::startup::Startup;
use crate::upstream::settings::{calls, role_resets, set_config, text};
use crate::upstream::{CancelTarget, Connection, Connector, Failure, PreparedCache, Reported, Search, Values};

/// Past this many, the names of custom settings are no longer followed.
const MOST_CUSTOM: usize = 512;

const ABOUT_ITSELF: &str = "/* arelay: pool */ SELECT
    pg_catalog.concat(pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()), ' ', d.oid),
    (SELECT pg_catalog.concat(pg_catalog.sum(pg_catalog.hashtext(pg_catalog.concat(setrole, setdatabase, setconfig))))
        FROM pg_catalog.pg_db_role_setting WHERE setdatabase = ANY (ARRAY[0, d.oid]::pg_catalog.oid[])),
    pg_catalog.current_setting('role'), pg_catalog.current_setting('session_authorization'),
    pg_catalog.jsonb_contains(pg_catalog.to_jsonb(d), '{\"dathasloginevt\": true}'),
    COALESCE(pg_catalog.current_setting('idle_session_timeout', true), '0')
    FROM pg_catalog.pg_database d WHERE d.datname = pg_catalog.current_database()";

/// DISCARD ALL, but for the prepared statements, which are worth keeping, and in parts that a transaction can hold.
/// RESET ALL, which needs no rights, comes before them, and the roles and locks among the calls.
const DISCARDS: [&str; 3] = ["CLOSE ALL", "UNLISTEN *", "DISCARD TEMP"];

/// No client's.
const UNKNOWN_RESIDUE: u64 = u64::MAX;

/// Where the server ends idle sessions, a connection that has been idle for this long is tried before it is given out.
const SURELY_ALIVE: Duration = Duration::from_millis(50);

/// It is small, since it moves with each transaction.
pub struct PooledConnection(Box<Inner>);

struct Inner {
    id: u64,
    connection: Connection,
    slot: Option<Slot>,
    generation: u64,
    opened: Instant,
    idle_since: Instant,
    /// Tells its server and database from all others.
    server: Arc<[u8]>,
    defaults: Vec<u8>,
    /// Its role and its session's user, when it was new.
    first_roles: [Vec<u8>; 2],
    was_superuser: bool,
    values: Values,
    /// The custom settings that it knows by name.
    custom: BTreeSet<String>,
    /// None while a client has it.
    prepared: Option<Box<PreparedCache>>,
    /// Closes of statements that have left the cache, and how many.
    closes: (Vec<u8>, usize),
    /// Stands for the checkout whose values `currval` and `lastval` may have.
    sequences: Option<u64>,
    /// Stands for the checkout whose unproven code may have left anything.
    residue: Option<u64>,
    /// That of [`crate::catalog::Database::found_changes`] when it was last given out.
    catalog_changes: Option<u64>,
    /// Once it may have custom settings that it does not know by name: those that it is known to lack.
    absent: Option<Vec<String>>,
    has_run_login_trigger: bool,
    /// Its role or its database has an `idle_session_timeout`.
    ends_when_idle: bool,
    has_served: bool,
    is_reusable: bool,
}

/// The client that gets or has had a connection, as far as that concerns the connection.
pub struct Owner<'a> {
    pub values: &'a Values,
    pub custom: &'a [String],
    /// These stand for the checkouts whose values of sequences, and whose residue, it may find again.
    pub sequences: u64,
    pub residue: Option<u64>,
}

/// What goes before a client's first message on a connection.
#[derive(Default)]
pub struct Prelude {
    pub messages: Vec<u8>,
    pub replies: usize,
    /// Whether it clears all that unproven code may have left.
    pub resets: bool,
}

impl PooledConnection {
    pub(super) async fn open(
        connector: &Arc<Connector>,
        first_host: Option<Host>,
        [user, database]: [&str; 2],
        secret: Option<&Secret>,
    ) -> Result<Self, Failure> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let mut startup = Startup::new(&[("user", user), ("database", database)]);
        startup.add_defaults(&connector.config().upstream.startup);
        startup.take_settings();
        let login = Search::new(connector, &startup).starting_with(first_host).log_in(user, secret).await?;
        let mut connection = login.finish().await?;
        check_version(&connection.server_version())?;
        let row = connection.last_row(&qualified(ABOUT_ITSELF)).await?.into_iter().flatten().collect::<Vec<_>>();
        let [server, defaults, role, user, login_trigger, idle_timeout] =
            row.try_into().map_err(|_| Failure::unexpected())?;
        Ok(Self(Box::new(Inner {
            id: NEXT.fetch_add(1, Relaxed),
            was_superuser: is_superuser(connection.reported()),
            connection,
            slot: None,
            generation: 0,
            opened: Instant::now(),
            idle_since: Instant::now(),
            server: server.into(),
            defaults,
            first_roles: [role, user],
            values: Values::default(),
            custom: BTreeSet::new(),
            prepared: Some(Box::default()),
            closes: Default::default(),
            sequences: None,
            residue: None,
            catalog_changes: None,
            absent: None,
            has_run_login_trigger: login_trigger == b"t",
            ends_when_idle: idle_timeout != b"0",
            has_served: false,
            is_reusable: true,
        })))
    }

    pub(super) fn with(mut self, slot: Slot) -> Self {
        self.0.slot = Some(slot);
        self
    }

    /// Runs SQL while no client has the connection.
    pub(super) async fn last_row(&mut self, sql: &str) -> Result<Row, Failure> {
        self.drop_unnamed();
        self.0.connection.last_row(sql).await
    }

    fn drop_unnamed(&mut self) {
        if let Some(prepared) = &mut self.0.prepared {
            prepared.drop_unnamed();
        }
    }

    pub fn follow_parameter_status(&mut self, frame: &[u8]) {
        self.0.connection.follow(frame);
    }

    pub(super) fn is_alive(&mut self) -> bool {
        self.0.connection.is_alive()
    }

    pub fn lacks(&self, custom: &[String]) -> bool {
        custom.iter().all(|name| !self.0.custom.contains(name))
    }

    /// As [`PooledConnection::lacks`], where code may have set what it does not know by name.
    pub fn surely_lacks(&self, custom: &[String]) -> bool {
        self.lacks(custom)
            && self.0.absent.as_ref().is_none_or(|absent| custom.iter().all(|name| absent.contains(name)))
    }

    pub fn note_unnamed_custom(&mut self) {
        self.0.absent = Some(Vec::new());
    }

    fn may_end_soon(&self) -> bool {
        self.0.ends_when_idle && self.0.idle_since.elapsed() > SURELY_ALIVE
    }

    /// Whether it can be given as it is. One client's timeout must not fail the prelude of another, or end its process.
    pub(super) fn is_ready_for(&self, request: &CheckoutRequest) -> bool {
        self.surely_lacks(request.unknown) && self.0.values.harmful_timeout().is_none() && !self.may_end_soon()
    }

    /// False if it has a custom setting that the client must find unset.
    pub(super) async fn make_ready_for(&mut self, request: &CheckoutRequest<'_>) -> Result<bool, Failure> {
        if !self.lacks(request.unknown) {
            return Ok(false);
        }
        self.lift_timeouts().await?;
        if !self.surely_lacks(request.unknown) || self.may_end_soon() {
            let is_set =
                |name: &String| format!("pg_catalog.current_setting({}, true) IS NOT NULL", text(name.as_bytes()));
            let tests: Vec<_> = request.unknown.iter().map(is_set).collect();
            let row = self.last_row(&format!("/* arelay: pool */ SELECT {}", tests.join(", "))).await?;
            if row.contains(&Some(b"t".to_vec())) {
                return Ok(false);
            }
            if let Some(absent) = &mut self.0.absent {
                absent.truncate(MOST_CUSTOM);
                absent.extend_from_slice(request.unknown);
            }
        }
        Ok(true)
    }

    async fn lift_timeouts(&mut self) -> Result<(), Failure> {
        while let Some(name) = self.0.values.harmful_timeout() {
            self.last_row(&format!("/* arelay: pool */ RESET {name}")).await?;
            self.0.values.set(name, None);
        }
        Ok(())
    }

    /// Gives it the settings of a new connection, while no client has it.
    pub(super) async fn reset(&mut self) -> Result<(), Failure> {
        self.lift_timeouts().await?;
        if self.0.residue.is_some() || self.0.values != Values::default() {
            self.last_row(&format!("RESET ALL; {}; {}", calls(&reset_calls()), DISCARDS.join("; "))).await?;
            self.0.values = Values::default();
            self.0.residue = None;
        }
        Ok(())
    }

    /// Statements that ran under plans from before a change to the catalog may not have been as clean as they seemed.
    pub fn note_catalog_changes(&mut self, changes: u64) {
        if self.0.catalog_changes.replace(changes).is_some_and(|known| known != changes) {
            self.0.residue.get_or_insert(UNKNOWN_RESIDUE);
        }
    }

    pub fn residue(&self) -> Option<u64> {
        self.0.residue
    }

    pub fn has_run_login_trigger(&self) -> bool {
        self.0.has_run_login_trigger
    }

    /// Frees its slot. It ends with the client that has it.
    pub fn leave_pool(&mut self) {
        self.0.is_reusable = false;
        self.0.slot = None;
    }

    /// The slot is free once the server has ended its process.
    pub(super) async fn close(mut self) -> Slot {
        self.0.connection.close().await;
        self.0.slot.take().unwrap_or_default()
    }

    pub async fn end(self) {
        self.close().await;
    }

    pub(super) fn retire(self) {
        tokio::spawn(self.end());
    }

    /// What makes it the connection of a client with these settings. If that fails, the server's process ends, so
    /// that nothing of the client's runs under another's settings.
    pub fn prelude(&mut self, owner: &Owner, most_statements: usize) -> Prelude {
        let Inner { prepared, closes, .. } = &mut *self.0;
        for name in prepared.as_mut().map(|prepared| prepared.tidy(most_statements)).unwrap_or_default() {
            request::close(&mut closes.0, request::STATEMENT, name.as_bytes());
            closes.1 += 1;
        }
        let resets = self.0.residue.is_some() && self.0.residue != owner.residue;
        let mut prelude = Prelude { messages: self.0.closes.0.clone(), replies: self.0.closes.1, resets };
        let statements = self.statements_for(owner, resets);
        if !statements.is_empty() {
            // With no Sync after it, an error also skips the client's messages.
            let statements = statements.iter().map(String::as_str);
            for sql in ["BEGIN ISOLATION LEVEL READ COMMITTED"].into_iter().chain(statements).chain(["COMMIT"]) {
                request::run(&mut prelude.messages, sql);
                prelude.replies += 3;
            }
            self.drop_unnamed();
        }
        prelude
    }

    fn statements_for(&self, owner: &Owner, resets: bool) -> Vec<String> {
        let (mut statements, mut changes) = (Vec::new(), Vec::new());
        let mut values = &self.0.values;
        let defaults;
        // To reset one setting by name can take a right that the user lacks.
        if resets || values.has_server_setting_beyond(owner.values) {
            statements.push("RESET ALL".to_owned());
            changes = if resets { reset_calls() } else { role_resets() };
            defaults = Values::default();
            values = &defaults;
        }
        let missing = owner.custom.iter().filter(|name| !self.0.custom.contains(*name));
        changes.extend(missing.map(|name| set_config(name, None, false)));
        changes.extend(values.changes_to(owner.values));
        if !changes.is_empty() {
            changes.insert(0, set_config("exit_on_error", Some(b"on"), true));
            statements.push(calls(&changes));
        }
        if resets {
            statements.extend(DISCARDS.map(str::to_owned));
        }
        if self.0.sequences.is_some_and(|own| own != owner.sequences) {
            statements.push("DISCARD SEQUENCES".to_owned());
        }
        statements
    }

    /// It has run its prelude, and then the owner's statements.
    pub fn note_use(&mut self, owner: &Owner, has_used_sequences: bool) {
        self.0.closes = Default::default();
        if has_used_sequences || self.0.sequences != Some(owner.sequences) {
            self.0.sequences = has_used_sequences.then_some(owner.sequences);
        }
        self.0.residue = owner.residue;
        self.0.has_served = true;
        self.set_values(owner.values, owner.custom);
    }

    pub(super) fn set_values(&mut self, values: &Values, custom: &[String]) {
        if self.0.values != *values {
            self.0.values = values.clone();
        }
        for name in custom {
            self.add_custom(name);
        }
    }

    pub fn add_custom(&mut self, name: &str) {
        if !self.0.custom.contains(name) {
            self.0.custom.insert(name.to_owned());
            self.0.is_reusable &= self.0.custom.len() <= MOST_CUSTOM;
        }
    }

    pub fn custom(&self) -> impl Iterator<Item = &String> {
        self.0.custom.iter()
    }

    pub(super) fn values(&self) -> &Values {
        &self.0.values
    }

    /// Whether a new connection has this value for `role` or `session_authorization`.
    pub fn had_at_first(&self, name: &str, value: &[u8]) -> bool {
        let [role, user] = &self.0.first_roles;
        (name == "role" && value == role) || (name == "session_authorization" && value == user)
    }

    pub fn was_superuser(&self) -> bool {
        self.0.was_superuser
    }

    pub fn has_become_superuser(&self) -> bool {
        !self.0.was_superuser && is_superuser(self.reported())
    }

    /// Gives a client its socket and its prepared statements.
    pub fn lend(&mut self) -> (Stream, Option<Box<PreparedCache>>) {
        (self.0.connection.take_stream(), self.0.prepared.take())
    }

    pub fn take_back(&mut self, stream: Stream, prepared: Option<Box<PreparedCache>>) {
        self.0.is_reusable &= prepared.as_ref().is_some_and(|prepared| prepared.can_be_tidied());
        self.0.connection.put_stream_back(stream);
        self.0.prepared = prepared;
    }

    /// No other client is to get it.
    pub fn forbid_reuse(&mut self) {
        self.0.is_reusable = false;
    }

    pub(super) fn is_reusable(&self) -> bool {
        self.0.is_reusable && !self.0.has_run_login_trigger
    }

    pub fn id(&self) -> u64 {
        self.0.id
    }

    pub fn server(&self) -> &Arc<[u8]> {
        &self.0.server
    }

    pub fn cancel_target(&self) -> &Arc<CancelTarget> {
        self.0.connection.cancel_target()
    }

    pub fn reported(&self) -> &Reported {
        self.0.connection.reported()
    }

    pub(super) fn defaults(&self) -> &[u8] {
        &self.0.defaults
    }

    pub(super) fn generation(&self) -> u64 {
        self.0.generation
    }

    pub(super) fn set_generation(&mut self, generation: u64) {
        self.0.generation = generation;
    }

    pub(super) fn set_idle_since(&mut self, now: Instant) {
        self.0.idle_since = now;
    }

    pub(super) fn idle_time(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.0.idle_since)
    }

    /// Whether a client has used it in this life.
    pub(super) fn has_served(&self) -> bool {
        self.0.has_served
    }

    pub(super) fn start_life_again(&mut self) {
        self.0.opened = Instant::now();
        self.0.has_served = false;
    }

    pub(super) fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.0.opened)
    }
}

fn reset_calls() -> Vec<String> {
    // Nothing undoes a seed but another.
    let seed = format!("pg_catalog.setseed({})::pg_catalog.text", 2.0 * fastrand::f64() - 1.0);
    [role_resets(), vec!["pg_catalog.pg_advisory_unlock_all()::pg_catalog.text".to_owned(), seed]].concat()
}

fn is_superuser(reported: &Reported) -> bool {
    reported.get(b"is_superuser") == Some(b"on")
}
