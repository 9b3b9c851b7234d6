//! Hides from the deparser what it would print wrongly. It leaves many names without the quotes that they
//! need, so they go through it as plain words and are put back afterwards.

use pg_query::protobuf::{self as pg, a_const::Val};

use crate::tree::{self, Tree, words};
use crate::{Expr, Lexer, Strings, TokenKind, Type, quote_identifier, quote_literal};

/// What is disguised. The tree holds some of its syntax as text too, which the deparser must see, so
/// the wider reaches are tried only if the narrower fail.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Reach {
    /// Names with capitals, spaces and the like.
    Spellings,
    /// Names that are keywords.
    Keywords,
    /// The names and values of options.
    Options,
}

impl Reach {
    pub const ALL: [Self; 3] = [Self::Spellings, Self::Keywords, Self::Options];
}

pub(super) struct Disguises {
    reach: Reach,
    /// Starts each disguise, and no text of the statement.
    prefix: String,
    texts: Vec<String>,
    /// The places in `texts` of those that are SQL, and no name.
    raw: Vec<usize>,
}

fn is_plain(name: &str) -> bool {
    let is_letter = |byte: u8| byte.is_ascii_lowercase() || byte == b'_';
    name.bytes().next().is_some_and(is_letter) && name.bytes().all(|byte| is_letter(byte) || byte.is_ascii_digit())
}

fn is_operator(name: &str) -> bool {
    name.bytes().all(|byte| b"+-*/<>=~!@#%^&|`?".contains(&byte))
}

fn is_reserved(name: &str) -> bool {
    let tokens = pg_query::scan(name).map(|scanned| scanned.tokens).unwrap_or_default();
    tokens.first().is_some_and(|token| token.keyword_kind > pg::KeywordKind::UnreservedKeyword as i32)
}

/// Whether the field holds syntax or a value, whatever its text.
fn holds_no_name(tree: &dyn Tree, field: &str) -> bool {
    let is_builtin = |name: &[pg::Node]| words(name).next() == Some("pg_catalog");
    match (tree.kind(), field) {
        ("Float" | "BitString", _) | ("CreatePolicyStmt", "cmd_name") | ("AccessPriv", "priv_name") => true,
        ("AExpr", "name") => tree.get::<pg::AExpr>().is_some_and(|operator| operator.name.len() == 1),
        ("TypeName", "names") => tree.get::<pg::TypeName>().is_some_and(|name| is_builtin(&name.names)),
        ("FuncCall", "funcname") => tree.get::<pg::FuncCall>().is_some_and(|call| is_builtin(&call.funcname)),
        ("VariableSetStmt", "name") => {
            tree.get::<pg::VariableSetStmt>().is_some_and(|set| set.kind() == pg::VariableSetKind::VarSetMulti)
        }
        _ => false,
    }
}

impl Disguises {
    pub fn put_on(node: &pg::Node, reach: Reach) -> (pg::Node, Self) {
        let mut prefix = "arelay_name_".to_owned();
        tree::walk(node, &mut |tree| {
            tree.attributes(&mut |_, text| {
                while text.starts_with(&prefix) {
                    prefix.push('x');
                }
            });
        });
        let (mut disguised, mut disguises) = (node.clone(), Self { reach, prefix, texts: Vec::new(), raw: Vec::new() });
        if let Some(root) = tree::Child::tree_mut(&mut disguised) {
            disguises.visit(root);
        }
        (disguised, disguises)
    }

    fn visit(&mut self, tree: &mut dyn Tree) {
        if let Some(cast) = tree.get_mut::<pg::TypeCast>() {
            self.hide_truth(cast);
        }
        if let Some(change) = tree
            .get_mut::<pg::AlterTableCmd>()
            .filter(|change| change.subtype() == pg::AlterTableType::AtAlterColumnType)
            && let Some(column) = change.def.as_deref_mut().and_then(tree::get_mut::<pg::ColumnDef>)
        {
            self.hide_collation(column);
        }
        let mut fields = Vec::new();
        tree.attributes(&mut |field, _| fields.push(field));
        tree.children(&mut |step, _| {
            if let std::borrow::Cow::Borrowed(field) = step.field
                && fields.last() != Some(&field)
            {
                fields.push(field);
            }
        });
        let is_option = tree.get::<pg::DefElem>().is_some();
        for name in fields {
            if holds_no_name(tree, name) {
                continue;
            }
            let Some(field) = tree.field_mut(name) else { continue };
            if let Some(text) = field.text_mut() {
                self.hide_name(text, is_option);
            }
            for index in 0..field.count() {
                let Some(child) = field.child_mut(index) else { continue };
                match child.get_mut::<pg::String>() {
                    Some(word) if is_operator(&word.sval) => {}
                    Some(word) => self.hide_name(&mut word.sval, is_option),
                    None => self.visit(child),
                }
            }
        }
    }

    /// The deparser prints `'t'::boolean` as `true`, which names its column differently.
    fn hide_truth(&mut self, cast: &mut pg::TypeCast) {
        if cast.type_name.as_ref().is_some_and(|to| words(&to.names).eq(["pg_catalog", "bool"]))
            && let Some(constant) = cast.arg.as_deref_mut().and_then(tree::get_mut::<pg::AConst>)
            && let Some(Val::Sval(text)) = &mut constant.val
        {
            self.hide(&mut text.sval);
        }
    }

    /// The deparser prints a new type's COLLATE after its USING, so the collation goes as a part of the type.
    fn hide_collation(&mut self, column: &mut pg::ColumnDef) {
        let (Some(type_name), Some(collation)) = (&column.type_name, &column.coll_clause) else { return };
        let typed = Expr::null().cast(Type(type_name.clone()));
        let Some(type_sql) = typed.to_sql().ok().and_then(|sql| Some(sql.strip_prefix("NULL::")?.to_owned())) else {
            return;
        };
        let name: Vec<_> = words(&collation.collname).map(quote_identifier).collect();
        let mut text = format!("{type_sql} COLLATE {}", name.join("."));
        self.raw.push(self.texts.len());
        self.hide(&mut text);
        column.type_name = Some(Type::new(&text).0);
        column.coll_clause = None;
    }

    fn hide_name(&mut self, text: &mut String, in_option: bool) {
        let hides = match is_plain(text) {
            true => self.reach >= if in_option { Reach::Options } else { Reach::Keywords } && is_reserved(text),
            false => true,
        };
        if hides {
            self.hide(text);
        }
    }

    fn hide(&mut self, text: &mut String) {
        let disguise = format!("{}{}", self.prefix, self.texts.len());
        self.texts.push(std::mem::replace(text, disguise));
    }

    fn number_in(&self, disguise: &str) -> Option<usize> {
        let number = disguise.to_ascii_lowercase().strip_prefix(&self.prefix)?.parse().ok()?;
        (number < self.texts.len()).then_some(number)
    }

    /// Puts each text back, as a name or as a string, whichever the deparser made of its disguise.
    pub fn take_off(&self, sql: &str) -> String {
        let (mut out, mut copied) = (String::with_capacity(sql.len()), 0);
        for token in Lexer::new(sql, Strings::Standard) {
            let Some(number) = self.number_in(token.text(sql).trim_matches(['"', '\'', '$'])) else { continue };
            let text = &self.texts[number];
            out.push_str(&sql[copied..token.start]);
            copied = token.end;
            match token.kind {
                _ if self.raw.contains(&number) => out.push_str(text),
                TokenKind::Word | TokenKind::QuotedWord => out.push_str(&quote_identifier(text)),
                _ => quote_literal(text, &mut out),
            }
        }
        out + &sql[copied..]
    }
}
