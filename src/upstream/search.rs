//! Goes through the upstream's hosts, as libpq does, until one answers and is of the wanted kind.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use arelay_chain::{Refusal, sqlstate};

use super::health::Note;
use super::login::{Login, Role, reach};
use super::{Connector, Failure};
use crate::config::Config;
use crate::config::upstream::Target;
use crate::net::Host;
use crate::net::timeout;
use crate::protocol::reply::field;
use crate::protocol::scram::Secret;
use crate::protocol::startup::Startup;

/// How long a note holds before the host is looked at again.
const NOTE_TIME: Duration = Duration::from_secs(2);

pub struct Search<'a> {
    connector: &'a Arc<Connector>,
    config: &'a Config,
    startup: &'a Startup,
    patience: Duration,
    untried: VecDeque<Host>,
    favourite: Option<Host>,
    /// These were of the wrong kind or silent before, so they come last, in this order.
    unsuitable: VecDeque<Host>,
    silent: VecDeque<Host>,
    problems: Vec<String>,
    /// A server's word that it is starting up or shutting down.
    unready: Option<Failure>,
}

fn suits(target: Target, role: Role) -> bool {
    match target {
        Target::Any => true,
        Target::ReadWrite => !role.is_read_only,
        Target::ReadOnly => role.is_read_only,
        Target::Primary => !role.is_standby,
        Target::Standby | Target::PreferStandby => role.is_standby,
    }
}

impl<'a> Search<'a> {
    pub fn new(connector: &'a Arc<Connector>, startup: &'a Startup) -> Self {
        let config = connector.config();
        let mut hosts = config.upstream.hosts.clone();
        if config.upstream.shuffles {
            fastrand::shuffle(&mut hosts);
        }
        Self {
            connector,
            config,
            startup,
            patience: config.timeouts.connect,
            untried: hosts.into(),
            favourite: None,
            unsuitable: VecDeque::new(),
            silent: VecDeque::new(),
            problems: Vec::new(),
            unready: None,
        }
    }

    /// Its name is resolved again, since that may have come to stand for another server.
    pub fn starting_with(mut self, host: Option<Host>) -> Self {
        self.favourite = host;
        self.put_favourite_first();
        self
    }

    fn put_favourite_first(&mut self) {
        let is_favourite = |known: &Host| self.favourite.as_ref().is_some_and(|host| host.is_from(known));
        if let Some(host) = self.untried.iter().position(is_favourite).and_then(|place| self.untried.remove(place)) {
            self.untried.push_front(host);
        }
    }

    /// A server of the wanted kind, which has accepted the proxy's login.
    pub async fn log_in(mut self, user: &str, secret: Option<&Secret>) -> Result<Login, Failure> {
        loop {
            let mut server = self.next().await?;
            server.log_in(&self.config.upstream, user, secret).await?;
            if self.accepts(&mut server).await? {
                return Ok(server);
            }
        }
    }

    /// The next server that answers the startup message.
    pub async fn next(&mut self) -> Result<Login, Failure> {
        while let Some(host) = self.next_host() {
            let patience = self.patience;
            let attempt = async {
                if host.is_resolved() {
                    return reach(self.connector, &host, self.startup).await.map(Some);
                }
                let mut found = host.resolve().await?;
                if self.config.upstream.shuffles {
                    fastrand::shuffle(&mut found);
                }
                self.untried = found.into_iter().chain(self.untried.drain(..)).collect();
                self.put_favourite_first();
                Ok(None)
            };
            let (result, health) = (timeout(patience, attempt).await, self.connector.health());
            let Some(result) = result else {
                health.record(&host, Note::Silent);
                self.problems.push(format!("{host}: timed out"));
                continue;
            };
            health.forget(&host, Note::Silent);
            match result {
                Ok(Some(server)) => return Ok(server),
                Ok(None) => continue,
                Err(Failure::Server(error)) if error.code() != sqlstate::CANNOT_CONNECT_NOW => {
                    return Err(Failure::Server(error));
                }
                Err(unready @ Failure::Server(_)) => self.unready = Some(unready),
                Err(failure) => self.problems.push(format!("{host}: {failure}")),
            }
            health.forget(&host, Note::Suitable);
        }
        Err(self.unready.take().unwrap_or_else(|| {
            let refusal = Refusal::new(
                sqlstate::SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION,
                format!("arelay cannot reach the server at {}", self.problems.join("; ")),
            );
            tracing::warn!("{refusal}");
            refusal.hint("Check upstream in arelay's configuration, and that the server is up.").into()
        }))
    }

    fn next_host(&mut self) -> Option<Host> {
        while let Some(host) = self.untried.pop_front() {
            match self.connector.health().note_on(&host) {
                Some((Note::Unsuitable, _)) => self.unsuitable.push_back(host),
                Some((Note::Silent, age)) => {
                    if age > NOTE_TIME {
                        self.probe_aside(host.clone());
                    }
                    self.silent.push_back(host);
                }
                _ => return Some(host),
            }
        }
        self.unsuitable.pop_front().or_else(|| self.silent.pop_front())
    }

    /// Finds out whether a silent host is back, while no client waits for that.
    fn probe_aside(&self, host: Host) {
        let connector = self.connector.clone();
        connector.health().record(&host, Note::Silent);
        tokio::spawn(async move {
            let config = connector.config();
            let probe = async {
                match host.is_resolved() {
                    true => drop(reach(&connector, &host, &own_startup(config, None)).await),
                    false => drop(host.resolve().await),
                }
            };
            if timeout(config.timeouts.connect, probe).await.is_some() {
                connector.health().forget(&host, Note::Silent);
            }
        });
    }

    /// Whether a server that has accepted the login is one to stay with.
    pub async fn accepts(&mut self, server: &mut Login) -> Result<bool, Failure> {
        if self.config.upstream.target == Target::Any || self.startup.is_replication() {
            return Ok(true);
        }
        let role = server.role().await?;
        Ok(self.judge(server.host(), role))
    }

    fn judge(&mut self, host: &Host, role: Role) -> bool {
        let (target, health) = (self.config.upstream.target, self.connector.health());
        let note = if suits(target, role) { Note::Suitable } else { Note::Unsuitable };
        if health.record(host, note) != Some(note) {
            tracing::info!("the server at {host} is {role}");
        }
        if note == Note::Suitable || (target == Target::PreferStandby && self.untried.is_empty()) {
            return true;
        }
        if target == Target::PreferStandby {
            self.unsuitable.push_back(host.clone());
        }
        self.problems.push(format!("{host}: it is {role}, which target_session_attrs rules out"));
        false
    }

    /// A relayed login works at one server only, and a server tells its kind only after a login. So where the proxy
    /// has a login of its own, it looks first.
    pub async fn is_worth_a_relayed_login(&mut self, host: &Host) -> bool {
        let upstream = &self.config.upstream;
        let is_known = matches!(self.connector.health().note_on(host), Some((Note::Suitable, age)) if age < NOTE_TIME);
        if upstream.target == Target::Any || is_known {
            return true;
        }
        let Some((user, password)) = own_login(self.config) else { return true };
        let look = async {
            let startup = own_startup(self.config, self.startup.get("database").or(self.startup.get("user")));
            let mut server = reach(self.connector, host, &startup).await?;
            server.log_in(upstream, user, password.as_ref()).await?;
            server.role().await
        };
        match timeout(self.patience, look).await {
            Some(Ok(role)) => self.judge(host, role),
            Some(Err(failure)) => {
                tracing::warn!("arelay's own login at {host} failed: {failure}");
                true
            }
            None => true,
        }
    }
}

fn own_login(config: &Config) -> Option<(&str, Option<Secret>)> {
    let (upstream, auth) = (&config.upstream, &config.auth);
    let (user, password) = if auth.user.is_some() && upstream.password.is_none() {
        (&auth.user, &auth.password)
    } else {
        (&upstream.user, &upstream.password)
    };
    Some((user.as_deref()?, password.clone().map(Secret::Password)))
}

fn own_startup(config: &Config, fallback_database: Option<String>) -> Startup {
    let user = own_login(config).map_or("postgres", |(user, _)| user);
    let database = config.upstream.database.clone().or(config.auth.database.clone()).or(fallback_database);
    Startup::own(user, database.as_deref().unwrap_or("postgres"), &config.upstream.startup)
}

/// Whether some server takes logins, as `pg_isready` tells it. With a login of the proxy's own, that must also be a
/// server of the wanted kind.
pub async fn check_readiness(connector: &Arc<Connector>) -> Result<(), String> {
    let config = connector.config();
    let startup = own_startup(config, None);
    let mut search = Search::new(connector, &startup);
    search.patience = search.patience.min(Duration::from_secs(2));
    loop {
        let mut server = match search.next().await {
            Ok(server) => server,
            Err(Failure::Server(error)) if error.code() != sqlstate::CANNOT_CONNECT_NOW => return Ok(()),
            Err(Failure::Server(error)) => return Err(error.text(field::MESSAGE).into_owned()),
            Err(_) => return Err("the server cannot be reached".to_owned()),
        };
        if config.upstream.target == Target::Any {
            return Ok(());
        }
        let Some((user, password)) = own_login(config) else { return Ok(()) };
        let is_logged_in = server.log_in(&config.upstream, user, password.as_ref()).await.is_ok();
        let is_ruled_out = is_logged_in && matches!(search.accepts(&mut server).await, Ok(false));

        if !is_ruled_out {
            return Ok(());
        }
    }
}
