//! Runs the chain without a client, with the server's catalog if that can be had.

use std::sync::Arc;

use arelay_arel::{Argument, Command, Schema, Statement, Strings};
use arelay_chain::host::{Flaw, Request, Scan, Step, Unread, View};
use arelay_chain::{Chain, Link, OwnQuery, Refusal, Source, Values};
use clap::Args;
use serde::de::DeserializeOwned;

use crate::catalog::{self, Database, Lookup, MOST_ROUNDS, too_many_rounds};
use crate::config::Config;
use crate::session::Identity;
use crate::upstream::{Connection, Connector};

#[derive(Args, Clone, Default)]
pub struct Who {
    /// The user whose rules apply
    #[arg(long, short = 'U')]
    pub user: Option<String>,
    /// The database whose rules and catalog apply
    #[arg(long, short)]
    pub database: Option<String>,
    /// The application name whose rules apply
    #[arg(long, value_name = "NAME")]
    pub application_name: Option<String>,
    /// A context key; chain=EXPRESSION changes the chain
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    pub context: Vec<(String, String)>,
    /// The settings that earlier statements have made.
    #[arg(skip)]
    assigned: Vec<(String, String)>,
}

impl Who {
    /// Takes in what a statement sets, for those after it. `first` is what RESET goes back to.
    pub fn follow(&mut self, sql: &str, first: &Who) {
        let Ok(statement) = Statement::parse(sql) else { return };
        let text = |argument: &Argument| match argument {
            Argument::Constant(value, _) => value.to_text(),
            _ => None,
        };
        let mut assigned = Vec::new();
        match statement.command() {
            Command::Set { name, values, .. } => assigned.push((name, values.first().and_then(text))),
            Command::ResetAll | Command::DiscardAll => *self = first.clone(),
            _ => {}
        }
        assigned.extend(statement.set_configs().iter().filter_map(|call| Some((text(&call.name)?, text(&call.value)))));
        for (name, value) in assigned {
            let name = name.to_ascii_lowercase();
            self.assigned.retain(|(other, _)| *other != name);
            self.assigned.extend(value.map(|value| (name, value)));
        }
    }
}

pub fn pair(text: &str) -> Result<(String, String), String> {
    let (key, value) = text.split_once('=').ok_or("expected KEY=VALUE")?;
    Ok((key.trim().trim_start_matches("arelay.").to_ascii_lowercase(), value.trim().to_owned()))
}

enum Catalog {
    Untried,
    Online(Connection),
    Offline(String),
}

pub struct DryRun {
    pub config: Arc<Config>,
    pub who: Who,
    catalog: Catalog,
    view: View,
    catalogs: Database,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// A statement's way through its chain.
pub struct Explained {
    pub chain: Chain,
    pub steps: Vec<Step>,
}

impl Explained {
    /// What the server would get, or why it would get nothing.
    pub fn result(&self) -> Result<&str, &Refusal> {
        let mut real = self.steps.iter().filter(|step| !step.shadow);
        real.clone().find_map(|step| step.refusal.as_ref()).map_or_else(
            || Ok(real.rfind(|step| step.sql.is_some()).and_then(|step| step.sql.as_deref()).unwrap_or_default()),
            Err,
        )
    }
}

impl DryRun {
    pub fn new(config: Arc<Config>, who: Who) -> Self {
        arelay_chain::host::set_parse_bytes(config.limits.parse_bytes);
        Self { config, who, catalog: Catalog::Untried, view: View::inspecting(), catalogs: Database::default() }
    }

    /// Why there is no catalog, if one was needed.
    pub fn offline(&self) -> Option<&str> {
        if let Catalog::Offline(reason) = &self.catalog { Some(reason) } else { None }
    }

    /// The database whose catalog it reads.
    pub fn database(&self) -> String {
        self.names(&self.who).1
    }

    fn names(&self, who: &Who) -> (String, String) {
        let (upstream, auth) = (&self.config.upstream, &self.config.auth);
        let user = who
            .user
            .clone()
            .or(upstream.user.clone())
            .or_else(|| variable("PGUSER"))
            .or(auth.user.clone())
            .unwrap_or_else(|| "postgres".to_owned());
        let database = who
            .database
            .clone()
            .or(upstream.database.clone())
            .or_else(|| variable("PGDATABASE"))
            .or(auth.database.clone());
        (user.clone(), database.unwrap_or(user))
    }

    /// As the user if that works, because the search path depends on it, and otherwise with any login at hand.
    async fn connect(&self) -> Catalog {
        let ((user, database), config) = (self.names(&self.who), &self.config);
        let own = [(&config.upstream.user, &config.upstream.password), (&config.auth.user, &config.auth.password)];
        let password_of = |user: &str| {
            own.iter().find(|(name, _)| name.as_deref() == Some(user)).and_then(|(_, password)| (*password).clone())
        };
        let (connector, mut first_failure) = (Connector::new(config.clone()), None);
        for user in [Some(user), config.upstream.user.clone(), variable("PGUSER"), config.auth.user.clone()]
            .into_iter()
            .flatten()
        {
            let opening = connector.log_in(&user, password_of(&user).or_else(|| variable("PGPASSWORD")), &database);
            match tokio::time::timeout(config.timeouts.login, opening).await {
                Ok(Ok(connection)) => return Catalog::Online(connection),
                Ok(Err(failure)) => first_failure.get_or_insert(failure.to_string()),
                Err(_) => first_failure.get_or_insert("the login took too long".to_owned()),
            };
        }
        Catalog::Offline(first_failure.unwrap_or_default())
    }

    /// Runs `work` until it has all that it wants of the catalog. It gets no view if there is none.
    pub async fn consult<T>(&mut self, work: impl Fn(Option<&View>) -> Result<T, Unread>) -> Result<T, String> {
        for _ in 0..MOST_ROUNDS {
            let mut unread = match work(self.offline().is_none().then_some(&self.view)) {
                Ok(result) => return Ok(result),
                Err(wanted) => wanted,
            };
            if matches!(self.catalog, Catalog::Untried) {
                self.catalog = self.connect().await;
            }
            while let Catalog::Online(connection) = &mut self.catalog {
                catalog::check_version(&connection.server_version()).map_err(|refusal| refusal.message)?;
                let lookup = Lookup::new(&self.view, catalog::next_part(&mut unread), &self.config.links);
                let results = connection
                    .ask(&lookup.queries)
                    .await
                    .map_err(|failure| format!("cannot read the catalog: {failure}"))?;
                lookup.learn(&results, &mut self.view, &self.catalogs).map_err(|refusal| refusal.message)?;
                if unread.names.relations.is_empty() {
                    break;
                }
            }
        }
        Err(too_many_rounds().message)
    }

    /// As [`DryRun::consult`], for work that makes no sense without the catalog.
    pub async fn with_schema<T>(&mut self, work: impl Fn(&dyn Schema) -> T) -> Result<T, String> {
        let done = self.consult(|view| Ok(view.map(|view| view.consult(&work)).transpose()?)).await?;
        done.ok_or_else(|| self.unreadable())
    }

    /// The rows of a query on the catalog.
    pub async fn rows<T: DeserializeOwned>(&mut self, sql: &str) -> Result<Vec<T>, String> {
        let connection = self.connection().await?;
        let query =
            OwnQuery { sql: format!("SELECT pg_catalog.to_json(found) FROM ({sql}) found"), ..OwnQuery::default() };
        let results =
            connection.ask(&[query]).await.map_err(|failure| format!("cannot read the catalog: {failure}"))?;
        let values = results.iter().flat_map(|result| &result.rows).filter_map(|row| row.first()?.as_ref());
        values
            .map(|json| serde_json::from_slice(json).map_err(|error| format!("cannot read the catalog: {error}")))
            .collect()
    }

    pub async fn connection(&mut self) -> Result<&mut Connection, String> {
        if matches!(self.catalog, Catalog::Untried) {
            self.catalog = self.connect().await;
        }
        let problem = self.unreadable();
        if let Catalog::Online(connection) = &mut self.catalog { Ok(connection) } else { Err(problem) }
    }

    fn unreadable(&self) -> String {
        format!("cannot read the catalog of the database {}: {}", self.database(), self.offline().unwrap_or_default())
    }

    fn client(&self, who: &Who) -> Identity {
        let (user, database) = self.names(who);
        let context = who.context.iter().map(|(key, value)| (format!("arelay.{key}"), value.clone()));
        let name = who.application_name.clone();
        let mut settings = self.config.settings_for([&user, &database, name.as_deref().unwrap_or_default()]);
        settings.extend(context.chain(name.map(|name| ("application_name".to_owned(), name))));
        settings.extend(who.assigned.iter().filter(|(name, _)| name != "application_name").cloned());
        Identity::new(self.config.clone(), &user, &database, "[local]".to_owned(), settings)
    }

    /// The chain of the client that the command line names.
    pub fn chain(&self) -> Result<Chain, Refusal> {
        self.client(&self.who).admit()
    }

    /// What each middleware's options come to in the database. Without a catalog there is nothing.
    pub async fn inspect(&mut self, links: &[Link]) -> Result<Vec<(Link, Arc<[Flaw]>)>, String> {
        self.consult(|view| {
            let Some(view) = view else { return Ok(Vec::new()) };
            catalog::inspect(view, links, |_, _| {})?;
            Ok(links.iter().filter_map(|link| Some((link.clone(), view.flaws(link)?))).collect())
        })
        .await
    }

    pub async fn explain(&mut self, sql: &str, who: &Who) -> Result<Result<Explained, Refusal>, String> {
        let mut client = self.client(who);
        let source = Source { sql, scan: &Scan::of(sql, Strings::Standard) };
        let (chain, values) = match client.admit().and_then(|_| client.fresh(source)) {
            Ok(both) => both,
            Err(refusal) => return Ok(Err(refusal)),
        };
        Ok(self.steps(sql, &chain, &values).await?.map(|steps| Explained { chain, steps }))
    }

    pub async fn steps(
        &mut self,
        sql: &str,
        chain: &Chain,
        values: &dyn Values,
    ) -> Result<Result<Vec<Step>, Refusal>, String> {
        let (source, limits) = (Source { sql, scan: &Scan::of(sql, Strings::Standard) }, self.config.limits.statement);
        self.view.set_search_path(chain.search_path(values));
        self.inspect(chain.links()).await?;
        self.consult(|view| Ok(Request { source, chain, values, view, widths: &[], limits }.explain()?)).await
    }
}

/// The statements of a text, without the space around them.
pub fn statements(mut text: &str) -> Vec<&str> {
    let (mut found, mut scan) = (Vec::new(), Scan::default());
    while !text.is_empty() {
        let statement;
        (statement, text) = text.split_at(scan.read(text, Strings::Standard, 0));
        found.extend((!scan.is_empty()).then_some(statement.trim()));
    }
    found
}
