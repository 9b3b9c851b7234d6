//! Arel's vocabulary, by name.

use std::sync::Arc;

use arelay_arel::{Cte, Expr, Kind, Lock, Node, Select, Statement, Window, functions};
use mlua::{IntoLua, Lua, Value, Variadic};

use super::arguments::Arguments;
use super::rewrite::{table_of, with_values};
use super::search::search;
use super::value::{Arel, fault, literal, spread};

/// On a table, any other name is a column. `col` reaches a column that has one of these names.
pub const TABLE_WORDS: [&str; 7] = ["col", "star", "alias", "select", "project", "where", "to_sql"];

/// The commonest words, for an error to suggest from.
const FUNCTIONS: &str = "table parse select sql column value star bind call count_all array all_of any_of case \
    coalesce least greatest row cube rollup";
const METHODS: &str = "writes tables restrict replace remove add query kind type name schema table value attribute path \
    parent children arguments child_at_path to_sql eq not_eq gt gteq lt lteq in_ not_in and_ or_ not_ is_null \
    is_not_null between like matches cast alias asc desc project also where join left_join on group having order \
    reorder take skip distinct condition first_table is_select is_summary is_ordered is_grouped is_distinct";

fn suggestion(name: &str, known: &str) -> String {
    let hint = arelay_chain::nearest(name, known.split_whitespace());
    if hint.contains("did you mean") { hint } else { "; docs/lua.md lists them".to_owned() }
}

/// The global `arel`.
pub fn library(lua: &Lua) -> mlua::Result<mlua::Table> {
    let (library, meta) = (lua.create_table()?, lua.create_table()?);
    let find = |lua: &Lua, (_, name): (Value, String)| {
        lua.create_function(move |lua, values: Variadic<Value>| {
            Arguments::use_all(lua, &name, &values, |arguments| construct(&name, arguments))
        })
    };
    meta.set("__index", lua.create_function(find)?)?;
    library.set_metatable(Some(meta)).map(|()| library)
}

fn construct(name: &str, arguments: &Arguments) -> mlua::Result<Arel> {
    Ok(Arel::Expr(match name {
        "table" => {
            return Ok(Arel::Table(arguments.text(0)?.parse::<arelay_arel::TableName>().map_err(fault)?.into()));
        }
        "parse" => return Ok(Arel::Statement(Arc::new(Statement::parse(&arguments.text(0)?).map_err(fault)?))),
        "select" => {
            return select_word(Select::new(), "project", arguments)?.map(Arel::from).ok_or_else(|| fault(name));
        }
        "sql" => Expr::sql(&arguments.text(0)?).map_err(fault)?,
        "column" => Expr::column(&arguments.text(0)?),
        "value" => arguments.expr(0)?,
        "star" => Expr::star(),
        "bind" => Expr::bind(arguments.text(0)?.parse().map_err(fault)?),
        "call" => functions::call(&arguments.text(0)?, arguments.exprs(1)?),
        "count_all" => functions::count_all(),
        "array" => functions::array(arguments.exprs(0)?),
        "all_of" => Expr::all_of(arguments.exprs(0)?),
        "any_of" => Expr::any_of(arguments.exprs(0)?),
        "case" => functions::case_when(arguments.expr(0)?, arguments.expr(1)?)
            .otherwise(arguments.optional(2).map_or(Ok(Expr::null()), |value| Arel::of(value)?.expr())?),
        "coalesce" | "least" | "greatest" | "row" | "cube" | "rollup" if arguments.exprs(0)?.is_empty() => {
            return Err(fault(format!("{name} needs arguments")));
        }
        "coalesce" => functions::coalesce(arguments.exprs(0)?),
        "least" => functions::least(arguments.exprs(0)?),
        "greatest" => functions::greatest(arguments.exprs(0)?),
        "row" => functions::row(arguments.exprs(0)?),
        "cube" => functions::cube(arguments.exprs(0)?),
        "rollup" => functions::rollup(arguments.exprs(0)?),
        _ => return Err(fault(format!("arel has no function \"{name}\"{}", suggestion(name, FUNCTIONS)))),
    }))
}

fn expr_word(own: Expr, name: &str, arguments: &Arguments) -> mlua::Result<Option<Arel>> {
    let (first, second) = (|| arguments.expr(0), || arguments.expr(1));
    macro_rules! by_name {
        ($arguments:tt: $($word:ident)*) => {
            $(if name == stringify!($word) {
                return Ok(Some(Arel::Expr(own.$word $arguments)));
            })*
        };
    }
    by_name!((): is_null is_not_null count count_distinct sum minimum maximum average);
    by_name!((first()?): eq not_eq gt gteq lt lteq matches does_not_match like not_like matches_regexp does_not_match_regexp);
    by_name!((first()?): is_distinct_from is_not_distinct_from concat contains contained_by overlaps any all eq_any_of);
    by_name!((arguments.condition()?): filter);
    by_name!((first()?): has_key has_any_key has_all_keys get get_text get_path get_path_text);
    by_name!((arguments.exprs(0)?): eq_any eq_all not_eq_any not_eq_all gt_any gt_all gteq_any gteq_all lt_any lt_all);
    by_name!((arguments.exprs(0)?): lteq_any lteq_all matches_any matches_all does_not_match_any does_not_match_all);
    by_name!((first()?, second()?): between not_between);
    let query = || arguments.value(0).and_then(|query| query.select()).ok();
    Ok(Some(Arel::Expr(match name {
        "asc" => return Ok(Some(Arel::Ordering(Box::new(own.asc())))),
        "desc" => return Ok(Some(Arel::Ordering(Box::new(own.desc())))),
        "alias" => return Ok(Some(Arel::Projection(Box::new(own.alias(&arguments.text(0)?))))),
        // The plain names are Lua's keywords.
        "and_" => own.and(arguments.condition()?),
        "or_" => own.or(Expr::any_of(arguments.some_exprs()?)),
        "not_" => !own,
        "in_" | "not_in" if let Some(query) = query() => {
            if name == "in_" {
                own.in_select(query)
            } else {
                own.not_in_select(query)
            }
        }
        "in_" => own.in_(arguments.exprs(0)?),
        "not_in" => own.not_in(arguments.exprs(0)?),
        "cast" => own.cast(arguments.text(0)?.as_str()),
        "extract" => own.extract(&arguments.text(0)?),
        "operator" => own.operator(&arguments.text(0)?, second()?),
        "over" => {
            let mut window = Window::new();
            for key in spread(arguments.optional(0).cloned().as_slice())? {
                window = window.partition(key.expr()?);
            }
            for key in arguments.list(1)? {
                window = window.order(key.ordering()?);
            }
            own.over(window)
        }
        _ => return Ok(None),
    })))
}

/// The words that give a changed query.
pub fn select_word(own: Select, name: &str, arguments: &Arguments) -> mlua::Result<Option<Select>> {
    let first = || arguments.value(0);
    let projections = || arguments.list(0)?.into_iter().map(Arel::projection).collect::<mlua::Result<Vec<_>>>();
    let orderings = || arguments.list(0)?.into_iter().map(Arel::ordering).collect::<mlua::Result<Vec<_>>>();
    let cte = || Ok::<_, mlua::Error>(Cte::new(&arguments.text(0)?, arguments.value(1)?.select()?));
    macro_rules! by_name {
        ($argument:expr => $($word:ident)*) => {
            $(if name == stringify!($word) {
                return Ok(Some(own.$word($argument)));
            })*
        };
    }
    by_name!(first()?.expr()? => take skip);
    by_name!(arguments.condition()? => on having);
    by_name!(first()?.source()? => from join left_join right_join full_join cross_join lateral_join);
    by_name!(first()?.select()? => union union_all intersect except);
    by_name!(projections()? => project reproject);
    by_name!(cte()? => with with_recursive);
    Ok(Some(match name {
        "where" => own.where_(arguments.condition()?),
        "distinct_on" => arguments.some_exprs()?.into_iter().fold(own, Select::distinct_on),
        "also" => projections()?.into_iter().fold(own, Select::also),
        "order" => orderings()?.into_iter().fold(own, Select::order),
        "reorder" => own.reorder(orderings()?),
        "reverse_order" => own.reverse_order(),
        "group" => arguments.exprs(0)?.into_iter().fold(own, Select::group),
        "using" => {
            let names = (0..arguments.rest(0).len().max(1))
                .map(|index| arguments.text(index))
                .collect::<mlua::Result<Vec<_>>>()?;
            if !own.ends_with_join() {
                return Err(fault("using must follow a join"));
            }
            own.using(names.iter().map(String::as_str))
        }
        "distinct" => own.distinct(),
        "lock" => own.lock(Lock::update()),
        _ => return Ok(None),
    }))
}

/// The words that ask about a query.
pub fn select_property(lua: &Lua, own: &Select, name: &str) -> mlua::Result<Option<Value>> {
    Ok(Some(match name {
        "is_compound" => own.is_compound().into_lua(lua)?,
        "is_distinct" => own.is_distinct().into_lua(lua)?,
        "is_grouped" => own.is_grouped().into_lua(lua)?,
        "is_ordered" => (!own.orderings().is_empty()).into_lua(lua)?,
        "first_table" => own.first_table().map(Arel::Table).into_lua(lua)?,
        "condition" => own.condition().map(Arel::Expr).into_lua(lua)?,
        "limit" => own.limit().map(Arel::Expr).into_lua(lua)?,
        "offset" => own.offset().map(Arel::Expr).into_lua(lua)?,
        "projections" => own.projections().into_iter().map(Arel::Expr).collect::<Vec<_>>().into_lua(lua)?,
        _ => return Ok(None),
    }))
}

fn node_word(lua: &Lua, own: &Arel, name: &str, arguments: &Arguments) -> mlua::Result<Option<Value>> {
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
        "attribute" if node.kind() == Kind::Literal => {
            with_values(lua, &node)?.root().attribute(&arguments.text(0)?).into_lua(lua)?
        }
        "attribute" => node.attribute(&arguments.text(0)?).into_lua(lua)?,
        "value" => literal(lua, with_values(lua, &node)?.root().literal())?,
        "table" if node.kind() == Kind::Attribute => table_of(lua, own)?,
        "parameter" => node.parameter().into_lua(lua)?,
        "path" => node.path().to_string().into_lua(lua)?,
        "parent" => node.parent().and_then(held).into_lua(lua)?,
        "child_at_path" => {
            node.child_at_path(&arguments.text(0)?.parse().map_err(fault)?).and_then(held).into_lua(lua)?
        }
        "children" => list(node.children())?,
        "arguments" => list(node.arguments())?,
        "query" => list(search(&node, arguments.optional(0))?)?,
        "to_sql" => {
            let filled = with_values(lua, &node)?;
            let node = filled.root();
            match node
                .to_statement()
                .map(|statement| statement.to_sql())
                .or_else(|| node.to_expr().map(|expr| expr.to_sql()))
            {
                Some(sql) => sql.map_err(fault)?.into_lua(lua)?,
                None => node.outline().to_string().into_lua(lua)?,
            }
        }
        _ => return Ok(None),
    }))
}

/// `own:name(arguments)`.
pub fn call(lua: &Lua, own: Arel, name: &str, arguments: &Arguments) -> mlua::Result<Value> {
    if let Some(value) = node_word(lua, &own, name, arguments)? {
        return Ok(value);
    }
    let result = match (&own, name) {
        (Arel::Table(table), "col") => Some(Arel::Expr(table.col(&arguments.text(0)?))),
        (Arel::Table(table), "star") => Some(Arel::Expr(table.star())),
        (Arel::Table(table), "alias") if arguments.optional(0).is_none_or(Value::is_nil) => {
            Some(Arel::Table(table.alias()))
        }
        (Arel::Table(table), "alias") => Some(Arel::Table(table.alias_as(&arguments.text(0)?))),
        (Arel::Table(table), "select") => Some(table.select().into()),
        (Arel::Table(table), "to_sql") => return table.name().to_string().into_lua(lua),
        (Arel::Source(source), "col") => Some(Arel::Expr(source.col(&arguments.text(0)?))),
        (Arel::Ordering(key), "nulls_first") => Some(Arel::Ordering(Box::new(key.clone().nulls_first()))),
        (Arel::Ordering(key), "nulls_last") => Some(Arel::Ordering(Box::new(key.clone().nulls_last()))),
        (Arel::Ordering(key), "reverse") => Some(Arel::Ordering(Box::new(key.clone().reverse()))),
        _ => match own.select() {
            Ok(select) if name == "exists" => Some(Arel::Expr(select.exists())),
            Ok(select) if name == "alias" => Some(Arel::Source(Box::new(select.alias(&arguments.text(0)?)))),
            Ok(select) if let Some(answer) = select_property(lua, &select, name)? => return Ok(answer),
            Ok(select) => select_word(select, name, arguments)?.map(Arel::from),
            Err(_) => own.expr().ok().map(|expr| expr_word(expr, name, arguments)).transpose()?.flatten(),
        },
    };
    result
        .ok_or_else(|| fault(format!("this value has no method \"{name}\"{}", suggestion(name, METHODS))))?
        .into_lua(lua)
}
