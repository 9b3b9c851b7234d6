//! The proxy's own queries, on the client's connection and in its transaction.

use std::future::poll_fn;
use std::task::Poll;

use arelay_chain::host::guarded;
use arelay_chain::{Action, Ask, OwnQuery, Progress, Rows, sqlstate};

use crate::session::Session;
use crate::session::expect::To;
use crate::session::server::OwnReplies;
use crate::session::statements::Run;
use crate::session::stop::{Flow, Stop};

impl Session {
    /// Sends messages of the proxy's own, and waits for their replies. Where the client has no batch open
    /// they get a Sync of their own, so that a pooler sees a whole transaction.
    pub(super) async fn exchange(&mut self, write: impl FnOnce(&mut Self) -> Flow) -> Flow<OwnReplies> {
        self.settle().await?;
        let is_alone = !self.has_open_batch();
        self.server.take_own_replies();
        let written = write(self);
        if is_alone {
            self.send_own_sync(To::Proxy);
        }
        self.drain().await?;
        let mut replies = self.server.take_own_replies();
        if let Some(mut error) = replies.take_error() {
            error.remove(b'P');
            return Err(Stop::Failed(error));
        }
        written.map(|()| replies)
    }

    pub(super) fn send_own_query(&mut self, query: &OwnQuery, to: To) -> Flow {
        let sql = self.server.text_rules().encode(&query.sql)?;
        self.server.send_query(&sql, query, to);
        Ok(())
    }

    pub(super) fn send_sql(&mut self, sql: &str, to: To) -> Flow {
        self.send_own_query(&OwnQuery { sql: sql.to_owned(), ..OwnQuery::default() }, to)
    }

    pub(super) async fn ask(&mut self, queries: &[OwnQuery]) -> Flow<Vec<Rows>> {
        let write = |session: &mut Self| {
            for query in queries {
                session.send_own_query(query, To::Proxy)?;
            }
            Ok(())
        };
        Ok(self.exchange(write).await?.into_results()?)
    }

    /// Whether an error in a query of the proxy's has left the client's work untouched.
    pub(super) fn is_harmless(&self, stop: &Stop) -> bool {
        match stop {
            Stop::Failed(error) => {
                !self.server.is_in_transaction() && !self.is_skipping() && error.code() != sqlstate::QUERY_CANCELED
            }
            Stop::Refused(refusal) => refusal.code == sqlstate::PROGRAM_LIMIT_EXCEEDED,
            _ => false,
        }
    }

    /// Does all that a middleware waits for.
    pub(super) async fn finish_for_middleware(
        &mut self,
        name: &str,
        run: Run<'_>,
        mut progress: Progress,
    ) -> Flow<Action> {
        loop {
            progress = match progress {
                Progress::Done(action @ Action::Ask(_)) => {
                    return Box::pin(self.ask_for_middleware(name, action)).await;
                }
                Progress::Done(action) => return Ok(action),
                Progress::Wait(mut future) => {
                    poll_fn(|context| match guarded(name, || Ok(future.as_mut().poll(context))) {
                        Ok(poll) => poll.map(Ok),
                        Err(refusal) => Poll::Ready(Err(refusal)),
                    })
                    .await?
                }
                Progress::Confirm(moment, then) => {
                    let confirmed = Box::pin(self.confirm(name, run, moment)).await?;
                    guarded(name, || Ok(then(confirmed)))?
                }
                _ => return Ok(Action::Pass),
            }
        }
    }

    /// Asks a middleware's queries until it has no more.
    pub(super) async fn ask_for_middleware(&mut self, name: &str, mut action: Action) -> Flow<Action> {
        while let Action::Ask(Ask { questions: queries, then }) = action {
            self.recorder.note_own_query();
            let results = match self.ask(&queries).await {
                Err(stop) if !self.is_harmless(&stop) => return Err(stop),
                results => results.ok(),
            };
            action = guarded(name, || Ok(then(results)))?;
        }
        Ok(action)
    }
}
