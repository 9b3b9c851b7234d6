//! The statements that the proxy answers itself.

use arelay_arel::{Command, quote_identifier, quote_literal};
use arelay_chain::host::{Plan, Request, Step};
use arelay_chain::{Chain, Field, Observer, Refusal, Row, sqlstate};

use crate::session::state::{CHAIN, Scope};

/// A query that gives the answer. The server then does all that the protocol asks for.
pub struct Substitute {
    pub sql: String,
    /// The command tag of the client's statement.
    pub tag: &'static str,
}

/// The name in a SHOW of a context key.
#[inline]
pub fn shown_setting(plan: &Plan) -> Option<&str> {
    match &plan.effects.command {
        Some(Command::Show(name)) if name.starts_with("arelay.") => Some(name),
        _ => None,
    }
}

/// Puts a context key's value into the row of the SHOW that stands in for it.
pub struct Shown(String);

impl Shown {
    pub fn new(name: &str, chain: &Chain, scope: &Scope) -> Result<Self, Refusal> {
        let key = name.strip_prefix("arelay.").unwrap_or(name);
        Ok(Self(match scope.raw(key) {
            _ if key == CHAIN => chain.to_string(),
            Some(value) => value.to_owned(),
            None if scope.identity().has_seen(key) => String::new(),
            None => {
                return Err(Refusal::new(
                    sqlstate::UNDEFINED_OBJECT,
                    format!("unrecognized configuration parameter \"{name}\""),
                ));
            }
        }))
    }
}

impl Observer for Shown {
    fn wants_rows(&self) -> bool {
        true
    }

    fn row(&mut self, _: &[Field], row: &mut Row) -> Result<(), Refusal> {
        *row = vec![Some(self.0.clone().into_bytes())];
        Ok(())
    }
}

impl Substitute {
    /// For a SHOW of a context key. Another SHOW stands in, since a query would take the transaction's snapshot.
    #[inline]
    pub(super) fn setting(plan: &Plan, chain: &Chain, scope: &Scope) -> Result<Option<Self>, Refusal> {
        let Some(name) = shown_setting(plan) else { return Ok(None) };
        Shown::new(name, chain, scope)?;
        Ok(Some(Self { sql: "SHOW server_encoding".to_owned(), tag: "SHOW" }))
    }

    pub(super) fn explanation(request: &Request, steps: Vec<Step>) -> Self {
        let row = |step: &str, outcome: &str, detail: Option<String>| {
            vec![Some(step.to_owned()), Some(outcome.to_owned()), detail]
        };
        let mut rows = vec![row("chain", "", Some(request.chain.to_string()))];
        for key in request.values.keys() {
            rows.push(row("context", &key, request.values.get(&key).map(str::to_owned)));
        }
        for step in steps {
            let name = if step.middleware.is_empty() { "statement" } else { &step.middleware };
            let refusal = step.refusal.as_ref().map(|refusal| format!("{} {}", refusal.code, refusal.message));
            rows.push(row(name, step.outcome(), refusal.or(step.sql.clone())));
            rows.extend(step.remarks.iter().map(|remark| row(name, "note", Some(remark.clone()))));
        }
        Self { sql: select(&["step", "outcome", "detail"], &rows), tag: "EXPLAIN" }
    }
}

/// A query that gives these rows of text.
fn select(names: &[&str], rows: &[Vec<Option<String>>]) -> String {
    let constant = |value: &Option<String>| {
        let mut sql = String::new();
        match value {
            Some(value) => quote_literal(value, &mut sql),
            None => sql.push_str("NULL"),
        }
        sql + "::pg_catalog.text"
    };
    let rows: Vec<_> =
        rows.iter().map(|row| format!("({})", row.iter().map(constant).collect::<Vec<_>>().join(", "))).collect();
    let names: Vec<_> = names.iter().map(|name| quote_identifier(name)).collect();
    format!("SELECT * FROM (VALUES {}) AS arelay({})", rows.join(", "), names.join(", "))
}
