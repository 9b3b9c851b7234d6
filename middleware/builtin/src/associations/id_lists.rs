//! `arelay.add`, `remove`, `replace` and `clear`.
//!
//! Each becomes one expression over the column. PostgreSQL evaluates that again on the newest row when an
//! UPDATE has waited for another, so no change is lost.

use arelay_arel::functions::{array, call};
use arelay_arel::{Edits, Expr, Names, Node, Refers, Select, Source, Type};
use arelay_chain::{Context, Refusal};

/// The ids of an array for which `keep` holds: each once, in their order, without nulls.
fn filtered(ids: Expr, keep: impl FnOnce(Expr) -> Expr) -> Expr {
    let each = Source::function(call("pg_catalog.unnest", [ids]), "arelay_ids")
        .with_ordinality()
        .columns(["arelay_id", "arelay_place"]);
    let (id, place) = (each.col("arelay_id"), each.col("arelay_place"));
    Select::new().project([&id]).from(each).where_(keep(id.clone())).group(id).order(place.minimum()).to_array()
}

fn distinct(ids: Expr) -> Expr {
    filtered(ids, Expr::is_not_null)
}

pub fn without(ids: Expr, removed: Expr) -> Expr {
    filtered(ids, |id| !id.eq_any_of(distinct(removed)))
}

/// The ids in a string that is one id, or an array of them. The string is not read, so all make one shape.
fn as_ids(text: Expr, array_type: &Type) -> Expr {
    Expr::from("{").concat(call("pg_catalog.btrim", [text, "{} ".into()])).concat("}").cast(array_type)
}

pub fn replace_call(function: &Node, names: &Names, edits: &mut Edits, context: &mut Context) -> Result<(), Refusal> {
    let verb = function.name().unwrap_or_default().to_owned();
    let column = function.arguments().first().and_then(|first| match &names.column_at(&first.path())?.refers {
        Refers::Column(id, name) => names.tables.get(*id)?.relation.as_ref()?.column(name),
        _ => None,
    });
    let usage = || {
        Refusal::invalid(format!("arelay.{verb} takes an array column, and then ids"))
            .hint("Write SET tag_ids = arelay.add(tag_ids, 1, 2).")
    };
    let column = column.filter(|column| column.type_name.ends_with("[]")).ok_or_else(usage)?;
    // An id of another type, such as text, may itself start with a brace.
    let takes_arrays = ["smallint[]", "integer[]", "bigint[]", "numeric[]", "uuid[]"].contains(&&*column.type_name);
    if let ([_, only], true) = (function.arguments().as_slice(), takes_arrays)
        && let Some(number) = only.parameter()
    {
        context.accept_array(number, column.type_oid);
    }
    let array_type = column.sql_type();
    edits.replace(&function.path(), move |function| {
        let mut arguments = function.root().arguments().into_iter().filter_map(|argument| argument.to_expr());
        // An argument may itself be an array; unnest flattens that.
        let own = arguments.next().unwrap_or_else(Expr::null);
        let is_text = |id: &Expr| takes_arrays && id.is_untyped() && !id.has_parameters() && !id.is_null_literal();
        let arguments: Vec<_> = arguments.collect();
        let given = match arguments.iter().any(is_text) {
            false => array(arguments).cast(&array_type),
            true => {
                let ids = |id: Expr| {
                    if is_text(&id) { as_ids(id, &array_type) } else { distinct(array([id]).cast(&array_type)) }
                };
                arguments.into_iter().map(ids).reduce(Expr::concat).unwrap_or_else(Expr::null)
            }
        };
        match verb.as_str() {
            "add" => distinct(call("pg_catalog.array_cat", [own, distinct(given)])),
            "remove" => without(own, given),
            "replace" => distinct(given),
            _ => Expr::from("{}").cast(array_type),
        }
    });
    Ok(())
}
