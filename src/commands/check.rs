//! `arelay check`: the faults that show only against a database. Loading the file has found the others.

use arelay_arel::Schema;
use arelay_chain::{Link, PolicyKind, Probe};

use super::dry_run::DryRun;
use super::{inventory, note, say};

fn names(links: &[Link]) -> String {
    links.iter().map(|link| &*link.name).collect::<Vec<_>>().join(", ")
}

/// What keeps two policies of one kind from working side by side, each with the link that meets it.
pub async fn clashes(dry_run: &mut DryRun, links: &[Link]) -> Result<Vec<(Link, String)>, String> {
    let policies: Vec<_> =
        links.iter().filter(|link| !link.shadow).filter_map(|link| Some((link, link.middleware.policy()?))).collect();
    let mut pairs = Vec::new();
    for (link, policy) in policies.iter().filter(|(_, policy)| policy.kind() == PolicyKind::DeletedRows) {
        let peers = policies.iter().filter(|(other, peer)| other.name != link.name && peer.kind() == policy.kind());
        pairs.extend(peers.map(|(_, peer)| (*link, *policy, *peer)));
    }
    if pairs.is_empty() || dry_run.offline().is_some() {
        return Ok(Vec::new());
    }
    let relations = inventory::relations(dry_run).await?;
    let find = |schema: &dyn Schema| {
        let mut found = Vec::new();
        for (link, policy, peer) in &pairs {
            let problems = relations.iter().filter_map(|table| policy.clash(table, *peer, schema));
            found.extend(problems.map(|problem| (Link::clone(link), problem)));
        }
        found
    };
    dry_run.with_schema(find).await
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
    for (link, problem) in clashes(&mut dry_run, &config.links_in(&database)).await? {
        faults.push(format!("{file}:{}: middleware.{}: {problem}", link.line(), link.name));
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
