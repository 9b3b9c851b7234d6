//! The note that each message to the server leaves for its reply.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use arelay_chain::Refusal;
use arelay_chain::host::Plan;

use super::recorder::Sample;
use super::sent_text::SentText;
use super::state::Change;
use super::statements::Undo;
use super::watch::Watch;
use crate::protocol::copy_data::Filler;

/// The message that a reply is owed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Parse,
    Bind,
    Close,
    Describe,
    Execute,
    Sync,
    /// One statement of a simple query.
    Statement,
    /// The end of a simple query or of a function call.
    Ready,
}

impl Kind {
    pub fn of(tag: u8) -> Self {
        match tag {
            b'P' => Self::Parse,
            b'B' => Self::Bind,
            b'C' => Self::Close,
            b'D' => Self::Describe,
            _ => Self::Execute,
        }
    }

    pub fn ends_batch(self) -> bool {
        matches!(self, Self::Sync | Self::Ready)
    }

    pub fn runs_statement(self) -> bool {
        matches!(self, Self::Execute | Self::Statement)
    }
}

/// Who gets the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum To {
    Client,
    /// The client gets it only if it is an error.
    Nobody,
    /// The proxy asked, and keeps rows and errors for itself.
    Proxy,
}

/// A reply that the server owes, and what to do when it comes.
pub struct Expect {
    pub kind: Kind,
    pub to: To,
    pub plan: Option<Arc<Plan>>,
    pub text: Option<Arc<SentText>>,
    /// For Sync and Ready, when the request went out.
    pub since: Option<Instant>,
    /// The command tag to give, in the place of the server's.
    pub tag: Option<&'static str>,
    pub sample: Option<Box<Sample>>,
    pub follow_up: Option<Box<FollowUp>>,
}

/// What a reply needs beyond being passed on. Few do, so it is kept apart.
#[derive(Default)]
pub struct FollowUp {
    /// What success does to the settings.
    pub changes: Vec<Change>,
    /// What failure does to the statements and portals.
    pub undo: Vec<Undo>,
    pub watch: Option<Arc<Mutex<Watch>>>,
    /// The message is meant to fail, and this replaces its error.
    pub refusal: Option<Refusal>,
    /// The client's text follows the failing statement, so that the server's syntax error comes first.
    pub shows_text: bool,
    /// The rows that its portal has given before.
    pub rows_before: u64,
    pub describes: Option<Described>,
    /// Its notices are about something that the proxy did.
    pub drops_notices: bool,
    /// Its CommandComplete tells the client of a commit, so it waits until the proxy has done its part.
    pub is_held: bool,
    /// What the data of its COPY must go through.
    pub fillers: Vec<Filler>,
}

/// The prepared statement that a Describe is about.
pub struct Described {
    pub name: String,
    /// How many of its parameters are the client's, if not all are.
    pub own_parameters: Option<usize>,
}

impl Expect {
    pub fn new(kind: Kind, to: To) -> Self {
        Self { kind, to, plan: None, text: None, since: None, tag: None, sample: None, follow_up: None }
    }

    pub fn follow_up(&mut self) -> &mut FollowUp {
        self.follow_up.get_or_insert_default()
    }

    pub fn with(mut self, change: impl FnOnce(&mut FollowUp)) -> Self {
        change(self.follow_up());
        self
    }

    pub fn undoing(self, undo: Undo) -> Self {
        self.with(|follow_up| follow_up.undo.push(undo))
    }

    /// The plan of the client's statement that an error in its reply is about.
    pub fn plan_at_fault(&self) -> Option<&Arc<Plan>> {
        self.plan.as_ref().or_else(|| Some(&self.text.as_ref()?.parts.first()?.plan))
    }

    pub fn watch(&self) -> Option<&Arc<Mutex<Watch>>> {
        self.follow_up.as_ref()?.watch.as_ref()
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.follow_up.as_ref()?.refusal.as_ref()
    }

    pub fn describes(&self) -> Option<&Described> {
        self.follow_up.as_ref()?.describes.as_ref()
    }

    /// What undoes the message, oldest first.
    pub fn into_undo(self) -> Vec<Undo> {
        self.follow_up.map(|follow_up| follow_up.undo).unwrap_or_default()
    }
}
