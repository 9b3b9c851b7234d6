//! Tests against real servers, which they start themselves on loopback.

mod support;

mod context;
mod differential;
mod generator;
mod policies;
mod protocol;
