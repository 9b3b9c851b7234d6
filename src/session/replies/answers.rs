//! Gives the client a result that a middleware made, in the place of the server's replies.

use arelay_chain::host::Plan;
use arelay_chain::{Answer, Field, Refusal, sqlstate};

use super::warn_if_capped;
use crate::protocol::encoding::Encoding;
use crate::protocol::{HEADER, reply, request};
use crate::session::client::Client;
use crate::session::note::{Backend, Expect};
use crate::session::recorder::{End, Recorder, Sample};
use crate::session::state::SessionState;
use crate::session::statements::{Statements, Undo};
use crate::session::stop::Flow;
use crate::session::watch::{Watch, hidden_positions, remove_hidden, transcode};
use crate::upstream::{Kind, To};

/// A result that a middleware made, and those who want to see it.
pub struct Answered {
    pub answer: Answer,
    pub watch: Watch,
    pub sample: Option<Box<Sample>>,
    /// The server was asked nothing for it.
    pub is_hit: bool,
}

/// The server must owe the client nothing that should come before an answer.
pub struct Answers<'a> {
    pub client: &'a mut Client,
    pub backend: &'a mut Backend,
    pub statements: &'a mut Statements,
    pub state: &'a mut SessionState,
    pub recorder: &'a mut Recorder,
}

/// Brings values that a middleware gave as text into the client's formats and encoding.
fn convert(answer: &mut Answer, encoding: Encoding) -> Result<(), Refusal> {
    let fields = &answer.fields;
    for row in &mut answer.rows {
        if row.len() != fields.len() {
            let message = format!("an answer has {} columns where the statement has {}", row.len(), fields.len());
            return Err(Refusal::new(sqlstate::DATATYPE_MISMATCH, message));
        }
        for (field, value) in fields.iter().zip(row.iter_mut()).filter(|(field, _)| field.binary) {
            let Some(text) = value else { continue };
            *text = field.encode(&String::from_utf8_lossy(text)).ok_or_else(|| {
                Refusal::unsupported(format!("an answer for \"{}\" cannot be given in binary format", field.name))
            })?;
        }
        transcode(fields, row, |value| Some(encoding.encode_lossy(std::str::from_utf8(value).ok()?).into_owned()));
    }
    Ok(())
}

/// Whether the proxy can give this reply itself, and nothing of its message outlasts the batch.
fn can_be_given(Expect { kind, to, note }: &Expect) -> bool {
    let undo = note.follow_up.as_ref().map_or(&[][..], |follow_up| &follow_up.undo);
    if note.describes().is_some() || undo.iter().any(Undo::is_of_lasting_name) {
        return false;
    }
    *to == To::Nobody || matches!(kind, Kind::Parse | Kind::Bind) || (*kind == Kind::Describe && note.plan.is_some())
}

impl Answers<'_> {
    /// Brings an answer into the form that the client expects, and shows it to the observers.
    /// `described` is what the server has told the client of the result.
    pub fn finish(
        &mut self,
        answered: Answered,
        plan: &Plan,
        described: Option<Vec<Field>>,
    ) -> Result<Answer, Refusal> {
        let Answered { mut answer, mut watch, sample, is_hit } = answered;
        let encoding = self.backend.encoding();
        if !answer.exact {
            answer.fields = described.unwrap_or(answer.fields);
            convert(&mut answer, encoding)?;
        }
        if watch.reads_rows() {
            let hidden = hidden_positions(plan, &answer.fields);
            watch.describe(answer.fields.clone(), hidden.clone());
            for row in std::mem::take(&mut answer.rows) {
                answer.rows.extend(watch.row(row, encoding)?);
            }
            remove_hidden(&mut answer.fields, &hidden);
            if plan.hides_rows {
                answer.fields.clear();
            }
        }
        answer.tag.retain(|character| character != '\0');
        watch.finish(Some(&answer.tag), None);
        let rows = answer.rows.len() as u64;
        if let Some(sample) = sample {
            let end = if is_hit { End::Hit(rows) } else { End::Rows(rows) };
            self.recorder.end(self.state, self.backend, &sample, Some(plan), end);
        }
        warn_if_capped(self.client, self.state, encoding, plan, rows);
        Ok(answer)
    }

    /// For a statement of a simple query.
    pub fn send_result(&mut self, answer: &Answer) {
        if !answer.fields.is_empty() {
            reply::fields(self.client.output(), &answer.fields, self.backend.encoding());
        }
        self.send_rows(answer);
    }

    fn send_rows(&mut self, answer: &Answer) {
        for row in &answer.rows {
            reply::row(self.client.output(), row);
        }
        reply::complete(self.client.output(), &answer.tag);
    }

    /// For an Execute of a portal that holds an answer.
    pub fn fetch(&mut self, portal: &str, most_rows: i32) -> Flow {
        let gone = || Refusal::new(sqlstate::INVALID_CURSOR_NAME, format!("portal \"{portal}\" does not exist"));
        let answer = self.statements.portal(portal).and_then(|portal| portal.answer()).ok_or_else(gone)?;
        let limit = usize::try_from(most_rows).ok().filter(|limit| (1..=answer.rows.len()).contains(limit));
        let count = limit.unwrap_or(answer.rows.len());
        let out = self.client.output();
        for row in answer.rows.drain(..count) {
            reply::row(out, &row);
        }
        match limit {
            Some(_) => reply::portal_suspended(out),
            // As at the server, the count is that of this fetch.
            None if answer.tag.starts_with("SELECT") => reply::complete(out, &format!("SELECT {count}")),
            None => reply::complete(out, &answer.tag),
        }
        Ok(())
    }

    /// Whether the batch is this one statement, none of it has been sent, and nothing of it lasts.
    pub fn can_answer_batch(&self) -> bool {
        let owed = self.backend.owed();
        let count = |kind| owed.iter().filter(|expect| expect.kind == kind).count();
        self.backend.is_retractable()
            && self.client.header() == Some((request::SYNC, HEADER))
            && owed.iter().all(can_be_given)
            && count(Kind::Parse) <= 1
            && count(Kind::Bind) == 1
    }

    /// Answers the whole batch, so that the server never hears of it.
    pub fn answer_batch(&mut self, answer: &Answer) {
        for expect in self.backend.retract() {
            match expect.kind {
                _ if expect.to == To::Nobody => {}
                Kind::Parse => reply::parse_complete(self.client.output()),
                Kind::Bind => reply::bind_complete(self.client.output()),
                _ => reply::fields(self.client.output(), &answer.fields, self.backend.encoding()),
            }
            for name in expect.note.into_undo().iter().filter_map(Undo::statement_name) {
                self.backend.copies_mut().forget(name);
            }
        }
        self.statements.replace_portal("", None);
        self.send_rows(answer);
        self.client.skip(HEADER);
        reply::ready(self.client.output(), self.backend.status());
    }
}
