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
use crate::upstream::settings::{calls, set_config};
use crate::upstream::{CancelTarget, Connection, Connector, Failure, PreparedCache, Reported, Search, Values};

/// Past this many, the names of custom settings are no longer followed.
const MOST_CUSTOM: usize = 512;

const ABOUT_ITSELF: &str = "/* arelay: pool */ SELECT
    pg_catalog.concat(pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()), ' ', d.oid),
    (SELECT pg_catalog.concat(pg_catalog.sum(pg_catalog.hashtext(pg_catalog.concat(setrole, setdatabase, setconfig))))
        FROM pg_catalog.pg_db_role_setting WHERE setdatabase = ANY (ARRAY[0, d.oid]::pg_catalog.oid[])),
    pg_catalog.current_setting('role'), pg_catalog.current_setting('session_authorization')
    FROM pg_catalog.pg_database d WHERE d.datname = pg_catalog.current_database()";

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
    is_reusable: bool,
}

/// What goes before a client's first message on a connection.
#[derive(Default)]
pub struct Prelude {
    pub messages: Vec<u8>,
    pub replies: usize,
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
        let [server, defaults, role, user] = row.try_into().map_err(|_| Failure::unexpected())?;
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

    /// Whether it can be given as it is. One client's short timeout must not fail the prelude of another.
    pub(super) fn is_ready_for(&self, request: &CheckoutRequest) -> bool {
        self.lacks(request.unknown) && !self.0.values.has_short_timeout()
    }

    pub(super) async fn lift_timeouts(&mut self) -> Result<(), Failure> {
        while let Some(name) = self.0.values.short_timeout() {
            self.last_row(&format!("/* arelay: pool */ RESET {name}")).await?;
            self.0.values.set(name, None);
        }
        Ok(())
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
    pub fn prelude(&mut self, values: &Values, custom: &[String], sequences: u64, most_statements: usize) -> Prelude {
        let Inner { prepared, closes, .. } = &mut *self.0;
        for name in prepared.as_mut().map(|prepared| prepared.tidy(most_statements)).unwrap_or_default() {
            request::close(&mut closes.0, request::STATEMENT, name.as_bytes());
            closes.1 += 1;
        }
        let mut prelude = Prelude { messages: closes.0.clone(), replies: closes.1 };
        let missing = custom.iter().filter(|name| !self.0.custom.contains(*name));
        let mut changes: Vec<_> = missing.map(|name| set_config(name, None, false)).collect();
        changes.extend(self.0.values.changes_to(values));
        let mut statements = Vec::new();
        if !changes.is_empty() {
            changes.insert(0, set_config("exit_on_error", Some(b"on"), true));
            statements.push(calls(&changes));
        }
        if self.0.sequences.is_some_and(|own| own != sequences) {
            statements.push("DISCARD SEQUENCES".to_owned());
        }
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

    /// It has run its prelude, and then statements that left these settings and values of sequences.
    pub fn note_use(&mut self, values: &Values, custom: &[String], sequences: u64, has_used_sequences: bool) {
        self.0.closes = Default::default();
        if has_used_sequences || self.0.sequences != Some(sequences) {
            self.0.sequences = has_used_sequences.then_some(sequences);
        }
        self.set_values(values, custom);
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
        self.0.is_reusable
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

    pub(super) fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.0.opened)
    }
}

fn is_superuser(reported: &Reported) -> bool {
    reported.get(b"is_superuser") == Some(b"on")
}
