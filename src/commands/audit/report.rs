//! An audit's result, as text, JSON or a graph.

use std::sync::Arc;

use arelay_arel::{Relation, RelationKind};
use arelay_builtin::spelled_table;
use arelay_chain::{Coverage, Gap, Ownership};
use serde::Serialize;
use serde_json::json;

use super::tenants::Count;
use crate::commands::printable;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
    /// The tree of keys under the tenants, for Graphviz
    Dot,
}

pub struct Report {
    pub database: String,
    /// Each name, and whether it is a tenant policy's.
    pub policies: Vec<(String, bool)>,
    pub rows: Vec<Row>,
    pub findings: Vec<Finding>,
    /// None without a tenant policy.
    pub count: Option<Count>,
    pub is_in_shadow: bool,
}

pub struct Row {
    pub relation: Arc<Relation>,
    pub name: String,
    kind: &'static str,
    /// One for each policy.
    pub cells: Vec<Cell>,
    /// The policies that give its rows to tenants, and how.
    pub owners: Vec<(String, Ownership)>,
}

pub enum Standing {
    Scoped,
    Global,
    Undecided,
}

#[derive(Serialize)]
pub struct Cell {
    status: &'static str,
    how: String,
}

#[derive(Serialize)]
pub struct Finding {
    pub policy: String,
    /// A relation, a function, or a line of the configuration.
    pub subject: String,
    /// Whether it fails the audit.
    pub leaks: bool,
    /// It does so because rows may be hidden or refused, and not because they can leak.
    pub undecided: bool,
    pub problem: String,
    pub fix: String,
}

impl Finding {
    pub fn new(policy: &str, subject: &str, gap: Gap) -> Self {
        let (policy, subject) = (policy.to_owned(), subject.to_owned());
        Self { policy, subject, leaks: gap.leaks, undecided: gap.is_undecided, problem: gap.problem, fix: gap.fix }
    }
}

impl Row {
    pub fn new(relation: &Arc<Relation>) -> Self {
        let kind = match relation.kind {
            RelationKind::View => "view",
            RelationKind::MaterializedView => "materialized view",
            RelationKind::ForeignTable => "foreign table",
            _ => "table",
        };
        Self { relation: relation.clone(), name: spelled_table(relation), kind, cells: Vec::new(), owners: Vec::new() }
    }
}

impl From<Coverage> for Cell {
    fn from(coverage: Coverage) -> Self {
        let (status, how) = match coverage {
            Coverage::Covered(how) => ("covered", how),
            Coverage::Shared(how) => ("shared", how),
            Coverage::Refused(why) => ("refused", why),
            Coverage::Accepted(option) => ("open", option),
            Coverage::Unlisted => ("refused", "unlisted".to_owned()),
            _ => ("open", String::new()),
        };
        Self { status, how }
    }
}

impl Cell {
    fn text(&self) -> String {
        if self.how.is_empty() { self.status.to_owned() } else { format!("{} ({})", self.status, self.how) }
    }
}

impl Report {
    pub fn show(&self, format: Format) -> String {
        match format {
            Format::Text if self.policies.is_empty() => {
                format!(
                    "No client of the database {} has a policy, so all {} relations are open.",
                    printable(&self.database),
                    self.rows.len()
                )
            }
            Format::Text => [
                self.count_line().map(|line| line + "\n\n").unwrap_or_default(),
                self.table(),
                self.list("Rows can leak", |finding| finding.leaks && !finding.undecided),
                self.list("For you to decide", |finding| finding.leaks && finding.undecided),
                self.list("Worth a look", |finding| !finding.leaks),
                self.summary(),
            ]
            .concat(),
            Format::Json => format!("{:#}", self.json()),
            Format::Dot => super::dot::draw(self),
        }
    }

    pub fn count_line(&self) -> Option<String> {
        let Count { tables, scoped, global, undecided } = self.count.as_ref()?;
        let shadow = if self.is_in_shadow { ", but the policy is in shadow" } else { "" };
        Some(format!(
            "{scoped} of {tables} tables scoped, {global} global by your choice, {undecided} undecided{shadow}"
        ))
    }

    pub fn standing(&self, row: &Row) -> Standing {
        let mut cells = row.cells.iter().zip(&self.policies).filter(|(_, (_, is_for_tenants))| *is_for_tenants);
        match cells.any(|(cell, _)| cell.status == "open" && !cell.how.is_empty()) {
            _ if !row.owners.is_empty() => Standing::Scoped,
            true => Standing::Global,
            false => Standing::Undecided,
        }
    }

    /// Why the command fails, if it does.
    pub fn failure(&self) -> Option<String> {
        let leaks = match self.leaks() - self.undecided() {
            0 => None,
            1 => Some("Rows can leak in 1 way.".to_owned()),
            leaks => Some(format!("Rows can leak in {leaks} ways.")),
        };
        let undecided = (self.undecided() > 0).then(|| format!("Findings for you to decide: {}.", self.undecided()));
        [leaks, undecided].into_iter().flatten().reduce(|first, second| format!("{first} {second}"))
    }

    fn undecided(&self) -> usize {
        self.findings.iter().filter(|finding| finding.leaks && finding.undecided).count()
    }

    fn names(&self) -> impl Iterator<Item = String> {
        self.policies.iter().map(|(name, _)| name.clone())
    }

    fn json(&self) -> serde_json::Value {
        let relation = |row: &Row| {
            let cells: serde_json::Map<_, _> = self.names().zip(row.cells.iter().map(|cell| json!(cell))).collect();
            json!({ "name": row.name, "kind": row.kind, "policies": cells })
        };
        let relations: Vec<_> = self.rows.iter().map(relation).collect();
        json!({ "database": self.database, "leaks": self.leaks(), "count": self.count, "relations": relations, "findings": self.findings })
    }

    fn leaks(&self) -> usize {
        self.findings.iter().filter(|finding| finding.leaks).count()
    }

    fn table(&self) -> String {
        let mut lines = vec![["relation".to_owned()].into_iter().chain(self.names()).collect::<Vec<_>>()];
        for row in &self.rows {
            let name = if row.kind == "table" { row.name.clone() } else { format!("{} ({})", row.name, row.kind) };
            lines.push(
                [name].into_iter().chain(row.cells.iter().map(Cell::text)).map(|text| printable(&text)).collect(),
            );
        }
        let widest = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<_> = (0..=self.policies.len()).map(widest).collect();
        let mut out = String::new();
        for line in &lines {
            let padded: Vec<_> = line.iter().zip(&widths).map(|(text, width)| format!("{text:width$}")).collect();
            out += padded.join("  ").trim_end();
            out.push('\n');
        }
        out
    }

    fn list(&self, title: &str, is_listed: fn(&&Finding) -> bool) -> String {
        let mut out = String::new();
        for finding in self.findings.iter().filter(is_listed) {
            let line = printable(&format!("{} ({}): {}", finding.subject, finding.policy, finding.problem));
            out += &format!("  {line}\n    {}\n", printable(&finding.fix));
        }
        if out.is_empty() { out } else { format!("\n{title}:\n{out}") }
    }

    fn summary(&self) -> String {
        let (database, undecided) = (printable(&self.database), self.undecided());
        let (relations, leaks, others) =
            (self.rows.len(), self.leaks() - undecided, self.findings.len() - self.leaks());
        format!(
            "\nDatabase: {database}. Relations: {relations}. Leaks: {leaks}. To decide: {undecided}. Other findings: {others}."
        )
    }
}
