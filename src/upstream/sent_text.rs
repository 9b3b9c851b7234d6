//! The text that went to the server.

use std::ops::Range;
use std::sync::Arc;

use arelay_arel::Strings;
use arelay_chain::Source;
use arelay_chain::host::{Plan, Rendering, Scan};

/// SQL that went to the server, and what it came from, to explain errors by.
#[derive(Clone)]
pub struct SentText {
    pub original: Arc<str>,
    pub sent: String,
    pub strings: Strings,
    pub parts: Vec<Part>,
}

/// One statement's bytes in both texts.
#[derive(Clone)]
pub struct Part {
    pub original: Range<usize>,
    pub sent: Range<usize>,
    pub plan: Arc<Plan>,
    pub rendering: Option<Rendering>,
}

impl SentText {
    /// Positions count characters from 1. None for one that lies in added text.
    pub fn original_position(&self, position: usize) -> Option<usize> {
        let offset =
            self.sent.char_indices().nth(position.checked_sub(1)?).map_or(self.sent.len(), |(offset, _)| offset);
        let part = self.parts.iter().rfind(|part| part.sent.start <= offset).filter(|part| offset <= part.sent.end)?;
        let sql = self.original.get(part.original.clone())?;
        let source = Source { sql, scan: &Scan::of(sql, self.strings) };
        let within = match &part.rendering {
            Some(rendering) => part.plan.locate(source, rendering, offset - part.sent.start),
            None => part.plan.original_offset(source, self.sent.get(part.sent.clone())?, offset - part.sent.start),
        }?;
        Some(self.original.get(..part.original.start + within)?.chars().count() + 1)
    }
}
