//! `arelay audit`: what each policy covers, and the ways around it.

mod data;
mod dot;
mod keys;
mod report;
mod routines;
pub(super) mod tenants;

use std::sync::Arc;
use std::time::Duration;

use arelay_arel::{Relation, Schema};
use arelay_chain::{Chain, Coverage, Gap, Link, Policy, PolicyKind, needs_expanding};

use self::report::{Cell, Finding, Format, Report, Row};
use super::dry_run::DryRun;
use super::{check, inventory, say};

#[derive(clap::Args)]
pub struct Options {
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Also read the rows, and count those that no tenant would see or whose keys disagree
    #[arg(long)]
    data: bool,
    /// The longest that --data spends on one table
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = humantime::parse_duration, requires = "data")]
    data_timeout: Duration,
}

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
        Finding { leaks, ..Finding::new(&self.link.name, &subject, gap) }
    }

    fn is_for_tenants(&self) -> bool {
        self.policy.kind() == PolicyKind::Tenants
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

/// What the policies make of the relations.
#[derive(Default)]
struct Judged {
    rows: Vec<Row>,
    findings: Vec<Finding>,
    key_changes: Vec<keys::Wanted>,
    count: Option<tenants::Count>,
}

fn judge_all(relations: &[Arc<Relation>], policies: &[Audited], schema: &dyn Schema) -> Judged {
    let judge = |relation| policies.iter().map(|audited| audited.judge(relation, schema)).collect::<Vec<_>>();
    let (mut verdicts, mut judged): (Vec<_>, _) = (relations.iter().map(judge).collect(), Judged::default());
    if policies.iter().any(Audited::is_for_tenants) {
        let mut of_tenants: Vec<Vec<_>> = Vec::new();
        for own in &mut verdicts {
            let own = own.iter_mut().zip(policies).filter(|(_, audited)| audited.is_for_tenants());
            of_tenants.push(own.map(|(verdict, _)| verdict).collect());
        }
        let is_root = |table| {
            policies.iter().any(|audited| audited.policy.ownership(table, schema).is_some_and(|own| own.is_root))
        };
        judged.count = Some(tenants::combine(relations, &mut of_tenants, relations.iter().any(is_root), schema));
    }
    for (relation, own) in relations.iter().zip(verdicts) {
        let mut row = Row::new(relation);
        for (audited, (coverage, gaps)) in policies.iter().zip(own) {
            row.cells.push(Cell::from(coverage));
            row.owners
                .extend(audited.policy.ownership(relation, schema).map(|own| (audited.link.name.to_string(), own)));
            for gap in gaps {
                let (finding, table) = (judged.findings.len(), relation.clone());
                judged.key_changes.extend(gap.key_change.clone().map(|change| keys::Wanted { finding, table, change }));
                judged.findings.push(audited.finding(row.name.clone(), gap));
            }
        }
        judged.rows.push(row);
    }
    judged
}

/// A cache's index is of no use if the chain makes its queries into ones that the cache cannot answer.
async fn idle_indexes(dry_run: &mut DryRun, links: &[Link]) -> Result<Vec<Finding>, String> {
    let (Ok(chain), mut findings) = (Chain::default().append(links.to_vec()), Vec::new()) else {
        return Ok(Vec::new());
    };
    for (link, extension) in links.iter().filter_map(|link| Some((link, link.middleware.extension()?))) {
        for (table, sql) in dry_run.with_schema(|schema| extension.sample_reads(schema)).await? {
            let steps = dry_run.steps(&sql, &chain, &Vec::<(&str, &str)>::new()).await?.unwrap_or_default();
            let remarks = steps.iter().filter(|step| step.middleware == *link.name).flat_map(|step| &step.remarks);
            if let Some(reason) = remarks.filter_map(|remark| remark.strip_prefix("not cached: ")).next() {
                let problem =
                    format!("its index can never hit: after the chain, {sql} is not cached, because {reason}");
                let fix =
                    "Take the index out. A table that is scoped by keys needs a column for the tenant to be cached.";
                findings.push(Finding::new(&link.name, &table.to_string(), Gap::advice(problem, fix)));
            }
        }
    }
    Ok(findings)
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
    for (link, problem) in check::clashes(dry_run, &links).await? {
        findings.push(Finding::new(
            &link.name,
            &format!("{file}:{}", link.line()),
            Gap::undecided(problem, "Give the tables one mark."),
        ));
    }
    Ok(findings)
}

pub async fn run(mut dry_run: DryRun, options: Options) -> Result<(), String> {
    let links = links_of(&dry_run)?;
    let policies = Audited::all(&links);
    let (relations, routines) = (inventory::relations(&mut dry_run).await?, inventory::routines(&mut dry_run).await?);
    let Judged { rows, findings: mut gaps, key_changes, count } =
        dry_run.with_schema(|schema| judge_all(&relations, &policies, schema)).await?;
    keys::advise(&mut dry_run, &key_changes, &mut gaps).await?;
    let mut findings = faults(&mut dry_run, &policies).await?;
    findings.extend(gaps);
    findings.extend(dry_run.with_schema(|schema| routines::judge_all(&routines, &relations, &policies, schema)).await?);
    findings.extend(idle_indexes(&mut dry_run, &links).await?);
    if options.data {
        findings.extend(data::judge_all(&mut dry_run, &rows, options.data_timeout).await?);
    }
    findings.sort_by_key(|finding| (!finding.leaks, finding.undecided));

    let policies = policies.iter().map(|audited| (audited.link.name.to_string(), audited.is_for_tenants())).collect();
    let is_in_shadow = links
        .iter()
        .any(|link| link.shadow && link.middleware.policy().is_some_and(|own| own.kind() == PolicyKind::Tenants));
    let report = Report { database: dry_run.database(), policies, rows, findings, count, is_in_shadow };
    say(report.show(options.format));
    report.failure().map_or(Ok(()), Err)
}
