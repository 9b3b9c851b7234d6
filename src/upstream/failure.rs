use std::{fmt, io};

use arelay_chain::{Refusal, sqlstate};

use crate::protocol::encoding::Encoding;
use crate::protocol::reply::{ErrorResponse, field};

/// Why a login, or a query on a connection of the proxy's own, has failed.
#[derive(Debug)]
pub enum Failure {
    Refused(Refusal),
    Server(ErrorResponse),
    Io(io::Error),
}

impl Failure {
    /// As a client gets it. `severity` is ERROR or FATAL.
    pub fn into_error(self, severity: &str) -> ErrorResponse {
        let refusal = match self {
            Self::Server(mut error) => {
                error.set(field::LOCALIZED_SEVERITY, severity);
                error.set(field::SEVERITY, severity);
                return error;
            }
            Self::Refused(refusal) => refusal,
            Self::Io(error) => {
                Refusal::new(sqlstate::CONNECTION_FAILURE, format!("the connection failed during login: {error}"))
            }
        };
        ErrorResponse::of(&refusal, severity, Encoding::Utf8)
    }

    pub fn code(&self) -> String {
        match self {
            Self::Refused(refusal) => refusal.code.to_owned(),
            Self::Server(error) => error.code().into_owned(),
            Self::Io(_) => sqlstate::CONNECTION_FAILURE.to_owned(),
        }
    }

    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self::Refused(Refusal::new(code, message))
    }

    pub fn unexpected() -> Self {
        Self::new(sqlstate::PROTOCOL_VIOLATION, "unexpected message during authentication")
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(refusal) => refusal.fmt(f),
            Self::Server(error) => f.write_str(&error.text(field::MESSAGE)),
            Self::Io(error) => error.fmt(f),
        }
    }
}
