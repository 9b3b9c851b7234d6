//! The page and traces.

pub mod page;
pub mod traces;
