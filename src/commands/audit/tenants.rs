//! What the tenant policies come to together: which tables are decided, and which of the others look owned.

use std::collections::HashSet;
use std::sync::Arc;

use arelay_arel::{Relation, Schema};
use arelay_builtin::{quoted_option, spelled_table};
use arelay_chain::{Coverage, Gap};
use serde::Serialize;

use crate::commands::links::{LinkGuesser, key_types, possible_link};

/// One policy's word on one relation.
pub type Verdict = (Coverage, Vec<Gap>);

#[derive(Default, Serialize)]
pub struct Count {
    pub tables: usize,
    pub scoped: usize,
    pub global: usize,
    pub undecided: usize,
}

fn is_scoped((coverage, _): &Verdict) -> bool {
    matches!(coverage, Coverage::Covered(_) | Coverage::Shared(_))
}

fn is_left((coverage, _): &Verdict) -> bool {
    matches!(coverage, Coverage::Open | Coverage::Unlisted)
}

/// Each relation has one verdict of each tenant policy. It changes their gaps to those that hold for all together.
/// Under a root, a table is also undecided if it has a column that could be a link under any name.
pub fn combine(
    relations: &[Arc<Relation>],
    verdicts: &mut [Vec<&mut Verdict>],
    has_root: bool,
    schema: &dyn Schema,
) -> Count {
    let (guesser, mut count) = (LinkGuesser::new(relations), Count::default());
    let (mut scoped, mut of_tenants) = (HashSet::new(), HashSet::new());
    for (table, own) in relations.iter().zip(&*verdicts).filter(|(_, own)| own.iter().any(|verdict| is_scoped(verdict)))
    {
        scoped.insert(table.oid);
        let is_tenants_column =
            |name: &str| own.iter().any(|(coverage, _)| *coverage == Coverage::Covered(name.to_owned()));
        let links =
            guesser.links_of(table).into_iter().filter(|link| link.is_exact && is_tenants_column(&link.column.name));
        of_tenants.extend(links.map(|link| link.parent.oid));
    }
    let key_types = key_types(relations.iter().filter(|table| scoped.contains(&table.oid)));
    for (table, own) in relations.iter().zip(verdicts).filter(|(relation, _)| !relation.is_view()) {
        let is_global = own.iter().any(|(coverage, _)| matches!(coverage, Coverage::Accepted(_)));
        let is_refused = own.iter().any(|(coverage, _)| *coverage == Coverage::Unlisted);
        if scoped.contains(&table.oid) {
            for verdict in
                own.iter_mut().filter(|verdict| !is_scoped(verdict) && !matches!(verdict.0, Coverage::Refused(_)))
            {
                **verdict = (if is_left(verdict) { Coverage::Open } else { verdict.0.clone() }, Vec::new());
            }
        } else if let Some(first) = own.iter().position(|verdict| is_left(verdict)) {
            let found = own
                .iter_mut()
                .filter(|verdict| is_left(verdict))
                .flat_map(|(_, gaps)| std::mem::take(gaps))
                .collect::<Vec<_>>();
            let by_name = || guessed_gap(table, &guesser, &scoped, of_tenants.contains(&table.oid));
            let gap = found.into_iter().next().or_else(by_name);
            own[first].1.extend(match gap {
                _ if is_refused => Some(undecided(table, gap)),
                _ if is_global => None,
                None if has_root => possible_link(table, &key_types, schema).map(|column| unclear(table, &column.name)),
                gap => gap.map(open),
            });
        }
        let is_undecided = own.iter().flat_map(|(_, gaps)| gaps).any(|gap| gap.is_undecided);
        count.tables += 1;
        match (is_undecided, scoped.contains(&table.oid), is_global) {
            (false, true, _) => count.scoped += 1,
            (false, false, true) => count.global += 1,
            _ => count.undecided += 1,
        }
    }
    count
}

pub fn guessed_gap(table: &Relation, guesser: &LinkGuesser, scoped: &HashSet<u32>, is_of_tenants: bool) -> Option<Gap> {
    let name = quoted_option(&spelled_table(table));
    if is_of_tenants {
        return Some(Gap::leak("it seems to be the tenants' own table", format!("Set root = {name}.")));
    }
    let link = guesser.links_of(table).into_iter().find(|link| scoped.contains(&link.parent.oid))?;
    let problem = format!("{} seems to point to {}, without a foreign key", link.column.name, link.parent.name);
    let scope = link.as_option(table).map_or("Give it a key to a scoped table".to_owned(), |link| {
        format!("Add {} to through", quoted_option(&link))
    });
    let nulls = if link.column.not_null { "" } else { " Rows without the link are then hidden." };
    Some(Gap::leak(problem, format!("{scope}, or add {name} to skip if it is for all.{nulls}")))
}

fn open(gap: Gap) -> Gap {
    Gap::leak(format!("every tenant can read and write it, though {}", gap.problem), gap.fix)
}

fn unclear(table: &Relation, column: &str) -> Gap {
    let name = quoted_option(&spelled_table(table));
    let problem = format!("every tenant can read and write it, and {column} could hold the key of a scoped row");
    Gap::undecided(problem, format!("Add {name} to skip if it is for all, or its link to through."))
}

fn undecided(table: &Relation, gap: Option<Gap>) -> Gap {
    let (problem, name) = ("it is neither scoped nor in skip, so it is refused", quoted_option(&spelled_table(table)));
    match gap {
        Some(gap) => Gap::undecided(format!("{problem}; {}", gap.problem), gap.fix),
        None => Gap::undecided(problem, format!("Add {name} to skip if it is for all, or its link to through.")),
    }
}
