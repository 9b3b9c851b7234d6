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
mod entry;
mod fill;
mod index;
mod keyed;
mod local;
mod lookup;
mod patch;
mod read;
mod record;
mod store;
mod transaction;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arelay_arel::{Statement, quote_literal};
use arelay_chain::{Action, Context, Execution, Inspection, Middleware, Options, Refusal, Source, Traits};

pub use self::entry::Lock;
use self::index::Declared;
use self::lookup::Lookup;
pub use self::store::Store;
use self::write::Write;

pub struct Cache(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    declared: Vec<Declared>,
    harmless_functions: Vec<String>,
    harmless_triggers: Vec<arelay_arel::TableName>,
    /// Whether a write is refused while the store cannot be reached.
    needs_store: bool,
    /// How long a transaction may use its own copy of an entry.
    local_time: Option<Duration>,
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
}

impl Bypass {
    const ALL: [(&str, &str); 10] = [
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
    ];
}

/// What the cache knows of a session, from [`Cache::fact`].
struct Session {
    /// The fact as it came, and a hash of it. Only sessions that agree in all of it share rows.
    text: Arc<str>,
    id: [u8; 16],
    database: String,
    is_utf8: bool,
    sees_commits: bool,
    readable: Vec<u32>,
}

impl Session {
    fn new(text: &str) -> Option<Self> {
        let (database, encoding, sees_commits, readable, _): (String, String, bool, Vec<u32>, Vec<serde_json::Value>) =
            serde_json::from_str(text).ok()?;
        Some(Self {
            text: text.into(),
            id: store::digest(text.as_bytes()),
            database,
            is_utf8: encoding == "UTF8",
            sees_commits,
            readable,
        })
    }
}

const USUAL_HARMLESS: [&str; 6] =
    ["uuid_generate_v1", "uuid_generate_v4", "gen_random_uuid", "gen_random_bytes", "gen_salt", "crypt"];

impl Cache {
    pub fn new(options: &Options) -> Self {
        options.require(&["index"]);
        let declared = Declared::read_all(options);
        let functions =
            options.list("harmless_functions").unwrap_or_default().into_iter().chain(USUAL_HARMLESS.map(str::to_owned));
        let (store, local_time) = (Store::new(options), options.duration("local_time"));
        if local_time > Some(Duration::from_secs(1)) {
            options.fault("local_time", "it is at most 1s, because each write waits that long");
        }
        Self(Arc::new(Shared {
            local_time: local_time.filter(|_| store.is_shared),
            store,
            updates: AtomicU64::new(0),
            refills: AtomicU64::new(0),
            declared,
            harmless_functions: functions.collect(),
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
}

impl Middleware for Cache {
    fn traits(&self) -> Traits {
        Traits { comes_last: true, stays: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        !source.is_session_control()
            && !source.starts_with(&["lock", "vacuum", "analyze", "fetch", "close", "listen", "unlisten", "notify"])
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let session = context.fact().and_then(Session::new).map(Arc::new);
        let Some(session) = session else {
            context.explain("without the catalog it cannot be told what is cached");
            return Ok(());
        };
        if let Some(write) = Write::plan(&self.0, &session, statement, context)? {
            context.on_execute(Arc::new(write), false);
            return Ok(());
        }
        match Lookup::plan(&self.0, &session, statement, context).filter(|_| !context.is_left_out()) {
            Some(Ok(lookup)) => {
                context.explain(format!("cached by {}", lookup.index));
                context.on_execute(Arc::new(lookup), true);
            }
            Some(Err(reason)) => {
                context.explain(format!("not cached: {}", Bypass::ALL[reason as usize].1));
                context.on_execute(reason, false);
            }
            None => context.explain("not cached: it reads no declared table"),
        }
        Ok(())
    }

    fn execute(&self, execution: &mut Execution) -> Result<Action, Refusal> {
        if let Some(lookup) = execution.note::<Arc<Lookup>>() {
            return Ok(read::read(&self.0, lookup, execution).unwrap_or_else(|reason| self.0.bypass(reason)));
        }
        match execution.note::<Arc<Write>>() {
            Some(write) => transaction::write(&self.0, write, execution),
            None => Ok(execution.note().map_or(Action::Pass, |reason| self.0.bypass(*reason))),
        }
    }

    /// The database, the role, what the role may read, and every setting that changes how a value is written.
    /// The server's start is there too: it tells servers apart, and a crash can lose a commit that was cached.
    fn fact(&self) -> Option<String> {
        let mut names = String::new();
        quote_literal(
            &serde_json::json!(self.0.declared.iter().map(|declared| &declared.table.name).collect::<Vec<_>>())
                .to_string(),
            &mut names,
        );
        let settings = [
            "TimeZone",
            "DateStyle",
            "IntervalStyle",
            "extra_float_digits",
            "bytea_output",
            "lc_monetary",
            "search_path",
            "quote_all_identifiers",
        ];
        let settings = settings.map(|name| format!("pg_catalog.current_setting('{name}')")).join(", ");
        Some(format!(
            "pg_catalog.json_build_array(pg_catalog.current_database(), pg_catalog.current_setting('client_encoding'), \
             NOT pg_catalog.pg_is_in_recovery() AND pg_catalog.starts_with(pg_catalog.current_setting('default_transaction_isolation'), 'read '), \
             ARRAY(SELECT c.oid::pg_catalog.int8 FROM pg_catalog.pg_class c \
             WHERE c.relname OPERATOR(pg_catalog.=) ANY (ARRAY(SELECT pg_catalog.json_array_elements_text({names})::pg_catalog.name)) \
             AND pg_catalog.has_schema_privilege(c.relnamespace, 'USAGE') AND pg_catalog.has_table_privilege(c.oid, 'SELECT') ORDER BY 1 LIMIT 1000), \
             pg_catalog.json_build_array(CURRENT_USER, pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()), {settings}))"
        ))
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
