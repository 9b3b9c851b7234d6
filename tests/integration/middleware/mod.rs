//! The built-in middlewares, and those of a user's own.

pub mod associations;
pub mod builtins;
pub mod cache;
pub mod cookbook;
pub mod copy_fill;
mod corners;
pub mod keys;
pub mod leaks;
pub mod lost_writes;
mod newest;
pub mod oracles;
pub mod policies;
pub mod renames;
mod root;
pub mod scripts;
pub mod search_path;
pub mod stamps;
pub mod upserts;
pub mod valid_sql;
pub mod write_words;
