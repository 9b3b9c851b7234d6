//! The tree, its printer and the builder.

pub mod builder;
pub mod corpus;
pub mod printing;
