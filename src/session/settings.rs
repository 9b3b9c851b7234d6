//! The session's context keys, under PostgreSQL's rules for settings in transactions.

use std::collections::BTreeMap;
use std::sync::Arc;

use arelay_chain::Refusal;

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
    pub in_block: bool,
    pub hidden: bool,
    pub failed: bool,
    pub isolated: bool,
    pub hides_detail: bool,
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
        Err(Refusal::new("54000", problem))
    }

    pub fn apply(&mut self, change: &Change) {
        let position = |name: &str| self.savepoints.iter().rposition(|savepoint| savepoint.name == name);
        match change {
            Change::Begin => (self.in_block, self.hidden) = (true, false),
            Change::BeginHidden => (self.in_block, self.hidden) = (true, true),
            Change::Isolate => self.isolated = true,
            Change::HideDetail => self.hides_detail = true,
            Change::Commit { chain } | Change::Rollback { chain } => {
                let isolated = self.isolated;
                self.failed |= matches!(change, Change::Rollback { .. });
                self.end();
                (self.in_block, self.isolated) = (*chain, *chain && isolated);
            }
            Change::Savepoint(name) => {
                let last = self.savepoints.last();
                let shared = last.is_some_and(|last| Arc::ptr_eq(&last.layer.now, &self.layer.now));
                let own: usize =
                    self.layer.now.iter().filter(|_| !shared).map(|(key, value)| 128 + key.len() + value.len()).sum();
                let weight = last.map_or(0, |last| last.weight) + size_of::<Savepoint>() + name.len() + own;
                self.savepoints.push(Savepoint { name: name.clone(), layer: self.layer.clone(), weight });
            }
            Change::Release(name) => self.savepoints.truncate(position(name).unwrap_or(usize::MAX)),
            Change::RollbackTo(name) => {
                if let Some(position) = position(name) {
                    self.savepoints.truncate(position + 1);
                    (self.layer, self.failed) = (self.savepoints[position].layer.clone(), false);
                }
            }
            Change::Set { key, value, local } => {
                for map in [&mut self.layer.now].into_iter().chain((!local).then_some(&mut self.layer.kept)) {
                    match value {
                        Some(value) => Arc::make_mut(map).insert(key.clone(), value.clone()),
                        None => Arc::make_mut(map).remove(key),
                    };
                }
            }
            Change::ResetAll => self.layer = Layer::default(),
        }
    }

    pub fn fail(&mut self) {
        self.failed = true;
    }

    fn end(&mut self) {
        let committed = if self.failed { &self.committed } else { &self.layer.kept }.clone();
        let layer = Layer { now: committed.clone(), kept: committed.clone() };
        *self = Self {
            layer,
            committed,
            savepoints: Vec::new(),
            in_block: false,
            hidden: false,
            failed: false,
            isolated: false,
            hides_detail: false,
        };
    }

    /// Follows the status in a ReadyForQuery, and says whether that changed anything.
    pub fn observe(&mut self, status: u8) -> bool {
        let (in_block, failed) = (status != b'I', status == b'E');
        let differs = (self.in_block, self.failed) != (in_block, failed);
        if in_block {
            (self.in_block, self.failed) = (in_block, failed);
        } else if differs || self.isolated || self.hides_detail || self.has_uncommitted() {
            self.end();
            return true;
        }
        differs
    }
}
