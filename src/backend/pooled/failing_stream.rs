//! Stands in for a server when there is no connection to be had. The session then fails its client's messages in the
//! way that it fails them for any error of the server's.
//!
//! A BEGIN that fails here leaves a failed block, or the client's next statements would each commit alone. That block
//! needs no connection to end.

use std::collections::HashSet;
use std::io;

use arelay_arel::Strings;
use arelay_chain::host::Scan;
use arelay_chain::{Refusal, Source, sqlstate};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::backend::OWN_BEGIN;
use crate::net::Stream;
use crate::protocol::encoding::Encoding;
use crate::protocol::reply::{self, ErrorResponse, status};
use crate::protocol::request::{self, BIND, CLOSE, DESCRIBE, EXECUTE, FUNCTION_CALL, PARSE, QUERY, SYNC, TERMINATE};
use crate::protocol::{self, Reader};

/// Of each message. No more is needed to tell how its statements start.
const MOST_READ: u64 = 1 << 20;
const MOST_NAMES: usize = 1000;

pub fn failing_stream(error: ErrorResponse) -> Stream {
    let (near, far) = tokio::io::duplex(4 << 10);
    let server = StandIn { error, is_in_block: false, is_skipping: false, begins: false, ends: HashSet::new() };
    tokio::spawn(server.serve(far));
    Box::new(near)
}

struct StandIn {
    error: ErrorResponse,
    is_in_block: bool,
    is_skipping: bool,
    /// The batch that has failed has a BEGIN.
    begins: bool,
    /// The statements and portals that end the block.
    ends: HashSet<(u8, Vec<u8>)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Begin,
    End,
    Nothing,
    Other,
}

fn verb_of(source: Source) -> Verb {
    let goes_on = source.may_mention("to") || source.may_mention("prepared") || source.may_mention("chain");
    if source.scan.is_empty() {
        Verb::Nothing
    } else if source.starts_with(&["begin", "start"]) && !source.sql.contains(OWN_BEGIN) {
        Verb::Begin
    } else if source.starts_with(&["rollback", "abort", "commit", "end"]) && (!goes_on || source.may_mention("no")) {
        Verb::End
    } else {
        Verb::Other
    }
}

fn verbs_of(text: &[u8]) -> Vec<Verb> {
    let (text, mut scan, mut verbs) = (String::from_utf8_lossy(text), Scan::default(), Vec::new());
    let mut rest = &*text;
    while !rest.is_empty() {
        let (sql, later) = rest.split_at(scan.read(rest, Strings::Standard, usize::MAX));
        verbs.push(verb_of(Source { sql, scan: &scan }));
        rest = later;
    }
    verbs.retain(|verb| *verb != Verb::Nothing);
    verbs
}

impl StandIn {
    async fn serve(mut self, mut stream: DuplexStream) -> io::Result<()> {
        loop {
            let (tag, size) = (stream.read_u8().await?, u64::from(stream.read_u32().await?).saturating_sub(4));
            let mut body = Vec::new();
            (&mut stream).take(size.min(MOST_READ)).read_to_end(&mut body).await?;
            tokio::io::copy(&mut (&mut stream).take(size.saturating_sub(MOST_READ)), &mut tokio::io::sink()).await?;
            if tag == TERMINATE {
                return Ok(());
            }
            // A text that was cut short needs its end.
            body.push(0);
            let mut out = Vec::new();
            self.answer(tag, Reader(&body), &mut out);
            stream.write_all(&out).await?;
        }
    }

    fn answer(&mut self, tag: u8, mut body: Reader, out: &mut Vec<u8>) {
        let mut text = || body.text().unwrap_or_default();
        match tag {
            SYNC => self.end_batch(out),
            QUERY | FUNCTION_CALL if self.is_skipping => {}
            QUERY => self.query(&verbs_of(text()), out),
            FUNCTION_CALL => self.query(&[Verb::Other], out),
            PARSE => self.parse(text(), &verbs_of(text()), out),
            _ if self.is_skipping => {}
            BIND | DESCRIBE | EXECUTE | CLOSE if !self.is_in_block => self.fail(out),
            BIND => {
                let (portal, statement) = (text(), text());
                if self.check_ends(request::STATEMENT, statement, out) {
                    self.note(request::PORTAL, portal, true);
                    protocol::frame(out, reply::BIND_COMPLETE, |_| {});
                }
            }
            DESCRIBE => {
                if let Some((target, name)) = text().split_first()
                    && self.check_ends(*target, name, out)
                {
                    if *target == request::STATEMENT {
                        reply::parameter_types(out, Vec::new());
                    }
                    reply::no_data(out);
                }
            }
            EXECUTE => self.execute(text(), out),
            CLOSE => protocol::frame(out, reply::CLOSE_COMPLETE, |_| {}),
            _ => {}
        }
    }

    fn query(&mut self, mut verbs: &[Verb], out: &mut Vec<u8>) {
        if verbs.is_empty() && self.is_in_block {
            protocol::frame(out, reply::EMPTY_QUERY_RESPONSE, |_| {});
            return self.end_batch(out);
        }
        let ends = self.is_in_block && verbs.first() == Some(&Verb::End);
        if ends {
            self.roll_back(out);
            verbs = &verbs[1..];
        }
        if !ends || !verbs.is_empty() {
            self.begins = verbs.contains(&Verb::Begin);
            self.fail(out);
        }
        self.end_batch(out);
    }

    fn parse(&mut self, name: &[u8], verbs: &[Verb], out: &mut Vec<u8>) {
        if self.is_in_block && !self.is_skipping && matches!(verbs, [] | [Verb::End]) {
            self.note(request::STATEMENT, name, !verbs.is_empty());
            return protocol::frame(out, reply::PARSE_COMPLETE, |_| {});
        }
        self.begins |= verbs.contains(&Verb::Begin);
        if !self.is_skipping {
            self.fail(out);
        }
    }

    fn execute(&mut self, portal: &[u8], out: &mut Vec<u8>) {
        if self.check_ends(request::PORTAL, portal, out) {
            self.roll_back(out);
        }
    }

    fn note(&mut self, target: u8, name: &[u8], ends: bool) {
        let key = (target, name[..name.len().min(64)].to_vec());
        if ends && self.ends.len() < MOST_NAMES {
            self.ends.insert(key);
        } else {
            self.ends.remove(&key);
        }
    }

    /// Fails the message unless it is about a statement that ends the block.
    fn check_ends(&mut self, target: u8, name: &[u8], out: &mut Vec<u8>) -> bool {
        let ends = self.ends.contains(&(target, name[..name.len().min(64)].to_vec()));
        if !ends {
            self.fail(out);
        }
        ends
    }

    fn roll_back(&mut self, out: &mut Vec<u8>) {
        self.is_in_block = false;
        reply::complete(out, "ROLLBACK");
    }

    fn fail(&mut self, out: &mut Vec<u8>) {
        self.is_skipping = true;
        if !self.is_in_block {
            return self.error.encode(out);
        }
        let message = "current transaction is aborted, commands ignored until end of transaction block";
        ErrorResponse::of(&Refusal::new(sqlstate::IN_FAILED_SQL_TRANSACTION, message), "ERROR", Encoding::Utf8)
            .encode(out);
    }

    fn end_batch(&mut self, out: &mut Vec<u8>) {
        self.is_skipping = false;
        self.is_in_block |= std::mem::take(&mut self.begins);
        reply::ready(out, if self.is_in_block { status::FAILED } else { status::IDLE });
    }
}
