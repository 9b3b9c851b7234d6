//! The clients' side: TLS, logins, reloads and stopping.

pub mod operations;
pub mod security;
