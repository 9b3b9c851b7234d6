//! Tests against real servers, which they start themselves on loopback.

mod support;

mod associations;
mod builder;
mod builtins;
mod cache;
mod commands;
mod context;
mod corpus;
mod differential;
mod faults;
mod generator;
mod leaks;
mod lost_writes;
mod mistakes;
mod operations;
mod oracles;
mod policies;
mod printing;
mod protocol;
mod scripts;
mod search_path;
mod security;
mod shapes;
mod tools;
mod upserts;
mod valid_sql;
