//! What the proxy needs to run a chain: plans, their cache, the catalog, and the session's side of the context.
//! A middleware needs none of it.

pub use crate::blocking::step_aside_with;
pub use crate::budget::{USUAL_PARSE_BYTES, set_parse_bytes};
pub use crate::catalog::{
    Basis, Catalog, Checksummed, Code, CodeObject, Found, Mark, Meaning, Moment, Name, Namespace, SessionInfo,
    Standing, View, Wanted,
};
pub use crate::chain::Counters;
pub use crate::comment::comment_pairs;
pub use crate::context::READ_ONLY_KEYS;
pub use crate::copied::CopyFill;
pub use crate::effects::{Assignment, Effects, SchemaChange};
pub use crate::inspection::{Flaw, NameSearch, Unread};
pub use crate::log_queue::{dropped_log_lines, flush_log};
pub use crate::operator::{Operator, OperatorKind};
pub use crate::options::{Document, Fault};
pub use crate::outline::{OutlinedStep, outline};
pub use crate::plan::{Finding, PathForNames, Plan, Rendering, RowCap};
pub use crate::refusal::readable;
pub use crate::request::{Limits, Request, check_syntax};
pub use crate::run::{Step, guarded};
pub use crate::scan::Scan;
pub use crate::shapes::Shapes;
pub use crate::side_effects::{SideEffects, dotted_words, is_harmless};
pub use crate::template::Holes;
// Programs were written with these names.
#[doc(hidden)]
pub use crate::{
    catalog::SessionInfo as Facts, inspection::NameSearch as Survey, released::Stamped,
    side_effects::SideEffects as Traces,
};
