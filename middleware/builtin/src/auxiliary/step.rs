//! Clauses that a named query gets when their arguments are given.

use arelay_arel::functions::{call, case_when, coalesce};
use arelay_arel::{Expr, Join, JoinKind, Kind, Pattern, Select, Statement};
use arelay_chain::Options;

use super::named::select_pattern;

/// The texts of a false value, as drivers send it.
const FALSE: [&str; 2] = ["f", "false"];

pub struct Step {
    /// As those of a SELECT of nothing.
    clauses: Pattern,
    /// The parameters without which it is left out.
    needs: Vec<String>,
    /// Those of them that its SQL gives no type.
    untyped: Vec<String>,
    /// Those of these that no SQL uses. False leaves it out too.
    flags: Vec<String>,
}

/// Each with its name.
type Arguments<'a> = [(&'a str, Expr)];

fn join_of(clauses: &Select) -> Option<Join> {
    let (left, join) = clauses.sources().first()?.split()?;
    let is_plain = matches!(join.kind(), JoinKind::Inner | JoinKind::Left) && join.condition().is_some();
    (is_plain && left.split().is_none() && clauses.sources().len() == 1).then_some(join)
}

fn from_clause(join: &str) -> String {
    let first = join.split_whitespace().next().unwrap_or_default().to_ascii_lowercase();
    let has_keyword = ["join", "inner", "left", "right", "full", "cross", "natural"].contains(&first.as_str());
    format!(" FROM (SELECT) arelay_query {} {join}", if has_keyword { "" } else { "JOIN" })
}

impl Step {
    pub fn new(options: &Options) -> Option<Self> {
        let clauses = [("where", "WHERE"), ("order", "ORDER BY"), ("limit", "LIMIT"), ("offset", "OFFSET")];
        let from = options.text("join").map(|join| from_clause(&join)).unwrap_or_default();
        let sql: String =
            clauses.iter().filter_map(|(key, keyword)| Some(format!("\n{keyword} {}", options.text(key)?))).collect();
        let mut untyped = options.list("when").unwrap_or_default();
        let clauses =
            select_pattern(&format!("SELECT{from}{sql}")).map_err(|problem| options.fault("", problem)).ok()?;
        let select = clauses.root().to_statement().and_then(|own: Statement| Select::try_from(own).ok());
        if !from.is_empty() && select.as_ref().and_then(join_of).is_none() {
            options
                .fault("join", "expected one JOIN or LEFT JOIN with ON, as in \"authors ON authors.id = author_id\"");
        }
        let used: Vec<_> = clauses.names().into_iter().map(|(name, _)| name.to_owned()).collect();
        untyped.retain(|name| !used.contains(name));
        Some(Self { clauses, needs: [used, untyped.clone()].concat(), untyped, flags: Vec::new() })
    }

    /// `in_sql` has the parameters that the query or any of its steps puts into SQL.
    pub fn find_flags(&mut self, in_sql: &[String]) {
        self.flags = self.untyped.iter().filter(|name| !in_sql.contains(name)).cloned().collect();
    }

    pub fn clauses(&self) -> &Pattern {
        &self.clauses
    }

    pub fn needs(&self) -> &[String] {
        &self.needs
    }

    /// False if the statement's text shows that it is left out.
    pub fn may_apply(&self, arguments: &Arguments) -> bool {
        let is_false = |value: &Expr| {
            let text = value.literal().and_then(|constant| constant.to_text());
            text.is_some_and(|text| FALSE.contains(&text.to_ascii_lowercase().as_str()))
        };
        self.needs.iter().all(|needed| {
            let given = arguments.iter().find(|(name, _)| name == needed);
            given.is_some_and(|(_, value)| !self.flags.contains(needed) || !is_false(value))
        })
    }

    /// A bound argument may be null at one execution and not at the next, so then the SQL decides.
    fn is_left_out(&self, arguments: &Arguments) -> Option<Expr> {
        let is_among = |names: &[String], name: &str| names.iter().any(|own| own == name);
        let unknown = arguments
            .iter()
            .filter(|(name, value)| is_among(&self.needs, name) && value.root().kind() != Kind::Literal);
        let is_absent = |(name, value): &(&str, Expr)| match value.clone().cast("text") {
            text if is_among(&self.flags, name) => coalesce([call("pg_catalog.lower", [text]), "f".into()]).in_(FALSE),
            text if is_among(&self.untyped, name) => text.is_null(),
            _ => value.clone().is_null(),
        };
        unknown.map(is_absent).reduce(Expr::or)
    }

    /// `own` has its clauses, with their gaps filled.
    pub fn apply(&self, mut query: Select, own: &Select, arguments: &Arguments) -> Select {
        let absent = self.is_left_out(arguments);
        let unless_absent = |value: Expr, otherwise: Option<Expr>| match &absent {
            // The value comes first, for the server takes a parameter's type from its first use.
            Some(absent) => case_when(value.clone().is_not_null().and(!absent.clone()), value).otherwise(otherwise),
            None => value,
        };
        let mut condition = own.condition();
        match (join_of(own), &absent) {
            (Some(join), Some(absent)) => (query, condition) = join_unless(query, &join, condition, absent),
            (Some(join), None) => query = query.add_join(join),
            (None, _) => {}
        }
        if let Some(condition) = condition {
            query = query.where_(absent.iter().cloned().fold(condition, Expr::or));
        }
        for key in own.orderings() {
            query = query.order(key.clone().with_expr(unless_absent(key.expr(), None)));
        }
        if let Some(limit) = own.limit().map(|limit| unless_absent(limit.cast("bigint"), query.limit())) {
            query = query.take(limit);
        }
        match own.offset().map(|offset| unless_absent(offset.cast("bigint"), query.offset())) {
            Some(offset) => query.skip(offset),
            None => query,
        }
    }
}

/// Joins so that no row is lost or repeated where `absent` holds. It gives the step's condition for the other case.
fn join_unless(query: Select, join: &Join, condition: Option<Expr>, absent: &Expr) -> (Select, Option<Expr>) {
    let Some(source) = join.source() else { return (query, condition) };
    // The server drops this part, but has then met each parameter where it has a type.
    let typing = condition.clone().map(|condition| condition.or(true));
    let on = Expr::all_of(join.condition().into_iter().chain(typing).chain([!absent.clone()]));
    let has_row = (join.kind() == JoinKind::Inner).then(|| source.star().is_distinct_from(Expr::null()));
    (query.add_join(Join::new(JoinKind::Left, source).on(on)), condition.into_iter().chain(has_row).reduce(Expr::and))
}
