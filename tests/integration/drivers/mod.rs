//! Real drivers, ORMs and tools.

pub mod applications;
pub mod tools;
