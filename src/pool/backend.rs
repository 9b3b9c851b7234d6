//! One connection of a pool, and what its clients have left on it.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use arelay_chain::Row;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};

use super::stock::Slot;
use super::{Reported, Shelf, Values, Wish, calls, set_config};
use crate::catalog::{check_version, qualified};
use crate::config::Config;
use crate::connect::scram::Secret;
use crate::connect::{Failure, Host, Search, Stream, read_frame, write};
use crate::protocol::backend::{self, ErrorResponse};
use crate::protocol::startup::Startup;
use crate::protocol::{self, Reader, frontend};
use crate::server::CancelTarget;

/// Past this many, the names of custom settings are no longer followed.
const MOST_CUSTOM: usize = 512;
const LONGEST_REPLY: usize = 1 << 20;

const ABOUT_ITSELF: &str = "/* arelay: pool */ SELECT
    pg_catalog.concat(pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()), ' ', d.oid),
    (SELECT pg_catalog.concat(pg_catalog.sum(pg_catalog.hashtext(pg_catalog.concat(setrole, setdatabase, setconfig))))
        FROM pg_catalog.pg_db_role_setting WHERE setdatabase = ANY (ARRAY[0, d.oid]::pg_catalog.oid[])),
    pg_catalog.current_setting('role'), pg_catalog.current_setting('session_authorization')
    FROM pg_catalog.pg_database d WHERE d.datname = pg_catalog.current_database()";

/// It is small, since it moves with each transaction.
pub struct Backend(Box<Inner>);

struct Inner {
    id: u64,
    /// A session has it meanwhile.
    stream: Stream,
    slot: Option<Slot>,
    cancel: Arc<CancelTarget>,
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
    reported: Reported,
    shelf: Option<Box<Shelf>>,
    /// Closes of statements that are no longer on the shelf, and how many.
    closes: (Vec<u8>, usize),
    /// Stands for the turn whose values `currval` and `lastval` may have.
    sequences: Option<u64>,
    is_reusable: bool,
}

/// What goes before a client's first message to a backend.
#[derive(Default)]
pub struct Prelude {
    pub messages: Vec<u8>,
    pub replies: usize,
}

fn no_stream() -> Stream {
    Box::new(tokio::io::empty())
}

impl Backend {
    pub(super) async fn open(
        config: &Arc<Config>,
        first_host: Option<Host>,
        [user, database]: [&str; 2],
        secret: Option<&Secret>,
    ) -> Result<Self, Failure> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let mut startup = Startup::new(&[("user", user), ("database", database)]);
        startup.add_defaults(&config.upstream.startup);
        startup.take_settings();
        let server = Search::new(config, &startup).starting_with(first_host).log_in(user, secret).await?;
        let mut backend = Self(Box::new(Inner {
            id: NEXT.fetch_add(1, Relaxed),
            stream: server.stream,
            slot: None,
            cancel: Arc::new(CancelTarget { host: server.host, key: Vec::new() }),
            generation: 0,
            opened: Instant::now(),
            idle_since: Instant::now(),
            server: Arc::default(),
            defaults: Vec::new(),
            first_roles: Default::default(),
            was_superuser: false,
            values: Values::default(),
            custom: BTreeSet::new(),
            reported: Reported::default(),
            shelf: Some(Box::default()),
            closes: Default::default(),
            sequences: None,
            is_reusable: true,
        }));
        let mut greeting = server.greeting.as_slice();
        if greeting.is_empty() {
            backend.replies().await?;
        }
        while let Some(frame) = protocol::header(greeting).and_then(|(_, size)| greeting.split_off(..size)) {
            backend.note(frame);
        }
        check_version(&String::from_utf8_lossy(backend.reported().get(b"server_version").unwrap_or_default()))?;
        let row = backend.ask(&qualified(ABOUT_ITSELF)).await?.into_iter().flatten().collect::<Vec<_>>();
        let [server, defaults, role, user] = row.try_into().map_err(|_| Failure::unexpected())?;
        backend.0.server = server.into();
        backend.0.defaults = defaults;
        backend.0.first_roles = [role, user];
        backend.0.was_superuser = backend.has_become_superuser();
        Ok(backend)
    }

    pub(super) fn with(mut self, slot: Slot) -> Self {
        self.0.slot = Some(slot);
        self
    }

    /// Runs SQL while no session has the connection, and gives its last row.
    pub(super) async fn ask(&mut self, sql: &str) -> Result<Row, Failure> {
        let mut out = Vec::new();
        frontend::query(&mut out, sql.as_bytes());
        if let Some(shelf) = &mut self.0.shelf {
            shelf.drop_unnamed();
        }
        write(&mut self.0.stream, &out).await?;
        self.replies().await
    }

    async fn replies(&mut self) -> Result<Row, Failure> {
        let (mut row, mut error) = (Row::new(), None);
        loop {
            let frame = read_frame(&mut self.0.stream, LONGEST_REPLY).await?;
            match frame[0] {
                b'Z' => return error.map_or(Ok(row), |error| Err(Failure::Server(error))),
                b'D' => row = backend::decode_row(protocol::body(&frame)).ok_or_else(Failure::unexpected)?,
                b'E' => match ErrorResponse::decode(protocol::body(&frame)) {
                    fatal if fatal.is_fatal() => return Err(Failure::Server(fatal)),
                    other => error = Some(other),
                },
                _ => self.note(&frame),
            }
        }
    }

    /// Follows a ParameterStatus or a BackendKeyData.
    pub fn note(&mut self, frame: &[u8]) {
        let mut reader = Reader(protocol::body(frame));
        if frame.starts_with(b"K") {
            self.0.cancel = Arc::new(CancelTarget { host: self.0.cancel.host.clone(), key: reader.0.to_vec() });
        } else if let (true, Some(name), Some(value)) = (frame.starts_with(b"S"), reader.text(), reader.text()) {
            self.0.reported.set(name, value);
        }
    }

    /// An idle backend says nothing, unless it is about to end.
    pub(super) fn is_alive(&mut self) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        Pin::new(&mut self.0.stream).poll_read(&mut context, &mut ReadBuf::new(&mut [0; 8])).is_pending()
    }

    pub fn lacks(&self, custom: &[String]) -> bool {
        custom.iter().all(|name| !self.0.custom.contains(name))
    }

    /// Whether it can be given as it is. One client's short timeout must not fail the prelude of another.
    pub(super) fn is_ready_for(&self, wish: &Wish) -> bool {
        self.lacks(wish.unknown) && !self.0.values.has_short_timeout()
    }

    pub(super) async fn lift_timeouts(&mut self) -> Result<(), Failure> {
        while let Some(name) = self.0.values.short_timeout() {
            self.ask(&format!("/* arelay: pool */ RESET {name}")).await?;
            self.0.values.set(name, None);
        }
        Ok(())
    }

    /// The slot is free once the server has ended the backend, and with it its locks.
    pub(super) async fn close(mut self) -> Slot {
        let ending = async {
            self.0.stream.shutdown().await?;
            tokio::io::copy(&mut self.0.stream, &mut tokio::io::sink()).await
        };
        crate::worker::timeout(Duration::from_secs(2), ending).await;
        self.0.slot.take().unwrap_or_default()
    }

    pub async fn end(self) {
        self.close().await;
    }

    pub(super) fn retire(self) {
        tokio::spawn(self.end());
    }

    /// What makes it the backend of a client with these settings. If that fails, the backend ends, so that nothing of
    /// the client's runs under another's settings.
    pub fn prelude(&mut self, values: &Values, custom: &[String], sequences: u64, most_statements: usize) -> Prelude {
        let Inner { shelf, closes, .. } = &mut *self.0;
        for name in shelf.as_mut().map(|shelf| shelf.tidy(most_statements)).unwrap_or_default() {
            frontend::close(&mut closes.0, b'S', name.as_bytes());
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
                frontend::run(&mut prelude.messages, sql);
                prelude.replies += 3;
            }
            if let Some(shelf) = &mut self.0.shelf {
                shelf.drop_unnamed();
            }
        }
        prelude
    }

    /// It has run its prelude, and then statements that left these settings and values of sequences.
    pub fn end_turn(&mut self, values: &Values, custom: &[String], sequences: u64, has_used_sequences: bool) {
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

    /// Whether a new backend has this value for `role` or `session_authorization`.
    pub fn had_at_first(&self, name: &str, value: &[u8]) -> bool {
        let [role, user] = &self.0.first_roles;
        (name == "role" && value == role) || (name == "session_authorization" && value == user)
    }

    pub fn has_become_superuser(&self) -> bool {
        !self.0.was_superuser && self.0.reported.get(b"is_superuser") == Some(b"on")
    }

    pub fn take_stream(&mut self) -> Stream {
        std::mem::replace(&mut self.0.stream, no_stream())
    }

    pub fn take_shelf(&mut self) -> Option<Box<Shelf>> {
        self.0.shelf.take()
    }

    pub fn put_back(&mut self, stream: Stream, shelf: Option<Box<Shelf>>) {
        self.0.is_reusable &= shelf.as_ref().is_some_and(|shelf| shelf.can_be_tidied());
        self.0.stream = stream;
        self.0.shelf = shelf;
    }

    /// No other client is to get it.
    pub fn condemn(&mut self) {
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
        &self.0.cancel
    }

    pub fn reported(&self) -> &Reported {
        &self.0.reported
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
