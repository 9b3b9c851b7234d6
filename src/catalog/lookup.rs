//! One trip to the server for what a view lacks: the session info, names to read or to check, and searches.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arelay_arel::{Details, Dialect, Function, Letters, Relation, SearchPath};
use arelay_chain::host::{
    Checksummed, Code, Mark, Meaning, Moment, Name, NameSearch, Namespace, SessionInfo, Unread, View, Wanted,
};
use arelay_chain::{Link, OwnQuery, Refusal, Rows, sqlstate};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::sql::{qualified, query};
use super::{Database, code, name_search};
use crate::upstream::settings::{as_hex, copy_setting, set_config};

static READ: LazyLock<String> = LazyLock::new(|| qualified(include_str!("lookup.sql")));
static CHECK: LazyLock<String> = LazyLock::new(|| qualified(include_str!("check.sql")));

/// In a large schema the server would compile these queries, which takes seconds where running them takes milliseconds.
fn without_jit() -> String {
    format!("SELECT ARRAY[{}, {}]", copy_setting("jit", OUTER_JIT), set_config("jit", Some(b"off"), true))
}

const OUTER_JIT: &str = "arelay.outer_jit";

const ROLES: &str = ", 'roles', (SELECT pg_catalog.sum(pg_catalog.hashtext(part)) FROM (
    SELECT pg_catalog.concat(oid, rolname, rolsuper, rolinherit) FROM pg_catalog.pg_roles
    UNION ALL SELECT pg_catalog.concat(roleid, ' ', member, ' ', xmin) FROM pg_catalog.pg_auth_members) parts(part))";

/// It reads all of `pg_attribute`, so it is asked only while a middleware's options have a fault.
const TABLES: &str =
    ", 'tables', (SELECT pg_catalog.sum(pg_catalog.hashtext(pg_catalog.concat(c.relname, c.relnamespace, a.attname)))
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0
    WHERE c.oid > 16383 AND c.relkind = ANY ('{r,p,v,m,f}') AND c.relpersistence <> 't' AND NOT c.relispartition)";

const SESSION: &str = "'path', pg_catalog.current_schemas(true),
    'identity', pg_catalog.concat(pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()), ' ', d.oid),
    'version', pg_catalog.current_setting('server_version_num')::pg_catalog.int4,
    'is_utf8', d.encoding = 6, 'letter_bytes', pg_catalog.pg_encoding_max_length(d.encoding), 'locale', d.datctype,
    'may_read_roles', pg_catalog.has_table_privilege('pg_catalog.pg_roles', 'SELECT')
        AND pg_catalog.has_table_privilege(1261, 'SELECT')";

#[derive(Deserialize)]
struct SessionReply {
    path: Vec<String>,
    identity: String,
    version: u32,
    is_utf8: bool,
    letter_bytes: u32,
    locale: String,
    may_read_roles: bool,
    facts: Vec<Option<Arc<str>>>,
}

#[derive(Deserialize)]
struct Snapshot {
    seconds_old: Option<f64>,
    has_ddl: bool,
    has_temporary_schema: bool,
    wholes: HashMap<String, Option<i64>>,
    all: Option<i64>,
    code: Option<i64>,
}

#[derive(Deserialize)]
struct ReadReply {
    relations: Vec<DescribedRelation>,
    functions: Vec<DescribedFunction>,
}

#[derive(Deserialize)]
struct DescribedRelation {
    #[serde(flatten)]
    relation: Arc<Relation>,
    details: Arc<Details>,
    checksum: i64,
}

#[derive(Deserialize)]
struct DescribedFunction {
    #[serde(flatten)]
    function: Arc<Function>,
    may_change_session: bool,
    checksum: i64,
}

#[derive(Deserialize)]
struct CheckReply {
    checksums: Vec<Option<i64>>,
    /// For each needed name, in a transaction with one snapshot.
    latest: Option<Vec<Latest>>,
}

/// The OID and the last column that a name has now, as far as the server can tell.
type Latest = Option<(u32, Option<i16>)>;

pub struct Lookup {
    pub queries: Vec<OwnQuery>,
    asked: Moment,
    /// The middlewares whose facts are asked for, if the session info is.
    facts: Option<Vec<Arc<str>>>,
    wanted: Wanted,
    wants_code: bool,
    /// The names to check. The statement needs the first `needed` of them.
    marks: Vec<Arc<Mark>>,
    needed: usize,
    searches: Vec<NameSearch>,
}

/// The one value of each result, in order.
struct Replies<'a>(std::slice::Iter<'a, Rows>);

impl Replies<'_> {
    fn next<T: DeserializeOwned>(&mut self) -> Result<T, Refusal> {
        Self::read(self.0.next())
    }

    fn read<T: DeserializeOwned>(result: Option<&Rows>) -> Result<T, Refusal> {
        let text = result.and_then(|result| result.rows.first()?.first()?.as_deref());
        serde_json::from_slice(text.unwrap_or_default())
            .map_err(|error| Refusal::new(sqlstate::INTERNAL_ERROR, format!("arelay cannot read the catalog: {error}")))
    }
}

impl Lookup {
    pub fn new(view: &View, mut unread: Unread, links: &[Link]) -> Self {
        let mut lookup = Self {
            queries: Vec::new(),
            asked: Moment::now(),
            facts: None,
            wants_code: unread.names.take_code(),
            wanted: unread.names,
            marks: Vec::new(),
            needed: unread.stale.len(),
            searches: unread.surveys.into_iter().collect(),
        };
        if !view.has_session_info() {
            lookup.ask_session_info(links);
        }
        if lookup.learns_something() || !unread.stale.is_empty() {
            lookup.queries.push(query("settings", &without_jit(), Vec::new()));
        }
        if lookup.wanted != Wanted::default() {
            lookup.ask_names(view);
        }
        if lookup.wants_code {
            lookup.queries.push(code::read());
        }
        let mut all = String::new();
        if !unread.stale.is_empty() {
            let sweep = view.sweep();
            lookup.ask_checksums(unread.stale, sweep.marks);
            if sweep.takes_all && !view.shares_nothing() {
                all = format!(", 'all', \n{}", include_str!("catalog_checksum.sql"));
            }
            if lookup.marks.iter().any(|mark| mark.name().is_of_code())
                && let Some((code, _)) = view.code()
            {
                all += &format!(", 'code', {}", code::checksum(&code));
            }
        }
        lookup.queries.extend(lookup.searches.iter().map(name_search::query));
        if lookup.reads_catalog() {
            let roles = if view.may_read_roles() && lookup.needed > 0 { ROLES } else { "" };
            let tables = if view.shared.has_faults() { TABLES } else { "" };
            let sql =
                include_str!("snapshot.sql").replace("{wholes}", &format!("{roles} {tables}")).replace("{all}", &all);
            lookup.queries.push(query("snapshot", &qualified(&sql), Vec::new()));
            lookup.queries.push(query("settings", &format!("SELECT {}", copy_setting(OUTER_JIT, "jit")), Vec::new()));
        }
        lookup
    }

    fn learns_something(&self) -> bool {
        self.wanted != Wanted::default() || self.wants_code || !self.searches.is_empty()
    }

    fn reads_catalog(&self) -> bool {
        self.learns_something() || !self.marks.is_empty()
    }

    fn ask_session_info(&mut self, links: &[Link]) {
        let fact = |link: &Link| Some((link.name.clone(), format!(", ({})::pg_catalog.text", link.middleware.fact()?)));
        let (names, facts): (Vec<_>, String) = links.iter().filter_map(fact).unzip();
        let object = format!(
            "{}, 'facts', pg_catalog.json_build_array(pg_catalog.current_database(){facts})",
            qualified(SESSION)
        );
        let sql = format!(
            "SELECT pg_catalog.convert_to(pg_catalog.json_build_object({object})::pg_catalog.text, 'UTF8') \
             FROM pg_catalog.pg_database d WHERE d.datname OPERATOR(pg_catalog.=) pg_catalog.current_database()"
        );
        self.queries.push(query("session", &sql, Vec::new()));
        self.facts = Some(names);
    }

    fn ask_names(&mut self, view: &View) {
        let Wanted { relations, functions } = &self.wanted;
        let named = relations.iter().chain(functions).filter_map(|(schema, _)| schema.as_ref());
        let schemas: Vec<_> = named.chain(view.search_path().unwrap_or_default()).collect();
        let [relations, functions] =
            [relations, functions].map(|names| names.iter().map(|(_, name)| name).collect::<Vec<_>>());
        let lists = as_hex(serde_json::json!([schemas, relations, functions]).to_string());
        self.queries.push(query("catalog", &READ, vec![lists]));
    }

    fn ask_checksums(&mut self, stale: Vec<Arc<Mark>>, further: Vec<Arc<Mark>>) {
        let mut seen: HashSet<_> = stale.iter().map(Arc::as_ptr).collect();
        self.marks = stale;
        self.marks.extend(further.into_iter().filter(|mark| seen.insert(Arc::as_ptr(mark))));
        let item = |Name { namespace, schema, name }: &Name| {
            serde_json::json!([if *namespace == Namespace::Relations { "r" } else { "f" }, schema, name])
        };
        let names: serde_json::Value = self.marks.iter().map(|mark| item(mark.name())).collect();
        self.queries.push(query("changes", &CHECK, vec![as_hex(names.to_string()), self.needed.to_string()]));
    }

    /// Puts the results into the view. New session info also gives it the catalog of the server that it came from.
    /// True if the results show a change.
    pub fn learn(mut self, results: &[Rows], view: &mut View, database: &Database) -> Result<bool, Refusal> {
        let mut replies = Replies(results.iter());
        let has_new_info = self.facts.is_some();
        if let Some(names) = self.facts.take() {
            self.learn_session_info(names, replies.next()?, view, database);
        }
        if !self.reads_catalog() {
            return Ok(false);
        }
        // The first and the last only change a setting.
        let (_, _) = (replies.0.next(), replies.0.next_back());
        let snapshot: Snapshot = Replies::read(replies.0.next_back())?;
        let age = Duration::try_from_secs_f64(snapshot.seconds_old.unwrap_or(0.0)).unwrap_or_default();
        let as_of = self.asked.min(Moment::now().minus(age));
        // A function has made the session's first temporary table, so its names mean more than was asked about.
        if snapshot.has_temporary_schema && !view.has_temporary_schema() && !has_new_info {
            view.forget_session_info();
            return Ok(true);
        }
        let mut has_changed = false;
        if !snapshot.has_ddl {
            for (what, checksum) in &snapshot.wholes {
                has_changed |= view.shared.confirm_whole(what, *checksum, as_of);
            }
            if as_of == self.asked
                && let Some(checksum) = snapshot.all
            {
                view.shared.confirm_all(checksum, as_of);
            }
        }
        let is_private = snapshot.has_ddl || (as_of < self.asked && as_of < view.shared.changed());
        if is_private && !view.shares_nothing() && self.learns_something() {
            view.restart_own(true);
        }
        if self.wanted != Wanted::default() {
            has_changed |= view.learn_with_checksums(&self.wanted, &meanings(replies.next()?), as_of);
        }
        if self.wants_code {
            let code::Reply { checksum, objects } = replies.next()?;
            has_changed |= view.learn_code(Code::new(objects), checksum, as_of);
        }
        if !self.marks.is_empty() {
            let CheckReply { checksums, latest } = replies.next()?;
            for (mark, checksum) in self.marks.iter().zip(checksums) {
                let checksum = if mark.name().is_of_code() { snapshot.code } else { checksum };
                has_changed |= view.confirm(mark, checksum, as_of);
            }
            if as_of < self.asked {
                self.excuse_unchanged(latest.unwrap_or_default(), view)?;
            }
        }
        for search in self.searches {
            view.learn_search(search, replies.next()?, self.asked);
        }
        if has_changed {
            database.note_found_change();
        }
        Ok(has_changed)
    }

    fn learn_session_info(&self, names: Vec<Arc<str>>, reply: SessionReply, view: &mut View, database: &Database) {
        let letters = match reply.letter_bytes {
            _ if reply.is_utf8 => Letters::Utf8,
            1 => Letters::SingleByte { folds: !matches!(reply.locale.as_str(), "C" | "POSIX") },
            _ => Letters::MultiByte,
        };
        // The first is the database's name.
        let facts = [Arc::from("")].into_iter().chain(names).zip(reply.facts);
        let facts = SessionInfo::new(
            SearchPath::new(reply.path),
            facts.filter_map(|(name, fact)| Some((name, fact?))).collect(),
        );
        view.use_catalog(database.catalog_of(&reply.identity));
        view.set_session_info(facts.with_server(
            Dialect::new(reply.version / 10_000, letters),
            reply.may_read_roles,
            self.asked,
        ));
    }

    /// In a transaction that cannot read what has changed since its snapshot, a table must be as it was then.
    fn excuse_unchanged(&self, latest: Vec<Latest>, view: &mut View) -> Result<(), Refusal> {
        for (mark, latest) in self.marks.iter().zip(latest) {
            let (oid, last) = match view.current_meaning(mark) {
                None => continue,
                Some(Meaning::Relation(relation, _)) => {
                    (relation.oid, relation.columns.last().map(|column| column.number))
                }
                Some(_) => (0, None),
            };
            if latest.is_some_and(|(latest_oid, latest_last)| latest_oid != oid || latest_last > last) {
                let Name { schema, name, .. } = mark.name();
                let message = format!("{schema}.{name} has changed since the transaction took its snapshot");
                return Err(Refusal::new(sqlstate::T_R_SERIALIZATION_FAILURE, message)
                    .hint("Run the transaction again, so that arelay can see the change."));
            }
            view.excuse(mark.clone());
        }
        Ok(())
    }
}

fn meanings(reply: ReadReply) -> HashMap<Name, Checksummed> {
    let mut found = HashMap::<Name, Checksummed>::new();
    for DescribedRelation { relation, details, checksum } in reply.relations {
        let name = Name::new(Namespace::Relations, &relation.schema, &relation.name);
        found.insert(name, Checksummed { meaning: Meaning::Relation(relation, details), checksum: Some(checksum) });
    }
    for described in reply.functions {
        let name = Name::new(Namespace::Functions, &described.function.schema, &described.function.name);
        let all = found.entry(name).or_default();
        *all.checksum.get_or_insert(0) += described.checksum;
        if all.meaning == Meaning::Nothing {
            all.meaning = Meaning::Functions { overloads: Vec::new(), may_change_session: false };
        }
        if let Meaning::Functions { overloads, may_change_session } = &mut all.meaning {
            overloads.push(described.function);
            *may_change_session |= described.may_change_session;
        }
    }
    found
}
