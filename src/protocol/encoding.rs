//! `client_encoding`.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Encoding {
    #[default]
    Utf8,
    /// The web's standard takes this name for Windows-1252, so it is done here.
    Latin1,
    Other(&'static encoding_rs::Encoding),
    /// One of which only the ASCII part is known.
    Ascii,
}

impl Encoding {
    /// From the server's names for the two encodings. `SQL_ASCII` asks for no conversion.
    pub fn new(client: &str, server: &str) -> Self {
        let name = if client == "SQL_ASCII" { server } else { client };
        let label = match name {
            "UTF8" | "UNICODE" | "SQL_ASCII" => return Self::Utf8,
            "LATIN1" => return Self::Latin1,
            "LATIN7" => "iso-8859-13".to_owned(),
            "LATIN8" => "iso-8859-14".to_owned(),
            "LATIN9" => "iso-8859-15".to_owned(),
            "LATIN10" => "iso-8859-16".to_owned(),
            "KOI8R" | "KOI8U" => name.replace('8', "8-"),
            "WIN866" => "ibm866".to_owned(),
            "EUC_CN" => "gbk".to_owned(),
            "UHC" => "euc-kr".to_owned(),
            _ => name.replace("WIN", "windows-").replace('_', "-"),
        };
        encoding_rs::Encoding::for_label(label.as_bytes()).map_or(Self::Ascii, Self::Other)
    }

    /// None unless the text is valid, and would be written back as the same bytes.
    pub fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        match self {
            _ if self == Self::Utf8 || bytes.is_ascii() => std::str::from_utf8(bytes).ok().map(Cow::from),
            Self::Latin1 => Some(encoding_rs::mem::decode_latin1(bytes)),
            Self::Other(encoding) => {
                let text = encoding.decode_without_bom_handling_and_without_replacement(bytes)?;
                (*encoding.encode(&text).0 == *bytes).then_some(text)
            }
            _ => None,
        }
    }

    /// None if the encoding lacks one of the characters.
    pub fn encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        match self {
            _ if self == Self::Utf8 || text.is_ascii() => Some(text.as_bytes().into()),
            Self::Latin1 => {
                text.chars().map(|character| u8::try_from(character).ok()).collect::<Option<Vec<_>>>().map(Cow::from)
            }
            // Shift-JIS writes a yen sign as a backslash, which would end an escaped string early.
            Self::Other(encoding) => {
                Some(encoding.encode(text).0).filter(|bytes| self.decode(bytes).as_deref() == Some(text))
            }
            _ => None,
        }
    }

    pub fn decode_lossy(self, bytes: &[u8]) -> Cow<'_, str> {
        self.decode(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes))
    }

    pub fn encode_lossy(self, text: &str) -> Cow<'_, [u8]> {
        self.encode(text)
            .unwrap_or_else(|| text.replace(|character: char| !character.is_ascii(), "?").into_bytes().into())
    }
}
