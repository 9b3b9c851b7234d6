//! The execution stage: what a middleware can do each time that a statement runs.

use std::any::Any;
use std::borrow::Cow;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use arelay_arel::Literal;

use crate::catalog::Moment;
use crate::redact::may_hold_password;
use crate::{Chain, Field, Link, Operand, Plan, Refusal, Row, Rows, Source, Values, View, guarded, types, value};

/// One run of a statement, on its way to the server.
pub struct Execution<'a> {
    /// The client's text.
    pub source: Source<'a>,
    /// The text that the server gets.
    pub sql: &'a str,
    /// None if they are too large to hold.
    pub parameters: Option<&'a [Parameter<'a>]>,
    /// The format codes that the client gave for the result.
    pub formats: &'a [i16],
    /// Set if the statement will not run.
    pub refusal: Option<&'a Refusal>,
    pub transaction: &'a mut Transaction,
    pub plan: &'a Plan,
    pub values: &'a dyn Values,
    pub view: &'a View,
    pub chain: &'a Chain,
    /// The place in the chain of the middleware that is being asked.
    pub link: usize,
}

/// A bound value.
#[derive(Clone, Debug)]
pub struct Parameter<'a> {
    /// Zero where the type is left to the server and has not been described.
    pub type_oid: u32,
    pub binary: bool,
    pub value: Option<Cow<'a, [u8]>>,
}

impl Parameter<'_> {
    /// The value as text. None for a null, and for a binary value of a type that is not understood.
    pub fn text(&self) -> Option<String> {
        value::decode(self.type_oid, self.binary, self.value.as_deref()?)
    }
}

/// What a middleware wants done with an execution.
pub enum Action {
    Pass,
    /// Send it to the server, and show me the result.
    Observe(Box<dyn Observer>),
    /// Give the client this, and do not ask the server.
    Answer(Answer),
    /// First run queries of my own on the client's connection.
    Ask(Ask),
}

/// What [`crate::extension::Extension::execute_async`] has come to.
#[non_exhaustive]
pub enum Progress {
    Done(Action),
    /// The session waits for this, and its thread serves other clients meanwhile. It runs in tokio, without timers.
    Wait(Pin<Box<dyn Future<Output = Progress> + Send>>),
    /// The catalog may have changed up to this moment. The proxy checks it, and says when the plan and the middleware's
    /// fact have then been confirmed. None if they no longer hold.
    Confirm(Moment, Box<dyn FnOnce(Option<Moment>) -> Progress + Send>),
}

/// Sees one result on its way back. Observers run in the reverse order of the chain.
pub trait Observer: Send {
    /// Whether [`Observer::row`] should be called. Rows that nobody wants are relayed without a look.
    fn wants_rows(&self) -> bool {
        false
    }

    /// False if [`Outcome::fields`] is of no use to it, which spares reading them.
    fn wants_fields(&self) -> bool {
        true
    }

    /// May change values. An error fails the statement and its transaction.
    fn row(&mut self, _fields: &[Field], _row: &mut Row) -> Result<(), Refusal> {
        Ok(())
    }

    fn finish(&mut self, _outcome: &Outcome) {}
}

/// How an execution ended.
#[derive(Default)]
pub struct Outcome<'a> {
    /// Empty unless an observer wanted rows.
    pub fields: &'a [Field],
    /// Such as `UPDATE 3`. None after an error, or if the client did not fetch to the end.
    pub tag: Option<&'a str>,
    /// The SQLSTATE and the message.
    pub error: Option<(&'a str, &'a str)>,
    pub duration: Duration,
}

impl Outcome<'_> {
    /// The count in the tag.
    pub fn rows(&self) -> Option<u64> {
        self.tag?.rsplit_once(' ')?.1.parse().ok()
    }
}

/// A result that the server did not make.
#[derive(Debug, Default)]
pub struct Answer {
    pub fields: Vec<Field>,
    pub rows: Vec<Row>,
    pub tag: String,
    /// True if the fields are exactly those of the server, and the values are in the client's formats.
    /// Otherwise the values are text, and the proxy converts them.
    pub exact: bool,
}

impl Answer {
    /// Rows of text.
    pub fn new(fields: Vec<Field>, rows: Vec<Vec<Option<String>>>) -> Self {
        let rows: Vec<Row> =
            rows.into_iter().map(|row| row.into_iter().map(|value| value.map(String::into_bytes)).collect()).collect();
        Self { fields, tag: format!("SELECT {}", rows.len()), rows, exact: false }
    }
}

/// A query that the client does not see. Its parameters are text.
#[derive(Clone, Debug, Default)]
pub struct OwnQuery {
    pub sql: String,
    pub parameters: Vec<String>,
    /// The result's format codes.
    pub formats: Vec<i16>,
}

/// Queries, and what to do with their results. Those are None if one failed or was too large.
pub struct Ask {
    pub questions: Vec<OwnQuery>,
    pub then: Box<dyn FnOnce(Option<Vec<Rows>>) -> Action + Send>,
}

/// A middleware's part in one transaction.
pub trait Participant: Any + Send + Sync {
    /// Runs once all statements have finished, just before the commit. An error rolls back.
    fn before_commit(&self) -> Result<(), Refusal>;

    /// False while it only wants to know of the end. Its transaction can then be prepared, and commits without a pause.
    fn needs_commit(&self) -> bool {
        true
    }

    /// Queries to run in the transaction before [`Participant::before_commit`]. If one finds a row, the
    /// transaction is rolled back, and the client gets the refusal.
    fn objections(&self) -> Vec<(OwnQuery, Refusal)> {
        Vec::new()
    }

    /// Runs just before [`Participant::after_end`] if the commit is confirmed, and nothing since the
    /// middleware joined has failed or been rolled back.
    fn committed_whole(&self) {}

    /// Runs just before [`Participant::after_end`] if the session ends while the server is at work. A commit that was
    /// sent may then still happen, at any later time.
    fn outcome_unknown(&self) {}

    /// Runs when the transaction is over, however it ended, and before the client hears of a commit.
    /// It gets the middleware's [`crate::extension::Extension::fact`] if that is known to hold still. Its queries
    /// are asked if the session is then idle, and nothing has changed the fact.
    fn after_end(&self, fact: Option<&str>) -> Option<Ask>;
}

/// The transaction that a statement runs in.
#[derive(Default)]
pub struct Transaction {
    /// It has failed, or sees one snapshot throughout, so only the server can answer in it.
    pub is_special: bool,
    /// It was started with BEGIN.
    pub is_block: bool,
    pub participants: Vec<(Arc<str>, Arc<dyn Participant>)>,
}

impl<'a> Execution<'a> {
    /// What `rewrite` gave to [`crate::Context::on_execute`].
    pub fn note<T: Any>(&self) -> Option<&'a T> {
        self.plan.hooks.iter().filter(|hook| hook.link == self.link).find_map(|hook| hook.note.downcast_ref())
    }

    /// A key of the context, after all rewrites.
    pub fn get(&self, key: &str) -> Option<&'a str> {
        match key {
            "original_sql" => Some(self.source.sql),
            _ => self.plan.written.get(key).or_else(|| self.values.get(key)),
        }
    }

    /// The whole context, by key, without `original_sql`.
    pub fn context(&self) -> Vec<(String, String)> {
        let keys: std::collections::BTreeSet<_> =
            self.values.keys().into_iter().chain(self.plan.written.keys()).collect();
        keys.into_iter().filter_map(|key| Some((key.clone(), self.get(&key)?.to_owned()))).collect()
    }

    /// Calls `visit` with each pair of [`Execution::context`], and copies none.
    pub fn visit_context(&self, mut visit: impl FnMut(&str, &str)) {
        match self.values.pairs() {
            Some(pairs) if self.plan.written.is_empty() => {
                for (key, value) in pairs {
                    visit(key, value);
                }
            }
            _ => {
                for (key, value) in self.context() {
                    visit(&key, &value);
                }
            }
        }
    }

    /// The value that an operand has now. A number has the type `int8`, and other constants have none.
    pub fn operand(&self, operand: &'a Operand) -> Option<Parameter<'a>> {
        let type_oid = match operand {
            Operand::Parameter(number) => return self.parameters?.get(number.checked_sub(1)?).cloned(),
            Operand::Literal(index) if !self.plan.as_made(self.source).literal(*index).starts_with('\'') => types::INT8,
            Operand::Constant(Literal::Integer(_) | Literal::Decimal(_)) => types::INT8,
            Operand::Constant(Literal::Boolean(_)) => types::BOOL,
            Operand::Constant(Literal::Bits(_)) => return None,
            _ => 0,
        };
        let value = self.plan.text(operand, self.source, self.values).map(|text| match text {
            Cow::Borrowed(text) => Cow::Borrowed(text.as_bytes()),
            Cow::Owned(text) => Cow::Owned(text.into_bytes()),
        });
        Some(Parameter { type_oid, binary: false, value })
    }

    /// Whether the client wants this column of the result in binary format.
    pub fn is_binary(&self, column: usize) -> bool {
        self.formats.get(if self.formats.len() == 1 { 0 } else { column }) == Some(&1)
    }

    /// Whether the statement's values must stay out of logs, whatever their settings.
    pub fn may_hold_password(&self) -> bool {
        may_hold_password(self.source.sql)
    }

    fn name(&self) -> Option<&'a Arc<str>> {
        self.chain.running().get(self.link).map(|link| &link.name)
    }

    /// The value of this middleware's [`crate::extension::Extension::fact`].
    pub fn fact(&self) -> Option<&'a Arc<str>> {
        self.view.fact(self.name()?)
    }

    /// This middleware's part in the transaction, if it has joined it.
    pub fn participant<T: Participant>(&self) -> Option<Arc<T>> {
        let (_, found) = self.transaction.participants.iter().find(|(name, _)| Some(name) == self.name())?;
        (found.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    /// As [`Execution::participant`], joining first if need be.
    pub fn join<T: Participant>(&mut self, new: impl FnOnce() -> T) -> Arc<T> {
        self.participant().unwrap_or_else(|| {
            let (participant, name) = (Arc::new(new()), self.name().cloned().unwrap_or_default());
            self.transaction.participants.push((name, participant.clone()));
            participant
        })
    }

    /// When the plan and the session info were last known to hold. It is exact only if that is before `enough`.
    pub fn confirmed(&self, enough: Moment) -> Option<Moment> {
        self.view.confirmed_with_session_info(self.plan.basis(), enough)
    }

    /// The middleware at [`Execution::link`], if it takes part in this execution.
    fn taking_part(&self) -> Option<&'a Link> {
        let link = self.chain.running().get(self.link)?;
        let has_hook = self.refusal.is_none() && self.plan.hooks.iter().any(|hook| hook.link == self.link);
        (has_hook || (link.traits.sees_everything && !link.shadow)).then_some(link)
    }

    /// Asks the middleware at [`Execution::link`], if it takes part in this execution.
    pub fn ask_middleware(&mut self) -> Result<Action, Refusal> {
        let Some(link) = self.taking_part() else { return Ok(Action::Pass) };
        guarded(&link.name, || link.middleware.execute(self))
    }

    /// As [`Execution::ask_middleware`], for a caller that can wait.
    pub fn ask_middleware_async(&mut self) -> Result<Progress, Refusal> {
        let Some(link) = self.taking_part() else { return Ok(Progress::Done(Action::Pass)) };
        guarded(&link.name, || link.middleware.execute_async(self))
    }
}
