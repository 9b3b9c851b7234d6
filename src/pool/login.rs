//! Lets a client into a pool. The server judges its login and its settings, and that holds for `timeouts.catalog`.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arelay_chain::sqlstate;

use super::connections::Grant;
use super::{Pool, PooledConnection};
use crate::catalog::SharedSessionInfo;
use crate::lock;
use crate::protocol::scram::Secret;
use crate::upstream::settings::{calls, decoded, encoded, set_config, text};
use crate::upstream::{Failure, Reported, Values};

const MOST_STATES: usize = 256;
/// How long a login waits for one of the pool's connections, before it opens one more.
const PATIENCE: Duration = Duration::from_millis(250);

type Settings = Vec<(String, String)>;

pub struct Credentials<'a> {
    pub user: &'a str,
    pub database: &'a str,
    /// None if the server must trust it.
    pub secret: Option<&'a Secret>,
    pub settings: Settings,
}

pub enum Admission {
    Pooled(Arc<Pool>, LoginState),
    /// The pool has no password for it, SET does not take its settings, or the database has a login trigger. The server
    /// judges a login of its own.
    Alone,
}

/// What a client starts with.
#[derive(Clone)]
pub struct LoginState {
    pub values: Values,
    pub reported: Reported,
    pub server: Arc<[u8]>,
    pub session_info: SessionInfoCell,
}

/// What the first session with some settings has read of them, so that the others need not. With it are the pool's
/// losses at that time.
pub type SessionInfoCell = Arc<Mutex<Option<(SharedSessionInfo, u64)>>>;

#[derive(Default)]
pub struct Logins {
    known: Mutex<Known>,
    /// One login at a time asks the server.
    asking: tokio::sync::Mutex<()>,
    function_settings: Mutex<Option<FunctionSettings>>,
}

/// The custom settings that the database's functions name.
#[derive(Clone)]
struct FunctionSettings {
    names: Arc<[String]>,
    read: Instant,
    schema_changes: u64,
}

#[derive(Default)]
struct Known {
    /// The last that the server has accepted.
    secret: Option<Secret>,
    /// When that was, with the count of schema changes, the version of the configuration and the pool's losses.
    accepted: Option<(Instant, [u64; 3])>,
    states: HashMap<Settings, LoginState>,
}

fn versions(pool: &Pool) -> [u64; 3] {
    [pool.pools().databases.schema_changes(), pool.pools().config().version, pool.losses()]
}

impl Logins {
    pub(super) fn secret(&self) -> Option<Secret> {
        lock(&self.known).secret.clone()
    }

    pub(super) fn needs_password(&self) -> bool {
        lock(&self.known).secret.is_some()
    }

    fn is_accepted(&self, pool: &Pool, secret: Option<&Secret>) -> bool {
        let (known, lasts) = (lock(&self.known), pool.pools().config().timeouts.catalog);
        known.secret.as_ref() == secret
            && known.accepted.is_some_and(|(at, then)| at.elapsed() < lasts && then == versions(pool))
    }

    fn state(&self, secret: Option<&Secret>, settings: &Settings) -> Option<LoginState> {
        let known = lock(&self.known);
        if known.secret.as_ref() == secret { known.states.get(settings).cloned() } else { None }
    }

    fn remember(&self, settings: Settings, state: LoginState) {
        let states = &mut lock(&self.known).states;
        if states.len() >= MOST_STATES {
            states.clear();
        }
        states.insert(settings, state);
    }
}

impl Pool {
    /// None if they must be read again.
    pub fn function_settings(&self) -> Option<Arc<[String]>> {
        let FunctionSettings { names, read, schema_changes } = lock(&self.logins().function_settings).clone()?;
        (read.elapsed() < self.pools().config().timeouts.catalog && schema_changes == versions(self)[0])
            .then_some(names)
    }

    pub fn set_function_settings(&self, names: Arc<[String]>) {
        *lock(&self.logins().function_settings) =
            Some(FunctionSettings { names, read: Instant::now(), schema_changes: versions(self)[0] });
    }
}

pub(super) async fn admit(pool: &Arc<Pool>, mut login: Credentials<'_>) -> Result<Admission, Failure> {
    // Many clients differ in nothing else, and the server takes a plain one as it is.
    let is_plain = |value: &str| value.len() < 64 && value.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    let name = login.settings.iter().rfind(|(name, _)| name == "application_name").map(|(_, value)| value.clone());
    let name = name.filter(|name| is_plain(name));
    if name.is_some() {
        login.settings.retain(|(name, _)| name != "application_name");
    }
    pool.close_lost();
    let logins = pool.logins();
    let known =
        || logins.is_accepted(pool, login.secret).then(|| logins.state(login.secret, &login.settings)).flatten();
    let mut state = known();
    if state.is_none() {
        let _asking = logins.asking.lock().await;
        state = match known() {
            Some(state) => Some(state),
            None => Box::pin(ask_server(pool, &login)).await?,
        };
    }
    let Some(mut state) = state else {
        pool.pools().unpooled.fetch_add(1, Relaxed);
        return Ok(Admission::Alone);
    };
    if let Some(name) = name {
        state.values.set("application_name", Some(name.as_bytes()));
        state.reported.set(b"application_name", name.as_bytes());
    }
    Ok(Admission::Pooled(pool.clone(), state))
}

async fn ask_server(pool: &Arc<Pool>, login: &Credentials<'_>) -> Result<Option<LoginState>, Failure> {
    pool.follow_config();
    let mut connection = match connect(pool, login).await {
        Ok(connection) => connection,
        // The server is full, perhaps with the pool's own connections.
        Err(failure) if failure.code() == sqlstate::TOO_MANY_CONNECTIONS => {
            return pool.logins().state(login.secret, &login.settings).map(Some).ok_or(failure);
        }
        Err(Failure::Refused(refusal)) if refusal.code == sqlstate::INVALID_PASSWORD && login.secret.is_none() => {
            static WARNED: AtomicBool = AtomicBool::new(false);
            if !WARNED.swap(true, Relaxed) {
                tracing::warn!(
                    user = ?login.user,
                    "clients are not pooled, because the server wants a password that arelay does not have; set \
                    mode = \"terminate\" under [auth], or give upstream the user and its password"
                );
            }
            return Ok(None);
        }
        Err(failure) => return Err(failure),
    };
    if connection.has_run_login_trigger() {
        connection.retire();
        return Ok(None);
    }
    let state = match try_settings(&mut connection, &login.settings).await {
        Ok(state) => state,
        Err(failure) => {
            tracing::debug!(reason = ?failure.to_string(), "a client's settings cannot be given to a pooled connection");
            connection.retire();
            return Ok(None);
        }
    };
    pool.logins().remember(login.settings.clone(), state.clone());
    pool.give_back(connection, None);
    Ok(Some(state))
}

/// A new connection, unless the server has just accepted this login.
async fn connect(pool: &Arc<Pool>, login: &Credentials<'_>) -> Result<PooledConnection, Failure> {
    let (is_accepted, asked) = (pool.logins().is_accepted(pool, login.secret), Instant::now());
    let [schema_changes, config, _] = versions(pool);
    let free = if is_accepted { None } else { pool.free_slot() };
    let grant = match free.map_or_else(|| pool.ask(None, None), |slot| Ok(Grant::Slot(slot))) {
        Ok(grant) => Some(grant),
        Err(receiver) => crate::net::timeout(PATIENCE, receiver).await.and_then(Result::ok),
    };
    let slot = match grant {
        Some(Grant::Connection(mut connection)) => {
            if is_accepted && connection.is_alive() && connection.reset().await.is_ok() {
                return Ok(connection);
            }
            connection.close().await
        }
        Some(Grant::Slot(slot)) => slot,
        None => pool.extra_slot(),
    };
    let connection = pool.open(login.secret).await?.with(slot);
    *lock(&pool.logins().known) = Known {
        secret: login.secret.cloned(),
        accepted: Some((asked, [schema_changes, config, pool.losses()])),
        states: HashMap::new(),
    };
    Ok(connection)
}

/// Gives the connection the settings, and reads them back as the server spells them.
async fn try_settings(connection: &mut PooledConnection, settings: &Settings) -> Result<LoginState, Failure> {
    let mut changes = connection.values().changes_to(&Values::default());
    let is_role = |(name, _): &&(String, String)| name == "role";
    let ordered = settings.iter().filter(|setting| !is_role(setting)).chain(settings.iter().filter(is_role));
    changes.extend(ordered.map(|(name, value)| set_config(name, Some(value.as_bytes()), false)));
    let mut values = Values::default();
    if !changes.is_empty() {
        let read =
            |(name, _): &(String, String)| encoded(&format!("pg_catalog.current_setting({})", text(name.as_bytes())));
        let reads = settings.iter().map(read).collect::<Vec<_>>().join(", ");
        let row = connection.last_row(&format!("{}; SELECT {reads}", calls(&changes))).await?;
        for ((name, _), value) in settings.iter().zip(row) {
            values.set(name, Some(&decoded(&value.unwrap_or_default()).ok_or_else(Failure::unexpected)?));
        }
    }
    let custom: Vec<_> = settings.iter().map(|(name, _)| name.clone()).filter(|name| name.contains('.')).collect();
    connection.set_values(&values, &custom);
    Ok(LoginState {
        values,
        reported: connection.reported().clone(),
        server: connection.server().clone(),
        session_info: Arc::default(),
    })
}
