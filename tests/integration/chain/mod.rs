//! Chains, contexts and shapes.

pub mod context;
pub mod lists;
pub mod mistakes;
pub mod shapes;
