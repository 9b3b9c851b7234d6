//! `arelay explain`.

use std::io::Read;

use arelay_arel::Statement;
use arelay_chain::host::readable;
use arelay_chain::{Refusal, Registry, sqlstate};
use clap::Args;
use similar::{ChangeTag, TextDiff};

use super::dry_run::{DryRun, Explained, Who, statements};
use super::{Place, is_coloured, note, say};

#[derive(Args)]
pub struct Explain {
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    who: Who,
    /// Also show the tree of the result
    #[arg(long)]
    tree: bool,
    /// Print only the tree of the result, for Graphviz
    #[arg(long)]
    dot: bool,
    /// Show the server's checks as they are sent, and not as refuse(...)
    #[arg(long)]
    raw: bool,
    /// The statements; - or nothing reads standard input
    #[arg(allow_hyphen_values = true)]
    sql: Option<String>,
}

/// Two lines, `-` and `+`. On a terminal the words that differ stand out.
pub fn diff(old: &str, new: &str) -> String {
    if !is_coloured(std::io::stdout()) {
        return format!("  - {old}\n  + {new}");
    }
    let words = TextDiff::configure().timeout(std::time::Duration::from_secs(1)).diff_words(old, new);
    let line = |own: ChangeTag, colour: u8| {
        let word = |change: similar::Change<&str>| match change.tag() {
            ChangeTag::Equal => Some(change.value().to_owned()),
            tag => (tag == own).then(|| format!("\x1b[1;{colour}m{}\x1b[0m", change.value())),
        };
        words.iter_all_changes().filter_map(word).collect::<String>()
    };
    format!("  \x1b[31m-\x1b[0m {}\n  \x1b[32m+\x1b[0m {}", line(ChangeTag::Delete, 31), line(ChangeTag::Insert, 32))
}

/// The line of `sql` that has the character at `position`, and a mark under that.
fn pointer(sql: &str, position: usize) -> String {
    let at = sql.char_indices().nth(position.saturating_sub(1)).map_or(sql.len(), |(at, _)| at);
    let (start, number) = (sql[..at].rfind('\n').map_or(0, |end| end + 1), sql[..at].matches('\n').count() + 1);
    let (label, line) = (format!("LINE {number}: "), sql[start..].lines().next().unwrap_or_default());
    let indent = label.len() + sql[start..at].chars().count();
    format!("\n{label}{}\n{}^", line.replace('\t', " "), " ".repeat(indent))
}

fn describe(refusal: &Refusal, sql: &str, database: &str) -> String {
    let mut text = format!("{} {refusal}", refusal.code);
    if refusal.code == sqlstate::UNDEFINED_TABLE {
        text += &format!(" in the database \"{database}\"; --database chooses another");
    }
    text.extend(refusal.position.map(|position| pointer(sql, position)));
    text.extend(refusal.hint.iter().map(|hint| format!("\nhint: {hint}")));
    text
}

impl Explain {
    pub async fn run(self, registry: Registry) -> Result<(), String> {
        let mut text = self.sql.clone().filter(|sql| sql != "-").unwrap_or_default();
        let mut dry_run = DryRun::new(self.place.clone().load(registry)?, self.who.clone());
        if text.is_empty() {
            std::io::stdin().read_to_string(&mut text).map_err(|error| format!("cannot read the SQL: {error}"))?;
        }
        let (found, mut refusals) = (statements(text.trim_start_matches('\u{feff}')), Vec::new());
        let mut who = self.who.clone();
        for (index, sql) in found.iter().enumerate() {
            let explained = dry_run.explain(sql, &who).await?;
            if !self.dot
                && let Ok(explained) = &explained
            {
                say(format!("{}chain: {}", if index > 0 { "\n" } else { "" }, explained.chain));
                self.show_steps(explained);
            }
            match explained.as_ref().and_then(Explained::result) {
                Ok(result) if self.dot => {
                    say(Statement::parse(result).map_err(|error| error.to_string())?.root().to_dot())
                }
                Ok(result) => {
                    let untouched = explained
                        .iter()
                        .flat_map(|explained| &explained.steps)
                        .skip(1)
                        .all(|step| step.shadow || step.sql.is_none());
                    say(format!("\n{}", if untouched { sql.to_string() } else { self.shown(result) }));
                    if self.tree
                        && let Ok(tree) = Statement::parse(result)
                    {
                        say(format!("\n{}", tree.root().outline()));
                    }
                }
                Err(refusal) => {
                    refusals.push(format!("refused: {}", describe(refusal, sql, &dry_run.database())));
                    continue;
                }
            }
            who.follow(sql, &self.who);
        }
        if let Some(reason) = dry_run.offline() {
            note(format!(
                "The catalog could not be read ({reason}), so tables were taken by name and assumed to have the columns that policies look for."
            ));
        }
        refusals.extend(found.is_empty().then(|| "there is no statement to explain".to_owned()));
        if refusals.is_empty() { Ok(()) } else { Err(refusals.join("\n")) }
    }

    fn shown(&self, sql: &str) -> String {
        if self.raw { sql.to_owned() } else { readable(sql) }
    }

    fn show_steps(&self, explained: &Explained) {
        let mut current = explained.steps.first().and_then(|first| first.sql.as_deref()).unwrap_or_default();
        for step in explained.steps.iter().skip(1) {
            say(format!("{}: {}", step.middleware, step.outcome()));
            // One that stops the statement is shown at the end.
            if step.shadow
                && let Some(refusal) = &step.refusal
            {
                say(format!("  {} {}", refusal.code, refusal.message));
            }
            if let Some(sql) = &step.sql {
                say(diff(&self.shown(current), &self.shown(sql)));
                if !step.shadow {
                    current = sql;
                }
            }
            for remark in &step.remarks {
                say(format!("  {remark}"));
            }
        }
    }
}
