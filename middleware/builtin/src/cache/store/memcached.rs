use std::collections::HashMap;
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use memcache::{Client, CommandError, ConnectionManager, MemcacheError, Pool, Url};

use super::{Backend, Entry, Idle, Stored, TIMEOUT, shared_key};

/// Memcached takes a longer time for a date.
const LONGEST_TIME: u64 = 30 * 86_400;

pub struct Memcached {
    url: Url,
    idle: Idle<Client>,
}

impl Memcached {
    pub fn new(address: &str) -> Result<Self, String> {
        let mut url = Url::parse(&format!("memcache://{address}?timeout={}", TIMEOUT.as_secs_f64()))
            .map_err(|error| error.to_string())?;
        url.set_port(url.port().or(Some(11211))).map_err(|()| "expected memcached://host:port")?;
        Ok(Self { url, idle: Idle(Default::default()) })
    }

    /// The crate's own pool would hand out a connection again after a timeout, with its late reply unread.
    fn connect(&self) -> Result<Client, String> {
        let host =
            (self.url.host_str().unwrap_or_default().trim_matches(['[', ']']), self.url.port().unwrap_or_default());
        let mut addresses = host.to_socket_addrs().map_err(|error| error.to_string())?;
        // That pool also waits out its whole timeout where a connection is refused.
        addresses
            .find(|address| TcpStream::connect_timeout(address, TIMEOUT).is_ok())
            .ok_or("no connection can be made")?;
        let pool = Pool::builder()
            .max_size(1)
            .test_on_check_out(false)
            .max_lifetime(None)
            .idle_timeout(None)
            .connection_timeout(TIMEOUT);
        Client::with_pool(pool.build(ConnectionManager::new(self.url.clone())).map_err(|error| error.to_string())?)
            .map_err(|error| error.to_string())
    }

    fn with<T>(&self, work: impl FnOnce(&Client) -> Result<T, MemcacheError>) -> Result<T, String> {
        self.idle.with(|| self.connect(), |client| work(client).map_err(|error| error.to_string()))
    }
}

impl Backend for Memcached {
    fn get(&self, keys: &[&[u8]]) -> Result<Vec<Stored>, String> {
        let keys: Vec<_> = keys.iter().map(|key| shared_key(key)).collect();
        let found: HashMap<String, Vec<u8>> =
            self.with(|client| client.gets(&keys.iter().map(String::as_str).collect::<Vec<_>>()))?;
        Ok(keys.iter().map(|key| found.get(key).map(|value| value.as_slice().into())).collect())
    }

    fn swap(&self, key: &[u8], expected: Option<u64>, value: &[u8], time: Duration) -> Result<bool, String> {
        let (key, seconds) = (shared_key(key), (time.as_secs() + 2).min(LONGEST_TIME) as u32);
        self.with(|client| {
            let swapped = match expected {
                None => client.add(&key, value, seconds).map(|()| true),
                Some(_) => match client.gets::<(Vec<u8>, u32, Option<u64>)>(&[&key])?.remove(&key) {
                    Some((old, _, Some(token))) if Entry::stored(Some(old.as_slice().into())).stamp() == expected => {
                        client.cas(&key, value, seconds, token)
                    }
                    _ => Ok(false),
                },
            };
            match swapped {
                Err(MemcacheError::CommandError(
                    CommandError::KeyExists | CommandError::KeyNotFound | CommandError::ValueTooLarge,
                )) => Ok(false),
                other => other,
            }
        })
    }
}
