//! Asks Redis Sentinel where the primary is.

use std::collections::HashMap;
use std::sync::Mutex;

use super::redis::{HOST_TIMEOUT, connect_to};
use super::remote::{Fault, in_time};
use crate::lock;
use redis::aio::MultiplexedConnection;
use redis::{ConnectionInfo, RedisConnectionInfo};

pub struct Sentinels {
    all: Vec<ConnectionInfo>,
    /// The name of the primary. Without one, they must watch only one.
    name: Option<String>,
    kept: Mutex<Option<MultiplexedConnection>>,
    /// Connections go to this one until the heartbeat has asked again, so none moves before that has noticed.
    primary: Mutex<Option<(String, u16)>>,
}

impl Sentinels {
    pub fn new(all: Vec<ConnectionInfo>, name: Option<String>) -> Self {
        Self { all, name, kept: Mutex::default(), primary: Mutex::default() }
    }

    pub async fn known_primary(&self) -> Result<(String, u16), Fault> {
        let known = lock(&self.primary).clone();
        match known {
            Some(primary) => Ok(primary),
            None => self.find_primary().await,
        }
    }

    pub async fn find_primary(&self) -> Result<(String, u16), Fault> {
        let kept = lock(&self.kept).take();
        let mut found = Err(Fault::Broken("no Sentinel answers".to_owned()));
        if let Some(connection) = kept {
            found = in_time(HOST_TIMEOUT, self.ask(connection)).await;
        }
        for sentinel in &self.all {
            if found.is_err() {
                found = in_time(HOST_TIMEOUT, self.log_in_and_ask(sentinel)).await;
            }
        }
        *lock(&self.primary) = Some(found.clone()?);
        found
    }

    /// A Sentinel often has no password where its primary has one.
    async fn log_in_and_ask(&self, sentinel: &ConnectionInfo) -> Result<(String, u16), Fault> {
        let without_password = sentinel.clone().set_redis_settings(RedisConnectionInfo::default());
        match self.ask(connect_to(without_password).await?).await {
            Err(Fault::Refused(_)) if sentinel.redis_settings().password().is_some() => {
                let settings = sentinel.redis_settings().clone().set_db(0);
                self.ask(connect_to(sentinel.clone().set_redis_settings(settings)).await?).await
            }
            found => found,
        }
    }

    async fn ask(&self, mut connection: MultiplexedConnection) -> Result<(String, u16), Fault> {
        let name = match &self.name {
            Some(name) => name.clone(),
            None => only_name(&mut connection).await?,
        };
        let mut command = redis::cmd("SENTINEL");
        let found: Option<(String, u16)> =
            command.arg("GET-MASTER-ADDR-BY-NAME").arg(&name).query_async(&mut connection).await?;
        *lock(&self.kept) = Some(connection);
        found.ok_or_else(|| Fault::Refused(format!("Sentinel knows no primary named {name}")))
    }
}

async fn only_name(connection: &mut MultiplexedConnection) -> Result<String, Fault> {
    let all: Vec<HashMap<String, String>> = redis::cmd("SENTINEL").arg("MASTERS").query_async(connection).await?;
    match &all[..] {
        [only] => Ok(only.get("name").cloned().unwrap_or_default()),
        _ => Err(Fault::Refused("name one of the Sentinel's primaries: redis+sentinel://host:port/name".to_owned())),
    }
}
