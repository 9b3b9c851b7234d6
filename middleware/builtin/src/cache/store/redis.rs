//! Redis, alone or as a cluster. A cluster shows itself by refusing a read of two slots.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo};
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, RedisError, Value};

use super::Stored;
use super::remote::Fault;

/// GETRANGE gives an empty string for a key that is not there.
const SWAP: &str = "if redis.call('GETRANGE', KEYS[1], 0, 7) ~= ARGV[1] then return 0 end \
                    redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) return 1";

pub struct Redis {
    client: Client,
    is_cluster: AtomicBool,
}

pub enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl From<RedisError> for Fault {
    fn from(error: RedisError) -> Self {
        let reason = error.to_string();
        match error.code() {
            Some("MOVED" | "ASK" | "CROSSSLOT") => Self::Redirected,
            Some("LOADING" | "CLUSTERDOWN" | "TRYAGAIN" | "MASTERDOWN" | "BUSY") => Self::Broken(reason),
            Some("WRONGPASS") => Self::Refused("Redis does not take the password".to_owned()),
            Some("NOAUTH") => Self::Refused("Redis wants a password".to_owned()),
            Some(_) => Self::Refused(format!("Redis says: {}", error.detail().unwrap_or(&reason))),
            None if error.kind() == redis::ErrorKind::AuthenticationFailed => {
                Self::Refused("Redis does not take the password".to_owned())
            }
            None if reason.contains("certificate") => Self::Refused(reason),
            None => Self::Broken(reason),
        }
    }
}

impl Redis {
    pub fn new(url: &str) -> Result<Self, String> {
        // The crate's error could repeat a password.
        let client = Client::open(url).map_err(|_| "expected redis://host:port or rediss://host:port")?;
        Ok(Self { client, is_cluster: AtomicBool::new(false) })
    }

    pub fn is_cluster(&self) -> bool {
        self.is_cluster.load(Relaxed)
    }

    pub async fn connect(&self) -> Result<Connection, Fault> {
        if self.is_cluster() && super::remote::is_on_own_thread() {
            let client = ClusterClient::builder([self.client.get_connection_info().clone()]).retries(3).build()?;
            return Ok(Connection::Cluster(client.get_async_connection().await?));
        }
        // The caller keeps the time, since this may run where there are no timers.
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let mut connection =
            Connection::Single(self.client.get_multiplexed_async_connection_with_config(&config).await?);
        let tried = connection.get(&["arelay:a".to_owned(), "arelay:b".to_owned()]).await;
        if matches!(tried, Err(Fault::Redirected)) {
            self.is_cluster.store(true, Relaxed);
        }
        tried.map(|_| connection)
    }
}

impl Connection {
    async fn run<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Fault> {
        Ok(match self {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }?)
    }

    pub async fn get(&mut self, keys: &[String]) -> Result<Vec<Stored>, Fault> {
        let values: Vec<Value> = self.run(redis::cmd("MGET").arg(keys)).await?;
        let stored = |value| match value {
            Value::BulkString(bytes) => Ok(Some(bytes.into())),
            Value::Nil => Ok(None),
            _ => Err(Fault::Broken("MGET gave neither a value nor nothing".to_owned())),
        };
        values.into_iter().map(stored).collect()
    }

    pub async fn swap(
        &mut self,
        key: &str,
        expected: Option<u64>,
        value: &[u8],
        time: Duration,
    ) -> Result<bool, Fault> {
        let cas_token = expected.map(|cas_token| cas_token.to_be_bytes().to_vec()).unwrap_or_default();
        let mut command = redis::cmd("EVAL");
        self.run(command.arg(SWAP).arg(1).arg(key).arg(cas_token).arg(value).arg(time.as_millis() as u64 + 1)).await
    }

    /// What tells each primary of a cluster from one that has taken its place, perhaps with older entries.
    pub async fn primaries(&mut self) -> Result<Vec<String>, Fault> {
        let Self::Cluster(connection) = self else { return Ok(Vec::new()) };
        let mut command = redis::cmd("INFO");
        command.arg("server");
        let all = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
        let reports = std::collections::HashMap::<String, String>::from_redis_value(
            connection.route_command(command, all).await?,
        );
        let reports = reports.map_err(|error| Fault::Broken(error.to_string()))?;
        let lines = reports.values().flat_map(|report| report.lines());
        let mut ids: Vec<_> = lines.filter(|line| line.starts_with("run_id:")).map(str::to_owned).collect();
        ids.sort();
        Ok(ids)
    }
}
