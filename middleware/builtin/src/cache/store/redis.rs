use std::time::Duration;

use redis::{Client, Connection, RedisResult};

use super::{Backend, Idle, Stored, TIMEOUT, shared_key};

/// GETRANGE gives an empty string for a key that is not there.
const SWAP: &str = "if redis.call('GETRANGE', KEYS[1], 0, 7) ~= ARGV[1] then return 0 end \
                    redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) return 1";

pub struct Redis {
    client: Client,
    idle: Idle<Connection>,
}

impl Redis {
    pub fn new(url: &str) -> Result<Self, String> {
        // The crate's error could repeat a password.
        Ok(Self {
            client: Client::open(url).map_err(|_| "expected redis://host:port")?,
            idle: Idle(Default::default()),
        })
    }

    fn connect(&self) -> RedisResult<Connection> {
        let connection = self.client.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT)).and(connection.set_write_timeout(Some(TIMEOUT))).map(|()| connection)
    }

    fn run<T: redis::FromRedisValue>(&self, command: &redis::Cmd) -> Result<T, String> {
        self.idle.with(
            || self.connect().map_err(|error| error.to_string()),
            |connection| command.query(connection).map_err(|error| error.to_string()),
        )
    }
}

impl Backend for Redis {
    fn get(&self, keys: &[&[u8]]) -> Result<Vec<Stored>, String> {
        let values: Vec<Option<Vec<u8>>> =
            self.run(redis::cmd("MGET").arg(keys.iter().map(|key| shared_key(key)).collect::<Vec<_>>()))?;
        Ok(values.into_iter().map(|value| value.map(Into::into)).collect())
    }

    fn swap(&self, key: &[u8], expected: Option<u64>, value: &[u8], time: Duration) -> Result<bool, String> {
        let stamp = expected.map(|stamp| stamp.to_be_bytes().to_vec()).unwrap_or_default();
        self.run(
            redis::cmd("EVAL")
                .arg(SWAP)
                .arg(1)
                .arg(shared_key(key))
                .arg(stamp)
                .arg(value)
                .arg(time.as_millis() as u64 + 1),
        )
    }
}
