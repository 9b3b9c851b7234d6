//! The middlewares that take part in the open transaction.

use std::sync::Arc;

use arelay_chain::host::{View, guarded};
use arelay_chain::{Ask, OwnQuery, Participant, Refusal, Transaction};

const MOST_WAITING: usize = 16;

#[derive(Default)]
pub struct Participants {
    transaction: Transaction,
    /// Something has failed or been rolled back since the first one joined.
    has_lost_work: bool,
    /// What those of earlier transactions want to ask once the session is idle.
    waiting: Vec<(Arc<str>, Ask)>,
}

impl Participants {
    pub fn is_empty(&self) -> bool {
        self.transaction.participants.is_empty()
    }

    pub(super) fn transaction(&mut self) -> &mut Transaction {
        &mut self.transaction
    }

    /// The name of one that must have its word before the commit.
    pub fn needing_commit(&self) -> Option<&str> {
        let needs = |(name, participant): &&(Arc<str>, Arc<dyn Participant>)| {
            guarded(name, || Ok(participant.needs_commit())).unwrap_or(true)
        };
        self.transaction.participants.iter().find(needs).map(|(name, _)| &**name)
    }

    /// Notes that some of the transaction's work may not last.
    pub fn lose_work(&mut self) {
        self.has_lost_work = !self.is_empty();
    }

    /// Notes that the server may yet commit it, and that nobody will hear of that.
    pub fn lose_outcome(&self) {
        for (name, participant) in &self.transaction.participants {
            let _ = guarded(name, || {
                participant.outcome_unknown();
                Ok(())
            });
        }
    }

    pub fn objections(&self) -> Vec<(OwnQuery, Refusal)> {
        let mut objections = Vec::new();
        for (name, participant) in &self.transaction.participants {
            objections.extend(guarded(name, || Ok(participant.objections())).unwrap_or_default());
        }
        objections
    }

    pub fn before_commit(&self) -> Result<(), Refusal> {
        for (name, participant) in &self.transaction.participants {
            guarded(name, || participant.before_commit())?;
        }
        Ok(())
    }

    /// Tells them that the transaction is over, and keeps their queries.
    pub fn end_transaction(&mut self, view: &View) {
        let is_whole = !std::mem::take(&mut self.has_lost_work);
        for (name, participant) in std::mem::take(&mut self.transaction.participants) {
            // The transaction is over, so a panic here can only be logged.
            if is_whole {
                let _ = guarded(&name, || {
                    participant.committed_whole();
                    Ok(())
                });
            }
            if let Ok(Some(ask)) = guarded(&name, || Ok(participant.after_end(view.fact(&name).map(|fact| &**fact))))
                && self.waiting.len() < MOST_WAITING
            {
                self.waiting.push((name, ask));
            }
        }
    }

    pub fn has_queries(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn take_queries(&mut self) -> Vec<(Arc<str>, Ask)> {
        std::mem::take(&mut self.waiting)
    }

    pub fn drop_queries(&mut self) {
        self.waiting.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[derive(Default)]
    struct Counting {
        whole: AtomicUsize,
        ended: AtomicUsize,
    }

    impl Participant for Counting {
        fn before_commit(&self) -> Result<(), Refusal> {
            Ok(())
        }

        fn committed_whole(&self) {
            self.whole.fetch_add(1, Relaxed);
        }

        fn after_end(&self, _: Option<&str>) -> Option<Ask> {
            self.ended.fetch_add(1, Relaxed);
            None
        }
    }

    #[test]
    fn only_work_that_is_lost_after_joining_counts() {
        let (mut participants, counting) = (Participants::default(), Arc::new(Counting::default()));
        participants.lose_work();
        participants.transaction().participants.push(("a".into(), counting.clone()));
        participants.end_transaction(&View::inspecting());
        participants.transaction().participants.push(("a".into(), counting.clone()));
        participants.lose_work();
        participants.end_transaction(&View::inspecting());
        assert_eq!((counting.whole.load(Relaxed), counting.ended.load(Relaxed)), (1, 2));
    }
}
