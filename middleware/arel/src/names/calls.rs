//! The functions that a statement calls, in any spelling.

use std::cell::LazyCell;

use crate::{Names, Node, Schema, Statement};

/// A name that may call a function.
pub struct Call<'a> {
    pub schema: Option<&'a str>,
    pub name: &'a str,
}

/// The fields whose names are those of columns.
#[rustfmt::skip]
const COLUMN_LISTS: &[&str] = &[
    "aliascolnames", "aliases", "attlist", "col_names", "colnames", "cols", "columns", "cycle_col_list", "fk_attrs",
    "fk_del_set_cols", "including", "keys", "pk_attrs", "search_col_list", "using_clause", "va_cols",
];

impl Statement {
    /// Its calls of the functions whose names are `wanted`. `value.name` is one too, unless that is a column.
    /// In DDL, a name that could be a function's counts as a call. A policy's own calls do not.
    pub fn calls(&self, wanted: impl Fn(&str) -> bool, schema: &dyn Schema) -> Vec<Call<'_>> {
        if !self.words_outside_lists().into_iter().any(&wanted) {
            return Vec::new();
        }
        let names = LazyCell::new(|| Names::resolve(self, schema));
        let exists = |name: &str| schema.is_unknown() || !schema.functions(None, name).is_empty();
        let is_call = |word: &Node, parent: &Node, name: &str| match parent.type_name() {
            "FuncCall" => parent.name() == Some(name) && !parent.is_real(),
            "ColumnRef" => {
                parent.name() == Some(name)
                    && parent.table().is_some()
                    && !names.column_at(&parent.path()).is_some_and(|column| column.is_column)
                    && exists(name)
            }
            "AIndirection" => exists(name),
            "ResTarget" => false,
            _ => {
                let is_comment = self.root().type_name() == "CommentStmt";
                !is_comment && !word.field().is_some_and(|field| COLUMN_LISTS.contains(&field))
            }
        };
        let mut calls = Vec::new();
        // A row of VALUES may have a call, and then each row has it.
        for word in crate::lists::ignoring(|| self.query().type_name("String").all()) {
            if let (Some(name), Some(parent)) = (word.name(), word.parent())
                && wanted(name)
                && is_call(&word, &parent, name)
            {
                calls.push(Call { schema: parent.schema(), name });
            }
        }
        calls
    }
}
