//! A read-through, write-through cache over declared indexes.
//!
//! ```toml
//! [[middleware.cache.index]]
//! table   = "messages"
//! columns = ["sender_id"]
//! order   = "id DESC"
//! ```
//!
//! `lookup` and `write` decide, once for each shape, what a statement means to the cache. `read` and
//! `transaction` act on that at each execution, through the entries and locks of `entry`. A write's rows go
//! from `collect` to `patch`.

mod collect;
mod ddl;
mod entry;
mod fill;
mod index;
mod keyed;
mod local;
mod lookup;
mod patch;
mod read;
mod record;
mod request;
mod session;
mod store;
mod transaction;
mod write;

use std::collections::HashMap;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arelay_arel::Statement;
use arelay_chain::extension::Extension;
use arelay_chain::{
    Action, Context, Execution, Inspection, Middleware, Options, Probe, Progress, Refusal, Source, Traits,
};

pub use self::entry::Lock;
use self::index::Declared;
use self::lookup::Lookup;
use self::session::Session;
use self::store::Fault;
pub use self::store::Store;
use self::write::Write;
use crate::lock;

pub struct Cache(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    declared: Vec<Declared>,
    /// By database.
    watches: Mutex<HashMap<String, Arc<ddl::Watch>>>,
    harmless_functions: Vec<String>,
    harmless_triggers: Vec<arelay_arel::TableName>,
    /// Whether a write is refused while the store cannot be reached.
    needs_store: bool,
    /// How long a transaction may use its own copy of an entry.
    local_time: Option<Duration>,
    /// While there are any, it may miss writes, so it serves nothing.
    pauses: AtomicUsize,
    /// The results that a commit changed in place, and those that it read again.
    updates: AtomicU64,
    refills: AtomicU64,
    hits: AtomicU64,
    misses: AtomicU64,
    bypasses: [AtomicU64; Bypass::ALL.len()],
}

/// Why a read of a declared table went to the server.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Bypass {
    Shape,
    NoIndex,
    Order,
    Table,
    Value,
    Window,
    Isolation,
    OwnWrite,
    Locked,
    Store,
    Schema,
    Reload,
}

/// See [`Extension::pause`].
struct Pause(Arc<Shared>);

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.store.distrust("a reload has changed which writes the cache follows");
        self.0.pauses.fetch_sub(1, SeqCst);
    }
}

impl Bypass {
    const ALL: [(&str, &str); 12] = [
        ("shape", "it is not plain columns or count(*) from one table, with equalities joined by AND"),
        ("no_index", "its equalities cover no index"),
        ("order", "its ORDER BY fits no index"),
        ("table", "the table has row-level security or an unsuitable type, or the role cannot read all of it"),
        ("value", "a value is not in a form that can be a key"),
        ("window", "it reaches past the rows that are kept"),
        ("isolation", "the transaction keeps one snapshot, or the server is a replica"),
        ("own_write", "the transaction has written to the table"),
        ("locked", "a write to these rows is being committed"),
        ("store", "the store cannot be reached"),
        ("schema", "DDL has changed the table since the statement was rewritten"),
        ("reload", "a transaction from before a reload is still open, and its writes are not followed"),
    ];
}

const MOST_DATABASES: usize = 10_000;

impl Cache {
    pub fn new(options: &Options) -> Self {
        options.require(&["index"]);
        let declared = Declared::read_all(options);

        let (store, local_time) = (Store::new(options), options.duration("local_time"));
        if local_time > Some(Duration::from_secs(1)) {
            options.fault("local_time", "it is at most 1s, because each write waits that long");
        }
        Self(Arc::new(Shared {
            local_time: if store.is_shared() { local_time } else { None },
            store,
            pauses: AtomicUsize::new(0),
            updates: AtomicU64::new(0),
            refills: AtomicU64::new(0),
            declared,
            watches: Mutex::default(),
            harmless_functions: options.list("harmless_functions").unwrap_or_default(),
            harmless_triggers: options.parse_list("harmless_triggers", str::parse).unwrap_or_default(),
            needs_store: options.choice("without_store", &[("write", false), ("refuse", true)]).unwrap_or(false),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
            bypasses: Default::default(),
        }))
    }
}

impl Shared {
    fn bypass(&self, reason: Bypass) -> Action {
        self.bypasses[reason as usize].fetch_add(1, Relaxed);
        Action::Pass
    }

    fn is_paused(&self) -> bool {
        self.pauses.load(SeqCst) > 0
    }

    fn watch_of(&self, database: &str) -> Arc<ddl::Watch> {
        let mut watches = lock(&self.watches);
        if watches.len() >= MOST_DATABASES {
            watches.retain(|_, watch| Arc::strong_count(watch) > 1);
        }
        let tables = self.declared.iter().map(|declared| declared.table.to_string());
        watches.entry(database.to_owned()).or_insert_with(|| Arc::new(ddl::Watch::new(tables.collect()))).clone()
    }
}

impl Middleware for Cache {
    fn traits(&self) -> Traits {
        Traits { comes_last: true, stays: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
            && !source.starts_with(&["lock", "vacuum", "analyze", "close", "listen", "unlisten", "notify"])
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let session =
            context.fact().and_then(|fact| Session::new(fact, |database| self.0.watch_of(database))).map(Arc::new);
        let Some(session) = session else {
            context.explain("without the catalog it cannot be told what is cached");
            return Ok(());
        };
        if let Some(write) = Write::plan(&self.0, &session, statement, context)? {
            context.on_execute(Arc::new(write), false);
            return Ok(());
        }
        let lookup = if context.is_left_out() { None } else { Lookup::plan(&self.0, &session, statement, context) };
        match lookup {
            Some(Ok(lookup)) => {
                context.explain(lookup.remark(context));
                context.on_execute(Arc::new(lookup), true);
            }
            Some(Err(reason)) => {
                context.explain(format!("not cached: {}", Bypass::ALL[reason as usize].1));
                if !context.is_in_shadow() {
                    context.on_execute(reason, false);
                }
            }
            None => context.explain("not cached: it reads no declared table"),
        }
        Ok(())
    }

    /// For a middleware that wraps this one and has no [`Extension::execute_async`].
    fn execute(&self, execution: &mut Execution) -> Result<Action, Refusal> {
        let mut progress = Extension::execute_async(self, execution)?;
        loop {
            progress = match progress {
                Progress::Done(action) => return Ok(action),
                Progress::Wait(future) => store::wait_for(future).unwrap_or(Progress::Done(Action::Pass)),
                Progress::Confirm(moment, then) => {
                    execution.view.shared.invalidate_before(moment);
                    then(None)
                }
                _ => return Ok(Action::Pass),
            }
        }
    }

    fn inspect(&self, inspection: &Inspection) {
        for declared in &self.0.declared {
            let lacks = |column: &str| inspection.column(&declared.table, column).is_empty();
            let missing = declared.columns().filter(|column| lacks(column)).count();
            if let Some(relation) = inspection.table(&declared.table).first()
                && missing == 0
                && let Some(obstacle) = index::obstacle(declared, relation)
            {
                inspection.fault(&[&declared.table.name], format!("{} cannot be cached: {obstacle}", declared.table));
            }
        }
    }

    fn extension(&self) -> Option<&dyn Extension> {
        Some(self)
    }
}

impl Extension for Cache {
    fn execute_async(&self, execution: &mut Execution) -> Result<Progress, Refusal> {
        if let Some(lookup) = execution.note::<Arc<Lookup>>() {
            return Ok(
                read::start(&self.0, lookup, execution).unwrap_or_else(|reason| Progress::Done(self.0.bypass(reason)))
            );
        }
        match execution.note::<Arc<Write>>() {
            Some(write) => transaction::write(&self.0, write, execution),
            None => Ok(Progress::Done(execution.note().map_or(Action::Pass, |reason| self.0.bypass(*reason)))),
        }
    }

    fn fact(&self) -> Option<String> {
        Some(session::fact(self.0.declared.iter().map(|declared| &declared.table.name)))
    }

    fn watched_writes(&self) -> Option<String> {
        let Shared { store, declared, harmless_functions, harmless_triggers, local_time, .. } = &*self.0;
        Some(format!("{:?}", (Arc::as_ptr(store), declared, harmless_functions, harmless_triggers, local_time)))
    }

    fn pause(&self) -> Option<Box<dyn Send + Sync>> {
        self.0.pauses.fetch_add(1, SeqCst);
        Some(Box::new(Pause(self.0.clone())))
    }

    fn sample_reads(&self, schema: &dyn arelay_arel::Schema) -> Vec<(arelay_arel::TableName, String)> {
        let samples = |declared: &'_ Declared| {
            declared.sample_reads(schema).into_iter().map(|sql| (declared.table.clone(), sql)).collect::<Vec<_>>()
        };
        self.0.declared.iter().flat_map(samples).collect()
    }

    fn probe(&self) -> Probe {
        match self.0.store.probe() {
            Ok(()) => Probe::Fine,
            Err(Fault::Refused(reason)) => Probe::Fault(format!("its store cannot be used: {reason}")),
            Err(fault) => Probe::Unreachable(format!("its store cannot be reached: {fault}")),
        }
    }

    fn counters(&self) -> Vec<(&'static str, &'static str, u64)> {
        let bypasses = Bypass::ALL
            .iter()
            .zip(&self.0.bypasses)
            .map(|((reason, _), count)| ("cache_bypasses_total", *reason, count.load(Relaxed)));
        let Shared { hits, misses, updates, refills, .. } = &*self.0;
        let plain = [
            ("cache_hits_total", hits),
            ("cache_misses_total", misses),
            ("cache_updates_total", updates),
            ("cache_refills_total", refills),
        ];
        plain.into_iter().map(|(name, count)| (name, "", count.load(Relaxed))).chain(bypasses).collect()
    }
}
