//! Gives the client a result that a middleware made.

use arelay_chain::host::Plan;
use arelay_chain::{Answer, Field, Refusal, sqlstate};

use super::decide::Answered;
use super::record::End;
use crate::protocol::encoding::Encoding;
use crate::protocol::{HEADER, backend, frontend};
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::statements::Undo;
use crate::session::stop::Flow;
use crate::session::watch::{hidden_positions, remove_hidden, transcode};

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
fn can_be_given(expect: &Expect) -> bool {
    let undo = expect.follow_up.as_ref().map_or(&[][..], |follow_up| &follow_up.undo);
    if expect.describes().is_some() || undo.iter().any(Undo::is_of_lasting_name) {
        return false;
    }
    expect.to == To::Nobody
        || matches!(expect.kind, Kind::Parse | Kind::Bind)
        || (expect.kind == Kind::Describe && expect.plan.is_some())
}

impl Session {
    /// Brings an answer into the form that the client expects, and shows it to the observers.
    /// `described` is what the server has told the client of the result.
    fn finish_answer(
        &mut self,
        Answered { mut answer, mut watch, sample, is_hit }: Answered,
        plan: &Plan,
        described: Option<Vec<Field>>,
    ) -> Result<Answer, Refusal> {
        let encoding = self.server.encoding();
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
            self.record(&sample, Some(plan), if is_hit { End::Hit(rows) } else { End::Rows(rows) });
        }
        self.warn_if_capped(plan, rows);
        Ok(answer)
    }

    fn send_rows(&mut self, answer: &Answer) {
        for row in &answer.rows {
            backend::row(self.client.output(), row);
        }
        backend::complete(self.client.output(), &answer.tag);
    }

    /// Only the server can refuse a statement in a failed transaction as it would.
    fn check_not_failed(&self) -> Result<(), Refusal> {
        if self.state.assumed().has_failed() {
            return Err(Refusal::new(sqlstate::IN_FAILED_SQL_TRANSACTION, "current transaction is aborted"));
        }
        Ok(())
    }

    /// For a statement of a simple query.
    pub(super) async fn answer_statement(&mut self, plan: &Plan, answered: Answered) -> Flow {
        self.settle().await?;
        self.check_not_failed()?;
        let answer = self.finish_answer(answered, plan, None)?;
        if !answer.fields.is_empty() {
            backend::fields(self.client.output(), &answer.fields, self.server.encoding());
        }
        self.send_rows(&answer);
        self.query.cut();
        Ok(())
    }

    pub(super) async fn answer_portal(
        &mut self,
        portal: &[u8],
        most_rows: i32,
        plan: &Plan,
        answered: Answered,
    ) -> Flow {
        self.check_not_failed()?;
        if answered.answer.exact && portal.is_empty() && most_rows <= 0 && self.can_answer_batch() {
            let answer = self.finish_answer(answered, plan, None)?;
            self.answer_batch(&answer);
            return Ok(());
        }
        self.settle().await?;
        let mut described = None;
        if !answered.answer.exact {
            let describe = |session: &mut Self| {
                frontend::describe(session.server.output(), b'P', portal);
                session.server.expect(Expect::new(Kind::Describe, To::Proxy));
                Ok(())
            };
            described = self.exchange(describe).await?.into_fields();
        }
        let answer = self.finish_answer(answered, plan, described)?;
        let name = self.server.text_rules().name(portal);
        if let Some(portal) = self.statements.portal(&name) {
            portal.set_answer(answer);
        }
        self.fetch_answer(&name, most_rows).await
    }

    pub(super) async fn fetch_answer(&mut self, portal: &str, most_rows: i32) -> Flow {
        self.settle().await?;
        self.check_not_failed()?;
        let gone = || Refusal::new(sqlstate::INVALID_CURSOR_NAME, format!("portal \"{portal}\" does not exist"));
        let answer = self.statements.portal(portal).and_then(|portal| portal.answer()).ok_or_else(gone)?;
        let limit = usize::try_from(most_rows).ok().filter(|limit| (1..=answer.rows.len()).contains(limit));
        let count = limit.unwrap_or(answer.rows.len());
        let out = self.client.output();
        for row in answer.rows.drain(..count) {
            backend::row(out, &row);
        }
        match limit {
            Some(_) => backend::portal_suspended(out),
            // As at the server, the count is that of this fetch.
            None if answer.tag.starts_with("SELECT") => backend::complete(out, &format!("SELECT {count}")),
            None => backend::complete(out, &answer.tag),
        }
        Ok(())
    }

    /// Whether the batch is this one statement, none of it has been sent, and nothing of it lasts.
    fn can_answer_batch(&self) -> bool {
        let owed = self.server.owed();
        let count = |kind| owed.iter().filter(|expect| expect.kind == kind).count();
        self.server.is_retractable()
            && self.client.header() == Some((b'S', HEADER))
            && owed.iter().all(can_be_given)
            && count(Kind::Parse) <= 1
            && count(Kind::Bind) == 1
    }

    /// Answers the whole batch, so that the server never hears of it.
    fn answer_batch(&mut self, answer: &Answer) {
        for expect in self.server.retract() {
            match expect.kind {
                _ if expect.to == To::Nobody => {}
                Kind::Parse => backend::parse_complete(self.client.output()),
                Kind::Bind => backend::bind_complete(self.client.output()),
                _ => backend::fields(self.client.output(), &answer.fields, self.server.encoding()),
            }
            for name in expect.into_undo().iter().filter_map(Undo::statement_name) {
                self.server.copies_mut().forget(name);
            }
        }
        self.statements.replace_portal("", None);
        self.send_rows(answer);
        self.client.skip(HEADER);
        backend::ready(self.client.output(), self.server.status());
    }
}
