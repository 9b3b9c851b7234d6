//! Limits a call's time, because one instruction can copy or compare megabytes.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// Some tens of times what a plain one takes, so that the count stops a plain loop first.
const NANOSECONDS_FOR_AN_INSTRUCTION: u64 = 200;
const SHORTEST_LIMIT: Duration = Duration::from_millis(100);
/// After this long, the thread's other clients are handed on.
const TURN: Duration = Duration::from_millis(2);

pub struct Stopwatch {
    limit: Duration,
    turn_started: Option<Instant>,
    /// The thread's CPU time after the first turn. A busy machine must not stop a script, but that clock is slow to read.
    started: Option<Duration>,
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

impl Stopwatch {
    pub fn new(instructions: usize) -> Self {
        let limit = Duration::from_nanos((instructions as u64).saturating_mul(NANOSECONDS_FOR_AN_INSTRUCTION));
        Self { limit: limit.max(SHORTEST_LIMIT), turn_started: None, started: None }
    }

    pub fn reset(&mut self) {
        (self.turn_started, self.started) = (None, None);
    }

    /// False once the time is up.
    pub fn check(&mut self) -> bool {
        let now = Instant::now();
        if now - *self.turn_started.get_or_insert(now) < TURN {
            return true;
        }
        arelay_chain::make_way();
        self.turn_started = Some(Instant::now());
        let used = cpu_time();
        used.saturating_sub(*self.started.get_or_insert(used)) < self.limit
    }
}
