//! Writes a line to standard error for each statement.
//!
//! ```toml
//! [middleware.log]
//! format  = "json"
//! slow_ms = 100
//! ```

mod line;

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use arelay_arel::Strings;
use arelay_chain::host::READ_ONLY_KEYS;
use arelay_chain::{
    Action, Execution, Middleware, Observer, Options, Outcome, Parameter, Refusal, Source, Traits, redact_into,
    redact_message, write_log,
};

use self::line::{Line, push_json};

/// The most that a line holds of one text.
const LONGEST: usize = 16 << 10;

#[derive(Clone, Copy)]
pub struct Log {
    json: bool,
    slow: Duration,
    literals: bool,
}

impl Log {
    pub fn new(options: &Options) -> Self {
        Self {
            json: options.choice("format", &[("text", false), ("json", true)]).unwrap_or(false),
            slow: Duration::from_millis(options.number("slow_ms", 0..=1 << 32).unwrap_or(0) as u64),
            literals: options.flag("literals").unwrap_or(false),
        }
    }
}

impl Middleware for Log {
    fn traits(&self) -> Traits {
        Traits { sees_everything: true, ..Traits::default() }
    }

    fn concerns(&self, _: Source) -> bool {
        false
    }

    fn execute(&self, execution: &mut Execution) -> Result<Action, Refusal> {
        let shows_values = self.literals && !execution.may_hold_password();
        let mut texts = String::with_capacity(256 + execution.source.sql.len().min(LONGEST) * 2);
        self.push_context(execution, &mut texts);
        let context_end = texts.len();
        push_parameters(execution.parameters.unwrap_or_default(), shows_values, &mut texts);
        let parameters_end = texts.len();
        push_shortened(execution.source.sql, &mut texts);
        let original_end = texts.len();
        if execution.sql != execution.source.sql {
            push_shortened(execution.sql, &mut texts);
        }
        let (log, strings) = (*self, execution.source.scan.strings());
        Ok(Action::Observe(Box::new(Entry {
            log,
            shows_values,
            strings,
            texts,
            context_end,
            parameters_end,
            original_end,
        })))
    }
}

impl Log {
    /// In text, its keys stand beside the line's others.
    fn push_context(&self, execution: &Execution, out: &mut String) {
        let is_secret = |key: &str| {
            !READ_ONLY_KEYS.contains(&key) && ["passw", "secret", "token"].iter().any(|word| key.contains(word))
        };
        execution.visit_context(|key, value| {
            if self.json {
                out.push_str(if out.is_empty() { "" } else { "," });
                push_json(key, out);
                out.push(':');
            } else {
                out.push(' ');
                line::push_plain(key, out);
                out.push('=');
            }
            push_json(if is_secret(key) { "?" } else { value }, out);
        });
    }
}

fn push_shortened(text: &str, out: &mut String) {
    out.push_str(&text[..text.floor_char_boundary(LONGEST)]);
    out.push_str(if text.len() > LONGEST { " ..." } else { "" });
}

fn shortened(text: &str) -> String {
    let mut out = String::new();
    push_shortened(text, &mut out);
    out
}

/// As a JSON array, or nothing for none.
fn push_parameters(parameters: &[Parameter], shows_values: bool, out: &mut String) {
    for (place, parameter) in parameters.iter().take(100).enumerate() {
        out.push(if place == 0 { '[' } else { ',' });
        match &parameter.value {
            _ if !shows_values => out.push_str("\"?\""),
            None => out.push_str("null"),
            Some(bytes) => match parameter.text() {
                Some(text) => push_json(&shortened(&text), out),
                None => drop(write!(out, "\"({} bytes)\"", bytes.len())),
            },
        }
    }
    out.push_str(if parameters.is_empty() { "" } else { "]" });
}

/// A statement that is running.
struct Entry {
    log: Log,
    shows_values: bool,
    strings: Strings,
    /// The context and the parameters as the line will have them, the client's SQL, and the rewritten SQL if that differs.
    texts: String,
    context_end: usize,
    parameters_end: usize,
    original_end: usize,
}

impl Observer for Entry {
    fn wants_fields(&self) -> bool {
        false
    }

    fn finish(&mut self, outcome: &Outcome) {
        if outcome.duration < self.log.slow && outcome.error.is_none() {
            return;
        }
        let mut line = Line::start(self.log.json, SystemTime::now(), 256 + self.texts.len());
        line.milliseconds("duration_ms", outcome.duration);
        if let Some(rows) = outcome.rows() {
            line.json("rows", itoa::Buffer::new().format(rows));
        }
        line.context(&self.texts[..self.context_end]);
        let (original, rewritten) = self.texts[self.parameters_end..].split_at(self.original_end - self.parameters_end);
        line.sql("original_sql", |out| redact_into(original.trim(), self.strings, self.shows_values, out));
        if !rewritten.is_empty() {
            line.sql("rewritten_sql", |out| redact_into(rewritten.trim(), self.strings, self.shows_values, out));
        }
        if self.parameters_end > self.context_end {
            line.json("parameters", &self.texts[self.context_end..self.parameters_end]);
        }
        if let Some((code, message)) = outcome.error {
            let message = if self.shows_values { shortened(message) } else { shortened(&redact_message(message)) };
            line.json("error", &serde_json::json!({ "code": code, "message": message }).to_string());
        }
        write_log(line.end().as_bytes());
    }
}
