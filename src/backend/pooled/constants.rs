//! The server reads a prepared statement's constants only at its Parse, by the settings and the clock of that moment.
//!
//! Each function takes `now`: the settings in force, or None if a statement may have changed them unreported.

use arelay_arel::Lexer;
use arelay_chain::Source;

use crate::backend::{Definition, ParseDependency};
use crate::upstream::Reported;
use crate::upstream::settings::{calls, copy_setting, set_config};

/// The settings by which constants are read.
pub const READING: [&str; 4] = ["TimeZone", "DateStyle", "IntervalStyle", "standard_conforming_strings"];

const CLOCK_WORDS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];

fn reading(reported: &Reported) -> [Option<&[u8]>; 4] {
    READING.map(|name| reported.get(name.as_bytes()))
}

pub fn dependency_of(source: Source, now: Option<&Reported>) -> ParseDependency {
    let (mut reads_clock, mut reads_settings) = (false, false);
    for token in Lexer::new(source.sql, source.scan.strings()).filter(|token| token.is_constant()) {
        let Some((_, text)) = token.text(source.sql).split_once(['\'', '$']) else { continue };
        let mut words = text.split(|character: char| !character.is_ascii_alphabetic()).filter(|word| !word.is_empty());
        reads_clock |=
            words.next().is_some_and(|first| CLOCK_WORDS.iter().any(|word| first.eq_ignore_ascii_case(word)));
        reads_settings |= text.bytes().any(|byte| byte.is_ascii_digit() || byte == b'\\');
    }
    // EXECUTE takes its result type from a statement that only this connection has.
    if reads_clock || source.starts_with(&["execute"]) {
        return ParseDependency::Connection;
    }
    match now {
        _ if !reads_settings => ParseDependency::Nothing,
        Some(now) => ParseDependency::Settings(now.clone()),
        None => ParseDependency::Connection,
    }
}

fn reads_alike(then: &Reported, now: Option<&Reported>) -> bool {
    now.is_some_and(|now| reading(then) == reading(now))
}

/// Equal for statements of equal text that can share the server's copy.
pub fn meaning_of(definition: &Definition, now: Option<&Reported>) -> Option<u64> {
    match definition.dependency() {
        ParseDependency::Nothing => definition.meaning(()),
        ParseDependency::Settings(then) if reads_alike(then, now) => definition.meaning(reading(then)),
        _ => None,
    }
}

/// The statements to put around its Parse, so that it is read as it was at first.
pub fn as_at_first(definition: &Definition, now: Option<&Reported>) -> Option<[String; 2]> {
    let ParseDependency::Settings(then) = definition.dependency() else { return None };
    if reads_alike(then, now) {
        return None;
    }
    let (mut before, mut after) = (Vec::new(), Vec::new());
    for (name, value) in READING.into_iter().zip(reading(then)) {
        let kept = format!("arelay.outer_{name}");
        before.extend([copy_setting(name, &kept), set_config(name, value, true)]);
        after.push(copy_setting(&kept, name));
    }
    Some([calls(&before), calls(&after)])
}
