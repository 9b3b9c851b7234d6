//! Tells how many workers the process's CPU time needs.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

pub const INTERVAL: Duration = Duration::from_millis(100);

/// The share of its time for which a worker may run. Past that, sessions begin to wait for it.
const BUSY: f64 = 0.7;
/// Fewer workers must have been at most this busy, for so many intervals in a row.
const EASY: f64 = 0.5;
const CALM_INTERVALS: u32 = 20;

pub struct Load {
    since: Instant,
    cpu: Duration,
    calm_intervals: u32,
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

impl Load {
    pub fn start() -> Self {
        Self { since: Instant::now(), cpu: cpu_time(), calm_intervals: 0 }
    }

    pub fn workers_needed(&mut self, active: usize) -> usize {
        let (now, cpu) = (Instant::now(), cpu_time());
        let cores = cpu.saturating_sub(self.cpu).as_secs_f64() / (now - self.since).max(INTERVAL).as_secs_f64();
        self.since = now;
        self.cpu = cpu;
        self.workers_for(cores, active)
    }

    fn workers_for(&mut self, cores: f64, active: usize) -> usize {
        let enough = (cores / EASY).ceil().max(1.0) as usize;
        self.calm_intervals = if enough < active { self.calm_intervals + 1 } else { 0 };
        if cores > BUSY * active as f64 || self.calm_intervals >= CALM_INTERVALS {
            self.calm_intervals = 0;
            return enough;
        }
        active
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_are_added_at_once_and_taken_away_after_a_while() {
        let mut load = Load::start();
        assert_eq!(
            [(0.6, 1), (1.0, 1), (2.0, 2), (2.5, 4)].map(|(cores, now)| load.workers_for(cores, now)),
            [1, 2, 4, 4]
        );
        let calm: Vec<_> = (0..CALM_INTERVALS).map(|_| load.workers_for(0.3, 4)).collect();
        assert_eq!(calm[calm.len() - 2..], [4, 1]);
    }
}
