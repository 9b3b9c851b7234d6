//! The declared indexes, and the keys under which their rows are stored.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use arelay_arel::{Column, Expr, Kind, Ordering, Relation, RelationKind, Schema, Select, TableName};
use arelay_chain::{Field, Options, Parameter, types::*};

use super::record::FIRST_USER_TYPE;
use super::store::digest;
use crate::policy::column_name::single_name;

/// A column, whether it is descending, and whether nulls come first.
pub type Order = Vec<(String, (bool, bool))>;

#[derive(Clone, Debug)]
struct Spec {
    columns: Vec<String>,
    order: Order,
    limit: usize,
    rows: usize,
    ttl: Duration,
}

/// All that is declared for one table.
#[derive(Debug)]
pub struct Declared {
    pub table: TableName,
    specs: Vec<Spec>,
}

/// One index of one real table.
pub struct Index {
    pub table: Arc<Table>,
    pub columns: Vec<Column>,
    /// It ends with the primary key, so that it is total.
    pub order: Order,
    /// How many rows a key must have, and how many it may.
    pub limit: usize,
    pub rows: usize,
    pub ttl: Duration,
    pub is_primary: bool,
    prefix: Vec<u8>,
}

pub struct Table {
    pub relation: Arc<Relation>,
    /// The keys of the entries that stand for the whole table, and for the whole database.
    pub marker: Vec<u8>,
    pub database_marker: Vec<u8>,
    /// A hash of the table's indexes. Proxies that differ in it cannot keep each other's keys current.
    pub layout: [u8; 16],
    /// A hash of its columns.
    pub columns: [u8; 16],
    /// Each column's type, length and modifier.
    pub types: Option<Vec<(u32, i16, i32)>>,
}

pub fn database_marker(database: &str) -> Vec<u8> {
    format!("d{database}").into_bytes()
}

pub fn table_marker(database: &str, relation: &Relation) -> Vec<u8> {
    format!("t{database}\0{}\0{}", relation.schema, relation.name).into_bytes()
}

fn read_order(sql: &str) -> Result<Order, String> {
    // A direction alone is that of the primary key.
    if let Some(descending) =
        ["asc", "desc"].iter().position(|word| sql.eq_ignore_ascii_case(word)).map(|index| index == 1)
    {
        return Ok(vec![(String::new(), (descending, descending))]);
    }
    let key = |key: &Ordering| {
        let expr = key.expr();
        if expr.root().kind() != Kind::Attribute {
            return None;
        }
        Some((expr.root().name()?.to_owned(), key.direction()?))
    };
    Ordering::parse_list(sql)
        .map_err(|error| error.to_string())?
        .iter()
        .map(key)
        .collect::<Option<_>>()
        .ok_or_else(|| "an order has only plain columns".to_owned())
}

impl Declared {
    pub fn read_all(options: &Options) -> Vec<Self> {
        let (mut all, usual_ttl) = (Vec::<Self>::new(), options.duration("ttl").unwrap_or(Duration::from_secs(3600)));
        for index in options.tables("index") {
            index.require(&["table"]);
            let (limit, buffer) =
                (index.number("limit", 1..=100_000).unwrap_or(1000), index.number("buffer", 0..=100_000));
            let spec = Spec {
                columns: index.parse_list("columns", single_name).unwrap_or_default(),
                order: index.parse("order", read_order).unwrap_or_default(),
                limit,
                rows: limit + buffer.unwrap_or(0),
                ttl: index.duration("ttl").unwrap_or(usual_ttl),
            };
            match index
                .parse("table", str::parse)
                .map(|table| (all.iter().position(|declared| declared.table == table), table))
            {
                Some((Some(known), _)) => all[known].specs.push(spec),
                Some((None, table)) => all.push(Self { table, specs: vec![spec] }),
                None => {}
            }
        }
        all
    }

    /// A query for each index.
    pub fn sample_reads(&self, schema: &dyn Schema) -> Vec<String> {
        let Some(relation) = schema.table(&self.table) else { return Vec::new() };
        let sample = |spec: &Spec| {
            let columns = if spec.columns.is_empty() { &relation.primary_key } else { &spec.columns };
            let equal = columns.iter().zip(1..).map(|(column, number)| Expr::column(column).eq(Expr::bind(number)));
            let query = Select::from_source(arelay_arel::Table::from(self.table.clone()));
            equal.fold(query, Select::where_).take(1).to_sql().ok()
        };
        self.specs.iter().filter_map(sample).collect()
    }

    pub fn columns(&self) -> impl Iterator<Item = &str> {
        self.specs
            .iter()
            .flat_map(|spec| spec.columns.iter().chain(spec.order.iter().map(|(column, _)| column)))
            .map(String::as_str)
            .filter(|name| !name.is_empty())
    }

    /// The primary key's index first. None if the table cannot be cached.
    pub fn indexes(&self, database: &str, relation: &Arc<Relation>, schema: &dyn Schema) -> Option<Vec<Arc<Index>>> {
        if obstacle(self, relation).is_some() {
            return None;
        }
        let ttl = self.specs.iter().map(|spec| spec.ttl).min()?;
        let primary = Spec { columns: relation.primary_key.clone(), order: Order::new(), limit: 1, rows: 1, ttl };
        let specs: Vec<_> = [&primary]
            .into_iter()
            .chain(self.specs.iter().filter(|spec| !spec.columns.is_empty() && spec.columns != primary.columns))
            .collect();
        let mut keyed: Vec<_> = specs.iter().map(|spec| &spec.columns).collect();
        keyed.sort();
        keyed.dedup();
        let columns: Vec<_> =
            relation.columns.iter().map(|column| (&column.name, column.number, column.type_oid)).collect();
        let details = schema.details(relation);
        let described = |column: &Column| {
            let (length, modifier) = details.column(&column.name)?.described?;
            Some((column.type_oid, length, modifier))
        };
        let table = Arc::new(Table {
            types: relation.columns.iter().map(described).collect(),
            marker: table_marker(database, relation),
            database_marker: database_marker(database),
            layout: digest(serde_json::json!(keyed).to_string().as_bytes()),
            columns: digest(serde_json::json!([relation.oid, columns]).to_string().as_bytes()),
            relation: relation.clone(),
        });
        let index = |(number, spec): (usize, &Spec)| {
            let last = spec.order.last().map_or((false, false), |(_, (descending, _))| (*descending, *descending));
            let mut order: Order = spec.order.iter().filter(|(column, _)| !column.is_empty()).cloned().collect();
            order.extend(
                relation
                    .primary_key
                    .iter()
                    .filter(|key| spec.order.iter().all(|(column, _)| column != *key))
                    .map(|key| (key.clone(), last)),
            );
            let columns = spec.columns.iter().map(|name| relation.column(name).cloned()).collect::<Option<_>>()?;
            let prefix = [b"k", table.marker.as_slice(), b"\0", spec.columns.join("\0").as_bytes(), b"\0"].concat();
            Some(Arc::new(Index {
                table: table.clone(),
                columns,
                order,
                limit: spec.limit,
                rows: spec.rows,
                ttl: spec.ttl,
                is_primary: number == 0,
                prefix,
            }))
        };
        specs.into_iter().enumerate().map(index).collect()
    }
}

/// Why a table cannot be cached, if it cannot.
pub fn obstacle(declared: &Declared, relation: &Relation) -> Option<&'static str> {
    let mut keys = declared.specs.iter().flat_map(|spec| &spec.columns).chain(&relation.primary_key);
    Some(match () {
        () if !matches!(relation.kind, RelationKind::Table | RelationKind::PartitionedTable)
            || relation.schema.starts_with("pg_temp") =>
        {
            "it is not a plain table"
        }
        () if relation.kind == RelationKind::Table && !relation.children.is_empty() => {
            "its key does not hold across its child tables"
        }
        () if relation.has_row_security => "it has row-level security",
        () if relation.primary_key.is_empty() => "it has no primary key",
        () if relation.columns.len() > 800 || relation.columns.iter().any(|column| !column.has_binary_form) => {
            "a column has no binary format"
        }
        () if declared.columns().any(|name| relation.column(name).is_none()) => "it lacks a declared column",
        () if !keys.all(|name| relation.column(name).is_some_and(is_keyable)) => {
            "a key column is not an integer, text, uuid or boolean"
        }
        () => return None,
    })
}

/// Whether equal values of the column always have the same text.
pub fn is_keyable(column: &Column) -> bool {
    column.exact && matches!(column.type_oid, INT2 | INT4 | INT8 | TEXT | VARCHAR | UUID | BOOL)
}

pub fn is_integer(type_oid: u32) -> bool {
    matches!(type_oid, INT2 | INT4 | INT8)
}

/// The one spelling of a value that is compared with a column of this type. None if the server might read
/// it in another way, or not at all.
pub fn canonical(type_oid: u32, value: &Parameter) -> Option<String> {
    let is_text = |oid| matches!(oid, TEXT | VARCHAR);
    let given = if matches!(value.type_oid, 0 | UNKNOWN) { type_oid } else { value.type_oid };
    (given == type_oid || (is_integer(given) && is_integer(type_oid)) || (is_text(given) && is_text(type_oid)))
        .then_some(())?;
    // The only other type that gets here is an enum, whose label is the same in both formats.
    let given = if given >= FIRST_USER_TYPE { TEXT } else { given };
    let text = Field { type_oid: given, binary: value.binary, ..Field::default() }.decode(value.value.as_deref()?)?;
    let fits = |oid, number: i64| {
        oid == INT8 || (oid == INT4 && i32::try_from(number).is_ok()) || i16::try_from(number).is_ok()
    };
    match type_oid {
        INT2 | INT4 | INT8 => text
            .parse()
            .ok()
            .filter(|number| fits(given, *number) && fits(type_oid, *number))
            .map(|number: i64| number.to_string()),
        BOOL => ["f", "false", "t", "true"].iter().position(|word| *word == text).map(|index| (index > 1).to_string()),
        UUID => {
            let fits = |(index, byte): (usize, u8)| {
                if matches!(index, 8 | 13 | 18 | 23) { byte == b'-' } else { byte.is_ascii_hexdigit() }
            };
            (text.len() == 36 && text.bytes().enumerate().all(fits)).then(|| text.to_ascii_lowercase())
        }
        _ => (text.len() <= 1024 && !text.contains('\0')).then_some(text),
    }
}

impl Index {
    /// Indexes that differ only in their order share a key, so that one write reaches them all.
    pub fn key<'a>(&self, values: impl IntoIterator<Item = &'a String>) -> Vec<u8> {
        let mut key = Vec::with_capacity(self.prefix.len() + 24);
        key.extend_from_slice(&self.prefix);
        for value in values {
            key.extend([0].iter().chain(value.as_bytes()));
        }
        key
    }
}

impl fmt::Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} ({})",
            self.table.relation.name,
            self.columns.iter().map(|column| column.name.as_str()).collect::<Vec<_>>().join(", ")
        )
    }
}
