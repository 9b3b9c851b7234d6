//! Writes a line to standard error for each statement.
//!
//! ```toml
//! [middleware.log]
//! format  = "json"
//! slow_ms = 100
//! ```

use std::io::Write;
use std::time::{Duration, SystemTime};

use arelay_arel::Strings;
use arelay_chain::{
    Action, Execution, Middleware, Observer, Options, Outcome, Parameter, Refusal, Source, Traits, redact,
    redact_message,
};
use serde_json::{Map, Value, json};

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
        let shown = |parameter: &Parameter| match &parameter.value {
            _ if !shows_values => json!("?"),
            None => Value::Null,
            Some(bytes) => {
                json!(parameter.text().map_or_else(|| format!("({} bytes)", bytes.len()), |text| shortened(&text)))
            }
        };
        let secret = |key: &str| ["passw", "secret", "token"].iter().any(|word| key.contains(word));
        Ok(Action::Observe(Box::new(Line {
            log: *self,
            shows_values,
            strings: execution.source.scan.strings(),
            original: shortened(execution.source.sql),
            rewritten: (execution.sql != execution.source.sql).then(|| shortened(execution.sql)),
            parameters: execution.parameters.unwrap_or_default().iter().take(100).map(shown).collect(),
            context: execution
                .context()
                .into_iter()
                .map(|(key, value)| (key.clone(), json!(if secret(&key) { "?" } else { &value })))
                .collect(),
        })))
    }
}

fn shortened(text: &str) -> String {
    if text.len() <= LONGEST { text.to_owned() } else { format!("{} ...", &text[..text.floor_char_boundary(LONGEST)]) }
}

struct Line {
    log: Log,
    shows_values: bool,
    strings: Strings,
    original: String,
    rewritten: Option<String>,
    parameters: Vec<Value>,
    context: Map<String, Value>,
}

impl Observer for Line {
    fn finish(&mut self, outcome: &Outcome) {
        if outcome.duration < self.log.slow && outcome.error.is_none() {
            return;
        }
        let sql = |sql: &str| json!(redact(sql.trim(), self.strings, self.shows_values));
        let message =
            |message: &str| if self.shows_values { shortened(message) } else { shortened(&redact_message(message)) };
        let fields = [
            ("duration_ms", json!(outcome.duration.as_micros() as f64 / 1000.0)),
            ("rows", json!(outcome.rows())),
            ("context", Value::Object(std::mem::take(&mut self.context))),
            ("original_sql", sql(&self.original)),
            ("rewritten_sql", self.rewritten.as_deref().map_or(Value::Null, sql)),
            ("parameters", json!(Some(&self.parameters).filter(|parameters| !parameters.is_empty()))),
            (
                "error",
                outcome.error.map_or(Value::Null, |(code, text)| json!({ "code": code, "message": message(text) })),
            ),
        ];
        // Every value is written as JSON, so that no text can start a line of its own.
        let time = humantime::format_rfc3339_micros(SystemTime::now());
        let present = fields.iter().filter(|(_, value)| !value.is_null());
        let line = match self.log.json {
            true => format!(
                "{{\"time\":\"{time}\"{}}}\n",
                present.map(|(name, value)| format!(",\"{name}\":{value}")).collect::<String>()
            ),
            false => format!(
                "{time}  INFO statement{}\n",
                present.map(|(name, value)| as_text(name, value)).collect::<String>()
            ),
        };
        let _ = std::io::stderr().write_all(line.as_bytes());
    }
}

/// ` name=value`. The context's keys stand beside the others, and SQL keeps its double quotes readable.
fn as_text(name: &str, value: &Value) -> String {
    let plain = |text: &str| {
        text.chars()
            .map(|c| {
                if c.is_control() || c == '`' {
                    c.escape_unicode().to_string().replace("\\u{a}", "\\n")
                } else {
                    c.to_string()
                }
            })
            .collect::<String>()
    };
    match value {
        Value::Object(context) if name == "context" => {
            context.iter().map(|(key, value)| format!(" {}={value}", plain(key))).collect()
        }
        Value::String(sql) => format!(" {name}=`{}`", plain(sql)),
        _ => format!(" {name}={value}"),
    }
}
