//! `Display` gives SQL. It cannot fail, so where `to_sql` would, it gives the reason, as text that is not valid SQL.

use std::fmt;

use crate::{Delete, Expr, Insert, Merge, Select, Statement, Table, Update};

macro_rules! displays {
    ($($type:ty),*) => {$(
        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.to_sql() {
                    Ok(sql) => f.write_str(&sql),
                    Err(error) => write!(f, "<no SQL: {error}>"),
                }
            }
        }
    )*};
}

displays!(Expr, Select, Insert, Update, Delete, Merge, Statement);

/// As it stands in FROM.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let query = self.select().to_string();
        f.write_str(query.strip_prefix("SELECT * FROM ").unwrap_or(&query))
    }
}
