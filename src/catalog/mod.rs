//! Reads the catalog over whatever connection is at hand, and shares it for each database.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Instant;

use arelay_arel::SearchPath;
use arelay_chain::{Catalog, Facts, Found, Link, Question, Refusal, Rows, View, Wanted};
use serde::Deserialize;

use crate::lock;

/// One database's current catalog.
pub struct Database {
    current: Mutex<(Arc<Catalog>, Instant)>,
    /// Grows with each new catalog, so that sessions can check without a lock.
    version: AtomicU64,
}

impl Default for Database {
    fn default() -> Self {
        Self { current: Mutex::new((Arc::default(), Instant::now())), version: AtomicU64::new(1) }
    }
}

impl Database {
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// The catalog, and when it was started.
    pub fn current(&self) -> (Arc<Catalog>, Instant) {
        lock(&self.current).clone()
    }

    pub fn refresh(&self) {
        *lock(&self.current) = (Arc::default(), Instant::now());
        self.version.fetch_add(1, Ordering::Release);
    }
}

#[derive(Default)]
pub struct Databases(Mutex<HashMap<String, Arc<Database>>>);

impl Databases {
    /// Call it only for a database that the server has let someone into, so that the map stays small.
    pub fn get(&self, name: &str) -> Arc<Database> {
        lock(&self.0).entry(name.to_owned()).or_default().clone()
    }

    pub fn refresh(&self) {
        let mut databases = lock(&self.0);
        databases.retain(|_, database| Arc::strong_count(database) > 1);
        databases.values().for_each(|database| database.refresh());
    }
}

static LOOKUP: LazyLock<String> = LazyLock::new(|| {
    let lines = include_str!("lookup.sql").lines().map(str::trim).filter(|line| !line.starts_with("--"));
    let words = lines.flat_map(|line| line.split(' ')).map(|word| match word {
        "=" | "<>" | ">" | "->" => format!("OPERATOR(pg_catalog.{word})"),
        _ => word.to_owned(),
    });
    format!("/* arelay: catalog */ {}", words.collect::<Vec<_>>().join(" "))
});

#[derive(Deserialize)]
struct Reply {
    #[serde(flatten)]
    found: Found,
    seconds_old: f64,
    has_ddl: bool,
}

/// The questions that give a view what a rewrite wanted. Both ways they use UTF-8 as bytes, so the client's
/// encoding does not matter.
pub struct Lookup {
    pub questions: Vec<Question>,
    wanted: Wanted,
    /// The middlewares whose facts are asked for, if any facts are.
    facts: Option<Vec<Arc<str>>>,
}

impl Lookup {
    pub fn new(view: &View, wanted: Wanted, links: &[Link]) -> Self {
        let mut lookup = Self { questions: Vec::new(), wanted, facts: None };
        if !view.has_facts() {
            let (names, facts): (Vec<_>, String) = links
                .iter()
                .filter_map(|link| {
                    Some((link.name.clone(), format!(", ({})::pg_catalog.text", link.middleware.fact()?)))
                })
                .unzip();
            let both = format!(
                "pg_catalog.json_build_array(pg_catalog.current_schemas(true), pg_catalog.json_build_array(pg_catalog.current_database(){facts}))"
            );
            let sql = format!("/* arelay: session */ SELECT pg_catalog.convert_to({both}::pg_catalog.text, 'UTF8')");
            lookup.questions.push(Question { sql, parameters: Vec::new(), formats: vec![1] });
            lookup.facts = Some(names);
        }
        let Wanted { relations, functions } = &lookup.wanted;
        if !relations.is_empty() || !functions.is_empty() {
            let schemas: Vec<_> = relations.iter().chain(functions).filter_map(|(schema, _)| schema.as_ref()).collect();
            let [relations, functions] =
                [relations, functions].map(|names| names.iter().map(|(_, name)| name).collect::<Vec<_>>());
            let hex = serde_json::json!([schemas, relations, functions]).to_string().bytes().fold(
                String::new(),
                |mut hex, byte| {
                    let _ = write!(hex, "{byte:02x}");
                    hex
                },
            );
            lookup.questions.push(Question { sql: LOOKUP.clone(), parameters: vec![hex], formats: vec![1] });
        }
        lookup
    }

    /// Puts the results into the view. `started` is when its shared catalog was.
    pub fn learn(self, results: &[Rows], view: &mut View, started: Instant) -> Result<(), Refusal> {
        let mut texts = results
            .iter()
            .map(|result| result.rows.first().and_then(|row| row.first()?.as_deref()).unwrap_or_default());
        let unreadable =
            |error: serde_json::Error| Refusal::new("XX000", format!("arelay cannot read the catalog: {error}"));
        if let Some(names) = self.facts {
            let (path, facts): (Vec<String>, Vec<Option<Arc<str>>>) =
                serde_json::from_slice(texts.next().unwrap_or_default()).map_err(unreadable)?;
            // The first is the database, so that its plans do not take the places of another's.
            let facts =
                [Arc::from("")].into_iter().chain(names).zip(facts).filter_map(|(name, fact)| Some((name, fact?)));
            view.set_facts(Facts::new(SearchPath::new(path), facts.collect()));
        }
        if let Some(text) = texts.next() {
            let reply: Reply = serde_json::from_slice(text).map_err(unreadable)?;
            if !view.shares_nothing() && (reply.has_ddl || reply.seconds_old > started.elapsed().as_secs_f64()) {
                view.restart_own(true);
            }
            view.learn(&self.wanted, &reply.found);
        }
        Ok(())
    }
}

/// Views on views take one round each.
pub const MOST_ROUNDS: usize = 100;

pub fn too_many_rounds() -> Refusal {
    Refusal::new("54001", "the statement's tables depend on too long a chain of others")
}
