use std::fmt;

use crate::sqlstate;
use arelay_arel::{Error, Expr, Lexer, Literal, Node, Strings, Token, functions::call};

/// Why a statement does not run. The client gets it as an ordinary error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The SQLSTATE.
    pub code: &'static str,
    pub message: String,
    pub hint: Option<String>,
    /// The chain fills this in.
    pub middleware: Option<String>,
    /// The character of the statement that it is about, from 1.
    pub position: Option<usize>,
}

/// What starts the name of the setting that [`Refusal::raise`] tries to set.
const RAISED: &str = "arelay|";

impl Refusal {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), hint: None, middleware: None, position: None }
    }

    /// 42501: a policy forbids this.
    pub fn denied(message: impl Into<String>) -> Self {
        Self::new(sqlstate::INSUFFICIENT_PRIVILEGE, message)
    }

    /// 0A000: this form cannot be rewritten correctly.
    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(sqlstate::FEATURE_NOT_SUPPORTED, message)
    }

    /// 22023: a bad chain expression, setting or argument.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(sqlstate::INVALID_PARAMETER_VALUE, message)
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn by(mut self, middleware: &str) -> Self {
        self.middleware.get_or_insert_with(|| middleware.to_owned());
        self
    }

    /// A text expression that fails with this refusal if the server evaluates it. It is for checks that
    /// only the server can make, in a branch of `CASE`.
    ///
    /// SQL has no RAISE. `set_config` is volatile, so it is not evaluated early, and its error quotes the
    /// name that it was given in every language. Version 13 would take a name with a dot, so each is written as `^`.
    pub fn raise(&self) -> Expr {
        let texts = [self.middleware.as_deref(), Some(&self.message), self.hint.as_deref()];
        let [middleware, message, hint] =
            texts.map(|text| text.unwrap_or_default().replace(['|', '^'], "/").replace('.', "^"));
        let name = format!("{RAISED}{}|{middleware}|{message}|{hint}|", self.code);
        call("pg_catalog.set_config", [name.into(), "".into(), Expr::from(true)])
    }

    /// Whether a call is one that [`Refusal::raise`] made.
    pub fn is_raised_by(call: &Node) -> bool {
        let name = call.arguments().first().filter(|name| name.location() == -1).and_then(Node::literal);
        call.name() == Some("set_config") && matches!(name, Some(Literal::Text(name)) if name.starts_with(RAISED))
    }

    /// The refusal that a server's error stands for, if it came from [`Refusal::raise`].
    pub fn raised_in(code: &str, message: &str) -> Option<Self> {
        if !matches!(code, sqlstate::UNDEFINED_OBJECT | sqlstate::INVALID_NAME) {
            return None;
        }
        let (_, rest) = message.split_once(RAISED)?;
        let mut parts = rest.split('|');
        let wanted = parts.next()?;
        let code = [
            sqlstate::INSUFFICIENT_PRIVILEGE,
            sqlstate::FEATURE_NOT_SUPPORTED,
            sqlstate::INVALID_PARAMETER_VALUE,
            sqlstate::RESTRICT_VIOLATION,
            sqlstate::NOT_NULL_VIOLATION,
            sqlstate::FOREIGN_KEY_VIOLATION,
            sqlstate::PROGRAM_LIMIT_EXCEEDED,
        ]
        .into_iter()
        .find(|code| *code == wanted)?;
        let mut next = || parts.next().filter(|part| !part.is_empty()).map(|part| part.replace('^', "."));
        Some(Self { code, middleware: next(), message: next()?, hint: next(), position: None })
    }
}

/// For people: each call that [`Refusal::raise`] made is written as `refuse('42501', 'message')`.
pub fn readable(sql: &str) -> String {
    const CALL: &str = "pg_catalog.set_config(";
    const REST: &str = ", '', true)";
    let (mut shown, mut copied) = (String::new(), 0);
    for token in Lexer::new(sql, Strings::Standard).filter(Token::is_constant) {
        let (before, after) = (sql.get(copied..token.start).unwrap_or_default(), &sql[token.end..]);
        if let Some(before) = before.strip_suffix(CALL)
            && after.starts_with(REST)
            && let Some(refusal) = Refusal::raised_in(sqlstate::UNDEFINED_OBJECT, token.text(sql))
        {
            shown += &format!("{before}refuse('{}', '{}')", refusal.code, refusal.message);
            copied = token.end + REST.len();
        }
    }
    shown + &sql[copied..]
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Syntax { message, position } => Self { position, ..Self::new(sqlstate::SYNTAX_ERROR, message) },
            Error::TooDeep => Self::new(sqlstate::STATEMENT_TOO_COMPLEX, error.to_string())
                .hint("Split the statement, or flatten it."),
            Error::Unsupported(message) => Self::unsupported(message).hint("Write the statement in another form."),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.middleware {
            Some(middleware) => write!(f, "{middleware}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl std::error::Error for Refusal {}
