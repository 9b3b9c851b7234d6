//! What a session keeps between its statements for the page and for side_effects. It knows nothing of sockets.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arelay_arel::Command;

use crate::insight::{Outline, Parent, Repeats, Within};

/// A longer value of the chosen key is cut.
const LONGEST_TENANT: usize = 128;

/// An execution that is under way.
pub struct Sample {
    pub outline: Arc<Outline>,
    pub started: Instant,
    pub tenant: Option<Arc<str>>,
    pub parent: Option<Parent>,
    /// Those that have changed it. Only a trace needs them.
    pub middlewares: Vec<Arc<str>>,
    /// False for a later fetch from a portal.
    pub is_call: bool,
    pub repeats: Option<(Within, u32)>,
}

#[derive(Default)]
pub struct Recorder {
    tenant: Option<Arc<str>>,
    repeats: Repeats,
    last_end: Option<Instant>,
    /// The wait for a connection that no span has told of yet.
    pool_wait: Duration,
    /// Grows with each query of a middleware's.
    queries: u64,
}

impl Recorder {
    pub fn tenant(&mut self, value: Option<&str>) -> Option<Arc<str>> {
        let value = value.map(|value| &value[..value.floor_char_boundary(LONGEST_TENANT)]);
        if self.tenant.as_deref() != value {
            self.tenant = value.map(Arc::from);
        }
        self.tenant.clone()
    }

    pub fn count_repeats(
        &mut self,
        sample: &Sample,
        command: Option<&Command>,
        is_in_block: bool,
    ) -> Option<(Within, u32)> {
        if matches!(command, Some(Command::Begin { .. } | Command::Commit { .. } | Command::Rollback { .. })) {
            self.repeats.restart();
        }
        let within = if is_in_block { Within::Transaction } else { Within::Burst };
        // Each trace is a request of its own, however closely they follow each other.
        let counts = sample.outline.has_tables && (is_in_block || sample.parent.is_none());
        counts.then(|| (within, self.repeats.count(sample.outline.id, sample.started, is_in_block)))
    }

    /// Its time. In a pipeline that starts when the statement before it has ended.
    pub fn end(&mut self, sample: &Sample, now: Instant) -> Duration {
        let started = self.last_end.replace(now).map_or(sample.started, |last| last.max(sample.started));
        now.saturating_duration_since(started)
    }

    pub fn add_pool_wait(&mut self, wait: Duration) {
        self.pool_wait += wait;
    }

    pub fn take_pool_wait(&mut self) -> Duration {
        std::mem::take(&mut self.pool_wait)
    }

    pub fn note_own_query(&mut self) {
        self.queries += 1;
    }

    pub fn queries(&self) -> u64 {
        self.queries
    }
}
