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

mod accept;
mod admin;
mod backend;
mod catalog;
mod commands;
mod config;

#[cfg(feature = "fuzz")]
pub mod fuzz;
mod insight;
mod net;
mod pool;
mod protocol;
mod session;
mod upstream;

use arelay_chain::lock;

pub use arelay_arel as arel;
pub use arelay_builtin as builtin;
pub use arelay_chain as chain;
pub use commands::main;

/// The examples in these pages are compiled and run.
#[cfg(doctest)]
#[doc = concat!(include_str!("../docs/builder.md"), include_str!("../docs/writes.md"))]
struct Manual;
