//! One named query: its SQL, its parameters, and the steps that depend on them.

use arelay_arel::functions::case_when;
use arelay_arel::{Captures, Expr, Kind, Names, Node, Pattern, Select, Statement, UnknownSchema};
use arelay_chain::{Context, Inspection, Options, Refusal, nearest};

use super::attach::Attach;
use crate::policy::snippet::inspect_tables;

pub struct Named {
    pub name: String,
    base: Pattern,
    parameters: Vec<String>,
    steps: Vec<Step>,
    pub requires: Vec<String>,
    pub is_recursive: bool,
    pub attach: Option<Attach>,
}

/// Its clauses are kept as those of a SELECT of nothing.
struct Step {
    clauses: Pattern,
    /// The parameters without which it is left out.
    needs: Vec<String>,
    /// Those of them that its SQL gives no type.
    untyped: Vec<String>,
}

fn select_pattern(sql: &str) -> Result<Pattern, String> {
    let pattern = Pattern::parse(sql).map_err(|error| error.to_string())?;
    if pattern.root().kind() == Kind::Select { Ok(pattern) } else { Err("expected a SELECT".to_owned()) }
}

impl Step {
    fn new(options: &Options) -> Option<Self> {
        let clauses = [("where", "WHERE"), ("order", "ORDER BY"), ("limit", "LIMIT"), ("offset", "OFFSET")];
        let sql: String =
            clauses.iter().filter_map(|(key, keyword)| Some(format!("\n{keyword} {}", options.text(key)?))).collect();
        let mut untyped = options.list("when").unwrap_or_default();
        let clauses = select_pattern(&format!("SELECT{sql}")).map_err(|problem| options.fault("", problem)).ok()?;
        let used: Vec<_> = clauses.names().into_iter().map(|(name, _)| name.to_owned()).collect();
        untyped.retain(|name| !used.contains(name));
        Some(Self { clauses, needs: [used, untyped.clone()].concat(), untyped })
    }

    /// A bound argument may be null at one execution and not at the next, so then the SQL decides.
    fn apply(&self, mut query: Select, own: &Select, arguments: &[(&str, Expr)]) -> Select {
        let unknown = arguments.iter().filter(|(name, value)| {
            self.needs.iter().any(|needed| needed == name) && value.root().kind() != Kind::Literal
        });
        let is_null = |(name, value): &(&str, Expr)| {
            if self.untyped.iter().any(|untyped| untyped == name) { value.clone().cast("text") } else { value.clone() }
                .is_null()
        };
        let absent = unknown.map(is_null).reduce(Expr::or);
        let unless_absent = |value: Expr, otherwise: Option<Expr>| match &absent {
            // The value comes first, for the server takes a parameter's type from its first use.
            Some(absent) => case_when(value.clone().is_not_null().and(!absent.clone()), value).otherwise(otherwise),
            None => value,
        };
        query = own
            .condition()
            .into_iter()
            .fold(query, |query, condition| query.where_(absent.iter().cloned().fold(condition, Expr::or)));
        query = own
            .orderings()
            .into_iter()
            .fold(query, |query, key| query.order(key.clone().with_expr(unless_absent(key.expr(), None))));
        if let Some(limit) = own.limit().map(|limit| unless_absent(limit.cast("bigint"), query.limit())) {
            query = query.take(limit);
        }
        match own.offset().map(|offset| unless_absent(offset.cast("bigint"), query.offset())) {
            Some(offset) => query.skip(offset),
            None => query,
        }
    }
}

impl Named {
    /// `defined` are the names that mean a query, and not a table.
    pub fn inspect(&self, defined: &[&str], inspection: &Inspection) {
        if let Some(query) = self.base.root().to_statement() {
            inspect_tables(&query, defined, inspection);
        }
        if let Some(attach) = &self.attach {
            attach.inspect(inspection);
        }
    }

    /// `all` has the names of the statements beside it.
    pub fn new(name: &str, options: &Options, all: &[&str]) -> Option<Self> {
        options.require(&["query"]);
        let steps: Vec<_> = options.tables("steps").iter().filter_map(Step::new).collect();
        let known = |name: &str| {
            all.contains(&name)
                .then(|| name.to_owned())
                .ok_or_else(|| format!("unknown statement \"{name}\"{}", nearest(name, all.iter().copied())))
        };
        let (mut requires, declared) =
            (options.parse_list("requires", known).unwrap_or_default(), options.list("parameters"));
        let attach = options.has("attach").then(|| Attach::new(&options.table("attach"))).flatten();
        let base = options.parse("query", select_pattern)?;
        let mut parameters = declared.clone().unwrap_or_default();
        for used in base
            .names()
            .into_iter()
            .map(|(name, _)| name)
            .chain(steps.iter().flat_map(|step| &step.needs).map(String::as_str))
        {
            match (parameters.iter().any(|name| name == used), &declared) {
                (true, _) => {}
                (false, Some(_)) => options.fault("parameters", format!("\"{used}\" is used but not listed")),
                (false, None) => parameters.push(used.to_owned()),
            }
        }
        let mut is_recursive = false;
        for part in [&base]
            .into_iter()
            .chain(steps.iter().map(|step| &step.clauses))
            .filter_map(|part| part.root().to_statement())
        {
            let tables = Names::of_tables(&part, &UnknownSchema)
                .tables
                .into_iter()
                .filter(|table| table.name.schema.is_none())
                .map(|table| table.name.name);
            let (own, others): (Vec<_>, Vec<_>) = tables.partition(|table| table == name);
            is_recursive |= !own.is_empty();
            let called = part.query().kind(Kind::Function).all().into_iter().filter(Node::is_called_in_from);
            requires.extend(
                others
                    .into_iter()
                    .chain(called.filter_map(|call| call.name().map(str::to_owned)))
                    .filter(|other| all.contains(&other.as_str())),
            );
        }
        Some(Self { name: name.to_owned(), base, parameters, steps, requires, is_recursive, attach })
    }

    fn arguments(&self, call: &Node) -> Result<Vec<(&str, Expr)>, Refusal> {
        let argument = |(index, node): (usize, Node)| {
            let (given, value) = match node.named_argument() {
                Some((name, value)) => (Some(name.to_owned()), value.to_expr()),
                None => (self.parameters.get(index).cloned(), node.to_expr()),
            };
            let name = self.parameters.iter().find(|name| Some(*name) == given.as_ref());
            let unknown = || {
                Refusal::invalid(format!("{} takes only: {}", self.name, self.parameters.join(", ")))
                    .hint("Name an argument as in name => value.")
            };
            let (name, value) = name.zip(value).ok_or_else(unknown)?;
            // Inside the query, a column's name could come to mean one of the query's own.
            let inside = |name: &str| {
                self.base
                    .root()
                    .query()
                    .filter(|node| node.kind() != Kind::Attribute && node.alias().or(node.name()) == Some(name))
                    .exists()
            };
            let mut captured = false;
            let value = value.map_columns(|table, _| (captured |= table.is_none_or(inside), None).1);
            match captured {
                true => Err(Refusal::unsupported(format!(
                    "a column in an argument of {} needs a table's alias of its own",
                    self.name
                ))),
                false => Ok((name.as_str(), value)),
            }
        };
        call.arguments().into_iter().enumerate().map(argument).collect()
    }

    /// The query for a call, or for a mention without arguments.
    pub fn query(&self, call: Option<&Node>, context: &mut Context) -> Result<Select, Refusal> {
        let mut arguments = call.map(|call| self.arguments(call)).transpose()?.unwrap_or_default();
        arguments.retain(|(_, value)| !value.is_null_literal());
        let mut captures = Captures::default();
        self.parameters.iter().for_each(|name| captures.insert(name, Expr::null()));
        arguments.iter().for_each(|(name, value)| captures.insert(name, value.clone()));
        let mut fill = |pattern: &Pattern| {
            let filled = pattern.fill(&captures, &mut |key| Ok(context.require(key)))?.root().to_statement();
            Ok::<Select, Refusal>(filled.unwrap_or_else(|| Statement::from(Select::new())).try_into()?)
        };
        let base = fill(&self.base)?;
        let mut taken = self
            .steps
            .iter()
            .filter(|step| step.needs.iter().all(|needed| arguments.iter().any(|(name, _)| name == needed)));
        taken.try_fold(base, |query, step| Ok(step.apply(query, &fill(&step.clauses)?, &arguments)))
    }
}
