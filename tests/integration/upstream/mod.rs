//! Finding a server and logging in to it.

pub mod certificates;
pub mod connecting;
pub mod failover;
