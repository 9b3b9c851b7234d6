//! A histogram of durations, exact to an eighth of each.

use std::time::Duration;

/// For each doubling of the microseconds, up to 2^28, which is over four minutes.
const STEPS: usize = 4;
const BUCKETS: usize = 28 * STEPS;

#[derive(Clone)]
pub struct Times {
    counts: [u32; BUCKETS],
    total: Duration,
}

impl Default for Times {
    fn default() -> Self {
        Self { counts: [0; BUCKETS], total: Duration::ZERO }
    }
}

impl Times {
    pub fn add(&mut self, time: Duration) {
        let micros = (time.as_micros() as u64).max(STEPS as u64);
        let doublings = micros.ilog2() as usize;
        let step = (micros >> (doublings - STEPS.ilog2() as usize)) as usize - STEPS;
        self.count((doublings * STEPS + step).min(BUCKETS - 1), 1);
        self.total += time;
    }

    /// Only the proportions matter, so all are halved when one is full.
    fn count(&mut self, bucket: usize, more: u32) {
        if self.counts[bucket].checked_add(more).is_none() {
            self.counts = self.counts.map(|count| count / 2);
        }
        self.counts[bucket] = self.counts[bucket].saturating_add(more);
    }

    /// Time that is no call's whole.
    pub fn add_to_total(&mut self, time: Duration) {
        self.total += time;
    }

    pub fn absorb(&mut self, other: &Self) {
        for (bucket, count) in other.counts.iter().enumerate() {
            self.count(bucket, *count);
        }
        self.total += other.total;
    }

    pub fn total_ms(&self) -> f64 {
        self.total.as_secs_f64() * 1e3
    }

    /// None without any.
    pub fn percentile_ms(&self, percent: u64) -> Option<f64> {
        let all: u64 = self.counts.iter().map(|count| u64::from(*count)).sum();
        let (wanted, mut seen) = ((all * percent).div_ceil(100).max(1), 0);
        let bucket = self.counts.iter().position(|count| {
            seen += u64::from(*count);
            seen >= wanted
        })?;
        let middle = 1.0 + ((bucket % STEPS) as f64 + 0.5) / STEPS as f64;
        Some(middle * f64::from(1 << (bucket / STEPS)) / 1e3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_near() {
        let mut times = Times::default();
        assert_eq!(times.percentile_ms(50), None);
        for ms in 0..=1000 {
            times.add(Duration::from_millis(ms));
        }
        for (percent, exact) in [(50, 500.0), (99, 990.0)] {
            assert!((times.percentile_ms(percent).unwrap() / exact - 1.0).abs() <= 0.125);
        }
    }
}
