//! The connection on which verifiers are looked up. With a pool it is kept for a moment, or each login would still cost
//! the server a new backend.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arelay_chain::{OwnQuery, Rows};

use super::{Direct, Failure};
use crate::config::Config;
use crate::lock;

const KEPT_FOR: Duration = Duration::from_secs(2);
const MOST_KEPT: usize = 8;

#[derive(Default)]
pub struct Finder(Arc<Mutex<Vec<Kept>>>);

struct Kept {
    database: String,
    direct: Direct,
    until: Instant,
}

impl Finder {
    pub(super) async fn ask(
        &self,
        config: &Arc<Config>,
        database: &str,
        query: &OwnQuery,
    ) -> Result<Vec<Rows>, Failure> {
        let queries = std::slice::from_ref(query);
        let kept = lock(&self.0).extract_if(.., |kept| kept.database == database).next();
        // One that fails may only have been closed by the server.
        if let Some(mut kept) = kept
            && let Ok(results) = kept.direct.ask(queries).await
        {
            self.keep(kept);
            return Ok(results);
        }
        let user = config.auth.user.as_deref().unwrap_or_default();
        let mut direct = Direct::open(config, user, config.auth.password.clone(), database).await?;
        let results = direct.ask(queries).await?;
        if config.pool.is_used {
            self.keep(Kept { database: database.to_owned(), direct, until: Instant::now() + KEPT_FOR });
            let all = self.0.clone();
            tokio::spawn(async move {
                crate::worker::sleep(KEPT_FOR).await;
                lock(&all).retain(|kept| kept.until > Instant::now());
            });
        }
        Ok(results)
    }

    fn keep(&self, kept: Kept) {
        let mut all = lock(&self.0);
        if kept.until > Instant::now() && all.len() < MOST_KEPT {
            all.push(kept);
        }
    }
}
