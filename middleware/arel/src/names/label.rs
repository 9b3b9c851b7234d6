//! The name that PostgreSQL gives a result column that has no `AS`.

use pg_query::NodeEnum;
use pg_query::protobuf as pg;

use crate::tree::{self, words};

pub(crate) fn label(node: &pg::Node) -> String {
    figure(node).map_or_else(|| "?column?".to_owned(), |(name, _)| name)
}

/// The name, and whether it is good enough to win over that of a cast or a `CASE` around it.
fn figure(node: &pg::Node) -> Option<(String, bool)> {
    let inner = |node: &Option<Box<pg::Node>>| node.as_deref().and_then(figure);
    let enumerated = |name: &str, prefix: &str| name.trim_start_matches(prefix).to_ascii_lowercase();
    let name = match node.node.as_ref()? {
        NodeEnum::ColumnRef(column) => words(&column.fields).next_back()?.to_owned(),
        NodeEnum::AIndirection(access) => match words(&access.indirection).next_back() {
            Some(field) => field.to_owned(),
            None => return inner(&access.arg),
        },
        NodeEnum::FuncCall(call) => words(&call.funcname).next_back()?.to_owned(),
        NodeEnum::AExpr(operator) if operator.kind() == pg::AExprKind::AexprNullif => "nullif".to_owned(),
        NodeEnum::TypeCast(cast) => {
            let of_type = || Some((words(&cast.type_name.as_ref()?.names).next_back()?.to_owned(), false));
            return inner(&cast.arg).filter(|(_, good)| *good).or_else(of_type);
        }
        NodeEnum::CollateClause(collate) => return inner(&collate.arg),
        NodeEnum::CaseExpr(case) => {
            return inner(&case.defresult).filter(|(_, good)| *good).or_else(|| Some(("case".to_owned(), false)));
        }
        NodeEnum::SubLink(link) => match link.sub_link_type() {
            pg::SubLinkType::ExistsSublink => "exists".to_owned(),
            pg::SubLinkType::ArraySublink => "array".to_owned(),
            pg::SubLinkType::ExprSublink => first_column(tree::get(link.subselect.as_deref()?)?)?,
            _ => return None,
        },
        NodeEnum::GroupingFunc(_) => "grouping".to_owned(),
        NodeEnum::MergeSupportFunc(_) => "merge_action".to_owned(),
        NodeEnum::AArrayExpr(_) => "array".to_owned(),
        NodeEnum::RowExpr(_) => "row".to_owned(),
        NodeEnum::CoalesceExpr(_) => "coalesce".to_owned(),
        NodeEnum::MinMaxExpr(extreme) => enumerated(extreme.op().as_str_name(), "IS_"),
        NodeEnum::SqlvalueFunction(call) => enumerated(call.op().as_str_name().trim_end_matches("_N"), "SVFOP_"),
        NodeEnum::XmlExpr(xml) if xml.op() != pg::XmlExprOp::IsDocument => enumerated(xml.op().as_str_name(), "IS_"),
        NodeEnum::XmlSerialize(_) => "xmlserialize".to_owned(),
        NodeEnum::JsonParseExpr(_) => "json".to_owned(),
        NodeEnum::JsonScalarExpr(_) => "json_scalar".to_owned(),
        NodeEnum::JsonSerializeExpr(_) => "json_serialize".to_owned(),
        NodeEnum::JsonObjectConstructor(_) => "json_object".to_owned(),
        NodeEnum::JsonArrayConstructor(_) | NodeEnum::JsonArrayQueryConstructor(_) => "json_array".to_owned(),
        NodeEnum::JsonObjectAgg(_) => "json_objectagg".to_owned(),
        NodeEnum::JsonArrayAgg(_) => "json_arrayagg".to_owned(),
        NodeEnum::JsonFuncExpr(call) => enumerated(call.op().as_str_name().trim_end_matches("_OP"), ""),
        _ => return None,
    };
    Some((name, true))
}

fn first_column(mut select: &pg::SelectStmt) -> Option<String> {
    while let Some(left) = &select.larg {
        select = left;
    }
    let Some(target) = tree::all::<pg::ResTarget>(&select.target_list).next() else {
        return Some("column1".to_owned());
    };
    Some(if target.name.is_empty() { label(target.val.as_deref()?) } else { target.name.clone() })
}
