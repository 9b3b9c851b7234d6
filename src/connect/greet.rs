//! Takes a new connection from its first byte to a session.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arelay_chain::Refusal;
use pgwire::messages::startup::Authentication;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::upstream::{self, Server};
use super::{Arrival, Failure, Stream, auth, read_more, tls, tuned, write, write_message};
use crate::config::Config;
use crate::config::upstream::SslMode;
use crate::protocol::backend::ErrorResponse;
use crate::protocol::encoding::Encoding;
use crate::protocol::startup::{First, LONGEST_STARTUP, Startup, cancel_request, clipped};
use crate::server::{Proxy, Seat};
use crate::session::{self, Dedicated, Identity};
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
    Session(Box<Identity>, Dedicated),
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
            let stream = tuned(tokio::net::TcpStream::from_std(stream).ok()?, config.timeouts.keepalive).ok()?;
            let (address, mut first) = (stream.peer_addr().ok()?.ip().to_canonical().to_string(), [0]);
            timeout_at(deadline, stream.peek(&mut first)).await?.ok()?;
            // A TLS handshake starts with this byte, and no startup message is long enough to.
            (Arrival::Tcp(stream.into_std().ok()?), Some(address), first == [0x16])
        }
    };
    let client = arrival.into_stream().ok()?;
    let (is_local, address) = (address.is_none(), address.unwrap_or_else(|| "[local]".to_owned()));
    let mut greeting = Greeting { proxy, config, client, address, is_local, is_secure: false, seat: None };
    let late = || Err(Failure::new("08004", "the login took too long"));
    let error = match timeout_at(deadline, greeting.run(direct_tls)).await.unwrap_or_else(late) {
        Ok(outcome) => return Some((outcome, greeting.client, greeting.seat)),
        Err(Failure::Server(error)) => error,
        Err(Failure::Refused(refusal)) => ErrorResponse::of(&refusal, "FATAL", Encoding::Utf8),
        Err(Failure::Io(error)) => ErrorResponse::of(
            &Refusal::new("08006", format!("the connection failed during login: {error}")),
            "FATAL",
            Encoding::Utf8,
        ),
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
            return Err(Failure::new("08P01", "direct TLS needs the ALPN protocol \"postgresql\""));
        }
        // Each request for encryption comes once at most.
        for _ in 0..3 {
            let invalid = || Failure::new("08P01", "invalid startup message; arelay speaks protocol 3");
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
        let tls = self.config.tls.as_ref().ok_or_else(|| Failure::new("08P01", "TLS is not configured"))?;
        let stream = tokio_rustls::TlsAcceptor::from(tls.config.clone())
            .accept(std::mem::replace(&mut self.client, nothing()))
            .await?;
        let named = stream.get_ref().1.alpn_protocol() == Some(tls::ALPN);
        (self.client, self.is_secure) = (Box::new(stream), true);
        Ok(named)
    }

    /// The client takes the end of this connection to mean that the server has acted, so wait for that.
    async fn cancel(&mut self, key: &[u8]) {
        let Some(cancelling) = self.proxy.sessions.cancel(key) else { return };
        let forward = async {
            let (mut server, _) =
                upstream::open(&self.config, cancelling.address(), self.config.upstream.mode >= SslMode::Require)
                    .await?;
            write(&mut server, &cancel_request(key)).await?;
            server.read(&mut [0]).await
        };
        let _ = timeout(self.config.timeouts.connect, forward).await;
    }

    async fn start(&mut self, mut startup: Startup) -> Result<Outcome, Failure> {
        let config = self.config.clone();
        if config.tls.as_ref().is_some_and(|tls| tls.required) && !self.is_secure && !self.is_local {
            return Err(Refusal::new("28000", "arelay requires TLS")
                .hint("Connect with sslmode=require or stronger.")
                .into());
        }
        let user = startup
            .get("user")
            .ok_or_else(|| Failure::new("28000", "no PostgreSQL user name specified in startup packet"))?;
        let database = startup.get("database").unwrap_or_else(|| user.clone());
        let full =
            || Refusal::new("53300", "sorry, too many clients already").hint("Raise connections in arelay's [limits].");
        self.seat = Some(self.proxy.clients.take(config.limits.connections).ok_or_else(full)?);
        let mut identity =
            Identity::new(config.clone(), &user, &database, self.address.clone(), startup.take_settings());
        let server = self.authenticate(&mut startup, [clipped(&user), clipped(&database)]).await?;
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
        Ok(Outcome::Session(Box::new(identity), Dedicated::new(server.stream, server.address)))
    }

    async fn authenticate(&mut self, startup: &mut Startup, names: [&str; 2]) -> Result<Server, Failure> {
        static WARNED: AtomicBool = AtomicBool::new(false);
        let config = &self.config;
        let mut server = upstream::connect(config, startup).await?;
        let Some(verifiers) = &config.auth.verifiers else {
            if self.proxy.is_exposed() && upstream::request_of(&server.request)?.0 == 0 && !WARNED.swap(true, Relaxed) {
                tracing::warn!(
                    "the server trusts arelay's address and arelay listens beyond loopback: anyone who reaches it can log in without a password"
                );
            }
            auth::relay(&mut self.client, &mut server).await?;
            return Ok(server);
        };
        write(&mut self.client, &server.negotiation).await?;
        let binding = config.tls.as_ref().and_then(|tls| tls.binding.as_deref()).filter(|_| self.is_secure);
        let secret = auth::terminate(&mut self.client, binding, config, verifiers, names).await?;
        server.log_in(names[0], Some(&secret)).await?;
        Ok(server)
    }
}
