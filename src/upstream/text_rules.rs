//! How a server process reads SQL, as it last reported.

use std::borrow::Cow;

use arelay_arel::Strings;
use arelay_chain::{Refusal, sqlstate};

use crate::protocol::encoding::Encoding;
use crate::protocol::startup::clipped;

#[derive(Default)]
pub struct TextRules {
    encoding: Encoding,
    strings: Strings,
    server_version: String,
    server_encoding: String,
    client_encoding: String,
    /// A statement that may have changed them has run since.
    is_stale: bool,
}

impl TextRules {
    /// The settings that can change in a session.
    pub const SETTINGS: [&str; 2] = ["client_encoding", "standard_conforming_strings"];

    pub fn encoding(&self) -> Encoding {
        self.encoding
    }

    pub fn strings(&self) -> Strings {
        self.strings
    }

    pub fn client_encoding(&self) -> &str {
        &self.client_encoding
    }

    pub fn server_version(&self) -> &str {
        &self.server_version
    }

    pub fn server_encoding(&self) -> &str {
        &self.server_encoding
    }

    pub fn on_setting(&mut self, name: &[u8], value: &str) {
        match name {
            b"client_encoding" => self.client_encoding = value.to_owned(),
            b"server_version" => self.server_version = value.to_owned(),
            b"server_encoding" => self.server_encoding = value.to_owned(),
            b"standard_conforming_strings" if value == "off" => self.strings = Strings::Escaped,
            b"standard_conforming_strings" => self.strings = Strings::Standard,
            _ => {}
        }
        self.encoding = Encoding::new(&self.client_encoding, &self.server_encoding);
    }

    pub fn mark_stale(&mut self) {
        self.is_stale = true;
    }

    pub fn mark_current(&mut self) {
        self.is_stale = false;
    }

    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// Whether the rules may have changed, and this text would mean something else under others.
    pub fn may_misread(&self, text: &[u8]) -> bool {
        self.is_stale && (!text.is_ascii() || memchr::memchr(b'\\', text).is_some())
    }

    pub fn encode<'a>(&self, text: &'a str) -> Result<Cow<'a, [u8]>, Refusal> {
        self.encoding.encode(text).ok_or_else(|| {
            Refusal::new(
                sqlstate::UNTRANSLATABLE_CHARACTER,
                "the rewritten statement has a character that client_encoding lacks",
            )
            .hint("Use UTF8.")
        })
    }

    /// A statement's or portal's name as the server keeps it.
    pub fn name<'a>(&self, bytes: &'a [u8]) -> Cow<'a, str> {
        if bytes.is_empty() {
            return "".into();
        }
        match self.encoding.decode_lossy(bytes) {
            Cow::Borrowed(name) => clipped(name).into(),
            Cow::Owned(name) => clipped(&name).to_owned().into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ambiguous_text_minds_stale_rules() {
        let mut rules = TextRules::default();
        rules.on_setting(b"client_encoding", "LATIN1");
        assert_eq!(rules.name(b"caf\xe9"), "café");
        assert_eq!(rules.encode("€").unwrap_err().code, sqlstate::UNTRANSLATABLE_CHARACTER);
        assert!(!rules.may_misread(b"'\\'"));
        rules.mark_stale();
        assert!(rules.may_misread(b"'\\'") && rules.may_misread(b"'\xe9'") && !rules.may_misread(b"SELECT 1"));
    }
}
