//! A connection of the proxy's own, for verifiers and for the catalog in `check` and `explain`.

use std::sync::Arc;

use arelay_chain::{OwnQuery, Rows};
use pgwire::messages::terminate::Terminate;

use super::scram::Secret;
use super::search::Search;
use super::{Failure, Stream, read_frame, write, write_message};
use crate::config::Config;
use crate::protocol::backend::{self, ErrorResponse};
use crate::protocol::encoding::Encoding;
use crate::protocol::startup::Startup;
use crate::protocol::{self, frontend};

pub struct Direct {
    stream: Stream,
    server_version: String,
}

impl Direct {
    pub async fn open(
        config: &Arc<Config>,
        user: &str,
        password: Option<String>,
        database: &str,
    ) -> Result<Self, Failure> {
        let (startup, secret) =
            (Startup::own(user, database, &config.upstream.startup), password.map(Secret::Password));
        let server = Search::new(config, &startup).log_in(user, secret.as_ref()).await?;
        let mut direct = Self { stream: server.stream, server_version: String::new() };
        let mut greeting = server.greeting.as_slice();
        if greeting.is_empty() {
            direct.results().await?;
        }
        while let Some(frame) = protocol::header(greeting).and_then(|(_, size)| greeting.split_off(..size)) {
            direct.note_version(frame);
        }
        Ok(direct)
    }

    fn note_version(&mut self, frame: &[u8]) {
        if let Some(version) = protocol::body(frame).strip_prefix(b"server_version\0") {
            self.server_version = String::from_utf8_lossy(version).trim_end_matches('\0').to_owned();
        }
    }

    pub fn server_version(&self) -> &str {
        &self.server_version
    }

    pub async fn ask(&mut self, queries: &[OwnQuery]) -> Result<Vec<Rows>, Failure> {
        let mut out = Vec::new();
        for query in queries {
            frontend::own_query(&mut out, query.sql.as_bytes(), query);
        }
        frontend::sync(&mut out);
        write(&mut self.stream, &out).await?;
        self.results().await
    }

    async fn results(&mut self) -> Result<Vec<Rows>, Failure> {
        let (mut results, mut room) = (Vec::<Rows>::new(), 64 << 20);
        loop {
            let frame = read_frame(&mut self.stream, room).await?;
            let body = protocol::body(&frame);
            room -= frame.len();
            match frame[0] {
                b'Z' => return Ok(results),
                b'S' => self.note_version(&frame),
                b'E' => return Err(Failure::Server(ErrorResponse::decode(body))),
                b'T' => results.push(Rows {
                    fields: backend::decode_fields(body, Encoding::Utf8).unwrap_or_default(),
                    rows: Vec::new(),
                }),
                b'D' if let Some(result) = results.last_mut() => result.rows.extend(backend::decode_row(body)),
                _ => {}
            }
        }
    }
}

impl Drop for Direct {
    /// Says goodbye if that takes no waiting, so that the server logs nothing.
    fn drop(&mut self) {
        let _ = std::pin::pin!(write_message(&mut self.stream, Terminate::new()))
            .poll(&mut std::task::Context::from_waker(std::task::Waker::noop()));
    }
}
