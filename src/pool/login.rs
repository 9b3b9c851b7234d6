//! Lets a client into a pool. The server judges its login and its settings, and that holds for `timeouts.catalog`.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arelay_chain::host::{Catalog, SessionInfo};
use arelay_chain::sqlstate;

use super::stock::Grant;
use super::{Backend, Pool, Reported, Values, calls, decoded, encoded, set_config, text};
use crate::connect::Failure;
use crate::connect::scram::Secret;
use crate::lock;

const MOST_WELCOMES: usize = 256;
/// How long a login waits for one of the pool's connections, before it opens one more.
const PATIENCE: Duration = Duration::from_millis(250);

type Settings = Vec<(String, String)>;

pub struct Login<'a> {
    pub user: &'a str,
    pub database: &'a str,
    /// None if the server must trust it.
    pub secret: Option<&'a Secret>,
    pub settings: Settings,
}

pub enum Admission {
    Pooled(Arc<Pool>, Welcome),
    /// The pool has no password for it, or SET does not take its settings. The server judges a login of its own.
    Alone,
}

/// What a client starts with.
#[derive(Clone)]
pub struct Welcome {
    pub values: Values,
    pub reported: Reported,
    pub server: Arc<[u8]>,
    /// What the first session with these settings has read of them, so that the others need not.
    pub facts: Arc<Mutex<Option<SharedFacts>>>,
}

#[derive(Clone)]
pub struct SharedFacts {
    pub facts: SessionInfo,
    pub catalog: Arc<Catalog>,
    /// The versions of the configuration and of the database's catalogs, and the pool's losses.
    pub versions: [u64; 3],
}

#[derive(Default)]
pub struct Logins {
    known: Mutex<Known>,
    /// One login at a time asks the server.
    turn: tokio::sync::Mutex<()>,
    function_settings: Mutex<Option<FunctionSettings>>,
}

/// The custom settings that the database's functions name.
#[derive(Clone)]
struct FunctionSettings {
    names: Arc<[String]>,
    read: Instant,
    doubts: u64,
}

#[derive(Default)]
struct Known {
    /// The last that the server has accepted.
    secret: Option<Secret>,
    /// When that was, with the proxy's doubts, the version of its configuration and the pool's losses.
    accepted: Option<(Instant, [u64; 3])>,
    welcomes: HashMap<Settings, Welcome>,
}

fn versions(pool: &Pool) -> [u64; 3] {
    [pool.proxy().pools.doubts.load(Relaxed), pool.proxy().config_version(), pool.losses()]
}

impl Logins {
    pub(super) fn secret(&self) -> Option<Secret> {
        lock(&self.known).secret.clone()
    }

    fn is_accepted(&self, pool: &Pool, secret: Option<&Secret>) -> bool {
        let (known, lasts) = (lock(&self.known), pool.proxy().config().timeouts.catalog);
        known.secret.as_ref() == secret
            && known.accepted.is_some_and(|(at, then)| at.elapsed() < lasts && then == versions(pool))
    }

    fn welcome(&self, secret: Option<&Secret>, settings: &Settings) -> Option<Welcome> {
        let known = lock(&self.known);
        known.welcomes.get(settings).filter(|_welcome| known.secret.as_ref() == secret).cloned()
    }

    fn remember(&self, settings: Settings, welcome: Welcome) {
        let welcomes = &mut lock(&self.known).welcomes;
        if welcomes.len() >= MOST_WELCOMES {
            welcomes.clear();
        }
        welcomes.insert(settings, welcome);
    }
}

impl Pool {
    /// None if they must be read again.
    pub fn function_settings(&self) -> Option<Arc<[String]>> {
        let FunctionSettings { names, read, doubts } = lock(&self.logins().function_settings).clone()?;
        (read.elapsed() < self.proxy().config().timeouts.catalog && doubts == versions(self)[0]).then_some(names)
    }

    pub fn set_function_settings(&self, names: Arc<[String]>) {
        *lock(&self.logins().function_settings) =
            Some(FunctionSettings { names, read: Instant::now(), doubts: versions(self)[0] });
    }
}

pub(super) async fn admit(pool: &Arc<Pool>, mut login: Login<'_>) -> Result<Admission, Failure> {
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
        || logins.is_accepted(pool, login.secret).then(|| logins.welcome(login.secret, &login.settings)).flatten();
    let mut welcome = known();
    if welcome.is_none() {
        let _turn = logins.turn.lock().await;
        welcome = match known() {
            Some(welcome) => Some(welcome),
            None => Box::pin(ask_server(pool, &login)).await?,
        };
    }
    let Some(mut welcome) = welcome else {
        pool.proxy().pools.unpooled.fetch_add(1, Relaxed);
        return Ok(Admission::Alone);
    };
    if let Some(name) = name {
        welcome.values.set("application_name", Some(name.as_bytes()));
        welcome.reported.set(b"application_name", name.as_bytes());
    }
    Ok(Admission::Pooled(pool.clone(), welcome))
}

async fn ask_server(pool: &Arc<Pool>, login: &Login<'_>) -> Result<Option<Welcome>, Failure> {
    pool.follow_config();
    let mut backend = match connect(pool, login).await {
        Ok(backend) => backend,
        // The server is full, perhaps with the pool's own connections.
        Err(failure) if failure.code() == sqlstate::TOO_MANY_CONNECTIONS => {
            return pool.logins().welcome(login.secret, &login.settings).map(Some).ok_or(failure);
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
    let welcome = match try_settings(&mut backend, &login.settings).await {
        Ok(welcome) => welcome,
        Err(failure) => {
            tracing::debug!(reason = ?failure.to_string(), "a client's settings cannot be given to a pooled connection");
            backend.retire();
            return Ok(None);
        }
    };
    pool.logins().remember(login.settings.clone(), welcome.clone());
    pool.give_back(backend, None);
    Ok(Some(welcome))
}

/// A new connection, unless the server has just accepted this login.
async fn connect(pool: &Arc<Pool>, login: &Login<'_>) -> Result<Backend, Failure> {
    let (is_accepted, asked) = (pool.logins().is_accepted(pool, login.secret), Instant::now());
    let [doubts, config, _] = versions(pool);
    let free = if is_accepted { None } else { pool.free_slot() };
    let grant = match free.map_or_else(|| pool.ask(None, None), |slot| Ok(Grant::Slot(slot))) {
        Ok(grant) => Some(grant),
        Err(receiver) => crate::worker::timeout(PATIENCE, receiver).await.and_then(Result::ok),
    };
    let slot = match grant {
        Some(Grant::Backend(mut backend)) => {
            if is_accepted && backend.is_alive() && backend.lift_timeouts().await.is_ok() {
                return Ok(backend);
            }
            backend.close().await
        }
        Some(Grant::Slot(slot)) => slot,
        None => pool.extra_slot(),
    };
    let backend = pool.open(login.secret).await?.with(slot);
    *lock(&pool.logins().known) = Known {
        secret: login.secret.cloned(),
        accepted: Some((asked, [doubts, config, pool.losses()])),
        welcomes: HashMap::new(),
    };
    Ok(backend)
}

/// Gives the backend the settings, and reads them back as the server spells them.
async fn try_settings(backend: &mut Backend, settings: &Settings) -> Result<Welcome, Failure> {
    let mut changes = backend.values().changes_to(&Values::default());
    let is_role = |(name, _): &&(String, String)| name == "role";
    let ordered = settings.iter().filter(|setting| !is_role(setting)).chain(settings.iter().filter(is_role));
    changes.extend(ordered.map(|(name, value)| set_config(name, Some(value.as_bytes()), false)));
    let mut values = Values::default();
    if !changes.is_empty() {
        let read =
            |(name, _): &(String, String)| encoded(&format!("pg_catalog.current_setting({})", text(name.as_bytes())));
        let reads = settings.iter().map(read).collect::<Vec<_>>().join(", ");
        let row = backend.ask(&format!("{}; SELECT {reads}", calls(&changes))).await?;
        for ((name, _), value) in settings.iter().zip(row) {
            values.set(name, Some(&decoded(&value.unwrap_or_default()).ok_or_else(Failure::unexpected)?));
        }
    }
    let custom: Vec<_> = settings.iter().map(|(name, _)| name.clone()).filter(|name| name.contains('.')).collect();
    backend.set_values(&values, &custom);
    Ok(Welcome {
        values,
        reported: backend.reported().clone(),
        server: backend.server().clone(),
        facts: Arc::default(),
    })
}
