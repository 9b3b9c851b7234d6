//! The simple protocol: one message with any number of statements.
//!
//! The statements usually go on as one message. When one of them cannot be rewritten until those before it
//! have run, the text is cut there, and a BEGIN of the proxy's keeps the parts in one transaction.

use std::sync::Arc;
use std::time::Instant;

use arelay_arel::{Lexer, Statement, Strings};
use arelay_chain::host::{Holes, Scan};
use arelay_chain::{Refusal, Source};

use super::errors::{FAILING_SQL, failing_before};
use super::execute::{Bound, Decision, Run};
use super::expect::{Expect, Kind, Mode, Part, Text};
use super::pump::KEPT;
use super::settings::Change;
use super::{Flow, Session, Stop, malformed};
use crate::protocol::{self, Reader, frontend};

/// Each statement holds some memory until it is answered.
const MOST_PIECES: usize = 10_000;

#[derive(Default)]
pub struct Chunk {
    original: Option<Arc<str>>,
    strings: Strings,
    /// Where the statements start that have not been added.
    unread: usize,
    copies: bool,
    sent: String,
    /// Only a buffer.
    rendered: String,
    parts: Vec<Part>,
    expects: Vec<Expect>,
    /// Its last statement ends a transaction, so a cut after it has nothing to hold together.
    ends_transaction: bool,
    /// Some of the query has been dealt with, and the client is owed its ReadyForQuery.
    pub was_cut: bool,
    pub failed: bool,
}

impl Chunk {
    pub fn has_pieces(&self) -> bool {
        !self.expects.is_empty()
    }

    /// Whether no simple query is at hand, or it is just this statement.
    pub fn holds_only(&self, source: Source) -> bool {
        self.original.as_ref().is_none_or(|original| original.len() == source.sql.len())
    }

    /// Makes it ready for the next query, and keeps its buffers.
    fn reset(&mut self) {
        let Self {
            original,
            strings: _,
            unread,
            copies,
            sent,
            rendered: _,
            parts,
            expects,
            ends_transaction,
            was_cut,
            failed,
        } = self;
        (*original, *unread, *copies, *ends_transaction, *was_cut, *failed) = (None, 0, false, false, false, false);
        *sent = emptied(std::mem::take(sent));
        parts.clear();
        parts.shrink_to(4);
        expects.shrink_to(4);
    }

    /// Adds a statement of the proxy's. The line break ends a comment that the text may end in.
    fn add_own(&mut self, sql: &str, expect: Expect) {
        self.sent.extend([if self.has_pieces() { "\n;" } else { "" }, sql]);
        self.expects.push(expect);
    }
}

/// An empty buffer, which is small enough for an idle session to keep.
fn emptied(mut text: String) -> String {
    text.clear();
    if text.capacity() > KEPT { String::new() } else { text }
}

/// The text with each string that has a backslash written as `E'...'`, which always reads the same.
fn with_escaped_strings(sql: &str, strings: Strings) -> String {
    let (mut out, mut copied) = (String::new(), 0);
    for token in Lexer::new(sql, strings).filter(|token| token.is_constant() && token.text(sql).contains('\\')) {
        let (prefix, quoted) = match token.text(sql).split_at_checked(1) {
            Some(("'", _)) => (" E", token.text(sql)),
            Some(("n" | "N", quoted)) => (" NCHAR E", quoted),
            _ => continue,
        };
        let backslash = if strings == Strings::Standard { r"\\" } else { r"\" };
        out.extend([&sql[copied..token.start], prefix, &quoted.replace('\\', backslash)]);
        copied = token.end;
    }
    out + &sql[copied..]
}

impl Session {
    pub(super) async fn on_query(&mut self, body: &[u8]) -> Flow {
        let mut reader = Reader(body);
        let bytes = reader.text().and_then(|text| reader.end(text)).ok_or_else(malformed)?;
        let Some(text) = self.read_text(bytes).await? else {
            let mut frame = Vec::new();
            protocol::frame(&mut frame, b'Q', |out| out.extend_from_slice(body));
            self.forward_unread(b'Q', &frame)?;
            return Box::pin(self.drain()).await;
        };
        let original: Arc<str> = text.into();
        (self.chunk.original, self.chunk.strings) = (Some(original.clone()), self.reading.strings);
        let mut scan = std::mem::take(&mut self.scan);
        let result = self.add_pieces(&original, &mut scan).await;
        self.scan = scan;
        result?;
        self.end_query().await
    }

    async fn add_pieces(&mut self, original: &str, scan: &mut Scan) -> Flow {
        let mut start = 0;
        loop {
            let length = scan.read(&original[start..], self.chunk.strings, self.who.config.limits.statement.tokens);
            let (source, last) =
                (Source { sql: &original[start..start + length], scan }, start + length == original.len());
            self.chunk.unread = start;
            match self.add_piece(source, start, last).await {
                Err(Stop::Refused(mut refusal)) => {
                    refusal.position =
                        refusal.position.map(|position| position + original[..self.chunk.unread].chars().count());
                    return Err(Stop::Refused(refusal));
                }
                result => result?,
            }
            if last {
                return Ok(());
            }
            if self.chunk.expects.len() >= MOST_PIECES {
                Box::pin(self.settle()).await?;
            }
            start += length;
        }
    }

    async fn add_piece(&mut self, source: Source<'_>, start: usize, last: bool) -> Flow {
        let resolved = self.resolve(source, &[], &[]).await?;
        let (plan, mut sql) = (&resolved.plan, std::mem::take(&mut self.chunk.rendered));
        match &resolved.substitute {
            Some((substitute, _)) => sql.push_str(substitute),
            None if plan.changes_text() => {
                plan.render(source, &self.scope(&resolved.comment), Holes::Constants, &mut sql);
            }
            None => {}
        }
        let changed = !sql.is_empty();
        self.encode(if changed { &sql } else { source.sql })?;
        let outer = Run {
            source,
            sql: if changed { &sql } else { source.sql },
            plan,
            chain: &resolved.chain,
            comment: &resolved.comment,
            prepares: true,
        };
        let inner = if plan.effects.command.is_some() { Box::pin(self.executed_by(outer)).await? } else { None };
        let run = inner.as_deref().map_or(outer, |inner| Run::of(inner, false));
        let bound = Bound { parameters: inner.is_none().then_some(&[]), formats: &[] };
        let decision = match self.decide_quickly(&run, Kind::Piece) {
            Some(decision) => {
                self.add_path_change(outer);
                decision
            }
            None => self.decide(run, bound, Kind::Piece).await?,
        };
        let (mut expect, waits) = match decision {
            Decision::Send(expect, waits) => (expect, waits),
            Decision::Answer(answer) => return Box::pin(self.answer_piece(run.plan, *answer)).await,
        };
        expect.tag = resolved.substitute.as_ref().map(|(_, tag)| *tag).or(expect.tag);
        let chunk = &mut self.chunk;
        let from = chunk.sent.len();
        chunk.sent.push_str(outer.sql);
        chunk.parts.push(Part {
            original: start..start + source.sql.len(),
            sent: from..chunk.sent.len(),
            plan: plan.clone(),
        });
        chunk.sent.push_str(if changed && !last { ";" } else { "" });
        // The server commits before it completes the last statement, and the proxy's COMMIT comes after.
        if last && waits && !plan.effects.copies && (!self.assumed.in_block || self.assumed.hidden) {
            expect.rare().held = true;
        }
        chunk.expects.push(expect);
        (chunk.ends_transaction, chunk.unread) = (run.ends_transaction(), start + source.sql.len());
        // A COPY needs no wait inside the text, only at its end.
        chunk.copies |= plan.effects.copies;
        if waits && !plan.effects.copies {
            Box::pin(self.wait_for(run)).await?;
        }
        self.chunk.rendered = emptied(sql);
        Ok(())
    }

    pub(super) fn add_path_change(&mut self, run: Run) {
        if let Some(sql) = self.path_change(run) {
            self.chunk.add_own(&(sql + ";"), Expect::new(Kind::Piece, Mode::Silent));
        }
    }

    fn add_control(&mut self, sql: &str, change: Change) {
        if matches!(change, Change::Rollback { .. }) {
            self.spoil_transaction();
        }
        self.assumed.apply(&change);
        self.unsettled = true;
        self.chunk.add_own(sql, Expect::new(Kind::Piece, Mode::Silent).with(|rare| rare.changes.push(change)));
    }

    /// Forgets the statements that have not been sent.
    fn take_back(&mut self) {
        for rare in std::mem::take(&mut self.chunk.expects).into_iter().rev().filter_map(|expect| expect.rare) {
            rare.undo.into_iter().rev().for_each(|undo| self.undo(undo, false));
        }
        self.chunk.sent.clear();
        self.chunk.parts.clear();
        self.local_path.doubt();
        self.reassume();
    }

    /// The server runs nothing of a text that has a syntax error anywhere, so look at the rest before
    /// anything is done about a part. Without a policy the server's own grammar has the last word.
    fn syntax_error(&self) -> Option<Refusal> {
        let unchecked = |text: &&Arc<str>| {
            !self.chunk.was_cut && text.len() < 1 << 20 && text[self.chunk.unread..].contains(char::is_alphanumeric)
        };
        let original = self
            .chunk
            .original
            .as_ref()
            .filter(unchecked)
            .filter(|text| text.contains(';') && self.who.ruled().is_ok_and(|chain| chain.is_strict()))?;
        let error = arelay_chain::blocking(|| Statement::check_syntax(original, self.chunk.strings)).err();
        error.map(Refusal::from).filter(|refusal| refusal.code == "42601")
    }

    /// Sends the statements that are waiting, with more to follow.
    pub(super) fn cut(&mut self) -> Flow {
        if !self.chunk.has_pieces() {
            return Ok(());
        }
        if let Some(refusal) = self.syntax_error() {
            self.take_back();
            let before =
                self.chunk.original.as_ref().map_or(0, |original| original[..self.chunk.unread].chars().count());
            return Err(Refusal {
                position: refusal.position.and_then(|position| position.checked_sub(before)),
                ..refusal
            }
            .into());
        }
        // BEGIN takes in the statements before it in the same text.
        if !self.assumed.in_block && !self.chunk.ends_transaction {
            self.add_control("BEGIN", Change::BeginHidden);
        }
        self.chunk.was_cut = true;
        self.send_chunk(Mode::Silent);
        Ok(())
    }

    fn send_chunk(&mut self, mode: Mode) {
        let Chunk { original, strings, sent, parts, .. } = &mut self.chunk;
        // The server would have read the whole text by the rules that held at its start.
        if self.reading.strings != *strings {
            (*sent, *parts) = (with_escaped_strings(sent, *strings), Vec::new());
        }
        frontend::query(&mut self.server.output, &self.reading.encoding.encode_lossy(sent));
        let text = original.as_ref().filter(|original| ***original != **sent).map(|original| {
            let (sent, parts) = (std::mem::take(sent), std::mem::take(parts));
            Arc::new(Text { original: original.clone(), sent, strings: *strings, parts })
        });
        sent.clear();
        parts.clear();
        let mut ready = Expect { text, since: Some(Instant::now()), ..Expect::new(Kind::Ready, mode) };
        // A simple query takes the place of the unnamed statement and portal.
        if self.ledger.get("").is_some() || self.ledger.unnamed_is_unread || !self.queue.is_empty() {
            ready.rare().undo.push(self.ledger.close(""));
        }
        self.chunk.expects.drain(..).for_each(|expect| self.queue.push_back(expect));
        self.expect(ready);
        self.ledger.put_portal("", None);
    }

    async fn end_query(&mut self) -> Flow {
        let result = if self.chunk.was_cut || !self.transaction.participants.is_empty() {
            Box::pin(self.end_in_steps()).await
        } else {
            self.send_chunk(Mode::Visible);
            if self.chunk.copies { Box::pin(self.drain()).await } else { Ok(()) }
        };
        if result.is_ok() {
            self.chunk.reset();
        }
        result
    }

    async fn end_in_steps(&mut self) -> Flow {
        self.chunk.was_cut = true;
        let refusing = self.chunk.failed
            || self.chunk.expects.iter().any(|expect| expect.rare.as_ref().is_some_and(|rare| rare.refusal.is_some()));
        if !refusing && (!self.assumed.in_block || self.assumed.hidden) {
            if let Some(last) = self.chunk.expects.last_mut() {
                last.rare().held = true;
            }
            let has_work = self.assumed.hidden || (self.chunk.has_pieces() && !self.chunk.ends_transaction);
            if has_work && !self.objections().is_empty() {
                self.before_commit().await?;
            } else {
                self.ask_participants()?;
            }
            if self.assumed.hidden {
                self.add_control("COMMIT", Change::Commit { chain: false });
            }
        }
        if self.chunk.has_pieces() {
            self.send_chunk(Mode::Silent);
        } else if self.batch_open {
            self.send(frontend::SYNC, Expect::new(Kind::Sync, Mode::Silent));
        }
        self.drain().await?;
        if self.confirmed.hidden && self.status != b'I' {
            self.add_control("ROLLBACK", Change::Rollback { chain: false });
            self.send_chunk(Mode::Silent);
            self.drain().await?;
        }
        self.announce_ready().await
    }

    /// Ends a simple query or a function call with an error, after the statements before it have run.
    pub(super) async fn fail_query(&mut self, mut stop: Stop) -> Flow {
        let may_hide_one = match &stop {
            Stop::Refused(refusal) => !matches!(refusal.code, "42601" | "54000" | "54001"),
            other => matches!(other, Stop::Failed(_)) && !self.skipping,
        };
        stop = may_hide_one.then(|| self.syntax_error()).flatten().map_or(stop, Stop::from);
        loop {
            if let Some(original) = &self.chunk.original {
                stop = stop.about_text(original);
            }
            match stop {
                Stop::End(_) => return Err(stop),
                // The server ignores a query that comes between an error and its Sync.
                Stop::Skipped if self.skipping => {
                    self.chunk = Chunk::default();
                    return Ok(());
                }
                Stop::Skipped => {}
                Stop::Failed(error) => {
                    error.encode(&mut self.client.output);
                    (self.chunk.was_cut, self.chunk.failed) = (true, true);
                    self.ledger.close("");
                }
                Stop::Unparsable(refusal, text) => {
                    self.take_back();
                    self.count_refusal(&refusal);
                    let expect = Expect::new(Kind::Piece, Mode::Silent).with(|rare| {
                        rare.refusal = Some(*refusal);
                        rare.shows_text = true;
                    });
                    self.chunk.add_own(&failing_before(&text), expect);
                }
                Stop::Refused(refusal) => {
                    self.count_refusal(&refusal);
                    self.chunk.add_own(
                        FAILING_SQL,
                        Expect::new(Kind::Piece, Mode::Silent).with(|rare| rare.refusal = Some(*refusal)),
                    );
                }
            }
            match self.end_query().await {
                Ok(()) => return Ok(()),
                Err(next) => stop = next,
            }
        }
    }
}
