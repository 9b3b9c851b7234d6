//! The settings of a connection, and the SQL that puts them in force.
//!
//! That SQL is ASCII, so that it reads the same under any settings. Values are in the server's encoding.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::hash::BuildHasher;
use std::sync::Arc;

use base64::{Engine, engine::general_purpose::STANDARD as BASE64};
use foldhash::quality::FixedState;

/// These are set last, since a role may lack the right to the others.
const ROLES: [&str; 2] = ["session_authorization", "role"];

/// The settings that differ from those of a new connection, by their names in lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Values(Arc<BTreeMap<String, Vec<u8>>>);

pub fn as_hex(text: impl AsRef<[u8]>) -> String {
    let mut hex = String::new();
    for byte in text.as_ref() {
        let _ = write!(hex, "{byte:02x}");
    }
    hex
}

/// An expression of the type text.
pub fn text(value: &[u8]) -> String {
    match std::str::from_utf8(value) {
        Ok(plain) if plain.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b'\\') => {
            format!("'{}'", plain.replace('\'', "''"))
        }
        _ => format!(
            "pg_catalog.convert_from(pg_catalog.decode('{}', 'hex'), pg_catalog.getdatabaseencoding())",
            as_hex(value)
        ),
    }
}

/// An expression whose value reaches the proxy unchanged, whatever the client's encoding is.
pub fn encoded(expression: &str) -> String {
    format!("pg_catalog.encode(pg_catalog.convert_to({expression}, pg_catalog.getdatabaseencoding()), 'base64')")
}

/// The value of an [`encoded`] expression.
pub fn decoded(value: &[u8]) -> Option<Vec<u8>> {
    BASE64.decode(value.iter().copied().filter(|byte| *byte != b'\n').collect::<Vec<_>>()).ok()
}

/// A call that gives a setting the value of an expression.
pub fn set_config_to(name: &str, expression: &str, is_local: bool) -> String {
    format!("pg_catalog.set_config({}, {expression}, {is_local})", text(name.as_bytes()))
}

/// No value resets it.
pub fn set_config(name: &str, value: Option<&[u8]>, is_local: bool) -> String {
    set_config_to(name, &value.map_or("NULL".to_owned(), text), is_local)
}

/// RESET ALL leaves these out.
pub fn role_resets() -> Vec<String> {
    ROLES.iter().map(|name| set_config(name, None, false)).collect()
}

/// A call that gives one setting the value of another, until the transaction ends.
pub fn copy_setting(from: &str, to: &str) -> String {
    set_config_to(to, &format!("pg_catalog.current_setting({})", text(from.as_bytes())), true)
}

/// A statement without rows that evaluates the calls in order. Its comment tells the server's log what it is for.
pub fn evaluating(purpose: &str, calls: &[String]) -> String {
    format!("/* arelay: {purpose} */ SELECT WHERE ARRAY[{}] IS NULL", calls.join(", "))
}

pub fn calls(calls: &[String]) -> String {
    evaluating("settings", calls)
}

impl Values {
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.0.get(name).map(Vec::as_slice)
    }

    pub fn set(&mut self, name: &str, value: Option<&[u8]>) {
        if self.get(name) != value {
            let map = Arc::make_mut(&mut self.0);
            match value {
                Some(value) => map.insert(name.to_owned(), value.to_vec()),
                None => map.remove(name),
            };
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_slice()))
    }

    pub fn bytes(&self) -> usize {
        self.iter().map(|(name, value)| 64 + name.len() + value.len()).sum()
    }

    /// One under a second, or one that ends an idle connection.
    pub fn harmful_timeout(&self) -> Option<&'static str> {
        if self.0.is_empty() {
            return None;
        }
        let is_short = |name: &&str| self.get(name).is_some_and(|value| value.len() <= 5 && value.ends_with(b"ms"));
        let ends_idle = |name: &&str| self.get(name).is_some_and(|value| value != b"0");
        let short = ["statement_timeout", "transaction_timeout", "idle_in_transaction_session_timeout"];
        ["idle_session_timeout"].into_iter().find(ends_idle).or_else(|| short.into_iter().find(is_short))
    }

    /// Whether it has one of the server's own settings, other than a role, that `other` lacks.
    pub fn has_server_setting_beyond(&self, other: &Self) -> bool {
        let is_gone = |name: &str| !name.contains('.') && !ROLES.contains(&name) && other.get(name).is_none();
        self != other && self.iter().any(|(name, _)| is_gone(name))
    }

    /// The calls that turn these settings into the wanted ones.
    pub fn changes_to(&self, wanted: &Self) -> Vec<String> {
        if self == wanted {
            return Vec::new();
        }
        let roles = |values: &Self| ROLES.into_iter().filter(|name| values.get(name).is_some()).collect::<Vec<_>>();
        let gone = self.iter().map(|(name, _)| name).filter(|name| wanted.get(name).is_none() && !ROLES.contains(name));
        let new = wanted.iter().filter(|(name, value)| self.get(name) != Some(value) && !ROLES.contains(name));
        let resets = roles(self).into_iter().chain(gone).map(|name| set_config(name, None, false));
        let sets = new.map(|(name, _)| name).chain(roles(wanted)).map(|name| set_config(name, wanted.get(name), false));
        resets.chain(sets).collect()
    }
}

/// The settings that a server reports to its client.
#[derive(Clone, Default)]
pub struct Reported {
    all: Arc<BTreeMap<Vec<u8>, Vec<u8>>>,
    /// Of all, so that two are compared at no cost.
    hash: u64,
}

impl Reported {
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.all.get(name).map(Vec::as_slice)
    }

    pub fn set(&mut self, name: &[u8], value: &[u8]) {
        if self.get(name) != Some(value) {
            Arc::make_mut(&mut self.all).insert(name.to_vec(), value.to_vec());
            self.hash = FixedState::default().hash_one(&self.all);
        }
    }

    pub fn equals(&self, other: &Self) -> bool {
        self.hash == other.hash
    }

    /// Those that are not so in `old`.
    pub fn beyond<'a>(&'a self, old: &'a Self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let all = self.all.iter().map(|(name, value)| (name.as_slice(), value.as_slice()));
        all.filter(|(name, value)| old.get(name) != Some(value))
    }
}

/// Of the text of `server_version`.
pub fn major_version(version: &str) -> Option<u32> {
    version.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(pairs: &[(&str, &str)]) -> Values {
        let mut values = Values::default();
        for (name, value) in pairs {
            values.set(name, Some(value.as_bytes()));
        }
        values
    }

    #[test]
    fn only_what_differs_is_set_and_the_role_comes_last() {
        let old = values(&[("role", "a"), ("work_mem", "1MB"), ("timezone", "UTC")]);
        let new = values(&[("role", "a"), ("work_mem", "1MB"), ("search_path", "it's")]);
        assert_eq!(
            old.changes_to(&new).join(" ").replace("pg_catalog.set_config", ""),
            "('role', NULL, false) ('timezone', NULL, false) ('search_path', 'it''s', false) ('role', 'a', false)"
        );
        assert!(new.changes_to(&new.clone()).is_empty() && text("é\\".as_bytes()).contains("'c3a95c'"));
    }
}
