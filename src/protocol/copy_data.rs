//! Puts a value into each line of COPY data, in the text or the CSV format, as it streams by.
//!
//! It only has to find where fields and lines end. The server still checks each row.

use arelay_arel::CopyPlace;
use arelay_chain::host::CopyFill;

use super::encoding::Encoding;

/// The encodings in which the second byte of a character can look like a delimiter or a backslash.
#[derive(Clone, Copy, PartialEq)]
enum Pairs {
    None,
    ShiftJis,
    AllHighBytes,
}

impl Pairs {
    fn of(encoding: &str) -> Self {
        match encoding.to_ascii_lowercase().replace(['_', '-'], "").replace("windows", "win").as_str() {
            "sjis" | "shiftjis" | "shiftjis2004" | "mskanji" | "win932" => Self::ShiftJis,
            "big5" | "win950" | "gbk" | "win936" | "gb18030" | "uhc" | "win949" | "johab" => Self::AllHighBytes,
            _ => Self::None,
        }
    }

    fn starts_with(self, byte: u8) -> bool {
        match self {
            Self::None => false,
            Self::ShiftJis => byte >= 0x80 && !(0xa1..=0xdf).contains(&byte),
            Self::AllHighBytes => byte >= 0x80,
        }
    }
}

const END_OF_DATA: &[u8] = br"\.";

pub struct Filler {
    delimiter: u8,
    csv: Option<(u8, u8)>,
    pairs: Pairs,
    null: Vec<u8>,
    place: CopyPlace,
    value: Vec<u8>,
    overwrites: bool,
    /// The column's name, until the header has gone by.
    header: Option<Vec<u8>>,
    line: Line,
}

/// How far the current line has come.
#[derive(Default)]
struct Line {
    /// Its first bytes, enough to tell the `\.` that ends the data.
    start: Vec<u8>,
    field: usize,
    /// The start of the column's field, which is kept back while it may be a null.
    held: Vec<u8>,
    is_not_null: bool,
    in_quotes: bool,
    is_escaped: bool,
    is_second_byte: bool,
    follows_return: bool,
}

impl Filler {
    /// `client_encoding` is the server's name for it.
    pub fn new(fill: &CopyFill, value: &str, client_encoding: &str, server_encoding: &str) -> Self {
        let format = &fill.format;
        let name = format.encoding.as_deref().unwrap_or(client_encoding).to_ascii_uppercase();
        let encoding = Encoding::new(&name, server_encoding);
        let field = |text: &str| {
            let written = match format.csv {
                Some((quote, escape)) => quoted(text, quote.into(), escape.into()),
                None => escaped(text, format.delimiter.into()),
            };
            encoding.encode_lossy(&written).into_owned()
        };
        Self {
            delimiter: format.delimiter,
            csv: format.csv,
            pairs: Pairs::of(&name),
            null: encoding.encode_lossy(&format.null).into_owned(),
            place: fill.place,
            value: field(value),
            overwrites: fill.overwrites,
            header: format.has_header.then(|| field(&fill.column)),
            line: Line::default(),
        }
    }

    /// Whether the server reads one more column than the client sends.
    pub fn adds_column(&self) -> bool {
        self.place == CopyPlace::Added
    }

    pub fn feed(&mut self, data: &[u8], out: &mut Vec<u8>) {
        for &byte in data {
            if std::mem::take(&mut self.line.follows_return) && byte == b'\n' {
                out.push(byte);
                continue;
            }
            let is_plain = self.is_plain(byte);
            if is_plain && matches!(byte, b'\n' | b'\r') {
                self.end_line(out);
                self.line.follows_return = byte == b'\r';
                out.push(byte);
                continue;
            }
            if self.line.start.len() < 3 {
                self.line.start.push(byte);
            }
            if is_plain && byte == self.delimiter {
                self.end_field(out);
                out.push(byte);
            } else if self.overwrites && self.may_be_replaced() {
                // The client's value goes nowhere.
            } else if self.may_be_replaced() {
                self.line.held.push(byte);
                if !self.null.starts_with(&self.line.held) {
                    out.append(&mut self.line.held);
                    self.line.is_not_null = true;
                }
            } else {
                out.push(byte);
            }
        }
    }

    /// The last line needs no line break.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        if !self.line.start.is_empty() {
            self.end_line(out);
        }
    }

    /// Takes one step, and says whether the byte is free to end a field or a line.
    fn is_plain(&mut self, byte: u8) -> bool {
        let line = &mut self.line;
        if std::mem::take(&mut line.is_second_byte) {
            return false;
        }
        line.is_second_byte = self.pairs.starts_with(byte);
        let was_escaped = std::mem::take(&mut line.is_escaped);
        let Some((quote, escape)) = self.csv else {
            line.is_escaped = byte == b'\\' && !was_escaped;
            return !was_escaped;
        };
        if byte == quote && !was_escaped {
            line.in_quotes = !line.in_quotes;
        } else {
            line.is_escaped = line.in_quotes && byte == escape && !was_escaped;
        }
        !line.in_quotes
    }

    fn may_be_replaced(&self) -> bool {
        self.place == CopyPlace::Given(self.line.field) && !self.line.is_not_null && self.header.is_none()
    }

    fn end_field(&mut self, out: &mut Vec<u8>) {
        if self.may_be_replaced() {
            out.extend_from_slice(match self.overwrites {
                true if self.line.start == END_OF_DATA => END_OF_DATA,
                true => &self.value,
                false if self.line.held == self.null => &self.value,
                false => &self.line.held,
            });
        }
        self.line.field += 1;
    }

    fn end_line(&mut self, out: &mut Vec<u8>) {
        self.end_field(out);
        let header = self.header.take();
        if self.adds_column() && self.line.start != END_OF_DATA {
            out.push(self.delimiter);
            out.extend_from_slice(header.as_ref().unwrap_or(&self.value));
        }
        self.line = Line::default();
    }
}

fn quoted(text: &str, quote: char, escape: char) -> String {
    let mut out = String::from(quote);
    for character in text.chars() {
        if character == quote || character == escape {
            out.push(escape);
        }
        out.push(character);
    }
    out.push(quote);
    out
}

fn escaped(text: &str, delimiter: char) -> String {
    let mut out = String::new();
    for character in text.chars() {
        match character {
            '\n' => out.push_str(r"\n"),
            '\r' => out.push_str(r"\r"),
            _ if character == '\\' || character == delimiter => out.extend(['\\', character]),
            _ => out.push(character),
        }
    }
    out
}
