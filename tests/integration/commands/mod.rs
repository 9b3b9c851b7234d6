//! The command line.

pub mod adoption;
pub mod check;
