//! Prepared statements on a backend of a pool, which may have other clients' statements under the same names.

use std::sync::Arc;

use arelay_arel::Command;
use arelay_chain::{Refusal, sqlstate, types};

use super::prepare::Use;
use crate::pool::Reason;
use crate::protocol::frontend;
use crate::session::Session;
use crate::session::expect::{Expect, Kind, To};
use crate::session::statements::{Bond, Prepared, Rewritten, Run};
use crate::session::stop::{Flow, Stop};

impl Session {
    /// Takes the backend's copy of a statement for the session's, if it can be.
    pub(super) fn adopt(&mut self, name: &str) {
        if let (Some(lease), Some(prepared)) = (&self.lease, self.statements.get(name)) {
            self.server.copies_mut().adopt(name, &prepared.rewritten().text, || lease.meaning_of(prepared));
        }
    }

    pub(super) fn bond_of(&mut self, rewritten: &Rewritten) -> Bond {
        self.lease.as_mut().map(|lease| lease.bond_of(rewritten.original.source())).unwrap_or_default()
    }

    /// Makes the backend have a statement under this name exactly if the client has. It then judges a PREPARE, a
    /// DEALLOCATE or an unknown name as the client's own backend would.
    pub(super) async fn align(&mut self, name: &str) -> Flow {
        self.attach().await?;
        if self.server.owed().is_behind() {
            self.settle().await?;
        }
        self.adopt(name);
        let is_known = self.statements.get(name).is_some();
        let is_aligned = match is_known {
            true => self.server.copies().get(name).is_some(),
            false => !self.server.copies_mut().shelf().is_some_and(|shelf| shelf.may_have(name)),
        };
        if is_aligned {
            return Ok(());
        }
        let write = |session: &mut Self, to| {
            if is_known { session.stand_in(name, &[], to) } else { session.close_copy(name, to) }
        };
        if self.query.original().is_none() {
            return write(self, To::Nobody);
        }
        // It must come between the statements of the simple query.
        self.exchange(|session| write(session, To::Proxy)).await.map(drop)
    }

    fn close_copy(&mut self, name: &str, to: To) -> Flow {
        let raw_name = self.server.text_rules().encode(name)?;
        frontend::close(self.server.output(), b'S', &raw_name);
        self.server.expect(Expect::new(Kind::Close, to));
        self.server.copies_mut().forget(name);
        Ok(())
    }

    /// Puts an empty statement under the name, which even a failed transaction takes.
    fn stand_in(&mut self, name: &str, types: &[u32], to: To) -> Flow {
        self.close_copy(name, to)?;
        let raw_name = self.server.text_rules().encode(name)?;
        frontend::parse(self.server.output(), &raw_name, b"", types);
        self.server.expect(Expect::new(Kind::Parse, to));
        Ok(())
    }

    /// A failed transaction cannot prepare the statement, and would not run it either.
    pub(super) fn stand_in_for(&mut self, name: &str, rewritten: &Rewritten) -> Flow {
        let mut types = self.statements.get(name).map(|prepared| prepared.types().to_vec()).unwrap_or_default();
        let added = rewritten
            .own_parameters
            .map_or(0, |_own| rewritten.plan.extra_parameters(&self.state.scope(&rewritten.comment)).len());
        types.resize(rewritten.own_parameters.unwrap_or(types.len()) + added, 0);
        for unknown in types.iter_mut().filter(|oid| **oid == 0) {
            *unknown = types::TEXT;
        }
        self.stand_in(name, &types, To::Nobody)
    }

    /// The stand-in of a statement has no result, so the server would describe it where it refuses the real one.
    pub(super) fn check_describable(&self, name: &str) -> Result<(), Refusal> {
        let has_failed = self.lease.is_some() && self.state.assumed().has_failed() && !self.server.owed().is_behind();
        if has_failed && self.statements.get(name).is_some_and(Prepared::returns_rows) {
            return Err(Refusal::new(sqlstate::IN_FAILED_SQL_TRANSACTION, "current transaction is aborted"));
        }
        Ok(())
    }

    /// For SQL's PREPARE, DEALLOCATE and DISCARD ALL.
    pub(super) async fn align_for(&mut self, run: Run<'_>) -> Flow {
        match (&run.plan.effects.command, run.prepares()) {
            (_, Some(name)) => self.align(name).await?,
            (Some(Command::Deallocate(Some(name))), _) => self.align(name).await?,
            (Some(Command::Deallocate(None) | Command::DiscardAll), _) => {
                self.attach().await?;
                if let Some(shelf) = self.server.copies_mut().shelf() {
                    shelf.doubt();
                }
            }
            _ => return Ok(()),
        }
        if let Some(lease) = &mut self.lease {
            lease.doubt_bonds();
            if run.prepares().is_some() {
                lease.note_undescribed();
            }
        }
        Ok(())
    }

    /// For a Parse that the proxy cannot read, and so cannot repeat on another backend.
    pub(super) async fn align_for_unread(&mut self, name: &str) -> Flow {
        self.note_unread();
        if self.lease.is_none() || name.is_empty() {
            return Ok(());
        }
        self.align(name).await?;
        if let Some(lease) = &mut self.lease {
            lease.set_hold(Reason::Lasting, true);
        }
        Ok(())
    }

    /// A statement can only move once it is known what it gave at first.
    pub(super) async fn describe_new_statements(&mut self) -> Flow {
        let is_new = |(name, prepared): &(&String, &Prepared)| {
            !prepared.has_described_result() && self.server.copies().has(name, &prepared.rewritten().text)
        };
        let new: Vec<_> =
            self.statements.named().filter(is_new).map(|(name, new)| (name.clone(), new.rewritten().clone())).collect();
        for (name, rewritten) in new {
            let describe = |session: &mut Self| {
                session.set_path_for(rewritten.run())?;
                session.describe_statement(&session.server.text_rules().encode(&name)?, &rewritten, To::Proxy);
                Ok(())
            };
            // One that fails is shared with nobody.
            if let Err(stop @ Stop::End(_)) = self.exchange(describe).await {
                return Err(stop);
            }
        }
        Ok(())
    }

    /// For a query of `pg_prepared_statements`.
    pub(super) async fn show_own_statements(&mut self) -> Flow {
        self.attach().await?;
        if self.state.assumed().has_failed() {
            return Ok(());
        }
        let shelved: Vec<_> =
            self.server.copies_mut().shelf().iter().flat_map(|shelf| shelf.names()).cloned().collect();
        let foreign: Vec<_> = shelved.iter().filter(|name| self.statements.get(name).is_none()).collect();
        if !foreign.is_empty() {
            self.exchange(|session| foreign.iter().try_for_each(|name| session.close_copy(name, To::Proxy))).await?;
        }
        let own: Vec<_> = self.statements.named().map(|(name, _)| name.clone()).collect();
        for name in own {
            self.settle().await?;
            self.refresh(&name, Use::Protocol).await?;
        }
        Ok(())
    }

    /// Whether a Bind can be written without a backend, because a middleware may answer its batch.
    #[inline]
    pub(super) fn may_defer(&self, name: &str) -> bool {
        self.server.is_detached()
            && !self.server.has_output()
            && self.statements.get(name).is_some_and(|prepared| prepared.rewritten().plan.may_be_answered())
    }

    /// Leaves the statement to be prepared when a backend is taken. None if it must be now after all.
    pub(super) async fn defer(&mut self, name: &str) -> Flow<Option<Arc<Rewritten>>> {
        let rewritten = match self.current(name) {
            Some(rewritten) => rewritten.clone(),
            None => Box::pin(self.rewrite_again(name, Use::Protocol)).await?,
        };
        if !self.may_defer(name) || rewritten.chain.search_path(&self.state.scope(&rewritten.comment)).is_some() {
            return Ok(None);
        }
        self.server.set_deferred(Some(name.to_owned()));
        Ok(Some(rewritten))
    }

    /// The batch was not answered after all, so its statement must reach the backend before its Bind.
    pub(super) async fn prepare_deferred(&mut self, name: &str) -> Flow {
        self.adopt(name);
        let Some(rewritten) = self.statements.get(name).map(|prepared| prepared.rewritten().clone()) else {
            return Ok(());
        };
        if self.server.copies().has(name, &rewritten.text) {
            return Ok(());
        }
        let unsent = self.server.set_aside();
        if let Err(stop) = Box::pin(self.prepare_again(name, &rewritten, Use::Protocol)).await {
            for expect in unsent.expects.into_iter().rev() {
                self.undo_skipped(expect);
            }
            return Err(stop);
        }
        self.server.resume(unsent);
        Ok(())
    }
}
