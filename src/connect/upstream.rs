//! Opens a connection to the server, and logs in where the proxy has a secret to do that with.

use std::{fmt, io};

use arelay_chain::{Refusal, sqlstate};
use pgwire::messages::simplequery::Query;
use pgwire::messages::startup::{Password, SASLInitialResponse, SASLResponse};
use pgwire::messages::terminate::Terminate;
use tokio::io::AsyncReadExt;

use super::scram::{Attempt, BOUND, Secret};
use super::{Address, Failure, Host, LONGEST_LOGIN_MESSAGE, Stream, read_frame, tls, write, write_message};
use crate::config::Config;
use crate::config::upstream::{Binding, SslMode, Upstream};
use crate::protocol::backend::{self, ErrorResponse};
use crate::protocol::startup::{SSL_REQUEST, Startup};
use crate::protocol::{self, Reader};

/// All that a server may say between a login and its first ReadyForQuery.
const LONGEST_GREETING: usize = 1 << 20;

/// A connection that has sent its startup message.
pub struct Server {
    pub stream: Stream,
    pub host: Host,
    /// The channel binding data, with TLS.
    binding: Option<Vec<u8>>,
    /// NegotiateProtocolVersion, if the server sent it.
    pub negotiation: Vec<u8>,
    /// Its latest authentication request.
    pub request: Vec<u8>,
    /// What has been read after AuthenticationOk, and is for the client.
    pub greeting: Vec<u8>,
}

#[derive(Clone, Copy)]
pub struct Role {
    pub is_standby: bool,
    pub is_read_only: bool,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.is_standby, self.is_read_only) {
            (true, _) => "a standby",
            (false, true) => "a read-only primary",
            (false, false) => "a primary",
        })
    }
}

/// The code of an authentication request, and what follows it.
pub fn request_of(frame: &[u8]) -> Result<(u32, &[u8]), Failure> {
    let mut reader = Reader(protocol::body(frame));
    match frame.first() {
        Some(b'E') => Err(Failure::Server(ErrorResponse::decode(reader.0))),
        Some(b'R') => Ok((reader.u32().ok_or_else(Failure::unexpected)?, reader.0)),
        _ => Err(Failure::unexpected()),
    }
}

/// Starts TLS as `sslmode` says. The second part is None without it.
pub async fn open(config: &Config, host: &Host, wants_tls: bool) -> io::Result<(Stream, Option<Option<Vec<u8>>>)> {
    let tls = &config.upstream.tls;
    let mut stream = host.address().connect(config.upstream.tuning.or_idle(config.timeouts.keepalive)).await?;
    if !wants_tls || matches!(host.address(), Address::Unix(_)) {
        return Ok((stream, None));
    }
    if !tls.is_direct() {
        write(&mut stream, SSL_REQUEST).await?;
        match stream.read_u8().await? {
            b'S' => {}
            b'N' if tls.mode() < SslMode::Require => return Ok((stream, None)),
            b'N' => return Err(io::Error::other("the server does not offer TLS, and sslmode requires it")),
            _ => return Err(io::Error::other("the server gave an invalid answer to the request for TLS")),
        }
    }
    let (stream, binding) = tls::connect(stream, tls, host.name()).await?;
    Ok((stream, Some(binding)))
}

async fn attempt(
    config: &Config,
    host: &Host,
    startup: &Startup,
    wants_tls: bool,
    used_tls: &mut bool,
) -> Result<Server, Failure> {
    let (mut stream, tls) = open(config, host, wants_tls).await?;
    *used_tls = tls.is_some();
    write(&mut stream, &startup.encode()).await?;
    let (mut negotiation, mut request) = (Vec::new(), read_frame(&mut stream, LONGEST_LOGIN_MESSAGE).await?);
    if request.starts_with(b"v") {
        negotiation = std::mem::replace(&mut request, read_frame(&mut stream, LONGEST_LOGIN_MESSAGE).await?);
    }
    let method = method_of(&request)?;
    if !config.upstream.methods.contains(&method) {
        return Err(Failure::new(
            sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
            format!("the server's authentication is {method}, which require_auth rules out"),
        ));
    }
    let binding = if config.upstream.binding == Binding::Disable { None } else { tls.flatten() };
    Ok(Server { stream, host: host.clone(), binding, negotiation, request, greeting: Vec::new() })
}

/// As `require_auth` calls it.
fn method_of(request: &[u8]) -> Result<&'static str, Failure> {
    Ok(match request_of(request)? {
        (0, _) => "none",
        (3, _) => "password",
        (5, _) => "md5",
        (9, _) => "sspi",
        (10, offered) if offered.starts_with(b"OAUTH") => "oauth",
        (10, _) => "scram-sha-256",
        _ => "gss",
    })
}

/// `allow` and `prefer` try the other way when the first one is turned down.
pub async fn reach(config: &Config, host: &Host, startup: &Startup) -> Result<Server, Failure> {
    let mode = config.upstream.tls.mode();
    let first = mode >= SslMode::Prefer;
    let mut used_tls = first;
    let failure = match attempt(config, host, startup, first, &mut used_tls).await {
        Ok(server) => return Ok(server),
        Err(failure) => failure,
    };
    let is_turned_down = match &failure {
        Failure::Server(error) => error.code() == sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
        Failure::Io(error) => error.kind() == io::ErrorKind::InvalidData,
        Failure::Refused(_) => false,
    };
    if !is_turned_down || used_tls != first || !matches!(mode, SslMode::Allow | SslMode::Prefer) {
        return Err(failure);
    }
    let server = attempt(config, host, startup, !first, &mut used_tls).await?;
    if first {
        tracing::warn!(reason = ?failure.to_string(), "the connection to {host} has no TLS, as sslmode=prefer allows");
    }
    Ok(server)
}

impl Server {
    pub async fn next(&mut self) -> Result<(), Failure> {
        self.request = read_frame(&mut self.stream, LONGEST_LOGIN_MESSAGE).await?;
        Ok(())
    }

    pub fn is_logged_in(&self) -> bool {
        matches!(request_of(&self.request), Ok((0, _)))
    }

    /// Says goodbye, so that the server logs nothing. In the middle of a login, silence does that.
    pub async fn leave(mut self) {
        if self.is_logged_in() {
            let _ = write_message(&mut self.stream, Terminate::new()).await;
        }
    }

    /// The messages up to the next ReadyForQuery.
    async fn replies(&mut self) -> Result<Vec<Vec<u8>>, Failure> {
        let (mut frames, mut room) = (Vec::<Vec<u8>>::new(), LONGEST_GREETING);
        while !frames.last().is_some_and(|frame| frame.starts_with(b"Z")) {
            let frame = read_frame(&mut self.stream, room).await?;
            if frame.starts_with(b"E") {
                return Err(Failure::Server(ErrorResponse::decode(protocol::body(&frame))));
            }
            room -= frame.len();
            frames.push(frame);
        }
        Ok(frames)
    }

    /// Call it once, after AuthenticationOk.
    pub async fn role(&mut self) -> Result<Role, Failure> {
        self.greeting = self.replies().await?.concat();
        // What a server reports at login would do from version 14 on, but a pooler repeats that long after a promotion.
        let sql = "SELECT pg_catalog.pg_is_in_recovery(), pg_catalog.current_setting('transaction_read_only')";
        write_message(&mut self.stream, Query::new(format!("/* arelay: role */ {sql}"))).await?;
        let replies = self.replies().await?;
        let row = replies
            .iter()
            .find(|frame| frame.starts_with(b"D"))
            .and_then(|row| backend::decode_row(protocol::body(row)));
        match row.as_deref() {
            Some([Some(recovers), Some(read_only)]) => {
                Ok(Role { is_standby: recovers == b"t", is_read_only: read_only == b"on" })
            }
            _ => Err(Failure::unexpected()),
        }
    }

    /// Nothing of the password may go to a server that could be an impostor.
    fn check_binding(&self) -> Result<(), Failure> {
        let reason = match request_of(&self.request)? {
            _ if self.binding.is_none() => {
                "the connection has no TLS, or its certificate's signature has no single hash"
            }
            (10, offered) if offered.split(|byte| *byte == 0).any(|name| name == BOUND.as_bytes()) => return Ok(()),
            _ => "the server does not ask for SCRAM with it",
        };
        Err(Failure::new(
            sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
            format!("arelay's upstream requires channel binding, and {reason}"),
        ))
    }

    /// Answers the server's requests, up to AuthenticationOk.
    pub async fn log_in(&mut self, upstream: &Upstream, user: &str, secret: Option<&Secret>) -> Result<(), Failure> {
        if upstream.binding == Binding::Require {
            self.check_binding()?;
        }
        loop {
            match (request_of(&self.request)?, secret) {
                ((0, _), _) => return Ok(()),
                ((3, _), Some(Secret::Password(password))) => {
                    write_message(&mut self.stream, Password::new(password.clone())).await?
                }
                ((5, salt), Some(Secret::Password(password))) => {
                    let stored = format!("{:x}", md5::compute(format!("{password}{user}")));
                    write_message(
                        &mut self.stream,
                        Password::new(format!("md5{:x}", md5::compute([stored.as_bytes(), salt].concat()))),
                    )
                    .await?;
                }
                ((10, offered), Some(secret)) => {
                    let bound = offered.split(|byte| *byte == 0).any(|name| name == BOUND.as_bytes());
                    self.scram(secret, bound).await?;
                }
                (_, None) => {
                    return Err(Failure::new(
                        sqlstate::INVALID_PASSWORD,
                        format!("the server wants a password for \"{user}\""),
                    ));
                }
                _ => {
                    let refusal = Refusal::new(
                        sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
                        "the server asks for a kind of authentication that arelay cannot give for this user",
                    );
                    return Err(refusal
                        .hint("Use scram-sha-256 in pg_hba.conf, or set mode = \"relay\" under [auth].")
                        .into());
                }
            }
            self.next().await?;
        }
    }

    async fn scram(&mut self, secret: &Secret, bound: bool) -> Result<(), Failure> {
        let attempt = Attempt::new(self.binding.as_deref(), bound).ok_or_else(Failure::unexpected)?;
        write_message(
            &mut self.stream,
            SASLInitialResponse::new(attempt.mechanism.to_owned(), Some(attempt.first().into())),
        )
        .await?;
        self.next().await?;
        let (11, challenge) = request_of(&self.request)? else { return Err(Failure::unexpected()) };
        let differs = || {
            Refusal::new(sqlstate::INVALID_PASSWORD, "the server has another verifier for this user than arelay")
                .hint("Copy it from pg_authid again.")
        };
        let (response, signature) = attempt.respond(secret, &String::from_utf8_lossy(challenge)).ok_or_else(differs)?;
        write_message(&mut self.stream, SASLResponse::new(response.into())).await?;
        self.next().await?;
        match request_of(&self.request)? {
            (12, given) if given == signature.as_bytes() => Ok(()),
            _ => Err(Failure::new(
                sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
                "the server could not prove that it knows the user's verifier",
            )),
        }
    }
}
