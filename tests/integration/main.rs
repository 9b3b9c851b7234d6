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
mod operations;
mod policies;
mod protocol;
mod scripts;
mod security;
mod shapes;
mod tools;
