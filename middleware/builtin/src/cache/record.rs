//! A whole row as one text value, so that a RETURNING can give both formats of each column in any protocol.

use arelay_arel::functions::{call, case_when, coalesce, row};
use arelay_arel::{Column, Details, Expr, Relation, Select, Source, Table, TypeCategory};
use arelay_chain::{Row, types::*};

/// A row that takes more than this as it is stored is not sent.
const LARGEST_ROW: i64 = 8 << 10;

/// The first OID that is not built in. Such a type may hold another that has no binary format, and asking
/// for that would fail the client's write.
pub const FIRST_USER_TYPE: u32 = 16_384;

/// An expression over some columns of `rows`, in which one that has just been dropped or renamed is null. Naming it
/// plainly would fail the client's write. The server looks for a name in the outer query if the inner one lacks it.
pub fn over_columns<'a>(rows: Source, names: impl IntoIterator<Item = &'a String>, query: Select) -> Expr {
    let absent = Select::new().project(names.into_iter().map(|name| Expr::null().alias(name)));
    Select::new().project([Expr::from(query.from(rows))]).from(absent.alias("arelay_absent")).into()
}

/// As [`over_columns`], for the row that is written.
pub fn over_row<'a>(table: &Table, names: impl IntoIterator<Item = &'a String>, value: Expr) -> Expr {
    over_columns(Select::new().project([table.star()]).alias("arelay_row"), names, Select::new().project([value]))
}

/// The row's binary format in hex, then its text format. It is null for a large row.
pub fn expression(table: &Table, relation: &Relation, details: &Details) -> Option<Expr> {
    let is_plain =
        |column: &Column| column.type_oid < FIRST_USER_TYPE || details.category(&column.name) == TypeCategory::Enum;
    if !relation.columns.iter().all(is_plain) {
        return None;
    }
    let whole = row([table.star()]);
    let binary = call("pg_catalog.encode", [call("pg_catalog.record_send", [whole.clone()]), "hex".into()]);
    let both = call("pg_catalog.concat", [binary, whole]);
    // The size of the whole row could be had only by fetching its large values.
    let varying = relation.columns.iter().filter(|column| !is_comparable(column.type_oid)).map(|column| &column.name);
    let size = |name: &String| coalesce([call("pg_catalog.pg_column_size", [Expr::column(name)]), 0.into()]);
    Some(match varying.clone().map(size).reduce(|sum, size| sum + size) {
        Some(size) => case_when(over_row(table, varying, size).lt(LARGEST_ROW), both).end(),
        None => both,
    })
}

/// Whether the type has a fixed size, and its binary format sorts as a number.
pub fn is_comparable(type_oid: u32) -> bool {
    const DATE: u32 = 1082;
    const TIME: u32 = 1083;
    const TIMESTAMP: u32 = 1114;
    const TIMESTAMPTZ: u32 = 1184;
    matches!(type_oid, BOOL | UUID | INT2 | INT4 | INT8 | DATE | TIME | TIMESTAMP | TIMESTAMPTZ)
}

/// The values of an [`expression`]: each as text, and then each as binary. None if the table has other columns by now.
pub fn read(value: &[u8], columns: &[Column]) -> Option<Row> {
    let (hex, text) = value.split_at(value.iter().position(|byte| *byte == b'(')?);
    let mut values = texts(text.strip_prefix(b"(")?.strip_suffix(b")")?);
    let byte = |digits: &[u8]| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok();
    let binary: Vec<_> = hex.chunks(2).map(byte).collect::<Option<_>>()?;
    // After the number of columns, each has its type and its length.
    let mut rest = binary.get(4..)?;
    for column in columns {
        let head = rest.split_off(..8)?;
        // A domain has its own OID there.
        let type_oid = u32::from_be_bytes(*head.first_chunk()?);
        if type_oid != column.type_oid && type_oid <= 9999 {
            return None;
        }
        let length = usize::try_from(i32::from_be_bytes(*head.last_chunk()?));
        values.push(length.map_or(Some(None), |length| rest.split_off(..length).map(|value| Some(value.to_vec())))?);
    }
    (rest.is_empty() && values.len() == 2 * columns.len()).then_some(values)
}

/// A null is nothing at all. Inside quotes, a quote or a backslash is doubled.
fn texts(record: &[u8]) -> Row {
    let (mut values, mut value, mut quoted, mut bytes) = (Row::new(), None::<Vec<u8>>, false, record.iter().peekable());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' | b'\\' if quoted && bytes.next_if_eq(&byte).is_some() => value.get_or_insert_default().push(*byte),
            b'"' => (quoted, _) = (!quoted, value.get_or_insert_default()),
            b',' if !quoted => values.push(value.take()),
            _ => value.get_or_insert_default().push(*byte),
        }
    }
    values.push(value);
    values
}
