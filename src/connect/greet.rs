//! Takes a new connection from its first byte to a session.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arelay_chain::{Refusal, sqlstate};
use pgwire::messages::startup::Authentication;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::health::Note;
use super::scram::Secret;
use super::search::Search;
use super::upstream::{self, Server};
use super::{Arrival, Failure, Host, Stream, Tuning, auth, read_more, tls, write, write_message};
use crate::config::upstream::{SslMode, Target};
use crate::config::{Config, Verifiers};
use crate::pool::{Admission, Login};
use crate::protocol::backend;
use crate::protocol::startup::{First, LONGEST_STARTUP, Startup, cancel_request, clipped};
use crate::server::{Proxy, Seat};
use crate::session::{self, Identity, Source};
use crate::worker::{timeout, timeout_at};

struct Greeting {
    proxy: Arc<Proxy>,
    config: Arc<Config>,
    client: Stream,
    address: String,
    is_local: bool,
    is_secure: bool,
    /// Its place under the connection limit, which a cancel request does not need.
    seat: Option<Seat>,
}

enum Outcome {
    Session(Box<Identity>, Source),
    Replication(Stream),
    Done,
}

pub async fn serve(proxy: Arc<Proxy>, arrival: Arrival, visitor: Seat) {
    // Boxed, so that a session does not carry the memory that logging in took.
    let Some((outcome, mut client, _seat)) = Box::pin(greet(proxy.clone(), arrival)).await else { return };
    drop(visitor);
    match outcome {
        Outcome::Session(identity, source) => session::run(proxy, identity, client, source).await,
        Outcome::Replication(mut server) => {
            drop(Box::pin(tokio::io::copy_bidirectional(&mut client, &mut server)).await)
        }
        Outcome::Done => {}
    }
}

fn nothing() -> Stream {
    Box::new(tokio::io::empty())
}

async fn greet(proxy: Arc<Proxy>, arrival: Arrival) -> Option<(Outcome, Stream, Option<Seat>)> {
    let config = proxy.config();
    let deadline = Instant::now() + config.timeouts.login;
    let (arrival, address, direct_tls) = match arrival {
        Arrival::Unix(_) => (arrival, None, false),
        Arrival::Tcp(stream) => {
            let tuning = Tuning::default().or_idle(config.timeouts.keepalive);
            let stream = tuning.apply(tokio::net::TcpStream::from_std(stream).ok()?).ok()?;
            let (address, mut first) = (stream.peer_addr().ok()?.ip().to_canonical().to_string(), [0]);
            timeout_at(deadline, stream.peek(&mut first)).await?.ok()?;
            // A TLS handshake starts with this byte, and no startup message is long enough to.
            (Arrival::Tcp(stream.into_std().ok()?), Some(address), first == [0x16])
        }
    };
    let client = arrival.into_stream().ok()?;
    let (is_local, address) = (address.is_none(), address.unwrap_or_else(|| "[local]".to_owned()));
    let mut greeting = Greeting { proxy, config, client, address, is_local, is_secure: false, seat: None };
    let late =
        || Err(Failure::new(sqlstate::SQLSERVER_REJECTED_ESTABLISHMENT_OF_SQLCONNECTION, "the login took too long"));
    let error = match timeout_at(deadline, greeting.run(direct_tls)).await.unwrap_or_else(late) {
        Ok(outcome) => return Some((outcome, greeting.client, greeting.seat)),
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

/// True once the server has acted on it.
async fn forward_cancel(config: &Config, host: &Host, key: &[u8]) -> bool {
    let forward = async {
        let (mut server, _) = upstream::open(config, host, config.upstream.tls.mode() >= SslMode::Require).await?;
        write(&mut server, &cancel_request(key)).await?;
        server.read(&mut [0]).await
    };
    matches!(timeout(config.timeouts.connect, forward).await, Some(Ok(_)))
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
                    write(&mut self.client, b"S").await?;
                    self.start_tls().await?;
                }
                First::Ssl | First::GssEncryption => write(&mut self.client, b"N").await?,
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
        let stream = tokio_rustls::TlsAcceptor::from(tls.config.clone())
            .accept(std::mem::replace(&mut self.client, nothing()))
            .await?;
        let named = stream.get_ref().1.alpn_protocol() == Some(tls::ALPN);
        (self.client, self.is_secure) = (Box::new(stream), true);
        Ok(named)
    }

    /// The client takes the end of this connection to mean that the server has acted, so wait for that.
    async fn cancel(&mut self, key: &[u8]) {
        let config = &*self.config;
        if let Some(cancelling) = self.proxy.sessions.cancel(key) {
            if let Some(target) = cancelling.start().await
                && forward_cancel(config, &target.host, &target.key).await
            {
                cancelling.finish();
            }
            return;
        }
        // It may be for a session of another proxy behind the same balancer. The key is the server's own.
        for host in &config.upstream.hosts {
            for host in timeout(config.timeouts.connect, host.resolve()).await.and_then(Result::ok).unwrap_or_default()
            {
                if !matches!(config.upstream.health.note_on(&host), Some((Note::Silent, _))) {
                    forward_cancel(config, &host, key).await;
                }
            }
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
        let own_settings = startup.replayable_settings().filter(|_settings| config.pool.is_used);
        startup.add_defaults(&config.upstream.startup);
        let mut identity =
            Identity::new(config.clone(), &user, &database, self.address.clone(), startup.take_settings());
        let server = match own_settings.filter(|_settings| identity.is_pooled()) {
            None => self.authenticate(&startup, names).await?,
            Some(settings) => {
                let secret = self.check_for_pool(&mut startup, names).await?;
                let login = Login { user: names[0], database: names[1], secret: secret.as_ref(), settings };
                match self.proxy.pools.admit(&self.proxy, login).await? {
                    Admission::Pooled(pool, welcome) => {
                        if secret.is_none() {
                            self.warn_if_exposed();
                        }
                        identity.admit()?;
                        self.negotiate(&mut startup).await?;
                        return Ok(Outcome::Session(Box::new(identity), Source::Pool(pool, welcome)));
                    }
                    Admission::Alone if secret.is_none() => self.authenticate(&startup, names).await?,
                    Admission::Alone => Search::new(&config, &startup).log_in(names[0], secret.as_ref()).await?,
                }
            }
        };
        // Only now, so that nothing of the configuration shows to someone who cannot log in.
        let chain = identity.admit()?;
        if startup.is_replication() && chain.has_locked() {
            let refusal = Refusal::denied("a replication connection would bypass the chain's locked middlewares");
            return Err(refusal
                .hint("Connect to the server directly, or remove them for this user with a [[rule]].")
                .into());
        }
        write_message(&mut self.client, Authentication::Ok).await?;
        if startup.is_replication() {
            return Ok(Outcome::Replication(server.stream));
        }
        Ok(Outcome::Session(Box::new(identity), Source::own(server.stream, server.host, &server.greeting)))
    }

    /// A pool's connections speak protocol 3.0, without options.
    async fn negotiate(&mut self, startup: &mut Startup) -> Result<(), Failure> {
        let Some(options) = startup.take_protocol_options() else { return Ok(()) };
        let mut frame = Vec::new();
        backend::negotiate_version(&mut frame, &options);
        Ok(write(&mut self.client, &frame).await?)
    }

    /// What the pool logs in with for this client. Nothing where the server must trust it.
    async fn check_for_pool(&mut self, startup: &mut Startup, names: [&str; 2]) -> Result<Option<Secret>, Failure> {
        let config = self.config.clone();
        let own_login =
            config.pool.own_login.as_ref().filter(|_login| config.upstream.user.as_deref() == Some(names[0]));
        let Some(verifiers) = config.auth.verifiers.as_ref().or(own_login) else { return Ok(None) };
        self.negotiate(startup).await?;
        self.check_password(verifiers, names).await.map(Some)
    }

    async fn check_password(&mut self, verifiers: &Verifiers, names: [&str; 2]) -> Result<Secret, Failure> {
        let binding = self.config.tls.as_ref().and_then(|tls| tls.binding.as_deref()).filter(|_binding| self.is_secure);
        auth::terminate(&mut self.client, binding, &self.config, verifiers, names).await
    }

    /// For a login that needs no password.
    fn warn_if_exposed(&self) {
        static WARNED: AtomicBool = AtomicBool::new(false);
        if self.proxy.is_exposed() && !WARNED.swap(true, Relaxed) {
            tracing::warn!(
                "the server trusts arelay's address and arelay listens beyond loopback: anyone who reaches it can log in without a password"
            );
        }
    }

    async fn authenticate(&mut self, startup: &Startup, names: [&str; 2]) -> Result<Server, Failure> {
        let config = self.config.clone();
        let search = Search::new(&config, startup);
        match &config.auth.verifiers {
            Some(verifiers) => self.terminate(search, verifiers, names).await,
            None => self.relay(search).await,
        }
    }

    async fn terminate(
        &mut self,
        mut search: Search<'_>,
        verifiers: &Verifiers,
        names: [&str; 2],
    ) -> Result<Server, Failure> {
        let mut server = search.next().await?;
        write(&mut self.client, &server.negotiation).await?;
        let secret = self.check_password(verifiers, names).await?;
        loop {
            server.log_in(&self.config.upstream, names[0], Some(&secret)).await?;
            if search.accepts(&mut server).await? {
                return Ok(server);
            }
            server.leave().await;
            server = search.next().await?;
        }
    }

    async fn relay(&mut self, mut search: Search<'_>) -> Result<Server, Failure> {
        loop {
            let mut server = search.next().await?;
            if server.is_logged_in() {
                self.warn_if_exposed();
                if search.accepts(&mut server).await? {
                    write(&mut self.client, &server.negotiation).await?;
                    return Ok(server);
                }
            } else if search.is_worth_a_relayed_login(&server.host).await {
                write(&mut self.client, &server.negotiation).await?;
                auth::relay(&mut self.client, &mut server).await?;
                if search.accepts(&mut server).await? || self.config.upstream.target == Target::PreferStandby {
                    return Ok(server);
                }
                server.leave().await;
                let refusal = Refusal::new(
                    sqlstate::CANNOT_CONNECT_NOW,
                    "the server that checked the password is not of the kind that target_session_attrs asks for",
                );
                return Err(refusal
                    .hint("Connect again. With a user and a password in its upstream, arelay can look first.")
                    .into());
            }
            server.leave().await;
        }
    }
}
