//! Sends a server the startup message, and logs in where the proxy has a secret to do that with.

use std::{fmt, io};

use arelay_chain::{Refusal, sqlstate};
use pgwire::messages::startup::{Password, SASLInitialResponse, SASLResponse};

use super::connector::Opened;
use super::{Connection, Connector, Failure, LONGEST_LOGIN_MESSAGE, read_after_tag, read_frame, write_message};
use crate::config::upstream::{Binding, SslMode, Upstream};
use crate::net::{Host, Stream, write};
use crate::protocol::reply::authentication::{
    CLEARTEXT_PASSWORD, MD5_PASSWORD, OK, SASL, SASL_CONTINUE, SASL_FINAL, SSPI,
};
use crate::protocol::reply::{self, ErrorResponse};
use crate::protocol::scram::{Attempt, BOUND, Secret};
use crate::protocol::startup::Startup;
use crate::protocol::{self, Reader};

/// A connection that has sent its startup message.
pub struct Login {
    connection: Connection,
    /// The channel binding data, with TLS.
    binding: Option<Vec<u8>>,
    /// NegotiateProtocolVersion, if the server sent it.
    negotiation: Vec<u8>,
    /// Its latest authentication request.
    request: Vec<u8>,
    /// What has been read after AuthenticationOk.
    greeting: Vec<u8>,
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
        Some(&reply::ERROR_RESPONSE) => Err(Failure::Server(ErrorResponse::decode(reader.0))),
        Some(&reply::AUTHENTICATION) => Ok((reader.u32().ok_or_else(Failure::unexpected)?, reader.0)),
        _ => Err(Failure::unexpected()),
    }
}

async fn attempt(
    connector: &Connector,
    host: &Host,
    startup: &Startup,
    wants_tls: bool,
    used_tls: &mut bool,
) -> Result<Login, Failure> {
    let config = connector.config();
    let Opened { mut stream, has_tls, binding } = connector.open(host, wants_tls).await?;
    *used_tls = has_tls;
    write(&mut stream, &startup.encode()).await?;
    let (mut negotiation, mut request) = (Vec::new(), read_frame(&mut stream, LONGEST_LOGIN_MESSAGE).await?);
    if request.starts_with(&[reply::NEGOTIATE_PROTOCOL_VERSION]) {
        negotiation = std::mem::replace(&mut request, read_frame(&mut stream, LONGEST_LOGIN_MESSAGE).await?);
    }
    let method = method_of(&request)?;
    if !config.upstream.methods.contains(&method) {
        return Err(Failure::new(
            sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
            format!("the server's authentication is {method}, which require_auth rules out"),
        ));
    }
    let binding = if config.upstream.binding == Binding::Disable { None } else { binding };
    let connection = Connection::new(stream, host.clone());
    let mut login = Login { connection, binding, negotiation, request: Vec::new(), greeting: Vec::new() };
    login.set_request(request);
    Ok(login)
}

/// As `require_auth` calls it.
fn method_of(request: &[u8]) -> Result<&'static str, Failure> {
    Ok(match request_of(request)? {
        (OK, _) => "none",
        (CLEARTEXT_PASSWORD, _) => "password",
        (MD5_PASSWORD, _) => "md5",
        (SSPI, _) => "sspi",
        (SASL, offered) if offered.starts_with(b"OAUTH") => "oauth",
        (SASL, _) => "scram-sha-256",
        _ => "gss",
    })
}

/// `allow` and `prefer` try the other way when the first one is turned down.
pub async fn reach(connector: &Connector, host: &Host, startup: &Startup) -> Result<Login, Failure> {
    let mode = connector.config().upstream.tls.mode();
    let first = mode >= SslMode::Prefer;
    let mut used_tls = first;
    let failure = match attempt(connector, host, startup, first, &mut used_tls).await {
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
    let server = attempt(connector, host, startup, !first, &mut used_tls).await?;
    if first {
        tracing::warn!(reason = ?failure.to_string(), "the connection to {host} has no TLS, as sslmode=prefer allows");
    }
    Ok(server)
}

impl Login {
    pub fn stream(&mut self) -> &mut Stream {
        self.connection.stream()
    }

    pub fn host(&self) -> &Host {
        self.connection.host()
    }

    pub fn negotiation(&self) -> &[u8] {
        &self.negotiation
    }

    pub fn request(&self) -> &[u8] {
        &self.request
    }

    fn set_request(&mut self, request: Vec<u8>) {
        self.request = request;
        if self.is_logged_in() {
            self.connection.expect_goodbye();
        }
    }

    pub async fn next(&mut self) -> Result<(), Failure> {
        let request = read_frame(self.stream(), LONGEST_LOGIN_MESSAGE).await?;
        self.set_request(request);
        Ok(())
    }

    /// As [`Login::next`], where the message's type has been read.
    pub async fn next_after(&mut self, tag: u8) -> Result<(), Failure> {
        let request = read_after_tag(self.stream(), tag, LONGEST_LOGIN_MESSAGE).await?;
        self.set_request(request);
        Ok(())
    }

    pub fn is_logged_in(&self) -> bool {
        matches!(request_of(&self.request), Ok((OK, _)))
    }

    async fn read_greeting(&mut self) -> Result<(), Failure> {
        if self.greeting.is_empty() {
            self.greeting = self.connection.read_greeting().await?;
        }
        Ok(())
    }

    /// The connection, once it is ready for a query.
    pub async fn finish(mut self) -> Result<Connection, Failure> {
        self.read_greeting().await?;
        Ok(self.connection)
    }

    /// For a client's own connection: that, and what has been read of the server's greeting to the client.
    pub fn hand_over(self) -> (Connection, Vec<u8>) {
        (self.connection, self.greeting)
    }

    /// Call it after AuthenticationOk.
    pub(super) async fn role(&mut self) -> Result<Role, Failure> {
        self.read_greeting().await?;
        // What a server reports at login would do from version 14 on, but a pooler repeats that long after a promotion.
        let sql = "SELECT pg_catalog.pg_is_in_recovery(), pg_catalog.current_setting('transaction_read_only')";
        match self.connection.last_row(&format!("/* arelay: role */ {sql}")).await?.as_slice() {
            [Some(recovers), Some(read_only)] => {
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
            (SASL, offered) if offered.split(|byte| *byte == 0).any(|name| name == BOUND.as_bytes()) => return Ok(()),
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
                ((OK, _), _) => return Ok(()),
                ((CLEARTEXT_PASSWORD, _), Some(Secret::Password(password))) => {
                    write_message(self.connection.stream(), Password::new(password.clone())).await?
                }
                ((MD5_PASSWORD, salt), Some(Secret::Password(password))) => {
                    let stored = format!("{:x}", md5::compute(format!("{password}{user}")));
                    write_message(
                        self.connection.stream(),
                        Password::new(format!("md5{:x}", md5::compute([stored.as_bytes(), salt].concat()))),
                    )
                    .await?;
                }
                ((SASL, offered), Some(secret)) => {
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
            self.connection.stream(),
            SASLInitialResponse::new(attempt.mechanism.to_owned(), Some(attempt.first().into())),
        )
        .await?;
        self.next().await?;
        let (SASL_CONTINUE, challenge) = request_of(&self.request)? else { return Err(Failure::unexpected()) };
        let differs = || {
            Refusal::new(sqlstate::INVALID_PASSWORD, "the server has another verifier for this user than arelay")
                .hint("Copy it from pg_authid again.")
        };
        let (response, signature) = attempt.respond(secret, &String::from_utf8_lossy(challenge)).ok_or_else(differs)?;
        write_message(self.connection.stream(), SASLResponse::new(response.into())).await?;
        self.next().await?;
        match request_of(&self.request)? {
            (SASL_FINAL, given) if given == signature.as_bytes() => Ok(()),
            _ => Err(Failure::new(
                sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
                "the server could not prove that it knows the user's verifier",
            )),
        }
    }
}
