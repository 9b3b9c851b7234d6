//! Notices a session that sends one shape again and again, as an ORM does that loads rows one by one.

use std::time::{Duration, Instant};

/// From this many calls on, it is a finding.
pub const MANY: u32 = 10;
/// Outside a transaction, a longer pause between two calls ends a burst.
const PAUSE: Duration = Duration::from_millis(100);
/// So many shapes may take turns in one loop.
const FOLLOWED: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Within {
    Transaction,
    Trace,
    Burst,
}

impl Within {
    pub const ALL: [Self; 3] = [Self::Transaction, Self::Trace, Self::Burst];

    pub fn name(self) -> &'static str {
        match self {
            Self::Transaction => "transaction",
            Self::Trace => "trace",
            Self::Burst => "burst",
        }
    }
}

struct Streak {
    shape: u64,
    calls: u32,
    last: Instant,
}

/// The shape that came last is at the end.
#[derive(Default)]
pub struct Repeats(Vec<Streak>);

impl Repeats {
    /// How many calls of this shape there have been, with this one.
    pub fn count(&mut self, shape: u64, now: Instant, is_in_block: bool) -> u32 {
        let old = self.0.iter().rposition(|streak| streak.shape == shape).map(|place| self.0.remove(place));
        let calls =
            old.filter(|old| is_in_block || now.saturating_duration_since(old.last) < PAUSE).map_or(0, |old| old.calls);
        if self.0.len() == FOLLOWED {
            self.0.remove(0);
        }
        self.0.push(Streak { shape, calls: calls.saturating_add(1), last: now });
        calls.saturating_add(1)
    }

    /// A transaction begins or ends.
    pub fn restart(&mut self) {
        self.0.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_ends_a_burst_and_not_a_transaction() {
        let (mut repeats, now) = (Repeats::default(), Instant::now());
        assert_eq!([1, 2, 1].map(|shape| repeats.count(shape, now, false)), [1, 1, 2]);
        assert_eq!([repeats.count(1, now + PAUSE, true), repeats.count(2, now + PAUSE, false)], [3, 1]);
    }
}
