//! Writes messages to the backend, and assumes that they will succeed. Each leaves a note for its reply.
//!
//! Nothing here waits. The flows first get whatever a message needs.

pub mod bind;
pub mod describe;
pub mod effects;
pub mod execute;
pub mod parse;
pub mod refusal;
pub mod search_path;
pub mod simple;
pub mod undo;
pub mod unread;
