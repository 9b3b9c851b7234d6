//! Literal values, and the record of which ones were read.
//!
//! A cached rewrite is reused for statements that differ only in their literals. That is right unless
//! the rewrite looked at a value, so every way to see one passes through [`note_read`].

use std::cell::RefCell;

use pg_query::protobuf::{self as pg, a_const::Val};

use crate::tree::{self, Child};

/// The value of a constant in a statement.
#[derive(Clone, Debug, PartialEq)]
pub enum Literal {
    Null,
    Boolean(bool),
    Integer(i64),
    /// A number with a fraction, or one too large for `i64`, as it was written.
    Decimal(String),
    Text(String),
    /// `b101` or `x1f`.
    Bits(String),
}

impl Literal {
    /// The value as PostgreSQL would take it in text form. A null has none.
    pub fn to_text(&self) -> Option<String> {
        match self {
            Self::Null => None,
            Self::Boolean(value) => Some(value.to_string()),
            Self::Integer(value) => Some(value.to_string()),
            Self::Decimal(text) | Self::Text(text) | Self::Bits(text) => Some(text.clone()),
        }
    }
}

thread_local! {
    static READS: RefCell<Option<Vec<i32>>> = const { RefCell::new(None) };
}

/// Runs `work`, and returns the locations of the literals whose values it saw.
pub fn watch_literals<T>(work: impl FnOnce() -> T) -> (T, Vec<i32>) {
    struct Restore(Option<Vec<i32>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            READS.set(self.0.take());
        }
    }
    let _outer = Restore(READS.replace(Some(Vec::new())));
    let result = work();
    (result, READS.take().unwrap_or_default())
}

pub(crate) fn note_read(constant: &pg::AConst) {
    if constant.location != -1 {
        READS.with_borrow_mut(|reads| reads.as_mut().map(|reads| reads.push(constant.location)));
    }
}

/// For operations that reveal every value in a tree, such as printing it.
pub(crate) fn note_all_read(node: &impl Child) {
    if let Some(tree) = node.tree() {
        crate::lists::note_look_in(tree);
    }
    if READS.with_borrow(Option::is_some) {
        tree::walk(node, &mut |tree| {
            if let Some(constant) = tree.get() {
                note_read(constant);
            }
        });
    }
}

pub(crate) fn read(constant: &pg::AConst) -> Literal {
    note_read(constant);
    peek(constant)
}

/// The value, for callers that hand its location on with it.
pub(crate) fn peek(constant: &pg::AConst) -> Literal {
    match &constant.val {
        None => Literal::Null,
        Some(Val::Ival(value)) => Literal::Integer(value.ival.into()),
        Some(Val::Fval(value)) => {
            value.fval.parse().map_or_else(|_| Literal::Decimal(value.fval.clone()), Literal::Integer)
        }
        Some(Val::Boolval(value)) => Literal::Boolean(value.boolval),
        Some(Val::Sval(value)) => Literal::Text(value.sval.clone()),
        Some(Val::Bsval(value)) => Literal::Bits(value.bsval.clone()),
    }
}

pub(crate) fn text_of(value: &Val) -> String {
    match value {
        Val::Ival(value) => value.ival.to_string(),
        Val::Fval(value) => value.fval.clone(),
        Val::Boolval(value) => value.boolval.to_string(),
        Val::Sval(value) => value.sval.clone(),
        Val::Bsval(value) => value.bsval.clone(),
    }
}

/// Appends `value` as a string constant that reads the same whatever `standard_conforming_strings` is.
pub fn quote_literal(value: &str, out: &mut String) {
    out.push_str(if value.contains('\\') { "E'" } else { "'" });
    for character in value.chars() {
        if matches!(character, '\'' | '\\') {
            out.push(character);
        }
        out.push(character);
    }
    out.push('\'');
}

/// `name` as a quoted identifier.
pub fn quote_identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
