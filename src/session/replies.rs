//! What the server sends: relayed in whole reads, and looked into only where something waits for it.

use arelay_arel::Strings;
use arelay_chain::host::{Plan, SchemaChange};
use arelay_chain::{Refusal, Rows};
use bytes::Buf;

use super::expect::{Expect, Kind, Mode};
use super::settings::Change;
use super::watch::hidden_positions;
use super::{Flow, Session, Stop};
use crate::lock;
use crate::protocol::backend::{self, ErrorResponse};
use crate::protocol::encoding::Encoding;
use crate::protocol::{self, HEADER, Reader};

/// The most that is held of one message, or of the results of the proxy's own questions.
const LARGEST_HELD: usize = 64 << 20;
const LARGEST_ERROR: usize = 1 << 20;

#[derive(Default)]
pub struct Incoming {
    /// What is still to come of a message that is streamed, and whether it is dropped.
    streaming: usize,
    dropping: bool,
    /// The server waits for COPY data.
    pub copying: bool,
    /// The server has sent a FATAL error or been told to go, so its leaving needs no explanation.
    pub has_said_goodbye: bool,
    /// An observer failed on a row. The statement must fail once it has finished.
    pub row_failure: Option<Box<Refusal>>,
    pub own: Option<Box<Own>>,
}

/// The replies to the proxy's own messages.
#[derive(Default)]
pub struct Own {
    pub results: Vec<Rows>,
    pub types: Vec<u32>,
    pub error: Option<ErrorResponse>,
    bytes: usize,
}

impl Own {
    pub fn is_too_large(&self) -> bool {
        self.bytes > LARGEST_HELD
    }
}

impl Incoming {
    pub fn is_between_messages(&self) -> bool {
        self.streaming == 0
    }
}

enum Handling {
    Relay,
    Drop,
    Read,
}

/// The number that ends a command's tag.
fn row_count(tag: &[u8]) -> Option<u64> {
    std::str::from_utf8(tag.rsplit(|byte| *byte == b' ').next()?).ok()?.parse().ok()
}

fn out_of_step() -> Stop {
    Stop::fatal("08P01", "the server sent a message that was not expected")
}

impl Session {
    pub(super) fn on_server_data(&mut self, data: &[u8]) -> Flow {
        if self.server.input.is_empty() {
            let used = self.take_replies(data)?;
            self.server.keep_input(&data[used..]);
        } else {
            self.server.keep_input(data);
            let mut input = std::mem::take(&mut self.server.input);
            input.advance(self.take_replies(&input)?);
            self.server.input = input;
        }
        Ok(())
    }

    /// Handles all that it can of `data`, and returns how much that was.
    fn take_replies(&mut self, data: &[u8]) -> Flow<usize> {
        let mut at = 0;
        loop {
            let part = self.incoming.streaming.min(data.len() - at);
            if !self.incoming.dropping {
                self.client.output.extend_from_slice(&data[at..at + part]);
            }
            (self.incoming.streaming, at) = (self.incoming.streaming - part, at + part);
            let Some((tag, size)) = protocol::header(&data[at..]) else { return Ok(at) };
            if size < HEADER {
                return Err(out_of_step());
            }
            match self.handling(tag, size) {
                Handling::Read => {
                    let held = if tag == b'E' { size.min(LARGEST_ERROR) } else { size };
                    let Some(frame) = data.get(at..at + held) else { return Ok(at) };
                    self.on_reply(tag, frame)?;
                    (self.incoming.streaming, self.incoming.dropping, at) = (size - held, true, at + held);
                }
                handling => {
                    let dropping = matches!(handling, Handling::Drop);
                    let mut run = size;
                    while let Some((_, size)) =
                        data.get(at + run..).and_then(protocol::header).filter(|next| next.0 == tag && next.1 >= HEADER)
                    {
                        run += size;
                    }
                    (self.incoming.streaming, self.incoming.dropping) = (run, dropping);
                }
            }
        }
    }

    fn handling(&mut self, tag: u8, size: usize) -> Handling {
        let Some(expect) = self.queue.front().filter(|_| matches!(tag, b'D' | b'N')) else {
            let streamed = matches!(tag, b'D' | b'N' | b'd' | b'A' | b'V') || (size > LARGEST_HELD && tag != b'E');
            return if streamed { Handling::Relay } else { Handling::Read };
        };
        if tag == b'N' {
            let quiet = expect.rare.as_ref().is_some_and(|rare| rare.quiet)
                || (expect.mode == Mode::Own && !expect.is_boundary());
            return if quiet { Handling::Drop } else { Handling::Relay };
        }
        if expect.mode == Mode::Own {
            let own = self.incoming.own.get_or_insert_default();
            own.bytes += size + 64;
            return if own.is_too_large() { Handling::Drop } else { Handling::Read };
        }
        if !expect.watch().is_some_and(|watch| lock(watch).reads_rows()) {
            return Handling::Relay;
        }
        if size > LARGEST_HELD {
            self.incoming.row_failure =
                Some(Box::new(Refusal::new("54000", "a row is too large for a middleware to read")));
        }
        if self.incoming.row_failure.is_some() { Handling::Drop } else { Handling::Read }
    }

    fn on_reply(&mut self, tag: u8, frame: &[u8]) -> Flow {
        let body = protocol::body(frame);
        match tag {
            b'E' => return self.on_error(ErrorResponse::decode(body)),
            b'Z' => return self.on_ready(body.first().copied().ok_or_else(out_of_step)?),
            b'C' | b'I' | b's' => return self.on_complete(tag, frame),
            b'T' | b'n' => return self.on_description(frame),
            b't' => return self.on_parameter_types(frame),
            b'D' => return self.on_row(body),
            b'1' | b'2' | b'3' => {
                let owed = [Kind::Parse, Kind::Bind, Kind::Close][usize::from(tag - b'1')];
                if self.queue.pop_front().filter(|expect| expect.kind == owed).ok_or_else(out_of_step)?.mode
                    != Mode::Visible
                {
                    return Ok(());
                }
            }
            b'G' => {
                self.on_copy_start(body);
                return Ok(());
            }
            b'K' => self.registration.set_key(body),
            b'S' => {
                let mut reader = Reader(body);
                let (name, value) = reader.text().zip(reader.text()).ok_or_else(out_of_step)?;
                self.on_setting(name, &String::from_utf8_lossy(value));
                if name != b"application_name" {
                    self.forget_facts();
                }
            }
            _ => {}
        }
        self.client.output.extend_from_slice(frame);
        Ok(())
    }

    pub(super) fn on_setting(&mut self, name: &[u8], value: &str) {
        let reading = &mut self.reading;
        match name {
            b"application_name" => (self.who.application_name, self.stamp) = (value.to_owned(), self.stamp + 1),
            b"client_encoding" => reading.client_encoding = value.to_owned(),
            b"server_encoding" => reading.server_encoding = value.to_owned(),
            b"standard_conforming_strings" => {
                reading.strings = if value == "off" { Strings::Escaped } else { Strings::Standard }
            }
            _ => {}
        }
        reading.encoding = Encoding::new(&reading.client_encoding, &reading.server_encoding);
    }

    fn on_parameter_types(&mut self, frame: &[u8]) -> Flow {
        let expect = self.queue.front().ok_or_else(out_of_step)?;
        let mut types = Reader(protocol::body(frame)).list(Reader::u32).ok_or_else(out_of_step)?;
        if let Some((name, own)) = expect.rare.as_ref().and_then(|rare| rare.describes.as_ref()) {
            types.truncate(*own);
            self.ledger
                .described(name, expect.text.as_ref())
                .into_iter()
                .for_each(|prepared| prepared.types = types.as_slice().into());
        }
        match expect.mode {
            Mode::Visible => backend::parameter_types(&mut self.client.output, &types),
            _ => self.incoming.own.get_or_insert_default().types = types,
        }
        Ok(())
    }

    fn on_description(&mut self, frame: &[u8]) -> Flow {
        let expect = self.queue.front().ok_or_else(out_of_step)?;
        let trimming = expect.plan.as_ref().filter(|plan| plan.trims_result());
        if expect.mode == Mode::Visible && trimming.is_none() && expect.rare.is_none() {
            self.client.output.extend_from_slice(frame);
        } else {
            let mut fields = backend::decode_fields(protocol::body(frame), self.reading.encoding).unwrap_or_default();
            let hidden = trimming.map(|plan| hidden_positions(plan, &fields)).unwrap_or_default();
            expect.watch().into_iter().for_each(|watch| lock(watch).describe(fields.clone(), hidden.clone()));
            hidden.iter().rev().for_each(|position| drop(fields.remove(*position)));
            match (expect.mode, trimming) {
                (Mode::Visible, None) => self.client.output.extend_from_slice(frame),
                (Mode::Visible, Some(plan)) if !plan.hides_rows && frame[0] == b'T' => {
                    backend::fields(&mut self.client.output, &fields, self.reading.encoding);
                }
                (Mode::Visible, _) if expect.kind == Kind::Describe => backend::empty(&mut self.client.output, b'n'),
                (Mode::Own, _) => self
                    .incoming
                    .own
                    .get_or_insert_default()
                    .results
                    .push(Rows { fields: fields.clone(), rows: Vec::new() }),
                _ => {}
            }
            if let Some((name, _)) = expect.rare.as_ref().and_then(|rare| rare.describes.as_ref())
                && let Some(prepared) = self.ledger.described(name, expect.text.as_ref())
            {
                prepared.hidden = hidden;
                prepared.result = prepared.result.or(Some(super::ledger::result_type(&fields)));
            }
        }
        self.queue.pop_front_if(|expect| expect.kind == Kind::Describe);
        Ok(())
    }

    fn on_row(&mut self, body: &[u8]) -> Flow {
        let row = backend::decode_row(body).ok_or_else(out_of_step)?;
        match self.queue.front().and_then(Expect::watch) {
            Some(watch) => match lock(watch).row(row, self.reading.encoding) {
                Ok(row) => row.iter().for_each(|row| backend::row(&mut self.client.output, row)),
                Err(refusal) => self.incoming.row_failure = Some(Box::new(refusal)),
            },
            None => {
                self.incoming.own.get_or_insert_default().results.last_mut().ok_or_else(out_of_step)?.rows.push(row)
            }
        }
        Ok(())
    }

    /// CommandComplete, EmptyQueryResponse or PortalSuspended.
    fn on_complete(&mut self, tag: u8, frame: &[u8]) -> Flow {
        let Some(expect) = self.queue.pop_front_if(|expect| matches!(expect.kind, Kind::Execute | Kind::Piece)) else {
            // Text that the proxy did not read has no pieces.
            self.client.output.extend_from_slice(frame);
            return Ok(());
        };
        if let Some(plan) =
            expect.plan.as_ref().filter(|plan| tag == b'C' && (plan.cap().is_some() || plan.cursor().is_some()))
        {
            let count = Reader(protocol::body(frame)).text().and_then(row_count).unwrap_or(0);
            self.warn_if_capped(plan, count + expect.rare.as_ref().map_or(0, |rare| rare.rows_before));
        }
        if expect.mode == Mode::Visible
            && expect.tag.is_none()
            && expect.rare.is_none()
            && self.incoming.row_failure.is_none()
        {
            self.client.output.extend_from_slice(frame);
            return Ok(());
        }
        self.on_unusual_complete(expect, tag, frame)
    }

    pub(super) fn warn_if_capped(&mut self, plan: &Plan, rows: u64) {
        if let Some(cap) = self.caps.completed(plan, rows) {
            ErrorResponse::of(&cap.warning, "WARNING", self.reading.encoding).encode_as_notice(&mut self.client.output);
        }
    }

    #[inline(never)]
    fn on_unusual_complete(&mut self, expect: Expect, tag: u8, frame: &[u8]) -> Flow {
        let given = Reader(protocol::body(frame)).text().and_then(|text| std::str::from_utf8(text).ok());
        let wanted = expect.tag.zip(given).filter(|(_, given)| *given != "PREPARE").map(|(verb, given)| match verb {
            "SHOW" | "EXPLAIN" => verb.to_owned(),
            _ => format!("{verb} {}", given.rsplit(' ').next().unwrap_or_default()),
        });
        if let Some(mut rare) = expect.rare {
            if let Some(mut watch) = rare.watch.as_deref().map(lock) {
                rare.changes.append(&mut watch.take_changes());
                match &self.incoming.row_failure {
                    Some(refusal) => watch.finish(None, Some((refusal.code, &refusal.message))),
                    None if tag != b's' => watch.finish(wanted.as_deref().or(given), None),
                    None => watch.is_suspended = true,
                }
            }
            for change in &rare.changes {
                self.confirmed.apply(change);
                if matches!(change, Change::Commit { .. }) && self.schema_change == SchemaChange::Shared {
                    self.database.refresh();
                }
            }
            if rare.watch.is_some() && !rare.changes.is_empty() {
                self.unsettled = true;
                self.reassume();
            }
            if rare.held {
                self.client.held_from.get_or_insert(self.client.output.len());
            }
        }
        match wanted {
            _ if expect.mode != Mode::Visible || self.incoming.row_failure.is_some() => {}
            Some(tag) => backend::complete(&mut self.client.output, tag.as_bytes()),
            None => self.client.output.extend_from_slice(frame),
        }
        Ok(())
    }

    fn on_ready(&mut self, status: u8) -> Flow {
        while self.queue.pop_front_if(|expect| expect.kind == Kind::Piece).is_some() {}
        let expect = self.queue.pop_front().filter(Expect::is_boundary).ok_or_else(out_of_step)?;
        (self.status, self.batches.1) = (status, self.batches.1 + 1);
        let last = self.queue.is_empty() && !self.batch_open;
        self.reading.stale &= !last;
        if self.confirmed.observe(status) || self.unsettled {
            self.reassume();
        }
        if status == b'I' {
            self.ledger.end_transaction(self.batches.1);
            if self.schema_change == SchemaChange::Shared {
                self.database.refresh();
            }
            if self.facts_changed {
                self.forget_facts();
            }
            if last && (self.view.shares_nothing() || self.schema_change != SchemaChange::None) {
                self.view.restart_own(false);
                (self.schema_change, self.stamp) = (SchemaChange::None, self.stamp + 1);
            }
            self.facts_changed &= !last;
        }
        if last {
            self.unsettled = self.confirmed.has_uncommitted() || self.facts_changed;
        }
        expect.since.into_iter().for_each(|since| self.proxy.metrics.observe(since.elapsed()));
        if expect.mode == Mode::Visible {
            self.client.held_from = None;
            backend::ready(&mut self.client.output, status);
        }
        Ok(())
    }

    /// Builds what is assumed anew, from what is confirmed and what is still to be.
    pub(super) fn reassume(&mut self) {
        self.assumed = self.confirmed.clone();
        self.queue
            .iter()
            .flat_map(|expect| &expect.rare)
            .flat_map(|rare| &rare.changes)
            .for_each(|change| self.assumed.apply(change));
        self.stamp += 1;
    }
}
