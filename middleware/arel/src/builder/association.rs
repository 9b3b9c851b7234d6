//! Joins that come from foreign keys or from declared associations.

use super::functions::array;
use crate::{Error, Expr, ForeignKey, Join, JoinKind, Relation, Result, Schema, Select, Table, TableName};

/// How rows of one table relate to rows of another.
#[derive(Clone, Debug)]
pub struct Association {
    pub name: String,
    pub from: TableName,
    pub to: TableName,
    pub link: Link,
    /// A further condition. Its columns are qualified with the two tables' names.
    pub condition: Option<Expr>,
}

/// Each pair is a column on the `from` side and its match on the `to` side.
#[derive(Clone, Debug, PartialEq)]
pub enum Link {
    Keys(Vec<(String, String)>),
    /// `from` to the join table, then the join table to `to`.
    Through {
        table: TableName,
        first: Vec<(String, String)>,
        second: Vec<(String, String)>,
    },
    /// An array of ids on the `from` side.
    HoldsIds {
        array: String,
        key: String,
    },
    /// An array of ids on the `to` side.
    HeldBy {
        key: String,
        array: String,
    },
}

fn equalities(pairs: &[(String, String)], left: &Table, right: &Table) -> Expr {
    Expr::all_of(pairs.iter().map(|(from, to)| right.col(to).eq(left.col(from))))
}

fn swapped(pairs: &[(String, String)]) -> Vec<(String, String)> {
    pairs.iter().map(|(from, to)| (to.clone(), from.clone())).collect()
}

fn key_pairs(key: &ForeignKey) -> Vec<(String, String)> {
    key.columns.iter().cloned().zip(key.references.iter().cloned()).collect()
}

/// `author` for `author_id`. A composite key goes by its last column.
fn key_name(key: &ForeignKey) -> String {
    let column = key.columns.last().and_then(|column| column.strip_suffix("_id"));
    column.unwrap_or(&key.table.name).to_owned()
}

impl Association {
    /// `from.column = to.references`.
    pub fn new(name: &str, (from, column): (&Table, &str), (to, references): (&Table, &str)) -> Self {
        let link = Link::Keys(vec![(column.to_owned(), references.to_owned())]);
        Self { name: name.to_owned(), from: from.name().clone(), to: to.name().clone(), link, condition: None }
    }

    /// The same association seen from its other end, named after the table that it then leads to.
    pub fn reversed(&self) -> Self {
        let link = match self.link.clone() {
            Link::Keys(pairs) => Link::Keys(swapped(&pairs)),
            Link::Through { table, first, second } => {
                Link::Through { table, first: swapped(&second), second: swapped(&first) }
            }
            Link::HoldsIds { array, key } => Link::HeldBy { key, array },
            Link::HeldBy { key, array } => Link::HoldsIds { array, key },
        };
        let (from, to) = (self.to.clone(), self.from.clone());
        Self { name: to.name.clone(), from, to, link, condition: self.condition.clone() }
    }

    /// The condition under which a row of `to` belongs to a row of `from`.
    pub fn predicate(&self, from: &Table, to: &Table) -> Expr {
        // Both forms, so that a GIN index can serve one direction and the key's index the other.
        let member =
            |array_column: Expr, key: Expr| array_column.clone().any(&key).and(array_column.contains(array([key])));
        let link = match &self.link {
            Link::Keys(pairs) => equalities(pairs, from, to),
            Link::Through { table, first, second } => {
                let via = Table::from(table.clone()).alias_as(&format!("{}_to_{}", from.reference(), to.reference()));
                via.project([1]).where_(equalities(first, from, &via).and(equalities(second, &via, to))).exists()
            }
            Link::HoldsIds { array, key } => member(from.col(array), to.col(key)),
            Link::HeldBy { key, array } => member(to.col(array), from.col(key)),
        };
        self.with_condition(link, from, to)
    }

    fn with_condition(&self, link: Expr, from: &Table, to: &Table) -> Expr {
        let Some(condition) = &self.condition else { return link };
        link.and(condition.clone().map_columns(|table, column| match table {
            Some(table) if table == self.from.name && table != self.to.name => Some(from.col(column)),
            Some(table) if table != self.to.name => None,
            _ => Some(to.col(column)),
        }))
    }
}

/// The associations that are declared, and those that a schema's foreign keys imply.
#[derive(Clone, Copy, Default)]
pub struct Associations<'a> {
    pub declared: &'a [Association],
    pub schema: Option<&'a dyn Schema>,
}

impl Associations<'_> {
    /// Those that start at `table`, declared ones first. A foreign key `posts.author_id` gives `author`
    /// from `posts` and `posts` from `authors`. A table with exactly two foreign keys, which make up its
    /// primary key if it has one, is a join table and relates the two others.
    pub fn of(&self, table: &TableName) -> Vec<Association> {
        let starts_here = |found: &Association| found.from.matches(table.schema.as_deref(), &table.name);
        let mut found: Vec<_> = self.declared.iter().filter(|found| starts_here(found)).cloned().collect();
        let reversed = self.declared.iter().map(Association::reversed).filter(starts_here);
        let implied = self.schema.and_then(|schema| Some(implied(schema, &*schema.table(table)?)));
        for other in reversed.chain(implied.into_iter().flatten()) {
            if !found.iter().any(|known| known.link == other.link && known.to.name == other.to.name) {
                found.push(other);
            }
        }
        found
    }

    /// The one association from `table` with this name.
    pub fn named(&self, table: &TableName, name: &str) -> Result<Association> {
        let all = self.of(table);
        let mut named = all.iter().filter(|found| found.name == name);
        let declared = |found: &Association| self.declared.iter().any(|d| d.name == name && d.link == found.link);
        match (named.next(), named.next()) {
            (Some(found), other) if other.is_none() || declared(found) => Ok(found.clone()),
            (None, _) => {
                let known = all.iter().map(|found| found.name.as_str()).collect::<Vec<_>>().join(", ");
                Err(Error::unsupported(format!("{table} has no association \"{name}\"; it has: {known}")))
            }
            _ => Err(Error::unsupported(format!("{table} has several associations named \"{name}\"; declare one"))),
        }
    }
}

fn implied(schema: &dyn Schema, table: &Relation) -> Vec<Association> {
    let from = table.table_name();
    let association = |name: String, to: &TableName, link: Link| Association {
        name,
        from: from.clone(),
        to: to.clone(),
        link,
        condition: None,
    };
    let belongs_to = |key: &ForeignKey| association(key_name(key), &key.table, Link::Keys(key_pairs(key)));
    let mut found: Vec<_> = table.foreign_keys.iter().map(belongs_to).collect();
    for other in table.referenced_by.iter().filter_map(|name| schema.table(name)) {
        let keyed = |column: &String| other.foreign_keys.iter().any(|key| key.columns.contains(column));
        let is_join_table = other.foreign_keys.len() == 2 && other.primary_key.iter().all(keyed);
        for key in other.foreign_keys.iter().filter(|key| table.is(&key.table)) {
            let first = swapped(&key_pairs(key));
            found.push(association(other.name.clone(), &other.table_name(), Link::Keys(first.clone())));
            if let Some(onward) = other.foreign_keys.iter().find(|onward| is_join_table && *onward != key) {
                let link = Link::Through { table: other.table_name(), first, second: key_pairs(onward) };
                found.push(association(onward.table.name.clone(), &onward.table, link));
            }
        }
    }
    found
}

type Extension<'a> = Box<dyn Fn(Expr, &Table) -> Expr + 'a>;

/// An association to join, with those to join from it in turn.
pub struct Related<'a> {
    name: String,
    kind: JoinKind,
    alias: Option<String>,
    extend: Option<Extension<'a>>,
    nested: Vec<Related<'a>>,
}

impl<'a> Related<'a> {
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), kind: JoinKind::Inner, alias: None, extend: None, nested: Vec::new() }
    }

    /// A LEFT JOIN, for this association and for those nested in it.
    pub fn outer(self) -> Self {
        Self { kind: JoinKind::Left, ..self }
    }

    pub fn alias(self, alias: &str) -> Self {
        Self { alias: Some(alias.to_owned()), ..self }
    }

    /// Extends the ON condition. The closure gets it with the joined table, and also serves for nested
    /// associations that have none of their own.
    pub fn on(self, extend: impl Fn(Expr, &Table) -> Expr + 'a) -> Self {
        Self { extend: Some(Box::new(extend)), ..self }
    }

    pub fn then(mut self, nested: impl Into<Related<'a>>) -> Self {
        self.nested.push(nested.into());
        self
    }
}

impl From<&str> for Related<'_> {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

impl Select {
    /// Joins an association of the query's first table.
    ///
    /// ```
    /// use arelay_arel::{Association, Associations, Related, Table};
    ///
    /// let (posts, comments) = (Table::new("posts"), Table::new("comments"));
    /// let declared = [Association::new("comments", (&posts, "id"), (&comments, "post_id"))];
    /// let related = Related::new("comments").outer().on(|on, comments| on.and(comments.col("body").not_eq("")));
    /// let query = posts.select().join_association(Associations { declared: &declared, schema: None }, related)?;
    /// assert_eq!(
    ///     query.to_sql()?,
    ///     "SELECT * FROM posts LEFT JOIN comments ON comments.post_id = posts.id AND comments.body <> ''"
    /// );
    /// # Ok::<(), arelay_arel::Error>(())
    /// ```
    pub fn join_association<'a>(self, associations: Associations, related: impl Into<Related<'a>>) -> Result<Self> {
        let from = self.first_table().ok_or_else(|| Error::unsupported("an association starts at a table"))?;
        self.join_related(associations, &from, &related.into(), JoinKind::Inner, None)
    }

    fn join_related(
        mut self,
        associations: Associations,
        from: &Table,
        related: &Related,
        kind: JoinKind,
        extend: Option<&Extension>,
    ) -> Result<Self> {
        let association = associations.named(from.name(), &related.name)?;
        let kind = if kind == JoinKind::Left { kind } else { related.kind };
        let extend = related.extend.as_ref().or(extend);
        let to = match &related.alias {
            Some(alias) => Table::from(association.to.clone()).alias_as(alias),
            None => self.unused(&association.to),
        };
        let on = match &association.link {
            Link::Through { table, first, second } => {
                let via = self.unused(table);
                self = self.add_join(Join::new(kind, &via).on(equalities(first, from, &via)));
                association.with_condition(equalities(second, &via, &to), from, &to)
            }
            _ => association.predicate(from, &to),
        };
        self = self.add_join(Join::new(kind, &to).on(extend.into_iter().fold(on, |on, extend| extend(on, &to))));
        related
            .nested
            .iter()
            .try_fold(self, |query, nested| query.join_related(associations, &to, nested, kind, extend))
    }

    /// The table, under an alias if the query has its name already.
    fn unused(&self, name: &TableName) -> Table {
        let taken = |table: &Table| {
            self.0.from_clause.iter().any(|item| {
                let is_it = |node: &crate::Node| node.alias().or(node.name()) == Some(table.reference());
                crate::Node::root(item)
                    .query()
                    .filter(|node| node.kind() != crate::Kind::Attribute && is_it(node))
                    .exists()
            })
        };
        let mut table = Table::from(name.clone());
        while taken(&table) {
            table = table.alias();
        }
        table
    }
}
