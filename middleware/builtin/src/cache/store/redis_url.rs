//! A Redis URL, which may have several hosts, or name a primary that Sentinel watches.

use redis::{ConnectionInfo, IntoConnectionInfo};

use super::remote::Fault;

const SENTINEL_PORT: u16 = 26_379;

pub struct RedisUrl {
    /// The parts of a plain URL around its host.
    before: String,
    after: String,
    hosts: Vec<ConnectionInfo>,
    is_sentinel: bool,
    primary_name: Option<String>,
}

impl RedisUrl {
    /// It gives no reason, since the crate's error could repeat a password.
    pub fn parse(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let (plain_scheme, is_sentinel) =
            scheme.strip_suffix("+sentinel").map_or((scheme, false), |plain| (plain, true));
        let (authority, mut after) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (user, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let mut primary_name = None;
        if is_sentinel && let Some(path) = after.strip_prefix('/') {
            let (name, rest) = path.split_at(path.find(['/', '?', '#']).unwrap_or(path.len()));
            primary_name = (!name.is_empty()).then(|| name.to_owned());
            after = rest;
        }
        let before = format!("{plain_scheme}://{user}");
        let info = |host: &str| {
            let has_port = host.contains(':') && !host.ends_with(']');
            let port = if is_sentinel && !has_port { format!(":{SENTINEL_PORT}") } else { String::new() };
            format!("{before}{host}{port}{after}").into_connection_info().ok()
        };
        let hosts = hosts.split(',').map(info).collect::<Option<_>>()?;
        Some(Self { before, after: after.to_owned(), hosts, is_sentinel, primary_name })
    }

    pub fn hosts(&self) -> &[ConnectionInfo] {
        &self.hosts
    }

    pub fn is_sentinel(&self) -> bool {
        self.is_sentinel
    }

    pub fn primary_name(&self) -> Option<String> {
        self.primary_name.clone()
    }

    /// The same login, at another host.
    pub fn at(&self, (host, port): &(String, u16)) -> Result<ConnectionInfo, Fault> {
        let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
        let info = format!("{}{host}:{port}{}", self.before, self.after).into_connection_info();
        info.map_err(|_| Fault::Broken(format!("{host} is no host's name")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_primary_gets_the_login_and_the_database() {
        let url = RedisUrl::parse("redis+sentinel://me:p%40ss@a,[::1]:5/main/3").unwrap();
        let hosts: Vec<_> = url.hosts().iter().map(|host| host.addr().to_string()).collect();
        assert_eq!((hosts, url.primary_name()), (vec!["a:26379".to_owned(), "::1:5".to_owned()], Some("main".into())));
        let primary = url.at(&("b".to_owned(), 7)).unwrap();
        let login = primary.redis_settings();
        assert_eq!((primary.addr().to_string(), login.password(), login.db()), ("b:7".to_owned(), Some("p@ss"), 3));
        assert!(RedisUrl::parse("redis://a,").is_none());
    }
}
