//! Functions and triggers run at the server, where no policy sees them. Their bodies are only searched for names,
//! because they can be in any language and can build SQL from text.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arelay_arel::{Lexer, Relation, Schema, Strings, TokenKind, name_parts};
use arelay_builtin::quoted_option;
use arelay_chain::Gap;

use super::Audited;
use super::report::Finding;
use crate::commands::inventory::Routine;

/// The names in a body, also those in its strings. Comments and the columns of a trigger's row are left out.
fn names_in(body: &str) -> BTreeSet<String> {
    let (mut names, mut before) = (BTreeSet::new(), ["", ""]);
    for token in Lexer::new(body, Strings::Standard).filter(|token| token.kind != TokenKind::Comment) {
        let text = token.text(body);
        let is_field = before[1] == "." && ["new", "old"].iter().any(|row| before[0].eq_ignore_ascii_case(row));
        match token.kind {
            TokenKind::Word | TokenKind::QuotedWord if !is_field => {
                names.extend(name_parts(text).into_iter().flatten())
            }
            TokenKind::Text | TokenKind::OtherConstant => {
                let words = text.split(|character: char| !character.is_alphanumeric() && character != '_');
                names.extend(words.flat_map(|word| [word.to_owned(), word.to_lowercase()]));
                names.extend(text.split('"').map(str::to_owned));
            }
            _ => {}
        }
        before = [before[1], text];
    }
    names
}

fn gap(routine: &Routine, tables: &str, policy: &str) -> (String, Gap) {
    let name = &routine.name;
    let own = if name.schema.as_deref() == Some("public") { name.name.clone() } else { name.to_string() };
    let accept = format!("add {} to allow under [middleware.{policy}]", quoted_option(&own));
    if routine.triggers.is_empty() {
        let fix = format!("If it is safe, {accept}. Or deny it in a guard's functions.");
        return (
            format!("{own}()"),
            Gap::leak(format!("the function names {tables}, and runs without the policy"), fix),
        );
    }
    let problem = format!(
        "the trigger {} runs this function, which names {tables}, without the policy",
        routine.triggers.join(", ")
    );
    (format!("{own}()"), Gap::leak(problem, format!("If it keeps to the rows that its own row points to, {accept}.")))
}

pub fn judge_all(
    routines: &[Routine],
    relations: &[Arc<Relation>],
    policies: &[Audited],
    schema: &dyn Schema,
) -> Vec<Finding> {
    let mut by_name: HashMap<&str, Vec<&Arc<Relation>>> = HashMap::new();
    for relation in relations {
        by_name.entry(&relation.name).or_default().push(relation);
    }
    let mut findings = Vec::new();
    for routine in routines {
        let is_denied = policies.iter().any(|audited| !audited.link.shadow && audited.policy.denies(&routine.name));
        if routine.triggers.is_empty() && (is_denied || !routine.is_callable) {
            continue;
        }
        let names = names_in(&routine.body);
        for audited in policies.iter().filter(|audited| !audited.policy.allows(&routine.name)) {
            let shows = |relation: &&Arc<Relation>| {
                audited.policy.protects(relation, schema)
                    || schema.underneath(relation).iter().any(|table| audited.policy.protects(table, schema))
            };
            let is_protected = |name: &&str| by_name.get(name).is_some_and(|namesakes| namesakes.iter().any(shows));
            let tables: Vec<_> = names.iter().map(String::as_str).filter(is_protected).collect();
            if !tables.is_empty() {
                let (subject, gap) = gap(routine, &tables.join(", "), &audited.link.name);
                findings.push(audited.finding(subject, gap));
            }
        }
    }
    findings
}
