//! `arelay audit`: what each policy covers, and the ways around it.

mod report;
mod routines;

use std::sync::Arc;

use arelay_arel::{Relation, RelationKind, Schema};
use arelay_builtin::spelled_table;
use arelay_chain::{Coverage, Gap, Link, Policy, needs_expanding};

pub use self::report::Format;
use self::report::{Cell, Finding, Report, Row};
use super::dry_run::DryRun;
use super::{inventory, say};

/// One policy in the chain.
struct Audited<'a> {
    link: &'a Link,
    policy: &'a dyn Policy,
    /// What follows the last middleware before it that expands views.
    after_expansion: Option<&'a [Link]>,
}

impl<'a> Audited<'a> {
    fn all(links: &'a [Link]) -> Vec<Self> {
        let audited = |(place, link): (usize, &'a Link)| {
            let expands = |earlier: &Link| earlier.middleware.expands_views() && !earlier.shadow;
            let after_expansion = links[..place].iter().rposition(expands).map(|at| &links[at + 1..]);
            Some(Self { link, policy: link.middleware.policy()?, after_expansion })
        };
        links.iter().enumerate().filter_map(audited).collect()
    }

    /// Only a policy that clients cannot remove keeps anything from them.
    fn finding(&self, subject: String, gap: Gap) -> Finding {
        let leaks = gap.leaks && self.link.middleware.traits().locked;
        Finding { policy: self.link.name.to_string(), subject, leaks, problem: gap.problem, fix: gap.fix }
    }

    fn judge(&self, relation: &Arc<Relation>, schema: &dyn Schema) -> (Coverage, Vec<Gap>) {
        if !self.after_expansion.is_some_and(|later| needs_expanding(relation, later, schema)) {
            return (self.policy.coverage(relation, schema), self.policy.gaps(relation, schema));
        }
        let is_protected = |table: &Arc<Relation>| !table.is_view() && self.policy.protects(table, schema);
        let is_covered = schema.underneath(relation).iter().any(is_protected);
        (if is_covered { Coverage::Covered("expanded".to_owned()) } else { Coverage::Open }, Vec::new())
    }
}

fn kind_of(relation: &Relation) -> &'static str {
    match relation.kind {
        RelationKind::View => "view",
        RelationKind::MaterializedView => "materialized view",
        RelationKind::ForeignTable => "foreign table",
        _ => "table",
    }
}

fn judge_all(relations: &[Arc<Relation>], policies: &[Audited], schema: &dyn Schema) -> (Vec<Row>, Vec<Finding>) {
    let (mut rows, mut findings) = (Vec::new(), Vec::new());
    for relation in relations {
        let mut row = Row { name: spelled_table(relation), kind: kind_of(relation), cells: Vec::new() };
        for audited in policies {
            let (coverage, gaps) = audited.judge(relation, schema);
            row.cells.push(Cell::from(coverage));
            findings.extend(gaps.into_iter().map(|gap| audited.finding(row.name.clone(), gap)));
        }
        rows.push(row);
    }
    (rows, findings)
}

/// With a client on the command line, its chain. Otherwise all that any client of the database can get, because the
/// user in `upstream` may well be one whom a rule exempts.
fn links_of(dry_run: &DryRun) -> Result<Vec<Link>, String> {
    if dry_run.who.user.is_some() || dry_run.who.application_name.is_some() {
        return Ok(dry_run.chain().map_err(|refusal| refusal.to_string())?.links().to_vec());
    }
    let config = &dry_run.config;
    let mut links = config.links_in(&dry_run.database());
    let place = |link: &Link| {
        let expands = link.middleware.expands_views();
        config.chain.position(&link.name).map_or(if expands { 0 } else { usize::MAX }, |place| place + 1)
    };
    links.sort_by_key(place);
    Ok(links)
}

/// A policy that is at fault or in shadow may protect nothing.
async fn faults(dry_run: &mut DryRun, policies: &[Audited<'_>]) -> Result<Vec<Finding>, String> {
    let (links, file): (Vec<_>, _) =
        (policies.iter().map(|audited| audited.link.clone()).collect(), dry_run.config.name());
    let mut findings = Vec::new();
    for (audited, (link, flaws)) in policies.iter().zip(dry_run.inspect(&links).await?) {
        for flaw in flaws.iter().filter(|flaw| flaw.is_fault()) {
            let gap = Gap::leak(flaw.message(), "Correct that line.");
            findings.push(Finding { leaks: true, ..audited.finding(format!("{file}:{}", flaw.line()), gap) });
        }
        if link.shadow {
            let gap =
                Gap::leak("it is in shadow, so it enforces nothing yet", "Remove shadow = true once its log is quiet.");
            findings.push(audited.finding(format!("{file}:{}", link.line()), gap));
        }
    }
    Ok(findings)
}

pub async fn run(mut dry_run: DryRun, format: Format) -> Result<(), String> {
    let links = links_of(&dry_run)?;
    let policies = Audited::all(&links);
    let (relations, routines) = (inventory::relations(&mut dry_run).await?, inventory::routines(&mut dry_run).await?);
    let mut findings = faults(&mut dry_run, &policies).await?;
    let (rows, gaps) = dry_run.with_schema(|schema| judge_all(&relations, &policies, schema)).await?;
    findings.extend(gaps);
    findings.extend(dry_run.with_schema(|schema| routines::judge_all(&routines, &relations, &policies, schema)).await?);
    findings.sort_by_key(|finding| !finding.leaks);

    let leaks = findings.iter().filter(|finding| finding.leaks).count();
    let policies = policies.iter().map(|audited| audited.link.name.to_string()).collect();
    say(Report { database: dry_run.database(), policies, rows, findings }.show(format));
    match leaks {
        0 => Ok(()),
        1 => Err("Rows can leak in 1 way.".to_owned()),
        _ => Err(format!("Rows can leak in {leaks} ways.")),
    }
}
