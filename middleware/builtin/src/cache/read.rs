//! One execution of a query that an index can answer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arelay_chain::{Action, Ask, Execution, Moment, OwnQuery, Progress, Rows};

use super::entry::Entry;
use super::fill::{self, Era, Fetched, Fill};
use super::lookup::Lookup;
use super::request::Request;
use super::transaction::Transaction;
use super::{Bypass, Shared};
use crate::lock;

struct Read {
    shared: Arc<Shared>,
    request: Request,
    keys: Vec<Vec<u8>>,
    /// The transaction that keeps a copy of a hit, and until when.
    keeper: Option<(Arc<Transaction>, Instant)>,
    confirmed: Option<Moment>,
}

pub fn start(shared: &Arc<Shared>, lookup: &Arc<Lookup>, execution: &mut Execution) -> Result<Progress, Bypass> {
    let (index, session) = (&lookup.index, &lookup.session);
    if shared.is_paused() {
        return Err(Bypass::Reload);
    }
    // A setting may have changed between the Bind and now.
    if execution.transaction.is_special || !session.sees_commits || execution.fact() != Some(&session.text) {
        return Err(Bypass::Isolation);
    }
    if execution.transaction.participants.iter().any(|(_, participant)| Transaction::touches(participant, &index.table))
    {
        return Err(Bypass::OwnWrite);
    }
    let request = Request::new(lookup, execution).ok_or(Bypass::Value)?;
    shared.store.unless_down(|| session.watch.follow_life(&shared.store, session)).map_err(|_| Bypass::Store)?;
    let mut read = Read {
        shared: shared.clone(),
        keys: request.keys.iter().map(|values| index.key(values)).collect(),
        request,
        keeper: None,
        confirmed: execution.confirmed(session.watch.last_change().unwrap_or_default()),
    };
    if execution.transaction.is_block
        && let Some(time) = shared.local_time
    {
        let transaction = Transaction::join(shared, execution);
        let copy = lock(&transaction.local).recall(&read.keys);
        if let Some((era, entries)) = copy {
            return Ok(Progress::Done(read.answer(era, entries)));
        }
        read.keeper = Some((transaction, Instant::now() + time));
    }
    if !shared.store.is_shared() {
        let fetched = fill::fetch(&shared.store, &index.table, &session.watch, &read.keys);
        return Ok(read.go_on(fetched));
    }
    Ok(Progress::Wait(Box::pin(async move {
        let (table, watch) = (&read.request.lookup.index.table, &read.request.lookup.session.watch);
        let fetched = fill::fetch_soon(&read.shared.store, table, watch, &read.keys).await;
        read.go_on(fetched)
    })))
}

impl Read {
    fn go_on(self, fetched: Result<Fetched, Bypass>) -> Progress {
        let Fetched { era, entries, last_change } = match fetched {
            Ok(fetched) => fetched,
            Err(reason) => {
                let database = &self.request.lookup.session.database;
                return Progress::Done(self.shared.store.look_before(database, self.shared.bypass(reason)));
            }
        };
        if self.confirmed >= Some(last_change) {
            return Progress::Done(self.answer(era, entries));
        }
        let then = move |confirmed| {
            Progress::Done(if confirmed >= Some(last_change) {
                self.answer(era, entries)
            } else {
                self.shared.bypass(Bypass::Schema)
            })
        };
        Progress::Confirm(last_change, Box::new(then))
    }

    fn answer(self, era: Era, entries: Vec<Entry>) -> Action {
        let found: Option<Vec<_>> =
            entries.iter().map(|entry| self.request.choose(fill::variants(entry, era))).collect();
        let Some(found) = found else { return self.fill(era, entries) };
        let Some(answer) = self.request.answer(&found) else { return self.shared.bypass(Bypass::Window) };
        self.shared.hits.fetch_add(1, Relaxed);
        if let Some((transaction, until)) = self.keeper {
            lock(&transaction.local).keep(self.keys, until, era, &entries);
        }
        Action::Answer(answer)
    }

    fn fill(self, era: Era, entries: Vec<Entry>) -> Action {
        let Self { shared, request, keys, .. } = self;
        let index = &request.lookup.index;
        shared.misses.fetch_add(1, Relaxed);
        // Code that the proxy cannot see may have changed the default since the transaction began.
        let isolation = OwnQuery { sql: "SHOW transaction_isolation".to_owned(), ..OwnQuery::default() };
        let (mut slots, mut queries) = (Vec::new(), vec![isolation]);
        for ((key, entry), values) in keys.into_iter().zip(entries).zip(&request.keys) {
            let is_missing = request.choose(fill::variants(&entry, era)).is_none();
            let fill =
                is_missing.then(|| Fill { index: index.clone(), values: values.clone(), spec: request.spec.clone() });
            queries.extend(fill.as_ref().map(Fill::query));
            slots.push((fill::lease(&shared.store, &key, entry, index), key, fill));
        }
        let then = move |results: Option<Vec<Rows>>| {
            let mut results = results.into_iter().flatten();
            let isolation = results.next().and_then(|mut result| result.rows.pop()?.pop()?);
            if !isolation.is_some_and(|level| level.starts_with(b"read ")) {
                return Action::Pass;
            }
            let found = slots.iter().map(|(leased, key, fill)| {
                let Some(fill) = fill else { return request.choose(fill::variants(leased.as_ref()?, era)) };
                let variant = fill.variant(&results.next()?, era)?;
                if let Some(leased) = leased {
                    fill::store(&shared.store, key, leased, std::slice::from_ref(&variant), &fill.index);
                }
                Some(variant)
            });
            found
                .collect::<Option<Vec<_>>>()
                .and_then(|found| request.answer(&found))
                .map_or(Action::Pass, Action::Answer)
        };
        Action::Ask(Ask { questions: queries, then: Box::new(then) })
    }
}
