//! What joins an attached query to its table.

use arelay_arel::{Associations, Expr, Link, Names, Role, Schema, Statement, TableName, TableUse, name_parts};
use arelay_chain::{Inspection, Options, Refusal};

use crate::policy::column_name::{ColumnName, is_named, single_name};

pub struct Keys {
    listed: Vec<Key>,
    /// The query's column that names a row's table, and what it has for this one.
    polymorphic: Option<(String, String)>,
    /// The names of the query's columns, if they are known.
    output: Option<Vec<String>>,
}

#[derive(Clone)]
pub struct Key {
    outer: Outer,
    inner: Inner,
}

/// The side of the client's statement.
#[derive(Clone)]
enum Outer {
    Own(String),
    /// A column of another table in the same query.
    Other(ColumnName),
    Constant(String),
}

/// The side of the named query.
#[derive(Clone)]
pub enum Inner {
    Output(String),
    /// Over the query's own FROM.
    Added(Expr),
}

fn read_inner(text: &str, output: Option<&[String]>) -> Result<Inner, String> {
    let name = single_name(text)?;
    let is_qualified = name_parts(text).is_some_and(|parts| parts.len() > 1);
    match output {
        Some(output) if output.contains(&name) => Ok(Inner::Output(name)),
        _ if is_qualified => Expr::sql(text).map(Inner::Added).map_err(|error| error.to_string()),
        Some(_) => Ok(Inner::Added(Expr::column(&name))),
        None => Ok(Inner::Output(name)),
    }
}

impl Keys {
    pub fn new(options: &Options, output: Option<&[String]>) -> Self {
        let key = |outer: &str, inner: &str| {
            let outer = outer.parse().map(Outer::Other).or_else(|_| single_name(outer).map(Outer::Own))?;
            Ok::<_, String>(Key { outer, inner: read_inner(inner, output)? })
        };
        let polymorphic = options.has("polymorphic").then(|| {
            let kind = options.table("polymorphic");
            kind.require(&["column", "value"]);
            kind.text("column").zip(kind.text("value"))
        });
        Self { listed: options.map("keys", key), polymorphic: polymorphic.flatten(), output: output.map(<[_]>::to_vec) }
    }

    pub fn resolve(&self, table: &TableName, query: &Statement, schema: &dyn Schema) -> Result<Vec<Key>, Refusal> {
        let mut keys = self.listed.clone();
        let Some((column, value)) = &self.polymorphic else {
            return if keys.is_empty() { by_foreign_key(table, query, schema) } else { Ok(keys) };
        };
        let inner = |text: &str| read_inner(text, self.output.as_deref()).map_err(Refusal::invalid);
        if keys.is_empty() {
            let primary_key = schema.table(table).map(|table| table.primary_key.clone()).unwrap_or_default();
            let (Some(stem), [id]) = (column.strip_suffix("_type"), primary_key.as_slice()) else {
                return Err(give_keys(format!("{column} and the primary key of {table} imply no key")));
            };
            keys.push(Key { outer: Outer::Own(id.clone()), inner: inner(&format!("{stem}_id"))? });
        }
        keys.push(Key { outer: Outer::Constant(value.clone()), inner: inner(column)? });
        Ok(keys)
    }
}

fn give_keys(problem: String) -> Refusal {
    Refusal::invalid(format!("{problem}; give attach its keys, as in keys = {{ id = \"post_id\" }}"))
}

/// The key between the table and the first of the query's tables that has any.
fn by_foreign_key(table: &TableName, query: &Statement, schema: &dyn Schema) -> Result<Vec<Key>, Refusal> {
    let related = Associations { declared: &[], schema: Some(schema) }.of(table);
    let names = Names::of_tables(query, schema);
    for inner in names.tables.iter().filter(|inner| inner.role == Role::Read && inner.owner == query.root().path()) {
        let ways = related.iter().filter(|way| is_named(inner, &way.to, schema));
        let ways: Vec<_> =
            ways.filter_map(|way| if let Link::Keys(pairs) = &way.link { Some(pairs) } else { None }).collect();
        let key = |(own, other): &(String, String)| Key {
            outer: Outer::Own(own.clone()),
            inner: Inner::Added(inner.table().col(other)),
        };
        match ways.as_slice() {
            [] => {}
            [pairs] => return Ok(pairs.iter().map(key).collect()),
            _ => return Err(give_keys(format!("several foreign keys join {table} and {}", inner.name))),
        }
    }
    Err(give_keys(format!("no foreign key joins {table} to a table of the query")))
}

impl Key {
    pub fn is_on_other_table(&self) -> bool {
        matches!(self.outer, Outer::Other(_))
    }

    pub fn inner(&self) -> &Inner {
        &self.inner
    }

    /// What it must equal, in the query that has `table`.
    pub fn outer_value(&self, table: &TableUse, names: &Names, schema: &dyn Schema) -> Result<Expr, Refusal> {
        let name = match &self.outer {
            Outer::Own(column) => return Ok(table.table().col(column)),
            Outer::Constant(value) => return Ok(value.into()),
            Outer::Other(name) => name,
        };
        let beside = names.tables.iter().filter(|other| other.owner == table.owner);
        match beside.filter(|other| is_named(other, &name.table, schema)).collect::<Vec<_>>().as_slice() {
            [only] => Ok(only.table().col(&name.column)),
            _ => Err(Refusal::invalid(format!("this column of {} is joined by {name}", table.name))
                .hint(format!("Have {} in the same query, once.", name.table))),
        }
    }

    pub fn inspect(&self, table: &TableName, inspection: &Inspection) {
        match &self.outer {
            Outer::Own(column) => drop(inspection.column(table, column)),
            Outer::Other(name) => drop(inspection.column(&name.table, &name.column)),
            Outer::Constant(_) => {}
        }
    }
}
