//! Joins without ON clauses, and associations that are held in arrays.
//!
//! ```sql
//! SELECT * FROM posts p LEFT JOIN comments c ON arelay.related(p, c);
//! UPDATE posts SET tag_ids = arelay.add(tag_ids, 3) WHERE id = 1;
//! ```

mod belongs_to_many;
mod id_lists;
mod list_writes;

use arelay_arel::{
    Association, Edits, Expr, Kind, Link, Literal, Names, Node, Refers, Schema, Statement, Table, TableName, TableUse,
};
use arelay_chain::{Context, Inspection, Middleware, Options, Refusal, Source, Traits};

use self::belongs_to_many::BelongsToMany;
use crate::policy::column_name::ColumnName;
use crate::policy::snippet::anchored;

pub struct Associations {
    declared: Vec<Association>,
    arrays: Vec<BelongsToMany>,
}

fn pairs(left: &[ColumnName], right: &[ColumnName]) -> Vec<(String, String)> {
    left.iter().zip(right).map(|(left, right)| (left.column.clone(), right.column.clone())).collect()
}

/// `[[middleware.associations.association]]`.
fn read_association(options: &Options) -> Option<Association> {
    options.require(&["from", "to"]);
    let [from, to, through] =
        ["from", "to", "through"].map(|key| options.parse_list(key, str::parse::<ColumnName>).unwrap_or_default());
    let (name, mut condition) = (options.text("name"), options.parse("condition", Expr::sql));
    if options.has("polymorphic") {
        let kind = options.table("polymorphic");
        kind.require(&["column", "value"]);
        let (column, value) = (kind.parse("column", str::parse::<ColumnName>), kind.text("value"));
        let test =
            column.zip(value).map(|(column, value)| Table::new(&column.table.name).col(&column.column).eq(value));
        condition = test.into_iter().chain(condition).reduce(Expr::and);
    }
    let (first, last) = (from.first()?.table.clone(), to.first()?.table.clone());
    let link = match through.first() {
        None if from.len() == to.len() => Link::Keys(pairs(&from, &to)),
        Some(via) if through.len() == from.len() + to.len() => Link::Through {
            table: via.table.clone(),
            first: pairs(&from, &through),
            second: pairs(&through[from.len()..], &to),
        },
        _ => {
            return (
                options.fault("", "from and to need as many columns as each other, or through one for each of theirs"),
                None,
            )
                .1;
        }
    };
    Some(Association { name: name.unwrap_or_else(|| last.name.clone()), from: first, to: last, link, condition })
}

impl Associations {
    pub fn new(options: &Options) -> Self {
        let arrays: Vec<_> = options.tables("belongs_to_many").iter().filter_map(BelongsToMany::new).collect();
        let declared = options
            .tables("association")
            .iter()
            .filter_map(read_association)
            .chain(arrays.iter().map(BelongsToMany::association))
            .collect();
        Self { declared, arrays }
    }

    fn related(&self, call: &Node, names: &Names, schema: &dyn Schema) -> Result<Expr, Refusal> {
        let usage = || {
            Refusal::invalid("arelay.related takes two tables of the query, and perhaps an association's name")
                .hint("Write arelay.related(p, c, 'name').")
        };
        let table =
            |argument: &Node| match names.column_at(&argument.path()).map(|column| (&column.refers, &column.name)) {
                Some((Refers::Row(id), _)) => names.tables.get(*id),
                // A column may have the name that a table goes by.
                Some((_, name)) => names
                    .tables
                    .iter()
                    .rfind(|table| table.reference() == name && argument.path().is_within(&table.owner)),
                None => None,
            };
        let (from, to, name) = match call.arguments().as_slice() {
            [from, to] => (table(from), table(to), None),
            [from, to, name] if let Some(Literal::Text(name)) = name.literal() => (table(from), table(to), Some(name)),
            _ => return Err(usage()),
        };
        let (from, to) = from.zip(to).ok_or_else(usage)?;
        let known = arelay_arel::Associations { declared: &self.declared, schema: Some(schema) };
        let between = |from: &TableUse, to: &TableUse| {
            let target = to.full_name();
            known
                .of(&from.full_name())
                .into_iter()
                .filter(|found| found.to.matches(target.schema.as_deref(), &target.name))
                .collect::<Vec<_>>()
        };
        let (forward, backward) = (between(from, to), between(to, from));
        let named = |all: &[Association]| {
            all.iter().filter(|found| name.as_ref().is_none_or(|name| found.name == *name)).cloned().collect::<Vec<_>>()
        };
        match (named(&forward).as_slice(), named(&backward).as_slice()) {
            ([only], _) => Ok(only.predicate(&from.table(), &to.table())),
            (ahead, [only]) if ahead.is_empty() || from.name != to.name => {
                Ok(only.predicate(&to.table(), &from.table()))
            }
            ([], []) if forward.is_empty() => {
                let refusal = Refusal::invalid(format!("{} and {} are not related", from.name, to.name));
                Err(refusal.hint("Add a foreign key, or declare the association."))
            }
            _ => {
                let distinct = |all: &[Association]| {
                    all.iter().map(|found| found.name.clone()).collect::<std::collections::BTreeSet<_>>()
                };
                let candidates = [distinct(&forward), distinct(&backward)]
                    .into_iter()
                    .rev()
                    .max_by_key(|names| names.len())
                    .unwrap_or_default();
                let list = candidates.into_iter().collect::<Vec<_>>().join(", ");
                Err(Refusal::invalid(format!("{} and {} are related as: {list}", from.name, to.name))
                    .hint("Give one of these as the third argument."))
            }
        }
    }
}

impl Middleware for Associations {
    fn traits(&self) -> Traits {
        Traits { brings_tables: true, ..Traits::default() }
    }

    fn concerns(&self, source: Source) -> bool {
        let writes =
            || ["insert", "update", "delete", "merge", "copy", "truncate"].iter().any(|verb| source.may_mention(verb));
        !source.is_session_control() && (source.may_mention("arelay") || (!self.arrays.is_empty() && writes()))
    }

    fn rewrite(&self, statement: &mut Statement, context: &mut Context) -> Result<(), Refusal> {
        let (names, schema) = (context.names(statement)?, context.schema());
        let mut edits = Edits::new(&names);
        for call in statement.query().kind(Kind::Function).filter(|call| call.schema() == Some("arelay")).all() {
            match call.name().unwrap_or_default() {
                "related" => {
                    let condition = anchored(self.related(&call, &names, schema)?, statement, schema)?;
                    edits.replace(&call.path(), |_| condition);
                }
                "add" | "remove" | "replace" | "clear" => id_lists::replace_call(&call, &names, &mut edits, context)?,
                _ => {}
            }
        }
        edits.apply(statement)?;
        list_writes::rewrite(&self.arrays, statement, context)
    }

    fn inspect(&self, inspection: &Inspection) {
        let columns = |left: &TableName, right: &TableName, pairs: &[(String, String)]| {
            for (first, second) in pairs {
                inspection.column(left, first);
                inspection.column(right, second);
            }
        };
        for Association { from, to, link, .. } in &self.declared {
            match link {
                Link::Keys(pairs) => columns(from, to, pairs),
                Link::Through { table, first, second } => {
                    columns(from, table, first);
                    columns(table, to, second);
                }
                _ => {}
            }
        }
        self.arrays.iter().for_each(|array| array.inspect(inspection));
    }
}
