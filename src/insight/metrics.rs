//! The counts of the whole process. Others live with what they count.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arelay_chain::host::Shapes;
use prometheus::{Histogram, HistogramOpts};

/// The upper bounds of a histogram's buckets, in seconds.
const BUCKETS: [f64; 11] = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.05, 0.25, 1.0, 10.0];

pub fn histogram(name: &'static str, help: &'static str) -> Histogram {
    let options = HistogramOpts::new(name, help).buckets(BUCKETS.to_vec());
    Histogram::with_opts(options).expect("the name and the buckets are constants")
}

pub struct Metrics {
    pub accepted: AtomicU64,
    pub own_refusals: AtomicU64,
    pub reloads: AtomicU64,
    pub failed_reloads: AtomicU64,
    pub latency: Histogram,
    /// Those of the shape caches that reloads have dropped.
    pub retired_hits: AtomicU64,
    pub retired_misses: AtomicU64,
}

impl Default for Metrics {
    fn default() -> Self {
        let help = "From sending a query or a Sync to the server's ReadyForQuery.";
        Self {
            accepted: AtomicU64::default(),
            own_refusals: AtomicU64::default(),
            reloads: AtomicU64::default(),
            failed_reloads: AtomicU64::default(),
            latency: histogram("request_duration_seconds", help),
            retired_hits: AtomicU64::default(),
            retired_misses: AtomicU64::default(),
        }
    }
}

impl Metrics {
    pub fn retire(&self, shapes: &Shapes) {
        self.retired_hits.fetch_add(shapes.hits.load(Relaxed), Relaxed);
        self.retired_misses.fetch_add(shapes.misses.load(Relaxed), Relaxed);
    }
}
