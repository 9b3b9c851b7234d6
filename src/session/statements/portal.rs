use std::sync::{Arc, Mutex};

use arelay_arel::Command;
use arelay_chain::Answer;
use arelay_chain::host::Plan;

use super::{Prepared, Rewritten};
use crate::session::watch::Watch;

/// A bound statement. It is decided once, at its first Execute; later ones only fetch.
pub struct Portal {
    rewritten: Arc<Rewritten>,
    /// The prepared statement that it runs with SQL's EXECUTE.
    inner: Option<Arc<Rewritten>>,
    types: Arc<[u32]>,
    /// The body of its Bind, if anything will read that.
    bind: Option<Vec<u8>>,
    batch: u64,
    /// About the memory that it held at first.
    weight: usize,
    /// The rows that its Executes have asked for. None before the first.
    fetched: Option<u64>,
    watch: Option<Arc<Mutex<Watch>>>,
    /// The rows of a middleware's answer that have not been fetched.
    answer: Option<Box<Answer>>,
}

impl Portal {
    pub fn new(prepared: &Prepared, inner: Option<Arc<Rewritten>>, bind: Option<Vec<u8>>, batch: u64) -> Self {
        Self {
            weight: 1024 + 2 * prepared.rewritten().original.sql.len() + bind.as_ref().map_or(0, Vec::len),
            rewritten: prepared.rewritten().clone(),
            inner,
            types: prepared.definition().types().clone(),
            bind,
            batch,
            fetched: None,
            watch: None,
            answer: None,
        }
    }

    pub fn rewritten(&self) -> &Arc<Rewritten> {
        &self.rewritten
    }

    /// Whether it is an EXECUTE whose statement was not there at its Bind, or is not followed.
    pub fn has_unknown_inner(&self) -> bool {
        self.inner.is_none() && matches!(self.rewritten.plan.effects.command, Some(Command::Execute(_)))
    }

    /// The plan of the statement that gives its result.
    pub fn result_plan(&self) -> &Arc<Plan> {
        &self.inner.as_ref().unwrap_or(&self.rewritten).plan
    }

    pub fn types(&self) -> &Arc<[u32]> {
        &self.types
    }

    pub fn take_bind(&mut self) -> Option<Vec<u8>> {
        self.bind.take()
    }

    /// Counts an Execute. Returns the rows that earlier ones asked for, or None for the first.
    pub fn fetch(&mut self, most_rows: i32) -> Option<u64> {
        let before = self.fetched;
        self.fetched = Some(before.unwrap_or(0) + u64::try_from(most_rows).unwrap_or(0));
        before
    }

    pub fn watch(&self) -> Option<&Arc<Mutex<Watch>>> {
        self.watch.as_ref()
    }

    pub fn set_watch(&mut self, watch: Arc<Mutex<Watch>>) {
        self.watch = Some(watch);
    }

    pub fn answer(&mut self) -> Option<&mut Answer> {
        self.answer.as_deref_mut()
    }

    pub fn set_answer(&mut self, answer: Answer) {
        self.answer = Some(Box::new(answer));
    }

    pub(super) fn batch(&self) -> u64 {
        self.batch
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }
}
