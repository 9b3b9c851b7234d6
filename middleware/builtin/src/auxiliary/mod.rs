//! Named queries that any statement can use as a table.
//!
//! ```toml
//! [middleware.auxiliary.statements.busy]
//! query = "SELECT post_id, count(*) AS n FROM comments GROUP BY 1"
//! ```

mod attach;
mod keys;
mod named;
mod step;

use arelay_arel::{Clause, Cte, Edits, Kind, Names, Node, Path, Role, Select, Statement, Table, UnknownSchema};
use arelay_chain::{Context, Inspection, Middleware, Options, Refusal, Source, Traits};

use self::named::Named;
use crate::policy::snippet::anchor;

/// Each comes after those that it requires.
pub struct Auxiliary(Vec<Named>);

impl Auxiliary {
    pub fn new(options: &Options) -> Self {
        options.require(&["statements"]);
        let statements = options.table("statements");
        let names = statements.keys();
        let mut waiting: Vec<_> =
            names.iter().filter_map(|name| Named::new(name, &statements.table(name), &names)).collect();
        let mut ordered = Vec::new();
        while let Some(ready) =
            waiting.iter().position(|named| waiting.iter().all(|other| !named.requires.contains(&other.name)))
        {
            ordered.push(waiting.remove(ready));
        }
        if let Some(first) = waiting.first() {
            let cycle = waiting.iter().map(|named| named.name.as_str()).collect::<Vec<_>>().join(", ");
            statements.fault(&first.name, format!("there is a cycle among: {cycle}"));
        }
        Self(ordered)
    }

    fn find(&self, name: &str) -> Option<&Named> {
        self.0.iter().find(|named| named.name == name)
    }

    fn query(
        &self,
        named: &Named,
        call: Option<&Node>,
        client: &Statement,
        context: &mut Context,
    ) -> Result<Select, Refusal> {
        let mut query = Statement::from(named.query(call, context)?);
        anchor(&mut query, client, context.schema(), &|name| self.find(name).is_some())?;
        self.replace_calls(&mut query, context)?;
        let query: Select = query.try_into()?;
        // RECURSIVE on the client's own WITH would change what the names in it mean.
        Ok(if named.is_recursive {
            Table::new(&named.name).select().with_recursive(Cte::new(&named.name, query))
        } else {
            query
        })
    }

    /// `FROM name(arguments)` becomes a subquery.
    fn replace_calls(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let in_from = |call: &Node| call.schema().is_none() && call.is_called_in_from();
        let names = Names::default();
        let mut edits = Edits::new(&names);
        for call in statement.query().kind(Kind::Function).filter(in_from).all() {
            if let Some(named) = call.name().and_then(|name| self.find(name)) {
                edits.replace_function(&call.path(), self.query(named, Some(&call), statement, context)?);
            }
        }
        Ok(edits.apply(statement)?)
    }

    /// Adds the CTEs that the query at `path` names and does not have.
    fn add_ctes(
        &self,
        path: &Path,
        mut wanted: Vec<String>,
        statement: &Statement,
        edits: &mut Edits,
        context: &mut Context,
    ) -> Result<(), Refusal> {
        let with = statement.child_at_path(path).and_then(|query| query.clause(Clause::With));
        let mut later: Vec<_> =
            with.iter().flat_map(Node::children).filter_map(|cte| cte.name().map(str::to_owned)).collect();
        let own = later.clone();
        for named in self.0.iter().rev().filter(|named| !own.contains(&named.name)) {
            if wanted.contains(&named.name) {
                wanted.extend(named.requires.iter().cloned());
            }
        }
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for named in self.0.iter().filter(|named| wanted.contains(&named.name) && !own.contains(&named.name)) {
            let cte = Cte::new(&named.name, self.query(named, None, statement, context)?);
            // In front, the client's CTEs can use it. It goes behind only if it needs one of them.
            if named.requires.iter().any(|required| later.contains(required)) {
                later.push(named.name.clone());
                after.push(cte);
            } else {
                before.push(cte);
            }
        }
        if before.len() + after.len() > 0 {
            edits.add_ctes(path, before, after);
        }
        Ok(())
    }
}

impl Middleware for Auxiliary {
    fn traits(&self) -> Traits {
        Traits { brings_tables: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        let exposed = self.0.iter().flat_map(|named| &named.attach).flat_map(|attach| attach.names());
        self.0.iter().map(|named| named.name.as_str()).chain(exposed).any(|name| source.may_mention(name))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        self.replace_calls(statement, context)?;
        let (client, schema) = (statement.clone(), context.schema());
        attach::rewrite(&self.0, statement, schema, &mut |named| self.query(named, None, &client, context))?;
        let names = Names::of_tables(statement, &UnknownSchema);
        let mut queries: Vec<(Path, Vec<String>)> = Vec::new();
        for table in names.tables.iter().filter(|table| {
            table.role == Role::Read && table.name.schema.is_none() && self.find(&table.name.name).is_some()
        }) {
            let around = std::iter::successors(statement.child_at_path(&table.path), Node::parent);

            let outermost =
                around.filter(|node| node.kind().is_query()).last().map(|query| query.path()).unwrap_or_default();
            match queries.iter_mut().find(|(path, _)| *path == outermost) {
                Some((_, wanted)) => wanted.push(table.name.name.clone()),
                None => queries.push((outermost, vec![table.name.name.clone()])),
            }
        }
        let mut edits = Edits::new(&names);
        queries
            .into_iter()
            .try_for_each(|(path, wanted)| self.add_ctes(&path, wanted, statement, &mut edits, context))?;
        Ok(edits.apply(statement)?)
    }

    fn inspect(&self, inspection: &Inspection) {
        let defined: Vec<_> = self.0.iter().map(|named| named.name.as_str()).collect();
        for named in &self.0 {
            let required = named.requires.iter().map(String::as_str);
            named.inspect(&defined.iter().copied().chain(required).collect::<Vec<_>>(), inspection);
        }
    }
}
