//! A connection of the proxy's own, for verifiers and for the catalog in `check` and `explain`.

use arelay_chain::{Question, Rows};
use pgwire::messages::terminate::Terminate;

use super::scram::Secret;
use super::{Failure, Stream, read_frame, upstream, write, write_message};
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
    pub async fn open(config: &Config, user: &str, password: Option<String>, database: &str) -> Result<Self, Failure> {
        let startup = Startup::new(&[
            ("user", user),
            ("database", database),
            ("application_name", "arelay"),
            ("client_encoding", "UTF8"),
        ]);
        let mut server = upstream::connect(config, &startup).await?;
        server.log_in(user, password.map(Secret::Password).as_ref()).await?;
        let mut direct = Self { stream: server.stream, server_version: String::new() };
        direct.results().await?;
        Ok(direct)
    }

    pub fn server_version(&self) -> &str {
        &self.server_version
    }

    pub async fn ask(&mut self, questions: &[Question]) -> Result<Vec<Rows>, Failure> {
        let mut out = Vec::new();
        for question in questions {
            frontend::question(&mut out, question.sql.as_bytes(), question);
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
                b'S' if let Some(version) = body.strip_prefix(b"server_version\0") => {
                    self.server_version = String::from_utf8_lossy(version).trim_end_matches('\0').to_owned();
                }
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
