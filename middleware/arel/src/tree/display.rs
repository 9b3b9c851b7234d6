//! Pictures of a tree: an indented outline, and Graphviz.

use std::fmt::{self, Write};

use pg_query::protobuf as pg;

use super::node::attributes;
use super::{Node, Tree};

/// A tree printed one node to a line. The labels on the left spell each node's path.
pub struct Outline<'a>(&'a dyn Tree);

impl<'a> Node<'a> {
    pub fn outline(&self) -> Outline<'a> {
        crate::lists::note_look_in(self.tree());
        Outline(self.tree())
    }

    /// The tree in Graphviz's `dot` language.
    pub fn to_dot(&self) -> String {
        fn draw(tree: &dyn Tree, next: &mut usize, out: &mut String) {
            let id = *next;
            *next += 1;
            let text = label(tree).replace('\\', "\\\\").replace('"', "\\\"");
            let _ = writeln!(out, "  n{id} [label=\"{text}\"];");
            tree.children(&mut |step, child| {
                let _ = writeln!(out, "  n{id} -> n{next} [label=\"{step}\"];");
                draw(child, next, out);
            });
        }
        crate::lists::note_look_in(self.tree());
        let mut out = String::from("digraph statement {\n  node [shape=box];\n");
        draw(self.tree(), &mut 0, &mut out);
        out + "}\n"
    }
}

impl fmt::Display for Outline<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn draw(tree: &dyn Tree, depth: usize, out: &mut String) {
            let _ = writeln!(out, "{}", label(tree));
            tree.children(&mut |step, child| {
                let _ = write!(out, "{:indent$}{step}: ", "", indent = 2 * (depth + 1));
                draw(child, depth + 1, out);
            });
        }
        let mut out = String::new();
        draw(self.0, 0, &mut out);
        f.write_str(&out)
    }
}

/// Values that nearly every node of a type has, and that would hide the ones that matter.
const USUAL: [(&str, &str); 8] = [
    ("op", "SETOP_NONE"),
    ("limit_option", "LIMIT_OPTION_DEFAULT"),
    ("inh", "true"),
    ("relpersistence", "p"),
    ("kind", "AEXPR_OP"),
    ("funcformat", "COERCE_EXPLICIT_CALL"),
    ("typemod", "-1"),
    ("sortby_nulls", "SORTBY_NULLS_DEFAULT"),
];

fn label(tree: &dyn Tree) -> String {
    if let Some(word) = tree.get::<pg::String>() {
        return format!("{:?}", word.sval);
    }
    let mut label = tree.kind().to_owned();
    for (name, value) in attributes(tree) {
        if !USUAL.contains(&(name, &value)) {
            let _ = write!(label, " {name}={value:?}");
        }
    }
    label
}
