//! From a statement's text to its plan, under the chain and the context that will be in force when it runs.

use std::borrow::Cow;
use std::sync::Arc;

use arelay_arel::{Command, quote_identifier, quote_literal};
use arelay_chain::host::{Plan, Request, Wanted};
use arelay_chain::{Chain, Refusal, Source, Values};

use super::scope::{CHAIN, Pairs, Scope};
use super::{Flow, Session};
use crate::catalog::{MOST_ROUNDS, too_many_rounds};
use crate::protocol::startup::clipped;

pub struct Resolved {
    pub plan: Arc<Plan>,
    pub chain: Chain,
    pub comment: Pairs,
    /// For a statement that the proxy answers itself: a query that gives the answer, and the tag.
    pub substitute: Option<(String, &'static str)>,
}

/// Whether text would mean something else in another `client_encoding` or with other string rules.
fn is_ambiguous(text: &[u8]) -> bool {
    !text.is_ascii() || memchr::memchr(b'\\', text).is_some()
}

impl Session {
    /// A statement's or portal's name as the server keeps it.
    pub(super) fn name<'a>(&self, bytes: &'a [u8]) -> Cow<'a, str> {
        if bytes.is_empty() {
            return "".into();
        }
        match self.reading.encoding.decode_lossy(bytes) {
            Cow::Borrowed(name) => clipped(name).into(),
            Cow::Owned(name) => clipped(&name).to_owned().into(),
        }
    }

    /// Whether the server has yet to end a batch that is before the open one.
    pub(super) fn is_behind(&self) -> bool {
        self.batches.0 > self.batches.1
    }

    /// An error stops all that follows it in a batch, so there it is safe to assume success. The next batch
    /// runs either way, and must wait if an error would change what it is rewritten with.
    pub(super) async fn get_ready(&mut self) -> Flow {
        if self.unsettled && self.is_behind() {
            Box::pin(self.settle()).await?;
        }
        self.catch_up();
        Ok(())
    }

    /// Takes a new configuration between transactions, and a new catalog at any time.
    #[inline]
    pub(super) fn catch_up(&mut self) {
        if self.proxy.config_version() != self.who.config.version && !self.batch_open && !self.assumed.in_block {
            self.who.reconfigure(self.proxy.config());
            self.forget_facts();
        }
        self.catch_up_catalog();
        self.view.next_statement();
    }

    pub(super) fn catch_up_catalog(&mut self) {
        let version = self.database.version();
        if version != self.catalog.0 {
            let (shared, started) = self.database.current();
            (self.view.shared, self.catalog) = (shared, (version, started));
            self.forget_facts();
            self.view.restart_own(self.view.shares_nothing());
        }
    }

    pub(super) fn forget_facts(&mut self) {
        self.view.forget_facts();
        self.afterwards.clear();
        self.stamp += 1;
    }

    /// The text of a Query or Parse. None if it cannot be read and no policy needs it to be.
    pub(super) async fn read_text<'a>(&mut self, bytes: &'a [u8]) -> Flow<Option<Cow<'a, str>>> {
        self.get_ready().await?;
        if self.reading.stale && is_ambiguous(bytes) {
            Box::pin(self.check_reading()).await?;
        }
        let text = self.reading.encoding.decode(bytes);
        if text.is_none() && self.who.chain(&self.assumed, &[])?.is_strict() {
            let message = format!(
                "invalid byte sequence for encoding \"{}\", or one that arelay cannot read",
                self.reading.client_encoding
            );
            return Err(Refusal::new("22021", message)
                .hint("Set client_encoding to what the text is in; UTF8 always works.")
                .into());
        }
        Ok(text)
    }

    pub(super) fn scope<'a>(&'a self, comment: &'a [(String, String)]) -> Scope<'a> {
        Scope { who: &self.who, settings: &self.assumed, comment }
    }

    /// `outer` has the comment of an EXECUTE that runs this statement.
    pub(super) async fn resolve(
        &mut self,
        source: Source<'_>,
        widths: &[(u32, i16)],
        outer: &[(String, String)],
    ) -> Flow<Resolved> {
        let mut comment = self.who.comment(source)?;
        comment.extend_from_slice(outer);
        let chain = match self.who.chain(&self.assumed, &comment) {
            // A reload can make the session's expression wrong, and the client must be able to change it.
            Err(_) if source.is_session_control() && comment.is_empty() => self.who.ruled()?,
            chain => chain?,
        };
        if !source.is_session_control() {
            self.view.set_search_path(chain.search_path(&self.scope(&comment)));
        }
        for _ in 0..MOST_ROUNDS {
            match self.try_resolve(source, widths, &chain, &comment)? {
                Ok((plan, substitute)) => return Ok(Resolved { plan, chain, comment, substitute }),
                Err(wanted) => Box::pin(self.look_up(wanted, &chain)).await?,
            }
        }
        Err(too_many_rounds().into())
    }

    #[allow(clippy::type_complexity, reason = "a refusal, or a name to look up, or the result")]
    fn try_resolve(
        &mut self,
        source: Source,
        widths: &[(u32, i16)],
        chain: &Chain,
        comment: &Pairs,
    ) -> Result<Result<(Arc<Plan>, Option<(String, &'static str)>), Wanted>, Refusal> {
        let (config, scope) = (&self.who.config, Scope { who: &self.who, settings: &self.assumed, comment });
        let request =
            Request { source, chain, values: &scope, view: Some(&self.view), widths, limits: config.limits.statement };
        let plan = match config.shapes.plan(&request, &mut self.key) {
            Ok(plan) => plan,
            Err(wanted) => return Ok(Err(wanted)),
        };
        let substitute = match &plan.effects.command {
            Some(Command::Show(name)) if let Some(key) = name.strip_prefix("arelay.") => {
                let unset = || Refusal::new("42704", format!("unrecognized configuration parameter \"{name}\""));
                let value = if key == CHAIN {
                    chain.to_string()
                } else {
                    scope.raw(key).map_or_else(String::new, str::to_owned)
                };
                let known = key == CHAIN || scope.raw(key).is_some() || self.who.has_seen(key);
                Some((select(&[name], &[vec![Some(known.then_some(value).ok_or_else(unset)?)]]), "SHOW"))
            }
            _ if plan.effects.explains => match arelay_chain::blocking(|| request.explain()) {
                Ok(steps) => Some((select(&["step", "outcome", "detail"], &explanation(&request, steps?)), "EXPLAIN")),
                Err(wanted) => return Ok(Err(wanted)),
            },
            _ => None,
        };
        Ok(Ok((plan, substitute)))
    }
}

fn explanation(request: &Request, steps: Vec<arelay_chain::host::Step>) -> Vec<Vec<Option<String>>> {
    let row = |step: &str, outcome: &str, detail: Option<String>| {
        vec![Some(step.to_owned()), Some(outcome.to_owned()), detail]
    };
    let mut rows = vec![row("chain", "", Some(request.chain.to_string()))];
    let values: &dyn Values = request.values;
    rows.extend(values.keys().iter().map(|key| row("context", key, values.get(key).map(str::to_owned))));
    for step in steps {
        let name = if step.middleware.is_empty() { "statement" } else { &step.middleware };
        rows.push(row(
            name,
            step.outcome(),
            step.refusal.as_ref().map(|refusal| format!("{} {}", refusal.code, refusal.message)).or(step.sql.clone()),
        ));
        rows.extend(step.remarks.iter().map(|remark| row(name, "note", Some(remark.clone()))));
    }
    rows
}

/// A query that gives these rows of text. The server then does all that the protocol asks for.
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
