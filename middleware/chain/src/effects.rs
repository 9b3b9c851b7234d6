//! What a statement does to its session, as far as the proxy must follow it.

use arelay_arel::{Argument, Command, Edits, Expr, Kind, Literal, Names, Statement, Utility, functions::call};

use crate::{Operand, Refusal, Scan, Source};

/// A `SET`, a `RESET` or a call of `set_config`.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub name: Operand,
    /// None where only the server can compute it. A null resets.
    pub value: Option<Operand>,
    pub local: Option<Operand>,
    /// The result column that has the value, in each row.
    pub column: Option<usize>,
    /// Whether it happens exactly once if the statement succeeds.
    pub once: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum SchemaChange {
    #[default]
    None,
    /// Only this session can see it.
    Temporary,
    Shared,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Effects {
    /// Any command but `Set`, which is among the assignments.
    pub command: Option<Command>,
    pub assignments: Vec<Assignment>,
    pub schema: SchemaChange,
    /// It runs code, or sets a setting, that the proxy cannot see.
    pub opaque: bool,
    /// It may make the server wait for COPY data.
    pub copies: bool,
    /// `EXPLAIN (ARELAY)`.
    pub explains: bool,
}

impl Effects {
    /// What the words alone tell.
    pub(crate) fn of_words(source: Source) -> Self {
        let defines = source.starts_with(&["create", "alter", "drop", "do", "grant", "revoke", "import", "reassign"]);
        let mut words = source.tokens_outside_lists().map(|token| token.text(source.sql));
        let is = |word: &str, among: &[&str]| among.iter().any(|other| word.eq_ignore_ascii_case(other));
        let schema = match words.nth(1) {
            Some(second) if defines && is(second, &["temp", "temporary"]) => SchemaChange::Temporary,
            Some(second) if source.starts_with(&["commit"]) && is(second, &["prepared"]) => SchemaChange::Shared,
            _ if defines => SchemaChange::Shared,
            _ if source.starts_with(&["discard"]) => SchemaChange::Temporary,
            _ if source.starts_with(&["select"]) && words.any(|word| is(word, &["into"])) => SchemaChange::Shared,
            _ => SchemaChange::None,
        };
        Self {
            schema,
            // An UPDATE of pg_settings is a SET.
            opaque: source.starts_with(&["do", "call"])
                || (!source.starts_with(&["select"]) && source.may_mention("pg_settings")),
            copies: source.starts_with(&["copy"]),
            ..Self::default()
        }
    }

    /// Whether only the tree can tell the rest.
    pub(crate) fn need_tree(source: Source) -> bool {
        let executes = source.starts_with(&["create"]) && source.may_mention("execute");
        source.is_session_control()
            || source.starts_with(&["prepare", "execute", "explain"])
            || executes
            || source.may_mention("set_config")
    }

    /// Adds what the tree tells, and returns the locations of the constants whose values were taken.
    pub(crate) fn read(&mut self, statement: &Statement, scan: &Scan) -> Vec<i32> {
        let mut taken = Vec::new();
        let mut operand = |argument: &Argument| match argument {
            Argument::Constant(value, location) => {
                Some(scan.literal_at(*location).map(Operand::Literal).unwrap_or_else(|| {
                    taken.push(*location);
                    value.clone().into()
                }))
            }
            Argument::Parameter(number) => Some(Operand::Parameter(*number)),
            Argument::Computed => None,
        };
        match statement.command() {
            Command::Set { name, values, local } => {
                let value = match values.as_slice() {
                    [] => Some(Literal::Null.into()),
                    [value] => operand(value),
                    _ => None,
                };
                let (name, local) = (Literal::Text(name).into(), Some(Literal::Boolean(local).into()));
                self.assignments.push(Assignment { name, value, local, column: None, once: true });
            }
            Command::Other => {}
            command => self.command = Some(command),
        }
        // A definition runs later, if ever, and then as code that the proxy cannot see.
        let calls = if is_definition(statement) { Vec::new() } else { statement.set_configs() };
        for call in &calls {
            match operand(&call.name) {
                Some(name) => {
                    let (value, local) = (operand(&call.value), operand(&call.local));
                    self.assignments.push(Assignment { name, value, local, column: call.column, once: call.once });
                }
                None => self.opaque = true,
            }
        }
        if self.schema == SchemaChange::None && statement.root().stores_result() {
            self.schema = SchemaChange::Shared;
        }
        taken
    }

    pub fn is_empty(&self) -> bool {
        self.command.is_none() && self.assignments.is_empty() && self.schema == SchemaChange::None && !self.opaque
    }
}

fn is_definition(statement: &Statement) -> bool {
    matches!(statement.root().utility(), Some(Utility::CreateView | Utility::CreateRule | Utility::CreateFunction))
}

/// Makes the server refuse a computed setting name that would change the context or what names mean.
/// Later calls in the same pipeline are read on the assumption that neither changed.
pub(crate) fn guard_computed_names(statement: &mut Statement) -> Result<(), Refusal> {
    let calls = statement.query().kind(Kind::Function).name("set_config").all();
    if calls.iter().any(|call| call.arguments().iter().any(|argument| argument.named_argument().is_some())) {
        return Err(Refusal::unsupported("set_config cannot be followed with named arguments"));
    }
    let refusal = Refusal::unsupported("set_config needs a constant or a parameter as the name of a custom setting");
    let names = Names::default();
    let mut edits = Edits::new(&names);
    for computed in statement.set_configs().iter().filter(|call| call.name == Argument::Computed) {
        edits.replace(&computed.name_path, |name| {
            let plain = call("pg_catalog.substring", [name, Expr::from("^[^.]*$")]);
            arelay_arel::functions::coalesce([plain, refusal.raise()])
        });
    }
    Ok(edits.apply(statement)?)
}
