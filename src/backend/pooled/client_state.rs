//! What a client of a pool has set and left, so that any connection can be made its own. It knows nothing of sockets.
//!
//! Between checkouts, `values` is the whole truth about the client's settings. During one the connection is, and
//! `unchecked` says what to ask it before it is given back. Those questions only help the client keep its state. What
//! keeps it from others is the reset that follows any code which is not proved clean.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arelay_arel::TokenKind;
use arelay_chain::Source;
use arelay_chain::host::{Plan, SideEffects, dotted_words};

use super::constants::READING;
use crate::backend::{Assigned, ClientStatements, ParseDependency};
use crate::pool::{Owner, PooledConnection, Prelude, Reason};
use crate::protocol::request::OWN_NAME;
use crate::upstream::settings::{calls, set_config, text};
use crate::upstream::{Pipeline, Reported, Values};

/// A client that goes past these keeps its connection.
const MOST_NAMES: usize = 256;
const MOST_BYTES: usize = 1 << 20;

pub struct ClientState {
    /// What RESET gives.
    login: Values,
    values: Values,
    /// The custom settings that exist for it, and those that it has looked for in vain.
    custom: Vec<String>,
    unknown: Vec<String>,
    /// Stands for its last checkout that may have used a sequence.
    sequences: u64,
    /// Stands for what unproven code has left on its last connection. Nothing if that has run none.
    residue: Option<u64>,
    checkout: Checkout,
}

/// What holds for the time with one connection.
#[derive(Default)]
struct Checkout {
    unchecked: Unchecked,
    /// The server was asked in vain, and nothing has run since.
    is_stuck: bool,
    pins: BTreeSet<Reason>,
    has_used_sequences: bool,
    has_run_unproven_code: bool,
    /// It may have set custom settings whose names nobody knows.
    has_run_suspect_code: bool,
    /// The settings by which constants are read may differ from those reported.
    may_read_otherwise: bool,
    has_tied_statements: bool,
    /// A function has prepared some.
    has_unseen_statements: bool,
}

/// What statements may have done, and the server has not been asked about.
#[derive(Default)]
pub struct Unchecked {
    pub side_effects: SideEffects,
    /// Settings that statements have named.
    pub names: BTreeSet<String>,
    /// Words of unseen code that could be the names of custom settings.
    pub guesses: BTreeSet<String>,
    has_undescribed: bool,
    /// Unproven code has run since the settings in `[pool] follow` were last asked for.
    may_have_followed: bool,
}

/// What the server has said that the client left. Each part is there only if it was asked about.
#[derive(Default)]
pub struct Leftovers {
    pub pins: Vec<(Reason, bool)>,
    pub has_temporary_schema: bool,
    pub statements: Option<Vec<Vec<u8>>>,
    pub named: Settings,
    /// Those in `pg_settings`, without a value where the session has not set it.
    pub listed: Option<Settings>,
    /// Those among them that only some roles may set.
    pub restricted: Vec<String>,
}

pub type Settings = BTreeMap<String, Option<Vec<u8>>>;

pub fn is_custom(name: &str) -> bool {
    name.contains('.')
}

/// The settings that outlast a transaction, for a name in SET.
pub fn lasting_names(name: &str) -> Vec<&str> {
    match name {
        "session characteristics" => {
            vec!["default_transaction_isolation", "default_transaction_read_only", "default_transaction_deferrable"]
        }
        "role" | "session_authorization" => vec!["role", "session_authorization"],
        _ if name.starts_with("transaction") && name != "transaction_timeout" && !is_custom(name) => Vec::new(),
        _ => vec![name],
    }
}

impl ClientState {
    pub fn new(values: Values) -> Self {
        Self {
            custom: values.iter().map(|(name, _)| name.to_owned()).filter(|name| is_custom(name)).collect(),
            unknown: Vec::new(),
            login: values.clone(),
            values,
            sequences: 0,
            residue: None,
            checkout: Checkout::default(),
        }
    }

    pub fn custom(&self) -> &[String] {
        &self.custom
    }

    pub fn unknown(&self) -> &[String] {
        &self.unknown
    }

    pub fn unchecked(&self) -> &Unchecked {
        &self.checkout.unchecked
    }

    /// The settings by which constants are read now, if they are known to be the reported ones.
    pub fn reading<'a>(&self, reported: &'a Reported) -> Option<&'a Reported> {
        (!self.checkout.may_read_otherwise).then_some(reported)
    }

    /// What gives the client the settings of its connection string again, if it has any.
    pub fn login_settings(&self) -> Option<String> {
        let changes = Values::default().changes_to(&self.login);
        (!changes.is_empty()).then(|| calls(&changes))
    }

    fn as_owner(&self) -> Owner<'_> {
        Owner { values: &self.values, custom: &self.custom, sequences: self.sequences, residue: self.residue }
    }

    pub fn prelude_for(&self, connection: &mut PooledConnection, most_statements: usize, changes: u64) -> Prelude {
        connection.note_catalog_changes(changes);
        connection.prelude(&self.as_owner(), most_statements)
    }

    /// `prelude` is what was sent ahead of its messages, if any were sent.
    pub fn end_checkout(&mut self, connection: &mut PooledConnection, prelude: Option<&Prelude>) {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let checkout = std::mem::take(&mut self.checkout);
        let Some(prelude) = prelude else { return };
        if checkout.has_used_sequences {
            self.sequences = NEXT.fetch_add(1, Relaxed);
        }
        self.residue = match checkout.has_run_unproven_code {
            true => Some(NEXT.fetch_add(1, Relaxed)),
            false if prelude.resets => None,
            false => connection.residue(),
        };
        if checkout.has_run_suspect_code {
            connection.note_unnamed_custom();
        }
        connection.note_use(&self.as_owner(), checkout.has_used_sequences);
    }

    /// The connection has state that no other could be given, so it leaves the pool and ends with the client.
    pub fn keep_for_itself(&mut self, connection: &mut PooledConnection) {
        self.pin_for_good();
        connection.leave_pool();
    }

    /// For a checkout in which nothing ran.
    pub fn forget_checkout(&mut self) {
        self.checkout = Checkout::default();
    }

    /// Why it must keep its connection.
    pub fn pin_reason(&self) -> Option<Reason> {
        self.checkout.pins.first().copied().or(self.checkout.is_stuck.then_some(Reason::Unknown))
    }

    fn set_pin(&mut self, reason: Reason, holds: bool) {
        if holds {
            self.checkout.pins.insert(reason);
        } else {
            self.checkout.pins.remove(&reason);
        }
    }

    pub fn pin_for_good(&mut self) {
        self.set_pin(Reason::Lasting, true);
    }
}

/// What statements do.
impl ClientState {
    /// For a statement that is about to be sent.
    #[inline]
    pub fn note_statement(&mut self, plan: &Plan, source: Source) {
        self.checkout.is_stuck = false;
        if plan.side_effects().is_empty() {
            return;
        }
        self.note_side_effects(plan.side_effects());
        if plan.side_effects().contains(SideEffects::SETTINGS) {
            let constants = source.tokens_outside_lists().filter(|token| token.is_constant());
            let in_text = constants.flat_map(|token| dotted_words(token.text(source.sql)));
            let guesses = &mut self.checkout.unchecked.guesses;
            let room = MOST_NAMES.saturating_sub(guesses.len());
            guesses.extend(plan.named_settings().iter().cloned().chain(in_text).take(room));
        }
    }

    pub fn has_run_unproven_code(&self) -> bool {
        self.checkout.has_run_unproven_code
    }

    /// Has these custom settings asked for, if unproven code may have changed them.
    pub fn follow(&mut self, names: &[String]) {
        let unchecked = &mut self.checkout.unchecked;
        if std::mem::take(&mut unchecked.may_have_followed) {
            unchecked.guesses.extend(names.iter().cloned());
        }
    }

    /// The server has answered all that it was sent, and so has reported each change to how it reads constants.
    #[inline]
    pub fn note_reports_are_current(&mut self) {
        self.checkout.may_read_otherwise = false;
    }

    /// The server has reported a setting that the client has not been told of.
    pub fn note_changed_reports(&mut self) {
        if self.checkout.unchecked.may_have_followed {
            self.checkout.unchecked.side_effects |= SideEffects::SETTINGS;
        }
    }

    pub fn note_side_effects(&mut self, effects: SideEffects) {
        let is_unproven = effects.contains(SideEffects::UNPROVEN);
        self.checkout.has_run_unproven_code |= is_unproven;
        self.checkout.unchecked.may_have_followed |= is_unproven;
        self.checkout.has_run_suspect_code |= is_unproven && effects.contains(SideEffects::SETTINGS);
        self.checkout.has_used_sequences |= is_unproven || effects.contains(SideEffects::SEQUENCES);
        self.checkout.may_read_otherwise |= effects.contains(SideEffects::SETTINGS);
        if effects.contains(SideEffects::LASTING) {
            self.pin_for_good();
        }
        let findable = SideEffects::UNSEEN_CODE.difference(SideEffects::SEQUENCES | SideEffects::UNPROVEN);
        self.checkout.unchecked.side_effects |= effects & findable;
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
            self.checkout.may_read_otherwise |= READING.iter().any(|reading| reading.eq_ignore_ascii_case(name));
            if *is_reset
                && (is_in_block || !is_local)
                && let Some(value) = self.login.get(name)
            {
                restored.push(restore(name, value, *is_local));
            }
            let is_new = is_custom(name) && !self.custom.contains(name);
            let is_too_many = self.checkout.unchecked.names.len() >= MOST_NAMES;
            if name == "seed" || !name.is_ascii() || name.len() > 1024 || is_too_many {
                self.pin_for_good();
            } else if !is_local || is_new {
                self.checkout.unchecked.names.extend(lasting_names(name).into_iter().map(str::to_owned));
                self.note_side_effects(if *is_certain { SideEffects::empty() } else { SideEffects::SETTINGS });
            }
        }
        restored
    }

    /// A setting that was named may be one that cannot be set, so only the server's own list can be trusted.
    pub fn note_error(&mut self) {
        if !self.checkout.unchecked.names.is_empty() {
            self.checkout.unchecked.side_effects |= SideEffects::SETTINGS;
        }
    }

    pub fn note_undescribed(&mut self) {
        self.checkout.unchecked.has_undescribed = true;
    }

    pub fn take_undescribed(&mut self) -> bool {
        std::mem::take(&mut self.checkout.unchecked.has_undescribed)
    }

    /// It has prepared a statement that cannot be prepared again.
    pub fn note_tied_statement(&mut self) {
        self.checkout.has_tied_statements = true;
    }

    pub fn note_closed_statement(&mut self) {
        if self.checkout.pins.contains(&Reason::Statement) {
            self.checkout.unchecked.side_effects |= SideEffects::STATEMENTS;
        }
    }

    pub fn follow_tied_statements(&mut self, statements: &impl ClientStatements) {
        let has_tied = self.checkout.has_tied_statements
            && statements.named_definitions().any(|own| matches!(own.dependency(), ParseDependency::Connection));
        self.set_pin(
            Reason::Statement,
            has_tied || self.checkout.has_unseen_statements || statements.has_unread_unnamed(),
        );
    }
}

/// What the server says that they did.
impl ClientState {
    #[inline]
    pub fn is_worth_asking(&self) -> bool {
        let Checkout { unchecked, is_stuck, .. } = &self.checkout;
        let has_names = !unchecked.names.is_empty() || !unchecked.guesses.is_empty();
        !is_stuck && (!unchecked.side_effects.is_empty() || has_names || unchecked.has_undescribed)
    }

    /// The client keeps its connection until the server can be asked.
    pub fn give_up_asking(&mut self) {
        self.checkout.is_stuck = true;
    }

    pub fn learn<N: Default>(
        &mut self,
        found: Leftovers,
        connection: &mut PooledConnection,
        pipeline: &mut Pipeline<N>,
    ) {
        for (reason, holds) in found.pins {
            self.set_pin(reason, holds);
        }
        if let Some(names) = found.statements {
            self.learn_statements(&names, pipeline);
        }
        // A function has set it with its owner's rights, so the client's user could not set it again.
        let is_by_function = |name: &String| {
            let value = found.listed.as_ref().and_then(|listed| listed.get(name)?.as_deref());
            let is_own = self.checkout.unchecked.names.contains(name) && self.values.get("role").is_none();
            value.is_some() && value != self.values.get(name) && !is_own
        };
        if !connection.was_superuser() && found.restricted.iter().any(is_by_function) {
            self.keep_for_itself(connection);
        }
        self.learn_settings(found.named, found.listed, connection);
        // The schema's name is part of the session info, and temp_buffers can no longer be set.
        if found.has_temporary_schema {
            connection.forbid_reuse();
        }
        self.checkout.unchecked = Unchecked::default();
    }

    fn learn_statements<N: Default>(&mut self, raw_names: &[Vec<u8>], pipeline: &mut Pipeline<N>) {
        let names = raw_names.iter().map(|name| pipeline.text_rules().name(name).into_owned());
        let names: BTreeSet<_> = names.filter(|name| name != OWN_NAME).collect();
        let Some(cache) = pipeline.copies_mut().cache() else { return };
        self.checkout.has_unseen_statements = names.iter().any(|name| !cache.may_have(name));
        let gone: Vec<_> = cache.names().filter(|name| !names.contains(*name)).cloned().collect();
        for name in gone {
            pipeline.copies_mut().forget(&name);
        }
    }

    fn learn_settings(&mut self, named: Settings, listed: Option<Settings>, connection: &mut PooledConnection) {
        let mut values = if listed.is_some() { Values::default() } else { self.values.clone() };
        for (name, value) in listed.iter().flatten().filter(|(name, _)| !lasting_names(name).is_empty()) {
            values.set(name, value.as_deref());
        }
        for (name, value) in
            named.iter().filter(|(name, _)| listed.as_ref().is_none_or(|listed| !listed.contains_key(*name)))
        {
            let Some(value) = value else { continue };
            if is_custom(name) {
                connection.add_custom(name);
                // An empty one may be only what another client has left.
                if value.is_empty() && !self.checkout.unchecked.names.contains(name) && self.values.get(name).is_none()
                {
                    continue;
                }
                self.add_custom(name);
            }
            values.set(name, Some(value.as_slice()).filter(|value| !connection.had_at_first(name, value)));
        }
        // What it sets as a superuser, the pool's own user could neither set again nor reset.
        if connection.has_become_superuser() || values.bytes() > MOST_BYTES || values.iter().count() > 2 * MOST_NAMES {
            self.pin_for_good();
        } else if values != self.values {
            self.values = values;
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
            self.pin_for_good();
        }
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
