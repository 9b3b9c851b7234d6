//! A session on a pool takes a backend when it has something to send, and gives it back when it is idle.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::{Duration, Instant};

use arelay_arel::Command;
use arelay_chain::host::SideEffects;
use arelay_chain::{Refusal, sqlstate};
use ring::rand::{SecureRandom, SystemRandom};

use crate::connect::Failure;
use crate::lock;
use crate::pool::{Reported, SharedFacts, refuser};
use crate::protocol;
use crate::protocol::backend::{self, ErrorResponse};
use crate::session::Session;
use crate::session::expect::Kind;
use crate::session::state::Intent;
use crate::session::statements::Run;
use crate::session::stop::{Flow, Stop};

/// A cancel request waits this long after a prelude, which it must not hit.
const PRELUDE_TIME: Duration = Duration::from_millis(50);

impl Session {
    /// Says all that a server says after a login.
    pub(super) fn greet_from_pool(&mut self) -> Flow {
        let Some(lease) = &self.lease else { return Ok(()) };
        let (told, shared) = (lease.told().clone(), lease.shared_facts().and_then(|shared| lock(shared).clone()));
        let mut key = [0; 8];
        SystemRandom::new()
            .fill(&mut key)
            .map_err(|_| Stop::fatal(sqlstate::INTERNAL_ERROR, "no random key could be made"))?;
        // No process has such a number, so nothing that takes it for one can hit another client.
        key[0] = key[0] & 0x7f | 0x40;
        backend::authenticated(self.client.output());
        self.report(&told, &Reported::default());
        backend::key(self.client.output(), &key);
        backend::ready(self.client.output(), b'I');
        self.registration.set_key(&key);
        self.planner.report_side_effects();
        if let Some(shared) = shared.filter(|shared| shared.versions == self.versions_of_facts()) {
            self.planner.adopt_facts(shared.facts, shared.catalog);
        }
        Ok(())
    }

    fn versions_of_facts(&self) -> [u64; 3] {
        let losses = self.lease.as_ref().map_or(0, |lease| lease.pool().losses());
        [self.state.config().version, self.planner.catalogs_version(), losses]
    }

    /// Tells the client of the settings that have changed since it last heard.
    #[inline]
    pub(super) fn report_settings(&mut self) {
        let (Some(lease), Some(backend)) = (&mut self.lease, self.server.backend()) else { return };
        if let Some(old) = lease.tell(backend.reported()) {
            let new = backend.reported().clone();
            self.report(&new, &old);
        }
    }

    fn report(&mut self, new: &Reported, old: &Reported) {
        for (name, value) in new.beyond(old) {
            self.follow_setting(name, &String::from_utf8_lossy(value), true);
            backend::setting(self.client.output(), name, value);
        }
    }

    /// Gets a backend, or a stand-in that fails what is sent to it. It is boxed because it can send itself.
    pub(super) fn attach(&mut self) -> Pin<Box<dyn Future<Output = Flow> + Send + '_>> {
        Box::pin(async move {
            if !self.server.is_detached() {
                return Ok(());
            }
            let deferred = self.server.set_deferred(None);
            let since = self.proxy.insight.tracer().map(|_tracer| Instant::now());
            let taken = self.take_backend().await;
            self.recorder.add_pool_wait(since.map(|since| since.elapsed()).unwrap_or_default());
            if let Err(failure) = taken {
                self.server.attach_refuser(refuser(failure.into_error("ERROR")));
                return Ok(());
            }
            match deferred {
                Some(name) => self.prepare_deferred(&name).await,
                None => Ok(()),
            }
        })
    }

    /// As [`Session::attach`], where no message is at hand that could fail.
    pub(super) async fn attach_between_messages(&mut self) -> Flow {
        match self.attach().await {
            Err(stop) => Box::pin(self.fail(b'B', stop)).await,
            Ok(()) => Ok(()),
        }
    }

    async fn take_backend(&mut self) -> Result<(), Failure> {
        let Self { lease: Some(lease), registration, client, .. } = self else { return Ok(()) };
        let mut backend = {
            let (wish, mut is_waiting) = (lease.wish(), false);
            let mut taking = pin!(lease.pool().take(&wish));
            poll_fn(|context| {
                let taken = taking.as_mut().poll(context);
                if taken.is_ready() {
                    return taken;
                }
                registration.listen(context.waker());
                if !std::mem::replace(&mut is_waiting, true) {
                    registration.aim_at_wait();
                } else if registration.is_wait_cancelled() {
                    return Poll::Ready(Err(Refusal::new(
                        sqlstate::QUERY_CANCELED,
                        "canceling statement due to user request",
                    )
                    .into()));
                }
                // What it has sent still runs if it has left.
                let _ = client.try_send(context);
                Poll::Pending
            })
            .await?
        };
        let (prelude, has_moved) = lease.start_turn(&mut backend, self.state.config().pool.statements);
        registration
            .aim_at(backend.cancel_target().clone(), (prelude.replies > 0).then(|| Instant::now() + PRELUDE_TIME));
        self.server.attach(backend, prelude);
        if has_moved {
            self.forget_session_info();
        }
        Ok(())
    }

    pub(super) fn on_prelude_reply(&mut self, tag: u8, frame: &[u8]) -> Flow {
        match tag {
            b'1' | b'2' | b'3' | b'C' => self.server.on_prelude_reply(),
            b'S' => return self.on_setting(frame),
            b'E' => {
                let error = ErrorResponse::decode(protocol::body(frame));
                let message =
                    format!("arelay cannot give a pooled connection the session's settings: {}", error.text(b'M'));
                tracing::warn!(client = self.state.identity().describe(), reason = ?message, "a session was ended");
                return Err(Stop::fatal(sqlstate::CONNECTION_FAILURE, message));
            }
            _ => return Err(Stop::out_of_step()),
        }
        Ok(())
    }

    /// Whether the session is idle, and has a backend that it may not need.
    #[inline]
    pub(super) fn may_release(&self) -> bool {
        self.server.can_detach()
            && !self.registration.is_cancelling()
            && !self.state.assumed().is_in_block()
            && self.lease.as_ref().is_some_and(|lease| !lease.is_pinned())
    }

    pub(super) async fn release(&mut self) -> Flow {
        if self.lease.as_ref().is_some_and(|lease| lease.has_doubts()) {
            Box::pin(self.ask_what_is_left()).await?;
        }
        if !self.server.can_detach() {
            return Ok(());
        }
        self.share_facts();
        let Self { lease: Some(lease), server, statements, .. } = self else { return Ok(()) };
        if server.backend().is_none() {
            lease.drop_turn();
        } else {
            lease.follow_bonds(statements);
        }
        lease.update_pin(|reason| {
            self.proxy.pools.pins().add(self.registration.id(), reason, self.state.identity().describe())
        });
        if lease.hold().is_some() {
            return Ok(());
        }
        server.copies_mut().shelve(|name, text| {
            let prepared = statements.get(name).filter(|prepared| prepared.rewritten().text.sent == text.sent)?;
            lease.meaning_of(prepared)
        });
        let is_clear = self.registration.let_go();
        if let Some(mut returned) = server.detach() {
            if !is_clear {
                returned.backend.condemn();
            }
            lease.end_turn(returned.backend, returned.is_used);
        }
        Ok(())
    }

    fn share_facts(&mut self) {
        let Some(shared) = self.lease.as_ref().and_then(|lease| lease.shared_facts()) else { return };
        let Some((facts, catalog)) = self.planner.plain_session_info() else { return };
        *lock(shared) = Some(SharedFacts { facts, catalog, versions: self.versions_of_facts() });
        if let Some(lease) = &mut self.lease {
            lease.stop_sharing_facts();
        }
    }

    async fn ask_what_is_left(&mut self) -> Flow {
        if self.lease.as_mut().is_some_and(|lease| lease.take_undescribed()) {
            self.describe_new_statements().await?;
        }
        let (Some(lease), Some(backend)) = (&mut self.lease, self.server.backend()) else { return Ok(()) };
        lease.stop_sharing_facts();
        let search = lease.search(backend);
        let mut results = search.queries.is_empty().then(Vec::new);
        // A cancel that came late, or a short timeout, may fail one attempt.
        for _ in 0..3 {
            if results.is_none() {
                results = match self.ask(&search.queries).await {
                    Err(stop @ Stop::End(_)) => return Err(stop),
                    answer => answer.ok(),
                };
            }
        }
        if self.lease.as_mut().is_some_and(|lease| lease.learn(search, results, &mut self.server)) {
            self.forget_session_info();
        }
        Ok(())
    }
}

/// What the client's statements do to the backend.
impl Session {
    /// For a statement that is about to be bound or sent.
    #[inline]
    pub(super) async fn note_side_effects(&mut self, run: Run<'_>) -> Flow {
        let Some(lease) = &mut self.lease else { return Ok(()) };
        let side_effects = run.plan.side_effects();
        lease.note(side_effects, run.source);
        self.follow_line(run.comment);
        if side_effects.contains(SideEffects::NEEDS_DATABASE) {
            self.proxy.pools.close_idle();
        }
        if side_effects.contains(SideEffects::READS_STATEMENTS) {
            Box::pin(self.show_own_statements()).await?;
        }
        Ok(())
    }

    /// Notes whose turn the next wait is.
    #[inline]
    pub(super) fn follow_line(&mut self, comment: &[(String, String)]) {
        if let (Some(lease), Some(key)) = (&mut self.lease, &self.state.config().pool.fair_by)
            && let Some(value) = self.state.scope(comment).raw(key)
        {
            lease.set_line(value);
        }
    }

    /// For a statement that has just been planned, which may have taken a backend that it must not run on.
    #[inline]
    pub(super) async fn note_read_settings(&mut self, run: Run<'_>) -> Flow {
        let Some(lease) =
            self.lease.as_mut().filter(|_lease| run.plan.side_effects().contains(SideEffects::READS_SETTINGS))
        else {
            return Ok(());
        };
        lease.note_read_settings(run.source);
        let is_unfit = self.server.backend().is_some_and(|backend| !backend.lacks(lease.wish().unknown));
        if is_unfit && self.query.is_empty() && !self.query.is_cut() && self.may_release() {
            Box::pin(self.release()).await?;
        }
        Ok(())
    }

    /// For a message that the proxy cannot read.
    pub(super) fn note_unread(&mut self) {
        if let Some(lease) = &mut self.lease {
            lease.note_side_effects(SideEffects::UNSEEN_CODE);
        }
    }

    /// Returns the statements that must follow this one.
    pub(super) fn note_assigned(&mut self, run: Run, intent: &Intent) -> Vec<String> {
        let Some(lease) = &mut self.lease else { return Vec::new() };
        let resets_all = matches!(run.plan.effects.command, Some(Command::ResetAll));
        if intent.changes_facts {
            lease.stop_sharing_facts();
        }
        lease.note_assigned(&intent.assigned, resets_all, self.state.assumed().is_in_block())
    }

    /// What gives the client the settings of its connection string again, if this is a DISCARD ALL that can succeed.
    pub(super) fn after_discard(&self, run: Run) -> Option<String> {
        let discards =
            matches!(run.plan.effects.command, Some(Command::DiscardAll)) && !self.state.assumed().is_in_block();
        self.lease.as_ref().filter(|_lease| discards)?.login_settings()
    }

    pub(super) fn note_error(&mut self, code: &str) {
        let Some(lease) = &mut self.lease else { return };
        lease.note_error();
        // The copy may have been another client's, and out of date in a way that no description shows.
        if let (sqlstate::FEATURE_NOT_SUPPORTED | sqlstate::INVALID_SQL_STATEMENT_NAME, None) = (code, lease.hold())
            && let Some(text) = self
                .server
                .owed()
                .oldest()
                .filter(|failed| failed.kind == Kind::Bind)
                .and_then(|bind| bind.text.clone())
        {
            self.server.copies_mut().forget_text(&text);
        }
    }
}
