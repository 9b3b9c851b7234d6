use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::options::Places;
use crate::{Inspection, Middleware, PathRule, Refusal, Traits, Values, lock};

/// A middleware under its name.
#[derive(Clone)]
pub struct Link {
    /// Differs for each middleware that this process has built, so it can stand in a cache key.
    pub(crate) id: u32,
    pub name: Arc<str>,
    pub middleware: Arc<dyn Middleware>,
    pub traits: Traits,
    /// It only reports what it would have done.
    pub shadow: bool,
    pub counters: Arc<Counters>,
    /// It is here for [`Traits::stays`], and not because the chain names it.
    pub(crate) left_out: bool,
    pub(crate) places: Arc<Places>,
    /// Its options name something in the database.
    inspects: bool,
    strict: bool,
    /// The hashes of what it has logged in shadow.
    logged: Arc<Mutex<HashSet<u64>>>,
    /// How many executions it has stood aside for, by their reason.
    reasons: Arc<Mutex<BTreeMap<String, u64>>>,
}

/// Clients write the reasons, and each is a metric's label.
const MOST_REASONS: usize = 100;
const LONGEST_REASON: usize = 64;

/// Past this many, findings may be logged again.
const MOST_LOGGED: usize = 50_000;

/// How many executions a middleware changed, refused, or would have in shadow.
#[derive(Default)]
pub struct Counters {
    pub rewrites: AtomicU64,
    pub refusals: AtomicU64,
    pub shadow_rewrites: AtomicU64,
    pub shadow_refusals: AtomicU64,
}

impl Link {
    pub fn new(name: &str, middleware: impl Middleware) -> Self {
        Self::shared(name, Arc::new(middleware))
    }

    pub(crate) fn shared(name: &str, middleware: Arc<dyn Middleware>) -> Self {
        static IDS: AtomicU32 = AtomicU32::new(0);
        let (id, traits) = (IDS.fetch_add(1, Relaxed), middleware.traits());
        Self {
            id,
            name: name.into(),
            inspects: Inspection::is_needed(&*middleware),
            middleware,
            traits,
            shadow: false,
            counters: Arc::default(),
            left_out: false,
            places: Arc::default(),
            strict: false,
            logged: Arc::default(),
            reasons: Arc::default(),
        }
    }

    /// Takes over the counts of the middleware that it replaces.
    pub fn go_on_counting(&mut self, earlier: &Link) {
        self.counters = earlier.counters.clone();
        self.reasons = earlier.reasons.clone();
    }

    /// See [`crate::extension::Extension::across_key`].
    pub fn counts_by_reason(&self) -> BTreeMap<String, u64> {
        lock(&self.reasons).clone()
    }

    /// Returns the reason as it was counted.
    pub(crate) fn count_reason<'a>(&self, reason: &'a str) -> &'a str {
        let (mut reasons, short) = (lock(&self.reasons), &reason[..reason.floor_char_boundary(LONGEST_REASON)]);
        let label = if reasons.len() < MOST_REASONS || reasons.contains_key(short) { short } else { "other" };
        *reasons.entry(label.to_owned()).or_default() += 1;
        short
    }

    /// Makes any fault in its options refuse statements. A cache's faults only cost speed, so it is exempt.
    pub fn made_strict(self) -> Self {
        Self { strict: self.inspects && !self.traits.stays, ..self }
    }

    pub(crate) fn is_strict(&self) -> bool {
        self.strict
    }

    /// Whether its options name something in the database.
    pub fn needs_inspection(&self) -> bool {
        self.inspects
    }

    /// For one without a table of its own: the line of the configuration that names it.
    pub fn named_at(self, line: usize) -> Self {
        Self { places: Arc::new(Places::at(line)), ..self }
    }

    /// Its line in the configuration.
    pub fn line(&self) -> usize {
        self.places.line()
    }

    /// True the first time that it is asked about a finding.
    pub(crate) fn is_first_finding(&self, finding: impl Hash) -> bool {
        let mut logged = lock(&self.logged);
        if logged.len() >= MOST_LOGGED {
            logged.clear();
        }
        let hash = logged.hasher().hash_one(finding);
        logged.insert(hash)
    }

    pub(crate) fn places(&self) -> &Places {
        &self.places
    }

    /// Whether it may not come after `earlier`, and why.
    fn objects_to(&self, earlier: &Link) -> Option<&'static str> {
        let (this, other) = (self.traits, earlier.traits);
        if self.shadow || earlier.shadow {
            None
        } else if this.brings_tables && other.filters {
            Some("the tables that it brings in would not be filtered")
        } else if other.comes_last && (this.filters || this.brings_tables) {
            Some("its changes would not be seen")
        } else {
            None
        }
    }
}

/// Middlewares in order. Each operator returns a new chain, whose order has been checked.
#[derive(Clone, Default)]
pub struct Chain(Arc<Inner>);

#[derive(Default)]
struct Inner {
    /// Those that are left out but stay come after the named ones.
    links: Vec<Link>,
    named: usize,
    staying: Vec<Link>,
    key: Vec<u8>,
    strict: bool,
    sees_everything: bool,
    path_rule: Option<PathRule>,
}

impl Chain {
    fn build(mut links: Vec<Link>, staying: Vec<Link>) -> Self {
        let named = links.len();
        let left_out: Vec<_> =
            staying.iter().filter(|link| links.iter().all(|other| other.name != link.name)).cloned().collect();
        links.extend(left_out.into_iter().map(|link| Link { left_out: true, ..link }));
        let flags =
            |link: &Link| u8::from(link.left_out) | u8::from(link.shadow) << 1 | u8::from(link.traits.locked) << 2;
        let ids = links.iter().flat_map(|link| link.id.to_le_bytes().into_iter().chain([flags(link)]));
        let key = links.len().to_le_bytes().into_iter().take(2).chain(ids).collect();
        let strict =
            links.iter().any(|link| !link.shadow && (link.traits.filters || link.traits.locked || link.traits.stays));
        let sees_everything = links.iter().any(|link| link.traits.sees_everything);
        let path_rule = links.iter().filter(|link| !link.shadow).find_map(|link| link.middleware.search_path());
        Self(Arc::new(Inner { links, named, staying, key, strict, sees_everything, path_rule }))
    }

    /// An empty chain that knows the middlewares which run even when they are left out.
    pub fn keeping(staying: impl IntoIterator<Item = Link>) -> Self {
        Self::build(Vec::new(), staying.into_iter().collect())
    }

    pub(crate) fn with(&self, links: Vec<Link>) -> Result<Self, Refusal> {
        for (index, link) in links.iter().enumerate() {
            if let Some((earlier, reason)) =
                links.iter().take(index).find_map(|earlier| Some((earlier, link.objects_to(earlier)?)))
            {
                let (name, earlier) = (&link.name, &earlier.name);
                let refusal = Refusal::invalid(format!("\"{name}\" cannot follow \"{earlier}\": {reason}"));
                return Err(refusal.hint(format!("Put \"{name}\" before \"{earlier}\".")));
            }
        }
        Ok(Self::build(links, self.0.staying.clone()))
    }

    /// The middlewares that it names.
    pub fn links(&self) -> &[Link] {
        self.0.links.get(..self.0.named).unwrap_or_default()
    }

    /// The middlewares that run: [`Chain::links`], then those that stay.
    pub fn running(&self) -> &[Link] {
        &self.0.links
    }

    pub(crate) fn key(&self) -> &[u8] {
        &self.0.key
    }

    /// Whether a statement that cannot be read must be refused.
    pub fn is_strict(&self) -> bool {
        self.0.strict
    }

    pub fn sees_everything(&self) -> bool {
        self.0.sees_everything
    }

    /// The schemas that the server must search, if a middleware sets them and the context allows it.
    pub fn search_path(&self, values: &dyn Values) -> Option<Vec<String>> {
        self.0.path_rule.as_ref()?.schemas(values)
    }

    pub fn has_locked(&self) -> bool {
        self.links().iter().any(|link| link.traits.locked && !link.shadow)
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.links().iter().position(|link| &*link.name == name)
    }

    /// The chain becomes exactly these.
    pub fn only(&self, links: impl IntoIterator<Item = Link>) -> Result<Self, Refusal> {
        self.none().append(links)
    }

    /// Another name for [`Chain::only`].
    pub fn apply(&self, links: impl IntoIterator<Item = Link>) -> Result<Self, Refusal> {
        self.only(links)
    }

    pub fn none(&self) -> Self {
        Self::keeping(self.0.staying.clone())
    }

    pub fn except<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Self {
        let names: Vec<_> = names.into_iter().collect();
        Self::build(
            self.links().iter().filter(|link| !names.contains(&&*link.name)).cloned().collect(),
            self.0.staying.clone(),
        )
    }

    pub fn prepend(&self, links: impl IntoIterator<Item = Link>) -> Result<Self, Refusal> {
        self.insert(links, |_| Ok(0))
    }

    pub fn append(&self, links: impl IntoIterator<Item = Link>) -> Result<Self, Refusal> {
        self.insert(links, |rest| Ok(rest.links().len()))
    }

    pub fn insert_before(&self, links: impl IntoIterator<Item = Link>, anchor: &str) -> Result<Self, Refusal> {
        self.insert(links, |rest| rest.anchor(anchor))
    }

    pub fn insert_after(&self, links: impl IntoIterator<Item = Link>, anchor: &str) -> Result<Self, Refusal> {
        self.insert(links, |rest| Ok(rest.anchor(anchor)? + 1))
    }

    fn anchor(&self, name: &str) -> Result<usize, Refusal> {
        let missing =
            || Refusal::invalid(format!("\"{name}\" is not in the chain")).hint(format!("The chain is: {self}."));
        self.position(name).ok_or_else(missing)
    }

    /// A name is in a chain once, so adding it again moves it.
    fn insert(
        &self,
        links: impl IntoIterator<Item = Link>,
        place: impl Fn(&Chain) -> Result<usize, Refusal>,
    ) -> Result<Self, Refusal> {
        let new = without_repeats(links);
        let rest = self.except(new.iter().map(|link| &*link.name));
        let (mut links, at) = (rest.links().to_vec(), place(&rest)?);
        links.splice(at..at, new);
        self.with(links)
    }
}

pub(crate) fn without_repeats(links: impl IntoIterator<Item = Link>) -> Vec<Link> {
    let mut kept: Vec<Link> = Vec::new();
    for link in links {
        kept.retain(|other| other.name != link.name);
        kept.push(link);
    }
    kept
}

impl std::fmt::Display for Chain {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.links().iter().map(|link| &*link.name).collect::<Vec<_>>().join(", "))
    }
}
