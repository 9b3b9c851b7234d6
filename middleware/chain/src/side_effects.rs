//! What a statement may leave on its connection, which a pool must know before it gives that to another client.

use arelay_arel::{Lexer, TokenKind};

use crate::{Effects, SchemaChange, Source};

bitflags::bitflags! {
    /// A statement without any is proved to leave nothing, but for the settings among its [`Effects`](crate::Effects).
    /// The others are reasons to ask the server what the client must keep.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct SideEffects: u16 {
        /// Settings whose names are not known.
        const SETTINGS = 1;
        const LOCKS = 1 << 1;
        const TEMPORARY = 1 << 2;
        const CURSORS = 1 << 3;
        const CHANNELS = 1 << 4;
        /// Statements that were prepared where the proxy could not see it.
        const STATEMENTS = 1 << 5;
        /// The values of `currval` and `lastval`.
        const SEQUENCES = 1 << 6;
        /// Something that only a new connection is free of.
        const LASTING = 1 << 7;
        /// It reads what another client may have left.
        const READS_SETTINGS = 1 << 8;
        const READS_STATEMENTS = 1 << 9;
        const READS_SEQUENCES = 1 << 10;
        /// It fails while other sessions are connected to a database.
        const NEEDS_DATABASE = 1 << 11;
        /// It may run code that is not proved clean, so its connection must be reset before another client gets it.
        const UNPROVEN = 1 << 12;
        /// So may a parameter, if its type is not built in.
        const UNPROVEN_TYPES = 1 << 13;
        /// All that code may do which the proxy cannot see.
        const UNSEEN_CODE = ((1 << 7) - 1) | Self::UNPROVEN.bits();
    }
}

/// Volatile functions of common extensions, which write to no table and leave nothing on their connection.
pub(crate) const HARMLESS: [&str; 7] = [
    "uuid_generate_v1",
    "uuid_generate_v1mc",
    "uuid_generate_v4",
    "gen_random_uuid",
    "gen_random_bytes",
    "gen_salt",
    "crypt",
];

pub fn is_harmless(function: &str) -> bool {
    HARMLESS.contains(&function)
}

const WORDS: [(&str, SideEffects); 22] = [
    ("temp", SideEffects::TEMPORARY),
    ("temporary", SideEffects::TEMPORARY),
    ("pg_temp", SideEffects::TEMPORARY),
    ("pg_advisory_lock", SideEffects::LOCKS),
    ("pg_advisory_lock_shared", SideEffects::LOCKS),
    ("pg_try_advisory_lock", SideEffects::LOCKS),
    ("pg_try_advisory_lock_shared", SideEffects::LOCKS),
    ("pg_advisory_unlock", SideEffects::LOCKS),
    ("pg_advisory_unlock_shared", SideEffects::LOCKS),
    ("pg_advisory_unlock_all", SideEffects::LOCKS),
    ("setseed", SideEffects::LASTING),
    ("dblink_connect", SideEffects::LASTING),
    ("nextval", SideEffects::SEQUENCES),
    ("setval", SideEffects::SEQUENCES),
    ("insert", SideEffects::SEQUENCES),
    ("default", SideEffects::SEQUENCES),
    ("currval", SideEffects::READS_SEQUENCES),
    ("lastval", SideEffects::READS_SEQUENCES),
    ("current_setting", SideEffects::READS_SETTINGS),
    ("pg_prepared_statements", SideEffects::READS_STATEMENTS),
    ("query_to_xml", SideEffects::UNSEEN_CODE),
    ("query_to_xml_and_xmlschema", SideEffects::UNSEEN_CODE),
];

impl SideEffects {
    pub(crate) fn of_word(word: &str) -> Self {
        WORDS
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(word))
            .map(|(_, side_effects)| *side_effects)
            .unwrap_or_default()
    }

    /// Whether it can call functions, so that its tree must tell the rest.
    pub(crate) fn need_tree(source: Source) -> bool {
        let wraps_query = source.starts_with(&["explain", "declare", "copy", "prepare", "execute"]);
        source.is_query() || (wraps_query && !source.is_session_control())
    }

    /// What the words alone tell.
    pub(crate) fn of_words(source: Source) -> Self {
        let word = |at| source.tokens_outside_lists().nth(at).map_or("", |token| token.text(source.sql));
        let by_verb = match word(0).to_ascii_lowercase().as_str() {
            "listen" | "unlisten" => Self::CHANNELS,
            "close" => Self::CURSORS,
            "declare" if source.may_mention("hold") => Self::CURSORS,
            "copy" => Self::SEQUENCES,
            "load" => Self::LASTING,
            "show" => Self::READS_SETTINGS,
            "discard" => Self::UNSEEN_CODE.difference(Self::UNPROVEN),
            "create" | "alter" | "drop" if word(1).eq_ignore_ascii_case("database") => Self::NEEDS_DATABASE,
            "" | ";" => Self::empty(),
            // They evaluate the expressions of indexes.
            "vacuum" | "analyze" => Self::UNPROVEN,
            _ if source.takes_no_snapshot() || Self::need_tree(source) => Self::empty(),
            _ => Self::UNSEEN_CODE,
        };
        if source.is_session_control() {
            return by_verb;
        }
        let words = Lexer::new(source.sql, source.scan.strings).filter_map(|token| match token.kind {
            TokenKind::Word | TokenKind::QuotedWord => Some(token.text(source.sql).trim_matches('"')),
            _ => None,
        });
        let by_code = if source.starts_with(&["do"]) { Self::of_code(source.sql) } else { Self::empty() };
        words.map(Self::of_word).fold(by_verb | by_code, Self::union)
    }

    pub(crate) fn of_effects(effects: &Effects) -> Self {
        match effects {
            Effects { opaque: true, .. } => Self::UNSEEN_CODE,
            Effects { schema: SchemaChange::None, .. } => Self::empty(),
            // An event trigger may run.
            _ => Self::TEMPORARY | Self::UNPROVEN,
        }
    }

    /// For text in any language.
    fn of_code(code: &str) -> Self {
        let words = code.split(|character: char| !character.is_alphanumeric() && character != '_');
        words.map(|word| if word == "set_config" { Self::UNSEEN_CODE } else { Self::of_word(word) }).collect()
    }

    /// For a built-in function that is not known to be clean.
    pub(crate) fn of_built_in(name: &str) -> Self {
        match Self::of_word(name) {
            _ if name == "set_config" => Self::SETTINGS | Self::UNPROVEN,
            known if known.is_empty() => Self::UNPROVEN,
            known => known,
        }
    }
}

/// The words with a dot in a text, which may be names of custom settings.
pub fn dotted_words(text: &str) -> impl Iterator<Item = String> {
    let words = text.split(|character: char| !character.is_ascii_alphanumeric() && !matches!(character, '_' | '.'));
    let is_name = |word: &&str| word.contains('.') && word.len() < 128 && !word.split('.').any(str::is_empty);
    words.filter(is_name).map(str::to_ascii_lowercase)
}

#[cfg(test)]
mod tests {
    use arelay_arel::Strings;

    use super::*;
    use crate::Scan;

    #[test]
    fn words_tell_what_may_be_left() {
        for (sql, expected) in [
            ("SELECT 'pg_advisory_lock', pg_advisory_xact_lock(1)", SideEffects::empty()),
            ("SELECT pg_catalog.\"pg_advisory_lock\"(1)", SideEffects::LOCKS),
            ("DECLARE c CURSOR FOR SELECT 1", SideEffects::empty()),
            ("DECLARE c CURSOR WITH HOLD FOR SELECT 1", SideEffects::CURSORS),
            ("SET x TO DEFAULT", SideEffects::empty()),
            ("DO $$BEGIN PERFORM setseed(0); END$$", SideEffects::UNSEEN_CODE | SideEffects::LASTING),
            ("INSERT INTO t VALUES (1), (currval('s'))", SideEffects::SEQUENCES | SideEffects::READS_SEQUENCES),
        ] {
            assert_eq!(
                SideEffects::of_words(Source { sql, scan: &Scan::of(sql, Strings::Standard) }),
                expected,
                "{sql}"
            );
        }
    }
}
