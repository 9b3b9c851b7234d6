//! Authenticates a client: at the server, or here.

use std::sync::Arc;

use arelay_chain::{OwnQuery, Refusal, sqlstate};
use pgwire::messages::startup::Authentication;
use tokio::io::AsyncReadExt;

use super::scram::{BOUND, Challenge, PLAIN, Secret, Verifier};
use super::upstream::{Server, request_of};
use super::{Failure, LONGEST_LOGIN_MESSAGE, Stream, read_after_tag, read_frame, write, write_message};
use crate::config::{Config, Verifiers};
use crate::protocol::{self, Reader};

const GSS_CONTINUE: u32 = 8;
const SASL_FINAL: u32 = 12;

fn only_response(frame: Vec<u8>) -> Result<Vec<u8>, Failure> {
    if frame.starts_with(b"p") { Ok(frame) } else { Err(Failure::unexpected()) }
}

async fn read_response(client: &mut Stream) -> Result<Vec<u8>, Failure> {
    only_response(read_frame(client, LONGEST_LOGIN_MESSAGE).await?)
}

/// The mechanism and the data of a SASLInitialResponse.
fn initial_response(frame: &[u8]) -> Option<(&[u8], &str)> {
    let mut reader = Reader(protocol::body(frame));
    Some((reader.text()?, std::str::from_utf8(reader.value()??).ok()?))
}

/// Passes the exchange through, up to but without AuthenticationOk.
pub async fn relay(client: &mut Stream, server: &mut Server) -> Result<(), Failure> {
    loop {
        let (code, data) = request_of(&server.request)?;
        let offered: Vec<_> = data
            .split(|byte| *byte == 0)
            .filter(|name| code == 10 && !name.is_empty())
            .map(String::from_utf8_lossy)
            .collect();
        // The client's channel ends here, so it cannot be bound to the server's.
        let binds = offered.iter().any(|name| name == BOUND);
        match code {
            0 => return Ok(()),
            10 => {
                write_message(
                    client,
                    Authentication::SASL(offered.into_iter().filter(|name| name != BOUND).map(String::from).collect()),
                )
                .await?
            }
            _ => write(client, &server.request).await?,
        }
        if code == GSS_CONTINUE {
            // Only the two ends know whether this token was the last, which gets no answer.
            tokio::select! {
                tag = client.read_u8() => {
                    let response = read_after_tag(client, tag?, LONGEST_LOGIN_MESSAGE).await?;
                    write(&mut server.stream, &only_response(response)?).await?;
                }
                tag = server.stream.read_u8() => {
                    server.request = read_after_tag(&mut server.stream, tag?, LONGEST_LOGIN_MESSAGE).await?;
                    continue;
                }
            }
        } else if code != SASL_FINAL {
            let response = read_response(client).await?;
            if binds && initial_response(&response).is_some_and(|(_, first)| first.starts_with('y')) {
                let refusal = Refusal::new(
                    sqlstate::INVALID_AUTHORIZATION_SPECIFICATION,
                    "SCRAM cannot be relayed between two TLS connections, because it binds to one of them",
                );
                return Err(refusal
                    .hint("Set mode = \"terminate\" under [auth] in arelay, or channel_binding=disable in the client.")
                    .into());
            }
            write(&mut server.stream, &response).await?;
        }
        server.next().await?;
    }
}

/// The user's verifier, unless the user is unknown or the password has expired.
async fn find_verifier(
    config: &Arc<Config>,
    verifiers: &Verifiers,
    user: &str,
    database: &str,
) -> Result<Option<Verifier>, Failure> {
    let sql = match verifiers {
        Verifiers::File(known) => return Ok(known.get(user).cloned()),
        Verifiers::Upstream(verifier) => {
            return Ok((config.upstream.user.as_deref() == Some(user)).then(|| verifier.clone()));
        }
        Verifiers::Query(sql) => sql.clone(),
    };
    let (auth, query) = (&config.auth, OwnQuery { sql, parameters: vec![user.to_owned()], formats: Vec::new() });
    let ask = async |database: &str| auth.finder.ask(config, database, &query).await;
    let results = match ask(auth.database.as_deref().unwrap_or(database)).await {
        // Whether a database exists is not for someone who has not logged in.
        Err(Failure::Server(error)) if error.code() == sqlstate::INVALID_CATALOG_NAME && auth.database.is_none() => {
            ask("postgres").await
        }
        results => results,
    };
    let results = results.map_err(|failure| {
        tracing::error!(reason = ?failure.to_string(), "the query for verifiers failed");
        Refusal::new(sqlstate::SQLSERVER_REJECTED_ESTABLISHMENT_OF_SQLCONNECTION, "arelay cannot look up users")
            .hint("The proxy's log says why.")
    })?;
    let Some((result, row)) = results.first().and_then(|result| Some((result, result.rows.first()?))) else {
        return Ok(None);
    };
    let mut values = result
        .fields
        .iter()
        .zip(row)
        .filter_map(|(field, value)| Some((field, std::str::from_utf8(value.as_deref()?).ok()?)));
    let expired = values.clone().any(|(field, value)| field.name == "expired" && value == "t");
    Ok(values.find_map(|(_, value)| Verifier::parse(value)).filter(|_| !expired))
}

/// Checks the client by SCRAM, and returns what lets the proxy log in as it.
pub async fn terminate(
    client: &mut Stream,
    binding: Option<&[u8]>,
    config: &Arc<Config>,
    verifiers: &Verifiers,
    names: [&str; 2],
) -> Result<Secret, Failure> {
    let [user, database] = names;
    let mechanisms = binding.map(|_| BOUND).into_iter().chain([PLAIN]).map(str::to_owned).collect();
    write_message(client, Authentication::SASL(mechanisms)).await?;
    let first = read_response(client).await?;
    let verifier = find_verifier(config, verifiers, user, database)
        .await?
        .unwrap_or_else(|| Verifier::made_up(&config.auth.secret, user));
    let challenge =
        initial_response(&first).and_then(|(mechanism, first)| Challenge::new(verifier, mechanism, first, binding));
    let challenge = challenge.ok_or_else(|| {
        Failure::new(sqlstate::PROTOCOL_VIOLATION, "malformed SCRAM message, or channel binding was tampered with")
    })?;
    write_message(client, Authentication::SASLContinue(challenge.message.clone().into())).await?;
    let last = read_response(client).await?;
    let wrong =
        || Failure::new(sqlstate::INVALID_PASSWORD, format!("password authentication failed for user \"{user}\""));
    let (secret, signature) = challenge.verify(&String::from_utf8_lossy(protocol::body(&last))).ok_or_else(wrong)?;
    write_message(client, Authentication::SASLFinal(signature.into())).await?;
    // That verifier has a salt of the proxy's, so its keys are of no use at the server.
    Ok(match (verifiers, &config.upstream.password) {
        (Verifiers::Upstream(_), Some(password)) => Secret::Password(password.clone()),
        _ => secret,
    })
}
