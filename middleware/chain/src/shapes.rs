//! The shape cache: a statement is parsed once, and after that costs a scan and a copy.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arelay_arel::lists::Property;
use quick_cache::Weighter;
use quick_cache::sync::{Cache, DefaultLifecycle};

use crate::request::Made;
use crate::{Plan, Request, Wanted};

/// Plans by shape, bounded in bytes. A shape that is seen once does not push out one that is in use.
pub struct Shapes {
    cache: Cache<Vec<u8>, Entry, Bytes, foldhash::fast::RandomState>,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
}

#[derive(Clone)]
enum Entry {
    /// With the version of the catalog's faults, if it read the catalog.
    Plan(Arc<Plan>, u64),
    /// The shape's plans depend on these values, and lie under longer keys that have them.
    Varies(Arc<Family>),
}

struct Family {
    varies: Varies,
    /// The newest plan, with the end of its key and its version. It spares most shapes the second lookup.
    newest: (Vec<u8>, u64, Arc<Plan>),
}

#[derive(Clone, Default, PartialEq)]
struct Varies {
    literals: Vec<usize>,
    keys: Vec<String>,
    properties: Vec<(usize, Property)>,
    catalog: bool,
}

#[derive(Clone)]
struct Bytes;

impl Weighter<Vec<u8>, Entry> for Bytes {
    fn weight(&self, key: &Vec<u8>, entry: &Entry) -> u64 {
        let value = match entry {
            Entry::Plan(plan, _) => plan.weight(),
            Entry::Varies(family) => {
                let Family { varies, newest: (end, _, plan) } = &**family;
                let keys: usize = varies.keys.iter().map(|key| key.len() + 32).sum();
                160 + 8 * varies.literals.len() + 24 * varies.properties.len() + keys + end.len() + plan.weight()
            }
        };
        (128 + key.len() + value) as u64
    }
}

impl Varies {
    /// Adds the request's values to its key, and returns the catalog's version. None if that is not known.
    fn extend(&self, request: &Request, key: &mut Vec<u8>) -> Option<u64> {
        // Text has no zero byte, and no other key has two in a row here, so keys cannot be confused.
        key.extend_from_slice(&[0, 0]);
        for index in &self.literals {
            key.extend_from_slice(&(*index as u32).to_le_bytes());
            key.extend_from_slice(request.source.literal(*index).as_bytes());
            key.push(0);
        }
        key.extend_from_slice(&u32::MAX.to_le_bytes());
        for name in &self.keys {
            for text in [name, request.values.get(name).unwrap_or_default()] {
                key.extend_from_slice(&(text.len() as u32).to_le_bytes());
                key.extend_from_slice(text.as_bytes());
            }
        }
        key.extend_from_slice(&u32::MAX.to_le_bytes());
        for (column, property) in &self.properties {
            let answer = request.source.scan.lists.counts_of(*column).answer(*property);
            key.extend_from_slice(&(*column as u32).to_le_bytes());
            key.extend_from_slice(&property.code().to_le_bytes());
            key.push(answer.map_or(2, u8::from));
        }
        key.extend_from_slice(&u32::MAX.to_le_bytes());
        let (Some(view), true) = (request.view, self.catalog) else { return Some(0) };
        let version = view.identify(key)?;
        key.extend(
            request.widths.iter().flat_map(|(oid, last)| oid.to_le_bytes().into_iter().chain(last.to_le_bytes())),
        );
        Some(version)
    }
}

impl Shapes {
    pub fn new(bytes: usize) -> Self {
        let cache = Cache::with(bytes / 2048 + 1, bytes as u64, Bytes, Default::default(), DefaultLifecycle::default());
        Self { cache, hits: AtomicU64::new(0), misses: AtomicU64::new(0) }
    }

    pub fn entries(&self) -> usize {
        self.cache.len()
    }

    pub fn bytes(&self) -> u64 {
        self.cache.weight()
    }

    /// The plan for a statement, or the names that must be read from the catalog first.
    /// `key` is only a buffer.
    pub fn plan(&self, request: &Request, key: &mut Vec<u8>) -> Result<Arc<Plan>, Wanted> {
        // Its shape may be that of a statement with shorter lists.
        if !request.is_within_limits() {
            return request.plan().map(Arc::new);
        }
        let plan = self.plan_as_scanned(request, key)?;
        if plan.needs_items { self.plan_as_scanned(&request.unfolded(), key) } else { Ok(plan) }
    }

    fn plan_as_scanned(&self, request: &Request, key: &mut Vec<u8>) -> Result<Arc<Plan>, Wanted> {
        key.clear();
        key.extend_from_slice(request.chain.key());
        key.extend_from_slice(&[
            request.source.scan.strings as u8,
            u8::from(request.view.is_some()),
            u8::from(request.reports_side_effects()),
        ]);
        key.extend_from_slice(&request.source.scan.key);
        let shape = key.len();
        let (found, known) = match self.cache.get(key.as_slice()) {
            Some(Entry::Varies(family)) => {
                let version = family.varies.extend(request, key).ok_or_else(Wanted::default)?;
                let found = match &family.newest {
                    (end, made, plan) if *made == version && key.get(shape..) == Some(end) => Some(plan.clone()),
                    _ => match self.cache.get(key.as_slice()) {
                        Some(Entry::Plan(plan, made)) if made == version => Some(plan),
                        _ => None,
                    },
                };
                (found, Some(family))
            }
            Some(Entry::Plan(plan, _)) => (Some(plan), None),
            None => (None, None),
        };
        if let Some(plan) = found.filter(|plan| request.view.is_none_or(|view| view.holds(&plan.basis))) {
            self.hits.fetch_add(u64::from(!plan.needs_items), Relaxed);
            return Ok(plan);
        }
        let made = request.make()?;
        self.misses.fetch_add(u64::from(!made.plan.needs_items), Relaxed);
        key.truncate(shape);
        Ok(self.keep(made, known, request, key))
    }

    fn keep(&self, made: Made, known: Option<Arc<Family>>, request: &Request, key: &mut Vec<u8>) -> Arc<Plan> {
        let plan = Arc::new(made.plan);
        if !made.cacheable {
            return plan;
        }
        // One value may lead a middleware to read another, so the key has all that any plan of the shape read.
        let mut varies = known.as_ref().map(|family| family.varies.clone()).unwrap_or_default();
        varies.literals.extend(made.literals);
        varies.literals.sort_unstable();
        varies.literals.dedup();
        varies.keys.extend(made.keys);
        varies.keys.sort_unstable();
        varies.keys.dedup();
        varies.properties.extend(made.properties);
        varies.properties.sort_unstable();
        varies.properties.dedup();
        varies.catalog |= made.reads_catalog;
        if varies == Varies::default() {
            self.cache.insert(key.clone(), Entry::Plan(plan.clone(), 0));
            return plan;
        }
        let shape = key.clone();
        let Some(version) = varies.extend(request, key) else { return plan };
        // A plan gets an entry of its own only when a newer one takes its place.
        if let Some((end, made, old)) =
            known.as_ref().map(|family| &family.newest).filter(|(end, ..)| !key.ends_with(end))
        {
            self.cache.insert([&shape[..], end].concat(), Entry::Plan(old.clone(), *made));
        }
        let newest = (key.get(shape.len()..).unwrap_or_default().to_vec(), version, plan.clone());
        self.cache.insert(shape, Entry::Varies(Arc::new(Family { varies, newest })));
        plan
    }
}
