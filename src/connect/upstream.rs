//! Opens a connection to the server, and logs in where the proxy has a secret to do that with.

use std::io;

use arelay_chain::Refusal;
use pgwire::messages::startup::{Password, SASLInitialResponse, SASLResponse};
use tokio::io::AsyncReadExt;

use super::scram::{Attempt, BOUND, Secret};
use super::{Address, Failure, LONGEST_LOGIN_MESSAGE, Stream, read_frame, tls, write, write_message};
use crate::config::Config;
use crate::config::upstream::SslMode;
use crate::protocol::backend::ErrorResponse;
use crate::protocol::startup::{SSL_REQUEST, Startup};
use crate::protocol::{self, Reader};
use crate::worker::timeout;

/// A connection that has sent its startup message.
pub struct Server {
    pub stream: Stream,
    pub address: Address,
    /// The channel binding data, with TLS.
    pub binding: Option<Vec<u8>>,
    /// NegotiateProtocolVersion, if the server sent it.
    pub negotiation: Vec<u8>,
    /// Its first authentication request.
    pub request: Vec<u8>,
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
pub async fn open(
    config: &Config,
    address: &Address,
    wants_tls: bool,
) -> io::Result<(Stream, Option<Option<Vec<u8>>>)> {
    let mut stream = address.connect(config.timeouts.keepalive).await?;
    let (Address::Tcp(host, _), Some(tls), true) = (address, &config.upstream.tls, wants_tls) else {
        return Ok((stream, None));
    };
    write(&mut stream, SSL_REQUEST).await?;
    match stream.read_u8().await? {
        b'S' => {}
        b'N' if config.upstream.mode < SslMode::Require => return Ok((stream, None)),
        b'N' => return Err(io::Error::other("the server does not offer TLS, and sslmode requires it")),
        _ => return Err(io::Error::other("the server gave an invalid answer to the request for TLS")),
    }
    let name = host.clone().try_into().map_err(io::Error::other)?;
    let stream = tokio_rustls::TlsConnector::from(tls.clone()).connect(name, stream).await?;
    let binding = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).and_then(tls::binding);
    Ok((Box::new(stream), Some(binding)))
}

async fn attempt(
    config: &Config,
    address: &Address,
    startup: &Startup,
    wants_tls: bool,
    used_tls: &mut bool,
) -> Result<Server, Failure> {
    let (mut stream, tls) = open(config, address, wants_tls).await?;
    *used_tls = tls.is_some();
    write(&mut stream, &startup.encode()).await?;
    let (mut negotiation, mut request) = (Vec::new(), read_frame(&mut stream, LONGEST_LOGIN_MESSAGE).await?);
    if request.starts_with(b"v") {
        negotiation = std::mem::replace(&mut request, read_frame(&mut stream, LONGEST_LOGIN_MESSAGE).await?);
    }
    request_of(&request)?;
    Ok(Server { stream, address: address.clone(), binding: tls.flatten(), negotiation, request })
}

/// `allow` and `prefer` try the other way when the first one is turned down.
async fn reach(config: &Config, address: &Address, startup: &Startup) -> Result<Server, Failure> {
    let (mode, first) = (config.upstream.mode, config.upstream.mode >= SslMode::Prefer);
    let mut used_tls = first;
    let result = attempt(config, address, startup, first, &mut used_tls).await;
    let turned_down = match &result {
        Err(Failure::Server(error)) => error.code() == "28000",
        Err(Failure::Io(error)) => error.kind() == io::ErrorKind::InvalidData,
        _ => false,
    };
    if turned_down && used_tls == first && matches!(mode, SslMode::Allow | SslMode::Prefer) {
        return attempt(config, address, startup, !first, &mut used_tls).await;
    }
    result
}

/// Tries the hosts in order.
pub async fn connect(config: &Config, startup: &Startup) -> Result<Server, Failure> {
    let (mut problems, mut unready) = (Vec::new(), None);
    for address in &config.upstream.hosts {
        match timeout(config.timeouts.connect, reach(config, address, startup)).await {
            Some(Err(Failure::Server(error))) if error.code() == "57P03" => unready = Some(Failure::Server(error)),
            Some(result @ (Ok(_) | Err(Failure::Server(_)))) => return result,
            Some(Err(failure)) => problems.push(format!("{address}: {failure}")),
            None => problems.push(format!("{address}: timed out")),
        }
    }
    Err(unready.unwrap_or_else(|| {
        let refusal = Refusal::new("08001", format!("arelay cannot reach the server at {}", problems.join("; ")));
        tracing::warn!("{refusal}");
        refusal.hint("Check upstream in arelay's configuration, and that the server is up.").into()
    }))
}

impl Server {
    pub async fn next(&mut self) -> Result<(), Failure> {
        self.request = read_frame(&mut self.stream, LONGEST_LOGIN_MESSAGE).await?;
        Ok(())
    }

    /// Answers the server's requests, up to AuthenticationOk.
    pub async fn log_in(&mut self, user: &str, secret: Option<&Secret>) -> Result<(), Failure> {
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
                (_, None) => return Err(Failure::new("28P01", format!("the server wants a password for \"{user}\""))),
                _ => {
                    let refusal = Refusal::new(
                        "28000",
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
            Refusal::new("28P01", "the server has another verifier for this user than arelay")
                .hint("Copy it from pg_authid again.")
        };
        let (response, signature) = attempt.respond(secret, &String::from_utf8_lossy(challenge)).ok_or_else(differs)?;
        write_message(&mut self.stream, SASLResponse::new(response.into())).await?;
        self.next().await?;
        match request_of(&self.request)? {
            (12, given) if given == signature.as_bytes() => Ok(()),
            _ => Err(Failure::new("28000", "the server could not prove that it knows the user's verifier")),
        }
    }
}
