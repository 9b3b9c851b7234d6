//! One line, in text or as JSON. Every value is escaped, so that no text can start a line of its own.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

pub struct Line {
    text: String,
    is_json: bool,
}

fn needs_json_escape(text: &str) -> bool {
    // Without an early exit, this is done many bytes at a time.
    text.bytes().fold(false, |found, byte| found | (byte < 0x20) | (byte == b'"') | (byte == b'\\'))
}

/// 0xc2 starts the control characters outside ASCII.
fn may_need_plain_escape(text: &str) -> bool {
    text.bytes().fold(false, |found, byte| found | (byte < 0x20) | (byte == b'`') | (byte == 0x7f) | (byte == 0xc2))
}

pub fn push_json(text: &str, out: &mut String) {
    if needs_json_escape(text) {
        return out.push_str(&serde_json::Value::from(text).to_string());
    }
    out.push('"');
    out.push_str(text);
    out.push('"');
}

/// Keeps double quotes readable.
pub fn push_plain(text: &str, out: &mut String) {
    if !may_need_plain_escape(text) {
        return out.push_str(text);
    }
    for character in text.chars() {
        match character {
            '\n' => out.push_str("\\n"),
            _ if character.is_control() || character == '`' => out.extend(character.escape_unicode()),
            _ => out.push(character),
        }
    }
}

impl Line {
    pub fn start(is_json: bool, time: SystemTime, size: usize) -> Self {
        let (mut text, time) = (String::with_capacity(size), humantime::format_rfc3339_micros(time));
        let _ = if is_json { write!(text, "{{\"time\":\"{time}\"") } else { write!(text, "{time}  INFO statement") };
        Self { text, is_json }
    }

    fn name(&mut self, name: &str) {
        self.text.push_str(if self.is_json { ",\"" } else { " " });
        self.text.push_str(name);
        self.text.push_str(if self.is_json { "\":" } else { "=" });
    }

    /// `value` is JSON already.
    pub fn json(&mut self, name: &str, value: &str) {
        self.name(name);
        self.text.push_str(value);
    }

    pub fn milliseconds(&mut self, name: &str, duration: Duration) {
        let micros = duration.as_micros() as u64;
        self.json(name, itoa::Buffer::new().format(micros / 1000));
        self.text.push('.');
        let mut buffer = itoa::Buffer::new();
        let fraction = buffer.format(1000 + micros % 1000)[1..].trim_end_matches('0');
        self.text.push_str(if fraction.is_empty() { "0" } else { fraction });
    }

    /// `pairs` are in the line's format already.
    pub fn context(&mut self, pairs: &str) {
        self.text.push_str(if self.is_json { ",\"context\":{" } else { "" });
        self.text.push_str(pairs);
        self.text.push_str(if self.is_json { "}" } else { "" });
    }

    pub fn sql(&mut self, name: &str, write: impl FnOnce(&mut String)) {
        self.name(name);
        let (quote, start) = (if self.is_json { '"' } else { '`' }, self.text.len() + 1);
        self.text.push(quote);
        write(&mut self.text);
        if self.is_json && needs_json_escape(&self.text[start..]) {
            let sql = self.text.split_off(start);
            self.text.pop();
            return push_json(&sql, &mut self.text);
        }
        if !self.is_json && may_need_plain_escape(&self.text[start..]) {
            let sql = self.text.split_off(start);
            push_plain(&sql, &mut self.text);
        }
        self.text.push(quote);
    }

    pub fn end(self) -> String {
        self.text + if self.is_json { "}\n" } else { "\n" }
    }
}
