//! The words that build statements. Values are quoted; raw SQL is explicit, and parsed.

mod association;
mod chain;
mod display;
mod expr;
pub mod functions;
mod operators;
mod ordering;
pub(crate) mod predicates;
pub(crate) mod select;
pub(crate) mod table;
mod window;
pub(crate) mod write;

pub use association::{Association, Associations, Link, Related};
pub use chain::QueryBuilder;
pub use expr::{Expr, Projection, Type};
pub use ordering::Ordering;
pub use select::{Lock, Select};
pub use table::{Cte, Join, JoinKind, Source, Table};
pub use window::{Bound, Window};
pub use write::{Conflict, Delete, Insert, Merge, Update};
