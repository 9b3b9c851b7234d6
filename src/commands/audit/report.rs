//! An audit's result, as text or JSON.

use arelay_chain::Coverage;
use serde::Serialize;
use serde_json::json;

use crate::commands::printable;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

pub struct Report {
    pub database: String,
    pub policies: Vec<String>,
    pub rows: Vec<Row>,
    pub findings: Vec<Finding>,
}

pub struct Row {
    pub name: String,
    pub kind: &'static str,
    /// One for each policy.
    pub cells: Vec<Cell>,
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
    pub leaks: bool,
    pub problem: String,
    pub fix: String,
}

impl From<Coverage> for Cell {
    fn from(coverage: Coverage) -> Self {
        let (status, how) = match coverage {
            Coverage::Covered(how) => ("covered", how),
            Coverage::Shared(how) => ("shared", how),
            Coverage::Refused(why) => ("refused", why),
            Coverage::Accepted(option) => ("open", option),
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
            Format::Text => {
                self.table() + &self.list(true, "Rows can leak") + &self.list(false, "Worth a look") + &self.summary()
            }
            Format::Json => format!("{:#}", self.json()),
        }
    }

    fn json(&self) -> serde_json::Value {
        let relation = |row: &Row| {
            let cells: serde_json::Map<_, _> =
                self.policies.iter().cloned().zip(row.cells.iter().map(|cell| json!(cell))).collect();
            json!({ "name": row.name, "kind": row.kind, "policies": cells })
        };
        let relations: Vec<_> = self.rows.iter().map(relation).collect();
        json!({ "database": self.database, "leaks": self.leaks(), "relations": relations, "findings": self.findings })
    }

    fn leaks(&self) -> usize {
        self.findings.iter().filter(|finding| finding.leaks).count()
    }

    fn table(&self) -> String {
        let mut lines = vec![["relation".to_owned()].into_iter().chain(self.policies.clone()).collect::<Vec<_>>()];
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

    fn list(&self, leaks: bool, title: &str) -> String {
        let mut out = String::new();
        for finding in self.findings.iter().filter(|finding| finding.leaks == leaks) {
            let line = printable(&format!("{} ({}): {}", finding.subject, finding.policy, finding.problem));
            out += &format!("  {line}\n    {}\n", printable(&finding.fix));
        }
        if out.is_empty() { out } else { format!("\n{title}:\n{out}") }
    }

    fn summary(&self) -> String {
        let (database, leaks) = (printable(&self.database), self.leaks());
        format!(
            "\nDatabase: {database}. Relations: {}. Leaks: {leaks}. Other findings: {}.",
            self.rows.len(),
            self.findings.len() - leaks
        )
    }
}
