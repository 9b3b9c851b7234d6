//! The connections of one user and database.
//!
//! Each connection, and each attempt at one, has a [`Slot`], and there are at most `size` of those. Nobody waits
//! while a connection is idle or a slot is free. Nothing that has a slot may be dropped under the lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arelay_chain::{Refusal, sqlstate};
use tokio::sync::oneshot;

use super::login::Logins;
use super::queue::Queue;
use super::{Counts, PooledConnection, Pools};
use crate::catalog::Database;
use crate::config::Pooling;
use crate::lock;
use crate::net::Host;
use crate::protocol::scram::Secret;
use crate::upstream::{Connector, Failure};

/// Between two attempts to reach a server that is away.
const PAUSE: Duration = Duration::from_millis(200);

/// However short `wait` is, a new connection gets this long to log in.
const LEAST_FOR_LOGIN: Duration = Duration::from_secs(1);

pub struct Pool {
    pools: Arc<Pools>,
    user: String,
    database: String,
    /// The catalogs stay while there are connections, even without a client.
    catalogs: Arc<Database>,
    state: Mutex<State>,
    logins: Logins,
    /// Grows when a connection is lost, since the server may then be another.
    losses: AtomicU64,
}

struct State {
    connector: Arc<Connector>,
    /// The one that has been idle for longest comes first.
    idle: Vec<PooledConnection>,
    slots: usize,
    queue: Queue<Waiter>,
    /// Connections of an earlier one are closed when they come back.
    generation: u64,
    /// The checksum of the defaults that the newest connection started with.
    defaults: Option<Vec<u8>>,
    /// Its host. All connections go there while they can, since a statement is planned before it gets one.
    host: Option<Host>,
}

struct Waiter {
    sender: oneshot::Sender<Grant>,
    deadline: Instant,
}

pub(super) enum Grant {
    Connection(PooledConnection),
    Slot(Slot),
}

/// The right to one connection, until it is dropped.
#[derive(Default)]
pub(super) struct Slot(Option<Arc<Pool>>);

impl Drop for Slot {
    fn drop(&mut self) {
        if let Some(pool) = self.0.take() {
            lock(&pool.state).slots -= 1;
            pool.give_free_slots();
        }
    }
}

/// What a client needs of a connection.
pub struct CheckoutRequest<'a> {
    /// Its value of `fair_by`.
    pub line: &'a Arc<str>,
    /// The connection that it had last.
    pub last: u64,
    /// Custom settings that it expects to be null. Only a connection that never had them has them so.
    pub unknown: &'a [String],
}

/// Whether a later attempt may succeed.
fn may_pass(failure: &Failure) -> bool {
    let code = failure.code();
    code.starts_with(sqlstate::class::CONNECTION_EXCEPTION)
        || code.starts_with(sqlstate::class::OPERATOR_INTERVENTION)
        || code == sqlstate::TOO_MANY_CONNECTIONS
}

fn late_login() -> Failure {
    Failure::new(sqlstate::SQLSERVER_REJECTED_ESTABLISHMENT_OF_SQLCONNECTION, "the login at the server took too long")
}

fn shutting_down() -> Failure {
    Failure::new(sqlstate::ADMIN_SHUTDOWN, "arelay is shutting down")
}

impl Pool {
    pub(super) fn new(pools: Arc<Pools>, user: &str, database: &str) -> Arc<Self> {
        let state = State {
            connector: pools.connector.load_full(),
            idle: Vec::new(),
            slots: 0,
            queue: Queue::default(),
            generation: 0,
            defaults: None,
            host: None,
        };
        Arc::new(Self {
            catalogs: pools.databases.get(database),
            pools,
            user: user.to_owned(),
            database: database.to_owned(),
            state: Mutex::new(state),
            logins: Logins::default(),
            losses: AtomicU64::default(),
        })
    }

    pub fn pools(&self) -> &Arc<Pools> {
        &self.pools
    }

    pub(super) fn database(&self) -> &str {
        &self.database
    }

    /// See [`Database::found_changes`].
    pub fn found_changes(&self) -> u64 {
        self.catalogs.found_changes()
    }

    pub fn logins(&self) -> &Logins {
        &self.logins
    }

    pub fn losses(&self) -> u64 {
        self.losses.load(Relaxed)
    }

    pub fn note_loss(&self) {
        self.losses.fetch_add(1, Relaxed);
    }

    /// Whether a client would have to wait now.
    pub fn is_exhausted(&self) -> bool {
        let state = lock(&self.state);
        state.idle.is_empty() && state.slots >= state.options().size
    }

    /// A connection that is alive, and on which the client's settings can be put in force.
    pub async fn take(self: &Arc<Self>, request: &CheckoutRequest<'_>) -> Result<PooledConnection, Failure> {
        let (mut since, mut problem) = (None::<Instant>, None);
        let taken = loop {
            if self.is_closed() {
                break Err(shutting_down());
            }
            // Whoever has been served in vain does not start at the back again.
            let grant = match self.ask(Some(request), since) {
                Ok(grant) => grant,
                Err(receiver) => {
                    since.get_or_insert_with(Instant::now);
                    let Ok(grant) = receiver.await else { break Err(self.too_late(problem)) };
                    grant
                }
            };
            let grant = match grant {
                Grant::Connection(mut connection) if connection.is_ready_for(request) => match connection.is_alive() {
                    true => break Ok(connection),
                    false => Grant::Connection(connection),
                },
                grant => grant,
            };
            let started = *since.get_or_insert_with(Instant::now);
            let deadline = started + self.pools.config().pool.wait.max(LEAST_FOR_LOGIN);
            let Some(made) = Box::pin(crate::net::timeout_at(deadline, self.make_ready(grant, request))).await else {
                break Err(self.too_late(Some(late_login())));
            };
            match made {
                Ok(connection) => break Ok(connection),
                // A changed password leaves the connections that are open.
                Err(failure) if !may_pass(&failure) && lock(&self.state).slots == 0 => break Err(failure),
                Err(failure) if started.elapsed() >= self.pools.config().pool.wait => {
                    break Err(self.too_late(Some(failure)));
                }
                Err(failure) => problem = Some(failure),
            }
        };
        if let Some(since) = since {
            self.pools.waits.observe(since.elapsed().as_secs_f64());
        }
        if self.is_closed() { Err(shutting_down()) } else { taken }
    }

    fn is_closed(&self) -> bool {
        self.pools.is_closed.load(Relaxed)
    }

    /// What is free now, or else a place in the queue. A login asks for nothing in particular.
    pub(super) fn ask(
        self: &Arc<Self>,
        request: Option<&CheckoutRequest>,
        since: Option<Instant>,
    ) -> Result<Grant, oneshot::Receiver<Grant>> {
        let mut state = lock(&self.state);
        let has_room = state.has_room();
        let suits = |connection: &PooledConnection| request.is_none_or(|request| connection.lacks(request.unknown));
        let own = state.idle.iter().rposition(|connection| {
            request.is_some_and(|request| connection.id() == request.last) && suits(connection)
        });
        match own.or_else(|| state.idle.iter().rposition(suits)) {
            Some(place) => return Ok(Grant::Connection(state.idle.remove(place))),
            None if has_room => {
                state.slots += 1;
                return Ok(Grant::Slot(Slot(Some(self.clone()))));
            }
            None if !state.idle.is_empty() => return Ok(Grant::Connection(state.idle.remove(0))),
            None => {}
        }
        let (sender, receiver) = oneshot::channel();
        let deadline = since.unwrap_or_else(Instant::now) + state.options().wait;
        let line = if since.is_none() { request.map(|request| request.line) } else { None };
        state.queue.push(line, Waiter { sender, deadline });
        Err(receiver)
    }

    /// A slot that no connection has to give up, if there is one.
    pub(super) fn free_slot(self: &Arc<Self>) -> Option<Slot> {
        let mut state = lock(&self.state);
        let has_room = state.has_room();
        state.slots += usize::from(has_room);
        has_room.then(|| Slot(Some(self.clone())))
    }

    /// One past the size, so that a login need not wait for a transaction.
    pub(super) fn extra_slot(self: &Arc<Self>) -> Slot {
        lock(&self.state).slots += 1;
        Slot(Some(self.clone()))
    }

    async fn make_ready(
        self: &Arc<Self>,
        grant: Grant,
        request: &CheckoutRequest<'_>,
    ) -> Result<PooledConnection, Failure> {
        let slot = match grant {
            Grant::Slot(slot) => slot,
            Grant::Connection(mut connection) => {
                if !connection.is_alive() {
                    self.note_loss();
                } else if connection.make_ready_for(request).await.unwrap_or(false) {
                    return Ok(connection);
                }
                connection.close().await
            }
        };
        match self.open_for_clients().await {
            Ok(connected) => Ok(connected.with(slot)),
            Err(failure) => {
                // With the slot kept, only so many clients try at once.
                crate::net::sleep(PAUSE).await;
                Err(failure)
            }
        }
    }

    /// Logs in as the last client did, or else as the configuration now says, since the password may have changed.
    async fn open_for_clients(&self) -> Result<PooledConnection, Failure> {
        let (secret, config) = (self.logins.secret(), self.pools.config());
        let failure = match self.open(secret.as_ref()).await {
            Err(failure) if failure.code() == sqlstate::INVALID_PASSWORD => failure,
            opened => return opened,
        };
        let Some(configured) = config.password_of(&self.user).map(|password| Secret::Password(password.to_owned()))
        else {
            return Err(failure);
        };
        self.open(Some(&configured)).await
    }

    /// Closes a connection that has reached its `lifetime`. Where logging in takes a password, which may have changed,
    /// it goes on until another can take its place.
    fn replace(self: &Arc<Self>, mut connection: PooledConnection) {
        if !self.logins.needs_password() {
            return connection.retire();
        }
        let pool = self.clone();
        tokio::spawn(async move {
            let next = match pool.open_for_clients().await {
                Ok(new) => new.with(connection.close().await),
                Err(failure) => {
                    tracing::warn!(reason = ?failure.to_string(), "a connection is kept past its lifetime");
                    connection.start_life_again();
                    connection
                }
            };
            pool.give_back(next, None);
        });
    }

    pub(super) async fn open(&self, secret: Option<&Secret>) -> Result<PooledConnection, Failure> {
        self.follow_config();
        let (connector, generation, host) = {
            let state = lock(&self.state);
            (state.connector.clone(), state.generation, state.host.clone())
        };
        let opening = PooledConnection::open(&connector, host, [&self.user, &self.database], secret);
        let mut connection =
            crate::net::timeout(connector.config().timeouts.login, opening).await.ok_or_else(late_login)??;
        if connection.has_run_login_trigger() {
            self.pools.note_login_trigger(&self.database);
        }
        self.pools.opened.fetch_add(1, Relaxed);
        let mut state = lock(&self.state);
        let is_current = generation == state.generation;
        // ALTER ROLE ... SET and its kin reach new connections only.
        let has_new_defaults =
            state.defaults.replace(connection.defaults().to_vec()).is_some_and(|old| old != connection.defaults());
        let host = &connection.cancel_target().host;
        let has_moved = is_current && state.host.replace(host.clone()).is_some_and(|old| old != *host);
        state.generation += u64::from(has_new_defaults || has_moved);
        // With no other connection, a crash of the server would have gone unseen.
        if has_moved || state.slots <= 1 {
            self.note_loss();
        }
        connection.set_generation(if is_current { state.generation } else { generation });
        drop(state);
        self.close_outdated();
        Ok(connection)
    }

    fn too_late(&self, problem: Option<Failure>) -> Failure {
        self.pools.timeouts.fetch_add(1, Relaxed);
        let message = format!("no server connection became free within {:?}", self.pools.config().pool.wait);
        let refusal = match problem {
            Some(problem) => Refusal::new(sqlstate::TOO_MANY_CONNECTIONS, format!("{message}: {problem}"))
                .hint("Try again when the server is back."),
            None => Refusal::new(sqlstate::TOO_MANY_CONNECTIONS, message)
                .hint("Try again, or raise size or wait in arelay's [pool]."),
        };
        refusal.into()
    }

    /// `served` is the line of the client that had it.
    pub fn give_back(self: &Arc<Self>, mut connection: PooledConnection, served: Option<&str>) {
        let now = Instant::now();
        loop {
            let mut state = lock(&self.state);
            if !state.keeps(&connection) || state.slots > state.options().size {
                drop(state);
                return connection.retire();
            }
            if connection.age(now) >= state.options().lifetime && connection.has_served() {
                drop(state);
                return self.replace(connection);
            }
            let Some(waiter) = state.queue.pop(served) else {
                connection.set_idle_since(now);
                return state.idle.push(connection);
            };
            drop(state);
            let Err(Grant::Connection(unwanted)) = waiter.sender.send(Grant::Connection(connection)) else { return };
            connection = unwanted;
        }
    }

    fn give_free_slots(self: &Arc<Self>) {
        loop {
            let mut state = lock(&self.state);
            if state.slots >= state.options().size {
                return;
            }
            let Some(waiter) = state.queue.pop(None) else { return };
            state.slots += 1;
            drop(state);
            if let Err(Grant::Slot(mut unwanted)) = waiter.sender.send(Grant::Slot(Slot(Some(self.clone())))) {
                unwanted.0 = None;
                lock(&self.state).slots -= 1;
            }
        }
    }

    /// A new configuration may name another server, so it gets new connections.
    pub(super) fn follow_config(&self) {
        let (mut state, current) = (lock(&self.state), self.pools.connector.load());
        if !Arc::ptr_eq(&state.connector, &current) {
            state.connector = Arc::clone(&current);
            state.generation += 1;
            state.host = None;
            drop(state);
            self.close_outdated();
        }
    }

    fn close_outdated(&self) {
        let generation = lock(&self.state).generation;
        self.close_idle(|connection| connection.generation() != generation);
    }

    pub(super) fn close_idle(&self, mut is_closed: impl FnMut(&mut PooledConnection) -> bool) {
        let closed: Vec<_> = lock(&self.state).idle.extract_if(.., |connection| is_closed(connection)).collect();
        for connection in closed {
            connection.retire();
        }
    }

    pub(super) fn close_lost(&self) {
        self.close_idle(|connection| {
            let is_lost = !connection.is_alive();
            self.losses.fetch_add(is_lost.into(), Relaxed);
            is_lost
        });
    }

    pub(super) fn tick(self: &Arc<Self>) {
        self.follow_config();
        self.close_lost();
        let (now, config, needs_password) = (Instant::now(), self.pools.config(), self.logins.needs_password());
        self.close_idle(|connection| {
            let is_old = connection.age(now) >= config.pool.lifetime;
            connection.idle_time(now) >= config.pool.idle || (is_old && !needs_password)
        });
        let old: Vec<_> = lock(&self.state)
            .idle
            .extract_if(.., |connection| connection.age(now) >= config.pool.lifetime && connection.has_served())
            .collect();
        for connection in old {
            self.replace(connection);
        }
        let is_open = !self.is_closed();
        lock(&self.state).queue.retain(|waiter| is_open && waiter.deadline > now && !waiter.sender.is_closed());
        self.give_free_slots();
    }

    pub(super) fn count(&self, counts: &mut Counts) {
        let state = lock(&self.state);
        counts.open += state.slots;
        counts.idle += state.idle.len();
        counts.waiting += state.queue.len();
    }
}

impl State {
    fn options(&self) -> &Pooling {
        &self.connector.config().pool
    }

    fn has_room(&self) -> bool {
        self.slots < self.options().size && self.queue.is_empty()
    }

    fn keeps(&self, connection: &PooledConnection) -> bool {
        connection.is_reusable() && connection.generation() == self.generation
    }
}
