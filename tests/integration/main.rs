//! Tests against real servers, which they start themselves on loopback. The folders are those of the product.
//!
//! A test that cannot run in some setting says so with `cfg_attr` and `ignore`. build.rs has the settings.

mod support;

mod accept;
mod admin;
mod arel;
mod catalog;
mod chain;
mod commands;
mod drivers;
mod middleware;
mod pool;
mod session;
mod smoke;
mod structure;
mod upstream;
