//! All of a session's waiting. Each side is read only while the other keeps up.
//!
//! Each module calls only those before it: `pump`, `connect`, `input`, `copy`, `ask`, then `commit` and `idle`.

mod ask;
pub mod commit;
mod connect;
mod copy;
mod idle;
mod input;
mod pump;

use std::sync::Arc;
use std::time::Duration;

use arelay_chain::{Refusal, sqlstate};
use bytes::BytesMut;

pub use self::ask::{ask, ask_for_middleware, drain, exchange, settle, wait_for_turn};
pub use self::connect::{connect, connect_between_messages};
pub use self::idle::{await_input, hang_up, next_header, release};
pub use self::input::{discard_input, forward_input, stream_bind};
use super::client::Client;
use super::messages::refusal;
use super::messages::simple::Sender;
use super::note::Backend;
use super::planner::Planner;
use super::recorder::Recorder;
use super::replies::{Answers, Replies};
use super::shared::{Loaded, Registration, Shared};
use super::simple_query::SimpleQuery;
use super::state::{Bound, Identity, SessionState};
use super::statements::{Run, Statements};
use super::stop::{Flow, Stop};
use crate::net::Stream;
use crate::protocol::reply::{self, ErrorResponse};

/// A client that writes without reading must not make the server owe replies without end.
const MOST_OWED: usize = 20_000;

/// The messages or statements that a session handles in a row, before the thread's other sessions have their turn.
const MOST_IN_A_TURN: u32 = 32;

/// A session's parts. Whoever waits needs them all, since a reply that comes meanwhile can change any of them.
pub struct Relay {
    pub backend: Backend,
    pub state: SessionState,
    pub statements: Statements,
    pub planner: Planner,
    pub query: SimpleQuery,
    pub recorder: Recorder,
    client: Client,
    registration: Registration,
    /// Since it last waited.
    handled_in_turn: u32,
}

impl Relay {
    pub fn new(shared: Arc<Shared>, loaded: Arc<Loaded>, identity: Identity, client: Stream, backend: Backend) -> Self {
        Self {
            planner: Planner::new(loaded.shapes.clone(), shared.databases().get(identity.database())),
            recorder: Recorder::new(shared.insight().clone()),
            registration: Registration::new(shared, loaded, backend.cancel_handle().clone()),
            backend,
            state: SessionState::new(identity),
            statements: Statements::default(),
            query: SimpleQuery::default(),
            client: Client::new(client),
            handled_in_turn: 0,
        }
    }

    /// Tells the client that it is logged in, and all that a server says after that.
    pub async fn greet(&mut self) -> Flow {
        reply::authenticated(self.client.output());
        self.replies().take(&[])?;
        settle(self).await?;
        if self.backend.is_shared() {
            self.planner.report_side_effects();
        }
        if let Some(info) = self.backend.known_session_info() {
            self.planner.adopt_session_info(info, &self.state);
        }
        Ok(())
    }

    pub async fn close(self: Box<Self>, farewell: Option<Box<Refusal>>) {
        let Self { mut client, backend, mut state, planner, registration: _registration, .. } = *self;
        client.drop_held();
        let is_at_work = !backend.owed().is_empty();
        if let Some(refusal) = farewell
            && backend.is_between_messages()
        {
            ErrorResponse::of(&refusal, "FATAL", backend.encoding()).encode(client.output());
        }
        // Neither waits for the other, so a client that does not read holds no transaction open.
        let goodbye = async { tokio::join!(backend.close(), client.close()) };
        crate::net::timeout(Duration::from_secs(5), goodbye).await;
        // What a lost connection committed is not known.
        planner.publish_schema_change();
        let _place = commit::take_place(&mut state).await;
        if is_at_work {
            state.participants().lose_outcome();
        }
        state.participants_mut().lose_work();
        state.participants_mut().end_transaction(planner.view());
    }

    #[inline]
    fn replies(&mut self) -> Replies<'_> {
        let Self { client, backend, state, statements, planner, query, recorder, registration, .. } = self;
        Replies { client, backend, state, statements, planner, query, recorder, registration }
    }

    pub fn answers(&mut self) -> Answers<'_> {
        let Self { client, backend, statements, state, recorder, .. } = self;
        Answers { client, backend, statements, state, recorder }
    }

    #[inline]
    pub fn sender(&mut self) -> Sender<'_> {
        let Self { query, backend, statements, state, .. } = self;
        Sender { query, backend, statements, state }
    }

    /// The type and size of the client's next message, once its header has come.
    #[inline]
    pub fn header(&self) -> Option<(u8, usize)> {
        self.client.header()
    }

    #[inline]
    pub fn has_input(&self, size: usize) -> bool {
        self.client.input().len() >= size
    }

    #[inline]
    pub fn take_input(&mut self, size: usize) -> BytesMut {
        self.client.take(size)
    }

    /// Counts a message or a statement, and says whether to [`wait_for_turn`] before the next.
    #[inline]
    pub fn must_wait(&mut self) -> bool {
        self.handled_in_turn += 1;
        self.handled_in_turn >= MOST_IN_A_TURN || self.is_full()
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.backend.is_full() || self.client.is_full() || self.backend.owed().len() > MOST_OWED
    }

    /// Whether an error has made the server drop everything up to the next Sync.
    #[inline]
    pub fn is_skipping(&self) -> bool {
        self.backend.owed().is_skipping()
    }

    #[inline]
    pub fn has_open_batch(&self) -> bool {
        self.backend.owed().has_open_batch()
    }

    /// Takes a new configuration between transactions, and a new catalog at any time.
    #[inline]
    pub fn catch_up(&mut self) {
        if self.may_reconfigure() {
            let loaded = self.registration.take_newest();
            self.state.reconfigure(loaded.config.clone());
            self.planner.use_shapes(loaded.shapes.clone());
            self.planner.forget_session_info(&mut self.state);
        }
        self.catch_up_catalog();
        self.planner.start_statement();
    }

    #[inline]
    pub fn catch_up_catalog(&mut self) {
        if self.planner.catch_up() | self.backend.may_have_moved() {
            self.planner.forget_session_info(&mut self.state);
        }
    }

    #[inline]
    fn may_reconfigure(&self) -> bool {
        self.has_old_config() && self.backend.is_idle() && !self.state.assumed().is_in_block()
    }

    #[inline]
    pub fn has_old_config(&self) -> bool {
        self.registration.shared().config_version() != self.state.config().version
    }

    /// For a statement that has not been bound.
    #[cold]
    pub fn refuse(&mut self, run: Run, refusal: Refusal) -> Stop {
        let bound = Bound { parent: self.recorder.commented_parent(&self.state, run.source), ..Bound::default() };
        self.refuse_bound(run, bound, refusal)
    }

    #[cold]
    pub fn refuse_bound(&mut self, run: Run, bound: Bound, refusal: Refusal) -> Stop {
        refusal::report(
            &mut self.backend,
            &mut self.state,
            &mut self.recorder,
            self.planner.view(),
            run,
            bound,
            refusal,
        )
    }

    /// Gives the client the error of a message that the proxy has sent on its behalf.
    pub fn pass_error_on(&mut self, error: &ErrorResponse) {
        if error.code() == sqlstate::QUERY_CANCELED {
            self.backend.forget_cancels();
        }
        error.encode(self.client.output());
    }

    /// Ends a message of the extended protocol with an error.
    pub fn fail_batch(&mut self, stop: Stop) -> Flow {
        let (refusal, text) = match stop {
            Stop::End(_) => return Err(stop),
            Stop::Failed(error) => {
                self.pass_error_on(&error);
                self.backend.owed_mut().skip_to_sync();
                return Ok(());
            }
            Stop::Refused(refusal) if !self.is_skipping() => (refusal, None),
            Stop::Unparsable(refusal, text) if !self.is_skipping() => (refusal, Some(text)),
            _ => return Ok(()),
        };
        refusal::fail_batch(&mut self.backend, &self.state, &self.recorder, *refusal, text.as_deref());
        Ok(())
    }

    /// Whether an error in a query of the proxy's has left the client's work untouched.
    pub fn is_harmless(&self, stop: &Stop) -> bool {
        match stop {
            Stop::Failed(error) => {
                !self.backend.is_in_transaction() && !self.is_skipping() && error.code() != sqlstate::QUERY_CANCELED
            }
            Stop::Refused(refusal) => refusal.code == sqlstate::PROGRAM_LIMIT_EXCEEDED,
            _ => false,
        }
    }
}
