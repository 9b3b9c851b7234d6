//! The command line.

mod audit;
pub mod check;
mod generated;
mod init;
mod place;
