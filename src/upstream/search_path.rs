//! The search path that the proxy has given the server.
//!
//! It is set for one transaction, so it holds behind a transaction pooler and no other client can inherit it.
//! Only a statement that must run alone gets it for the session, between two requests that travel with it.

use arelay_arel::{SearchPath, quote_identifier, quote_literal};

use super::settings::{evaluating, set_config_to};

/// Keeps the session's own path while another is in force.
const OUTER: &str = "arelay.outer_search_path";

#[derive(Default)]
pub struct LocalPath {
    state: State,
    /// The schemas that the proxy set last, which may have been undone.
    last_given: Vec<String>,
    is_set_for_session: bool,
}

#[derive(Default, PartialEq)]
enum State {
    /// The transaction has the session's own.
    #[default]
    Untouched,
    /// Something may have changed or undone it.
    Unknown,
    /// None is the session's own again.
    Is(Option<Vec<String>>),
}

fn literal(text: &str) -> String {
    let mut sql = String::new();
    quote_literal(text, &mut sql);
    sql
}

/// The names in a value of `search_path`, as they stand there.
fn listed_schemas(setting: &str) -> Vec<String> {
    // With these two in front, none is added as implied.
    let path = SearchPath::from_setting(&format!("pg_catalog, pg_temp, {setting}"), "$user", Some("pg_temp"));
    path.schemas().iter().skip(2).cloned().collect()
}

/// A statement without rows that sets the path, or with None puts the session's own back.
fn setting(schemas: Option<&[String]>, is_local: bool) -> String {
    let set = |name: &str, value: &str| set_config_to(name, value, is_local);
    let kept = format!("pg_catalog.substring(pg_catalog.current_setting('{OUTER}', true), '.+')");
    let outer = format!("COALESCE({kept}, pg_catalog.current_setting('search_path'))");
    let changes = match schemas {
        Some(schemas) => {
            let path = literal(&schemas.iter().map(|schema| quote_identifier(schema)).collect::<Vec<_>>().join(", "));
            [set(OUTER, &outer), set("search_path", &path)]
        }
        None => [set("search_path", &outer), set(OUTER, "''")],
    };
    evaluating("search_path", &changes)
}

/// Each statement that a method gives is assumed to be sent.
impl LocalPath {
    pub fn is_untouched(&self) -> bool {
        self.state == State::Untouched
    }

    /// The statement that makes `wanted` the transaction's path, unless it is.
    pub fn change_to(&mut self, wanted: Option<&[String]>) -> Option<String> {
        let holds = match &self.state {
            State::Untouched => wanted.is_none(),
            State::Unknown => false,
            State::Is(current) => current.as_deref() == wanted,
        };
        if holds {
            return None;
        }
        self.state = State::Is(wanted.map(<[String]>::to_vec));
        self.last_given = wanted.unwrap_or_default().to_vec();
        Some(setting(wanted, true))
    }

    /// The SET statements that put `schemas` in the place of the session's own path, or with `keeps_own` before it.
    /// `shown` is the path in force.
    pub fn change_by_set(&mut self, shown: &str, schemas: &[String], keeps_own: bool) -> Vec<String> {
        let (mut statements, mut path) = (Vec::new(), schemas.to_vec());
        let current = listed_schemas(shown);
        let is_ours = !self.is_untouched() && self.state != State::Is(None) && self.last_given == current;
        if !is_ours {
            statements.push(format!("SET LOCAL {OUTER} = {}", literal(shown)));
        }
        if keeps_own {
            path.extend(current.into_iter().filter(|schema| !schemas.contains(schema)));
        }
        let listed: Vec<_> = path.iter().map(|schema| literal(schema)).collect();
        statements.push(format!(
            "SET LOCAL search_path = {}",
            if listed.is_empty() { "''".to_owned() } else { listed.join(", ") }
        ));
        self.last_given = path.clone();
        self.state = State::Is(Some(path));
        statements
    }

    /// The statement that makes it the session's path. Call [`LocalPath::set_for_session`] once its Sync is sent.
    pub fn session_setting(wanted: &[String]) -> String {
        setting(Some(wanted), false)
    }

    pub fn set_for_session(&mut self, wanted: Vec<String>) {
        self.state = State::Is(Some(wanted));
        self.is_set_for_session = true;
    }

    /// A statement has failed, or may have changed the path or rolled back.
    pub fn mark_unknown(&mut self) {
        if !self.is_untouched() {
            self.state = State::Unknown;
        }
    }

    /// Gives the statement that must follow at once, if the session's own path is to be put back.
    pub fn end_transaction(&mut self) -> Option<String> {
        self.state = State::Untouched;
        std::mem::take(&mut self.is_set_for_session).then(|| setting(None, false))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_set_once_and_again_when_it_is_unknown() {
        let (mut path, acme) = (LocalPath::default(), ["ac\"me'".to_owned()]);
        assert_eq!(path.change_to(None), None);
        assert!(path.change_to(Some(&acme)).unwrap().contains(r#"'"ac""me''"'"#));
        assert_eq!(path.change_to(Some(&acme)), None);
        path.mark_unknown();
        assert!(path.change_to(None).is_some() && path.change_to(None).is_none());
        assert_eq!(path.end_transaction(), None);
        assert!(path.change_to(Some(&acme)).is_some());
    }

    #[test]
    fn the_sessions_own_is_put_back_once() {
        let mut path = LocalPath::default();
        path.set_for_session(vec!["acme".to_owned()]);
        assert!(path.end_transaction().is_some() && path.end_transaction().is_none());
    }
}
