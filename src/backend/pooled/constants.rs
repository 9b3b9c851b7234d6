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

/// A date that starts with a word starts with one of these, cut short or not.
const DATE_WORDS: [&str; 19] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];

/// Whether a constant, or an item of the array, range or row in it, could be read as the present or a day beside it.
fn reads_clock(text: &str) -> bool {
    text.split([',', '{', '}', '[', ']', '(', ')', '"', '\'', '$']).any(|item| {
        let mut words = item.split_whitespace();
        let is_clock = |word: &str| CLOCK_WORDS.iter().any(|clock| word.eq_ignore_ascii_case(clock));
        // A time or a zone can go with it.
        let is_time = |word: &str| {
            word.contains([':', '/'])
                || ["allballs", "utc", "gmt", "am", "pm", "z"].iter().any(|known| word.eq_ignore_ascii_case(known))
                || word.starts_with(['+', '-'])
                || (word.len() <= 5 && word.bytes().all(|byte| byte.is_ascii_uppercase() || byte.is_ascii_digit()))
        };
        words.clone().any(is_clock) && words.all(|word| is_clock(word) || is_time(word))
    })
}

/// Whether a constant could be a date, a time or an interval, hold one, or have an escape.
fn reads_settings(text: &str) -> bool {
    let first: String = text.trim_start().chars().take_while(char::is_ascii_alphabetic).take(10).collect();
    let first = first.to_ascii_lowercase();
    // The letters start ISO 8601's intervals and times, and a Julian day.
    let may_be_time = matches!(first.as_str(), "" | "p" | "pt" | "t" | "j")
        || (first.len() >= 3 && DATE_WORDS.iter().any(|word| word.starts_with(&first)));
    text.contains('\\') || (may_be_time && text.bytes().any(|byte| byte.is_ascii_digit()))
}

fn reading(reported: &Reported) -> [Option<&[u8]>; 4] {
    READING.map(|name| reported.get(name.as_bytes()))
}

pub fn dependency_of(source: Source, now: Option<&Reported>) -> ParseDependency {
    let (mut needs_clock, mut needs_settings) = (false, false);
    for token in Lexer::new(source.sql, source.scan.strings()).filter(|token| token.is_constant()) {
        let written = token.text(source.sql);
        let after_tag = written.strip_prefix('$').and_then(|rest| rest.split_once('$'));
        let Some((_, text)) = after_tag.or_else(|| written.split_once('\'')) else { continue };
        needs_clock |= reads_clock(text);
        needs_settings |= reads_settings(text);
    }
    // EXECUTE takes its result type from a statement that only this connection has.
    if needs_clock || source.starts_with(&["execute"]) {
        return ParseDependency::Connection;
    }
    match now {
        _ if !needs_settings => ParseDependency::Nothing,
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
