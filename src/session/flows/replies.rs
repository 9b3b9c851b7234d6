//! What the server sends: relayed in whole reads, and looked into only where something waits for it.

use std::sync::Arc;

use arelay_chain::host::Plan;
use arelay_chain::{Refusal, sqlstate};

use super::record::{End, rows_in};
use crate::catalog::SET_BY_LOOKUP;
use crate::lock;
use crate::protocol::backend::{self, ErrorResponse};
use crate::protocol::{self, HEADER, Reader};
use crate::server::CancelTarget;
use crate::session::Session;
use crate::session::expect::{Expect, FollowUp, Kind, To};
use crate::session::planner::shown_setting;
use crate::session::server::{LARGEST_HELD, Owed};
use crate::session::state::Change;
use crate::session::stop::{Flow, Stop};
use crate::session::watch::{hidden_positions, remove_hidden};

const LARGEST_ERROR: usize = 1 << 20;

enum Handling {
    Relay,
    Drop,
    Read,
}

/// The changes to the settings that have been sent and not answered.
pub fn unanswered(owed: &Owed) -> impl Iterator<Item = &Change> {
    owed.iter().flat_map(|expect| &expect.follow_up).flat_map(|follow_up| &follow_up.changes)
}

fn changes_columns(plan: &Plan) -> bool {
    plan.trims_result() || shown_setting(plan).is_some()
}

/// The tag in a CommandComplete.
fn command_tag(frame: &[u8]) -> Option<&str> {
    std::str::from_utf8(Reader(protocol::body(frame)).text()?).ok()
}

/// The tag for a statement that the client sent as `verb`.
fn retagged(verb: &str, given: &str) -> Option<String> {
    match verb {
        _ if given == "PREPARE" => None,
        "SHOW" | "EXPLAIN" => Some(verb.to_owned()),
        _ => Some(format!("{verb} {}", given.rsplit(' ').next().unwrap_or_default())),
    }
}

impl Session {
    pub(super) fn on_server_data(&mut self, data: &[u8]) -> Flow {
        match self.server.join_input(data) {
            Some(input) => {
                let used = input.len() - self.take_replies(&input)?.len();
                self.server.keep_joined(input, used);
            }
            None => {
                let rest = self.take_replies(data)?;
                self.server.keep_input(rest);
            }
        }
        Ok(())
    }

    /// Handles all that it can of `data`, and returns the rest.
    fn take_replies<'a>(&mut self, mut data: &'a [u8]) -> Flow<&'a [u8]> {
        loop {
            if !self.server.is_between_messages() {
                self.client.send(self.server.take_streamed(&mut data));
            }
            let Some((tag, size)) = protocol::header(data) else { return Ok(data) };
            if size < HEADER {
                return Err(Stop::out_of_step());
            }
            match self.handling(tag, size) {
                Handling::Relay => self.server.relay_next(protocol::run_length(data, tag)),
                Handling::Drop => self.server.drop_next(protocol::run_length(data, tag)),
                Handling::Read => {
                    let held = if tag == b'E' { size.min(LARGEST_ERROR) } else { size };
                    let Some((frame, rest)) = data.split_at_checked(held) else { return Ok(data) };
                    self.on_reply(tag, frame)?;
                    self.server.drop_next(size - held);
                    data = rest;
                }
            }
        }
    }

    fn handling(&mut self, tag: u8, size: usize) -> Handling {
        let oldest = self.server.owed().oldest();
        match tag {
            b'D' => self.row_handling(size),
            b'N' if self.server.is_in_prelude() => Handling::Drop,
            b'N' => {
                let is_about_the_proxy = |expect: &Expect| {
                    expect.follow_up.as_ref().is_some_and(|follow_up| follow_up.drops_notices)
                        || (expect.to == To::Proxy && !expect.kind.ends_batch())
                };
                if oldest.is_some_and(is_about_the_proxy) { Handling::Drop } else { Handling::Relay }
            }
            b'd' | b'A' | b'V' => Handling::Relay,
            _ if size > LARGEST_HELD && tag != b'E' => Handling::Relay,
            _ => Handling::Read,
        }
    }

    fn row_handling(&mut self, size: usize) -> Handling {
        let Some(expect) = self.server.owed().oldest() else { return Handling::Relay };
        if expect.to == To::Proxy {
            return if self.server.own_replies().has_room_for(size) { Handling::Read } else { Handling::Drop };
        }
        if !expect.watch().is_some_and(|watch| lock(watch).reads_rows()) {
            return Handling::Relay;
        }
        if size > LARGEST_HELD {
            self.state.fail_row(Refusal::new(
                sqlstate::PROGRAM_LIMIT_EXCEEDED,
                "a row is too large for a middleware to read",
            ));
        }
        if self.state.row_failure().is_some() { Handling::Drop } else { Handling::Read }
    }

    fn on_reply(&mut self, tag: u8, frame: &[u8]) -> Flow {
        let body = protocol::body(frame);
        match tag {
            _ if self.server.is_in_prelude() => self.on_prelude_reply(tag, frame)?,
            b'E' => self.on_error(ErrorResponse::decode(body)),
            b'Z' => self.on_ready(frame)?,
            b'C' | b'I' | b's' => self.on_complete(tag, frame),
            b'T' | b'n' => self.on_description(frame)?,
            b't' => self.on_parameter_types(body)?,
            b'D' => self.on_row(body)?,
            b'1' => self.on_acknowledged(Kind::Parse, frame)?,
            b'2' => self.on_acknowledged(Kind::Bind, frame)?,
            b'3' => self.on_acknowledged(Kind::Close, frame)?,
            b'G' => self.on_copy_start(body),
            b'S' => self.on_setting(frame)?,
            b'K' => {
                if let Some(host) = self.server.host() {
                    self.registration.aim_at(Arc::new(CancelTarget { host: host.clone(), key: body.to_vec() }), None);
                }
                self.registration.set_key(body);
                self.client.send(frame);
            }
            _ => self.client.send(frame),
        }
        Ok(())
    }

    fn on_acknowledged(&mut self, message: Kind, frame: &[u8]) -> Flow {
        let expect = self.server.owed_mut().take_if(|kind| kind == message).ok_or_else(Stop::out_of_step)?;
        if expect.to == To::Client {
            self.client.send(frame);
        }
        Ok(())
    }

    pub(super) fn on_setting(&mut self, frame: &[u8]) -> Flow {
        // The client is told what differs before the next ReadyForQuery.
        if let Some(backend) = self.server.backend() {
            backend.note(frame);
            return Ok(());
        }
        let mut reader = Reader(protocol::body(frame));
        let (name, value) = reader.text().zip(reader.text()).ok_or_else(Stop::out_of_step)?;
        let value = String::from_utf8_lossy(value);
        let own = self.server.owed().oldest().filter(|expect| expect.to == To::Proxy).map(|expect| expect.kind);
        // Version 13 reports at once what a query of the proxy's sets and then puts back.
        if own == Some(Kind::Execute) && SET_BY_LOOKUP.iter().any(|setting| setting.as_bytes() == name) {
            return Ok(());
        }
        self.follow_setting(name, &value, own.is_none());
        self.client.send(frame);
        Ok(())
    }

    pub(super) fn follow_setting(&mut self, name: &[u8], value: &str, may_change_facts: bool) {
        if name == b"application_name" {
            return self.state.set_application_name(value);
        }
        self.server.text_rules_mut().on_setting(name, value);
        if may_change_facts {
            self.forget_session_info();
        }
    }

    fn on_parameter_types(&mut self, body: &[u8]) -> Flow {
        let expect = self.server.owed().oldest().ok_or_else(Stop::out_of_step)?;
        let mut types = Reader(body).list(Reader::u32).ok_or_else(Stop::out_of_step)?;
        if let Some(described) = expect.describes() {
            types.truncate(described.own_parameters.unwrap_or(types.len()));
            if let Some(prepared) = self.statements.described(&described.name, expect.text.as_ref()) {
                prepared.describe_parameters(&types);
            }
        }
        match expect.to {
            To::Client => backend::parameter_types(self.client.output(), types),
            _ => self.server.own_replies().set_parameter_types(types),
        }
        Ok(())
    }

    /// RowDescription or NoData.
    fn on_description(&mut self, frame: &[u8]) -> Flow {
        let expect = self.server.owed().oldest().ok_or_else(Stop::out_of_step)?;
        let is_changed = expect.plan.as_deref().is_some_and(changes_columns);
        let is_read = expect.describes().is_some() || expect.watch().is_some_and(|watch| lock(watch).reads_fields());
        if expect.to == To::Client && !is_changed && !is_read {
            self.client.send(frame);
        } else {
            self.read_description(frame)?;
        }
        self.server.owed_mut().take_if(|kind| kind == Kind::Describe);
        Ok(())
    }

    fn read_description(&mut self, frame: &[u8]) -> Flow {
        let (expect, encoding) = (self.server.owed().oldest().ok_or_else(Stop::out_of_step)?, self.server.encoding());
        let trimming = expect.plan.as_deref().filter(|plan| changes_columns(plan));
        let mut fields = backend::decode_fields(protocol::body(frame), encoding).unwrap_or_default();
        if let (Some(name), [only]) = (trimming.and_then(shown_setting), &mut fields[..]) {
            only.name = name.to_owned();
        }
        let hidden = trimming.map(|plan| hidden_positions(plan, &fields)).unwrap_or_default();
        if let Some(watch) = expect.watch() {
            lock(watch).describe(fields.clone(), hidden.clone());
        }
        remove_hidden(&mut fields, &hidden);
        if let Some(described) = expect.describes()
            && let Some(prepared) = self.statements.described(&described.name, expect.text.as_ref())
        {
            prepared.describe_result(&fields, hidden);
        }
        match (expect.to, trimming) {
            (To::Client, None) => self.client.send(frame),
            (To::Client, Some(plan)) if !plan.hides_rows && frame[0] == b'T' => {
                backend::fields(self.client.output(), &fields, encoding);
            }
            (To::Client, _) if expect.kind == Kind::Describe => backend::no_data(self.client.output()),
            (To::Proxy, _) => self.server.own_replies().start_result(fields),
            _ => {}
        }
        Ok(())
    }

    fn on_row(&mut self, body: &[u8]) -> Flow {
        let row = backend::decode_row(body).ok_or_else(Stop::out_of_step)?;
        let Some(watch) = self.server.owed().oldest().and_then(Expect::watch) else {
            return self.server.own_replies().add_row(row).ok_or_else(Stop::out_of_step);
        };
        match lock(watch).row(row, self.server.encoding()) {
            Ok(Some(row)) => backend::row(self.client.output(), &row),
            Ok(None) => {}
            Err(refusal) => self.state.fail_row(refusal),
        }
        Ok(())
    }

    /// CommandComplete, EmptyQueryResponse or PortalSuspended.
    fn on_complete(&mut self, tag: u8, frame: &[u8]) {
        let Some(expect) = self.server.owed_mut().take_if(Kind::runs_statement) else {
            // Text that the proxy did not read has no known statements.
            return self.client.send(frame);
        };
        if let Some(plan) = &expect.plan
            && tag == b'C'
            && (plan.cap().is_some() || plan.cursor().is_some())
        {
            let count = command_tag(frame).map_or(0, rows_in);
            self.warn_if_capped(plan, count + expect.follow_up.as_ref().map_or(0, |follow_up| follow_up.rows_before));
        }
        if let Some(sample) = &expect.sample {
            let before = expect.follow_up.as_ref().map_or(0, |follow_up| follow_up.rows_before);
            let rows = if tag == b'C' { before + command_tag(frame).map_or(0, rows_in) } else { 0 };
            let end = self.state.row_failure().map_or(End::Rows(rows), |refusal| End::Error(refusal.code));
            self.record(sample, expect.plan.as_deref(), end);
        }
        let new_tag = expect.tag.and_then(|verb| retagged(verb, command_tag(frame)?));
        if let Some(follow_up) = expect.follow_up {
            self.follow_up(*follow_up, new_tag.as_deref().or_else(|| command_tag(frame)), tag == b's');
        }
        match new_tag {
            _ if expect.to != To::Client || self.state.row_failure().is_some() => {}
            Some(tag) => backend::complete(self.client.output(), &tag),
            None => self.client.send(frame),
        }
    }

    pub(super) fn warn_if_capped(&mut self, plan: &Plan, rows: u64) {
        if let Some(cap) = self.state.reached_cap(plan, rows) {
            ErrorResponse::of(&cap.warning, "WARNING", self.server.encoding()).encode_as_notice(self.client.output());
        }
    }

    /// A statement has succeeded, or given the rows that were asked for.
    #[inline(never)]
    fn follow_up(&mut self, mut follow_up: FollowUp, tag: Option<&str>, is_suspended: bool) {
        if let Some(mut watch) = follow_up.watch.as_deref().map(lock) {
            follow_up.changes.append(&mut watch.take_changes());
            match self.state.row_failure() {
                Some(refusal) => watch.finish(None, Some((refusal.code, &refusal.message))),
                None if is_suspended => watch.suspend(),
                None => watch.finish(tag, None),
            }
        }
        for change in &follow_up.changes {
            self.state.confirm(change);
            if matches!(change, Change::Commit { .. }) {
                self.publish_schema_change();
            }
        }
        // The values that its rows have set could not be assumed.
        if follow_up.watch.is_some() && !follow_up.changes.is_empty() {
            self.state.mark_provisional();
            self.assume_again();
        }
        if follow_up.is_held {
            self.client.hold();
        }
    }

    fn on_ready(&mut self, frame: &[u8]) -> Flow {
        let status = protocol::body(frame).first().copied().ok_or_else(Stop::out_of_step)?;
        let expect = self.server.on_ready(status).ok_or_else(Stop::out_of_step)?;
        self.report_settings();
        self.state.on_ready(status, unanswered(self.server.owed()));
        let is_last = self.server.owed().is_empty() && !self.has_open_batch();
        if !self.server.is_in_transaction() {
            self.statements.end_transaction(self.server.owed().batches_answered());
            self.publish_schema_change();
            if self.planner.has_changed_facts() {
                self.forget_session_info();
            }
            if is_last {
                self.planner.on_idle();
            }
        }
        if is_last && !self.planner.has_changed_facts() {
            self.state.settle();
        }
        if let Some(since) = expect.since {
            self.proxy.metrics.observe(since.elapsed());
        }
        if expect.to == To::Client {
            self.client.release();
            self.client.send(frame);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn publish_schema_change(&self) {
        if self.planner.has_shared_schema_change() {
            self.planner.publish_schema_change();
            self.proxy.pools.doubt_logins();
        }
    }

    pub(super) fn assume_again(&mut self) {
        self.state.assume_again(unanswered(self.server.owed()));
    }
}
