//! `arelay check`: the faults that show only against a database. Loading the file has found the others.

use arelay_chain::{Link, Probe};

use super::dry_run::DryRun;
use super::{note, say};

fn names(links: &[Link]) -> String {
    links.iter().map(|link| &*link.name).collect::<Vec<_>>().join(", ")
}

pub async fn run(mut dry_run: DryRun) -> Result<(), String> {
    let (config, database) = (dry_run.config.clone(), dry_run.database());
    let file = config.name();
    config.warnings().for_each(note);
    let mut links = config.links_in(&database);
    links.extend(config.unused.iter().cloned());
    links.retain(Link::needs_inspection);
    let mut faults = Vec::new();
    for (link, flaws) in dry_run.inspect(&links).await? {
        for flaw in flaws.iter() {
            let (line, name, message) = (flaw.line(), &link.name, flaw.message());
            if flaw.is_fault() {
                faults.push(format!("{file}:{line}: middleware.{name}: {message}"));
            } else {
                note(format!("{file}:{line}: warning: middleware.{name}: {message}"));
            }
        }
    }
    for link in &config.links {
        let place = format!("{file}:{}", link.line());
        match link.middleware.probe() {
            Probe::Fault(problem) => faults.push(format!("{place}: middleware.{}: {problem}", link.name)),
            Probe::Unreachable(problem) => note(format!("{place}: warning: middleware.{}: {problem}", link.name)),
            _ => {}
        }
    }
    let is_left = |link: &&Link| link.needs_inspection() && links.iter().all(|checked| checked.name != link.name);
    let named = config.chain.links().iter().chain(config.rules.iter().flat_map(|rule| rule.adds()));
    let mut elsewhere: Vec<_> = named.filter(is_left).cloned().collect();
    elsewhere.sort_by(|left, right| left.name.cmp(&right.name));
    elsewhere.dedup_by(|left, right| left.name == right.name);
    if !elsewhere.is_empty() {
        note(format!(
            "Not checked, because no client of the database {database} gets them: {}. Name another with --database.",
            names(&elsewhere)
        ));
    }
    if !faults.is_empty() {
        return Err(format!("{}\nThe database was {database}.", faults.join("\n")));
    }
    let chain = if config.chain.links().is_empty() { "empty".to_owned() } else { config.chain.to_string() };
    let summary = format!("Chain: {chain}. Rules: {}.", config.rules.len());
    match dry_run.offline() {
        Some(reason) => say(format!(
            "{file} loads, but the tables and columns of {} were not checked, because the catalog could not be read: {reason}\n{summary}",
            names(&links)
        )),
        None if links.is_empty() => say(format!("{file} is valid. {summary}")),
        None => say(format!("{file} is valid. {summary} Database: {database}.")),
    }
    Ok(())
}
