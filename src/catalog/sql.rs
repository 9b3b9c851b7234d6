//! The text of the proxy's queries on the catalog.

use arelay_chain::OwnQuery;

/// SQL on one line, with the checksums filled in, and with operators that no search path can redirect.
pub fn qualified(sql: &str) -> String {
    let sql = sql.replace("{checksum}", &format!("\n{}", include_str!("relation_checksum.sql")));
    let sql = sql.replace("{function_checksum}", &format!("\n{}", include_str!("function_checksum.sql")));
    let lines = sql.lines().map(str::trim).filter(|line| !line.starts_with("--"));
    let words = lines.flat_map(|line| line.split(' ')).map(|word| match word {
        "=" | "<>" | ">" | "->" => format!("OPERATOR(pg_catalog.{word})"),
        _ => word.to_owned(),
    });
    words.collect::<Vec<_>>().join(" ")
}

/// For a query whose one value is JSON, as bytes. Names go both ways as UTF-8, so the client's encoding does not matter.
pub fn query(purpose: &str, sql: &str, parameters: Vec<String>) -> OwnQuery {
    OwnQuery { sql: format!("/* arelay: {purpose} */ {sql}"), parameters, formats: vec![1] }
}
