//! The tree of keys under the tenants, for Graphviz.

use std::fmt::Write;

use super::report::{Report, Standing};
use crate::commands::printable;

fn quoted(text: &str) -> String {
    format!("\"{}\"", printable(text).replace('\\', "\\\\").replace('"', "\\\""))
}

pub fn draw(report: &Report) -> String {
    let mut out = "digraph tenants {\n  rankdir = RL;\n  node [shape = box];\n".to_owned();
    if let Some(count) = report.count_line() {
        let _ = writeln!(out, "  label = {};", quoted(&count));
    }
    let tables: Vec<_> = report.rows.iter().filter(|row| !row.relation.is_view()).collect();
    for row in &tables {
        let style = match report.standing(row) {
            Standing::Scoped if row.owners.iter().any(|(_, ownership)| ownership.is_root) => " [style = bold]",
            Standing::Scoped => "",
            Standing::Global => " [style = dashed, xlabel = global]",
            Standing::Undecided => " [color = red, xlabel = undecided]",
        };
        let _ = writeln!(out, "  {}{style};", quoted(&row.name));
    }
    for row in &tables {
        for key in row.owners.iter().flat_map(|(_, ownership)| &ownership.keys) {
            if let Some(parent) = tables.iter().find(|parent| parent.relation.is(&key.table)) {
                let label = quoted(&key.columns.join(", "));
                let _ = writeln!(out, "  {} -> {} [label = {label}];", quoted(&row.name), quoted(&parent.name));
            }
        }
    }
    out + "}"
}
