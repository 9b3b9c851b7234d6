//! Arel's vocabulary, by name.

use std::sync::Arc;

use arelay_arel::{Cte, Expr, Kind, Lock, Node, Select, Statement, Table, TableContext, Window, functions};
use mlua::{IntoLua, Lua, Value, Variadic};

use super::value::{Arel, exprs, fault, literal, spread, text};

/// On a table, any other name is a column. `col` reaches a column that has one of these names.
pub const TABLE_WORDS: [&str; 7] = ["col", "star", "alias", "select", "project", "where", "to_sql"];

fn argument(arguments: &[Value], index: usize) -> mlua::Result<Arel> {
    Arel::of(arguments.get(index).unwrap_or(&Value::Nil))
}

/// The global `arel`.
pub fn library(lua: &Lua) -> mlua::Result<mlua::Table> {
    let (library, meta) = (lua.create_table()?, lua.create_table()?);
    let find = |lua: &Lua, (_, name): (Value, String)| {
        lua.create_function(move |_, arguments: Variadic<Value>| construct(&name, &arguments))
    };
    meta.set("__index", lua.create_function(find)?)?;
    library.set_metatable(Some(meta)).map(|()| library)
}

fn construct(name: &str, arguments: &[Value]) -> mlua::Result<Arel> {
    Ok(Arel::Expr(match name {
        "table" => {
            return Ok(Arel::Table(text(arguments, 0)?.parse::<arelay_arel::TableName>().map_err(fault)?.into()));
        }
        "parse" => return Ok(Arel::Statement(Arc::new(Statement::parse(&text(arguments, 0)?).map_err(fault)?))),
        "select" => {
            return select_word(Select::new(), "project", arguments)?.map(Arel::from).ok_or_else(|| fault(name));
        }
        "sql" => Expr::sql(&text(arguments, 0)?).map_err(fault)?,
        "column" => Expr::column(&text(arguments, 0)?),
        "value" => argument(arguments, 0)?.expr()?,
        "star" => Expr::star(),
        "bind" => Expr::bind(text(arguments, 0)?.parse().map_err(fault)?),
        "call" => functions::call(&text(arguments, 0)?, exprs(&arguments[1..])?),
        "count_all" => functions::count_all(),
        "array" => functions::array(exprs(arguments)?),
        "all_of" => Expr::all_of(exprs(arguments)?),
        "any_of" => Expr::any_of(exprs(arguments)?),
        "case" => functions::case_when(argument(arguments, 0)?.expr()?, argument(arguments, 1)?.expr()?)
            .otherwise(argument(arguments, 2)?.expr()?),
        "coalesce" | "least" | "greatest" | "row" | "cube" | "rollup" if exprs(arguments)?.is_empty() => {
            return Err(fault(format!("{name} needs arguments")));
        }
        "coalesce" => functions::coalesce(exprs(arguments)?),
        "least" => functions::least(exprs(arguments)?),
        "greatest" => functions::greatest(exprs(arguments)?),
        "row" => functions::row(exprs(arguments)?),
        "cube" => functions::cube(exprs(arguments)?),
        "rollup" => functions::rollup(exprs(arguments)?),
        _ => return Err(fault(format!("arel has no function \"{name}\""))),
    }))
}

fn expr_word(own: Expr, name: &str, arguments: &[Value]) -> mlua::Result<Option<Arel>> {
    let (first, second) = (|| argument(arguments, 0)?.expr(), || argument(arguments, 1)?.expr());
    macro_rules! by_name {
        ($arguments:tt: $($word:ident)*) => {
            $(if name == stringify!($word) {
                return Ok(Some(Arel::Expr(own.$word $arguments)));
            })*
        };
    }
    by_name!((): is_null is_not_null count count_distinct sum minimum maximum average);
    by_name!((first()?): eq not_eq gt gteq lt lteq matches does_not_match like not_like matches_regexp does_not_match_regexp);
    by_name!((first()?): is_distinct_from is_not_distinct_from concat contains contained_by overlaps any all eq_any_of filter);
    by_name!((first()?): has_key has_any_key has_all_keys get get_text get_path get_path_text);
    by_name!((exprs(arguments)?): eq_any eq_all not_eq_any not_eq_all gt_any gt_all gteq_any gteq_all lt_any lt_all);
    by_name!((exprs(arguments)?): lteq_any lteq_all matches_any matches_all does_not_match_any does_not_match_all);
    by_name!((first()?, second()?): between not_between);
    let query = || argument(arguments, 0).and_then(|query| query.select()).ok();
    Ok(Some(Arel::Expr(match name {
        "asc" => return Ok(Some(Arel::Ordering(Box::new(own.asc())))),
        "desc" => return Ok(Some(Arel::Ordering(Box::new(own.desc())))),
        "alias" => return Ok(Some(Arel::Projection(Box::new(own.alias(&text(arguments, 0)?))))),
        // The plain names are Lua's keywords.
        "and_" => own.and(first()?),
        "or_" => own.or(first()?),
        "not_" => !own,
        "in_" | "not_in" if let Some(query) = query() => {
            if name == "in_" {
                own.in_select(query)
            } else {
                own.not_in_select(query)
            }
        }
        "in_" => own.in_(exprs(arguments)?),
        "not_in" => own.not_in(exprs(arguments)?),
        "cast" => own.cast(text(arguments, 0)?.as_str()),
        "extract" => own.extract(&text(arguments, 0)?),
        "operator" => own.operator(&text(arguments, 0)?, second()?),
        "over" => {
            let window =
                exprs(arguments.get(..1).unwrap_or_default())?.into_iter().fold(Window::new(), Window::partition);
            own.over(
                spread(arguments.get(1..).unwrap_or_default())?
                    .into_iter()
                    .try_fold(window, |window, key| key.ordering().map(|key| window.order(key)))?,
            )
        }
        _ => return Ok(None),
    })))
}

/// The words that give a changed query.
pub fn select_word(own: Select, name: &str, arguments: &[Value]) -> mlua::Result<Option<Select>> {
    let first = || argument(arguments, 0);
    let projections = || spread(arguments)?.into_iter().map(Arel::projection).collect::<mlua::Result<Vec<_>>>();
    let orderings = || spread(arguments)?.into_iter().map(Arel::ordering).collect::<mlua::Result<Vec<_>>>();
    let cte = || Ok::<_, mlua::Error>(Cte::new(&text(arguments, 0)?, argument(arguments, 1)?.select()?));
    macro_rules! by_name {
        ($argument:expr => $($word:ident)*) => {
            $(if name == stringify!($word) {
                return Ok(Some(own.$word($argument)));
            })*
        };
    }
    by_name!(first()?.expr()? => on having take skip distinct_on);
    by_name!(first()?.source()? => from join left_join right_join full_join cross_join lateral_join);
    by_name!(first()?.select()? => union union_all intersect except);
    by_name!(projections()? => project reproject);
    by_name!(cte()? => with with_recursive);
    Ok(Some(match name {
        "where" => own.where_(first()?.expr()?),
        "also" => projections()?.into_iter().fold(own, Select::also),
        "order" => orderings()?.into_iter().fold(own, Select::order),
        "reorder" => own.reorder(orderings()?),
        "reverse_order" => own.reverse_order(),
        "group" => exprs(arguments)?.into_iter().fold(own, Select::group),
        "using" => own.using([text(arguments, 0)?.as_str()]),
        "distinct" => own.distinct(),
        "lock" => own.lock(Lock::update()),
        _ => return Ok(None),
    }))
}

/// The words that ask about a query.
pub fn select_question(lua: &Lua, own: &Select, name: &str) -> mlua::Result<Option<Value>> {
    Ok(Some(match name {
        "is_compound" => own.is_compound().into_lua(lua)?,
        "is_distinct" => own.is_distinct().into_lua(lua)?,
        "is_grouped" => own.is_grouped().into_lua(lua)?,
        "is_ordered" => (!own.orderings().is_empty()).into_lua(lua)?,
        "first_table" => own.first_table().map(Arel::Table).into_lua(lua)?,
        "condition" => own.condition().map(Arel::Expr).into_lua(lua)?,
        "limit" => own.limit().map(Arel::Expr).into_lua(lua)?,
        "projections" => own.projections().into_iter().map(Arel::Expr).collect::<Vec<_>>().into_lua(lua)?,
        _ => return Ok(None),
    }))
}

fn search<'a>(start: &Node<'a>, wanted: Option<&Value>) -> mlua::Result<Vec<Node<'a>>> {
    const CONTEXTS: [(&str, TableContext); 6] = [
        ("range_variable", TableContext::RangeVariable),
        ("qualifier", TableContext::Qualifier),
        ("write_target", TableContext::WriteTarget),
        ("lock_target", TableContext::LockTarget),
        ("cte_name", TableContext::CteName),
        ("object", TableContext::Object),
    ];
    let mut query = start.query();
    for pair in wanted.and_then(Value::as_table).into_iter().flat_map(|wanted| wanted.pairs::<String, Value>()) {
        let (key, value) = pair.and_then(|(key, value)| Ok((key, value.to_string()?)))?;
        let unknown = || fault(format!("unknown {key} \"{value}\""));
        query = match key.as_str() {
            "kind" => query.kind(Kind::from_name(&value).ok_or_else(unknown)?),
            "context" => query.context(CONTEXTS.iter().find(|(name, _)| *name == value).ok_or_else(unknown)?.1),
            "type" if !arelay_arel::Query::is_type_name(&value) => return Err(unknown()),
            "type" => query.filter(move |node| node.type_name() == value),
            "name" => query.filter(move |node| node.name() == Some(&value)),
            "table" => query.filter(move |node| node.table().is_some_and(|(table, _)| table == value)),
            _ => query.filter(move |node| node.attribute(&key).as_ref() == Some(&value)),
        };
    }
    Ok(query.all())
}

fn node_word(lua: &Lua, own: &Arel, name: &str, arguments: &[Value]) -> mlua::Result<Option<Value>> {
    let Some(node) = own.node() else { return Ok(None) };
    let held = |found: Node| match own {
        Arel::Statement(statement) | Arel::Node(statement, _) => Some(Arel::Node(statement.clone(), found.path())),
        _ => found.to_expr().map(Arel::Expr),
    };
    let list = |nodes: Vec<Node>| lua.create_sequence_from(nodes.into_iter().filter_map(held)).map(Value::Table);
    Ok(Some(match name {
        "kind" => node.kind().name().into_lua(lua)?,
        "type" => node.type_name().into_lua(lua)?,
        "name" => node.name().into_lua(lua)?,
        "schema" => node.schema().into_lua(lua)?,
        "alias" if arguments.is_empty() => node.alias().into_lua(lua)?,
        "attribute" => node.attribute(&text(arguments, 0)?).into_lua(lua)?,
        "value" => literal(lua, node.literal())?,
        "parameter" => node.parameter().into_lua(lua)?,
        "path" => node.path().to_string().into_lua(lua)?,
        "parent" => node.parent().and_then(held).into_lua(lua)?,
        "child_at_path" => {
            node.child_at_path(&text(arguments, 0)?.parse().map_err(fault)?).and_then(held).into_lua(lua)?
        }
        "children" => list(node.children())?,
        "arguments" => list(node.arguments())?,
        "query" => list(search(&node, arguments.first())?)?,
        "to_sql" => match node
            .to_statement()
            .map(|statement| statement.to_sql())
            .or_else(|| node.to_expr().map(|expr| expr.to_sql()))
        {
            Some(sql) => sql.map_err(fault)?.into_lua(lua)?,
            None => node.outline().to_string().into_lua(lua)?,
        },
        _ => return Ok(None),
    }))
}

/// `own:name(arguments)`.
pub fn call(lua: &Lua, own: Arel, name: &str, arguments: &[Value]) -> mlua::Result<Value> {
    if let Some(value) = node_word(lua, &own, name, arguments)? {
        return Ok(value);
    }
    let alias = |table: &Table| text(arguments, 0).map_or_else(|_| table.alias(), |name| table.alias_as(&name));
    let result = match (&own, name) {
        (Arel::Table(table), "col") => Some(Arel::Expr(table.col(&text(arguments, 0)?))),
        (Arel::Table(table), "star") => Some(Arel::Expr(table.star())),
        (Arel::Table(table), "alias") => Some(Arel::Table(alias(table))),
        (Arel::Table(table), "select") => Some(table.select().into()),
        (Arel::Table(table), "to_sql") => return table.name().to_string().into_lua(lua),
        (Arel::Source(source), "col") => Some(Arel::Expr(source.col(&text(arguments, 0)?))),
        (Arel::Ordering(key), "nulls_first") => Some(Arel::Ordering(Box::new(key.clone().nulls_first()))),
        (Arel::Ordering(key), "nulls_last") => Some(Arel::Ordering(Box::new(key.clone().nulls_last()))),
        (Arel::Ordering(key), "reverse") => Some(Arel::Ordering(Box::new(key.clone().reverse()))),
        _ => match own.select() {
            Ok(select) if name == "exists" => Some(Arel::Expr(select.exists())),
            Ok(select) if name == "alias" => Some(Arel::Source(Box::new(select.alias(&text(arguments, 0)?)))),
            Ok(select) if let Some(answer) = select_question(lua, &select, name)? => return Ok(answer),
            Ok(select) => select_word(select, name, arguments)?.map(Arel::from),
            Err(_) => own.expr().ok().map(|expr| expr_word(expr, name, arguments)).transpose()?.flatten(),
        },
    };
    result.ok_or_else(|| fault(format!("this value has no method \"{name}\"")))?.into_lua(lua)
}
