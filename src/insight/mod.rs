//! What the proxy has seen of its traffic, for metrics, the page and traces.
//!
//! It is given outlines and never a statement's text, so it cannot keep a value.

mod faults;
mod findings;
mod metrics;
mod repeats;
mod spans;
mod stats;
mod times;

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use arelay_arel::{Lexer, Strings, TokenKind};
use arelay_chain::Source;
use arelay_chain::host::outline;
use foldhash::quality::RandomState;
use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

pub use self::faults::Faults;
pub use self::findings::{Finding, Verdict, without_values};
pub use self::metrics::{Metrics, histogram};
pub use self::repeats::{Repeats, Within};
pub use self::spans::{Parent, Span, Tracer};
pub use self::stats::{Run, Stats};
use crate::lock;

const OUTLINE_BYTES: u64 = 2 << 20;
const LONGEST_SUMMARY: usize = 255;

/// All statements that differ only in their values, their comments and the lengths of their lists.
pub struct Outline {
    pub id: u64,
    pub sql: Box<str>,
    /// Its verb and its tables, as in `SELECT posts authors`.
    pub summary: Box<str>,
    /// Whether it reads or writes rows of tables.
    pub has_tables: bool,
}

#[derive(Clone)]
struct Bytes;

impl Weighter<u64, Arc<Outline>> for Bytes {
    fn weight(&self, _: &u64, outline: &Arc<Outline>) -> u64 {
        (160 + outline.sql.len() + outline.summary.len()) as u64
    }
}

pub struct Insight {
    /// By the hash of a shape.
    outlines: Cache<u64, Arc<Outline>, Bytes, RandomState>,
    hasher: RandomState,
    stats: Mutex<Stats>,
    tracer: Option<Tracer>,
    faults: Faults,
    metrics: Metrics,
}

fn summary(sql: &str) -> String {
    let tokens: Vec<_> = Lexer::new(sql, Strings::Standard).collect();
    let is_name =
        |at: usize| tokens.get(at).is_some_and(|token| matches!(token.kind, TokenKind::Word | TokenKind::QuotedWord));
    let is = |at: usize, words: &[&str]| {
        tokens.get(at).is_some_and(|token| words.iter().any(|word| token.text(sql).eq_ignore_ascii_case(word)))
    };
    let mut words: Vec<_> =
        (0..tokens.len()).find(|at| is_name(*at)).map(|at| tokens[at].text(sql).to_uppercase()).into_iter().collect();
    for at in 0..tokens.len() {
        let leads = is(at, &["from", "join", "into"]) || (at == 0 && is(at, &["update", "table", "copy", "truncate"]));
        if leads && is_name(at + 1) && !is(at + 1, &["lateral", "only", "stdin", "table"]) {
            let last = if is(at + 2, &["."]) && is_name(at + 3) { at + 3 } else { at + 1 };
            let name = sql[tokens[at + 1].start..tokens[last].end].replace('"', "");
            if !words.contains(&name)
                && words.iter().map(|word| word.len() + 1).sum::<usize>() + name.len() <= LONGEST_SUMMARY
            {
                words.push(name);
            }
        }
    }
    words.join(" ")
}

impl Insight {
    pub fn new(tracer: Option<Tracer>) -> Self {
        let outlines = Cache::with(1024, OUTLINE_BYTES, Bytes, RandomState::default(), DefaultLifecycle::default());
        Self {
            outlines,
            hasher: RandomState::default(),
            stats: Mutex::default(),
            tracer,
            faults: Faults::default(),
            metrics: Metrics::default(),
        }
    }

    pub fn faults(&self) -> &Faults {
        &self.faults
    }

    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    #[inline]
    pub fn tracer(&self) -> Option<&Tracer> {
        self.tracer.as_ref()
    }

    pub fn stats(&self) -> MutexGuard<'_, Stats> {
        lock(&self.stats)
    }

    pub fn outline_of(&self, source: Source) -> Arc<Outline> {
        let shape = self.hasher.hash_one((source.scan.shape(), source.scan.strings() as u8));
        self.outlines.get(&shape).unwrap_or_else(|| {
            let make = || outline(source.sql, source.scan.strings());
            let sql = if source.sql.len() > 64 << 10 { arelay_chain::blocking(make) } else { make() };
            let summary = summary(&sql);
            let has_tables = source.is_query() && summary.contains(' ');
            let outline = Arc::new(Outline {
                id: self.hasher.hash_one(&sql),
                sql: sql.into(),
                summary: summary.into(),
                has_tables,
            });
            self.outlines.insert(shape, outline.clone());
            outline
        })
    }

    /// Sends the spans that are waiting.
    pub fn shut_down(&self) {
        if let Some(tracer) = &self.tracer {
            tracer.shut_down(Duration::from_secs(1));
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_summary_has_the_verb_and_the_tables() {
        assert_eq!(super::summary("select a FROM s.\"T\" JOIN u ON ? JOIN u v ON ?"), "SELECT s.T u");
        assert_eq!(super::summary("UPDATE t SET a = ? RETURNING a"), "UPDATE t");
    }
}
