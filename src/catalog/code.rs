//! The queries for a database's [`Code`].

use std::sync::LazyLock;

use arelay_chain::OwnQuery;
use arelay_chain::host::{Code, CodeObject};
use serde::Deserialize;

use super::sql::{qualified, query};

static READ: LazyLock<String> = LazyLock::new(|| {
    let checksum = checksum_with("ARRAY(SELECT id FROM objects WHERE kind = 'type')");
    qualified(&include_str!("code.sql").replace("{code_checksum}", &checksum))
});

#[derive(Deserialize)]
pub struct Reply {
    pub checksum: Option<i64>,
    pub objects: Vec<CodeObject>,
}

fn array(items: impl Iterator<Item = impl ToString>) -> String {
    format!("{{{}}}", items.map(|item| item.to_string()).collect::<Vec<_>>().join(","))
}

fn checksum_with(types: &str) -> String {
    format!("\n{}", include_str!("code_checksum.sql").replace("{types}", types))
}

pub fn read() -> OwnQuery {
    query("code", &READ, vec![array(Code::clean_functions()), array(Code::stable_runners())])
}

/// An expression for the checksum that `code` has now.
pub fn checksum(code: &Code) -> String {
    checksum_with(&format!("'{}'::pg_catalog.oid[]", array(code.types())))
}
