//! `attach`: a named query's columns appear on a table, and naming one brings in the join.

use arelay_arel::{
    Edits, Expr, Join, JoinKind, Kind, Names, Node, Projection, Role, Schema, Select, Source, StarUse, Statement,
    Table, TableName, TableUse, name_parts,
};
use arelay_chain::{Inspection, Options, Refusal};

use super::keys::{Inner, Key, Keys};
use super::named::Named;
use crate::policy::column_name::{is_named, single_name};

pub struct Attach {
    table: TableName,
    keys: Keys,
    kind: JoinKind,
    /// A column's name on the table, and its value.
    columns: Vec<(String, Expr)>,
    /// The names of the query's columns, if they are known.
    output: Option<Vec<String>>,
}

/// A name is taken as it is written, as in the other options. Anything else is SQL.
fn read_value(text: &str, output: Option<&[String]>) -> Result<Expr, String> {
    let name = single_name(text)?;
    let is_name =
        output.is_some_and(|output| output.contains(&name)) || name_parts(text).is_some_and(|parts| parts.len() == 1);
    Ok(match Expr::sql(text) {
        Ok(sql) if !is_name => sql,
        _ => Expr::column(&name),
    })
}

impl Attach {
    /// `output` has the names of the query's columns, if they are known.
    pub fn new(options: &Options, output: Option<&[String]>) -> Option<Self> {
        options.require(&["table", "columns"]);
        let pair = |name: &str, value: &str| Ok::<_, String>((single_name(name)?, read_value(value, output)?));
        let columns = match options.is_table("columns") {
            true => options.map("columns", pair),
            false => options.parse_list("columns", |name| pair(name, name)).unwrap_or_default(),
        };
        let kind =
            options.choice("join", &[("left", JoinKind::Left), ("inner", JoinKind::Inner)]).unwrap_or(JoinKind::Left);
        let (keys, output) = (Keys::new(options, output), output.map(<[_]>::to_vec));
        Some(Self { keys, kind, columns, output, table: options.parse("table", str::parse)? })
    }

    /// Whether a value is made of the query's result. It is then computed after the join, where it can stand in for
    /// a missing row. Any other is computed inside the query.
    fn reads_result(&self, value: &Expr, schema: &dyn Schema) -> bool {
        let is_foreign = |column: &Node| {
            let is_missing = |output: &Vec<String>| output.iter().all(|name| Some(name.as_str()) != column.name());
            column.table().is_some() || self.output.as_ref().is_some_and(is_missing)
        };
        !value.query().kind(Kind::Attribute).filter(is_foreign).exists()
            && !value.query().filter(Node::has_window).exists()
            && !Statement::from(Select::new().project([value])).is_summary(schema)
    }

    /// The names of the columns that it gives the table.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|(name, _)| name.as_str())
    }

    pub fn inspect(&self, query: &Statement, inspection: &Inspection) {
        if inspection.table(&self.table).is_empty() {
            return;
        }
        match self.keys.resolve(&self.table, query, inspection) {
            Ok(keys) => keys.iter().for_each(|key| key.inspect(&self.table, inspection)),
            Err(refusal) => inspection.fault(&[&self.table.name], refusal.message),
        }
    }
}

/// The named query as one use of a table joins it. Its columns get names that nothing else in the statement has.
struct Joined {
    alias: Table,
    /// What it takes from the named query, in the order of those names.
    taken: Vec<String>,
    /// What the named query does not give yet.
    added: Vec<Projection>,
}

impl Joined {
    fn new(alias: &str) -> Self {
        Self { alias: Table::new(alias), taken: Vec::new(), added: Vec::new() }
    }

    fn own_name(&self, place: usize) -> String {
        format!("{}_{place}", self.alias.reference())
    }

    /// One of the query's own columns.
    fn take(&mut self, name: &str) -> Expr {
        let place = self.taken.iter().position(|known| known == name).unwrap_or_else(|| {
            self.taken.push(name.to_owned());
            self.taken.len() - 1
        });
        self.alias.col(&self.own_name(place))
    }

    /// A value over the query's FROM.
    fn add(&mut self, value: &Expr) -> Expr {
        let name = self.own_name(self.taken.len());
        self.added.push(value.clone().alias(&name));
        self.take(&name)
    }

    fn source(mut self, named: &Named, copy: &mut Copier) -> Result<Source, Refusal> {
        let rows: Source = match self.added.is_empty() {
            true => Table::new(&named.name).into(),
            false => self.added.drain(..).fold(copy(named)?, Select::also).alias(&named.name),
        };
        let columns = self.taken.iter().enumerate().map(|(place, name)| rows.col(name).alias(&self.own_name(place)));
        Ok(Select::new().from(&rows).project(columns).alias(self.alias.reference()))
    }
}

/// Gives a copy of a named query.
pub type Copier<'a> = dyn FnMut(&Named) -> Result<Select, Refusal> + 'a;

pub fn rewrite(
    all: &[Named],
    statement: &mut Statement,
    schema: &dyn Schema,
    copy: &mut Copier,
) -> Result<(), Refusal> {
    let words = statement.words_outside_lists();
    let attached = all.iter().filter_map(|named| Some((named, named.attach.as_ref()?)));
    let attached: Vec<_> = attached.filter(|(_, attach)| attach.names().any(|name| words.contains(&name))).collect();
    if attached.is_empty() {
        return Ok(());
    }
    let on = |table: &TableUse| {
        attached.iter().filter(|(_, attach)| is_named(table, &attach.table, schema)).collect::<Vec<_>>()
    };
    let exposed =
        |table: &TableUse| on(table).into_iter().flat_map(|(_, attach)| attach.names()).map(str::to_owned).collect();
    let names = Names::resolve_with(statement, schema, &exposed);
    let (mut edits, mut widened) = (Edits::new(&names), Vec::new());
    for table in &names.tables {
        for (named, attach) in on(table) {
            if join(named, attach, table, &names, &mut edits, schema, copy)? {
                widened.push(table.id);
            }
        }
    }
    let is_widened = |star: &&StarUse| star.is_bare() && star.table_columns().any(|(id, _)| widened.contains(&id));
    for star in names.stars.iter().filter(is_widened) {
        edits.expand(star, |_, _, column| Some(column));
    }
    Ok(edits.apply(statement)?)
}

/// Says whether the table's query has got a join.
fn join(
    named: &Named,
    attach: &Attach,
    table: &TableUse,
    names: &Names,
    edits: &mut Edits,
    schema: &dyn Schema,
    copy: &mut Copier,
) -> Result<bool, Refusal> {
    let value_of = |name: &str| attach.columns.iter().find(|(own, _)| own == name && !table.has_column(name));
    let used: Vec<_> =
        names.columns_of(table).filter_map(|(column, name)| Some((column, &value_of(name)?.1))).collect();
    if used.is_empty() {
        return Ok(false);
    }
    let (mut joined, mut values, mut conditions) = (Joined::new(&edits.unique_name()), Vec::new(), Vec::new());
    for (_, value) in &used {
        values.push(match attach.reads_result(value, schema) {
            true => Expr::clone(value).map_columns(|_table, name| Some(joined.take(name))),
            false => joined.add(value),
        });
    }
    let keys = attach.keys.resolve(&attach.table, &named.outline(), schema)?;
    for key in &keys {
        let inner = match key.inner() {
            Inner::Output(name) => joined.take(name),
            Inner::Added(value) => joined.add(value),
        };
        conditions.push(inner.eq(key.outer_value(table, names, schema)?));
    }
    let source = joined.source(named, copy)?;
    let condition = Expr::all_of(conditions);
    for ((column, _), value) in used.iter().zip(values) {
        // The target of a write cannot be joined to.
        let looked_up = || {
            let found = Join::new(JoinKind::Left, &source).on(condition.clone());
            Select::new().project([&value]).add_join(found).into()
        };
        let value = if table.role == Role::Read { value.clone() } else { looked_up() };
        edits.replace(&column.path, |_| value);
    }
    if table.role != Role::Read {
        return Ok(false);
    }
    let join = Join::new(attach.kind, source).on(condition);
    if keys.iter().any(Key::is_on_other_table) {
        edits.change(&table.owner, |select: Select| select.add_join(join));
    } else {
        edits.join_to(table, join);
    }
    Ok(true)
}
