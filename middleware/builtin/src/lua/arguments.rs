//! The arguments of a call from a script. Lua drops those that a function does not take, which would drop a
//! condition from a policy, so here each one must be used.

use std::cell::Cell;

use arelay_arel::Expr;
use mlua::{Lua, Table, Value};

use super::value::{Arel, fault, spread};

/// Where the prelude keeps the last results of `gsub`.
pub const LAST_GSUB: &str = "last_gsub";

pub struct Arguments<'a> {
    word: &'a str,
    values: &'a [Value],
    /// How many of them, from the first, have been asked for.
    used: Cell<usize>,
}

impl<'a> Arguments<'a> {
    /// Runs `work`, and fails if it has left an argument unused.
    pub fn use_all<T>(
        lua: &Lua,
        word: &'a str,
        values: &'a [Value],
        work: impl FnOnce(&Self) -> mlua::Result<T>,
    ) -> mlua::Result<T> {
        let arguments = Self { word, values, used: Cell::new(0) };
        let result = work(&arguments)?;
        let (used, given) =
            (arguments.used.get(), values.iter().rposition(|value| !value.is_nil()).map_or(0, |last| last + 1));
        if given <= used || (given == used + 1 && ends_with_gsub(lua, values)?) {
            return Ok(result);
        }
        Err(fault(format!("{word} takes {used} argument{}, and was given {given}", if used == 1 { "" } else { "s" })))
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn optional(&self, index: usize) -> Option<&'a Value> {
        self.used.set(self.used.get().max(index + 1));
        self.values.get(index)
    }

    /// A nil is a null, but an argument that is left out is a mistake.
    pub fn value(&self, index: usize) -> mlua::Result<Arel> {
        Arel::of(self.optional(index).ok_or_else(|| fault(format!("{} needs argument {}", self.word, index + 1)))?)
    }

    pub fn expr(&self, index: usize) -> mlua::Result<Expr> {
        self.value(index)?.expr()
    }

    pub fn text(&self, index: usize) -> mlua::Result<String> {
        let value = self.optional(index).filter(|value| value.is_string() || value.is_integer());
        value.ok_or_else(|| fault(format!("argument {} of {} must be a string", index + 1, self.word)))?.to_string()
    }

    /// All from `index` on.
    pub fn rest(&self, index: usize) -> &'a [Value] {
        self.used.set(self.used.get().max(self.values.len()));
        self.values.get(index..).unwrap_or_default()
    }

    /// All from `index` on, where a sequence stands for its items.
    pub fn list(&self, index: usize) -> mlua::Result<Vec<Arel>> {
        spread(self.rest(index))
    }

    pub fn exprs(&self, index: usize) -> mlua::Result<Vec<Expr>> {
        self.list(index)?.into_iter().map(Arel::expr).collect()
    }

    /// One expression or more.
    pub fn some_exprs(&self) -> mlua::Result<Vec<Expr>> {
        let all = self.exprs(0)?;
        if all.is_empty() { Err(fault(format!("{} needs an argument", self.word))) } else { Ok(all) }
    }

    /// One condition or more, which must all hold.
    pub fn condition(&self) -> mlua::Result<Expr> {
        self.some_exprs().map(Expr::all_of)
    }
}

/// `f(text:gsub(...))` passes the count of matches too, which nobody means as an argument.
fn ends_with_gsub(lua: &Lua, values: &[Value]) -> mlua::Result<bool> {
    let last: Table = lua.named_registry_value(LAST_GSUB)?;
    Ok(values.ends_with(&[last.raw_get(1)?, last.raw_get(2)?]))
}

/// Fails unless a script's function has returned nothing, or only `own`.
pub fn expect_no_result(function: &str, results: &[Value], own: &Value, instead: &str) -> mlua::Result<()> {
    match results.iter().find(|result| !result.is_nil() && *result != own) {
        Some(result) => {
            Err(fault(format!("{function} returned a {}, which has no meaning there; {instead}", result.type_name())))
        }
        None => Ok(()),
    }
}
