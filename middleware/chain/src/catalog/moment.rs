use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// A point in time that fits an atomic. The default lies before all others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

/// Leaves room for moments before the start of the process.
const START: u64 = 1 << 56;

impl Moment {
    #[inline]
    pub fn now() -> Self {
        static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
        Self(START + STARTED.elapsed().as_nanos() as u64)
    }

    #[inline]
    pub fn minus(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)))
    }
}

#[derive(Debug, Default)]
pub struct SharedMoment(AtomicU64);

impl SharedMoment {
    #[inline]
    pub fn get(&self) -> Moment {
        Moment(self.0.load(Ordering::Acquire))
    }

    pub fn set(&self, moment: Moment) {
        self.0.store(moment.0, Ordering::Release);
    }

    /// Never moves it back. Returns what it was.
    pub fn advance(&self, moment: Moment) -> Moment {
        Moment(self.0.fetch_max(moment.0, Ordering::AcqRel))
    }
}
