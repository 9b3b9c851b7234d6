//! Ranks what could be the tenant by the keys that lead to it, and says whether the first is beyond doubt.
//!
//! Keys alone do not tell: all tables that reach the tenants also reach the plans and the countries that those point
//! to. So names have a say, and where the two leave room for another answer, the user is asked.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use arelay_arel::{Relation, Schema};
use arelay_builtin::{spelled, spelled_table};

use super::Tables;
use super::marks::folded;
use crate::commands::links::{LinkGuesser, key_types, possible_link, single_key, singular, stem, words};

/// The last word of a name, from the likeliest down.
#[rustfmt::skip]
const TENANT_WORDS: [&[&str]; 3] = [
    &["tenant"],
    &["organization", "organisation", "org", "organizer", "organiser", "company", "workspace", "account", "realm"],
    &["team", "site", "shop", "store", "customer", "client", "merchant", "school", "clinic", "project"],
];

/// These are nearly always for all tenants.
#[rustfmt::skip]
const GLOBAL_WORDS: [&str; 20] = [
    "user", "country", "currency", "language", "locale", "timezone", "region", "plan", "tier", "type", "contenttype",
    "status", "state", "kind", "category", "permission", "role", "group", "unit", "version",
];

pub enum Anchor {
    Table(Arc<Relation>),
    /// The spellings of a column that no table stands behind.
    Column(Vec<String>),
}

pub struct Candidate {
    pub anchor: Anchor,
    /// The tables that lead to it by keys that are always set, and those among them that do so in one step.
    pub members: HashSet<u32>,
    direct: HashSet<u32>,
    /// From 3 for `tenant` down to 0 for a name that says nothing.
    likelihood: usize,
    is_global: bool,
    /// Whether any key leads to it, even one that can be null.
    is_pointed_to: bool,
}

/// For each table, those that point to it.
pub struct Graph(HashMap<u32, HashSet<u32>>);

#[derive(Clone, Copy, PartialEq)]
pub enum Edges {
    /// Foreign keys that are always set.
    Certain,
    /// Also columns that are always set, and plainly named after a table.
    Likely,
    /// Any key, and any column whose name hints at a table.
    Possible,
}

fn last_word(words: &[String]) -> String {
    words.last().map(|word| singular(word)).unwrap_or_default()
}

fn likelihood(word: &str) -> usize {
    TENANT_WORDS.iter().position(|words| words.contains(&word)).map_or(0, |place| TENANT_WORDS.len() - place)
}

impl Graph {
    pub fn new(tables: &Tables, guesser: &LinkGuesser, edges: Edges) -> Self {
        let by_name: HashMap<_, _> = tables.iter().map(|table| (table.table_name(), table.oid)).collect();
        let mut children: HashMap<_, HashSet<_>> = HashMap::new();
        for table in tables {
            let is_set = |name: &String| table.column(name).is_some_and(|column| column.not_null);
            let takes_all = edges == Edges::Possible;
            let required = table.foreign_keys.iter().filter(|key| takes_all || key.columns.iter().all(is_set));
            let links = if edges == Edges::Certain { Vec::new() } else { guesser.links_of(table) };
            let linked = links
                .iter()
                .filter(|link| takes_all || (link.is_exact && link.column.not_null))
                .map(|link| link.parent.oid);
            for parent in required.filter_map(|key| by_name.get(&key.table).copied()).chain(linked) {
                children.entry(parent).or_default().extend((parent != table.oid).then_some(table.oid));
            }
        }
        Self(children)
    }

    pub fn with_descendants(&self, mut found: HashSet<u32>) -> HashSet<u32> {
        let mut waiting: Vec<_> = found.iter().copied().collect();
        while let Some(table) = waiting.pop() {
            waiting.extend(self.0.get(&table).into_iter().flatten().filter(|child| found.insert(**child)));
        }
        found
    }
}

impl Candidate {
    pub fn flag(&self) -> String {
        match &self.anchor {
            Anchor::Table(table) => format!("--tenant-table {}", spelled_table(table)),
            Anchor::Column(names) => format!("--tenant-column {}", spelled(&names[0])),
        }
    }

    pub fn describe(&self) -> String {
        format!("{} ({} tables lead to it, {} directly)", self.flag(), self.members.len(), self.direct.len())
    }

    fn lies_under(&self, other: &Self) -> bool {
        match &self.anchor {
            Anchor::Table(table) => other.members.contains(&table.oid),
            Anchor::Column(_) => self.members.is_subset(&other.members) && self.members != other.members,
        }
    }

    /// Whether it could be the tenant in the place of `first`. `loose` has the tables that may lead to it in any way.
    fn rivals(&self, first: &Self, loose: &HashSet<u32>) -> bool {
        let (own, firsts) = (self.members.len(), first.members.len());
        if self.likelihood > first.likelihood.max(1) {
            return self.is_pointed_to;
        }
        if !self.lies_under(first) {
            let is_large = own > 0 && 3 * own >= firsts;
            return !self.is_global && (self.likelihood >= first.likelihood || first.likelihood < 2) && is_large;
        }
        // A list of plans or countries stands above the tenants just as they stand above their rows.
        let holds_most = 3 * own >= 2 * firsts && self.direct.len() > 1;
        let explains_all = own > 0 && first.members.is_subset(loose);
        match first.likelihood {
            0 => holds_most || explains_all || (self.likelihood > 0 && 2 * own >= firsts),
            named => self.likelihood == named && (holds_most || explains_all),
        }
    }
}

fn table_candidate(table: &Arc<Relation>, graph: &Graph) -> Candidate {
    let (direct, word) = (graph.0.get(&table.oid).cloned().unwrap_or_default(), last_word(&words(&table.name)));
    let mut members = graph.with_descendants(direct.clone());
    members.remove(&table.oid);
    Candidate {
        is_pointed_to: !table.referenced_by.is_empty() || !direct.is_empty(),
        anchor: Anchor::Table(table.clone()),
        members,
        direct,
        likelihood: likelihood(&word),
        is_global: GLOBAL_WORDS.contains(&word.as_str()),
    }
}

/// The columns that point to no table, and are named like a tenant or start the primary keys of most tables.
fn column_candidates(tables: &Tables, graph: &Graph, guesser: &LinkGuesser) -> Vec<Candidate> {
    let mut by_name: BTreeMap<String, Vec<(&Arc<Relation>, &String)>> = BTreeMap::new();
    let mut have_tables = HashSet::new();
    for table in tables {
        let keys = table.foreign_keys.iter().filter(|key| key.columns.len() == 1).map(|key| key.columns[0].clone());
        let linked = guesser.links_of(table).into_iter().filter(|link| link.is_exact).map(|link| link.column.name);
        have_tables.extend(keys.chain(linked).map(|name| folded(&name)));
        for column in &table.columns {
            by_name.entry(folded(&column.name)).or_default().push((table, &column.name));
        }
    }
    let mut candidates = Vec::new();
    for (_, uses) in by_name.into_iter().filter(|(name, _)| !have_tables.contains(name)) {
        let is_in_key = |(table, name): &&(&Arc<Relation>, &String)| {
            table.primary_key.len() > 1 && table.primary_key.contains(name)
        };
        let keyed = uses.iter().filter(is_in_key).count();
        let (words, has_key_word) = stem(uses[0].1);
        // Each table has its own `id`.
        let is_in_most_keys = keyed > 1 && 3 * keyed >= tables.len() && !words.is_empty();
        let named = match likelihood(&singular(&words.concat())) {
            named if has_key_word || named == TENANT_WORDS.len() || keyed > 0 => named,
            _ => 0,
        };
        // On a few tables, `company_id` is as likely to be another service's id.
        let required =
            uses.iter().filter(|(table, name)| table.column(name).is_some_and(|column| column.not_null)).count();
        let is_common = required > 1 && 2 * required >= tables.len();
        if named == TENANT_WORDS.len() || (named > 1 && is_common) || is_in_most_keys {
            let direct: HashSet<_> = uses.iter().map(|(table, _)| table.oid).collect();
            let mut names: Vec<_> = uses.iter().map(|(_, name)| (*name).clone()).collect();
            names.sort();
            names.dedup();
            let members = graph.with_descendants(direct.clone());
            candidates.push(Candidate {
                anchor: Anchor::Column(names),
                members,
                direct,
                likelihood: named,
                is_global: false,
                is_pointed_to: true,
            });
        }
    }
    candidates
}

/// The likeliest comes first.
pub fn candidates(tables: &Tables, guesser: &LinkGuesser) -> Vec<Candidate> {
    let graph = Graph::new(tables, guesser, Edges::Likely);
    let with_keys = tables.iter().filter(|table| single_key(table).is_some());
    let mut all: Vec<_> = with_keys.map(|table| table_candidate(table, &graph)).collect();
    all.retain(|candidate| !candidate.members.is_empty() || (candidate.likelihood > 1 && candidate.is_pointed_to));
    all.extend(column_candidates(tables, &graph, guesser));
    all.sort_by_key(|own| std::cmp::Reverse((!own.is_global, own.members.len(), own.likelihood, own.direct.len())));
    all
}

/// Why the first may not be the tenant.
pub fn doubt(candidates: &[Candidate], tables: &Tables, guesser: &LinkGuesser, schema: &dyn Schema) -> Option<String> {
    let (first, others) = candidates.split_first()?;
    if first.is_global || first.members.is_empty() {
        return Some("no table that keys always lead to is named like a tenant".to_owned());
    }
    if first.likelihood == 0 && first.members.len() < 2 {
        return Some("too few keys lead to any table".to_owned());
    }
    let (graph, key_types) = (Graph::new(tables, guesser, Edges::Possible), key_types(tables));
    if let (Anchor::Table(table), 0 | 1) = (&first.anchor, first.likelihood) {
        let is_above = |other: &&Arc<Relation>| {
            graph.0.get(&other.oid).is_some_and(|children| children.contains(&table.oid))
                && !first.members.contains(&other.oid)
                && !GLOBAL_WORDS.contains(&last_word(&words(&other.name)).as_str())
        };
        let link = possible_link(table, &key_types, schema);
        let likeliest = tables.iter().filter(is_above).max_by_key(|other| likelihood(&last_word(&words(&other.name))));
        if let Some(above) = likeliest.map(|other| &other.name).or(link.map(|column| &column.name)) {
            return Some(format!("{} may itself belong to something, by {above}", table.name));
        }
    }
    // A table with a link under any name may belong to any other.
    let unclear: HashSet<_> = tables
        .iter()
        .filter(|table| possible_link(table, &key_types, schema).is_some())
        .map(|table| table.oid)
        .collect();
    let is_rival = |other: &Candidate| {
        let mut start = if first.likelihood == 0 { unclear.clone() } else { HashSet::new() };
        start.extend(if let Anchor::Table(table) = &other.anchor {
            vec![table.oid]
        } else {
            Vec::from_iter(other.direct.clone())
        });
        other.rivals(first, &graph.with_descendants(start))
    };
    others.iter().any(is_rival).then(|| "more than one answer fits the keys".to_owned())
}
