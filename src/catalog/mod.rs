//! Reads the catalog over whatever connection is at hand, and shares it for each database.

mod survey;

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Instant;

use arelay_arel::{Details, Function, Relation, SearchPath};
use arelay_chain::host::{Catalog, Facts, Flaw, Found, Survey, Unread, View, Wanted};
use arelay_chain::{Link, Question, Refusal, Rows};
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

/// SQL on one line, with operators that no search path can redirect.
fn qualified(sql: &str) -> String {
    let lines = sql.lines().map(str::trim).filter(|line| !line.starts_with("--"));
    let words = lines.flat_map(|line| line.split(' ')).map(|word| match word {
        "=" | "<>" | ">" | "->" => format!("OPERATOR(pg_catalog.{word})"),
        _ => word.to_owned(),
    });
    words.collect::<Vec<_>>().join(" ")
}

fn as_hex(text: &str) -> String {
    let mut hex = String::new();
    for byte in text.bytes() {
        let _ = write!(hex, "{byte:02x}");
    }
    hex
}

static LOOKUP: LazyLock<String> =
    LazyLock::new(|| format!("/* arelay: catalog */ {}", qualified(include_str!("lookup.sql"))));

#[derive(Deserialize)]
struct Reply {
    relations: Vec<Described>,
    functions: Vec<Arc<Function>>,
    seconds_old: f64,
    has_ddl: bool,
}

#[derive(Deserialize)]
struct Described {
    #[serde(flatten)]
    relation: Arc<Relation>,
    details: Arc<Details>,
}

/// The questions that give a view what a rewrite wanted. Both ways they use UTF-8 as bytes, so the client's
/// encoding does not matter.
pub struct Lookup {
    pub questions: Vec<Question>,
    wanted: Wanted,
    surveys: Vec<Survey>,
    /// The middlewares whose facts are asked for, if any facts are.
    facts: Option<Vec<Arc<str>>>,
}

impl Lookup {
    pub fn new(view: &View, unread: Unread, links: &[Link]) -> Self {
        let surveys = unread.surveys.into_iter().collect();
        let mut lookup = Self { questions: Vec::new(), wanted: unread.names, surveys, facts: None };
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
        // It also tells whether what the surveys see may be shared.
        if !relations.is_empty() || !functions.is_empty() || !lookup.surveys.is_empty() {
            let named = relations.iter().chain(functions).filter_map(|(schema, _)| schema.as_ref());
            let schemas: Vec<_> = named.chain(view.search_path().unwrap_or_default()).collect();
            let [relations, functions] =
                [relations, functions].map(|names| names.iter().map(|(_, name)| name).collect::<Vec<_>>());
            let lists = as_hex(&serde_json::json!([schemas, relations, functions]).to_string());
            lookup.questions.push(Question { sql: LOOKUP.clone(), parameters: vec![lists], formats: vec![1] });
        }
        lookup.questions.extend(lookup.surveys.iter().map(survey::question));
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
            let mut found = Found { relations: Vec::new(), functions: reply.functions };
            for Described { relation, details } in reply.relations {
                view.learn_details(&relation, details);
                found.relations.push(relation);
            }
            view.learn(&self.wanted, &found);
        }
        for (survey, text) in self.surveys.into_iter().zip(texts) {
            view.learn_survey(survey, serde_json::from_slice(text).map_err(unreadable)?);
        }
        Ok(())
    }
}

/// Inspects the middlewares that have not been, or says what they must read first.
pub fn inspect(view: &View, links: &[Link], mut report: impl FnMut(&Link, &[Flaw])) -> Result<(), Unread> {
    let mut all: Option<Unread> = None;
    for link in links.iter().filter(|link| view.flaws(link).is_none()) {
        match view.inspect(link) {
            Ok(flaws) => report(link, &flaws),
            Err(unread) => {
                let all = all.get_or_insert_default();
                all.names.relations.extend(unread.names.relations);
                all.names.functions.extend(unread.names.functions);
                all.surveys.extend(unread.surveys);
            }
        }
    }
    all.map_or(Ok(()), Err)
}

/// Views on views take one round each.
pub const MOST_ROUNDS: usize = 100;

pub fn too_many_rounds() -> Refusal {
    Refusal::new("54001", "the statement's tables depend on too long a chain of others")
}
