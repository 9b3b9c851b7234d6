//! The protocol, as one client sees it.

pub mod differential;
mod fairness;
pub mod faults;
pub mod protocol;
