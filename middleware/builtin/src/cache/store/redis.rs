//! Redis: alone, behind Sentinel, or as a cluster. A cluster shows itself by refusing a read of two slots.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo};
use redis::{AsyncConnectionConfig, Client, Cmd, ConnectionInfo, FromRedisValue, RedisError, Value};

use super::Stored;
use super::redis_url::RedisUrl;
use super::remote::{Fault, in_time, is_on_own_thread};
use super::sentinel::Sentinels;
use crate::lock;

/// GETRANGE gives an empty string for a key that is not there.
const SWAP: &str = "if redis.call('GETRANGE', KEYS[1], 0, 7) ~= ARGV[1] then return 0 end \
                    redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) return 1";

/// For one of several hosts, so that one that hangs leaves time for the next.
pub const HOST_TIMEOUT: Duration = Duration::from_millis(200);

pub struct Redis {
    url: RedisUrl,
    is_cluster: AtomicBool,
    /// Those that the cluster last had, since the ones in the URL may be gone.
    nodes: Mutex<BTreeSet<(String, u16)>>,
    sentinels: OnceLock<Sentinels>,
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

pub async fn connect_to(host: ConnectionInfo) -> Result<MultiplexedConnection, Fault> {
    // The caller keeps the time, since this may run where there are no timers.
    let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    Ok(Client::open(host)?.get_multiplexed_async_connection_with_config(&config).await?)
}

impl Redis {
    pub fn new(url: &str) -> Result<Self, String> {
        let url = RedisUrl::parse(url).ok_or("expected redis://host:port or redis+sentinel://host:port/name")?;
        let sentinels = OnceLock::new();
        if url.is_sentinel() {
            sentinels.get_or_init(|| Sentinels::new(url.hosts().to_vec(), url.primary_name()));
        }
        Ok(Self { url, is_cluster: AtomicBool::new(false), nodes: Mutex::default(), sentinels })
    }

    pub fn is_cluster(&self) -> bool {
        self.is_cluster.load(Relaxed)
    }

    pub async fn connect(&self) -> Result<Connection, Fault> {
        if let Some(sentinels) = self.sentinels.get() {
            let primary = self.url.at(&sentinels.known_primary().await?)?;
            return Ok(Connection::Single(connect_to(primary).await?));
        }
        if self.is_cluster() && is_on_own_thread() {
            let learned: Vec<_> = lock(&self.nodes).iter().filter_map(|node| self.url.at(node).ok()).collect();
            let nodes =
                if learned.is_empty() { self.url.hosts().to_vec() } else { [&learned, self.url.hosts()].concat() };
            let client = ClusterClient::builder(nodes).retries(3).connection_timeout(2 * HOST_TIMEOUT).build()?;
            return Ok(Connection::Cluster(client.get_async_connection().await?));
        }
        let Some((last, earlier)) = self.url.hosts().split_last() else { return Err(Fault::TimedOut) };
        for host in earlier {
            if let found @ (Ok(_) | Err(Fault::Redirected)) = in_time(HOST_TIMEOUT, self.try_host(host)).await {
                return found;
            }
        }
        self.try_host(last).await
    }

    /// It is redirected if the host turns out to be a cluster's node or a Sentinel.
    async fn try_host(&self, host: &ConnectionInfo) -> Result<Connection, Fault> {
        let mut connection = Connection::Single(connect_to(host.clone()).await?);
        let keys = ["arelay:a".to_owned(), "arelay:b".to_owned()];
        match connection.run::<Value>(redis::cmd("MGET").arg(&keys)).await {
            Ok(_) => connection.get(&keys).await.map(|_| connection),
            Err(Fault::Redirected) => {
                self.is_cluster.store(true, Relaxed);
                Err(Fault::Redirected)
            }
            Err(Fault::Refused(_)) if connection.run::<Value>(redis::cmd("SENTINEL").arg("MASTERS")).await.is_ok() => {
                self.sentinels.get_or_init(|| Sentinels::new(self.url.hosts().to_vec(), None));
                Err(Fault::Redirected)
            }
            Err(fault) => Err(fault),
        }
    }

    /// Where Sentinel says that the primary is. None without Sentinel.
    pub async fn ask_sentinels(&self) -> Option<Result<String, Fault>> {
        Some(self.sentinels.get()?.find_primary().await.map(|(host, port)| format!("{host}:{port}")))
    }

    /// What tells each primary of a cluster from one that has taken its place, perhaps with older entries.
    pub async fn primaries(&self, connection: &mut Connection) -> Result<Vec<String>, Fault> {
        let Connection::Cluster(connection) = connection else { return Ok(Vec::new()) };
        let mut command = redis::cmd("INFO");
        command.arg("server");
        let all = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
        let reports = HashMap::<String, String>::from_redis_value(connection.route_command(command, all).await?);
        let reports = reports.map_err(|error| Fault::Broken(error.to_string()))?;
        let lines = reports.values().flat_map(|report| report.lines());
        let mut ids: Vec<_> = lines.filter(|line| line.starts_with("run_id:")).map(str::to_owned).collect();
        ids.sort();
        let ranges: Vec<Vec<Value>> = redis::cmd("CLUSTER").arg("SLOTS").query_async(connection).await?;
        // After its first and last slot, a range has its nodes.
        *lock(&self.nodes) = ranges.iter().flat_map(|range| range.iter().skip(2)).filter_map(address_of).collect();
        Ok(ids)
    }
}

fn address_of(node: &Value) -> Option<(String, u16)> {
    let [Value::BulkString(host), Value::Int(port), ..] = node.as_sequence()? else { return None };
    Some((String::from_utf8(host.clone()).ok()?, u16::try_from(*port).ok()?))
}

impl Connection {
    async fn run<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Fault> {
        Ok(match self {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }?)
    }

    pub async fn get(&mut self, keys: &[String]) -> Result<Vec<Stored>, Fault> {
        let values: Vec<Value> = match self {
            Self::Single(connection) => {
                // A primary that has become a replica still answers reads, late. It refuses this write of nothing.
                let mut both = redis::pipe();
                both.cmd("MGET").arg(keys).cmd("SET").arg("arelay:none").arg("").arg("XX").ignore_errors();
                let (values, written): (Value, Value) = both.query_async(connection).await?;
                if matches!(&written, Value::ServerError(error) if error.code() == "READONLY") {
                    return Err(Fault::Broken("it is a replica".to_owned()));
                }
                Vec::from_redis_value(values.extract_error()?).map_err(|error| Fault::Broken(error.to_string()))?
            }
            // A cluster's replica redirects.
            Self::Cluster(_) => self.run(redis::cmd("MGET").arg(keys)).await?,
        };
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
}
