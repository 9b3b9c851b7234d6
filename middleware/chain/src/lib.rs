//! The contract between arelay and its middlewares.
//!
//! A [`Middleware`] rewrites a statement once for each shape, and may act on each execution.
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
mod catalog;
mod chain;
mod comment;
mod context;
mod effects;
mod execution;
mod inspection;
mod middleware;
mod operator;
mod options;
mod plan;
mod policy;
mod redact;
mod refusal;
mod registry;
mod run;
mod scan;
mod server_error;
mod shapes;
mod template;
mod value;

pub use blocking::{blocking, lock, step_aside_with};
pub use catalog::{Catalog, Facts, Found, View, Wanted};
pub use chain::{Chain, Counters, Link};
pub use comment::comment_pairs;
pub use context::{Context, READ_ONLY_KEYS, Values};
pub use effects::{Assignment, Effects, SchemaChange};
pub use execution::{Action, Answer, Ask, Execution, Observer, Outcome, Parameter, Participant, Question, Transaction};
pub use inspection::{Flaw, Inspection, Survey, Unread, is_near};
pub use middleware::{Middleware, PathRule, Traits};
pub use operator::{Operator, OperatorKind};
pub use options::{Document, Fault, Options, nearest, read_text};
pub use plan::{CopyFill, Finding, Operand, Plan, RowCap};
pub use policy::{Coverage, Gap, Policy, needs_expanding};
pub use redact::{redact, redact_message};
pub use refusal::Refusal;
pub use registry::Registry;
pub use run::{Limits, Request, Step, guarded};
pub use scan::{Scan, Source};
pub use server_error::ServerError;
pub use shapes::Shapes;
pub use template::Holes;
pub use value::{Field, Row, Rows, types};
