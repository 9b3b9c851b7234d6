//! Takes a new connection from its first byte to a session.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arelay_chain::{Refusal, sqlstate};
use pgwire::messages::startup::Authentication;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::seats::Seat;
use super::{Proxy, auth};
use crate::config::upstream::Target;
use crate::config::{Config, Verifiers};
use crate::net::tls::has_named_protocol;
use crate::net::{Arrival, Stream, Tuning, no_stream, timeout, timeout_at, write};
use crate::pool::{Admission, Credentials};
use crate::protocol::reply::{self, ENCRYPTION_ACCEPTED, ENCRYPTION_REFUSED};
use crate::protocol::scram::Secret;
use crate::protocol::startup::{First, LONGEST_STARTUP, Startup, clipped};
use crate::session::{Backend, Identity, Loaded, Session};
use crate::upstream::{Failure, Login, Search, read_more, write_message};

/// A TLS handshake starts with this byte, and no startup message is long enough to.
const TLS_HANDSHAKE: u8 = 0x16;

struct Greeting {
    proxy: Arc<Proxy>,
    loaded: Arc<Loaded>,
    config: Arc<Config>,
    client: Stream,
    address: String,
    is_local: bool,
    is_secure: bool,
    /// Its place under the connection limit, which a cancel request does not need.
    seat: Option<Seat>,
}

enum Outcome {
    Session(Session),
    /// The client's stream and the server's.
    Replication(Stream, Stream),
    Done,
}

pub async fn serve(proxy: Arc<Proxy>, arrival: Arrival, visitor: Seat) {
    // Boxed, so that a session does not carry the memory that logging in took.
    let Some((outcome, _seat)) = Box::pin(greet(proxy, arrival)).await else { return };
    drop(visitor);
    match outcome {
        Outcome::Session(session) => session.run().await,
        Outcome::Replication(mut client, mut server) => {
            drop(Box::pin(tokio::io::copy_bidirectional(&mut client, &mut server)).await)
        }
        Outcome::Done => {}
    }
}

async fn greet(proxy: Arc<Proxy>, arrival: Arrival) -> Option<(Outcome, Option<Seat>)> {
    let loaded = proxy.sessions.loaded();
    let config = loaded.config.clone();
    let deadline = Instant::now() + config.timeouts.login;
    let (arrival, address, direct_tls) = match arrival {
        Arrival::Unix(_) => (arrival, None, false),
        Arrival::Tcp(stream) => {
            let tuning = Tuning::default().or_idle(config.timeouts.keepalive);
            let stream = tuning.apply(tokio::net::TcpStream::from_std(stream).ok()?).ok()?;
            let (address, mut first) = (stream.peer_addr().ok()?.ip().to_canonical().to_string(), [0]);
            timeout_at(deadline, stream.peek(&mut first)).await?.ok()?;
            (Arrival::Tcp(stream.into_std().ok()?), Some(address), first == [TLS_HANDSHAKE])
        }
    };
    let client = arrival.into_stream().ok()?;
    let (is_local, address) = (address.is_none(), address.unwrap_or_else(|| "[local]".to_owned()));
    let mut greeting = Greeting { proxy, loaded, config, client, address, is_local, is_secure: false, seat: None };
    let late =
        || Err(Failure::new(sqlstate::SQLSERVER_REJECTED_ESTABLISHMENT_OF_SQLCONNECTION, "the login took too long"));
    let error = match timeout_at(deadline, greeting.run(direct_tls)).await.unwrap_or_else(late) {
        Ok(outcome) => return Some((outcome, greeting.seat)),
        Err(Failure::Server(error)) => error,
        Err(failure) => failure.into_error("FATAL"),
    };
    tracing::debug!(client = greeting.address, code = ?error.code(), "a login failed");
    let mut frame = Vec::new();
    error.encode(&mut frame);
    let goodbye = async { write(&mut greeting.client, &frame).await.and(greeting.client.shutdown().await) };
    let _ = timeout(Duration::from_secs(1), goodbye).await;
    None
}

impl Greeting {
    async fn run(&mut self, direct_tls: bool) -> Result<Outcome, Failure> {
        if direct_tls && !self.start_tls().await? {
            return Err(Failure::new(
                sqlstate::PROTOCOL_VIOLATION,
                "direct TLS needs the ALPN protocol \"postgresql\"",
            ));
        }
        // Each request for encryption comes once at most.
        for _ in 0..3 {
            let invalid =
                || Failure::new(sqlstate::PROTOCOL_VIOLATION, "invalid startup message; arelay speaks protocol 3");
            let size = Some(self.client.read_u32().await? as usize)
                .filter(|size| (8..=LONGEST_STARTUP).contains(size))
                .ok_or_else(invalid)?;
            let mut body = Vec::new();
            read_more(&mut self.client, &mut body, size - 4).await?;
            match First::decode(&body).ok_or_else(invalid)? {
                First::Ssl if self.config.tls.is_some() && !self.is_secure && !self.is_local => {
                    write(&mut self.client, &[ENCRYPTION_ACCEPTED]).await?;
                    self.start_tls().await?;
                }
                First::Ssl | First::GssEncryption => write(&mut self.client, &[ENCRYPTION_REFUSED]).await?,
                First::Cancel(key) => {
                    self.cancel(&key).await;
                    return Ok(Outcome::Done);
                }
                First::Startup(startup) => return self.start(startup).await,
            }
        }
        Err(Failure::unexpected())
    }

    /// Nothing has been read ahead, so plaintext that was sent early breaks the handshake.
    /// Returns whether the client named PostgreSQL's protocol.
    async fn start_tls(&mut self) -> Result<bool, Failure> {
        let tls = self
            .config
            .tls
            .as_ref()
            .ok_or_else(|| Failure::new(sqlstate::PROTOCOL_VIOLATION, "TLS is not configured"))?;
        let stream = tls.acceptor.accept(std::mem::replace(&mut self.client, no_stream())).await?;
        let named = has_named_protocol(&stream);
        (self.client, self.is_secure) = (Box::new(stream), true);
        Ok(named)
    }

    /// The client takes the end of this connection to mean that the server has acted, so wait for that.
    async fn cancel(&mut self, key: &[u8]) {
        match self.proxy.sessions.cancel_handle(key) {
            Some(handle) => handle.cancel(&self.loaded.connector).await,
            None => self.loaded.connector.cancel_anywhere(key).await,
        }
    }

    async fn start(&mut self, mut startup: Startup) -> Result<Outcome, Failure> {
        let config = self.config.clone();
        if config.tls.as_ref().is_some_and(|tls| tls.required) && !self.is_secure && !self.is_local {
            return Err(Refusal::new(sqlstate::INVALID_AUTHORIZATION_SPECIFICATION, "arelay requires TLS")
                .hint("Connect with sslmode=require or stronger.")
                .into());
        }
        let user = startup.get("user").ok_or_else(|| {
            Failure::new(
                sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
                "no PostgreSQL user name specified in startup packet",
            )
        })?;
        let database = startup.get("database").unwrap_or_else(|| user.clone());
        let full = || {
            Refusal::new(sqlstate::TOO_MANY_CONNECTIONS, "sorry, too many clients already")
                .hint("Raise connections in arelay's [limits].")
        };
        self.seat = Some(self.proxy.clients.take(config.limits.connections).ok_or_else(full)?);
        let names = [clipped(&user), clipped(&database)];
        let application_name = startup.application_name(&config.upstream.startup);
        startup.add_default_settings(&config.settings_for([names[0], names[1], &application_name]));
        let own_settings = if config.pool.is_used { startup.replayable_settings() } else { None };
        startup.add_defaults(&config.upstream.startup);
        let mut identity =
            Identity::new(config.clone(), &user, &database, self.address.clone(), startup.take_settings());
        let mut secret = None;
        if config.pools(identity.names())
            && let Some(settings) = own_settings
        {
            secret = self.check_for_pool(&mut startup, names).await?;
            let credentials = Credentials { user: names[0], database: names[1], secret: secret.as_ref(), settings };
            if let Admission::Pooled(pool, state) = self.proxy.pools.admit(credentials).await? {
                if secret.is_none() {
                    self.warn_if_exposed();
                }
                identity.admit()?;
                self.negotiate(&mut startup).await?;
                let backend = Backend::pooled(pool, state, identity.describe(), startup.cancel_key_bytes())?;
                return Ok(self.open_session(identity, backend));
            }
        }
        let server = match &secret {
            None => self.authenticate(&startup, names).await?,
            Some(secret) => Search::new(&self.loaded.connector, &startup).log_in(names[0], Some(secret)).await?,
        };
        // Only now, so that nothing of the configuration shows to someone who cannot log in.
        let chain = identity.admit()?;
        if startup.is_replication() && chain.has_locked() {
            let refusal = Refusal::denied("a replication connection would bypass the chain's locked middlewares");
            return Err(refusal
                .hint("Connect to the server directly, or remove them for this user with a [[rule]].")
                .into());
        }
        let (mut connection, greeting) = server.hand_over();
        if startup.is_replication() {
            write_message(&mut self.client, Authentication::Ok).await?;
            return Ok(Outcome::Replication(
                std::mem::replace(&mut self.client, no_stream()),
                connection.take_stream(),
            ));
        }
        Ok(self.open_session(identity, Backend::dedicated(connection, &greeting)))
    }

    fn open_session(&mut self, identity: Identity, backend: Backend) -> Outcome {
        let client = std::mem::replace(&mut self.client, no_stream());
        Outcome::Session(Session::new(self.proxy.sessions.clone(), self.loaded.clone(), identity, client, backend))
    }

    /// Protocol 3.2 differs from the pool's own 3.0 only in the cancel key, which the proxy makes. No option is passed on.
    async fn negotiate(&mut self, startup: &mut Startup) -> Result<(), Failure> {
        let Some((version, options)) = startup.limit_protocol() else { return Ok(()) };
        let mut frame = Vec::new();
        reply::negotiate_version(&mut frame, version, &options);
        Ok(write(&mut self.client, &frame).await?)
    }

    /// What the pool logs in with for this client. Nothing where the server must trust it.
    async fn check_for_pool(&mut self, startup: &mut Startup, names: [&str; 2]) -> Result<Option<Secret>, Failure> {
        let config = self.config.clone();
        let is_upstreams_user = config.upstream.user.as_deref() == Some(names[0]);
        let own_login = if is_upstreams_user { config.pool.own_login.as_ref() } else { None };
        let Some(verifiers) = config.auth.verifiers.as_ref().or(own_login) else { return Ok(None) };
        self.negotiate(startup).await?;
        self.check_password(verifiers, names).await.map(Some)
    }

    async fn check_password(&mut self, verifiers: &Verifiers, names: [&str; 2]) -> Result<Secret, Failure> {
        let binding = match &self.config.tls {
            Some(tls) if self.is_secure => tls.acceptor.binding(),
            _ => None,
        };
        let verifier = self.proxy.verifiers.find(&self.loaded.connector, verifiers, names);
        auth::terminate(&mut self.client, binding, &self.config, verifiers, names[0], verifier).await
    }

    /// For a login that needs no password.
    fn warn_if_exposed(&self) {
        static WARNED: AtomicBool = AtomicBool::new(false);
        if self.proxy.is_exposed && !WARNED.swap(true, Relaxed) {
            tracing::warn!(
                "the server trusts arelay's address and arelay listens beyond loopback: anyone who reaches it can log in without a password"
            );
        }
    }

    async fn authenticate(&mut self, startup: &Startup, names: [&str; 2]) -> Result<Login, Failure> {
        let loaded = self.loaded.clone();
        let search = Search::new(&loaded.connector, startup);
        match &loaded.config.auth.verifiers {
            Some(verifiers) => self.terminate(search, verifiers, names).await,
            None => self.relay(search).await,
        }
    }

    async fn terminate(
        &mut self,
        mut search: Search<'_>,
        verifiers: &Verifiers,
        names: [&str; 2],
    ) -> Result<Login, Failure> {
        let mut server = search.next().await?;
        write(&mut self.client, server.negotiation()).await?;
        let secret = self.check_password(verifiers, names).await?;
        loop {
            server.log_in(&self.config.upstream, names[0], Some(&secret)).await?;
            if search.accepts(&mut server).await? {
                return Ok(server);
            }
            drop(server);
            server = search.next().await?;
        }
    }

    async fn relay(&mut self, mut search: Search<'_>) -> Result<Login, Failure> {
        loop {
            let mut server = search.next().await?;
            if server.is_logged_in() {
                self.warn_if_exposed();
                if search.accepts(&mut server).await? {
                    write(&mut self.client, server.negotiation()).await?;
                    return Ok(server);
                }
            } else if search.is_worth_a_relayed_login(server.host()).await {
                write(&mut self.client, server.negotiation()).await?;
                auth::relay(&mut self.client, &mut server).await?;
                if search.accepts(&mut server).await? || self.config.upstream.target == Target::PreferStandby {
                    return Ok(server);
                }

                let refusal = Refusal::new(
                    sqlstate::CANNOT_CONNECT_NOW,
                    "the server that checked the password is not of the kind that target_session_attrs asks for",
                );
                return Err(refusal
                    .hint("Connect again. With a user and a password in its upstream, arelay can look first.")
                    .into());
            }
        }
    }
}
