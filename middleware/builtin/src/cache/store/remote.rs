//! The connections to a shared store.
//!
//! Reads for hits go by one connection for each of the proxy's workers, and those that are ready together are one
//! request. All else is done on the store's own thread, for a caller that waits.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use arelay_chain::blocking;
use tokio::runtime::{Builder, Handle, Id, Runtime};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::{Stored, TIMEOUT, digest, memcached, redis};
use crate::lock;

const MOST_CONNECTIONS: usize = 16;
const MOST_READS_AT_ONCE: usize = 64;

/// A handshake takes several trips, and a cluster's takes them with each node.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(600);

/// It also keeps the time for workers, which have no timers.
static RUNTIME: LazyLock<Option<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).thread_name("arelay-store").enable_all().build().ok()
});

#[derive(Clone, Debug)]
pub enum Fault {
    /// The connection cannot be made or is lost.
    Broken(String),
    /// The store answers, and will not do what the cache needs.
    Refused(String),
    /// It is a node of a cluster, or a Sentinel.
    Redirected,
    TimedOut,
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Broken(reason) | Self::Refused(reason) => reason,
            Self::Redirected => "the cluster keeps redirecting",
            Self::TimedOut => "it did not answer in time",
        })
    }
}

pub enum Server {
    Memcached(memcached::Memcached),
    Redis(Box<redis::Redis>),
}

enum Connection {
    Memcached(memcached::Connection),
    Redis(redis::Connection),
}

/// A server, and the number of times that all connections to it were given up.
struct Endpoint {
    server: Server,
    generation: AtomicU64,
}

/// A connection, with the generation in which it was made.
type Kept = Option<(Connection, u64)>;

enum Request {
    Get(Vec<String>),
    Swap { key: String, expected: Option<u64>, value: Vec<u8>, time: Duration },
    Primaries,
}

#[derive(Default)]
struct Reply {
    values: Vec<Stored>,
    has_swapped: bool,
    primaries: Vec<String>,
}

/// One session's keys, and where their values go.
struct Read {
    keys: Vec<Vec<u8>>,
    reply: oneshot::Sender<Vec<Stored>>,
}

pub struct Remote {
    endpoint: Arc<Endpoint>,
    pool: Arc<Pool>,
    /// By runtime. A session has one read at a time, which bounds the queues.
    lines: Mutex<Vec<(Id, mpsc::UnboundedSender<Read>)>>,
}

struct Pool {
    idle: Mutex<Vec<(Connection, u64)>>,
    permits: Semaphore,
}

/// A key in a shared store: short, printable, and free of the values in it.
fn shared_key(key: &[u8]) -> String {
    format!("arelay:{:032x}", u128::from_be_bytes(digest(key)))
}

fn runtime() -> Result<&'static Runtime, Fault> {
    RUNTIME.as_ref().ok_or_else(|| Fault::Broken("its thread cannot be started".to_owned()))
}

/// Only there are timers sure to be, which a cluster's client needs.
pub fn is_on_own_thread() -> bool {
    runtime().is_ok_and(|own| Handle::try_current().is_ok_and(|current| current.id() == own.handle().id()))
}

pub async fn in_time<T>(time: Duration, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    let timed = {
        let _inside = runtime()?.enter();
        tokio::time::timeout(time, work)
    };
    timed.await.unwrap_or(Err(Fault::TimedOut))
}

/// Runs work on the store's thread, and waits for it without holding other clients up.
pub fn wait_for<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> Result<T, Fault> {
    let (sender, receiver) = std::sync::mpsc::sync_channel(1);
    runtime()?.spawn(async move { sender.send(work.await) });
    blocking(|| receiver.recv()).map_err(|_| Fault::Broken("its client failed".to_owned()))
}

impl Connection {
    async fn ask(&mut self, server: &Server, request: &Request) -> Result<Reply, Fault> {
        let mut reply = Reply::default();
        match (self, request) {
            (Self::Memcached(own), Request::Get(keys)) => reply.values = own.get(keys).await?,
            (Self::Redis(own), Request::Get(keys)) => reply.values = own.get(keys).await?,
            (Self::Memcached(own), Request::Swap { key, expected, value, time }) => {
                reply.has_swapped = own.swap(key, *expected, value, *time).await?;
            }
            (Self::Redis(own), Request::Swap { key, expected, value, time }) => {
                reply.has_swapped = own.swap(key, *expected, value, *time).await?;
            }
            (Self::Memcached(_), Request::Primaries) => {}
            (Self::Redis(own), Request::Primaries) => {
                if let Server::Redis(redis) = server {
                    reply.primaries = redis.primaries(own).await?;
                }
            }
        }
        Ok(reply)
    }
}

impl Server {
    fn is_cluster(&self) -> bool {
        matches!(self, Self::Redis(redis) if redis.is_cluster())
    }

    async fn connect(&self) -> Result<Connection, Fault> {
        Ok(match self {
            Self::Memcached(server) => Connection::Memcached(server.connect().await?),
            Self::Redis(server) => Connection::Redis(server.connect().await?),
        })
    }
}

impl Endpoint {
    /// A connection that fails is dropped, with any late reply. If it was an old one, the store may only have closed it
    /// while it was idle, so the request goes once more on a new one.
    async fn ask(&self, kept: &mut Kept, request: &Request) -> Result<Reply, Fault> {
        let generation = self.generation.load(SeqCst);
        if let Some((mut connection, _)) = kept.take().filter(|(_, made_in)| *made_in == generation) {
            match in_time(TIMEOUT, connection.ask(&self.server, request)).await {
                Ok(reply) => {
                    *kept = Some((connection, generation));
                    return Ok(reply);
                }
                Err(Fault::Broken(_) | Fault::Redirected) => {}
                Err(fault) => return Err(fault),
            }
        }
        let mut connection = in_time(CONNECT_TIMEOUT, self.server.connect()).await?;
        let reply = in_time(TIMEOUT, connection.ask(&self.server, request)).await?;
        *kept = Some((connection, generation));
        Ok(reply)
    }

    async fn serve_reads(self: Arc<Self>, mut queue: mpsc::UnboundedReceiver<Read>) {
        let (mut connection, mut reads) = (None, Vec::new());
        while let Some(first) = queue.recv().await {
            // Sessions that are ready get to add theirs.
            tokio::task::yield_now().await;
            reads.push(first);
            reads.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(MOST_READS_AT_ONCE));
            // Most keys are the same for all: the epoch and the markers.
            let (mut places, mut keys) = (foldhash::HashMap::default(), Vec::new());
            let mut place_of = |key| {
                *places.entry(key).or_insert_with(|| {
                    keys.push(shared_key(key));
                    keys.len() - 1
                })
            };
            let order: Vec<usize> =
                reads.iter().flat_map(|read| &read.keys).map(|key| place_of(key.as_slice())).collect();
            let Ok(Reply { values, .. }) = self.ask(&mut connection, &Request::Get(keys)).await else {
                reads.clear();
                continue;
            };
            let mut values = order.into_iter().map(|place| values.get(place).cloned().flatten());
            for read in reads.drain(..) {
                let _ = read.reply.send(values.by_ref().take(read.keys.len()).collect());
            }
        }
    }
}

impl Remote {
    pub fn new(server: Server) -> Self {
        let pool = Pool { idle: Mutex::default(), permits: Semaphore::new(MOST_CONNECTIONS) };
        let endpoint = Endpoint { server, generation: AtomicU64::new(0) };
        Self { endpoint: Arc::new(endpoint), pool: Arc::new(pool), lines: Mutex::default() }
    }

    /// No connection is used again, since its address may lead to another server by now.
    pub fn reconnect(&self) {
        self.endpoint.generation.fetch_add(1, SeqCst);
    }

    fn ask(&self, request: Request) -> Result<Reply, Fault> {
        let (endpoint, pool) = (self.endpoint.clone(), self.pool.clone());
        wait_for(async move {
            let _permit = in_time(TIMEOUT, async { Ok(pool.permits.acquire().await) }).await?;
            let mut connection = lock(&pool.idle).pop();
            let mut result = endpoint.ask(&mut connection, &request).await;
            if matches!(result, Err(Fault::Redirected)) {
                lock(&pool.idle).clear();
                result = endpoint.ask(&mut connection, &request).await;
            }
            lock(&pool.idle).extend(connection);
            result
        })?
    }

    pub fn get(&self, keys: &[&[u8]]) -> Result<Vec<Stored>, Fault> {
        Ok(self.ask(Request::Get(keys.iter().map(|key| shared_key(key)).collect()))?.values)
    }

    pub fn swap(&self, key: &[u8], expected: Option<u64>, value: &[u8], time: Duration) -> Result<bool, Fault> {
        Ok(self.ask(Request::Swap { key: shared_key(key), expected, value: value.to_vec(), time })?.has_swapped)
    }

    /// Nothing unless it is a cluster, or behind Sentinel.
    pub fn primaries(&self) -> Result<Vec<String>, Fault> {
        if self.endpoint.server.is_cluster() {
            return Ok(self.ask(Request::Primaries)?.primaries);
        }
        let endpoint = self.endpoint.clone();
        wait_for(async move {
            let Server::Redis(redis) = &endpoint.server else { return Ok(Vec::new()) };
            redis.ask_sentinels().await.into_iter().collect()
        })?
    }

    /// None after any fault. Whether the store is down is for the heartbeat to find.
    pub async fn get_soon(&self, keys: Vec<Vec<u8>>) -> Option<Vec<Stored>> {
        let (reply, values) = oneshot::channel();
        let runtime = if self.endpoint.server.is_cluster() {
            runtime().ok()?.handle().clone()
        } else {
            Handle::try_current().ok()?
        };
        {
            let mut lines = lock(&self.lines);
            lines.retain(|(_, line)| !line.is_closed());
            if lines.iter().all(|(id, _)| *id != runtime.id()) {
                let (line, queue) = mpsc::unbounded_channel();
                runtime.spawn(self.endpoint.clone().serve_reads(queue));
                lines.push((runtime.id(), line));
            }
            let (_, line) = lines.iter().find(|(id, _)| *id == runtime.id())?;
            line.send(Read { keys, reply }).ok()?;
        }
        values.await.ok()
    }
}
