//! The ways in which handling a message can end early.

use std::sync::Arc;

use arelay_chain::{Refusal, sqlstate};

use crate::protocol::reply::{self, ErrorResponse};

pub type Flow<T = ()> = Result<T, Stop>;

/// Why the message at hand goes no further.
pub enum Stop {
    Refused(Box<Refusal>),
    /// The proxy's parser rejects this text. The server's own error for it is the better one.
    Unparsable(Box<Refusal>, Arc<str>),
    /// The server failed something that the proxy sent on its behalf.
    Failed(ErrorResponse),
    /// An earlier statement failed, and the client has been told.
    Skipped,
    /// The session is over. The client gets this as a FATAL error, if it can still be told.
    End(Option<Box<Refusal>>),
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(Box::new(refusal))
    }
}

impl From<ErrorResponse> for Stop {
    fn from(error: ErrorResponse) -> Self {
        Self::Failed(error)
    }
}

impl Stop {
    pub fn fatal(code: &'static str, message: impl Into<String>) -> Self {
        Self::End(Some(Box::new(Refusal::new(code, message))))
    }

    pub fn in_failed_transaction() -> Self {
        Refusal::new(sqlstate::IN_FAILED_SQL_TRANSACTION, "current transaction is aborted").into()
    }

    pub fn malformed() -> Self {
        Refusal::new(sqlstate::PROTOCOL_VIOLATION, "invalid message format").into()
    }

    pub fn out_of_step() -> Self {
        Self::fatal(sqlstate::PROTOCOL_VIOLATION, reply::UNEXPECTED)
    }

    /// Marks the parser's refusal of `text` as one that the server should word.
    pub fn about_text(self, text: &Arc<str>) -> Self {
        match self {
            Self::Refused(refusal) if refusal.code == sqlstate::SYNTAX_ERROR && refusal.middleware.is_none() => {
                Self::Unparsable(refusal, text.clone())
            }
            other => other,
        }
    }
}
