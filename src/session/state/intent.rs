//! Works out what a statement is about to do to its session, and changes nothing.

use std::sync::Arc;

use arelay_arel::Command;
use arelay_chain::host::{Assignment, SchemaChange};
use arelay_chain::{Operand, Parameter, Refusal};

use super::{CHAIN, Change, SessionState};
use crate::backend::Assigned;
use crate::session::statements::Run;
use crate::session::watch::Capture;

/// What a statement will do if it succeeds.
#[derive(Default)]
pub struct Intent {
    pub changes: Vec<Change>,
    pub captures: Vec<Capture>,
    /// It may change the search path, or a middleware's fact.
    pub changes_session_info: bool,
    /// It may change how the server reads SQL.
    pub changes_text_rules: bool,
    /// It may undo earlier statements, as a commit that fails does too.
    pub undoes: bool,
    pub assigned: Vec<Assigned>,
}

/// What the proxy knows of an argument of SET or `set_config`.
enum Argument {
    Unknown,
    Null,
    Text(String),
}

impl Argument {
    fn known(self) -> Option<Option<String>> {
        match self {
            Self::Unknown => None,
            Self::Null => Some(None),
            Self::Text(text) => Some(Some(text)),
        }
    }
}

fn changes_of(command: &Command) -> Vec<Change> {
    match command.clone() {
        Command::Begin { isolated: true } => vec![Change::Begin, Change::Isolate],
        Command::Begin { isolated: false } => vec![Change::Begin],
        Command::Commit { chain } => vec![Change::Commit { chain }],
        Command::PrepareTransaction => vec![Change::Commit { chain: false }],
        Command::Rollback { chain } => vec![Change::Rollback { chain }],
        Command::Savepoint(name) => vec![Change::Savepoint(name)],
        Command::Release(name) => vec![Change::Release(name)],
        Command::RollbackTo(name) => vec![Change::RollbackTo(name)],
        // The default isolation no longer tells that of the open transaction.
        Command::ResetAll => vec![Change::ResetAll, Change::Isolate],
        // It is never part of a transaction.
        Command::DiscardAll => vec![Change::ResetAll, Change::Commit { chain: false }],
        _ => Vec::new(),
    }
}

fn cannot_follow() -> Refusal {
    Refusal::unsupported("arelay cannot follow this change to the context")
        .hint("Use SET, or SELECT set_config(name, value, is_local) as a statement of its own.")
}

/// As the server reads a boolean, in text or as the one byte of the binary format.
fn is_true(text: &str) -> bool {
    let word = text.trim().to_ascii_lowercase();
    !word.is_empty()
        && ("true".starts_with(&word) || "yes".starts_with(&word) || matches!(word.as_str(), "on" | "1" | "\u{1}"))
}

impl Intent {
    #[inline]
    pub fn of(run: Run, parameters: Option<&[Parameter]>, state: &SessionState) -> Result<Self, Refusal> {
        let effects = &run.plan.effects;
        let mut intent = Self {
            changes_session_info: effects.opaque,
            changes_text_rules: effects.opaque || run.chain.is_strict(),
            ..Self::default()
        };
        if run.plan.hides_detail && !state.assumed().hides_detail() {
            intent.changes.push(Change::HideDetail);
        }
        if !effects.is_empty() {
            intent.add_effects(run, parameters, state)?;
        }
        Ok(intent)
    }

    fn add_effects(&mut self, run: Run, parameters: Option<&[Parameter]>, state: &SessionState) -> Result<(), Refusal> {
        let effects = &run.plan.effects;
        if matches!(effects.command, Some(Command::PrepareTransaction))
            && let Some(name) = state.participants().needing_commit()
        {
            let refusal =
                Refusal::unsupported("a transaction that a middleware must see the end of cannot be prepared");
            return Err(refusal.by(name));
        }
        if let Some(command) = &effects.command {
            self.changes.extend(changes_of(command));
        }
        let resets = self.changes.iter().any(|change| matches!(change, Change::ResetAll));
        self.undoes = self
            .changes
            .iter()
            .any(|change| matches!(change, Change::Commit { .. } | Change::Rollback { .. } | Change::RollbackTo(_)));
        self.changes_session_info |= resets || effects.schema != SchemaChange::None;
        self.changes_text_rules |= resets || self.undoes;
        for assignment in &effects.assignments {
            self.add_assignment(assignment, run, parameters, state)?;
        }
        state.assumed().admit_all(&self.changes)
    }

    fn add_assignment(
        &mut self,
        assignment: &Assignment,
        run: Run,
        parameters: Option<&[Parameter]>,
        state: &SessionState,
    ) -> Result<(), Refusal> {
        let text = |operand: &Operand| argument(operand, run, parameters, state).known();
        let name = text(&assignment.name).ok_or_else(cannot_follow)?.unwrap_or_default().to_ascii_lowercase();
        self.add_setting(&name, state);
        self.assigned.push(Assigned {
            name: name.clone(),
            is_local: assignment.local.as_ref().and_then(text).flatten().is_some_and(|flag| is_true(&flag)),
            is_reset: assignment.value.as_ref().and_then(text) == Some(None),
            is_certain: assignment.once,
        });
        let Some(key) = state.config().key_of(&name) else { return Ok(()) };
        let local = assignment.local.as_ref().and_then(text).ok_or_else(cannot_follow)?;
        let local = local.is_some_and(|flag| is_true(&flag));
        let value = if assignment.once { assignment.value.as_ref().and_then(text) } else { None };
        match (value, assignment.column) {
            (Some(value), _) => {
                state.identity().check(key, value.as_deref())?;
                self.changes.push(Change::Set { key: key.into(), value: value.map(Arc::from), local });
            }
            (None, Some(column)) if key != CHAIN => {
                // Whatever it computes is taken to differ from a fixed value.
                state.identity().check(key, Some("\0"))?;
                state.assumed().admit(&Change::Set { key: key.into(), value: Some("".into()), local })?;
                self.captures.push(Capture { column, key: key.into(), local, value: None });
            }
            (None, None) if run.source.is_session_control() => {
                return Err(Refusal::invalid(format!("SET {name} takes only one argument")));
            }
            _ => return Err(cannot_follow()),
        }
        Ok(())
    }

    /// Notes what a change to one of the server's own settings means for the proxy.
    fn add_setting(&mut self, name: &str, state: &SessionState) {
        match name {
            "search_path" | "role" | "session_authorization" => self.changes_session_info = true,
            "client_encoding" | "standard_conforming_strings" => self.changes_text_rules = true,
            _ if name.contains("transaction") || name == "session characteristics" => {
                self.changes.push(Change::Isolate);
            }
            _ => {}
        }
        let may_be_in_a_fact = !name.contains('.') && !name.starts_with("transaction") && name != "application_name";
        self.changes_session_info |= state.config().has_facts && may_be_in_a_fact;
    }
}

fn argument(operand: &Operand, run: Run, parameters: Option<&[Parameter]>, state: &SessionState) -> Argument {
    let Operand::Parameter(number) = operand else {
        let scope = state.scope(run.comment);
        return run.plan.text(operand, run.source, &scope).map_or(Argument::Null, |text| Argument::Text(text.into()));
    };
    let Some(parameter) = number.checked_sub(1).and_then(|index| parameters?.get(index)) else {
        return Argument::Unknown;
    };
    match (&parameter.value, parameter.text()) {
        (None, _) => Argument::Null,
        (_, Some(text)) => Argument::Text(text),
        (Some(value), None) if parameter.type_oid == 0 => Argument::Text(String::from_utf8_lossy(value).into_owned()),
        _ => Argument::Unknown,
    }
}
