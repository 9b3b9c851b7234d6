use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use arelay_arel::Strings;
use arelay_chain::Refusal;
use arelay_chain::host::Plan;

use super::ledger::Undo;
use super::settings::Change;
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
    Piece,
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
}

/// Who gets the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Visible,
    /// The client gets it only if it is an error.
    Silent,
    /// The proxy asked, and keeps rows and errors for itself.
    Own,
}

/// A reply that the server owes, and what to do when it comes.
pub struct Expect {
    pub kind: Kind,
    pub mode: Mode,
    pub plan: Option<Arc<Plan>>,
    pub text: Option<Arc<Text>>,
    /// For Sync and Ready, when the request went out.
    pub since: Option<Instant>,
    /// The command tag to give, in the place of the server's.
    pub tag: Option<&'static str>,
    pub rare: Option<Box<Rare>>,
}

/// What few messages need.
#[derive(Default)]
pub struct Rare {
    /// What success does to the settings.
    pub changes: Vec<Change>,
    /// What failure does to the ledger.
    pub undo: Vec<Undo>,
    pub watch: Option<Arc<Mutex<Watch>>>,
    /// The message is meant to fail, and this replaces its error.
    pub refusal: Option<Refusal>,
    /// The client's text follows the failing statement, so that the server's syntax error comes first.
    pub shows_text: bool,
    /// The rows that its portal has given before.
    pub rows_before: u64,
    /// The name of the statement that is described, and how many of its parameters are the client's.
    pub describes: Option<(String, usize)>,
    /// Its notices are about something that the proxy did.
    pub quiet: bool,
    /// Its CommandComplete tells the client of a commit, so it waits until the proxy has done its part.
    pub held: bool,
    /// What the data of its COPY must go through.
    pub fillers: Vec<Filler>,
}

impl Expect {
    pub fn new(kind: Kind, mode: Mode) -> Self {
        Self { kind, mode, plan: None, text: None, since: None, tag: None, rare: None }
    }

    pub fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    pub fn with(mut self, change: impl FnOnce(&mut Rare)) -> Self {
        change(self.rare());
        self
    }

    pub fn watch(&self) -> Option<&Arc<Mutex<Watch>>> {
        self.rare.as_ref()?.watch.as_ref()
    }

    pub fn is_boundary(&self) -> bool {
        matches!(self.kind, Kind::Sync | Kind::Ready)
    }
}

/// SQL that went to the server, and what it came from, to explain errors by.
pub struct Text {
    pub original: Arc<str>,
    pub sent: String,
    pub strings: Strings,
    pub parts: Vec<Part>,
}

/// One statement's bytes in both texts.
pub struct Part {
    pub original: Range<usize>,
    pub sent: Range<usize>,
    pub plan: Arc<Plan>,
}
