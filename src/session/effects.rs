//! Follows what a statement is about to do to its session.

use std::sync::Arc;

use arelay_arel::Command;
use arelay_chain::host::{Assignment, SchemaChange};
use arelay_chain::{Operand, Parameter, Refusal};

use super::Session;
use super::execute::Run;
use super::expect::Expect;
use super::scope::CHAIN;
use super::settings::Change;
use super::watch::Capture;
use crate::protocol::startup::clipped;

/// What a statement will do if it succeeds.
#[derive(Default)]
pub struct Intent {
    changes: Vec<Change>,
    pub captures: Vec<Capture>,
    changes_facts: bool,
    changes_reading: bool,
    undoes: bool,
}

impl Session {
    /// Checks a statement's effects, and changes nothing.
    pub(super) fn intent(&self, run: &Run, parameters: Option<&[Parameter]>) -> Result<Intent, Refusal> {
        let effects = &run.plan.effects;
        let mut intent = Intent {
            changes_facts: effects.opaque,
            changes_reading: effects.opaque || run.chain.is_strict(),
            ..Intent::default()
        };
        if run.plan.hides_detail && !self.assumed.hides_detail {
            intent.changes.push(Change::HideDetail);
        }
        if effects.is_empty() {
            return Ok(intent);
        }
        intent.changes.extend(match effects.command.clone() {
            Some(Command::Begin { isolated }) => {
                [Change::Begin].into_iter().chain(isolated.then_some(Change::Isolate)).collect()
            }
            Some(Command::Commit { chain }) => vec![Change::Commit { chain }],
            Some(Command::PrepareTransaction) if !self.transaction.participants.is_empty() => {
                let refusal =
                    Refusal::unsupported("a transaction that a middleware must see the end of cannot be prepared");
                return Err(self.transaction.participants.iter().fold(refusal, |refusal, (name, _)| refusal.by(name)));
            }
            Some(Command::PrepareTransaction) => vec![Change::Commit { chain: false }],
            Some(Command::Rollback { chain }) => vec![Change::Rollback { chain }],
            Some(Command::Savepoint(name)) => vec![Change::Savepoint(name)],
            Some(Command::Release(name)) => vec![Change::Release(name)],
            Some(Command::RollbackTo(name)) => vec![Change::RollbackTo(name)],
            Some(Command::ResetAll) => vec![Change::ResetAll],
            // It is never part of a transaction.
            Some(Command::DiscardAll) => vec![Change::ResetAll, Change::Commit { chain: false }],
            Some(Command::Prepare(name)) if run.prepares => {
                self.ledger.admit(&name, self.who.config.limits.prepared_bytes)?;
                return Ok(Intent::default());
            }
            _ => Vec::new(),
        });
        let resets = intent.changes.iter().any(|change| matches!(change, Change::ResetAll));
        let undoes = intent
            .changes
            .iter()
            .any(|change| matches!(change, Change::Commit { .. } | Change::Rollback { .. } | Change::RollbackTo(_)));
        intent.changes_facts |= resets || (undoes && self.facts_changed) || effects.schema != SchemaChange::None;
        (intent.changes_reading, intent.undoes) = (intent.changes_reading || resets || undoes, undoes);
        for assignment in &effects.assignments {
            self.assignment(assignment, run, parameters, &mut intent)?;
        }
        let mut trial = (intent.changes.len() > 2).then(|| self.assumed.clone());
        for change in &intent.changes {
            trial.as_ref().unwrap_or(&self.assumed).admit(change)?;
            trial.iter_mut().for_each(|trial| trial.apply(change));
        }
        Ok(intent)
    }

    fn assignment(
        &self,
        assignment: &Assignment,
        run: &Run,
        parameters: Option<&[Parameter]>,
        intent: &mut Intent,
    ) -> Result<(), Refusal> {
        let unreadable = || {
            let refusal = Refusal::unsupported("arelay cannot follow this change to the context");
            refusal.hint("Use SET, or SELECT set_config(name, value, is_local) as a statement of its own.")
        };
        let scope = self.scope(run.comment);
        // The outer None is a value that is not known, and the inner one a null.
        let text = |operand: &Operand| match operand {
            Operand::Parameter(number) => {
                let parameter = parameters?.get(number.checked_sub(1)?)?;
                let untyped = || {
                    parameter
                        .value
                        .as_deref()
                        .filter(|_| parameter.type_oid == 0)
                        .map(|value| String::from_utf8_lossy(value).into_owned())
                };
                if parameter.value.is_none() { Some(None) } else { parameter.text().or_else(untyped).map(Some) }
            }
            _ => Some(run.plan.text(operand, run.source, &scope).map(String::from)),
        };
        let name = text(&assignment.name).ok_or_else(unreadable)?.unwrap_or_default().to_ascii_lowercase();
        match name.as_str() {
            "search_path" | "role" | "session_authorization" => intent.changes_facts = true,
            "client_encoding" | "standard_conforming_strings" => intent.changes_reading = true,
            _ if name.contains("transaction") || name == "session characteristics" => {
                intent.changes.push(Change::Isolate)
            }
            _ => {}
        }
        intent.changes_facts |= self.who.config.has_facts
            && !name.contains('.')
            && !name.starts_with("transaction")
            && name != "application_name";
        let Some(key) = self.who.config.key_of(&name) else { return Ok(()) };
        let local = assignment.local.as_ref().and_then(text).ok_or_else(unreadable)?.is_some_and(|flag| is_true(&flag));
        match (assignment.value.as_ref().filter(|_| assignment.once).and_then(text), assignment.column) {
            (Some(value), _) => {
                self.who.check(key, value.as_deref())?;
                intent.changes.push(Change::Set { key: key.into(), value: value.map(Arc::from), local });
            }
            (None, Some(column)) if key != CHAIN => {
                // Whatever it computes is taken to differ from a fixed value.
                self.who.check(key, Some("\0"))?;
                self.assumed.admit(&Change::Set { key: key.into(), value: Some("".into()), local })?;
                intent.captures.push(Capture { column, key: key.into(), local, value: None });
            }
            (None, None) if run.source.is_session_control() => {
                return Err(Refusal::invalid(format!("SET {name} takes only one argument")));
            }
            _ => return Err(unreadable()),
        }
        Ok(())
    }

    /// Assumes that the statement will succeed, and notes on `expect` what to do when that is known.
    pub(super) fn assume(&mut self, run: &Run, intent: Intent, expect: &mut Expect) {
        let effects = &run.plan.effects;
        self.reading.stale |= intent.changes_reading;
        if !effects.is_empty() {
            self.local_path.doubt();
        }
        if intent.changes_facts {
            self.forget_facts();
            (self.facts_changed, self.unsettled) = (true, true);
        }
        if effects.schema != SchemaChange::None || (intent.undoes && self.schema_change != SchemaChange::None) {
            self.view.restart_own(true);
            self.schema_change = self.schema_change.max(effects.schema);
        }
        let closed = match &effects.command {
            Some(Command::Deallocate(Some(name))) => vec![self.ledger.close(clipped(name))],
            Some(Command::Deallocate(None) | Command::DiscardAll) => self.ledger.close_all(),
            _ => Vec::new(),
        };
        if intent.changes.is_empty() && closed.is_empty() {
            return;
        }
        // The client's BEGIN takes over the proxy's, and must not be warned of it.
        expect.rare().quiet = self.assumed.hidden && matches!(effects.command, Some(Command::Begin { .. }));
        for change in &intent.changes {
            if matches!(change, Change::Rollback { .. } | Change::RollbackTo(_)) || self.assumed.failed {
                self.spoil_transaction();
            }
            self.assumed.apply(change);
            if let Change::Set { key, value: Some(_), .. } = change {
                self.who.see(key);
            }
        }
        (self.unsettled, self.stamp) = (true, self.stamp + 1);
        expect.rare().changes = intent.changes;
        expect.rare().undo.extend(closed);
    }
}

/// As the server reads a boolean, in text or as the one byte of the binary format.
fn is_true(text: &str) -> bool {
    let word = text.trim().to_ascii_lowercase();
    !word.is_empty()
        && ("true".starts_with(&word) || "yes".starts_with(&word) || matches!(word.as_str(), "on" | "1" | "\u{1}"))
}
