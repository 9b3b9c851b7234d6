//! Middleware for PostgreSQL: a proxy that runs each statement through a chain of rewrites and policies.
//!
//! A binary that registers its own middleware beside the built-in ones is the same proxy:
//!
//! ```no_run
//! struct Mine;
//!
//! impl arelay::chain::Middleware for Mine {}
//!
//! fn main() -> std::process::ExitCode {
//!     arelay::main(arelay::builtin::registry().register("mine", |_| Mine))
//! }
//! ```

mod catalog;
mod commands;
mod config;
mod connect;
#[cfg(feature = "fuzz")]
pub mod fuzz;
mod protocol;
mod server;
mod session;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use arelay_arel as arel;
pub use arelay_builtin as builtin;
pub use arelay_chain as chain;
pub use commands::main;

/// A panic in one session must not take down the others that share a lock with it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
