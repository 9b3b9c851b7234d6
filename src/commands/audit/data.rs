//! `audit --data`: holds the rows against the tenant model.

use std::time::Duration;

use arelay_chain::{Gap, Ownership, sqlstate};
use indicatif::{ProgressBar, ProgressStyle};

use super::report::{Finding, Row};
use crate::commands::dry_run::DryRun;
use crate::commands::printable;
use crate::upstream::Failure;

/// A table that could not be read in time is not known to be right, so it fails the audit too.
pub async fn judge_all(dry_run: &mut DryRun, rows: &[Row], limit: Duration) -> Result<Vec<Finding>, String> {
    let owned: Vec<_> = rows.iter().flat_map(|row| row.owners.iter().map(move |owner| (row, owner))).collect();
    // It is drawn only on a terminal.
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {wide_msg}").map_err(|error| error.to_string())?;
    let (bar, mut findings) = (ProgressBar::new(owned.len() as u64).with_style(style), Vec::new());
    for (row, (policy, ownership)) in owned {
        bar.set_message(printable(&row.name));
        let gaps = judge(dry_run, ownership, limit).await?;
        findings.extend(gaps.into_iter().map(|gap| Finding::new(policy, &row.name, gap)));
        bar.inc(1);
    }
    bar.finish_and_clear();
    Ok(findings)
}

async fn judge(dry_run: &mut DryRun, ownership: &Ownership, limit: Duration) -> Result<Vec<Gap>, String> {
    let unseen = ("no tenant would see", &ownership.unseen_rows);
    let mixed = ownership.mixed_rows.as_ref().map(|query| ("keys disagree about the tenant in", query));
    let checks: Vec<_> = [unseen].into_iter().chain(mixed).collect();
    let counts: Vec<_> = checks.iter().map(|(_, query)| format!("(SELECT count(*) FROM ({query}) found)")).collect();
    // Row-level security would hide rows in silence, and with this setting it gives an error.
    let sql = format!(
        "SET TRANSACTION READ ONLY; SET LOCAL row_security = off; SET LOCAL statement_timeout = {}; SELECT {}",
        limit.as_millis().clamp(1, i32::MAX as u128),
        counts.join(", ")
    );
    let counts = match dry_run.connection().await?.last_row(&sql).await {
        Ok(row) => row.into_iter().map(|count| String::from_utf8_lossy(&count.unwrap_or_default()).into_owned()),
        Err(failure @ Failure::Server(_)) => {
            let is_late = failure.code() == sqlstate::QUERY_CANCELED;
            let fix = if is_late { "Raise --data-timeout." } else { "Run it as a user who can read all rows." };
            return Ok(vec![Gap::undecided(format!("its rows were not checked: {failure}"), fix)]);
        }
        Err(failure) => return Err(format!("cannot read the rows: {failure}")),
    };
    let gap = |((problem, query), count): (&(&str, &String), String)| {
        let rows = if count == "1" { "row" } else { "rows" };
        Gap::undecided(format!("{problem} {count} {rows}"), format!("To list them: {query};"))
    };
    Ok(checks.iter().zip(counts).filter(|(_, count)| count != "0").map(gap).collect())
}
