//! `arelay init`: a first configuration, from the schema.

mod file;
mod marks;
mod outside;
mod rank;

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arelay_arel::{Relation, TableName};
use arelay_builtin::{quoted_option, spelled, spelled_table};
use arelay_chain::Registry;

use self::file::Model;
use self::outside::Sorted;
use self::rank::{Anchor, Edges, Graph};
use super::dry_run::{DryRun, Who};
use super::links::{LinkGuesser, single_key};
use super::{Place, inventory, printable, say};
use crate::config::upstream::without_password;
use crate::config::{Config, Sources};

type Tables = Vec<Arc<Relation>>;

const RUNNERS_UP: usize = 4;

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct Choice {
    /// The table of tenants, in the place of a guess
    #[arg(long, value_name = "TABLE")]
    tenant_table: Option<String>,
    /// The column that names the tenant, where no table lists them
    #[arg(long, value_name = "COLUMN")]
    tenant_column: Option<String>,
}

/// A few names, for a sentence.
fn some(tables: &[Arc<Relation>]) -> String {
    let names: Vec<_> = tables.iter().take(6).map(|table| spelled_table(table)).collect();
    let rest = tables.len() - names.len();
    if rest == 0 { names.join(", ") } else { format!("{} and {rest} more", names.join(", ")) }
}

impl Choice {
    /// A name is taken as SQL reads it, or else as it is written, since a shell takes its quotes.
    fn anchor(&self, tables: &Tables) -> Result<Option<Anchor>, String> {
        if let Some(name) = &self.tenant_column {
            let is_meant = |column: &&String| *column == name || spelled(column) == *name;
            let column = tables.iter().flat_map(|table| &table.columns).map(|column| &column.name).find(is_meant);
            return Ok(Some(Anchor::Column(vec![column.ok_or(format!("No table has a column {name}."))?.clone()])));
        }
        let Some(name) = &self.tenant_table else { return Ok(None) };
        let is_meant = |table: &&Arc<Relation>| {
            name.parse().is_ok_and(|parsed: TableName| table.is(&parsed))
                || table.name == *name
                || table.table_name().to_string() == *name
        };
        match &tables.iter().filter(is_meant).cloned().collect::<Vec<_>>()[..] {
            [] => Err(format!("There is no table {name}.")),
            [root] if single_key(root).is_none() => {
                Err(format!("{name} has no primary key of one column. Use --tenant-column."))
            }
            [root] => Ok(Some(Anchor::Table(root.clone()))),
            several => Err(format!("{name} could be {}. Give its schema.", some(several))),
        }
    }
}

/// None where nothing looks like a tenant.
async fn guess_anchor(
    dry_run: &mut DryRun,
    tables: &Tables,
    guesser: &LinkGuesser,
    notes: &mut Vec<String>,
) -> Result<Option<Anchor>, String> {
    let candidates = rank::candidates(tables, guesser);
    let described: Vec<_> =
        candidates.iter().take(1 + RUNNERS_UP).map(|candidate| printable(&candidate.describe())).collect();
    if let Some(doubt) = dry_run.with_schema(|schema| rank::doubt(&candidates, tables, guesser, schema)).await? {
        return Err(format!(
            "It is not sure what the tenant is, because {doubt}, so no file was written. The candidates are:\n  {}\n\
             Run it again with --tenant-table or --tenant-column.",
            described.join("\n  ")
        ));
    }
    match described.split_first() {
        Some((first, others)) => {
            notes.push(format!("The tenant is taken to be {first}."));
            notes.extend(others.iter().map(|other| format!("Runner-up: {other}.")));
        }
        None => notes.push(
            "Nothing looks like a tenant. If there is one, name it with --tenant-table or --tenant-column.".to_owned(),
        ),
    }
    Ok(candidates.into_iter().next().map(|first| first.anchor))
}

/// Only a link to the root itself is taken on its name. The others are offered.
fn root_model(root: &Arc<Relation>, tables: &Tables, guesser: &LinkGuesser) -> Model {
    let mut through = Vec::new();
    for table in tables.iter().filter(|table| table.column("tenant_id").is_none()) {
        let links = guesser.links_of(table);
        let link = links.iter().find(|link| link.is_exact && link.column.not_null && link.parent.oid == root.oid);
        let has_key = table.foreign_keys.iter().any(|key| root.is(&key.table));
        through.extend(link.and_then(|link| if has_key { None } else { link.as_option(table) }));
    }
    let has_namesake = tables.iter().any(|table| table.name == root.name && table.oid != root.oid);
    let name =
        if has_namesake { format!("{}.{}", spelled(&root.schema), spelled(&root.name)) } else { spelled_table(root) };
    Model { anchor: format!("root = {}", quoted_option(&name)), through }
}

fn column_model(column: &str, spellings: &[String], tables: &Tables, guesser: &LinkGuesser) -> Model {
    let own = tables.iter().filter(|table| table.column(column).is_some()).map(|table| table.oid);
    let members = Graph::new(tables, guesser, Edges::Certain).with_descendants(own.collect());
    let is_child = |table: &&Arc<Relation>| {
        members.contains(&table.oid) && spellings.iter().all(|name| table.column(name).is_none())
    };
    let through = tables.iter().filter(is_child).map(|table| spelled_table(table)).collect();
    Model { anchor: format!("column = {}", quoted_option(column)), through }
}

/// Asks the policy itself what it would cover, so that the file and the proxy cannot differ.
async fn sort(
    dry_run: &mut DryRun,
    sources: &Sources,
    models: &[Model],
    tables: &Tables,
    guesser: &LinkGuesser,
) -> Result<Sorted, String> {
    let trial = Config::parse(&file::text(None, models, &Sorted::default(), &[]), sources, None)?;
    let policies: Vec<_> = trial.chain.links().iter().filter_map(|link| link.middleware.policy()).collect();
    dry_run.with_schema(|schema| outside::sort(tables, &policies, guesser, schema)).await
}

fn describe(sorted: &Sorted, anchor: &Anchor, models: &[Model], notes: &mut Vec<String>) {
    notes.push(format!("Scoped: {}.", some(&sorted.scoped)));
    let columns = match anchor {
        Anchor::Column(names) => names.clone(),
        Anchor::Table(_) => {
            notes.extend(
                models
                    .iter()
                    .flat_map(|model| &model.through)
                    .map(|link| format!("Taken for a key by its name: {link}.")),
            );
            vec!["tenant_id".to_owned()]
        }
    };
    for name in columns {
        let mut nullable = sorted.scoped.clone();
        nullable.retain(|table| table.column(&name).is_some_and(|column| !column.not_null));
        if !nullable.is_empty() {
            notes.push(format!(
                "Rows of {} with a null {name} may be hidden, unless you list the table in shared.",
                some(&nullable)
            ));
        }
    }
    if !sorted.global.is_empty() {
        notes.push(format!("Open to all tenants, in skip, for you to confirm: {}.", some(&sorted.global)));
    }
    let undecided: Tables = sorted.undecided.iter().map(|(table, _)| table.clone()).collect();
    if !undecided.is_empty() {
        notes.push(format!(
            "It is not sure of {}. The file says why, and leaves them for you to decide.",
            some(&undecided)
        ));
    }
}

fn exists_already(file: &Path) -> String {
    format!("{} exists already, and is left as it is. Name another file with --config.", file.display())
}

fn create(file: &Path, text: &str) -> Result<(), String> {
    let written = std::fs::File::create_new(file).and_then(|mut new| new.write_all(text.as_bytes()));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => exists_already(file),
        _ => format!("cannot write {}: {error}", file.display()),
    })
}

pub async fn run(place: Place, who: Who, choice: Choice, registry: Registry) -> Result<(), String> {
    let path = place.config.unwrap_or_else(|| PathBuf::from("arelay.toml"));
    if path.symlink_metadata().is_ok() {
        return Err(exists_already(&path));
    }
    let sources = Sources { file: None, listen: None, upstream: place.upstream, registry };
    let mut dry_run = DryRun::new(Config::load(&sources, None)?, who);
    let mut tables = inventory::relations(&mut dry_run).await?;
    tables.retain(|table| !table.is_view());
    let (guesser, mut notes) = (LinkGuesser::new(&tables), Vec::new());
    let anchor = match choice.anchor(&tables)? {
        Some(chosen) => Some(chosen),
        None => guess_anchor(&mut dry_run, &tables, &guesser, &mut notes).await?,
    };
    let models = match &anchor {
        Some(Anchor::Table(root)) => vec![root_model(root, &tables, &guesser)],
        Some(Anchor::Column(names)) => names.iter().map(|name| column_model(name, names, &tables, &guesser)).collect(),
        None => Vec::new(),
    };
    let mut sorted = Sorted::default();
    if let Some(anchor) = &anchor {
        sorted = sort(&mut dry_run, &sources, &models, &tables, &guesser).await?;
        describe(&sorted, anchor, &models, &mut notes);
    }
    let marks = dry_run.with_schema(|schema| marks::marks(&tables, schema)).await?;
    for mark in &marks {
        notes.push(format!(
            "{} may mark deleted rows in {}. soft_delete is off, and offered in a comment.",
            mark.column,
            some(&mark.tables)
        ));
    }
    if dry_run.config.upstream.password.is_some() {
        notes.push("The password is not in the file. Give it to check and audit as PGPASSWORD.".to_owned());
    }
    let upstream = sources.upstream.as_deref().map(without_password);
    create(&path, &file::text(upstream.as_deref(), &models, &sorted, &marks))?;
    say(format!(
        "Wrote {}, from the database {}. Check these guesses:",
        path.display(),
        printable(&dry_run.database())
    ));
    for note in &notes {
        say(format!("  {}", printable(note)));
    }
    let database = dry_run.who.database.as_ref().map(|name| format!(" --database {name}")).unwrap_or_default();
    say(format!("Next: arelay audit --data --config {}{database}", path.display()));
    Ok(())
}
