//! A connection to a server, with a small client for the proxy's own queries while no session has its socket.

use std::borrow::Cow;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use arelay_chain::{OwnQuery, Row, Rows};
use pgwire::messages::terminate::Terminate;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};

use super::{Failure, LARGEST_HELD, Reported, read_frame, write_message};
use crate::net::{Host, Stream, no_stream, timeout, write};
use crate::protocol::encoding::Encoding;
use crate::protocol::reply::{self, ErrorResponse};
use crate::protocol::{self, request};

/// All that a server may say between a login and its first ReadyForQuery.
const LONGEST_GREETING: usize = 1 << 20;

/// A server process, as a cancel request names it.
pub struct CancelTarget {
    pub host: Host,
    pub key: Vec<u8>,
}

pub struct Connection {
    stream: Stream,
    target: Arc<CancelTarget>,
    reported: Reported,
    /// It has accepted the login, so it logs a complaint unless it gets a Terminate.
    expects_goodbye: bool,
}

impl Connection {
    pub fn new(stream: Stream, host: Host) -> Self {
        let target = Arc::new(CancelTarget { host, key: Vec::new() });
        Self { stream, target, reported: Reported::default(), expects_goodbye: false }
    }

    pub fn stream(&mut self) -> &mut Stream {
        &mut self.stream
    }

    /// Gives the socket to a session.
    pub fn take_stream(&mut self) -> Stream {
        self.expects_goodbye = false;
        std::mem::replace(&mut self.stream, no_stream())
    }

    pub fn put_stream_back(&mut self, stream: Stream) {
        self.stream = stream;
    }

    pub fn host(&self) -> &Host {
        &self.target.host
    }

    pub fn cancel_target(&self) -> &Arc<CancelTarget> {
        &self.target
    }

    pub fn reported(&self) -> &Reported {
        &self.reported
    }

    pub fn server_version(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(self.reported.get(b"server_version").unwrap_or_default())
    }

    pub(super) fn expect_goodbye(&mut self) {
        self.expects_goodbye = true;
    }

    /// Follows a ParameterStatus or a BackendKeyData.
    pub fn follow(&mut self, frame: &[u8]) {
        let body = protocol::body(frame);
        match frame.first() {
            Some(&reply::BACKEND_KEY_DATA) => {
                self.target = Arc::new(CancelTarget { host: self.host().clone(), key: body.to_vec() });
            }
            Some(&reply::PARAMETER_STATUS) if let Some((name, value)) = reply::decode_parameter_status(body) => {
                self.reported.set(name, value);
            }
            _ => {}
        }
    }

    /// What follows AuthenticationOk, up to the first ReadyForQuery.
    pub(super) async fn read_greeting(&mut self) -> Result<Vec<u8>, Failure> {
        let mut greeting = Vec::new();
        self.read_replies(LONGEST_GREETING, |frame| greeting.extend_from_slice(frame)).await?;
        Ok(greeting)
    }

    /// Runs queries in one transaction, in the extended protocol.
    pub async fn ask(&mut self, queries: &[OwnQuery]) -> Result<Vec<Rows>, Failure> {
        let mut out = Vec::new();
        for query in queries {
            request::own_query(&mut out, query.sql.as_bytes(), query);
        }
        request::sync(&mut out);
        self.results_of(&out).await
    }

    /// Runs a simple query, which any pooler takes, and gives its last row.
    pub async fn last_row(&mut self, sql: &str) -> Result<Row, Failure> {
        let mut out = Vec::new();
        request::query(&mut out, sql.as_bytes());
        let results = self.results_of(&out).await?;
        Ok(results.into_iter().flat_map(|result| result.rows).next_back().unwrap_or_default())
    }

    async fn results_of(&mut self, messages: &[u8]) -> Result<Vec<Rows>, Failure> {
        write(&mut self.stream, messages).await?;
        let mut results = Vec::<Rows>::new();
        let collect = |frame: &[u8]| match frame[0] {
            reply::ROW_DESCRIPTION => {
                let fields = reply::decode_fields(protocol::body(frame), Encoding::Utf8).unwrap_or_default();
                results.push(Rows { fields, rows: Vec::new() });
            }
            reply::DATA_ROW if let Some(result) = results.last_mut() => {
                result.rows.extend(reply::decode_row(protocol::body(frame)));
            }
            _ => {}
        };
        self.read_replies(LARGEST_HELD, collect).await?;
        Ok(results)
    }

    /// Reads up to a ReadyForQuery, and no more than `room` bytes.
    async fn read_replies(&mut self, mut room: usize, mut take: impl FnMut(&[u8])) -> Result<(), Failure> {
        let mut error = None;
        loop {
            let frame = read_frame(&mut self.stream, room).await?;
            room -= frame.len();
            self.follow(&frame);
            take(&frame);
            match frame[0] {
                reply::READY_FOR_QUERY => return error.map_or(Ok(()), |error| Err(Failure::Server(error))),
                reply::ERROR_RESPONSE => match ErrorResponse::decode(protocol::body(&frame)) {
                    fatal if fatal.is_fatal() => return Err(Failure::Server(fatal)),
                    other => error = Some(other),
                },
                _ => {}
            }
        }
    }

    /// An idle server process says nothing, unless it is about to end.
    pub fn is_alive(&mut self) -> bool {
        let mut context = Context::from_waker(Waker::noop());
        Pin::new(&mut self.stream).poll_read(&mut context, &mut ReadBuf::new(&mut [0; 8])).is_pending()
    }

    /// Returns once the server has ended its process, and with it its locks.
    pub async fn close(&mut self) {
        self.expects_goodbye = false;
        let ending = async {
            self.stream.shutdown().await?;
            tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await
        };
        timeout(Duration::from_secs(2), ending).await;
    }
}

impl Drop for Connection {
    /// Says goodbye if that takes no waiting. In the middle of a login, silence is what the server does not log.
    fn drop(&mut self) {
        if self.expects_goodbye {
            let _ =
                pin!(write_message(&mut self.stream, Terminate::new())).poll(&mut Context::from_waker(Waker::noop()));
        }
    }
}
