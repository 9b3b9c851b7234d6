//! The protocol, as one client sees it.

pub mod differential;
pub mod faults;
pub mod protocol;
