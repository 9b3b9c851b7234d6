//! Counts by shape, by tenant and by second. The rarest shapes and tenants fold into "other", so the sums stay whole.

use std::collections::VecDeque;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arelay_chain::host::OutlinedStep;
use foldhash::HashMap;
use serde_json::{Value, json};

use super::Outline;
use super::findings::Findings;
use super::repeats::{MANY, Within};
use super::times::Times;

const MOST_SHAPES: usize = 1000;
const MOST_SHAPE_BYTES: usize = 8 << 20;
const MOST_TENANTS: usize = 500;
const MOST_TRACED: usize = 10_000;
const SECONDS: usize = 300;

/// One execution that has ended.
pub struct Run<'a> {
    pub outline: &'a Arc<Outline>,
    pub steps: Option<&'a Arc<[OutlinedStep]>>,
    pub tenant: Option<&'a Arc<str>>,
    pub ended: Instant,
    pub time: Duration,
    pub rows: u64,
    /// False for a later fetch from a portal.
    pub is_call: bool,
    pub has_failed: bool,
    pub is_hit: bool,
    /// The calls of its shape so far, in a transaction or a burst.
    pub repeats: Option<(Within, u32)>,
    pub trace: Option<u128>,
}

#[derive(Clone, Default)]
struct Counts {
    calls: u64,
    rows: u64,
    errors: u64,
    hits: u64,
    times: Times,
    /// Its calls, of which the older ones count for less.
    weight: u64,
}

impl Counts {
    fn add(&mut self, run: &Run) {
        if run.is_call {
            self.times.add(run.time);
        } else {
            self.times.add_to_total(run.time);
        }
        self.calls += u64::from(run.is_call);
        self.weight += u64::from(run.is_call);
        self.rows += run.rows;
        self.errors += u64::from(run.has_failed);
        self.hits += u64::from(run.is_hit);
    }

    fn absorb(&mut self, other: &Self) {
        self.calls += other.calls;
        self.rows += other.rows;
        self.errors += other.errors;
        self.hits += other.hits;
        self.times.absorb(&other.times);
    }

    /// An object with these further members.
    fn to_json(&self, mut object: Value) -> Value {
        object["calls"] = self.calls.into();
        object["total_ms"] = self.times.total_ms().into();
        object["p50_ms"] = self.times.percentile_ms(50).into();
        object["p99_ms"] = self.times.percentile_ms(99).into();
        object["rows"] = self.rows.into();
        object["errors"] = self.errors.into();
        object["cache_hits"] = self.hits.into();
        object
    }
}

/// Counts for a bounded number of keys, each with something more.
struct Ranking<K, T> {
    rows: HashMap<K, Box<(Counts, T)>>,
    other: Counts,
}

impl<K, T> Default for Ranking<K, T> {
    fn default() -> Self {
        Self { rows: HashMap::default(), other: Counts::default() }
    }
}

impl<K: Hash + Eq, T> Ranking<K, T> {
    /// Folds a quarter at once, so that a new key has time to show that it is common.
    fn fold_rarest(&mut self) {
        let mut weights: Vec<_> = self.rows.values().map(|row| row.0.weight).collect();
        weights.sort_unstable();
        let quarter = &weights[..weights.len().div_ceil(4)];
        let Some(limit) = quarter.last().copied() else { return };
        let mut at_limit = quarter.iter().filter(|weight| **weight == limit).count();
        self.rows.retain(|_, row| {
            let counts = &mut row.0;
            let is_last = counts.weight == limit && at_limit > 0;
            let is_folded = counts.weight < limit || is_last;
            at_limit -= usize::from(is_last);
            if is_folded {
                self.other.absorb(counts);
            }
            counts.weight -= counts.weight / 64;
            !is_folded
        });
    }

    fn to_json(&self, members: impl Fn(&K, &T) -> Value, other: Value) -> Vec<Value> {
        let mut rows: Vec<_> = self.rows.iter().collect();
        rows.sort_by(|(_, a), (_, b)| b.0.times.total_ms().total_cmp(&a.0.times.total_ms()));
        let other = (self.other.calls > 0).then(|| self.other.to_json(other));
        rows.into_iter().map(|(key, row)| row.0.to_json(members(key, &row.1))).chain(other).collect()
    }
}

struct Shape {
    outline: Arc<Outline>,
    steps: Arc<[OutlinedStep]>,
    /// For each of [`Within::ALL`].
    repeats: [Option<Repeated>; 3],
}

#[derive(Clone, Copy)]
struct Repeated {
    times: u64,
    most: u32,
    last: Instant,
}

impl Shape {
    fn bytes(&self) -> usize {
        self.outline.sql.len() + self.steps.iter().map(|step| step.sql.len()).sum::<usize>()
    }
}

pub struct Stats {
    started: Instant,
    shapes: Ranking<u64, Shape>,
    /// Of the shapes' texts.
    shape_bytes: usize,
    tenants: Ranking<Arc<str>, ()>,
    /// Each second since the start that had traffic, oldest first.
    seconds: VecDeque<(u64, Counts)>,
    /// The calls of each shape in each trace, which may span sessions.
    traced: HashMap<(u128, u64), u32>,
    findings: Findings,
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            started: Instant::now(),
            shapes: Ranking::default(),
            shape_bytes: 0,
            tenants: Ranking::default(),
            seconds: VecDeque::new(),
            traced: HashMap::default(),
            findings: Findings::default(),
        }
    }
}

impl Stats {
    pub fn add(&mut self, run: &Run) {
        self.add_to_shape(run);
        if let Some(tenant) = run.tenant {
            self.add_to_tenant(tenant, run);
        }
        let second = run.ended.saturating_duration_since(self.started).as_secs();
        if self.seconds.back().is_none_or(|(last, _)| *last < second) {
            if self.seconds.len() > SECONDS {
                self.seconds.pop_front();
            }
            self.seconds.push_back((second, Counts::default()));
        }
        if let Some((_, counts)) = self.seconds.back_mut() {
            counts.add(run);
        }
    }

    fn add_to_tenant(&mut self, tenant: &Arc<str>, run: &Run) {
        if let Some(row) = self.tenants.rows.get_mut(tenant) {
            return row.0.add(run);
        }
        if self.tenants.rows.len() >= MOST_TENANTS {
            self.tenants.fold_rarest();
        }
        self.tenants.rows.entry(tenant.clone()).or_default().0.add(run);
    }

    fn add_to_shape(&mut self, run: &Run) {
        let repeats = self.count_in_trace(run).filter(|(_, calls)| *calls >= MANY).or(run.repeats);
        let is_full = self.shapes.rows.len() >= MOST_SHAPES && !self.shapes.rows.contains_key(&run.outline.id);
        if is_full || self.shape_bytes > MOST_SHAPE_BYTES {
            self.make_room();
        }
        let (counts, shape) = &mut **self.shapes.rows.entry(run.outline.id).or_insert_with(|| {
            self.shape_bytes += run.outline.sql.len();
            Box::new((
                Counts::default(),
                Shape { outline: run.outline.clone(), steps: Arc::default(), repeats: [None; 3] },
            ))
        });
        counts.add(run);
        if let Some(steps) = run.steps.filter(|steps| !steps.is_empty() && !Arc::ptr_eq(steps, &shape.steps)) {
            self.shape_bytes -= shape.bytes();
            shape.steps = steps.clone();
            self.shape_bytes += shape.bytes();
        }
        if let Some((within, calls)) = repeats.filter(|(_, calls)| *calls >= MANY) {
            let repeated =
                shape.repeats[within as usize].get_or_insert(Repeated { times: 0, most: 0, last: run.ended });
            repeated.times += u64::from(calls == MANY || repeated.times == 0);
            repeated.most = repeated.most.max(calls);
            repeated.last = run.ended;
        }
    }

    #[cold]
    fn make_room(&mut self) {
        self.shapes.fold_rarest();
        self.shape_bytes = self.shapes.rows.values().map(|row| row.1.bytes()).sum();
    }

    fn count_in_trace(&mut self, run: &Run) -> Option<(Within, u32)> {
        if !run.is_call || !run.outline.has_tables {
            return None;
        }
        let trace = run.trace?;
        if self.traced.len() >= MOST_TRACED {
            self.traced.clear();
        }
        let calls = self.traced.entry((trace, run.outline.id)).or_default();
        *calls = calls.saturating_add(1);
        Some((Within::Trace, *calls))
    }

    pub fn findings(&mut self) -> &mut Findings {
        &mut self.findings
    }

    pub fn statements_json(&self) -> Value {
        let members = |id: &u64, shape: &Shape| {
            let middlewares: Vec<_> = shape.steps.iter().skip(1).map(|step| &step.middleware).collect();
            json!({ "id": format!("{id:016x}"), "sql": shape.outline.sql, "middlewares": middlewares })
        };
        self.shapes.to_json(members, json!({ "id": "other", "sql": "other", "middlewares": [] })).into()
    }

    pub fn steps_of(&self, id: u64) -> Option<(Arc<Outline>, Arc<[OutlinedStep]>)> {
        self.shapes.rows.get(&id).map(|row| (row.1.outline.clone(), row.1.steps.clone()))
    }

    pub fn tenants_json(&self) -> Value {
        self.tenants
            .to_json(|value, ()| json!({ "value": value }), json!({ "value": "other", "is_other": true }))
            .into()
    }

    pub fn findings_json(&self) -> Value {
        let mut all = self.findings.to_json();
        for (_, shape) in self.shapes.rows.values().map(|row| &**row) {
            for (within, repeated) in Within::ALL.into_iter().zip(shape.repeats) {
                let Some(Repeated { times, most, last }) = repeated else { continue };
                all.push(json!({
                    "kind": "N+1", "reason": format!("up to {most} calls in one {}", within.name()), "within": within.name(),
                    "most": most, "sql": shape.outline.sql, "count": times, "seconds_ago": last.elapsed().as_secs(),
                }));
            }
        }
        all.sort_by_key(|finding| std::cmp::Reverse(finding["count"].as_u64()));
        all.into()
    }

    /// Each of the last whole seconds, oldest first.
    pub fn seconds_json(&self) -> Value {
        let (now, none) = (self.started.elapsed().as_secs(), Counts::default());
        let second = |second: u64| {
            let place = self.seconds.binary_search_by_key(&second, |(own, _)| *own);
            place.map_or(&none, |place| &self.seconds[place].1).to_json(json!({ "seconds_ago": now - second }))
        };
        (now.saturating_sub(SECONDS as u64)..now).map(second).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_shapes_and_tenants_stay_within_the_bounds_and_lose_no_call() {
        let mut stats = Stats::default();
        for number in 0..200_000_u64 {
            let id = if number.is_multiple_of(2) { 0 } else { number };
            let sql = "x".repeat(id as usize % 4000).into();
            stats.add(&Run {
                outline: &Arc::new(Outline { id, sql, summary: "".into(), has_tables: true }),
                steps: None,
                tenant: Some(&id.to_string().into()),
                ended: Instant::now(),
                time: Duration::from_millis(1),
                rows: 1,
                is_call: true,
                has_failed: false,
                is_hit: false,
                repeats: None,
                trace: Some(number.into()),
            });
        }
        for (rows, most) in [(stats.statements_json(), MOST_SHAPES), (stats.tenants_json(), MOST_TENANTS)] {
            let calls: Vec<_> = rows.as_array().unwrap().iter().map(|row| row["calls"].as_u64().unwrap()).collect();
            assert!(calls.len() <= most + 1 && calls[0] == 100_000 && calls.iter().sum::<u64>() == 200_000);
        }
        assert!(stats.shape_bytes <= MOST_SHAPE_BYTES && stats.traced.len() <= MOST_TRACED);
    }
}
