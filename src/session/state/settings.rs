//! The session's context keys, under PostgreSQL's rules for settings in transactions.

use std::collections::BTreeMap;
use std::sync::Arc;

use arelay_chain::{Refusal, sqlstate};

use crate::protocol::reply::status;

type Map = Arc<BTreeMap<Arc<str>, Arc<str>>>;

/// What a successful statement does to the settings.
#[derive(Clone, Debug)]
pub enum Change {
    Begin,
    /// The proxy's own BEGIN, which keeps a simple query in one transaction while it is sent in parts.
    BeginHidden,
    /// The transaction may keep one snapshot.
    Isolate,
    /// The transaction has written a row whose values errors must not show.
    HideDetail,
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// No value means RESET.
    Set {
        key: Arc<str>,
        value: Option<Arc<str>>,
        local: bool,
    },
    ResetAll,
}

#[derive(Clone, Default)]
struct Layer {
    now: Map,
    /// What a commit keeps: `now` without `SET LOCAL`.
    kept: Map,
}

#[derive(Clone)]
struct Savepoint {
    name: String,
    layer: Layer,
    /// The memory that this and all earlier ones hold.
    weight: usize,
}

#[derive(Clone, Default)]
pub struct Settings {
    layer: Layer,
    committed: Map,
    savepoints: Vec<Savepoint>,
    block: Block,
    has_failed: bool,
    is_isolated: bool,
    hides_detail: bool,
}

/// Who has started a transaction block.
#[derive(Clone, Copy, Default, PartialEq)]
enum Block {
    #[default]
    Nobody,
    Client,
    Proxy,
}

const MOST_KEYS: usize = 256;
const LONGEST_VALUE: usize = 8 << 10;
const SAVEPOINT_BYTES: usize = 32 << 20;

impl Settings {
    pub fn get(&self, key: &str) -> Option<&str> {
        self.layer.now.get(key).map(|value| &**value)
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.layer.now.keys().map(|key| &**key)
    }

    pub fn is_in_block(&self) -> bool {
        self.block != Block::Nobody
    }

    pub fn is_in_clients_block(&self) -> bool {
        self.block == Block::Client
    }

    pub fn is_in_hidden_block(&self) -> bool {
        self.block == Block::Proxy
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn is_isolated(&self) -> bool {
        self.is_isolated
    }

    pub fn hides_detail(&self) -> bool {
        self.hides_detail
    }

    pub fn has_uncommitted(&self) -> bool {
        !Arc::ptr_eq(&self.layer.now, &self.committed)
            || !Arc::ptr_eq(&self.layer.kept, &self.committed)
            || !self.savepoints.is_empty()
    }

    /// Refuses a change that would make the session hold too much.
    pub fn admit(&self, change: &Change) -> Result<(), Refusal> {
        let problem = match change {
            Change::Set { key, value: Some(value), .. } if key.len() + value.len() > LONGEST_VALUE => {
                "a context value has at most 8 kB"
            }
            Change::Set { key, value: Some(_), .. }
                if self.layer.now.len().max(self.layer.kept.len()) >= MOST_KEYS && self.get(key).is_none() =>
            {
                "a session has at most 256 context keys"
            }
            Change::Savepoint(_) if self.savepoints.last().is_some_and(|last| last.weight > SAVEPOINT_BYTES) => {
                "the transaction has too many savepoints that are not released"
            }
            _ => return Ok(()),
        };
        Err(Refusal::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, problem))
    }

    /// As [`Settings::admit`], for changes that follow one another.
    pub fn admit_all(&self, changes: &[Change]) -> Result<(), Refusal> {
        // So few cannot overshoot by much, and save a copy.
        if changes.len() <= 2 {
            return changes.iter().try_for_each(|change| self.admit(change));
        }
        let mut trial = self.clone();
        for change in changes {
            trial.admit(change)?;
            trial.apply(change);
        }
        Ok(())
    }

    pub fn apply(&mut self, change: &Change) {
        let position = |name: &str| self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        match change {
            Change::Begin => self.block = Block::Client,
            Change::BeginHidden => self.block = Block::Proxy,
            Change::Isolate => self.is_isolated = true,
            Change::HideDetail => self.hides_detail = true,
            Change::Commit { chain } | Change::Rollback { chain } => {
                let was_isolated = self.is_isolated;
                self.has_failed |= matches!(change, Change::Rollback { .. });
                self.end();
                if *chain {
                    self.block = Block::Client;
                    self.is_isolated = was_isolated;
                }
            }
            Change::Savepoint(name) => self.add_savepoint(name),
            Change::Release(name) => self.savepoints.truncate(position(name).unwrap_or(usize::MAX)),
            Change::RollbackTo(name) => {
                if let Some(position) = position(name) {
                    self.savepoints.truncate(position + 1);
                    self.layer = self.savepoints[position].layer.clone();
                    self.has_failed = false;
                }
            }
            Change::Set { key, value, local } => {
                set(&mut self.layer.now, key, value);
                if !local {
                    set(&mut self.layer.kept, key, value);
                }
            }
            Change::ResetAll => self.layer = Layer::default(),
        }
    }

    fn add_savepoint(&mut self, name: &str) {
        let last = self.savepoints.last();
        let mut weight = last.map_or(0, |last| last.weight) + size_of::<Savepoint>() + name.len();
        if last.is_none_or(|last| !Arc::ptr_eq(&last.layer.now, &self.layer.now)) {
            weight += self.layer.now.iter().map(|(key, value)| 128 + key.len() + value.len()).sum::<usize>();
        }
        self.savepoints.push(Savepoint { name: name.to_owned(), layer: self.layer.clone(), weight });
    }

    pub fn fail(&mut self) {
        self.has_failed = true;
    }

    fn end(&mut self) {
        if !self.has_failed {
            self.committed = self.layer.kept.clone();
        }
        self.layer = Layer { now: self.committed.clone(), kept: self.committed.clone() };
        self.savepoints = Vec::new();
        self.block = Block::Nobody;
        self.has_failed = false;
        self.is_isolated = false;
        self.hides_detail = false;
    }

    /// Follows the status in a ReadyForQuery, and says whether that changed anything.
    pub fn observe(&mut self, status: u8) -> bool {
        let (is_in_block, has_failed) = (status != status::IDLE, status == status::FAILED);
        let differs = (self.is_in_block(), self.has_failed) != (is_in_block, has_failed);
        if is_in_block {
            self.has_failed = has_failed;
            if self.block == Block::Nobody {
                self.block = Block::Client;
            }
        } else if differs || self.is_isolated || self.hides_detail || self.has_uncommitted() {
            self.end();
            return true;
        }
        differs
    }
}

fn set(map: &mut Map, key: &Arc<str>, value: &Option<Arc<str>>) {
    match value {
        Some(value) => Arc::make_mut(map).insert(key.clone(), value.clone()),
        None => Arc::make_mut(map).remove(key),
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(changes: &[Change]) -> Option<String> {
        let mut settings = Settings::default();
        for change in changes {
            settings.apply(change);
        }
        settings.get("key").map(str::to_owned)
    }

    #[test]
    fn values_follow_savepoints_and_commits() {
        let set = |value: &str, local| Change::Set { key: "key".into(), value: Some(value.into()), local };
        let (save, back) = (Change::Savepoint("s".to_owned()), Change::RollbackTo("s".to_owned()));
        let commit = Change::Commit { chain: false };
        assert_eq!(after(&[set("1", false), set("2", true)]).as_deref(), Some("2"));
        assert_eq!(after(&[set("1", false), set("2", true), commit.clone()]).as_deref(), Some("1"));
        assert_eq!(after(&[set("1", false), save, set("2", false), back, commit]).as_deref(), Some("1"));
        assert_eq!(after(&[set("1", false), Change::Rollback { chain: false }]), None);
    }
}
