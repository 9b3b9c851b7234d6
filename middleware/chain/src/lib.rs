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
pub mod extension;
mod follow_up_writes;
pub mod host;
mod inspection;
mod log_queue;
mod middleware;
mod operator;
mod options;
mod outline;
mod plan;
mod policy;
mod reach;
mod redact;
mod refusal;
mod registry;
mod released;
mod request;
mod run;
mod scan;
mod server_error;
mod shapes;
mod side_effects;
pub mod sqlstate;
mod suggestion;
mod template;
mod value;

pub use blocking::{blocking, lock, make_way};
pub use chain::{Chain, Link};
pub use context::{Context, Values};
pub use execution::{
    Action, Answer, Ask, Execution, Observer, Outcome, OwnQuery, Parameter, Participant, Progress, Transaction,
};
pub use follow_up_writes::FollowUpWrites;
pub use host::Moment;
pub use inspection::Inspection;
pub use log_queue::write_log;
pub use middleware::{Middleware, Traits};
pub use options::{Options, read_text};
pub use plan::Operand;
pub use policy::{Coverage, Gap, KeyChange, Ownership, Policy, PolicyKind, needs_expanding};
pub use redact::{redact, redact_into, redact_message};
pub use refusal::Refusal;
pub use registry::Registry;
pub use scan::Source;
pub use server_error::ServerError;
pub use suggestion::{is_near, nearest};
pub use value::{Field, Row, Rows, types};

// Programs were written with these names and paths.
#[doc(hidden)]
pub use self::{
    execution::OwnQuery as Question,
    extension::{PathRule, Probe},
    follow_up_writes::FollowUpWrites as Sequel,
};
#[doc(hidden)]
pub use host::{
    Assignment, Catalog, Counters, Document, Effects, Facts, Fault, Finding, Found, Holes, Limits, Operator,
    OperatorKind, Plan, READ_ONLY_KEYS, Request, Scan, SchemaChange, Shapes, Step, View, Wanted, comment_pairs,
    guarded, step_aside_with,
};
use host::{Flaw, NameSearch, RowCap};
