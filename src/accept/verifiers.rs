//! Finds a user's SCRAM verifier. With a pool, the connection on which that is asked is kept for a moment, or each
//! login would still cost the server a new process.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arelay_chain::{OwnQuery, Refusal, Rows, sqlstate};

use crate::config::Verifiers;
use crate::lock;
use crate::protocol::scram::Verifier;
use crate::upstream::{Connection, Connector, Failure};

const KEPT_FOR: Duration = Duration::from_secs(2);
const MOST_KEPT: usize = 8;

#[derive(Default)]
pub struct VerifierLookup(Arc<Mutex<Vec<Kept>>>);

struct Kept {
    config_version: u64,
    database: String,
    connection: Connection,
    until: Instant,
}

impl VerifierLookup {
    /// None if the user is unknown or the password has expired.
    pub async fn find(
        &self,
        connector: &Arc<Connector>,
        verifiers: &Verifiers,
        [user, database]: [&str; 2],
    ) -> Result<Option<Verifier>, Failure> {
        let config = connector.config();
        let sql = match verifiers {
            Verifiers::File(known) => return Ok(known.get(user).cloned()),
            Verifiers::Upstream(verifier) => {
                return Ok((config.upstream.user.as_deref() == Some(user)).then(|| verifier.clone()));
            }
            Verifiers::Query(sql) => sql.clone(),
        };
        let query = OwnQuery { sql, parameters: vec![user.to_owned()], formats: Vec::new() };
        let results = match self.ask(connector, config.auth.database.as_deref().unwrap_or(database), &query).await {
            // Whether a database exists is not for someone who has not logged in.
            Err(Failure::Server(error))
                if error.code() == sqlstate::INVALID_CATALOG_NAME && config.auth.database.is_none() =>
            {
                self.ask(connector, "postgres", &query).await
            }
            results => results,
        };
        let results = results.map_err(|failure| {
            tracing::error!(reason = ?failure.to_string(), "the query for verifiers failed");
            Refusal::new(sqlstate::SQLSERVER_REJECTED_ESTABLISHMENT_OF_SQLCONNECTION, "arelay cannot look up users")
                .hint("The proxy's log says why.")
        })?;
        Ok(results.first().and_then(verifier_in))
    }

    async fn ask(&self, connector: &Arc<Connector>, database: &str, query: &OwnQuery) -> Result<Vec<Rows>, Failure> {
        let (config, queries) = (connector.config(), std::slice::from_ref(query));
        let fits = |kept: &mut Kept| kept.config_version == config.version && kept.database == database;
        let kept = lock(&self.0).extract_if(.., fits).next();
        // One that fails may only have been closed by the server.
        if let Some(mut kept) = kept
            && let Ok(results) = kept.connection.ask(queries).await
        {
            self.keep(kept);
            return Ok(results);
        }
        let user = config.auth.user.as_deref().unwrap_or_default();
        let mut connection = connector.log_in(user, config.auth.password.clone(), database).await?;
        let results = connection.ask(queries).await?;
        if config.pool.is_used {
            let until = Instant::now() + KEPT_FOR;
            self.keep(Kept { config_version: config.version, database: database.to_owned(), connection, until });
            let all = self.0.clone();
            tokio::spawn(async move {
                crate::net::sleep(KEPT_FOR).await;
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

fn verifier_in(result: &Rows) -> Option<Verifier> {
    let fields = result.fields.iter().zip(result.rows.first()?);
    let mut values = fields.filter_map(|(field, value)| Some((field, std::str::from_utf8(value.as_deref()?).ok()?)));
    if values.clone().any(|(field, value)| field.name == "expired" && value == "t") {
        return None;
    }
    values.find_map(|(_, value)| Verifier::parse(value))
}
