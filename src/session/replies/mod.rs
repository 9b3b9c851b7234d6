//! What the server sends: relayed in whole reads, and looked into only where a note waits for it.

mod answers;
mod errors;

use arelay_chain::host::Plan;
use arelay_chain::{Refusal, sqlstate};

pub use self::answers::{Answered, Answers};
use super::client::Client;
use super::note::{Backend, Expect, FollowUp, unanswered};
use super::planner::{Planner, shown_setting};
use super::recorder::{End, Recorder};
use super::shared::Registration;
use super::simple_query::SimpleQuery;
use super::state::{Change, SessionState};
use super::statements::Statements;
use super::stop::{Flow, Stop};
use super::watch::{hidden_positions, remove_hidden};
use crate::catalog::SET_BY_LOOKUP;
use crate::lock;
use crate::protocol::encoding::Encoding;
use crate::protocol::reply::{self, ErrorResponse};
use crate::protocol::{self, HEADER, Reader};
use crate::upstream::{Kind, LARGEST_HELD, To};

const LARGEST_ERROR: usize = 1 << 20;

/// Matches each reply to its note, confirms or undoes what was assumed, and gives the client its part. It never waits.
pub struct Replies<'a> {
    pub client: &'a mut Client,
    pub backend: &'a mut Backend,
    pub state: &'a mut SessionState,
    pub statements: &'a mut Statements,
    pub planner: &'a mut Planner,
    pub query: &'a mut SimpleQuery,
    pub recorder: &'a mut Recorder,
    pub registration: &'a mut Registration,
}

enum Handling {
    Relay,
    Drop,
    Read,
}

fn changes_columns(plan: &Plan) -> bool {
    plan.trims_result() || shown_setting(plan).is_some()
}

/// The tag in a CommandComplete.
fn command_tag(frame: &[u8]) -> Option<&str> {
    std::str::from_utf8(Reader(protocol::body(frame)).text()?).ok()
}

/// The count in a command's tag.
fn rows_in(tag: &str) -> u64 {
    tag.rsplit(' ').next().and_then(|count| count.parse().ok()).unwrap_or(0)
}

/// The tag for a statement that the client sent as `verb`.
fn retagged(verb: &str, given: &str) -> Option<String> {
    match verb {
        _ if given == "PREPARE" => None,
        "SHOW" | "EXPLAIN" => Some(verb.to_owned()),
        _ => Some(format!("{verb} {}", given.rsplit(' ').next().unwrap_or_default())),
    }
}

fn warn_if_capped(client: &mut Client, state: &mut SessionState, encoding: Encoding, plan: &Plan, rows: u64) {
    if let Some(cap) = state.reached_cap(plan, rows) {
        ErrorResponse::of(&cap.warning, "WARNING", encoding).encode_as_notice(client.output());
    }
}

impl Replies<'_> {
    /// Takes what has just been read from the server.
    pub fn take(&mut self, data: &[u8]) -> Flow {
        match self.backend.join_input(data) {
            Some(input) => {
                let used = input.len() - self.take_whole(&input)?.len();
                self.backend.keep_joined(input, used);
            }
            None => {
                let rest = self.take_whole(data)?;
                self.backend.keep_input(rest);
            }
        }
        Ok(())
    }

    /// Handles all that it can of `data`, and returns the rest.
    fn take_whole<'a>(&mut self, mut data: &'a [u8]) -> Flow<&'a [u8]> {
        loop {
            if !self.backend.is_between_messages() {
                self.client.send(self.backend.take_streamed(&mut data));
            }
            let Some((tag, size)) = protocol::header(data) else { return Ok(data) };
            if size < HEADER {
                return Err(Stop::out_of_step());
            }
            match self.handling(tag, size) {
                Handling::Relay => self.backend.relay_next(protocol::run_length(data, tag)),
                Handling::Drop => self.backend.drop_next(protocol::run_length(data, tag)),
                Handling::Read => {
                    let held = if tag == reply::ERROR_RESPONSE { size.min(LARGEST_ERROR) } else { size };
                    let Some((frame, rest)) = data.split_at_checked(held) else { return Ok(data) };
                    self.on_reply(tag, frame)?;
                    self.backend.drop_next(size - held);
                    data = rest;
                }
            }
        }
    }

    fn handling(&mut self, tag: u8, size: usize) -> Handling {
        let is_about_the_proxy = |expect: &Expect| {
            expect.note.follow_up.as_ref().is_some_and(|follow_up| follow_up.drops_notices)
                || (expect.to == To::Proxy && !expect.kind.ends_batch())
        };
        match tag {
            reply::DATA_ROW => self.row_handling(size),
            reply::NOTICE_RESPONSE
                if self.backend.is_in_prelude() || self.backend.owed().oldest().is_some_and(is_about_the_proxy) =>
            {
                Handling::Drop
            }
            reply::NOTICE_RESPONSE
            | reply::COPY_DATA
            | reply::NOTIFICATION_RESPONSE
            | reply::FUNCTION_CALL_RESPONSE => Handling::Relay,
            _ if size > LARGEST_HELD && tag != reply::ERROR_RESPONSE => Handling::Relay,
            _ => Handling::Read,
        }
    }

    fn row_handling(&mut self, size: usize) -> Handling {
        let Some(expect) = self.backend.owed().oldest() else { return Handling::Relay };
        if expect.to == To::Proxy {
            return if self.backend.own_replies().has_room_for(size) { Handling::Read } else { Handling::Drop };
        }
        if !expect.note.watch().is_some_and(|watch| lock(watch).reads_rows()) {
            return Handling::Relay;
        }
        if size > LARGEST_HELD {
            let message = "a row is too large for a middleware to read";
            self.state.fail_row(Refusal::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message));
        }
        if self.state.row_failure().is_some() { Handling::Drop } else { Handling::Read }
    }

    fn on_reply(&mut self, tag: u8, frame: &[u8]) -> Flow {
        let body = protocol::body(frame);
        match tag {
            _ if self.backend.is_in_prelude() => {
                self.backend.on_prelude_reply(tag, frame).map_err(|refusal| Stop::End(Some(Box::new(refusal))))?;
            }
            reply::ERROR_RESPONSE => errors::on_error(self, ErrorResponse::decode(body)),
            reply::READY_FOR_QUERY => self.on_ready(frame)?,
            reply::COMMAND_COMPLETE | reply::EMPTY_QUERY_RESPONSE | reply::PORTAL_SUSPENDED => {
                self.on_complete(tag, frame)
            }
            reply::ROW_DESCRIPTION | reply::NO_DATA => self.on_description(frame)?,
            reply::PARAMETER_DESCRIPTION => self.on_parameter_types(body)?,
            reply::DATA_ROW => self.on_row(body)?,
            reply::PARSE_COMPLETE => self.on_acknowledged(Kind::Parse, frame)?,
            reply::BIND_COMPLETE => self.on_acknowledged(Kind::Bind, frame)?,
            reply::CLOSE_COMPLETE => self.on_acknowledged(Kind::Close, frame)?,
            reply::COPY_IN_RESPONSE => self.on_copy_start(body),
            reply::PARAMETER_STATUS => self.on_parameter_status(frame)?,
            reply::BACKEND_KEY_DATA => {
                self.backend.on_key(body);
                self.registration.set_key(body, self.backend.cancel_handle().clone());
                self.client.send(frame);
            }
            _ => self.client.send(frame),
        }
        Ok(())
    }

    fn on_acknowledged(&mut self, message: Kind, frame: &[u8]) -> Flow {
        let expect = self.backend.owed_mut().take_if(|kind| kind == message).ok_or_else(Stop::out_of_step)?;
        if expect.to == To::Client {
            self.client.send(frame);
        }
        Ok(())
    }

    fn on_parameter_status(&mut self, frame: &[u8]) -> Flow {
        if self.backend.keeps_parameter_status(frame) {
            return Ok(());
        }
        let (name, value) = reply::decode_parameter_status(protocol::body(frame)).ok_or_else(Stop::out_of_step)?;
        let own = self.backend.owed().oldest().filter(|expect| expect.to == To::Proxy).map(|expect| expect.kind);
        // Version 13 reports at once what a query of the proxy's sets and then puts back.
        if own != Some(Kind::Execute) || !SET_BY_LOOKUP.iter().any(|setting| setting.as_bytes() == name) {
            self.report_setting(name, value, own.is_none());
        }
        Ok(())
    }

    fn report_setting(&mut self, name: &[u8], value: &[u8], is_by_client: bool) {
        reply::parameter_status(self.client.output(), name, value);
        let value = String::from_utf8_lossy(value);
        if name == b"application_name" {
            return self.state.set_application_name(&value);
        }
        self.backend.text_rules_mut().on_setting(name, &value);
        if is_by_client {
            self.planner.forget_session_info(self.state);
        }
    }

    /// Gives the client the server's CopyInResponse, without the columns that the proxy adds.
    fn on_copy_start(&mut self, body: &[u8]) {
        self.backend.start_copy();
        let follow_up = self.backend.owed().oldest().and_then(|expect| expect.note.follow_up.as_ref());
        let fillers = follow_up.map_or(&[][..], |follow_up| &follow_up.fillers);
        let added = fillers.iter().filter(|filler| filler.adds_column()).count();
        protocol::frame(self.client.output(), reply::COPY_IN_RESPONSE, |out| match body {
            [format, high, low, formats @ ..] if added > 0 => {
                out.push(*format);
                out.extend(u16::from_be_bytes([*high, *low]).saturating_sub(added as u16).to_be_bytes());
                out.extend_from_slice(formats.get(2 * added..).unwrap_or_default());
            }
            _ => out.extend_from_slice(body),
        });
    }

    fn on_parameter_types(&mut self, body: &[u8]) -> Flow {
        let expect = self.backend.owed().oldest().ok_or_else(Stop::out_of_step)?;
        let mut types = Reader(body).list(Reader::u32).ok_or_else(Stop::out_of_step)?;
        if let Some(described) = expect.note.describes() {
            types.truncate(described.own_parameters.unwrap_or(types.len()));
            if let Some(prepared) = self.statements.described(&described.name, expect.note.text.as_ref()) {
                prepared.describe_parameters(&types);
            }
        }
        match expect.to {
            To::Client => reply::parameter_types(self.client.output(), types),
            _ => self.backend.own_replies().set_parameter_types(types),
        }
        Ok(())
    }

    /// RowDescription or NoData.
    fn on_description(&mut self, frame: &[u8]) -> Flow {
        let Expect { to, note, .. } = self.backend.owed().oldest().ok_or_else(Stop::out_of_step)?;
        let is_changed = note.plan.as_deref().is_some_and(changes_columns);
        let is_read = note.describes().is_some() || note.watch().is_some_and(|watch| lock(watch).reads_fields());
        if *to == To::Client && !is_changed && !is_read {
            self.client.send(frame);
        } else {
            self.read_description(frame)?;
        }
        self.backend.owed_mut().take_if(|kind| kind == Kind::Describe);
        Ok(())
    }

    fn read_description(&mut self, frame: &[u8]) -> Flow {
        let Expect { kind, to, note } = self.backend.owed().oldest().ok_or_else(Stop::out_of_step)?;
        let encoding = self.backend.encoding();
        let trimming = note.plan.as_deref().filter(|plan| changes_columns(plan));
        let mut fields = reply::decode_fields(protocol::body(frame), encoding).unwrap_or_default();
        if let (Some(name), [only]) = (trimming.and_then(shown_setting), &mut fields[..]) {
            only.name = name.to_owned();
        }
        let hidden = trimming.map(|plan| hidden_positions(plan, &fields)).unwrap_or_default();
        if let Some(watch) = note.watch() {
            lock(watch).describe(fields.clone(), hidden.clone());
        }
        remove_hidden(&mut fields, &hidden);
        if let Some(described) = note.describes()
            && let Some(prepared) = self.statements.described(&described.name, note.text.as_ref())
        {
            prepared.describe_result(&fields, hidden);
        }
        match (to, trimming) {
            (To::Client, None) => self.client.send(frame),
            (To::Client, Some(plan)) if !plan.hides_rows && frame[0] == reply::ROW_DESCRIPTION => {
                reply::fields(self.client.output(), &fields, encoding);
            }
            (To::Client, _) if *kind == Kind::Describe => reply::no_data(self.client.output()),
            (To::Proxy, _) => self.backend.own_replies().start_result(fields),
            _ => {}
        }
        Ok(())
    }

    fn on_row(&mut self, body: &[u8]) -> Flow {
        let row = reply::decode_row(body).ok_or_else(Stop::out_of_step)?;
        let Some(watch) = self.backend.owed().oldest().and_then(|expect| expect.note.watch()) else {
            return self.backend.own_replies().add_row(row).ok_or_else(Stop::out_of_step);
        };
        match lock(watch).row(row, self.backend.encoding()) {
            Ok(Some(row)) => reply::row(self.client.output(), &row),
            Ok(None) => {}
            Err(refusal) => self.state.fail_row(refusal),
        }
        Ok(())
    }

    /// CommandComplete, EmptyQueryResponse or PortalSuspended.
    fn on_complete(&mut self, tag: u8, frame: &[u8]) {
        let Some(Expect { to, note, .. }) = self.backend.owed_mut().take_if(Kind::runs_statement) else {
            // Text that the proxy did not read has no known statements.
            return self.client.send(frame);
        };
        let is_complete = tag == reply::COMMAND_COMPLETE;
        let rows = || {
            note.follow_up.as_ref().map_or(0, |follow_up| follow_up.rows_before) + command_tag(frame).map_or(0, rows_in)
        };
        if let Some(plan) = &note.plan
            && is_complete
            && (plan.cap().is_some() || plan.cursor().is_some())
        {
            warn_if_capped(self.client, self.state, self.backend.encoding(), plan, rows());
        }
        for warning in note.plan.iter().flat_map(|plan| plan.warnings()) {
            ErrorResponse::of(warning, "WARNING", self.backend.encoding()).encode_as_notice(self.client.output());
        }
        if let Some(sample) = &note.sample {
            let rows = if is_complete { rows() } else { 0 };
            let end = self.state.row_failure().map_or(End::Rows(rows), |refusal| End::Error(refusal.code));
            self.recorder.end(self.state, self.backend, sample, note.plan.as_deref(), end);
        }
        let new_tag = note.tag.and_then(|verb| retagged(verb, command_tag(frame)?));
        if let Some(follow_up) = note.follow_up {
            let shown = new_tag.as_deref().or_else(|| command_tag(frame));
            self.follow_up(*follow_up, shown, tag == reply::PORTAL_SUSPENDED);
        }
        match new_tag {
            _ if to != To::Client || self.state.row_failure().is_some() => {}
            Some(tag) => reply::complete(self.client.output(), &tag),
            None => self.client.send(frame),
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
                self.planner.publish_schema_change();
            }
        }
        // The values that its rows have set could not be assumed.
        if follow_up.watch.is_some() && !follow_up.changes.is_empty() {
            self.state.mark_provisional();
            self.state.assume_again(unanswered(self.backend.owed()));
        }
        if follow_up.is_held {
            self.client.hold();
        }
    }

    fn on_ready(&mut self, frame: &[u8]) -> Flow {
        let status = protocol::body(frame).first().copied().ok_or_else(Stop::out_of_step)?;
        let expect = self.backend.on_ready(status).ok_or_else(Stop::out_of_step)?;
        if let Some([now, told]) = self.backend.take_reports() {
            for (name, value) in now.beyond(&told) {
                self.report_setting(name, value, true);
            }
        }
        let owed = self.backend.owed();
        self.state.on_ready(status, unanswered(owed));
        let is_last = owed.is_empty() && !owed.has_open_batch();
        if !self.backend.is_in_transaction() {
            self.statements.end_transaction(owed.batches_answered());
            self.planner.publish_schema_change();
            if self.planner.has_changed_session_info() {
                self.planner.forget_session_info(self.state);
            }
            if is_last {
                self.planner.on_idle();
            }
        }
        if is_last && !self.planner.has_changed_session_info() {
            self.state.settle();
        }
        if let Some(since) = expect.note.since {
            self.recorder.insight().metrics().latency.observe(since.elapsed().as_secs_f64());
        }
        if expect.to == To::Client {
            self.client.release();
            self.client.send(frame);
        }
        Ok(())
    }
}
