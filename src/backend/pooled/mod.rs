//! A backend that takes a connection from a pool when it has something to send, and gives it back when it is idle.

mod client_state;
mod constants;
mod eviction;
mod failing_stream;
mod leftovers;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use arelay_chain::host::{Plan, SideEffects};
use arelay_chain::{Refusal, Source, sqlstate};
use ring::rand::{SecureRandom, SystemRandom};

use self::client_state::ClientState;
use self::eviction::Eviction;
use self::failing_stream::failing_stream;
use self::leftovers::Inquiry;
use super::cancel::{Cancels, cancelled};
use super::{ClientStatements, Connected, Definition, ParseDependency, Release};
use crate::catalog::SharedSessionInfo;
use crate::config::Pooling;
use crate::lock;
use crate::net::{Host, no_stream};
use crate::pool::{CheckoutRequest, LoginState, Pin, Pool, PooledConnection, Prelude, SessionInfoCell};
use crate::protocol;
use crate::protocol::reply::{self, ErrorResponse, field, status};
use crate::upstream::{Copies, Failure, Pipeline, Reported, SentText, major_version};

/// A cancel request waits this long after a prelude, which it must not hit.
const PRELUDE_TIME: Duration = Duration::from_millis(50);

pub struct Pooled {
    pool: Arc<Pool>,
    /// For the log and the page.
    client: String,
    peer: Peer,
    state: ClientState,
    /// What is being asked of the connection before it is given back.
    inquiry: Option<Box<Inquiry>>,
    pin: Option<Pin>,
    eviction: Option<Eviction>,
    /// What the client has been told.
    told: Reported,
    holds_reports: bool,
    /// Where to leave its session info, while it has the settings that it started with.
    session_info: Option<SessionInfoCell>,
    /// Its value of `fair_by`.
    line: Arc<str>,
    last_connection: u64,
    last_server: Arc<[u8]>,
    losses: u64,
    waited: Duration,
}

/// What is at the other end of the pipeline.
enum Peer {
    Nobody,
    /// There was no connection to be had, so each message fails.
    Failing,
    Borrowed(Borrowed),
}

struct Borrowed {
    connection: PooledConnection,
    /// It goes out with the first of the session's messages.
    prelude: Prelude,
    is_used: bool,
}

/// Taking a connection.
impl Pooled {
    pub fn new(pool: Arc<Pool>, login: LoginState, client: String) -> Self {
        Self {
            losses: pool.losses(),
            pool,
            client,
            peer: Peer::Nobody,
            state: ClientState::new(login.values),
            inquiry: None,
            pin: None,
            eviction: None,
            told: login.reported,
            holds_reports: false,
            session_info: Some(login.session_info),
            line: Arc::default(),
            last_connection: 0,
            last_server: login.server,
            waited: Duration::ZERO,
        }
    }

    /// All that a server says after a login.
    pub fn greeting(&self, key_bytes: usize) -> Result<Vec<u8>, Refusal> {
        // A server before 18 gives the short key whichever protocol is asked for.
        let version = String::from_utf8_lossy(self.told.get(b"server_version").unwrap_or_default());
        let key_bytes = if major_version(&version).is_some_and(|major| major >= 18) { key_bytes } else { 4 };
        // The process's number comes first.
        let (mut out, mut key) = (Vec::new(), vec![0; 4 + key_bytes]);
        let no_key = |_| Refusal::new(sqlstate::INTERNAL_ERROR, "no random key could be made");
        SystemRandom::new().fill(&mut key).map_err(no_key)?;
        // No process has such a number, so nothing that takes it for one can hit another client.
        key[0] = key[0] & 0x7f | 0x40;
        for (name, value) in self.told.beyond(&Reported::default()) {
            reply::parameter_status(&mut out, name, value);
        }
        reply::key(&mut out, &key);
        reply::ready(&mut out, status::IDLE);
        Ok(out)
    }

    pub fn state(&self) -> &ClientState {
        &self.state
    }

    pub fn state_mut(&mut self) -> &mut ClientState {
        &mut self.state
    }

    #[inline]
    pub fn is_connected(&self) -> bool {
        !matches!(self.peer, Peer::Nobody)
    }

    fn connection(&self) -> Option<&PooledConnection> {
        if let Peer::Borrowed(borrowed) = &self.peer { Some(&borrowed.connection) } else { None }
    }

    pub fn host(&self) -> Option<&Host> {
        Some(&self.connection()?.cancel_target().host)
    }

    pub fn would_wait(&self) -> bool {
        !self.is_connected() && self.pool.is_exhausted()
    }

    /// A client that sets the key inside each transaction waits in the line of its last one.
    pub fn set_line(&mut self, value: &str) {
        if *self.line != *value {
            self.line = value.into();
        }
    }

    pub async fn connect<N: Default>(
        &mut self,
        pipeline: &mut Pipeline<N>,
        cancels: &mut Cancels,
        options: &Pooling,
    ) -> Connected {
        if self.is_connected() {
            return Connected::SameServer;
        }
        let mut connection = match self.take(cancels).await {
            Ok(connection) => connection,
            Err(failure) => {
                pipeline.replace_stream(failing_stream(failure.into_error("ERROR")));
                self.peer = Peer::Failing;
                return Connected::Nothing;
            }
        };
        let has_moved = self.last_connection != connection.id() && self.last_server != *connection.server();
        if has_moved {
            self.last_server = connection.server().clone();
        }
        self.last_connection = connection.id();
        if connection.has_run_login_trigger() {
            self.state.keep_for_itself(&mut connection);
        }
        let prelude = self.state.prelude_for(&mut connection, options.statements, self.pool.found_changes());
        let earliest = (prelude.replies > 0).then(|| Instant::now() + PRELUDE_TIME);
        cancels.aim_at(connection.cancel_target().clone(), earliest);
        let (stream, prepared) = connection.lend();
        pipeline.replace_stream(stream);
        pipeline.copies_mut().set_cache(prepared);
        self.peer = Peer::Borrowed(Borrowed { connection, prelude, is_used: false });
        if has_moved { Connected::OtherServer } else { Connected::SameServer }
    }

    /// Waits for a connection, or for a cancel request.
    async fn take(&mut self, cancels: &mut Cancels) -> Result<PooledConnection, Failure> {
        let request = CheckoutRequest { line: &self.line, last: self.last_connection, unknown: self.state.unknown() };
        let (mut taking, mut since) = (pin!(self.pool.take(&request)), None);
        let taken = poll_fn(|context| {
            let taken = taking.as_mut().poll(context);
            if taken.is_pending() {
                cancels.listen(context.waker());
                since.get_or_insert_with(Instant::now);
            }
            if since.is_none() || !cancels.is_pending() {
                return taken;
            }
            cancels.mark_handled();
            if let Poll::Ready(Ok(connection)) = taken {
                self.pool.give_back(connection, None);
            }
            Poll::Ready(Err(cancelled().into()))
        })
        .await;
        self.waited += since.map(|since| since.elapsed()).unwrap_or_default();
        taken
    }

    pub fn take_wait(&mut self) -> Duration {
        std::mem::take(&mut self.waited)
    }

    #[inline]
    pub fn add_prelude<N: Default>(&mut self, pipeline: &mut Pipeline<N>) {
        if let Peer::Borrowed(borrowed) = &mut self.peer
            && !std::mem::replace(&mut borrowed.is_used, true)
            && borrowed.prelude.replies > 0
        {
            pipeline.output().splice(..0, std::mem::take(&mut borrowed.prelude.messages));
        }
    }

    /// True once after the pool has lost a connection.
    #[inline]
    pub fn notices_loss(&mut self) -> bool {
        let losses = self.pool.losses();
        std::mem::replace(&mut self.losses, losses) != losses
    }

    pub fn known_session_info(&self) -> Option<SharedSessionInfo> {
        let (info, losses) = lock(self.session_info.as_ref()?).clone()?;
        (losses == self.pool.losses()).then_some(info)
    }

    pub fn stop_sharing_session_info(&mut self) {
        self.session_info = None;
    }
}

/// While it has one.
impl Pooled {
    #[inline]
    pub fn is_in_prelude(&self) -> bool {
        matches!(&self.peer, Peer::Borrowed(borrowed) if borrowed.is_used && borrowed.prelude.replies > 0)
    }

    pub fn on_prelude_reply(&mut self, tag: u8, frame: &[u8]) -> Result<(), Refusal> {
        let Peer::Borrowed(Borrowed { connection, prelude, .. }) = &mut self.peer else { return Ok(()) };
        match tag {
            reply::PARSE_COMPLETE | reply::BIND_COMPLETE | reply::CLOSE_COMPLETE | reply::COMMAND_COMPLETE => {
                prelude.replies = prelude.replies.saturating_sub(1);
            }
            reply::PARAMETER_STATUS => connection.follow_parameter_status(frame),
            reply::ERROR_RESPONSE => {
                let error = ErrorResponse::decode(protocol::body(frame));
                let reason = error.text(field::MESSAGE);
                let message = format!("arelay cannot give a pooled connection the session's settings: {reason}");
                tracing::warn!(client = self.client, reason = ?message, "a session was ended");
                return Err(Refusal::new(sqlstate::CONNECTION_FAILURE, message));
            }
            _ => return Err(Refusal::new(sqlstate::PROTOCOL_VIOLATION, reply::UNEXPECTED)),
        }
        Ok(())
    }

    pub fn keeps_parameter_status(&mut self, frame: &[u8]) -> bool {
        let Peer::Borrowed(borrowed) = &mut self.peer else { return false };
        borrowed.connection.follow_parameter_status(frame);
        true
    }

    #[inline]
    pub fn take_reports(&mut self) -> Option<[Reported; 2]> {
        let reported = self.connection()?.reported();
        if self.holds_reports || self.told.equals(reported) {
            return None;
        }
        let now = reported.clone();
        self.state.note_changed_reports();
        Some([now.clone(), std::mem::replace(&mut self.told, now)])
    }

    pub fn hold_reports(&mut self, holds: bool) {
        self.holds_reports = holds;
    }

    #[inline]
    pub fn note_statement(&mut self, plan: &Plan, source: Source) {
        self.state.note_statement(plan, source);
        if plan.side_effects().contains(SideEffects::NEEDS_DATABASE) {
            self.eviction = Some(Eviction::start(self.pool.pools().clone(), source));
        }
    }

    /// True if the connection has a custom setting that the statement must find unset.
    pub fn note_read_settings(&mut self, source: Source) -> bool {
        self.state.note_read_settings(source);
        self.connection().is_some_and(|connection| !connection.surely_lacks(self.state.unknown()))
    }

    pub fn on_statement_error(
        &mut self,
        copies: &mut Copies,
        error: &mut ErrorResponse,
        effects: SideEffects,
        bound: Option<&Arc<SentText>>,
    ) {
        self.state.note_error();
        match &*error.code() {
            // The copy may have been another client's, and out of date in a way that no description shows.
            sqlstate::FEATURE_NOT_SUPPORTED | sqlstate::INVALID_SQL_STATEMENT_NAME => {
                if let (Some(text), None) = (bound, self.state.pin_reason()) {
                    copies.forget_text(text);
                }
            }
            sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE if effects.contains(SideEffects::READS_SEQUENCES) => {
                let hint = "With arelay's pool, currval and lastval may hold only for one transaction. Use RETURNING.";
                error.set(field::HINT, hint);
            }
            _ => {}
        }
    }

    pub fn on_connection_lost(&self) {
        self.pool.note_loss();
    }

    pub fn dependency_of(&mut self, source: Source) -> ParseDependency {
        let dependency = constants::dependency_of(source, self.state.reading(&self.told));
        if matches!(dependency, ParseDependency::Connection) {
            self.state.note_tied_statement();
        }
        dependency
    }

    pub fn meaning_of(&self, definition: &Definition) -> Option<u64> {
        constants::meaning_of(definition, self.state.reading(&self.told))
    }

    pub fn as_at_first(&self, definition: &Definition) -> Option<[String; 2]> {
        constants::as_at_first(definition, self.state.reading(&self.told))
    }
}

/// Giving it back.
impl Pooled {
    /// A pinned client has nothing to do when it is idle, until a statement may have freed it.
    #[inline]
    pub fn may_release(&self) -> bool {
        let stays_pinned = self.pin.is_some() && !self.state.is_worth_asking();
        self.is_connected() && !self.is_in_prelude() && !stays_pinned
    }

    pub fn release<N: Default>(
        &mut self,
        pipeline: &mut Pipeline<N>,
        cancels: &Cancels,
        statements: &impl ClientStatements,
        options: &Pooling,
        info: impl FnOnce() -> Option<SharedSessionInfo>,
    ) -> Release {
        self.eviction = None;
        if self.state.has_run_unproven_code() {
            self.session_info = None;
            self.state.follow(&options.follow);
        }
        if self.state.is_worth_asking()
            && let Some(step) = self.ask_what_is_left(pipeline)
        {
            return step;
        }
        if !pipeline.can_give_socket_up() {
            return Release::Done;
        }
        if let Some(cell) = &self.session_info
            && let Some(info) = info()
        {
            *lock(cell) = Some((info, self.pool.losses()));
            self.session_info = None;
        }
        match self.peer {
            Peer::Borrowed(_) => self.state.follow_tied_statements(statements),
            _ => self.state.forget_checkout(),
        }
        let reason = self.state.pin_reason();
        if self.pin.as_ref().map(Pin::reason) != reason {
            self.pin = reason.map(|reason| self.pool.pools().pins().add(reason, self.client.clone()));
        }
        if reason.is_none() {
            self.give_back(pipeline, cancels, statements);
        }
        Release::Done
    }

    /// None once there is nothing more to ask.
    #[cold]
    fn ask_what_is_left<N: Default>(&mut self, pipeline: &mut Pipeline<N>) -> Option<Release> {
        if self.state.take_undescribed() {
            return Some(Release::DescribeStatements);
        }
        let Peer::Borrowed(Borrowed { connection, .. }) = &mut self.peer else { return None };
        self.session_info = None;
        let mut inquiry =
            self.inquiry.take().unwrap_or_else(|| Box::new(Inquiry::new(&self.state, connection, &self.pool)));
        if let Some(results) = inquiry.take_results(pipeline) {
            let found = inquiry.read(&results, &self.pool);
            let has_temporary_schema = found.has_temporary_schema;
            self.state.learn(found, connection, pipeline);
            return has_temporary_schema.then_some(Release::ForgetSessionInfo);
        }
        if !inquiry.send(pipeline) {
            self.state.give_up_asking();
            return None;
        }
        self.inquiry = Some(inquiry);
        Some(Release::AwaitReplies)
    }

    fn give_back<N: Default>(
        &mut self,
        pipeline: &mut Pipeline<N>,
        cancels: &Cancels,
        statements: &impl ClientStatements,
    ) {
        pipeline.copies_mut().move_to_cache(|name, text| {
            let own = statements.statement(name).filter(|own| own.text.sent == text.sent)?;
            self.meaning_of(own.definition)
        });
        let is_clear_of_cancels = cancels.aim_at_nothing();
        let Some(Borrowed { mut connection, is_used, prelude }) = self.detach(pipeline) else { return };
        if !is_clear_of_cancels {
            connection.forbid_reuse();
        }
        self.state.end_checkout(&mut connection, is_used.then_some(&prelude));
        self.pool.give_back(connection, Some(&self.line));
    }

    fn detach<N: Default>(&mut self, pipeline: &mut Pipeline<N>) -> Option<Borrowed> {
        let (stream, prepared) = (pipeline.replace_stream(no_stream()), pipeline.copies_mut().set_cache(None));
        let Peer::Borrowed(mut borrowed) = std::mem::replace(&mut self.peer, Peer::Nobody) else { return None };
        borrowed.connection.take_back(stream, prepared);
        Some(borrowed)
    }

    /// A connection that it still has is in an unknown state, so it ends too.
    pub async fn close<N: Default>(&mut self, pipeline: &mut Pipeline<N>) {
        if let Some(borrowed) = self.detach(pipeline) {
            borrowed.connection.end().await;
        }
    }
}
