//! The seam between a session and its server connection, which is either its own or borrowed for a transaction.
//!
//! A session writes its messages into the backend's [`Pipeline`], and says what each statement does. The backend gets
//! a connection when they must be sent, decides what must go ahead of them in the same write, asks what they have
//! left, and gives the connection back. It knows nothing of the client's socket.
//!
//! A new kind of connection is a variant of `Source`, and a constructor that `accept/login.rs` calls.

mod cancel;
mod pooled;
mod preparing;
mod statement;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use arelay_chain::Refusal;
use arelay_chain::host::{Plan, SideEffects};

pub use self::cancel::CancelHandle;
use self::cancel::Cancels;
use self::pooled::Pooled;
pub use self::statement::{ClientStatements, Definition, ParseDependency, Statement};
use crate::catalog::SharedSessionInfo;
use crate::config::Config;
use crate::net::{Host, Wire, no_stream};
use crate::pool::{LoginState, Pool};
use crate::protocol::reply::ErrorResponse;
use crate::upstream::{CancelTarget, Connection, Expect, Kind, Pipeline, Reported, SentText, To};

/// Starts a block that the client knows nothing of.
pub const OWN_BEGIN: &str = "BEGIN /* arelay */";

/// The first OID that is not built in.
const FIRST_USER_OID: u32 = 16_384;

/// `N` is the note that each message leaves for its reply.
pub struct Backend<N> {
    pipeline: Pipeline<N>,
    cancels: Cancels,
    source: Source,
}

enum Source {
    /// The connection that the client logged in on, which ends with its session.
    Dedicated(Box<Host>),
    /// One of a pool's for each transaction.
    Pooled(Box<Pooled>),
}

/// A setting that a statement names.
pub struct Assigned {
    /// In lower case.
    pub name: String,
    /// False also where that is not known.
    pub is_local: bool,
    pub is_reset: bool,
    /// Whether it happens if the statement succeeds.
    pub is_certain: bool,
}

/// What [`Backend::connect`] has got.
#[derive(PartialEq)]
pub enum Connected {
    SameServer,
    OtherServer,
    /// The messages that are sent fail, as a server would fail them.
    Nothing,
}

/// How far [`Backend::release`] has come. Until it is done, do as it says and call it again.
#[derive(PartialEq)]
pub enum Release {
    /// Describe the statements whose results are not known, since they may be prepared elsewhere.
    DescribeStatements,
    /// It has asked the server something.
    AwaitReplies,
    /// The answers show that the session's names may mean something else than was read.
    ForgetSessionInfo,
    Done,
}

impl<N> Deref for Backend<N> {
    type Target = Pipeline<N>;

    fn deref(&self) -> &Pipeline<N> {
        &self.pipeline
    }
}

impl<N> DerefMut for Backend<N> {
    fn deref_mut(&mut self) -> &mut Pipeline<N> {
        &mut self.pipeline
    }
}

/// Starting and ending. The first replies of a new backend are a server's greeting, up to its ReadyForQuery.
impl<N: Default> Backend<N> {
    /// `greeting` is what has been read from the connection since AuthenticationOk.
    pub fn dedicated(mut connection: Connection, greeting: &[u8]) -> Self {
        let mut backend = Self::new(Source::Dedicated(Box::new(connection.host().clone())), greeting);
        backend.pipeline.replace_stream(connection.take_stream());
        backend
    }

    /// `client` describes it for the log and the page.
    pub fn pooled(pool: Arc<Pool>, login: LoginState, client: String, key_bytes: usize) -> Result<Self, Refusal> {
        let pooled = Box::new(Pooled::new(pool, login, client));
        let greeting = pooled.greeting(key_bytes)?;
        Ok(Self::new(Source::Pooled(pooled), &greeting))
    }

    fn new(source: Source, greeting: &[u8]) -> Self {
        let mut pipeline = Pipeline::without_socket();
        pipeline.keep_input(greeting);
        pipeline.expect(Expect::new(Kind::Ready, To::Client));
        Self { pipeline, cancels: Cancels::new(), source }
    }

    /// What has not been sent is dropped.
    pub async fn close(mut self) {
        self.cancels.aim_at_nothing();
        match &mut self.source {
            Source::Dedicated(_) => Wire::new(self.pipeline.replace_stream(no_stream())).close().await,
            Source::Pooled(pooled) => pooled.close(&mut self.pipeline).await,
        }
    }

    #[inline]
    fn as_pooled(&self) -> Option<&Pooled> {
        match &self.source {
            Source::Dedicated(_) => None,
            Source::Pooled(pooled) => Some(pooled),
        }
    }

    #[inline]
    fn as_pooled_mut(&mut self) -> Option<&mut Pooled> {
        match &mut self.source {
            Source::Dedicated(_) => None,
            Source::Pooled(pooled) => Some(pooled),
        }
    }
}

/// Taking a connection, and giving it back.
impl<N: Default> Backend<N> {
    /// Whether its connections serve other clients too. Then the server may have anything under a statement's name,
    /// or nothing, and each statement's side effects must be told.
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.as_pooled().is_some()
    }

    #[inline]
    pub fn is_connected(&self) -> bool {
        self.as_pooled().is_none_or(Pooled::is_connected)
    }

    #[inline]
    pub fn needs_connection(&self) -> bool {
        !self.is_connected() && self.has_output()
    }

    /// Whether [`Backend::connect`] would have to wait for another client now.
    pub fn would_wait(&self) -> bool {
        self.as_pooled().is_some_and(Pooled::would_wait)
    }

    /// Gets a connection, unless it has one.
    pub async fn connect(&mut self, config: &Config) -> Connected {
        match &mut self.source {
            Source::Dedicated(_) => Connected::SameServer,
            Source::Pooled(pooled) => pooled.connect(&mut self.pipeline, &mut self.cancels, &config.pool).await,
        }
    }

    /// The time spent in [`Backend::connect`] since the last call. None if it never takes any.
    pub fn take_wait(&mut self) -> Option<Duration> {
        self.as_pooled_mut().map(Pooled::take_wait)
    }

    pub fn host(&self) -> Option<&Host> {
        match &self.source {
            Source::Dedicated(host) => Some(host),
            Source::Pooled(pooled) => pooled.host(),
        }
    }

    /// Whether it is idle, and has a connection that it may not need.
    #[inline]
    pub fn may_release(&self) -> bool {
        self.as_pooled().is_some_and(Pooled::may_release)
            && self.pipeline.can_give_socket_up()
            && !self.cancels.is_under_way()
    }

    /// Gives the connection back, unless the client has left something on it that it needs.
    /// `info` gives what the session has read about itself, if others could use that.
    pub fn release(
        &mut self,
        statements: &impl ClientStatements,
        config: &Config,
        info: impl FnOnce() -> Option<SharedSessionInfo>,
    ) -> Release {
        match &mut self.source {
            Source::Dedicated(_) => Release::Done,
            Source::Pooled(pooled) => pooled.release(&mut self.pipeline, &self.cancels, statements, &config.pool, info),
        }
    }

    /// What an earlier client with the same settings has read about its session.
    pub fn known_session_info(&self) -> Option<SharedSessionInfo> {
        self.as_pooled()?.known_session_info()
    }

    /// True once after a connection was lost elsewhere, since the server may now be another.
    #[inline]
    pub fn may_have_moved(&mut self) -> bool {
        self.as_pooled_mut().is_some_and(Pooled::notices_loss)
    }
}

/// Sending, and cancelling what was sent.
impl<N: Default> Backend<N> {
    /// Sends what the socket takes now.
    #[inline]
    pub fn try_send(&mut self, context: &mut Context) {
        // A cancel that is on its way must not hit the statement after the one that it was for.
        if !self.has_output() || !self.is_connected() || self.cancels.is_under_way() {
            return;
        }
        if let Source::Pooled(pooled) = &mut self.source {
            pooled.add_prelude(&mut self.pipeline);
        }
        self.pipeline.write_to_socket(context);
    }

    /// For the client's Flush.
    pub fn flush(&mut self, frame: &[u8]) {
        // With nothing to flush, it would take a connection that no reply gives back.
        if !self.is_shared() || !self.is_idle() {
            self.output().extend_from_slice(frame);
            self.uncork();
        }
    }

    pub fn cancel_handle(&self) -> &Arc<CancelHandle> {
        self.cancels.handle()
    }

    /// Fails if a cancel request has come for work that no server had, so that it is not sent after all.
    #[inline]
    pub fn check_not_cancelled(&mut self) -> Result<(), Refusal> {
        if !self.cancels.is_pending() {
            return Ok(());
        }
        self.cancels.mark_handled();
        Err(cancel::cancelled())
    }

    /// The requests so far have had their effect, or are older than all that the client has yet to be answered.
    #[inline]
    pub fn forget_cancels(&mut self) {
        self.cancels.mark_handled();
    }

    /// Call it before each of the client's messages.
    #[inline]
    pub fn start_message(&mut self) {
        if let Source::Pooled(pooled) = &mut self.source
            && self.pipeline.owed().is_empty()
            && !self.pipeline.owed().has_open_batch()
        {
            pooled.state_mut().note_reports_are_current();
        }
        self.pipeline.start_message();
    }

    /// Lets the [`CancelHandle`] wake the calling task.
    #[inline]
    pub fn listen(&mut self, waker: &Waker) {
        self.cancels.listen(waker);
    }
}

/// The server's replies.
impl<N: Default> Backend<N> {
    /// Whether the reply at hand is to what the backend has sent ahead of the session's messages.
    #[inline]
    pub fn is_in_prelude(&self) -> bool {
        self.as_pooled().is_some_and(Pooled::is_in_prelude)
    }

    /// After a refusal, nothing of the client's has run, and the connection is of no more use.
    pub fn on_prelude_reply(&mut self, tag: u8, frame: &[u8]) -> Result<(), Refusal> {
        self.as_pooled_mut().map_or(Ok(()), |pooled| pooled.on_prelude_reply(tag, frame))
    }

    pub fn on_key(&mut self, key: &[u8]) {
        if let Source::Dedicated(host) = &self.source {
            self.cancels.aim_at(Arc::new(CancelTarget { host: Host::clone(host), key: key.to_vec() }), None);
        }
    }

    /// True if the client is not to get it now, but from [`Backend::take_reports`].
    pub fn keeps_parameter_status(&mut self, frame: &[u8]) -> bool {
        self.as_pooled_mut().is_some_and(|pooled| pooled.keeps_parameter_status(frame))
    }

    /// Before a ReadyForQuery: the settings as they are, and as the client was last told, if those differ.
    #[inline]
    pub fn take_reports(&mut self) -> Option<[Reported; 2]> {
        self.as_pooled_mut()?.take_reports()
    }

    /// While it holds, the settings are in a state that the client must not hear of.
    pub fn hold_reports(&mut self, holds: bool) {
        if let Some(pooled) = self.as_pooled_mut() {
            pooled.hold_reports(holds);
        }
    }

    /// `bound` is the statement whose Bind has failed, if one has. The error may get a hint.
    pub fn on_statement_error(
        &mut self,
        error: &mut ErrorResponse,
        effects: SideEffects,
        bound: Option<&Arc<SentText>>,
    ) {
        if let Source::Pooled(pooled) = &mut self.source {
            pooled.on_statement_error(self.pipeline.copies_mut(), error, effects, bound);
        }
    }

    pub fn on_connection_lost(&self) {
        if let Some(pooled) = self.as_pooled() {
            pooled.on_connection_lost();
        }
    }
}

/// What the client's statements do to the connection.
impl<N: Default> Backend<N> {
    /// `value_of` gives a context key of the statement at hand, by which it may have to wait its turn.
    #[inline]
    pub fn follow_context<'a>(&mut self, config: &Config, value_of: impl FnOnce(&str) -> Option<&'a str>) {
        if let Some(pooled) = self.as_pooled_mut()
            && let Some(value) = config.pool.fair_by.as_deref().and_then(value_of)
        {
            pooled.set_line(value);
        }
    }

    /// For a statement that has just been planned. True if it must not run on the connection that planning took.
    #[inline]
    pub fn note_planned(&mut self, effects: SideEffects, source: arelay_chain::Source) -> bool {
        effects.contains(SideEffects::READS_SETTINGS)
            && self.as_pooled_mut().is_some_and(|pooled| pooled.note_read_settings(source))
    }

    /// For a statement that is about to be bound or sent.
    #[inline]
    pub fn note_statement(&mut self, plan: &Plan, source: arelay_chain::Source) {
        if let Some(pooled) = self.as_pooled_mut() {
            pooled.note_statement(plan, source);
        }
    }

    /// For a Bind of a statement with [`SideEffects::UNPROVEN_TYPES`].
    pub fn note_parameter_types(&mut self, types: &[u32]) {
        if let Some(pooled) = self.as_pooled_mut()
            && types.iter().any(|oid| *oid >= FIRST_USER_OID)
        {
            pooled.state_mut().note_side_effects(SideEffects::UNPROVEN);
        }
    }

    /// For a message that the proxy cannot read.
    pub fn note_unread(&mut self) {
        if let Some(pooled) = self.as_pooled_mut() {
            pooled.state_mut().note_side_effects(SideEffects::UNSEEN_CODE);
        }
    }

    /// Returns the statements that must follow this one, so that a RESET gives what the connection string had.
    pub fn note_assigned(&mut self, assigned: &[Assigned], resets_all: bool, is_in_block: bool) -> Vec<String> {
        match self.as_pooled_mut() {
            Some(pooled) => pooled.state_mut().note_assigned(assigned, resets_all, is_in_block),
            None => Vec::new(),
        }
    }

    /// The session's role or search path may no longer be those that it logged in with.
    pub fn note_changed_session_info(&mut self) {
        if let Some(pooled) = self.as_pooled_mut() {
            pooled.stop_sharing_session_info();
        }
    }

    /// The statement that must follow a DISCARD ALL, to give the client the settings of its connection string again.
    pub fn after_discard_all(&self) -> Option<String> {
        self.as_pooled()?.state().login_settings()
    }
}
