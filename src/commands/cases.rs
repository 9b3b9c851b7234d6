//! `arelay test`: titled SQL before and after the chain.
//!
//! ```sql
//! -- a title
//! -- context: tenant_id=1
//! SELECT * FROM posts;
//! SELECT * FROM posts WHERE posts.tenant_id = '1';
//! ```

use std::path::PathBuf;

use arelay_arel::Statement;
use arelay_chain::{is_near, read_text};

use super::dry_run::{DryRun, Who, pair, statements};
use super::explain::diff;
use super::{note, say};

#[derive(Default)]
struct Case {
    line: usize,
    title: String,
    /// `-- name: value`.
    directives: Vec<(String, String)>,
    sql: String,
    /// A comment that is almost a directive, and its line.
    misspelt: Option<(usize, String)>,
}

const DIRECTIVES: [&str; 7] = ["user", "database", "application_name", "context", "chain", "refused", "unchanged"];

/// A directive with a typo would pass for a remark, and its case would test something else.
fn misspelling(comment: &str) -> Option<String> {
    let (word, value) = comment.split_once(':').map_or((comment, ""), |(word, value)| (word.trim(), value.trim()));
    // A title may start with any word, and goes on in prose.
    if value.contains(' ') && !value.starts_with(|first: char| first.is_ascii_digit()) && !value.contains(['=', '(']) {
        return None;
    }
    let mut possible = DIRECTIVES.iter().filter(|name| !value.is_empty() || **name == "unchanged");
    let meant = possible.find(|name| is_near(word, name))?;
    Some(format!("unknown directive \"{word}\"; did you mean \"{meant}\"?"))
}

/// A case starts at a comment that follows an empty line.
fn read_cases(text: &str) -> Vec<Case> {
    let (mut cases, mut after_gap) = (vec![Case { line: 1, ..Case::default() }], true);
    for (index, line) in text.lines().enumerate() {
        let comment = line.trim().strip_prefix("--").map(str::trim);
        let directive = comment
            .map(|text| text.split_once(':').unwrap_or((text, "")))
            .filter(|(name, _)| DIRECTIVES.contains(name));
        if comment.is_some() && after_gap {
            cases.push(Case { line: index + 1, ..Case::default() });
        }
        let Some(case) = cases.last_mut() else { break };
        if let (None, Some(problem)) = (directive, comment.and_then(misspelling)) {
            case.misspelt.get_or_insert((index + 1, problem));
        }
        match (directive, comment) {
            (Some((name, value)), _) => case.directives.push((name.to_owned(), value.trim().to_owned())),
            (None, Some(title)) if after_gap => case.title = title.to_owned(),
            (None, Some(_)) => {}
            (None, None) => case.sql.extend([line, "\n"]),
        }
        after_gap = line.trim().is_empty();
    }
    cases
}

impl Case {
    fn directive(&self, name: &str) -> Option<&str> {
        self.directives.iter().rfind(|(found, _)| found == name).map(|(_, value)| value.as_str())
    }

    fn client(&self, mut who: Who) -> Result<Who, String> {
        for (name, value) in &self.directives {
            match name.as_str() {
                "user" => who.user = Some(value.clone()),
                "database" => who.database = Some(value.clone()),
                "application_name" => who.application_name = Some(value.clone()),
                "context" => who.context.push(pair(value)?),
                "chain" => who.context.push((name.clone(), value.clone())),
                _ => {}
            }
        }
        Ok(who)
    }

    /// What is wrong, if anything.
    async fn run(&self, dry_run: &mut DryRun, who: Who) -> Result<(), String> {
        let (found, refused) = (statements(&self.sql), self.directive("refused"));
        let (before, after) = match (found.as_slice(), refused.or(self.directive("unchanged"))) {
            ([before], Some(_)) => (before, before),
            ([before, after], None) => (before, after),
            _ => return Err("  a case is two statements, or one with -- unchanged or -- refused: CODE".to_owned()),
        };
        let explained = dry_run.explain(before, &self.client(who)?).await?;
        match (explained.as_ref().and_then(|explained| explained.result()), refused) {
            (Err(refusal), Some(expected)) => {
                let (code, words) = expected.split_once(' ').unwrap_or((expected, ""));
                let fits = refusal.code.starts_with(code) && refusal.to_string().contains(words);
                fits.then_some(()).ok_or_else(|| {
                    diff(&format!("refused: {expected}"), &format!("refused: {} {refusal}", refusal.code))
                })
            }
            (Err(refusal), None) => Err(diff(after, &format!("refused: {} {refusal}", refusal.code))),
            (Ok(result), Some(expected)) => Err(diff(&format!("refused: {expected}"), result)),
            (Ok(result), None) => {
                let expected = Statement::parse(after).map_err(|error| format!("  the expected statement: {error}"))?;
                let same = Statement::parse(result).is_ok_and(|actual| actual.same_as(&expected));
                same.then_some(()).ok_or_else(|| diff(&expected.to_sql().unwrap_or_default(), result))
            }
        }
    }
}

pub async fn run(mut dry_run: DryRun, files: &[PathBuf]) -> Result<(), String> {
    let (mut passed, mut failed) = (0, 0);
    for file in files {
        let (mut who, counted) = (dry_run.who.clone(), passed + failed);
        for case in read_cases(&read_text(file)?) {
            if let Some((line, problem)) = &case.misspelt {
                return Err(format!("{}:{line}: {problem}", file.display()));
            }
            // Directives without SQL hold for the rest of the file.
            if case.sql.trim().is_empty() {
                who = case.client(who).map_err(|problem| format!("{}:{}: {problem}", file.display(), case.line))?;
                continue;
            }
            match case.run(&mut dry_run, who.clone()).await {
                Ok(()) => passed += 1,
                Err(difference) => {
                    failed += 1;
                    say(format!("FAILED {}:{}: {}\n{difference}", file.display(), case.line, case.title));
                }
            }
        }
        if passed + failed == counted {
            return Err(format!("{} has no cases", file.display()));
        }
    }
    if let Some(reason) = dry_run.offline() {
        note(format!("The catalog could not be read ({reason}), so tables were taken by name."));
    }
    say(format!("{passed} passed, {failed} failed"));
    if failed == 0 { Ok(()) } else { Err("some cases failed".to_owned()) }
}
