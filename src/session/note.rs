//! The note that each message to the server leaves for its reply.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use arelay_chain::Refusal;
use arelay_chain::host::Plan;

use super::recorder::Sample;

use super::state::Change;
use super::statements::Undo;
use super::watch::Watch;
use crate::protocol::copy_data::Filler;
use crate::upstream::{Kind, SentText, To};

pub type Backend = crate::backend::Backend<Note>;
pub type Expect = crate::upstream::Expect<Note>;
pub type Owed = crate::upstream::Owed<Note>;

/// What to do when a reply comes.
#[derive(Default)]
pub struct Note {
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

/// The changes to the settings that have been sent and not answered.
pub fn unanswered(owed: &Owed) -> impl Iterator<Item = &Change> {
    owed.iter().flat_map(|expect| &expect.note.follow_up).flat_map(|follow_up| &follow_up.changes)
}

impl Note {
    #[inline]
    pub fn for_reply(self, kind: Kind, to: To) -> Expect {
        Expect { kind, to, note: self }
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
