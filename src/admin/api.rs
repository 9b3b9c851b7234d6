//! The page's data, as JSON.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arelay_chain::Link;
use serde_json::{Value, json};
use similar::{ChangeTag, TextDiff};
use sqlformat::{Dialect, FormatOptions, QueryParams};

use crate::accept::Proxy;
use crate::config::Page;

/// For the path after `/api/`.
pub fn get(name: &str, proxy: &Proxy, options: &Page) -> Option<Value> {
    Some(match name {
        "statements" => proxy.sessions().insight().stats().statements_json(),
        "findings" => proxy.sessions().insight().stats().findings_json(),
        "tenants" => proxy.sessions().insight().stats().tenants_json(),
        "overview" => overview(proxy, options),
        _ => statement(proxy, u64::from_str_radix(name.strip_prefix("statements/")?, 16).ok()?)?,
    })
}

fn formatted(sql: &str) -> String {
    let options = FormatOptions { dialect: Dialect::PostgreSql, max_inline_block: 60, ..FormatOptions::default() };
    sqlformat::format(sql, &QueryParams::None, &options) + "\n"
}

/// Each line with `+`, `-` or a space.
fn diff(old: &str, new: &str) -> Vec<Value> {
    let lines = TextDiff::configure().timeout(Duration::from_millis(200)).diff_lines(old, new);
    let line = |change: similar::Change<&str>| {
        let mark = match change.tag() {
            ChangeTag::Equal => " ",
            ChangeTag::Delete => "-",
            ChangeTag::Insert => "+",
        };
        json!({ "mark": mark, "text": change.value().trim_end() })
    };
    lines.iter_all_changes().map(line).collect()
}

fn statement(proxy: &Proxy, id: u64) -> Option<Value> {
    let (outline, steps) = proxy.sessions().insight().stats().steps_of(id)?;
    let (mut before, mut changes) = (steps.first().map(|first| formatted(&first.sql)).unwrap_or_default(), Vec::new());
    for step in steps.iter().skip(1) {
        let after = formatted(&step.sql);
        changes.push(json!({ "middleware": step.middleware, "shadow": step.shadow, "sql": step.sql, "diff": diff(&before, &after) }));
        if !step.shadow {
            before = after;
        }
    }
    Some(json!({ "sql": outline.sql, "formatted": formatted(&outline.sql), "steps": changes }))
}

fn overview(proxy: &Proxy, options: &Page) -> Value {
    let config = proxy.config();
    let link = |link: &Link| {
        let counters = &link.counters;
        json!({
            "name": link.name, "shadow": link.shadow,
            "rewrites": counters.rewrites.load(Relaxed) + counters.shadow_rewrites.load(Relaxed),
            "refusals": counters.refusals.load(Relaxed) + counters.shadow_refusals.load(Relaxed),
        })
    };
    let faults = proxy.sessions().insight().faults().all().into_iter().take(100).map(|(database, middleware, flaw)| {
        json!({ "database": database, "middleware": middleware, "line": flaw.line(), "message": flaw.message(), "is_fault": flaw.is_fault() })
    });
    let (counts, pins) = (proxy.pools().counts(), proxy.pools().pins().all());
    let pinned = pins.iter().take(100).map(
        |pin| json!({ "client": pin.client, "reason": pin.reason.name(), "seconds": pin.since.elapsed().as_secs() }),
    );
    let pool = config.pool.is_used.then(|| {
        json!({
            "size": config.pool.size, "idle": counts.idle, "active": counts.open.saturating_sub(counts.idle + pins.len()),
            "waiting": counts.waiting, "timeouts": counts.timeouts, "pinned": pins.len(), "pins": pinned.collect::<Vec<_>>(),
        })
    });
    let seconds = proxy.sessions().insight().stats().seconds_json();
    json!({
        "version": env!("CARGO_PKG_VERSION"), "clients": proxy.client_count(), "key": options.key, "seconds": seconds,
        "chain": config.chain.links().iter().map(link).collect::<Vec<_>>(), "faults": faults.collect::<Vec<_>>(), "pool": pool,
    })
}
