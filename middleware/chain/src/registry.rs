use std::sync::Arc;

use crate::{Link, Middleware, Options};

type Build = Arc<dyn Fn(&Options) -> Arc<dyn Middleware> + Send + Sync>;

/// The types of middleware that a configuration can name.
#[derive(Clone, Default)]
pub struct Registry(Vec<(String, Build)>);

impl Registry {
    /// Adds a type. `build` reads its `[middleware.NAME]` table and reports faults there; after a fault
    /// its result is not used.
    pub fn register<M: Middleware>(
        mut self,
        name: &str,
        build: impl Fn(&Options) -> M + Send + Sync + 'static,
    ) -> Self {
        self.0.retain(|(other, _)| other != name);
        self.0.push((name.to_owned(), Arc::new(move |options| Arc::new(build(options)))));
        self
    }

    pub fn types(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    /// Builds the middleware `name` of type `kind`, with the options that all of them have.
    pub fn build(&self, name: &str, kind: &str, options: &Options) -> Option<Link> {
        let (_, build) = self.0.iter().find(|(known, _)| known == kind)?;
        let mut link = Link::shared(name, build(options));
        link.places = Arc::new(options.places());
        link.shadow = options.flag("shadow").unwrap_or(false);
        link.traits.locked = options.flag("locked").unwrap_or(link.traits.locked);
        Some(link)
    }
}
