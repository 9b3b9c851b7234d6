//! Gives a mask its column's type, where it fits that. A driver decodes by the type, and a condition needs it.

use arelay_arel::{Column, ColumnDetails, Expr, Literal, TypeCategory};

fn fits_number(text: &str, type_name: &str) -> bool {
    match type_name {
        "smallint" => text.parse::<i16>().is_ok(),
        "integer" => text.parse::<i32>().is_ok(),
        "bigint" => text.parse::<i64>().is_ok(),
        "numeric" | "real" | "double precision" | "money" => text.parse::<f64>().is_ok(),
        _ => false,
    }
}

/// Whether the server can read the text as a value of the type. For the rarer types it goes by the looks.
fn fits_text(text: &str, column: &Column, details: &ColumnDetails) -> bool {
    let is_made_of = |others: &str| {
        text.contains(|c: char| c.is_ascii_digit()) && text.chars().all(|c| c.is_ascii_digit() || others.contains(c))
    };
    match (details.category, column.type_name.as_str()) {
        (TypeCategory::Numeric, name) => fits_number(text.trim(), name),
        (TypeCategory::Boolean, _) => ["t", "f", "true", "false"].contains(&text.to_ascii_lowercase().as_str()),
        (TypeCategory::Enum, _) => details.labels.iter().any(|label| label == text),
        (TypeCategory::DateTime, _) => {
            ["epoch", "infinity", "-infinity"].contains(&text) || (text.contains(['-', ':']) && is_made_of("-:.+ TZ"))
        }
        (TypeCategory::Array, _) => text.starts_with('{') && text.ends_with('}'),
        (TypeCategory::Composite | TypeCategory::Geometric, _) => {
            text.starts_with(['(', '[', '<', '{']) && !text.contains('*')
        }
        (_, "json" | "jsonb") => serde_json::from_str::<serde_json::Value>(text).is_ok(),
        (_, "uuid") => text.replace('-', "").len() == 32 && text.chars().all(|c| c.is_ascii_hexdigit() || c == '-'),
        (_, "inet" | "cidr") => {
            text.split('/').next().is_some_and(|address| address.parse::<std::net::IpAddr>().is_ok())
        }
        (_, "bytea") => true,
        _ => text == "empty" || is_made_of("-:.,[]() "),
    }
}

/// Any value can be a string. For other types only a constant's fit can be told, so an expression keeps its own.
pub fn typed(mask: Expr, column: &Column, details: Option<&ColumnDetails>) -> Expr {
    let fits = match (mask.literal(), details) {
        (Some(Literal::Null), _) => true,
        (_, None) => false,
        // A cast to `name` would cut the value, and a mask is text already more often than not.
        (literal, Some(details)) if details.category == TypeCategory::String => match column.type_name.as_str() {
            "name" => false,
            "text" => !matches!(literal, None | Some(Literal::Text(_))),
            _ => true,
        },
        (Some(Literal::Text(text)), Some(details)) => fits_text(&text, column, details),
        (Some(number @ (Literal::Integer(_) | Literal::Decimal(_))), _) => {
            fits_number(&number.to_text().unwrap_or_default(), &column.type_name)
        }
        _ => false,
    };
    if fits { mask.cast(column.sql_type()) } else { mask }
}
