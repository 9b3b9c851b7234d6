//! One client and its server connection, from the end of authentication.
//!
//! The client's messages are handled in order by code that reads top to bottom and waits where it must.
//! Each message that goes to the server leaves an [`Expect`], and `replies` matches the answers to those
//! without ever waiting. Only `pump` does I/O.

mod answer;
mod ask;
mod bind;
mod caps;
mod commit;
mod copy;
mod effects;
mod errors;
mod execute;
mod expect;
mod ledger;
mod prepare;
mod pump;
mod replies;
mod resolve;
mod scope;
mod search_path;
mod settings;
mod simple;
mod watch;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use arelay_arel::Strings;
use arelay_chain::host::{Scan, SchemaChange, View};
use arelay_chain::{Ask, Refusal, Transaction};

use self::caps::Caps;
use self::expect::{Expect, Kind, Mode};
use self::ledger::Ledger;
use self::pump::Peer;
pub use self::scope::Client;
use self::search_path::LocalPath;
use self::settings::Settings;
use crate::catalog::Database;
use crate::connect::{Address, Stream};
use crate::protocol::backend::ErrorResponse;
use crate::protocol::encoding::Encoding;
use crate::protocol::{self, HEADER, frontend};
use crate::server::{Proxy, Registration};

/// Why the message at hand goes no further.
enum Stop {
    Refused(Box<Refusal>),
    /// The proxy's parser rejects this text. The server's own error for it is the better one.
    Unparsable(Box<Refusal>, Arc<str>),
    /// The server failed something that the proxy sent on its behalf.
    Failed(ErrorResponse),
    /// An earlier statement failed, and the client has been told.
    Skipped,
    /// The session is over. The client gets this as a FATAL error, if it can still be told.
    End(Option<Box<Refusal>>),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

impl Stop {
    /// Marks the parser's refusal of `text` as one that the server should word.
    fn about_text(self, text: &Arc<str>) -> Self {
        match self {
            Self::Refused(refusal) if refusal.code == "42601" && refusal.middleware.is_none() => {
                Self::Unparsable(refusal, text.clone())
            }
            other => other,
        }
    }

    fn fatal(code: &'static str, message: impl Into<String>) -> Self {
        Self::End(Some(Box::new(Refusal::new(code, message))))
    }
}

type Flow<T = ()> = Result<T, Stop>;

fn malformed() -> Stop {
    Refusal::new("08P01", "invalid message format").into()
}

/// How the server reads SQL, as it last reported.
#[derive(Default)]
struct Reading {
    encoding: Encoding,
    strings: Strings,
    server_encoding: String,
    client_encoding: String,
    /// A statement that may have changed it has run since.
    stale: bool,
}

pub struct Session {
    proxy: Arc<Proxy>,
    registration: Registration,
    who: Client,
    client: Peer,
    server: Peer,
    /// The replies that the server owes, oldest first.
    queue: VecDeque<Expect>,
    incoming: replies::Incoming,
    /// The transaction status in the last ReadyForQuery.
    status: u8,
    /// How many ReadyForQuery have been asked for, and how many have come.
    batches: (u64, u64),
    /// Messages of the extended protocol have gone out since the last Sync.
    batch_open: bool,
    /// Nothing of the open batch has left the buffer, so it can still be taken back.
    retractable: bool,
    /// After an error, everything up to the next Sync is dropped.
    skipping: bool,
    reading: Reading,
    /// The settings as the server has confirmed them, and as they will be if all that was sent succeeds.
    confirmed: Settings,
    assumed: Settings,
    /// An error could still undo something that `assumed`, the view or the ledger rests on.
    unsettled: bool,
    /// Grows whenever anything that a plan depends on may have changed.
    stamp: u64,
    ledger: Ledger,
    transaction: Transaction,
    /// Something has failed or been rolled back since its first participant joined.
    is_spoiled: bool,
    /// The questions of the last transaction's participants, which wait for the session to be idle.
    afterwards: Vec<(Arc<str>, Ask)>,
    database: Arc<Database>,
    view: View,
    /// The version and the starting time of the view's shared catalog.
    catalog: (u64, Instant),
    /// What this transaction has changed.
    schema_change: SchemaChange,
    facts_changed: bool,
    local_path: LocalPath,
    caps: Caps,
    /// The part of a simple query that has not been sent yet.
    chunk: simple::Chunk,
    scan: Scan,
    key: Vec<u8>,
}

/// A client that writes without reading must not make the queue grow without end.
const MOST_EXPECTED: usize = 20_000;

impl Session {
    pub fn new(proxy: Arc<Proxy>, who: Client, client: Stream, server: Stream, address: Address) -> Self {
        Self {
            registration: Registration::new(proxy.clone(), address),
            database: proxy.databases.get(&who.database),
            proxy,
            who,
            client: Peer::new(client),
            server: Peer::new(server),
            queue: VecDeque::new(),
            incoming: replies::Incoming::default(),
            status: b'I',
            batches: (0, 0),
            batch_open: false,
            retractable: false,
            skipping: false,
            reading: Reading::default(),
            confirmed: Settings::default(),
            assumed: Settings::default(),
            unsettled: false,
            stamp: 0,
            ledger: Ledger::default(),
            transaction: Transaction::default(),
            is_spoiled: false,
            afterwards: Vec::new(),
            view: View::inspecting(),
            catalog: (0, Instant::now()),
            schema_change: SchemaChange::None,
            facts_changed: false,
            local_path: LocalPath::default(),
            caps: Caps::default(),
            chunk: simple::Chunk::default(),
            scan: Scan::default(),
            key: Vec::new(),
        }
    }

    /// Serves the client until either side ends the connection.
    pub async fn run(&mut self) {
        let farewell = match self.serve().await {
            Err(Stop::End(farewell)) => farewell,
            _ => None,
        };
        Box::pin(self.close(farewell)).await;
        // What a lost connection committed is not known.
        if self.schema_change == SchemaChange::Shared {
            self.database.refresh();
        }
        self.spoil_transaction();
        self.leave_transaction();
    }

    async fn serve(&mut self) -> Flow {
        self.registration.listen().await;
        self.expect(Expect::new(Kind::Ready, Mode::Visible));
        self.settle().await?;
        loop {
            let (tag, size) = match protocol::header(&self.client.input) {
                Some(header) => header,
                None => self.next_header().await?,
            };
            if size < HEADER {
                return Err(Stop::fatal("08P01", "invalid message length"));
            }
            let result = match tag {
                // The server ignores COPY data that comes after its COPY has failed.
                b'd' | b'c' | b'f' => self.pass_on(size, false).await,
                b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'H' | b'F' if self.skipping => {
                    self.pass_on(size, false).await
                }
                b'Q' | b'P' | b'B' | b'F' if size > self.who.config.limits.statement.statement_bytes => {
                    Box::pin(self.on_large(tag, size)).await
                }
                b'D' | b'E' | b'C' | b'H' | b'S' | b'X' if size > 10_000 => {
                    Err(Stop::fatal("08P01", "invalid message length"))
                }
                b'X' => return self.hang_up().await,
                b'Q' | b'P' | b'B' | b'D' | b'E' | b'C' | b'H' | b'S' | b'F' => {
                    if self.client.input.len() < size {
                        self.fill(size).await?;
                    }
                    let frame = self.client.take(size);
                    self.on_message(tag, &frame).await
                }
                _ => Err(Stop::fatal("08P01", format!("invalid frontend message type {tag}"))),
            };
            if let Err(stop) = result {
                Box::pin(self.fail(tag, stop)).await?;
            }
            if self.server.is_full() || self.client.is_full() || self.queue.len() > MOST_EXPECTED {
                Box::pin(self.relieve()).await?;
            }
        }
    }

    async fn on_message(&mut self, tag: u8, frame: &[u8]) -> Flow {
        // An error may have come while the rest of the message did.
        if self.skipping && tag != b'S' {
            return Ok(());
        }
        if !self.batch_open {
            self.retractable = self.queue.is_empty() && self.server.output.is_empty();
        }
        let body = protocol::body(frame);
        match tag {
            b'Q' => self.on_query(body).await,
            b'P' => self.on_parse(frame).await,
            b'B' => self.on_bind(frame, None).await,
            b'D' => self.on_describe(frame).await,
            b'E' => self.on_execute(frame).await,
            b'C' => self.on_close(frame).await,
            b'F' => Box::pin(self.on_function_call(frame, 0)).await,
            b'S' if body.is_empty() => self.on_sync().await,
            b'H' if body.is_empty() => {
                self.server.output.extend_from_slice(frontend::FLUSH);
                Ok(())
            }
            _ => Err(Stop::fatal("08P01", "invalid message format")),
        }
    }

    /// Sends a message, or the start of one, and notes the reply that it earns.
    fn send(&mut self, frame: &[u8], expect: Expect) {
        self.server.output.extend_from_slice(frame);
        self.expect(expect);
    }

    fn expect(&mut self, expect: Expect) {
        let is_boundary = expect.is_boundary();
        if is_boundary {
            self.batches.0 += 1;
            self.batch_open = false;
            self.skipping = false;
        } else if expect.kind != Kind::Piece {
            self.batch_open = true;
        }
        self.queue.push_back(expect);
        if is_boundary
            && !self.assumed.in_block
            && let Some(sql) = self.local_path.end_transaction()
        {
            self.send_apart(sql);
        }
    }
}
