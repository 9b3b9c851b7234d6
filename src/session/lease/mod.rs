//! What a client of a pool has set and left, so that any backend can be made its own. It knows nothing of sockets.
//!
//! Between turns, `values` is the whole truth about the client's settings. During a turn the backend is, and `doubts`
//! says what to ask it before it is given back.

mod bond;
mod search;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arelay_arel::TokenKind;
use arelay_chain::Source;
use arelay_chain::host::SideEffects;

use super::state::Assigned;
use crate::pool::{
    Backend, Pin, Pool, Prelude, Reason, Reported, SharedFacts, Values, Welcome, Wish, calls, set_config, text,
};

/// A client that goes past these keeps its connection.
const MOST_NAMES: usize = 256;
const MOST_BYTES: usize = 1 << 20;

pub struct Lease {
    pool: Arc<Pool>,
    /// What RESET gives.
    login: Values,
    values: Values,
    /// The custom settings that exist for it, and those that it has looked for in vain.
    custom: Vec<String>,
    unknown: Vec<String>,
    /// What the client has been told.
    told: Reported,
    /// The backend's reports are for a state that the client must not see.
    is_silent: bool,
    /// Where to leave its facts, while it has the settings that it started with.
    facts: Option<Arc<Mutex<Option<SharedFacts>>>>,
    line: Arc<str>,
    last_backend: u64,
    last_server: Arc<[u8]>,
    losses: u64,
    /// Stands for its last turn that may have used a sequence.
    sequences: u64,
    turn: Turn,
    pin: Option<Pin>,
}

/// What holds for the time with one backend.
#[derive(Default)]
struct Turn {
    doubts: Doubts,
    /// The server was asked about these doubts in vain, and nothing has run since.
    is_stuck: bool,
    holds: BTreeSet<Reason>,
    has_used_sequences: bool,
    /// The settings by which constants are read may differ from those reported.
    may_read_otherwise: bool,
    has_bonds: bool,
    /// A function has prepared some.
    has_unseen_statements: bool,
}

#[derive(Default)]
struct Doubts {
    side_effects: SideEffects,
    /// Settings that statements have named.
    names: BTreeSet<String>,
    /// Words of unseen code that could be the names of custom settings.
    guesses: BTreeSet<String>,
    has_undescribed: bool,
}

fn is_custom(name: &str) -> bool {
    name.contains('.')
}

/// The settings that outlast a transaction, for a name in SET.
fn lasting_names(name: &str) -> Vec<&str> {
    match name {
        "session characteristics" => {
            vec!["default_transaction_isolation", "default_transaction_read_only", "default_transaction_deferrable"]
        }
        "role" | "session_authorization" => vec!["role", "session_authorization"],
        _ if name.starts_with("transaction") && name != "transaction_timeout" && !is_custom(name) => Vec::new(),
        _ => vec![name],
    }
}

fn dotted_words(text: &str) -> impl Iterator<Item = String> {
    let words = text.split(|character: char| !character.is_ascii_alphanumeric() && !matches!(character, '_' | '.'));
    words.filter(|word| is_custom(word) && word.len() < 128).map(str::to_ascii_lowercase)
}

impl Lease {
    pub fn new(pool: Arc<Pool>, Welcome { values, reported, server, facts }: Welcome) -> Self {
        Self {
            losses: pool.losses(),
            pool,
            custom: values.iter().map(|(name, _)| name.to_owned()).filter(|name| is_custom(name)).collect(),
            unknown: Vec::new(),
            login: values.clone(),
            values,
            told: reported,
            is_silent: false,
            facts: Some(facts),
            line: Arc::default(),
            last_backend: 0,
            last_server: server,
            sequences: 0,
            turn: Turn::default(),
            pin: None,
        }
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub fn told(&self) -> &Reported {
        &self.told
    }

    /// Takes the backend's reports as told, and returns the earlier ones. None if there is nothing to tell.
    #[inline]
    pub fn tell(&mut self, reported: &Reported) -> Option<Reported> {
        (!self.is_silent && !self.told.equals(reported)).then(|| std::mem::replace(&mut self.told, reported.clone()))
    }

    pub fn set_silent(&mut self, is_silent: bool) {
        self.is_silent = is_silent;
    }

    pub fn shared_facts(&self) -> Option<&Arc<Mutex<Option<SharedFacts>>>> {
        self.facts.as_ref()
    }

    pub fn stop_sharing_facts(&mut self) {
        self.facts = None;
    }

    /// True once after the pool has lost a connection.
    #[inline]
    pub fn notices_loss(&mut self) -> bool {
        let losses = self.pool.losses();
        std::mem::replace(&mut self.losses, losses) != losses
    }

    /// A client that sets the key inside each transaction waits in the line of its last one.
    pub fn set_line(&mut self, value: &str) {
        if *self.line != *value {
            self.line = value.into();
        }
    }

    pub fn wish(&self) -> Wish<'_> {
        Wish { line: &self.line, last: self.last_backend, unknown: &self.unknown }
    }

    /// Also says whether the backend is on another server than the last.
    pub fn start_turn(&mut self, backend: &mut Backend, most_statements: usize) -> (Prelude, bool) {
        let has_moved = self.last_backend != backend.id() && self.last_server != *backend.server();
        if has_moved {
            self.last_server = backend.server().clone();
        }
        self.last_backend = backend.id();
        (backend.prelude(&self.values, &self.custom, self.sequences, most_statements), has_moved)
    }

    pub fn end_turn(&mut self, mut backend: Backend, is_used: bool) {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let turn = std::mem::take(&mut self.turn);
        if is_used {
            if turn.has_used_sequences {
                self.sequences = NEXT.fetch_add(1, Relaxed);
            }
            backend.end_turn(&self.values, &self.custom, self.sequences, turn.has_used_sequences);
        }
        self.pool.give_back(backend, Some(&self.line));
    }

    /// For a turn in which nothing ran.
    pub fn drop_turn(&mut self) {
        self.turn = Turn::default();
    }

    /// Why it must keep its backend.
    pub fn hold(&self) -> Option<Reason> {
        self.turn.holds.first().copied().or(self.turn.is_stuck.then_some(Reason::Unknown))
    }

    pub fn set_hold(&mut self, reason: Reason, holds: bool) {
        if holds {
            self.turn.holds.insert(reason);
        } else {
            self.turn.holds.remove(&reason);
        }
    }

    /// Whether it is known to need its backend, so that nothing is to be done when it is idle.
    #[inline]
    pub fn is_pinned(&self) -> bool {
        self.pin.is_some() && (self.turn.is_stuck || !self.has_doubts())
    }

    /// Brings the list of pinned clients up to date.
    pub fn update_pin(&mut self, add: impl FnOnce(Reason) -> Pin) {
        if self.pin.as_ref().map(Pin::reason) != self.hold() {
            self.pin = None;
            self.pin = self.hold().map(add);
        }
    }

    pub fn has_doubts(&self) -> bool {
        let doubts = &self.turn.doubts;
        !doubts.side_effects.is_empty() || !doubts.names.is_empty() || doubts.has_undescribed
    }
}

/// What statements do.
impl Lease {
    /// For a statement that is about to be sent.
    #[inline]
    pub fn note(&mut self, side_effects: SideEffects, source: Source) {
        self.turn.is_stuck = false;
        if side_effects.is_empty() {
            return;
        }
        self.note_side_effects(side_effects);
        if source.starts_with(&["do"]) {
            let room = MOST_NAMES.saturating_sub(self.turn.doubts.guesses.len());
            self.turn.doubts.guesses.extend(dotted_words(source.sql).take(room));
        }
    }

    pub fn note_side_effects(&mut self, side_effects: SideEffects) {
        self.turn.has_used_sequences |= side_effects.contains(SideEffects::SEQUENCES);
        self.turn.may_read_otherwise |= side_effects.contains(SideEffects::SETTINGS);
        if side_effects.contains(SideEffects::LASTING) {
            self.turn.holds.insert(Reason::Lasting);
        }
        self.turn.doubts.side_effects |= side_effects & SideEffects::UNSEEN_CODE.difference(SideEffects::SEQUENCES);
    }

    pub fn note_read_settings(&mut self, source: Source) {
        let texts = source
            .tokens_outside_lists()
            .filter(|token| token.kind == TokenKind::Text)
            .map(|token| token.text(source.sql));
        let shown = source.starts_with(&["show"]).then_some(source.sql);
        for name in texts.chain(shown).flat_map(dotted_words) {
            if !self.custom.contains(&name) && !self.unknown.contains(&name) && self.unknown.len() < MOST_NAMES {
                self.unknown.push(name);
            }
        }
    }

    fn add_custom(&mut self, name: &str) {
        if self.custom.iter().any(|known| known == name) {
            return;
        }
        self.unknown.retain(|other| other != name);
        if self.custom.len() < MOST_NAMES && name.len() < 1024 {
            self.custom.push(name.to_owned());
        } else {
            self.set_hold(Reason::Lasting, true);
        }
    }

    /// Returns the statements that must follow, so that a RESET gives what the connection string had.
    pub fn note_assigned(&mut self, assigned: &[Assigned], resets_all: bool, is_in_block: bool) -> Vec<String> {
        let mut restored = Vec::new();
        if resets_all {
            self.note_side_effects(SideEffects::SETTINGS);
            restored.extend(
                self.login.iter().filter(|(name, _)| *name != "role").map(|(name, value)| restore(name, value, false)),
            );
        }
        for Assigned { name, is_local, is_reset, is_certain } in assigned {
            self.turn.may_read_otherwise |= bond::READING.iter().any(|reading| reading.eq_ignore_ascii_case(name));
            if let Some(value) = self.login.get(name).filter(|_value| *is_reset && (is_in_block || !is_local)) {
                restored.push(restore(name, value, *is_local));
            }
            let is_new = is_custom(name) && !self.custom.contains(name);
            if name == "seed" || !name.is_ascii() || name.len() > 1024 || self.turn.doubts.names.len() >= MOST_NAMES {
                self.note_side_effects(SideEffects::LASTING);
            } else if !is_local || is_new {
                self.turn.doubts.names.extend(lasting_names(name).into_iter().map(str::to_owned));
                self.note_side_effects(if *is_certain { SideEffects::empty() } else { SideEffects::SETTINGS });
            }
        }
        restored
    }

    /// What gives the client the settings of its connection string again, if it has any.
    pub fn login_settings(&self) -> Option<String> {
        let changes = Values::default().changes_to(&self.login);
        (!changes.is_empty()).then(|| calls(&changes))
    }

    /// A setting that was named may be one that cannot be set, so only the server's own list can be trusted.
    pub fn note_error(&mut self) {
        if !self.turn.doubts.names.is_empty() {
            self.turn.doubts.side_effects |= SideEffects::SETTINGS;
        }
    }

    pub fn note_undescribed(&mut self) {
        self.turn.doubts.has_undescribed = true;
    }

    pub fn take_undescribed(&mut self) -> bool {
        std::mem::take(&mut self.turn.doubts.has_undescribed)
    }
}

/// SET where it can, since a query would take the transaction's snapshot.
fn restore(name: &str, value: &[u8], is_local: bool) -> String {
    let (literal, is_list) =
        (text(value), matches!(name, "search_path" | "temp_tablespaces") || name.ends_with("libraries"));
    if is_list
        || !literal.starts_with('\'')
        || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte))
    {
        return calls(&[set_config(name, Some(value), is_local)]);
    }
    format!("SET {}\"{name}\" = {literal}", if is_local { "LOCAL " } else { "" })
}
