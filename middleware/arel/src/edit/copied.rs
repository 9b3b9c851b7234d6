//! The data that `COPY FROM STDIN` reads.

use pg_query::{NodeEnum, protobuf as pg};

use super::Edits;
use crate::WriteUse;
use crate::tree::{self, word, words};

/// How the lines of text or CSV data are written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CopyFormat {
    pub delimiter: u8,
    pub null: String,
    pub has_header: bool,
    /// The quote and the escape character of CSV. None for the text format.
    pub csv: Option<(u8, u8)>,
    /// None for the client's own.
    pub encoding: Option<String>,
}

/// Where a column stands in the lines of a COPY.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyPlace {
    /// The client sends it, in the field with this index.
    Given(usize),
    /// The client does not send it, and the server expects it last.
    Added,
}

fn option(copy: &pg::CopyStmt, name: &str) -> Option<String> {
    let found = tree::all::<pg::DefElem>(&copy.options).find(|option| option.defname == name)?;
    Some(match found.arg.as_deref().and_then(|argument| argument.node.as_ref()) {
        Some(NodeEnum::String(text)) => text.sval.clone(),
        Some(NodeEnum::Integer(number)) => number.ival.to_string(),
        Some(NodeEnum::Float(number)) => number.fval.clone(),
        Some(NodeEnum::Boolean(flag)) => flag.boolval.to_string(),
        _ => "true".to_owned(),
    })
}

fn format_of(copy: &pg::CopyStmt) -> Option<CopyFormat> {
    let character = |name: &str| option(copy, name).and_then(|text| text.bytes().next());
    let (csv, delimiter, null) = match option(copy, "format").as_deref() {
        None | Some("text") => (None, b'\t', r"\N"),
        Some("csv") => {
            let quote = character("quote").unwrap_or(b'"');
            (Some((quote, character("escape").unwrap_or(quote))), b',', "")
        }
        Some(_) => return None,
    };
    let header = option(copy, "header").map(|header| header.to_ascii_lowercase());
    Some(CopyFormat {
        delimiter: character("delimiter").unwrap_or(delimiter),
        null: option(copy, "null").unwrap_or_else(|| null.to_owned()),
        has_header: !matches!(header.as_deref(), None | Some("false" | "off" | "0")),
        csv,
        encoding: option(copy, "encoding"),
    })
}

impl Edits<'_> {
    /// Makes a `COPY FROM STDIN` read the column, so that its data can be given a value on its way.
    /// None for binary data, and for data that does not come from the client.
    pub fn copy_column(&mut self, write: &WriteUse, column: &str) -> Option<(CopyFormat, CopyPlace)> {
        let (table, copy) = (write.table(), write.statement().tree().get::<pg::CopyStmt>()?);
        if !copy.is_from || !copy.filename.is_empty() {
            return None;
        }
        let format = format_of(copy)?;
        if copy.attlist.is_empty() {
            let mut stored = table.relation.as_ref()?.columns.iter().filter(|column| !column.generated);
            return Some((format, CopyPlace::Given(stored.position(|stored| stored.name == column)?)));
        }
        if let Some(place) = words(&copy.attlist).position(|listed| listed == column) {
            return Some((format, CopyPlace::Given(place)));
        }
        let added = word(column);
        self.tree(&table.owner, |tree| {
            if let Some(copy) = tree.get_mut::<pg::CopyStmt>() {
                copy.attlist.push(added);
            }
            Ok(())
        });
        Some((format, CopyPlace::Added))
    }
}
