//! Recognises the queries that an index can answer.

use std::sync::Arc;

use arelay_arel::{
    Clause, Column, Details, Equality, Kind, Literal, Names, Node, Refers, Relation, Statement, TableName, TypeCategory,
};
use arelay_chain::{Context, Operand, types::*};

use super::index::{Index, Order, is_integer, is_keyable};
use super::{Bypass, Session, Shared};

/// A value that is known at each execution, and the type that it is cast to, if any.
#[derive(Clone)]
pub struct Value(pub Operand, pub Option<u32>);

#[derive(Clone)]
pub enum Test {
    Equals(Value),
    IsNull,
    Among(Vec<Value>),
    InArray(Operand),
}

pub enum Output {
    Columns(Vec<(String, Source)>),
    Count(String),
}

/// Where a column of the result comes from.
pub enum Source {
    /// The column at this place in the table.
    Column(usize),
    /// The same, cast to text.
    Text(usize),
    Number(Value),
}

pub struct Lookup {
    pub session: Arc<Session>,
    pub index: Arc<Index>,
    /// One for each column of the index.
    pub keys: Vec<Test>,
    /// The other conditions, such as those of `tenant` and `soft_delete`. The server applies them to a fill.
    pub filters: Vec<(Column, Test)>,
    /// Conditions such as `1 = 1`, which must hold.
    pub equal_numbers: Vec<[Value; 2]>,
    pub output: Output,
    pub reversed: bool,
    /// The least of these is the limit.
    pub limits: Vec<Value>,
    pub offset: Option<Value>,
}

struct Reader<'a> {
    names: &'a Names,
    relation: &'a Relation,
    details: Arc<Details>,
    context: &'a Context<'a>,
}

fn shaped<T>(value: Option<T>) -> Result<T, Bypass> {
    value.ok_or(Bypass::Shape)
}

impl Reader<'_> {
    fn place(&self, name: &str) -> Option<usize> {
        self.relation.columns.iter().position(|column| column.name == name)
    }

    fn column(&self, node: &Node) -> Option<&Column> {
        let Refers::Column(_, name) = &self.names.column_at(&node.path())?.refers else { return None };
        self.relation.column(name)
    }

    fn value(&self, node: &Node) -> Option<Value> {
        if node.kind() != Kind::Cast {
            return Some(Value(self.context.operand(node)?, None));
        }
        let types = [
            ("int2", INT2),
            ("int4", INT4),
            ("int8", INT8),
            ("text", TEXT),
            ("varchar", VARCHAR),
            ("uuid", UUID),
            ("bool", BOOL),
        ];
        let (_, type_oid) = types.into_iter().find(|(name, _)| node.cast_type() == Some(name))?;
        if node.casts_with_modifier() {
            return None;
        }
        Some(Value(self.context.operand(&node.operand()?)?, Some(type_oid)))
    }

    fn is_enum(&self, column: &Column) -> bool {
        self.details.category(&column.name) == TypeCategory::Enum
    }

    /// As [`Reader::value`], without a cast to the column's own enum, as in Prisma's `CAST($1::text AS "State")`.
    fn value_for(&self, column: &Column, node: &Node) -> Option<Value> {
        if !self.is_enum(column) || node.kind() != Kind::Cast {
            return self.value(node);
        }
        let own: TableName = column.type_name.parse().ok()?;
        let Value(operand, cast) = self.value(&node.operand()?)?;
        let is_own = node.cast_type() == Some(&own.name) && node.cast_schema() == own.schema.as_deref();
        (is_own && cast.is_none_or(|cast| cast == TEXT)).then_some(Value(operand, Some(column.type_oid)))
    }

    fn number(&self, node: &Node) -> Option<Value> {
        if node.kind() == Kind::Literal { self.value(node) } else { None }
    }

    fn equal_numbers(&self, node: &Node) -> Option<[Value; 2]> {
        let (Equality::Plain, left, right) = node.equality()? else { return None };
        let is_fixed = |value: &Value| matches!(value.0, Operand::Literal(_) | Operand::Constant(_));
        Some([self.number(&left)?, self.number(&right)?]).filter(|pair| pair.iter().all(is_fixed))
    }

    fn test(&self, node: &Node) -> Option<(Column, Test)> {
        let (tested, truth) = node.tested_for_truth().unwrap_or((node.clone(), true));
        if let Some(column) = self.column(&tested).filter(|column| column.type_oid == BOOL) {
            return Some((column.clone(), Test::Equals(Value(Operand::Constant(Literal::Boolean(truth)), None))));
        }
        if let Some(tested) = node.tested_for_null() {
            return Some((self.column(&tested)?.clone(), Test::IsNull));
        }
        let (form, left, right) = node.equality()?;
        let (column, test) = match (form, self.column(&left)) {
            (Equality::Plain, Some(column)) => (column, Test::Equals(self.value_for(column, &right)?)),
            (Equality::Plain, None) => (self.column(&right)?, Test::Equals(self.value(&left)?)),
            (Equality::InList, Some(column)) if right.size() < 1000 => {
                let values: Vec<_> = right.children().iter().map(|item| self.value(item)).collect::<Option<_>>()?;
                (column, if let [only] = values.as_slice() { Test::Equals(only.clone()) } else { Test::Among(values) })
            }
            (Equality::Any, Some(column)) if is_integer(column.type_oid) => (column, self.array(&right)?),
            _ => return None,
        };
        (is_keyable(column) || self.is_enum(column)).then(|| (column.clone(), test))
    }

    fn array(&self, node: &Node) -> Option<Test> {
        if node.is_array() && node.size() < 1000 {
            let number = |item: &Node| match item.kind() {
                Kind::Literal => Some(Value(self.value(item)?.0, Some(0))),
                _ => None,
            };
            let values: Vec<_> = node.children().iter().map(number).collect::<Option<_>>()?;
            return (!values.is_empty()).then_some(Test::Among(values));
        }
        let array = if node.cast_element_type() == Some("int8") { node.operand()? } else { node.clone() };
        self.context.operand(&array).map(Test::InArray)
    }

    /// With the name that the server gives it.
    fn source(&self, value: &Node) -> Option<(&str, Source)> {
        if let Some(number) = self.number(value) {
            return Some(("?column?", Source::Number(number)));
        }
        if value.kind() != Kind::Cast {
            let name = &self.column(value)?.name;
            return Some((name, Source::Column(self.place(name)?)));
        }
        let column = self.column(&value.operand()?)?;
        // For these, the cast gives the text format.
        let is_plain = self.is_enum(column) || matches!(column.type_oid, VARCHAR | UUID | INT2 | INT4 | INT8);
        let is_to_text =
            value.cast_type() == Some("text") && value.cast_schema().is_none() && !value.casts_with_modifier();
        (is_plain && is_to_text).then_some((&column.name, Source::Text(self.place(&column.name)?)))
    }

    fn output(&self, select: &Node) -> Option<Output> {
        let (targets, mut columns) = (select.items(Clause::Projections), Vec::new());
        for target in &targets {
            let value = target.operand()?;
            let counts_rows = |counted: Node| self.column(&counted).is_some_and(|column| column.not_null);
            if targets.len() == 1 && (value.is_count_of_rows() || value.counted().is_some_and(counts_rows)) {
                return Some(Output::Count(target.name().unwrap_or("count").to_owned()));
            }
            if self.names.stars.iter().any(|star| star.path == value.path()) {
                columns.extend(
                    self.relation.columns.iter().map(|column| column.name.clone()).zip((0..).map(Source::Column)),
                );
            } else {
                let (name, source) = self.source(&value)?;
                columns.push((target.name().unwrap_or(name).to_owned(), source));
            }
        }
        (1..=1664).contains(&columns.len()).then_some(Output::Columns(columns))
    }

    fn order(&self, statement: &Statement, output: &Output) -> Option<Order> {
        let keys = statement.root().items(Clause::OrderBy).into_iter().zip(statement.outermost_select()?.orderings());
        let key = |(node, key): (Node, arelay_arel::Ordering)| {
            let (node, Output::Columns(columns)) =
                (node.operand().filter(|node| node.kind() == Kind::Attribute)?, output)
            else {
                return None;
            };
            let mut labelled =
                columns.iter().filter(|(label, _)| node.table().is_none() && Some(label.as_str()) == node.name());
            let column = match (labelled.next(), labelled.next()) {
                (Some((_, Source::Column(place))), None) => self.relation.columns.get(*place)?,
                (None, _) => self.column(&node)?,
                _ => return None,
            };
            Some((column.name.clone(), key.direction()?))
        };
        keys.map(key).collect()
    }

    fn limits(&self, node: Option<Node>) -> Option<Vec<Value>> {
        match node {
            Some(node) if node.is_least() => node.children().iter().map(|item| self.value(item)).collect(),
            node => node.iter().map(|node| self.value(node)).collect(),
        }
    }
}

/// Whether the index gives the wanted order as it is, or backwards. Columns with one value do not count.
fn fit(index: &Index, wanted: &Order, fixed: impl Fn(&str) -> bool) -> Option<bool> {
    let free = |order: &Order| order.iter().filter(|(column, _)| !fixed(column)).cloned().collect::<Order>();
    let (own, wanted) = (free(&index.order), free(wanted));
    let backwards: Order =
        own.iter().map(|(column, (descending, nulls_first))| (column.clone(), (!descending, !nulls_first))).collect();
    [own, backwards].iter().position(|order| order.starts_with(&wanted)).map(|position| position == 1)
}

impl Lookup {
    /// None for a statement that reads no declared table.
    pub fn plan(
        shared: &Shared,
        session: &Arc<Session>,
        statement: &Statement,
        context: &Context,
    ) -> Option<Result<Self, Bypass>> {
        let declared_as = |name: &str| shared.declared.iter().any(|declared| declared.table.name == name);
        statement.query().kind(Kind::Table).filter(|table| table.name().is_some_and(declared_as)).first()?;
        let names = Names::resolve(statement, context.schema());
        let relations = names.tables.iter().filter_map(|table| table.relation.as_ref());
        let (relation, declared) = relations.into_iter().find_map(|relation| {
            Some((relation, shared.declared.iter().find(|declared| relation.is(&declared.table))?))
        })?;
        let indexes = declared.indexes(&session.database, relation, context.schema());
        if !session.readable.contains(&relation.oid) {
            return Some(Err(Bypass::Table));
        }
        Some(indexes.ok_or(Bypass::Table).and_then(|indexes| {
            Self::read(
                &Reader { names: &names, relation, details: context.schema().details(relation), context },
                statement,
                &indexes,
                session,
            )
        }))
    }

    /// For `explain`.
    pub fn remark(&self, context: &Context) -> String {
        let index = &self.index;
        if index.is_primary || matches!(self.output, Output::Count(_)) {
            return format!("cached by {index}");
        }
        let number = |Value(operand, _): &Value| context.text_for_remark(operand)?.parse::<usize>().ok();
        let end = self
            .limits
            .iter()
            .filter_map(number)
            .min()
            .map(|limit| limit.saturating_add(self.offset.as_ref().and_then(number).unwrap_or(0)));
        let is_list = self.keys.iter().any(|test| !matches!(test, Test::Equals(_)));
        match end {
            Some(end) if end > index.rows => {
                format!("not cached where a key has over {} rows: it reaches past the window of {index}", index.rows)
            }
            Some(_) if !self.reversed && !is_list => format!("cached by {index}"),
            _ => format!("cached by {index}, as far as it stays within the {} rows that a key keeps", index.rows),
        }
    }

    fn read(
        reader: &Reader,
        statement: &Statement,
        indexes: &[Arc<Index>],
        session: &Arc<Session>,
    ) -> Result<Self, Bypass> {
        let root = statement.root();
        let known = |clause: &Node| {
            matches!(
                clause.as_clause(),
                Some(
                    Clause::Projections
                        | Clause::From
                        | Clause::Where
                        | Clause::OrderBy
                        | Clause::Limit
                        | Clause::Offset
                )
            )
        };
        let select = shaped(
            statement
                .outermost_select()
                .filter(|select| root.kind() == Kind::Select && !select.is_distinct() && !select.has_ties()),
        )?;
        let alone = matches!(reader.names.tables.as_slice(), [table] if !table.only && !table.has_column_aliases() && root.clause(Clause::From).is_some_and(|first| first.path() == table.path));
        shaped(
            (alone && select.sources().len() == 1 && root.size() < 5000 && root.children().iter().all(known))
                .then_some(()),
        )?;
        let conditions = root.clause(Clause::Where).map(|condition| condition.conjuncts()).unwrap_or_default();
        let (mut filters, mut equal_numbers) = (Vec::new(), Vec::new());
        for condition in &conditions {
            match reader.equal_numbers(condition) {
                Some(pair) => equal_numbers.push(pair),
                None => filters.push(shaped(reader.test(condition))?),
            }
        }
        let output = shaped(reader.output(&root))?;
        let order = reader.order(statement, &output).ok_or(Bypass::Order)?;
        let place = |index: &Index, column: &Column, filters: &[(Column, Test)]| {
            // The rows of several keys come one key after the other, which is an order only for a primary key.
            let takes_list = order.is_empty() || (index.is_primary && index.columns.len() == 1);
            let find = |serves: &dyn Fn(&Test) -> bool| {
                filters.iter().position(|(tested, test)| tested.name == column.name && serves(test))
            };
            find(&|test| matches!(test, Test::Equals(_)))
                .or_else(|| find(&|test| takes_list && !matches!(test, Test::IsNull)))
        };
        let mut covered: Vec<_> = indexes
            .iter()
            .filter(|index| index.columns.iter().all(|column| place(index, column, &filters).is_some()))
            .collect();
        covered.sort_by_key(|index| std::cmp::Reverse((index.is_primary, index.columns.len())));
        let fixed =
            |name: &str| filters.iter().any(|(column, test)| column.name == name && matches!(test, Test::Equals(_)));
        // One row is in any order, as long as the server could sort by it.
        let single = |index: &Index| index.is_primary && index.columns.iter().all(|column| fixed(&column.name));
        let sortable = |name: &str| {
            indexes.iter().any(|index| index.order.iter().any(|(column, _)| column == name))
                || reader.relation.column(name).is_some_and(is_keyable)
        };
        let fits = |index: &Index| {
            if single(index) {
                return order.iter().all(|(name, _)| sortable(name)).then_some(false);
            }
            let has_other_types = index.columns.iter().any(|column| !is_integer(column.type_oid));
            if index.is_primary && !order.is_empty() && has_other_types {
                return None;
            }
            fit(index, &order, fixed)
        };
        let reason = if covered.is_empty() { Bypass::NoIndex } else { Bypass::Order };
        // A list can serve only as a key.
        let takes_all_lists = |index: &&Arc<Index>| {
            let mut listed = filters.iter().filter(|(_, test)| matches!(test, Test::Among(_) | Test::InArray(_)));
            listed.all(|(column, _)| index.columns.contains(column))
        };
        covered.sort_by_key(|index| !takes_all_lists(index));
        let (index, reversed) = covered
            .into_iter()
            .filter_map(|index| Some((index.clone(), fits(index)?)))
            .min_by_key(|(_, reversed)| *reversed)
            .ok_or(reason)?;
        let keys = index
            .columns
            .iter()
            .filter_map(|column| Some(filters.remove(place(&index, column, &filters)?).1))
            .collect();
        shaped(filters.iter().all(|(_, test)| matches!(test, Test::Equals(_) | Test::IsNull)).then_some(()))?;
        filters.sort_by_key(|(column, _)| column.number);
        let (limits, offset) = (
            shaped(reader.limits(root.clause(Clause::Limit)))?,
            root.clause(Clause::Offset).map(|offset| shaped(reader.value(&offset))).transpose()?,
        );
        Ok(Self { session: session.clone(), index, keys, filters, equal_numbers, output, reversed, limits, offset })
    }
}
