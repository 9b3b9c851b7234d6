//! `[[rule]]`: a chain, a context and settings for some clients.

use arelay_chain::host::{Operator, OperatorKind};
use arelay_chain::{Chain, Link, Options, Refusal};

use super::links::Links;
use super::sections::{POOL_MODES, key_name};

const CONDITIONS: [&str; 3] = ["user", "database", "application_name"];

pub struct Rule {
    /// The names that each of [`CONDITIONS`] may have. None allows any.
    conditions: [Option<Vec<String>>; 3],
    operators: Vec<Operator>,
    context: Vec<(String, String)>,
    settings: Vec<(String, String)>,
    pools: Option<bool>,
}

fn read_setting(name: &str, value: &str) -> Result<(String, String), String> {
    let name = name.to_ascii_lowercase();
    let is_plain = |character: char| character.is_alphanumeric() || matches!(character, '_' | '.');
    if name.is_empty() || !name.chars().all(is_plain) || value.contains('\0') {
        return Err("expected the name of one of the server's settings, and its value".to_owned());
    }
    if name.starts_with("arelay.") {
        return Err("this is a context key; put it under context".to_owned());
    }
    if CONDITIONS.contains(&name.as_str()) || ["options", "replication"].contains(&name.as_str()) {
        return Err("this is a part of the client's login, and a rule cannot give it".to_owned());
    }
    Ok((name, value.to_owned()))
}

impl Rule {
    pub fn read(options: &Options, links: &mut Links) -> Self {
        let mut operators = Vec::new();
        for (key, kind) in OperatorKind::ALL {
            let operator = |links, anchor: &str| Operator { kind, links, anchor: anchor.to_owned() };
            match kind {
                OperatorKind::None => {
                    operators.extend(options.flag(key).filter(|none| *none).map(|_| operator(Vec::new(), "")))
                }
                _ if kind.has_anchor() => {
                    let anchors = options.table(key);
                    operators.extend(
                        anchors
                            .keys()
                            .into_iter()
                            .filter_map(|anchor| Some(operator(links.named(&anchors, anchor)?, anchor))),
                    );
                }
                _ => operators.extend(links.named(options, key).map(|links| operator(links, ""))),
            }
        }
        let context = options.map("context", |key, value| key_name(key).map(|key| (key, value.to_owned())));
        Self {
            conditions: CONDITIONS.map(|key| options.list(key)),
            operators,
            context,
            settings: options.map("settings", read_setting),
            pools: options.choice("pool", &POOL_MODES),
        }
    }

    pub fn settings(&self) -> &[(String, String)] {
        &self.settings
    }

    /// Whether its clients share server connections, if it says.
    pub fn pools(&self) -> Option<bool> {
        self.pools
    }

    pub fn matches(&self, client: [&str; 3]) -> bool {
        self.conditions
            .iter()
            .zip(client)
            .all(|(names, name)| names.as_ref().is_none_or(|names| names.iter().any(|known| known == name)))
    }

    /// The middlewares that it can put into a chain.
    pub fn adds(&self) -> impl Iterator<Item = &Link> {
        self.operators
            .iter()
            .filter(|operator| operator.kind != OperatorKind::Except)
            .flat_map(|operator| &operator.links)
    }

    /// Whether it matches some client of the database.
    pub fn may_match_in(&self, database: &str) -> bool {
        let [_, databases, _] = &self.conditions;
        databases.as_ref().is_none_or(|names| names.iter().any(|name| name == database))
    }

    /// Whether it matches every client of the database.
    pub fn always_matches_in(&self, database: &str) -> bool {
        matches!(self.conditions, [None, _, None]) && self.may_match_in(database)
    }

    /// A client chooses its application name, so a rule that asks for nothing else has only a client's rights.
    fn is_privileged(&self) -> bool {
        !matches!(self.conditions, [None, None, Some(_)])
    }

    pub fn apply(&self, chain: Chain) -> Result<Chain, Refusal> {
        let apply = if self.is_privileged() { Operator::apply } else { Operator::apply_unprivileged };
        self.operators.iter().try_fold(chain, |chain, operator| apply(operator, &chain))
    }

    /// Whether every client of `other` is one of this rule's too.
    fn covers(&self, other: &Rule) -> bool {
        self.conditions.iter().zip(&other.conditions).all(|pair| match pair {
            (Some(wider), Some(narrower)) => narrower.iter().all(|name| wider.contains(name)),
            (wider, _) => wider.is_none(),
        })
    }
}

/// The values that rules fix, weakest first. A client cannot undo one by choosing its application name.
pub fn fixed_context<'a>(rules: impl Iterator<Item = &'a Rule> + Clone, links: &[Link]) -> Vec<(String, String)> {
    let mut fixed = Vec::new();
    for is_privileged in [false, true] {
        let equals = rules.clone().filter(|rule| rule.is_privileged() == is_privileged);
        let given: Vec<_> = equals.flat_map(|rule| rule.context.clone()).collect();
        // A key that widens a fixed one is fixed too: as empty, unless these rules give it.
        let across = links.iter().filter_map(|link| link.middleware.extension()?.across_key());
        for (key, widening) in links.iter().filter_map(|link| link.middleware.widened_key()).chain(across) {
            if given.iter().any(|(name, _)| name == key) {
                fixed.push((widening.to_owned(), String::new()));
            }
        }
        fixed.extend(given);
    }
    fixed
}

/// Reports each rule that cannot work: after the rules that always come before it, and after any one other.
pub fn check(rules: &[(Rule, Options)], chain: &Chain) {
    for (index, (rule, options)) in rules.iter().enumerate() {
        let earlier = || rules[..index].iter().map(|(earlier, _)| earlier);
        let after = |also: Option<&Rule>| {
            let mut applying = earlier()
                .filter(|earlier| earlier.covers(rule) || also.is_some_and(|also| std::ptr::eq(also, *earlier)));
            applying.try_fold(chain.clone(), |chain, earlier| earlier.apply(chain)).ok().map(|chain| rule.apply(chain))
        };
        if let Some(Err(refusal)) = after(None)
            && !earlier().any(|other| matches!(after(Some(other)), Some(Ok(_))))
        {
            options.fault("", format!("{refusal}. {}", refusal.hint.as_deref().unwrap_or_default()).trim_end());
        }
    }
}
