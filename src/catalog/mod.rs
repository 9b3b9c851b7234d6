//! Reads the catalog over whatever connection is at hand, and shares it for each database on each server.

mod code;
mod databases;
mod lookup;
mod name_search;
mod sql;

use arelay_chain::host::{Flaw, Unread, View};
use arelay_chain::{Link, Refusal, sqlstate};

pub use self::databases::{Database, Databases, SharedSessionInfo};
pub use self::lookup::Lookup;
pub use self::sql::qualified;
use crate::upstream::major_version;

pub const OLDEST_VERSION: u32 = 13;

/// The settings that a server reports, among those that lookup.sql changes while it runs.
pub const SET_BY_LOOKUP: [&str; 3] = ["standard_conforming_strings", "DateStyle", "IntervalStyle"];

/// So many relations of 1,600 columns each still fit into one reply.
const MOST_RELATIONS_AT_ONCE: usize = 100;

/// Takes from `unread` what one lookup can read.
pub fn next_part(unread: &mut Unread) -> Unread {
    let mut part = std::mem::take(unread);
    if let Some(first_left) = part.names.relations.iter().nth(MOST_RELATIONS_AT_ONCE).cloned() {
        unread.names.relations = part.names.relations.split_off(&first_left);
    }
    part
}

/// Fails for a server whose catalog cannot be read. `version` is the text of `server_version`.
pub fn check_version(version: &str) -> Result<(), Refusal> {
    if major_version(version).is_some_and(|major| major < OLDEST_VERSION) {
        let message =
            format!("arelay needs PostgreSQL {OLDEST_VERSION} or later to read the catalog, and this is {version}");
        return Err(Refusal::unsupported(message).hint("Upgrade the server."));
    }
    Ok(())
}

/// Inspects the middlewares that have not been, or says what they must read first.
pub fn inspect(view: &View, links: &[Link], mut report: impl FnMut(&Link, &[Flaw])) -> Result<(), Unread> {
    let mut all: Option<Unread> = None;
    for link in links.iter().filter(|link| view.flaws(link).is_none()) {
        match view.inspect(link) {
            Ok(flaws) => report(link, &flaws),
            Err(unread) => {
                let all = all.get_or_insert_default();
                all.names.relations.extend(unread.names.relations);
                all.names.functions.extend(unread.names.functions);
                all.surveys.extend(unread.surveys);
                all.stale.extend(unread.stale);
            }
        }
    }
    all.map_or(Ok(()), Err)
}

/// Views on views take one round each.
pub const MOST_ROUNDS: usize = 100;

pub fn too_many_rounds() -> Refusal {
    Refusal::new(sqlstate::STATEMENT_TOO_COMPLEX, "the statement's tables depend on too long a chain of others")
}
