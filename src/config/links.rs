//! Builds the middlewares that a configuration names.

use std::path::Path;

use arelay_chain::host::Document;
use arelay_chain::{Link, Options, Registry, nearest};

use super::Config;

pub struct Links<'a> {
    registry: &'a Registry,
    previous: Option<&'a Config>,
    links: Vec<Link>,
    /// The tables that are at fault, which need no second complaint where they are named.
    broken: Vec<String>,
    /// How many of the links, from the first, have a table.
    with_table: usize,
    strict: bool,
}

impl<'a> Links<'a> {
    pub fn read(options: &Options, registry: &'a Registry, previous: Option<&'a Config>) -> Self {
        let strict = options.flag("strict").unwrap_or(false);
        let mut links = Self { registry, previous, links: Vec::new(), broken: Vec::new(), with_table: 0, strict };
        let tables = options.table("middleware");
        for name in tables.keys() {
            let table = tables.table(name);
            if !name.chars().all(|character| character.is_alphanumeric() || matches!(character, '_' | '-')) {
                table.fault("", "a middleware's name has only letters, digits, _ and -");
            }
            let kind = table.text("type");
            match registry.build(name, kind.as_deref().unwrap_or(name), &table) {
                Some(link) => drop(links.add(link)),
                None => {
                    let (key, wanted) = kind.as_deref().map_or(("", name), |kind| ("type", kind));
                    let own = if kind.is_none() { " (a name of your own needs a type)" } else { "" };
                    table.fault(
                        key,
                        format!("unknown middleware type \"{wanted}\"{own}{}", nearest(wanted, registry.types())),
                    );
                    table.ignore_rest();
                    links.broken.push(name.to_owned());
                }
            }
        }
        links.with_table = links.links.len();
        links
    }

    fn add(&mut self, link: Link) -> Link {
        let mut link = if self.strict { link.made_strict() } else { link };
        let mut earlier = self.previous.into_iter().flat_map(|config| &config.links);
        if let Some(earlier) = earlier.find(|earlier| earlier.name == link.name) {
            link.go_on_counting(earlier);
        }
        self.links.push(link.clone());
        link
    }

    /// The middlewares that have a table.
    pub fn with_table(&self) -> &[Link] {
        &self.links[..self.with_table]
    }

    /// A type needs no table when its defaults suit.
    fn with_defaults(&self, kind: &str) -> Option<Result<Link, String>> {
        let document = Document::parse("", Path::new(""));
        let link = self.registry.build(kind, kind, &document.options())?;
        Some(
            document.faults().first().map_or(Ok(link), |fault| {
                Err(format!("{kind} needs a [middleware.{kind}] table with {}", fault.message))
            }),
        )
    }

    /// `line` is where it is named.
    fn find(&mut self, name: &str, line: usize) -> Result<Option<Link>, String> {
        if let Some(link) = self.links.iter().find(|link| &*link.name == name) {
            return Ok(Some(link.clone()));
        }
        if self.broken.iter().any(|broken| broken == name) {
            return Ok(None);
        }
        let known = self.links.iter().map(|link| &*link.name).chain(self.registry.types());
        let link = self
            .with_defaults(name)
            .ok_or_else(|| format!("unknown middleware \"{name}\"{}", nearest(name, known)))??;
        Ok(Some(self.add(link.named_at(line))))
    }

    /// The middlewares that a key lists.
    pub fn named(&mut self, options: &Options, key: &str) -> Option<Vec<Link>> {
        let names = options.list(key)?;
        let line = options.line_of(key);
        let find = |name: &String| self.find(name, line).map_err(|problem| options.fault(key, problem)).ok().flatten();
        Some(names.iter().filter_map(find).collect())
    }

    /// All of them, with the types that nothing names but that a client could add.
    pub fn finish(mut self) -> Vec<Link> {
        self.registry.types().for_each(|kind| drop(self.find(kind, 0)));
        self.links
    }
}
