//! What middlewares have refused, and what those in shadow would have done.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use arelay_chain::{Refusal, redact_message, sqlstate};
use foldhash::HashMap;
use serde_json::{Value, json};

use super::Outline;

const MOST: usize = 500;
const LONGEST_REASON: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    Refused,
    WouldRefuse,
    WouldChange,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Finding {
    pub verdict: Verdict,
    /// None for the proxy itself.
    pub middleware: Option<Arc<str>>,
    pub code: &'static str,
}

struct Entry {
    outline: Arc<Outline>,
    reason: String,
    count: u64,
    last: Instant,
}

#[derive(Default)]
pub struct Findings {
    entries: HashMap<(u64, Finding), Entry>,
    /// The count of those that have made room for others.
    other: u64,
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// A refusal's message, without any word that one of the statement's values has.
pub fn without_values(refusal: &Refusal, values: impl Iterator<Item = impl AsRef<str>>) -> String {
    // These quote whatever stood there.
    let quotes_values = refusal.code == sqlstate::SYNTAX_ERROR
        || refusal.code.starts_with(sqlstate::class::DATA_EXCEPTION)
        || refusal.code == sqlstate::INTERNAL_ERROR;
    let message = if quotes_values { redact_message(&refusal.message) } else { refusal.message.clone() };
    let parts = || message.split_inclusive(|character| !is_in_word(character)).take(LONGEST_REASON);
    let word_of = |part: &str| part.trim_end_matches(|character| !is_in_word(character)).to_lowercase();
    let mut clean: HashSet<_> = parts().map(word_of).collect();
    for value in values {
        for word in value.as_ref().split(|character| !is_in_word(character)).filter(|word| !word.is_empty()) {
            clean.remove(&word.to_lowercase());
        }
    }
    let mut reason = String::new();
    for part in parts() {
        let (word, end) = (word_of(part), part.trim_start_matches(is_in_word));
        // A value that was bound in binary shows as a number.
        let is_clean = clean.contains(&word) && !word.starts_with(|first: char| first.is_ascii_digit());
        reason.extend(if is_clean { [part, ""] } else { ["?", end] });
    }
    reason.truncate(reason.floor_char_boundary(LONGEST_REASON));
    reason
}

impl Findings {
    /// False if it is new, and so needs [`Findings::insert`].
    pub fn count(&mut self, outline: &Outline, finding: &Finding) -> bool {
        let Some(entry) = self.entries.get_mut(&(outline.id, finding.clone())) else { return false };
        entry.count += 1;
        entry.last = Instant::now();
        true
    }

    pub fn insert(&mut self, outline: &Arc<Outline>, finding: Finding, reason: String) {
        if self.count(outline, &finding) {
            return;
        }
        if self.entries.len() >= MOST {
            // What would stop an application stays for longest.
            let rank = |((_, finding), entry): &(&(u64, Finding), &Entry)| {
                (finding.verdict != Verdict::WouldChange, entry.count, entry.last)
            };
            let least = self.entries.iter().min_by_key(rank).map(|(key, _)| key.clone());
            self.other += least.and_then(|key| self.entries.remove(&key)).map_or(0, |entry| entry.count);
        }
        self.entries
            .insert((outline.id, finding), Entry { outline: outline.clone(), reason, count: 1, last: Instant::now() });
    }

    pub fn to_json(&self) -> Vec<Value> {
        let row = |((_, finding), entry): (&(u64, Finding), &Entry)| {
            let kind = match finding.verdict {
                Verdict::Refused => "refused",
                Verdict::WouldRefuse => "would refuse",
                Verdict::WouldChange => "would change",
            };
            json!({
                "kind": kind, "middleware": finding.middleware, "code": finding.code, "reason": entry.reason,
                "sql": entry.outline.sql, "count": entry.count, "seconds_ago": entry.last.elapsed().as_secs(),
            })
        };
        let other = (self.other > 0).then(|| json!({ "kind": "other", "sql": "other", "count": self.other }));
        self.entries.iter().map(row).chain(other).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_keeps_names_and_loses_values() {
        let refusal = Refusal::denied("\"posts\" takes no mail from Ann@example.com, nor 42");
        assert_eq!(without_values(&refusal, ["'ann@example.com'"].iter()), "\"posts\" takes no mail from ?@?.?, nor ?");
    }
}
