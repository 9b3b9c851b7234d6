//! What a prepared statement took from the moment of its Parse. The server reads its constants only then.

use arelay_arel::Lexer;
use arelay_chain::Source;
use arelay_chain::host::SideEffects;

use super::Lease;
use crate::pool::{Reason, Reported, calls, set_config};
use crate::session::statements::{Bond, Prepared, Statements};

/// The settings by which constants are read.
pub const READING: [&str; 4] = ["TimeZone", "DateStyle", "IntervalStyle", "standard_conforming_strings"];

const CLOCK_WORDS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];

fn reading(reported: &Reported) -> [Option<&[u8]>; 4] {
    READING.map(|name| reported.get(name.as_bytes()))
}

impl Lease {
    /// For a statement that is being given a name.
    pub fn bond_of(&mut self, source: Source) -> Bond {
        let (mut reads_clock, mut depends) = (false, false);
        for token in Lexer::new(source.sql, source.scan.strings()).filter(|token| token.is_constant()) {
            let Some((_, text)) = token.text(source.sql).split_once(['\'', '$']) else { continue };
            let mut words =
                text.split(|character: char| !character.is_ascii_alphabetic()).filter(|word| !word.is_empty());
            reads_clock |=
                words.next().is_some_and(|first| CLOCK_WORDS.iter().any(|word| first.eq_ignore_ascii_case(word)));
            depends |= text.bytes().any(|byte| byte.is_ascii_digit() || byte == b'\\');
        }
        // The result of these is that of something else on the backend.
        let refers = source.starts_with(&["execute"]);
        if reads_clock || refers || (depends && self.turn.may_read_otherwise) {
            self.turn.has_bonds = true;
            return Bond::Backend;
        }
        if depends { Bond::Settings(self.told.clone()) } else { Bond::Nothing }
    }

    /// The settings that the statement was prepared under, if others may be in force now.
    fn earlier_reading<'a>(&self, prepared: &'a Prepared) -> Option<&'a Reported> {
        let Bond::Settings(then) = prepared.bond() else { return None };
        (self.turn.may_read_otherwise || reading(then) != reading(&self.told)).then_some(then)
    }

    /// Equal for statements of equal text that can share the server's copy.
    pub fn meaning_of(&self, prepared: &Prepared) -> Option<u64> {
        match prepared.bond() {
            Bond::Nothing => prepared.meaning(()),
            Bond::Settings(then) if self.earlier_reading(prepared).is_none() => prepared.meaning(reading(then)),
            _ => None,
        }
    }

    /// The statements to put around its Parse, so that it is read as it was at first.
    pub fn as_at_first(&self, prepared: &Prepared) -> Option<[String; 2]> {
        let then = self.earlier_reading(prepared)?;
        let copy =
            |from: &str, to: &str| format!("pg_catalog.set_config('{to}', pg_catalog.current_setting('{from}'), true)");
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for (name, value) in READING.into_iter().zip(reading(then)) {
            let kept = format!("arelay.outer_{name}");
            before.extend([copy(name, &kept), set_config(name, value, true)]);
            after.push(copy(&kept, name));
        }
        Some([calls(&before), calls(&after)])
    }

    /// Whether any of the client's statements ties it to its backend.
    fn is_bound_by(&self, statements: &Statements) -> bool {
        let is_bound = |(_, prepared): (_, &Prepared)| matches!(prepared.bond(), Bond::Backend);
        statements.has_unread_unnamed() || (self.turn.has_bonds && statements.named().any(is_bound))
    }

    pub fn follow_bonds(&mut self, statements: &Statements) {
        self.set_hold(Reason::Statement, self.turn.has_unseen_statements || self.is_bound_by(statements));
    }

    /// A statement that tied the client to its backend may be gone.
    pub fn doubt_bonds(&mut self) {
        if self.turn.holds.contains(&Reason::Statement) {
            self.turn.doubts.side_effects |= SideEffects::STATEMENTS;
        }
    }
}
