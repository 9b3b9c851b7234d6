//! Gives each statement the search path that its chain sets.

use arelay_arel::Command;
use arelay_chain::OwnQuery;
use arelay_chain::host::PathForNames;

use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::server::LocalPath;
use crate::session::statements::Run;
use crate::session::stop::Flow;

impl Session {
    /// The statement that must come before this one, if any.
    fn path_change(&mut self, run: Run) -> Option<String> {
        let wanted = run.chain.search_path(&self.state.scope(run.comment));
        if wanted.is_none() && self.server.search_path().is_untouched() {
            return None;
        }
        let shows_path = matches!(&run.plan.effects.command, Some(Command::Show(name)) if name == "search_path");
        // These must not follow a query, which would take the snapshot. LOCK gets its path in another way.
        let needs_none = run.source.takes_no_snapshot() && !shows_path && !run.source.starts_with(&["fetch", "move"]);
        if needs_none || run.source.scan.is_empty() || self.state.assumed().has_failed() {
            return None;
        }
        let is_first =
            !self.state.assumed().is_in_block() && !self.has_open_batch() && self.query.holds_only(run.source);
        match wanted {
            Some(wanted) if is_first && run.source.may_need_own_transaction() => {
                self.server.send_apart(&LocalPath::session_setting(&wanted));
                self.server.cork();
                self.server.search_path().set_for_session(wanted);
                None
            }
            wanted => self.server.search_path().change_to(wanted.as_deref()),
        }
    }

    /// As a query of the proxy's would set it, for a statement that no query may come before.
    pub(super) async fn set_path_without_snapshot(&mut self, wanted: &PathForNames) -> Flow {
        let query = |sql: String| OwnQuery { sql, ..OwnQuery::default() };
        let results = self.ask(&[query("SHOW search_path".to_owned())]).await?;
        let shown = results.first().and_then(|result| result.rows.first()?.first()?.as_deref()).unwrap_or_default();
        let shown = self.server.encoding().decode_lossy(shown);
        let statements = self.server.search_path().change_by_set(&shown, &wanted.schemas, wanted.keeps_own);
        self.ask(&statements.into_iter().map(query).collect::<Vec<_>>()).await.map(drop)
    }

    /// In the extended protocol.
    pub(super) fn set_path_for(&mut self, run: Run) -> Flow {
        match self.path_change(run) {
            Some(sql) => self.send_sql(&sql, To::Nobody),
            None => Ok(()),
        }
    }

    /// In a simple query.
    pub(super) fn add_path_for(&mut self, run: Run) {
        if let Some(sql) = self.path_change(run) {
            self.query.add_own(&(sql + ";"), Expect::new(Kind::Statement, To::Nobody));
        }
    }

    /// Notes the ReadyForQuery that a message has just earned. A transaction that ends there takes its path with it.
    pub(super) fn end_batch(&mut self, expect: Expect) {
        self.server.expect(expect);
        if !self.state.assumed().is_in_block()
            && let Some(sql) = self.server.search_path().end_transaction()
        {
            self.server.send_apart(&sql);
        }
    }
}
