//! Arel's values, as a script holds them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arelay_arel::{Expr, Fragment, Literal, Node, Ordering, Path, Projection, Select, Source, Statement, Table};
use mlua::{AnyUserData, IntoLua, Lua, MetaMethod, UserData, UserDataMethods, Value, Variadic};

use super::arguments::Arguments;
use super::sandbox::Meter;
use super::words;

#[derive(Clone)]
pub enum Arel {
    Expr(Expr),
    Ordering(Box<Ordering>),
    Projection(Box<Projection>),
    Table(Table),
    Source(Box<Source>),
    Statement(Arc<Statement>),
    /// A node of a statement as that was when the node was found.
    Node(Arc<Statement>, Path),
}

/// Lua's own errors call a value by this type's name.
struct Sql {
    value: Arel,
    nodes: usize,
    meter: Arc<Meter>,
}

impl Drop for Sql {
    fn drop(&mut self) {
        self.meter.nodes.fetch_sub(self.nodes, Relaxed);
    }
}

pub fn fault(error: impl std::fmt::Display) -> mlua::Error {
    mlua::Error::runtime(error)
}

impl IntoLua for Arel {
    fn into_lua(self, lua: &Lua) -> mlua::Result<Value> {
        let nodes = arelay_arel::lists::ignoring(|| self.weight())?;
        let meter = Meter::of(lua)?;
        meter.hold(lua, nodes)?;
        lua.create_userdata(Sql { value: self, nodes, meter }).map(Value::UserData)
    }
}

impl Arel {
    /// In nodes.
    fn weight(&self) -> mlua::Result<usize> {
        Ok(match self {
            Self::Node(_, path) => 1 + path.to_string().len() / 100,
            Self::Table(_) => 1,
            Self::Expr(expr) => expr.root().size() + expr.root().text_bytes() / 400,
            Self::Statement(statement) => statement.root().size() + statement.root().text_bytes() / 400,
            other => other.clone().fragment()?.root().size(),
        })
    }
}

impl From<Select> for Arel {
    fn from(select: Select) -> Self {
        Self::Statement(Arc::new(select.into()))
    }
}

impl Arel {
    /// Lua's own values become quoted constants, and a sequence becomes an array.
    pub fn of(value: &Value) -> mlua::Result<Self> {
        Ok(Self::Expr(match value {
            Value::UserData(data) => return Ok(data.borrow::<Sql>()?.value.clone()),
            Value::Nil => Expr::null(),
            Value::Boolean(flag) => (*flag).into(),
            Value::Integer(number) => (*number).into(),
            Value::Number(number) => (*number).into(),
            Value::String(text) => text.to_str()?.to_owned().into(),
            Value::Table(_) => arelay_arel::functions::array(exprs(std::slice::from_ref(value))?),
            other => return Err(fault(format!("a {} cannot be put into SQL", other.type_name()))),
        }))
    }

    pub fn node(&self) -> Option<Node<'_>> {
        match self {
            Self::Expr(expr) => Some(expr.root()),
            Self::Statement(statement) => Some(statement.root()),
            Self::Node(statement, path) => statement.child_at_path(path),
            _ => None,
        }
    }

    fn is_same(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Expr(own), Self::Expr(other)) if own.same_as(other))
    }

    pub fn expr(self) -> mlua::Result<Expr> {
        match self {
            Self::Expr(expr) => Ok(expr),
            other => other
                .node()
                .and_then(|node| node.to_expr())
                .or_else(|| other.select().ok().map(Expr::from))
                .ok_or_else(|| fault("expected an expression")),
        }
    }

    pub fn select(&self) -> mlua::Result<Select> {
        match self {
            Self::Table(table) => Ok(table.select()),
            other => other
                .node()
                .and_then(|node| node.to_statement())
                .ok_or_else(|| fault("expected a query"))?
                .try_into()
                .map_err(fault),
        }
    }

    pub fn source(self) -> mlua::Result<Source> {
        match self {
            Self::Table(table) => Ok(table.into()),
            Self::Source(source) => Ok(*source),
            _ => Err(fault("expected a table, or a query with an alias")),
        }
    }

    pub fn ordering(self) -> mlua::Result<Ordering> {
        if let Self::Ordering(ordering) = self { Ok(*ordering) } else { self.expr().map(Ordering::from) }
    }

    pub fn projection(self) -> mlua::Result<Projection> {
        if let Self::Projection(projection) = self { Ok(*projection) } else { self.expr().map(Projection::from) }
    }

    pub fn fragment(self) -> mlua::Result<Fragment> {
        Ok(match self {
            Self::Ordering(ordering) => (*ordering).into(),
            Self::Projection(projection) => (*projection).into(),
            Self::Table(_) | Self::Source(_) => self.source()?.into(),
            other => other.node().ok_or_else(|| fault("the node is gone"))?.to_fragment(),
        })
    }
}

/// Reading a table as a list stops at its first nil, and skips its named items.
pub fn check_sequence(table: &mlua::Table) -> mlua::Result<()> {
    if table.pairs::<Value, Value>().count() == table.sequence_values::<Value>().count() {
        return Ok(());
    }
    Err(fault("a list cannot have a nil or a named item; arel.value(nil) is a null"))
}

/// Arguments, where a sequence stands for its items.
pub fn spread(values: &[Value]) -> mlua::Result<Vec<Arel>> {
    let item = |value: Value| if value.is_table() { Err(fault("a list cannot hold a list")) } else { Arel::of(&value) };
    let items = values.iter().flat_map(|value| match value {
        Value::Table(items) if let Err(error) = check_sequence(items) => vec![Err(error)],
        Value::Table(items) => items.sequence_values().collect(),
        other => vec![Ok(other.clone())],
    });
    let mut nodes = 0;
    // One large value many times over would be copied before any limit saw it.
    let bounded = |value: Arel| {
        nodes += value.node().map_or(1, |node| arelay_arel::lists::ignoring(|| node.size()));
        if nodes > 250_000 { Err(fault("the list is too large")) } else { Ok(value) }
    };
    items.map(|value| item(value?)).scan(bounded, |bounded, value| Some(value.and_then(bounded))).collect()
}

fn exprs(values: &[Value]) -> mlua::Result<Vec<Expr>> {
    spread(values)?.into_iter().map(Arel::expr).collect()
}

pub fn literal(lua: &Lua, literal: Option<Literal>) -> mlua::Result<Value> {
    match literal {
        Some(Literal::Boolean(flag)) => flag.into_lua(lua),
        Some(Literal::Integer(number)) => number.into_lua(lua),
        other => other.and_then(|literal| literal.to_text()).into_lua(lua),
    }
}

impl UserData for Sql {
    fn add_methods<M: UserDataMethods<Self>>(methods: &mut M) {
        methods.add_meta_function(MetaMethod::Index, |lua, (object, name): (AnyUserData, String)| {
            // `posts.id` is a column, as `posts[:id]` is in Arel.
            if let Arel::Table(table) = &object.borrow::<Sql>()?.value
                && !words::TABLE_WORDS.contains(&name.as_str())
            {
                return Arel::Expr(table.col(&name)).into_lua(lua);
            }
            let method = move |lua: &Lua, (own, rest): (Value, Variadic<Value>)| {
                let value = object.borrow::<Sql>()?.value.clone();
                // With a dot, the first argument would take the object's place.
                let is_own = own.as_userdata().is_some_and(|own| *own == object)
                    || (own.is_userdata() && Arel::of(&own)?.is_same(&value));
                if !is_own {
                    return Err(fault(format!("{name} is a method: call it with a colon, as in value:{name}(...)")));
                }
                Arguments::use_all(lua, &name, &rest, |arguments| words::call(lua, value, &name, arguments))
            };
            lua.create_function(method).map(Value::Function)
        });
        methods.add_meta_method(MetaMethod::ToString, |lua, held, ()| {
            Arguments::use_all(lua, "tostring", &[], |none| words::call(lua, held.value.clone(), "to_sql", none))
        });
        methods.add_meta_method(MetaMethod::Unm, |_, held, ()| Ok(Arel::Expr(-held.value.clone().expr()?)));
        // Lua makes a boolean of whatever a comparison gives, and turns `a > b` into `b < a`.
        for method in [MetaMethod::Lt, MetaMethod::Le] {
            methods.add_meta_function(method, |_, _: (Value, Value)| -> mlua::Result<bool> {
                Err(fault("<, <=, > and >= cannot build SQL; write a:lt(b), a:lteq(b), a:gt(b) or a:gteq(b)"))
            });
        }
        let operators = [
            (MetaMethod::Add, "+"),
            (MetaMethod::Sub, "-"),
            (MetaMethod::Mul, "*"),
            (MetaMethod::Div, "/"),
            (MetaMethod::Mod, "%"),
            (MetaMethod::Concat, "||"),
        ];
        for (method, operator) in operators {
            methods.add_meta_function(method, move |_, (left, right): (Value, Value)| {
                Ok(Arel::Expr(Arel::of(&left)?.expr()?.operator(operator, Arel::of(&right)?.expr()?)))
            });
        }
    }
}
