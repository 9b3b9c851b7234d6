//! Tests against real servers, which they start themselves on loopback.

mod support;

mod adoption;
mod applications;
mod associations;
mod builder;
mod builtins;
mod cache;
mod commands;
mod context;
mod copy_fill;
mod corpus;
mod differential;
mod faults;
mod generator;
mod keys;
mod leaks;
mod lists;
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
