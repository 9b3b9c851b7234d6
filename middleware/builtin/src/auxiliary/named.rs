//! One named query: its SQL, its parameters, and the steps that depend on them.

use arelay_arel::{Captures, Expr, Kind, Names, Node, Pattern, Select, Statement, UnknownSchema};
use arelay_chain::{Context, Inspection, Options, Refusal, nearest};

use super::attach::Attach;
use super::step::Step;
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

pub fn select_pattern(sql: &str) -> Result<Pattern, String> {
    let pattern = Pattern::parse(sql).map_err(|error| error.to_string())?;
    if pattern.root().kind() == Kind::Select { Ok(pattern) } else { Err("expected a SELECT".to_owned()) }
}

impl Named {
    /// Its query without the steps, and with a parameter for each gap.
    pub fn outline(&self) -> Statement {
        self.base.root().to_statement().unwrap_or_else(|| Select::new().into())
    }

    /// `defined` are the names that mean a query, and not a table.
    pub fn inspect(&self, defined: &[&str], inspection: &Inspection) {
        for part in self.steps.iter().filter_map(|step| step.clauses().root().to_statement()).chain([self.outline()]) {
            inspect_tables(&part, defined, inspection);
        }
        if let Some(attach) = &self.attach {
            attach.inspect(&self.outline(), inspection);
        }
    }

    /// `all` has the names of the statements beside it.
    pub fn new(name: &str, options: &Options, all: &[&str]) -> Option<Self> {
        options.require(&["query"]);
        let mut steps: Vec<_> = options.tables("steps").iter().filter_map(Step::new).collect();
        let known = |name: &str| {
            all.contains(&name)
                .then(|| name.to_owned())
                .ok_or_else(|| format!("unknown statement \"{name}\"{}", nearest(name, all.iter().copied())))
        };
        let (mut requires, declared) =
            (options.parse_list("requires", known).unwrap_or_default(), options.list("parameters"));
        let base = options.parse("query", select_pattern);
        let query = base.as_ref().and_then(|base| base.root().to_statement());
        let output = query.and_then(|query| Names::resolve(&query, &UnknownSchema).output);
        let attach = options.has("attach").then(|| Attach::new(&options.table("attach"), output.as_deref())).flatten();
        let base = base?;
        let in_sql = steps.iter().flat_map(|step| step.clauses().names()).chain(base.names());
        let in_sql: Vec<_> = in_sql.map(|(name, _)| name.to_owned()).collect();
        for step in &mut steps {
            step.find_flags(&in_sql);
        }
        let mut parameters = declared.clone().unwrap_or_default();
        for used in
            base.names().into_iter().map(|(name, _)| name).chain(steps.iter().flat_map(Step::needs).map(String::as_str))
        {
            match (parameters.iter().any(|name| name == used), &declared) {
                (true, _) => {}
                (false, Some(_)) => options.fault("parameters", format!("\"{used}\" is used but not listed")),
                (false, None) => parameters.push(used.to_owned()),
            }
        }
        let mut is_recursive = false;
        for part in
            [&base].into_iter().chain(steps.iter().map(Step::clauses)).filter_map(|part| part.root().to_statement())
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
        let mut taken = self.steps.iter().filter(|step| step.may_apply(&arguments));
        taken.try_fold(base, |query, step| Ok(step.apply(query, &fill(step.clauses())?, &arguments)))
    }
}
