//! Opens connections to the servers that one configuration names.

use std::io;
use std::sync::Arc;

use tokio::io::AsyncReadExt;

use super::health::{Health, Note};
use super::{CancelTarget, Connection, Failure, Search, tls};
use crate::config::Config;
use crate::config::upstream::SslMode;
use crate::net::{Address, Host, Stream, timeout, write};
use crate::protocol::reply::{ENCRYPTION_ACCEPTED, ENCRYPTION_REFUSED};
use crate::protocol::scram::Secret;
use crate::protocol::startup::{SSL_REQUEST, Startup, cancel_request};

pub struct Connector {
    config: Arc<Config>,
    health: Health,
}

/// A socket to a server, before its first message.
pub(super) struct Opened {
    pub stream: Stream,
    pub has_tls: bool,
    /// What SCRAM can bind to.
    pub binding: Option<Vec<u8>>,
}

impl Connector {
    pub fn new(config: Arc<Config>) -> Arc<Self> {
        Arc::new(Self { config, health: Health::default() })
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub(super) fn health(&self) -> &Health {
        &self.health
    }

    /// A connection for the proxy's own queries.
    pub async fn log_in(
        self: &Arc<Self>,
        user: &str,
        password: Option<String>,
        database: &str,
    ) -> Result<Connection, Failure> {
        let startup = Startup::own(user, database, &self.config.upstream.startup);
        let login = Search::new(self, &startup).log_in(user, password.map(Secret::Password).as_ref()).await?;
        login.finish().await
    }

    /// Starts TLS as `sslmode` says.
    pub(super) async fn open(&self, host: &Host, wants_tls: bool) -> io::Result<Opened> {
        let Config { upstream, timeouts, .. } = &*self.config;
        let mut stream = host.address().connect(upstream.tuning.or_idle(timeouts.keepalive)).await?;
        let plain = |stream| Ok(Opened { stream, has_tls: false, binding: None });
        if !wants_tls || matches!(host.address(), Address::Unix(_)) {
            return plain(stream);
        }
        if !upstream.tls.is_direct() {
            write(&mut stream, &SSL_REQUEST).await?;
            match stream.read_u8().await? {
                ENCRYPTION_ACCEPTED => {}
                ENCRYPTION_REFUSED if upstream.tls.mode() < SslMode::Require => return plain(stream),
                ENCRYPTION_REFUSED => {
                    return Err(io::Error::other("the server does not offer TLS, and sslmode requires it"));
                }
                _ => return Err(io::Error::other("the server gave an invalid answer to the request for TLS")),
            }
        }
        let (stream, binding) = tls::connect(stream, &upstream.tls, host.name()).await?;
        Ok(Opened { stream, has_tls: true, binding })
    }

    /// True once the server has acted on the request.
    pub async fn cancel(&self, target: &CancelTarget) -> bool {
        let forward = async {
            let needs_tls = self.config.upstream.tls.mode() >= SslMode::Require;
            let mut stream = self.open(&target.host, needs_tls).await?.stream;
            write(&mut stream, &cancel_request(&target.key)).await?;
            stream.read(&mut [0]).await
        };
        matches!(timeout(self.config.timeouts.connect, forward).await, Some(Ok(_)))
    }

    /// For a key that no session here has. It may be the server's own, from another proxy behind the same balancer.
    pub async fn cancel_anywhere(&self, key: &[u8]) {
        for listed in &self.config.upstream.hosts {
            let resolved = timeout(self.config.timeouts.connect, listed.resolve()).await;
            for host in resolved.and_then(Result::ok).unwrap_or_default() {
                if !matches!(self.health.note_on(&host), Some((Note::Silent, _))) {
                    self.cancel(&CancelTarget { host, key: key.to_vec() }).await;
                }
            }
        }
    }
}
