use std::fmt;

/// Why a statement could not be read, changed or printed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The parser rejects the text. `position` counts characters from 1, as PostgreSQL does.
    Syntax { message: String, position: Option<usize> },
    /// The statement nests deeper than the parser can go.
    TooDeep,
    /// The operation has no correct result on this form.
    Unsupported(String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn unsupported(message: impl Into<String>) -> Self {
        Self::Unsupported(message.into())
    }

    pub(crate) fn syntax(message: impl Into<String>) -> Self {
        Self::Syntax { message: message.into(), position: None }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Syntax { message, .. } | Self::Unsupported(message) => f.write_str(message),
            Self::TooDeep => f.write_str("the statement is nested too deeply"),
        }
    }
}

impl std::error::Error for Error {}
