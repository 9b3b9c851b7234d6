//! Following the schema.

pub mod changes;
pub mod migrations;
