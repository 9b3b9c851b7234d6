//! The faults that each database has shown in the middlewares' options, so that each is logged once.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use arelay_chain::Link;
use arelay_chain::host::Flaw;

use crate::lock;

/// Databases come and go. Past this many, the record starts again.
const MOST_STANDING: usize = 10_000;

#[derive(Default)]
pub struct Faults(Mutex<Record>);

#[derive(Default)]
struct Record {
    /// By database and middleware.
    standing: HashMap<(String, Arc<str>), Vec<Flaw>>,
    /// By middleware.
    found: BTreeMap<Arc<str>, u64>,
}

impl Faults {
    /// Logs and counts the flaws that the last inspection did not find.
    pub fn report(&self, database: &str, link: &Link, flaws: &[Flaw]) {
        let mut record = lock(&self.0);
        let key = (database.to_owned(), link.name.clone());
        let earlier = record.standing.remove(&key).unwrap_or_default();
        for flaw in flaws.iter().filter(|flaw| earlier.iter().all(|old| old.message() != flaw.message())) {
            let (middleware, line) = (&*link.name, flaw.line());
            let message = flaw.message().replace(char::is_control, " ");
            if flaw.is_fault() {
                tracing::error!(middleware, database, line, "fault in the configuration: {message}");
                *record.found.entry(link.name.clone()).or_default() += 1;
            } else {
                tracing::warn!(middleware, database, line, "{message}");
            }
        }
        if record.standing.len() >= MOST_STANDING {
            record.standing.clear();
        }
        if !flaws.is_empty() {
            record.standing.insert(key, flaws.to_vec());
        }
    }

    /// How many faults a middleware had when each database was last inspected.
    pub fn standing(&self, middleware: &str) -> u64 {
        let record = lock(&self.0);
        let flaws = record.standing.iter().filter(|((_, name), _)| &**name == middleware).flat_map(|(_, flaws)| flaws);
        flaws.filter(|flaw| flaw.is_fault()).count() as u64
    }

    /// Each with its database and its middleware.
    pub fn all(&self) -> Vec<(String, Arc<str>, Flaw)> {
        let each = |((database, name), flaws): (&(String, Arc<str>), &Vec<Flaw>)| {
            flaws.iter().map(|flaw| (database.clone(), name.clone(), flaw.clone())).collect::<Vec<_>>()
        };
        let mut all: Vec<_> = lock(&self.0).standing.iter().flat_map(each).collect();
        all.sort_by_key(|(database, _, flaw)| (flaw.line(), database.clone()));
        all
    }

    /// How many have ever been found in it.
    pub fn found(&self, middleware: &str) -> u64 {
        lock(&self.0).found.get(middleware).copied().unwrap_or(0)
    }
}
