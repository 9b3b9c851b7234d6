//! Gives the client a result that a middleware made.

use arelay_chain::host::Plan;
use arelay_chain::{Answer, Field, Refusal};
use bytes::Buf;

use super::expect::{Expect, Kind, Mode};
use super::ledger::Undo;
use super::watch::{Watch, hidden_positions, transcode};
use super::{Flow, Session};
use crate::protocol::{backend, frontend};

impl Session {
    /// Brings an answer into the form that the client expects, and shows it to the observers.
    /// `described` is what the server has told the client of the result.
    fn finish_answer(
        &mut self,
        mut answer: Answer,
        mut watch: Watch,
        plan: &Plan,
        described: Option<Vec<Field>>,
    ) -> Result<Answer, Refusal> {
        let encoding = self.reading.encoding;
        if !answer.exact {
            answer.fields = described.unwrap_or(answer.fields);
            for row in &mut answer.rows {
                if row.len() != answer.fields.len() {
                    return Err(Refusal::new(
                        "42804",
                        format!("an answer has {} columns where the statement has {}", row.len(), answer.fields.len()),
                    ));
                }
                for (field, value) in answer.fields.iter().zip(row.iter_mut()).filter(|(field, _)| field.binary) {
                    let unfit = || {
                        Refusal::unsupported(format!(
                            "an answer for \"{}\" cannot be given in binary format",
                            field.name
                        ))
                    };
                    *value = value
                        .as_deref()
                        .map(|text| field.encode(&String::from_utf8_lossy(text)).ok_or_else(unfit))
                        .transpose()?;
                }
                transcode(&answer.fields, row, |value| {
                    Some(encoding.encode_lossy(std::str::from_utf8(value).ok()?).into_owned())
                });
            }
        }
        if watch.reads_rows() {
            let hidden = hidden_positions(plan, &answer.fields);
            watch.describe(answer.fields.clone(), hidden.clone());
            answer.rows = answer
                .rows
                .into_iter()
                .filter_map(|row| watch.row(row, encoding).transpose())
                .collect::<Result<_, _>>()?;
            hidden.iter().rev().for_each(|position| drop(answer.fields.remove(*position)));
            answer.fields.retain(|_| !plan.hides_rows);
        }
        answer.tag.retain(|character| character != '\0');
        watch.finish(Some(&answer.tag), None);
        self.warn_if_capped(plan, answer.rows.len() as u64);
        Ok(answer)
    }

    fn write_rows(&mut self, answer: &Answer) {
        answer.rows.iter().for_each(|row| backend::row(&mut self.client.output, row));
        backend::complete(&mut self.client.output, answer.tag.as_bytes());
    }

    /// Only the server can refuse a statement in a failed transaction as it would.
    fn check_not_failed(&self) -> Result<(), Refusal> {
        if self.assumed.failed { Err(Refusal::new("25P02", "current transaction is aborted")) } else { Ok(()) }
    }

    pub(super) async fn answer_piece(&mut self, plan: &Plan, (answer, watch): (Answer, Watch)) -> Flow {
        self.settle().await?;
        self.check_not_failed()?;
        let answer = self.finish_answer(answer, watch, plan, None)?;
        if !answer.fields.is_empty() {
            backend::fields(&mut self.client.output, &answer.fields, self.reading.encoding);
        }
        self.write_rows(&answer);
        self.chunk.was_cut = true;
        Ok(())
    }

    pub(super) async fn answer_portal(
        &mut self,
        portal: &[u8],
        most_rows: i32,
        plan: &Plan,
        (answer, watch): (Answer, Watch),
    ) -> Flow {
        self.check_not_failed()?;
        if answer.exact && portal.is_empty() && most_rows <= 0 && self.can_retract() {
            let answer = self.finish_answer(answer, watch, plan, None)?;
            self.retract(&answer);
            return Ok(());
        }
        self.settle().await?;
        let mut described = None;
        if !answer.exact {
            let describe = |session: &mut Self| {
                frontend::describe(&mut session.server.output, b'P', portal);
                session.expect(Expect::new(Kind::Describe, Mode::Own));
                Ok(())
            };
            described = self.exchange(describe).await?.results.pop().map(|result| result.fields);
        }
        let (answer, name) = (self.finish_answer(answer, watch, plan, described)?, self.name(portal));
        self.ledger
            .portal(&name)
            .into_iter()
            .zip([answer])
            .for_each(|(portal, answer)| portal.answer = Some(Box::new(answer)));
        self.fetch_answer(&name, most_rows).await
    }

    pub(super) async fn fetch_answer(&mut self, portal: &str, most_rows: i32) -> Flow {
        self.settle().await?;
        self.check_not_failed()?;
        let gone = || Refusal::new("34000", format!("portal \"{portal}\" does not exist"));
        let answer = self.ledger.portal(portal).and_then(|portal| portal.answer.as_mut()).ok_or_else(gone)?;
        let limit = usize::try_from(most_rows).ok().filter(|limit| (1..=answer.rows.len()).contains(limit));
        let count = limit.unwrap_or(answer.rows.len());
        answer.rows.drain(..count).for_each(|row| backend::row(&mut self.client.output, &row));
        match limit {
            Some(_) => backend::empty(&mut self.client.output, b's'),
            // As at the server, the count is that of this fetch.
            None if answer.tag.starts_with("SELECT") => {
                backend::complete(&mut self.client.output, format!("SELECT {count}").as_bytes())
            }
            None => backend::complete(&mut self.client.output, answer.tag.as_bytes()),
        }
        Ok(())
    }

    /// Whether the batch is this one statement, none of it has been sent, and nothing of it lasts.
    fn can_retract(&self) -> bool {
        let lasts = |undo: &Undo| matches!(undo, Undo::Statement(name, _) | Undo::Portal(name, _) if !name.is_empty());
        let is_passing = |expect: &Expect| {
            let rare = expect.rare.as_deref();
            let plain = rare.is_none_or(|rare| rare.describes.is_none() && !rare.undo.iter().any(lasts));
            plain
                && (expect.mode == Mode::Silent
                    || matches!(expect.kind, Kind::Parse | Kind::Bind)
                    || (expect.kind == Kind::Describe && expect.plan.is_some()))
        };
        let once = |kind| self.queue.iter().filter(|expect| expect.kind == kind).count() <= 1;
        self.retractable
            && self.client.input.starts_with(frontend::SYNC)
            && self.incoming.is_between_messages()
            && self.queue.iter().all(is_passing)
            && once(Kind::Parse)
            && self.queue.iter().any(|expect| expect.kind == Kind::Bind)
            && once(Kind::Bind)
    }

    /// Answers the whole batch, so that the server never hears of it.
    fn retract(&mut self, answer: &Answer) {
        self.server.output.clear();
        self.local_path.doubt();
        while let Some(expect) = self.queue.pop_front() {
            match expect.kind {
                _ if expect.mode == Mode::Silent => {}
                Kind::Parse => backend::empty(&mut self.client.output, b'1'),
                Kind::Bind => backend::empty(&mut self.client.output, b'2'),
                _ => backend::fields(&mut self.client.output, &answer.fields, self.reading.encoding),
            }
            for undo in expect.rare.into_iter().flat_map(|rare| rare.undo) {
                if let Undo::Statement(name, _) | Undo::Doubt(name) = undo {
                    self.ledger.undo(Undo::Doubt(name));
                }
            }
        }
        self.ledger.put_portal("", None);
        self.write_rows(answer);
        self.client.input.advance(frontend::SYNC.len());
        backend::ready(&mut self.client.output, self.status);
        self.batch_open = false;
    }
}
