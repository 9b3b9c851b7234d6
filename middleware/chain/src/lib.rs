//! The contract between arelay and its middlewares.
//!
//! A [`Middleware`] rewrites a statement once for each shape, and may act on each execution. This page has what
//! its author needs, and [`host`] what only the proxy does.
//!
//! ```
//! use arelay_arel::{Expr, Statement};
//! use arelay_chain::{Chain, Context, Link, Middleware, Refusal};
//!
//! struct NewestFirst;
//!
//! impl Middleware for NewestFirst {
//!     fn rewrite(&self, statement: &mut Statement, _: &mut Context) -> Result<(), Refusal> {
//!         Ok(statement.change_select(|select| select.reorder([Expr::column("id").desc()]))?)
//!     }
//! }
//!
//! let chain = Chain::default().append([Link::new("newest_first", NewestFirst)])?;
//! assert_eq!(chain.rewrite("SELECT * FROM posts", &[])?, "SELECT * FROM posts ORDER BY id DESC");
//! # Ok::<(), Refusal>(())
//! ```

mod blocking;
mod budget;
mod catalog;
mod chain;
mod comment;
mod context;
mod copied;
mod effects;
mod execution;
pub mod host;
mod inspection;
mod log_queue;
mod middleware;
mod operator;
mod options;
mod outline;
mod plan;
mod policy;
mod redact;
mod refusal;
mod registry;
mod request;
mod run;
mod scan;
mod sequel;
mod server_error;
mod shapes;
mod template;
mod traces;
mod value;

pub use blocking::{blocking, lock, make_way};
pub use chain::{Chain, Link};
pub use context::{Context, Values};
pub use execution::{
    Action, Answer, Ask, Execution, Observer, Outcome, Parameter, Participant, Progress, Question, Transaction,
};
pub use host::Moment;
pub use inspection::{Inspection, is_near};
pub use log_queue::write_log;
pub use middleware::{Middleware, PathRule, Probe, Traits};
pub use options::{Options, nearest, read_text};
pub use plan::Operand;
pub use policy::{Coverage, Gap, Policy, needs_expanding};
pub use redact::{redact, redact_into, redact_message};
pub use refusal::Refusal;
pub use registry::Registry;
pub use scan::Source;
pub use sequel::Sequel;
pub use server_error::ServerError;
pub use value::{Field, Row, Rows, types};

// Programs were written with these paths.
#[doc(hidden)]
pub use host::{
    Assignment, Catalog, Counters, Document, Effects, Facts, Fault, Finding, Found, Holes, Limits, Operator,
    OperatorKind, Plan, READ_ONLY_KEYS, Request, Scan, SchemaChange, Shapes, Step, View, Wanted, comment_pairs,
    guarded, step_aside_with,
};
use host::{Flaw, RowCap, Survey};
