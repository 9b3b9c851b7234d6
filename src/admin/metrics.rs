//! Prometheus metrics. Every label's value comes from the configuration or from a bounded list.
//!
//! Most counts live with what they count, and a reload changes which middlewares there are. So each scrape fills a
//! registry of its own.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use arelay_chain::Link;
use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, Result, TextEncoder};

use crate::accept::Proxy;
use crate::pool::{Pools, Reason};

struct Page(Registry);

impl Page {
    fn counters(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntCounterVec> {
        let family = IntCounterVec::new(Opts::new(name, help), labels)?;
        self.0.register(Box::new(family.clone()))?;
        Ok(family)
    }

    fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> Result<IntGaugeVec> {
        let family = IntGaugeVec::new(Opts::new(name, help), labels)?;
        self.0.register(Box::new(family.clone()))?;
        Ok(family)
    }

    fn counter(&self, name: &str, help: &str, count: u64) -> Result<()> {
        self.counters(name, help, &[])?.get_metric_with_label_values::<&str>(&[])?.inc_by(count);
        Ok(())
    }

    fn gauge(&self, name: &str, help: &str, value: u64) -> Result<()> {
        self.gauges(name, help, &[])?.get_metric_with_label_values::<&str>(&[])?.set(value as i64);
        Ok(())
    }

    fn add_process(&self, proxy: &Proxy) -> Result<()> {
        let (metrics, shapes) = (proxy.sessions().insight().metrics(), proxy.sessions().loaded().shapes.clone());
        self.0.register(Box::new(metrics.latency.clone()))?;
        self.gauge("connections", "Clients that are connected.", proxy.client_count() as u64)?;
        self.counter("connections_total", "Connections accepted.", metrics.accepted.load(Relaxed))?;
        self.counter("reloads_total", "Configurations reloaded.", metrics.reloads.load(Relaxed))?;
        self.counter("failed_reloads_total", "Reloads that met a faulty file.", metrics.failed_reloads.load(Relaxed))?;
        let help = "Statements refused by arelay itself, and not by a middleware.";
        self.counter("own_refusals_total", help, metrics.own_refusals.load(Relaxed))?;
        let help = "Lines that were dropped, because the log was not read fast enough.";
        self.counter("log_dropped_lines_total", help, arelay_chain::host::dropped_log_lines())?;

        let hits = metrics.retired_hits.load(Relaxed) + shapes.hits.load(Relaxed);
        let misses = metrics.retired_misses.load(Relaxed) + shapes.misses.load(Relaxed);
        self.counter("shape_cache_hits_total", "Statements whose shape was known.", hits)?;
        self.counter("shape_cache_misses_total", "Statements whose shape was new.", misses)?;
        self.gauge("shape_cache_entries", "Entries in the shape cache.", shapes.entries() as u64)?;
        self.gauge("shape_cache_bytes", "The size of the shape cache.", shapes.bytes())
    }

    fn add_middlewares(&self, proxy: &Proxy, links: &[Link]) -> Result<()> {
        let by_name = ["middleware"];
        let rewrites = self.counters("rewrites_total", "Executions that a middleware changed.", &by_name)?;
        let refusals = self.counters("refusals_total", "Statements that a middleware refused.", &by_name)?;
        let findings = self.counters(
            "shadow_findings_total",
            "What a middleware in shadow would have done.",
            &["middleware", "outcome"],
        )?;
        let standing =
            self.gauges("policy_faults", "Faults that a middleware's options have now, in all databases.", &by_name)?;
        let found =
            self.counters("policy_faults_total", "Faults that have been found in a middleware's options.", &by_name)?;
        let help = "Executions that a policy stood aside for.";
        let across = self.counters("across_total", help, &["middleware", "reason"])?;
        for link in links {
            let (name, counters) = (&*link.name, &link.counters);
            for (reason, count) in link.counts_by_reason() {
                across.with_label_values(&[name, &reason]).inc_by(count);
            }
            rewrites.with_label_values(&[name]).inc_by(counters.rewrites.load(Relaxed));
            refusals.with_label_values(&[name]).inc_by(counters.refusals.load(Relaxed));
            findings.with_label_values(&[name, "rewrite"]).inc_by(counters.shadow_rewrites.load(Relaxed));
            findings.with_label_values(&[name, "refusal"]).inc_by(counters.shadow_refusals.load(Relaxed));
            standing.with_label_values(&[name]).set(proxy.sessions().insight().faults().standing(name) as i64);
            found.with_label_values(&[name]).inc_by(proxy.sessions().insight().faults().found(name));
        }
        Ok(())
    }

    fn add_pools(&self, pools: &Pools) -> Result<()> {
        let (counts, pinned) = (pools.counts(), pools.pins().all());
        let connections = self.gauges("pool_connections", "The pools' connections to the server.", &["state"])?;
        let active = counts.open.saturating_sub(counts.idle + pinned.len());
        for (state, count) in [("idle", counts.idle), ("active", active), ("pinned", pinned.len())] {
            connections.with_label_values(&[state]).set(count as i64);
        }
        self.gauge("pool_waiting_clients", "Clients that wait for a connection.", counts.waiting as u64)?;
        self.counter("pool_connections_total", "Connections that the pools have opened.", counts.opened)?;
        self.counter("pool_timeouts_total", "Waits for a connection that took too long.", counts.timeouts)?;
        self.counter("pool_unpooled_total", "Logins that a pool could not take.", counts.unpooled)?;
        self.0.register(Box::new(pools.waits().clone()))?;
        let now = self.gauges("pool_pinned_clients", "Clients that must keep their connection.", &["reason"])?;
        let ever =
            self.counters("pool_pins_total", "Times that a client was pinned to its connection.", &["reason"])?;
        for reason in Reason::ALL {
            now.with_label_values(&[reason.name()])
                .set(pinned.iter().filter(|pin| pin.reason == reason).count() as i64);
            ever.with_label_values(&[reason.name()]).inc_by(pools.pins().total(reason));
        }
        Ok(())
    }

    /// One of the counters that middlewares keep themselves. Each sample has a middleware, a reason and a count.
    fn add_own(&self, name: &str, samples: &[(&str, &str, u64)]) -> Result<()> {
        let width = if samples.iter().all(|(_, reason, _)| reason.is_empty()) { 1 } else { 2 };
        let family = self.counters(name, "Counted by a middleware.", &["middleware", "reason"][..width])?;
        for (middleware, reason, count) in samples {
            family.with_label_values(&[middleware, reason][..width]).inc_by(*count);
        }
        Ok(())
    }
}

pub fn render(proxy: &Proxy) -> Result<String> {
    let (page, config) = (Page(Registry::new_custom(Some("arelay".to_owned()), None)?), proxy.config());
    page.add_process(proxy)?;
    page.add_middlewares(proxy, &config.links)?;
    if config.pool.is_used {
        page.add_pools(proxy.pools())?;
    }
    let mut own = BTreeMap::<_, Vec<_>>::new();
    for link in &config.links {
        for (name, reason, count) in link.middleware.counters() {
            own.entry(name).or_default().push((&*link.name, reason, count));
        }
    }
    for (name, samples) in own {
        if let Err(error) = page.add_own(name, &samples) {
            tracing::warn!("a middleware's counter {name} is left out of /metrics: {error}");
        }
    }
    TextEncoder::new().encode_to_string(&page.0.gather())
}
