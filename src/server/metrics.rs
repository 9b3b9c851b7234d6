//! Prometheus metrics. Every label's value comes from the configuration or from a fixed list.

use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arelay_chain::host::{Counters, Shapes};

use super::Proxy;
use super::faults::Faults;

/// The upper bounds of the latency's buckets, in microseconds.
const BUCKETS: [u64; 12] =
    [100, 250, 500, 1_000, 2_500, 5_000, 10_000, 50_000, 250_000, 1_000_000, 10_000_000, u64::MAX];

#[derive(Default)]
pub struct Metrics {
    pub accepted: AtomicU64,
    pub own_refusals: AtomicU64,
    pub reloads: AtomicU64,
    pub failed_reloads: AtomicU64,
    latency: [AtomicU64; BUCKETS.len()],
    latency_sum: AtomicU64,
    /// The hits and misses of the shape caches that reloads have dropped.
    retired: [AtomicU64; 2],
}

impl Metrics {
    pub fn observe(&self, latency: Duration) {
        let micros = latency.as_micros() as u64;
        self.latency[BUCKETS.partition_point(|bound| *bound < micros)].fetch_add(1, Relaxed);
        self.latency_sum.fetch_add(micros, Relaxed);
    }

    pub fn retire(&self, shapes: &Shapes) {
        self.retired[0].fetch_add(shapes.hits.load(Relaxed), Relaxed);
        self.retired[1].fetch_add(shapes.misses.load(Relaxed), Relaxed);
    }
}

struct Page(String);

impl Page {
    fn family<V: std::fmt::Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, V)>) {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("_seconds") => "histogram",
            _ => "gauge",
        };
        let _ = writeln!(self.0, "# HELP arelay_{name} {help}\n# TYPE arelay_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "arelay_{name}{labels} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value)]);
    }
}

pub fn render(proxy: &Proxy) -> String {
    let (metrics, config, mut page) = (&proxy.metrics, proxy.config(), Page(String::new()));
    page.single("connections", "Clients that are connected.", proxy.clients.taken() as u64);
    page.single("connections_total", "Connections accepted.", metrics.accepted.load(Relaxed));
    page.single("reloads_total", "Configurations reloaded.", metrics.reloads.load(Relaxed));
    page.single("failed_reloads_total", "Reloads that met a faulty file.", metrics.failed_reloads.load(Relaxed));
    page.single(
        "own_refusals_total",
        "Statements refused by arelay itself, and not by a middleware.",
        metrics.own_refusals.load(Relaxed),
    );

    let (mut count, mut samples) = (0, Vec::new());
    for (bound, bucket) in BUCKETS.iter().zip(&metrics.latency) {
        count += bucket.load(Relaxed);
        let bound = if *bound == u64::MAX { "+Inf".to_owned() } else { (*bound as f64 / 1e6).to_string() };
        samples.push((format!("_bucket{{le=\"{bound}\"}}"), count as f64));
    }
    samples.extend([
        ("_sum".to_owned(), metrics.latency_sum.load(Relaxed) as f64 / 1e6),
        ("_count".to_owned(), count as f64),
    ]);
    page.family("request_duration_seconds", "From sending a query or a Sync to the server's ReadyForQuery.", samples);

    let each = |more: &'static str, counter: fn(&Counters) -> &AtomicU64| {
        config
            .links
            .iter()
            .map(move |link| (format!("{{middleware=\"{}\"{more}}}", link.name), counter(&link.counters).load(Relaxed)))
    };
    page.family("rewrites_total", "Executions that a middleware changed.", each("", |counters| &counters.rewrites));
    page.family("refusals_total", "Statements that a middleware refused.", each("", |counters| &counters.refusals));
    let findings = each(",outcome=\"rewrite\"", |counters| &counters.shadow_rewrites)
        .chain(each(",outcome=\"refusal\"", |counters| &counters.shadow_refusals));
    page.family("shadow_findings_total", "What a middleware in shadow would have done.", findings);

    let faults = |count: fn(&Faults, &str) -> u64| {
        config
            .links
            .iter()
            .map(move |link| (format!("{{middleware=\"{}\"}}", link.name), count(&proxy.faults, &link.name)))
    };
    page.family(
        "policy_faults",
        "Faults that a middleware's options have now, in all databases.",
        faults(Faults::standing),
    );
    page.family("policy_faults_total", "Faults that have been found in a middleware's options.", faults(Faults::found));

    let shapes = &config.shapes;
    page.single(
        "shape_cache_hits_total",
        "Statements whose shape was known.",
        metrics.retired[0].load(Relaxed) + shapes.hits.load(Relaxed),
    );
    page.single(
        "shape_cache_misses_total",
        "Statements whose shape was new.",
        metrics.retired[1].load(Relaxed) + shapes.misses.load(Relaxed),
    );
    page.single("shape_cache_entries", "Entries in the shape cache.", shapes.entries() as u64);
    page.single("shape_cache_bytes", "The size of the shape cache.", shapes.bytes());

    let mut own = std::collections::BTreeMap::<_, Vec<_>>::new();
    for link in &config.links {
        for (name, reason, count) in link.middleware.counters() {
            let reason = if reason.is_empty() { String::new() } else { format!(",reason=\"{reason}\"") };
            own.entry(name).or_default().push((format!("{{middleware=\"{}\"{reason}}}", link.name), count));
        }
    }
    own.into_iter().for_each(|(name, samples)| page.family(name, "Counted by a middleware.", samples));
    page.0
}
