//! Errors in both directions: the server's are explained in the client's terms, and the proxy's are sent
//! in their turn.

use std::sync::atomic::Ordering::Relaxed;

use arelay_arel::TableName;
use arelay_chain::host::{Scan, guarded};
use arelay_chain::{Refusal, ServerError, Source};

use super::expect::{Expect, Kind, Mode, Text};
use super::ledger::Undo;
use super::{Flow, Session, Stop};
use crate::lock;
use crate::protocol::backend::ErrorResponse;
use crate::protocol::frontend::{self, OWN_NAME};

/// A refusal goes to the server as this, so that it aborts what a real error would and comes in order.
pub const FAILING_SQL: &str = "SELECT 'refused by arelay'::pg_catalog.int4";
const FAILING_CODE: &str = "22P02";

/// The server parses a whole text before it runs any of it. So this gives its syntax error if it finds one,
/// and otherwise fails before the client's text runs.
pub fn failing_before(text: &str) -> String {
    format!("{FAILING_SQL};{text}")
}

impl Session {
    /// Ends the message at hand with an error.
    pub(super) async fn fail(&mut self, tag: u8, stop: Stop) -> Flow {
        match stop {
            Stop::End(_) => Err(stop),
            _ if matches!(tag, b'Q' | b'F') => self.fail_query(stop).await,
            Stop::Refused(refusal) if !self.skipping => {
                self.send_failure(*refusal, None);
                Ok(())
            }
            Stop::Unparsable(refusal, text) if !self.skipping => {
                self.send_failure(*refusal, Some(&text));
                Ok(())
            }
            Stop::Failed(error) => {
                error.encode(&mut self.client.output);
                self.skipping = true;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Fails the open batch. Nothing more of it is sent, whether or not the error has come yet.
    pub(super) fn send_failure(&mut self, refusal: Refusal, unparsable: Option<&str>) {
        self.count_refusal(&refusal);
        // PgBouncer keeps the name of a Parse that failed, and itself confirms a text that is still on its way.
        let sql = unparsable.map_or_else(|| format!("{FAILING_SQL} /* {} */", self.batches.0), failing_before);
        frontend::close(&mut self.server.output, b'S', OWN_NAME.as_bytes());
        self.expect(Expect::new(Kind::Close, Mode::Silent));
        frontend::parse(&mut self.server.output, OWN_NAME.as_bytes(), &self.reading.encoding.encode_lossy(&sql), &[]);
        self.expect(Expect::new(Kind::Parse, Mode::Silent).with(|rare| {
            rare.refusal = Some(refusal);
            rare.shows_text = unparsable.is_some();
        }));
        self.skipping = true;
    }

    pub(super) fn count_refusal(&self, refusal: &Refusal) {
        let link = self.who.config.links.iter().find(|link| refusal.middleware.as_deref() == Some(&link.name));
        link.map_or(&self.proxy.metrics.own_refusals, |link| &link.counters.refusals).fetch_add(1, Relaxed);
    }

    pub(super) fn on_error(&mut self, mut error: ErrorResponse) -> Flow {
        self.incoming.copying = false;
        self.spoil_transaction();
        self.local_path.doubt();
        self.amend(&mut error);
        // The commit failed, so the client must not get the CommandComplete that waited for it.
        self.client.drop_held();
        let Some(failed) = self.queue.front().filter(|_| !error.is_fatal()) else {
            self.incoming.has_said_goodbye |= error.is_fatal();
            error.encode(&mut self.client.output);
            return Ok(());
        };
        let (kind, mode) = (failed.kind, failed.mode);
        error = self.explained(error, failed);
        // The server skips the rest of a simple query, and after any other message all up to a Sync.
        let ends_skip = |expect: &Expect| {
            expect.kind == Kind::Sync || (expect.kind == Kind::Ready && matches!(kind, Kind::Piece | Kind::Ready))
        };
        let end = self.queue.iter().position(ends_skip);
        self.skipping |= end.is_none();
        self.batch_open |= end.is_none();
        // Only the query at hand has parts whose ReadyForQuery is kept from the client.
        self.chunk.failed |= kind == Kind::Piece && end.is_some_and(|end| self.queue[end].mode == Mode::Silent);
        let dropped: Vec<_> = self.queue.drain(..end.unwrap_or(self.queue.len())).collect();
        self.batches.1 += dropped.iter().filter(|expect| expect.is_boundary()).count() as u64;
        if let Some(watch) =
            dropped.iter().find(|expect| matches!(expect.kind, Kind::Execute | Kind::Piece)).and_then(Expect::watch)
        {
            lock(watch).finish(
                None,
                Some((&error.code(), &self.reading.encoding.decode_lossy(error.get(b'M').unwrap_or_default()))),
            );
        }
        for (index, rare) in
            dropped.into_iter().enumerate().rev().filter_map(|(index, expect)| Some((index, expect.rare?)))
        {
            rare.undo.into_iter().rev().for_each(|undo| self.undo(undo, index == 0));
        }
        self.confirmed.fail();
        self.unsettled = true;
        self.reassume();
        match mode {
            Mode::Own if !matches!(kind, Kind::Sync | Kind::Ready) => {
                self.incoming.own.get_or_insert_default().error = Some(error)
            }
            _ => error.encode(&mut self.client.output),
        }
        Ok(())
    }

    /// `failed` is true for the message that failed, and false for those skipped after it.
    pub(super) fn undo(&mut self, undo: Undo, failed: bool) {
        let is_unnamed = |undo: &Undo| matches!(undo, Undo::Statement(name, _) if name.is_empty());
        if !is_unnamed(&undo) {
            return self.ledger.undo(undo);
        }
        // A Parse drops the unnamed statement before it can fail.
        let undo = if failed { Undo::Statement(String::new(), None) } else { undo };
        // Later batches replace it without waiting for this one. Then this is what they replaced.
        match self
            .queue
            .iter_mut()
            .flat_map(|expect| &mut expect.rare)
            .flat_map(|rare| &mut rare.undo)
            .find(|later| is_unnamed(later))
        {
            Some(later) => *later = undo,
            None => self.ledger.undo(undo),
        }
    }

    /// Lets the session's middlewares take an error's detail out, or give it a hint.
    fn amend(&mut self, error: &mut ErrorResponse) {
        let Ok(chain) = self.who.chain(&self.confirmed, &[]).or_else(|_| self.who.ruled()) else { return };
        let encoding = self.reading.encoding;
        let field = |letter| error.get(letter).map(|text| encoding.decode_lossy(text).into_owned());
        let mut seen = ServerError::default();
        seen.code = error.code().into_owned();
        seen.table = field(b't').map(|name| TableName { schema: field(b's'), name });
        seen.constraint = field(b'n');
        // COPY's own context only names the line of the client's data.
        seen.is_nested = field(b'W').is_some_and(|context| !context.starts_with("COPY "));
        for link in chain.links().iter().filter(|link| !link.shadow) {
            let shown = guarded(&link.name, || {
                self.view.glance(|schema| link.middleware.on_error(&mut seen, schema));
                Ok(())
            });
            seen.hides_detail |= shown.is_err();
        }
        if seen.hides_detail {
            error.remove(b'D');
        }
        if let Some(hint) = seen.hint {
            error.set(b'H', encoding.encode_lossy(&hint));
        }
    }

    fn explained(&self, mut error: ErrorResponse, failed: &Expect) -> ErrorResponse {
        let encoding = self.reading.encoding;
        // In a failed transaction the server's own error is the right one, except for those that it would find first.
        let meant = |refusal: &&Refusal| {
            error.code() == FAILING_CODE
                || (error.code() == "25P02" && matches!(refusal.code, "42601" | "26000" | "08P01"))
        };
        if let Some(refusal) = failed.rare.as_ref().and_then(|rare| rare.refusal.as_ref()) {
            let shows_text = failed.rare.as_ref().is_some_and(|rare| rare.shows_text);
            // The text parsed there, and only the failing statement in front of it is at fault.
            let is_second_command = shows_text && error.get(b'R') == Some(b"exec_parse_message");
            if meant(&refusal) || is_second_command {
                return ErrorResponse::of(refusal, "ERROR", encoding);
            }
            if shows_text {
                if let Ok(position) = error.text(b'P').parse::<usize>() {
                    error.set(b'P', position.saturating_sub(failing_before("").len()).to_string());
                }
                return error;
            }
        }
        if let Some(refusal) =
            Refusal::raised_in(&error.code(), &encoding.decode_lossy(error.get(b'M').unwrap_or_default()))
        {
            self.count_refusal(&refusal);
            return ErrorResponse::of(&refusal, "ERROR", encoding);
        }
        // A deferred constraint fails at the commit, when its statement is long gone.
        if failed.plan.as_ref().is_some_and(|plan| plan.hides_detail) || self.confirmed.hides_detail {
            error.remove(b'D');
        }
        let holder = if failed.kind == Kind::Piece {
            self.queue.iter().find(|expect| expect.is_boundary())
        } else {
            Some(failed)
        };
        if let Some(text) = holder.and_then(|expect| expect.text.as_ref())
            && let Ok(position) = error.text(b'P').parse::<usize>()
        {
            match text.original_position(position) {
                Some(position) => error.set(b'P', position.to_string()),
                None => {
                    error.remove(b'P');
                    error.set(b'p', position.to_string());
                    error.set(b'q', encoding.encode_lossy(&text.sent));
                }
            }
        }
        error
    }
}

impl Text {
    /// Positions count characters from 1. None for one that lies in added text.
    fn original_position(&self, position: usize) -> Option<usize> {
        let offset =
            self.sent.char_indices().nth(position.checked_sub(1)?).map_or(self.sent.len(), |(offset, _)| offset);
        let part = self.parts.iter().rfind(|part| part.sent.start <= offset).filter(|part| offset <= part.sent.end)?;
        let sql = self.original.get(part.original.clone())?;
        let source = Source { sql, scan: &Scan::of(sql, self.strings) };
        let within = part.plan.original_offset(source, self.sent.get(part.sent.clone())?, offset - part.sent.start)?;
        Some(self.original.get(..part.original.start + within)?.chars().count() + 1)
    }
}
