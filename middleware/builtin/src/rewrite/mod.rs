//! A rule written in SQL.
//!
//! ```toml
//! [middleware.hotfix]
//! type    = "rewrite"
//! match   = "SELECT id FROM posts WHERE score = :n"
//! replace = "SELECT id FROM posts WHERE score = :n * 2"
//! ```

use std::cell::RefCell;

use arelay_arel::{Fragment, Kind, Pattern, Statement};
use arelay_chain::{Context, Middleware, Options, Refusal, Source, Traits};

use crate::policy::snippet::{anchor, anchored, names_tables};

pub struct Rewrite {
    pattern: Option<Pattern>,
    telltale: Option<String>,
    replacement: Option<Pattern>,
    refusal: Option<String>,
    hint: Option<String>,
}

fn is_query(pattern: &Pattern) -> bool {
    pattern.root().kind().is_query()
}

fn fault_in(pattern: &Pattern, replacement: &Pattern) -> Option<String> {
    let highest = |pattern: &Pattern| {
        pattern.root().query().all().iter().filter_map(|node| node.parameter()).filter(|number| *number <= 65_535).max()
    };
    let unknown = replacement.names().into_iter().find(|name| !pattern.names().contains(name));
    match unknown {
        Some((name, is_list)) => Some(format!("match has no :{name}{}", if is_list { "..." } else { "" })),
        None if pattern.is_statement() != replacement.is_statement() => {
            Some("a statement replaces a statement, and an expression an expression".to_owned())
        }
        None if pattern.is_statement() && !(is_query(pattern) && is_query(replacement)) => {
            Some("only queries and writes can be replaced".to_owned())
        }
        None => (highest(replacement) > highest(pattern))
            .then(|| "it has a parameter that the client would not bind".to_owned()),
    }
}

impl Rewrite {
    pub fn new(options: &Options) -> Self {
        options.require(&["match"]);
        let [pattern, replacement] = ["match", "replace"].map(|key| options.parse(key, Pattern::parse));
        let (refusal, hint) = (options.text("refuse"), options.text("hint"));
        if refusal.is_some() == (options.has("replace") || hint.is_some()) {
            options.fault("", "give replace or hint, or else refuse");
        }
        if pattern.as_ref().is_some_and(|pattern| pattern.root().kind() == Kind::BindParam) {
            options.fault("match", "this would match everything");
        }
        pattern
            .iter()
            .zip(&replacement)
            .filter_map(|(pattern, replacement)| fault_in(pattern, replacement))
            .for_each(|fault| options.fault("replace", fault));
        Self { telltale: pattern.as_ref().and_then(Pattern::telltale), pattern, replacement, refusal, hint }
    }
}

impl Middleware for Rewrite {
    fn traits(&self) -> Traits {
        Traits {
            brings_tables: self.replacement.as_ref().is_some_and(|replacement| names_tables(&replacement.root())),
            ..Traits::default()
        }
    }

    fn concerns(&self, source: Source) -> bool {
        self.telltale.as_ref().is_none_or(|name| source.may_mention(name))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (Some(pattern), schema, context) = (&self.pattern, context.schema(), RefCell::new(context)) else {
            return Ok(());
        };
        let mut current = |key: &str| context.borrow_mut().get(key);
        if !pattern.is_found_in(statement, &mut current) {
            return Ok(());
        }
        if let Some(message) = &self.refusal {
            return Err(
                Refusal::denied(message).hint("A rewrite rule in arelay's configuration refuses this statement.")
            );
        }
        self.hint.iter().for_each(|hint| context.borrow_mut().add_hint(hint));
        let Some(replacement) = &self.replacement else { return Ok(()) };
        let client = statement.clone();
        // Captured parts keep their meaning: only names that the replacement itself has are anchored.
        let captured_only = |name: &str| !replacement.root().query().kind(Kind::Table).name(name).exists();
        let unsupported = |refusal: Refusal| arelay_arel::Error::Unsupported(refusal.message);
        pattern.replace_all(statement, &mut current, &mut |captures| {
            let filled = replacement.fill(captures, &mut |key| Ok(context.borrow_mut().require(key)))?;
            match (filled.root().to_statement(), filled.root().to_expr()) {
                (Some(mut whole), _) => anchor(&mut whole, &client, schema, &captured_only)
                    .map(|()| Fragment::from(whole))
                    .map_err(unsupported),
                (_, Some(part)) if names_tables(&replacement.root()) => {
                    anchored(part, &client, schema).map(Fragment::from).map_err(unsupported)
                }
                _ => Ok(filled),
            }
        })?;
        Ok(())
    }
}
