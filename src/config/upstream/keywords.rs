//! libpq's connection strings, as a URL or as `key=value`. No error repeats a part of one that might be a password.

use arelay_chain::nearest;
use percent_encoding::percent_decode_str;

#[rustfmt::skip]
const HONOURED: &[&str] = &[
    "host", "hostaddr", "port", "user", "password", "dbname", "connect_timeout", "target_session_attrs",
    "load_balance_hosts", "options", "application_name", "fallback_application_name", "client_encoding", "keepalives",
    "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout", "sslmode", "requiressl",
    "sslnegotiation", "sslrootcert", "sslcrl", "sslcrldir", "sslcert", "sslkey", "sslpassword", "sslcertmode", "sslsni",
    "ssl_min_protocol_version", "ssl_max_protocol_version", "channel_binding", "require_auth", "gssencmode",
    // No server of a supported version compresses, and GSSAPI is between the client and the server.
    "sslcompression", "krbsrvname", "gsslib", "gssdelegation",
];

const BY_CLIENT: &str = "each client asks for that itself";
const NO_FILES: &str = "arelay does not read libpq's files; write the values here, or as ${VARIABLE}";
const OWN_LOGIN: &str = "arelay logs in only with a password";

const IMPOSSIBLE: &[(&str, &str)] = &[
    ("replication", BY_CLIENT),
    ("min_protocol_version", BY_CLIENT),
    ("max_protocol_version", BY_CLIENT),
    ("service", NO_FILES),
    ("passfile", NO_FILES),
    ("requirepeer", "arelay does not check who owns a socket; let its folder's permissions do that"),
    ("sslkeylogfile", "arelay never writes keys out"),
    ("scram_client_key", OWN_LOGIN),
    ("scram_server_key", OWN_LOGIN),
    ("oauth_issuer", OWN_LOGIN),
    ("oauth_client_id", OWN_LOGIN),
    ("oauth_client_secret", OWN_LOGIN),
    ("oauth_scope", OWN_LOGIN),
];

const SECRETS: [&str; 2] = ["password", "sslpassword"];

pub struct Keywords(Vec<(String, String)>);

impl Keywords {
    pub fn parse(text: &str) -> Result<Self, String> {
        let pairs = match after_scheme(text) {
            Some(rest) => of_url(rest)?,
            None => of_pairs(text)?,
        };
        for (key, value) in pairs.iter().filter(|(key, _)| !HONOURED.contains(&key.as_str())) {
            match IMPOSSIBLE.iter().find(|(name, _)| name == key) {
                Some(_) if value.is_empty() => {}
                Some((_, reason)) => return Err(format!("{key} cannot be honoured: {reason}")),
                None => return Err(format!("unknown parameter \"{key}\"{}", nearest(key, HONOURED.iter().copied()))),
            }
        }
        Ok(Self(pairs))
    }

    /// The last value counts, and an empty one is none.
    pub fn get(&self, key: &str) -> Option<&str> {
        let (_, value) = self.0.iter().rfind(|(name, _)| name == key)?;
        Some(value.as_str()).filter(|value| !value.is_empty())
    }

    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(value) = self.get(key) else { return Ok(None) };
        match choices.iter().find(|(name, _)| *name == value) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => Err(format!("unknown {key} \"{value}\"{}", nearest(value, choices.iter().map(|(name, _)| *name)))),
        }
    }

    /// As in libpq, zero or less leaves the default.
    pub fn positive(&self, key: &str, unit: &str) -> Result<Option<u32>, String> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let number: i32 = value.trim().parse().map_err(|_| format!("{key} is a number of {unit}"))?;
        Ok(u32::try_from(number).ok().filter(|number| *number > 0))
    }
}

fn after_scheme(text: &str) -> Option<&str> {
    text.trim().strip_prefix("postgres://").or(text.trim().strip_prefix("postgresql://"))
}

fn split_login(rest: &str) -> (&str, &str) {
    rest.split_once('@').filter(|(login, _)| !login.contains('/')).unwrap_or(("", rest))
}

fn of_url(rest: &str) -> Result<Vec<(String, String)>, String> {
    let (login, rest) = split_login(rest);
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let split = |host: &'_ str| match host.rsplit_once(':') {
        Some((name, port)) if !host.ends_with(']') => (name.trim_matches(['[', ']']).to_owned(), port.to_owned()),
        _ => (host.trim_matches(['[', ']']).to_owned(), String::new()),
    };
    let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split).unzip();
    let (names, ports) = (names.join(","), ports.join(","));
    let mut pairs =
        vec![("user", user), ("password", password), ("dbname", database), ("host", &names), ("port", &ports)];
    for pair in query.split_terminator('&') {
        // JDBC's spelling, which libpq takes too.
        let pair = if pair == "ssl=true" { "sslmode=require" } else { pair };
        pairs.push(pair.split_once('=').ok_or("a parameter of the URL has no value")?);
    }
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Ok(pairs.into_iter().map(|(key, value)| (decoded(key), decoded(value))).collect())
}

fn of_pairs(text: &str) -> Result<Vec<(String, String)>, String> {
    let expected = "expected a URL such as postgres://127.0.0.1:5432, or pairs such as host=127.0.0.1 port=5432";
    let (mut pairs, mut rest) = (Vec::new(), text.trim());
    while !rest.is_empty() || pairs.is_empty() {
        let (key, after) = rest.split_once('=').ok_or(expected)?;
        let key = key.trim();
        if key.is_empty() || !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(expected.to_owned());
        }
        let (value, after) = value_of(after.trim_start()).ok_or("a quoted value has no end")?;
        pairs.push((key.to_owned(), value));
        rest = after.trim_start();
    }
    Ok(pairs)
}

/// A value, and what follows it. A backslash takes the next character as it is.
fn value_of(text: &str) -> Option<(String, &str)> {
    let quoted = text.strip_prefix('\'');
    let (mut characters, mut value) = (quoted.unwrap_or(text).chars(), String::new());
    loop {
        match characters.next() {
            None if quoted.is_some() => return None,
            None => break,
            Some('\'') if quoted.is_some() => break,
            Some(space) if quoted.is_none() && space.is_ascii_whitespace() => break,
            Some('\\') => value.extend(characters.next()),
            Some(character) => value.push(character),
        }
    }
    Some((value, characters.as_str()))
}

/// The string without its passwords, for a file that may be shared.
pub fn without_password(text: &str) -> String {
    let Some((scheme @ ("postgres" | "postgresql"), rest)) = text.trim().split_once("://") else {
        let kept = of_pairs(text).unwrap_or_default().into_iter().filter(|(key, _)| !SECRETS.contains(&key.as_str()));
        let written =
            |(key, value): (String, String)| format!("{key}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"));
        return kept.map(written).collect::<Vec<_>>().join(" ");
    };
    let (login, rest) = split_login(rest);
    let user =
        login.split(':').next().filter(|user| !user.is_empty()).map(|user| format!("{user}@")).unwrap_or_default();
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let is_secret = |pair: &&str| pair.split_once('=').is_some_and(|(key, _)| SECRETS.contains(&key));
    let kept: Vec<_> = query.split_terminator('&').filter(|pair| !is_secret(pair)).collect();
    format!("{scheme}://{user}{rest}{}{}", if kept.is_empty() { "" } else { "?" }, kept.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_give_the_same_values() {
        let pairs = r"host = a,b port=1,2 password='it\'s a' options=-c\ x=y sslmode=require user=''";
        for text in [pairs, "postgresql://:it's%20a@a:1,b:2?options=-c%20x%3Dy&ssl=true"] {
            let keywords = Keywords::parse(text).unwrap();
            let values = ["host", "port", "password", "options", "sslmode", "user"].map(|key| keywords.get(key));
            assert_eq!(values, [Some("a,b"), Some("1,2"), Some("it's a"), Some("-c x=y"), Some("require"), None]);
            let shared = Keywords::parse(&without_password(text)).unwrap();
            assert_eq!([shared.get("password"), shared.get("options")], [None, Some("-c x=y")]);
        }
    }

    #[test]
    fn errors_keep_passwords_to_themselves() {
        for text in ["mysql://u:hunter2@h?a=b", "password=my hunter2 host=h", "password='hunter2", "hunter2", ""] {
            assert!(!Keywords::parse(text).err().unwrap().contains("hunter2"), "{text}");
        }
    }
}
