//! Authenticates a client: at the server, or here.

use arelay_chain::{Refusal, sqlstate};
use pgwire::messages::startup::Authentication;
use tokio::io::AsyncReadExt;

use crate::config::{Config, Verifiers};
use crate::net::{Stream, write};
use crate::protocol::reply::authentication::{GSS_CONTINUE, OK, SASL, SASL_FINAL};
use crate::protocol::scram::{BOUND, Challenge, PLAIN, Secret, Verifier};
use crate::protocol::{self, Reader, request};
use crate::upstream::{Failure, LONGEST_LOGIN_MESSAGE, Login, read_after_tag, read_frame, request_of, write_message};

fn only_response(frame: Vec<u8>) -> Result<Vec<u8>, Failure> {
    if frame.starts_with(&[request::PASSWORD]) { Ok(frame) } else { Err(Failure::unexpected()) }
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
pub async fn relay(client: &mut Stream, server: &mut Login) -> Result<(), Failure> {
    loop {
        let (code, data) = request_of(server.request())?;
        let offered: Vec<_> = data
            .split(|byte| *byte == 0)
            .filter(|name| code == SASL && !name.is_empty())
            .map(String::from_utf8_lossy)
            .collect();
        // The client's channel ends here, so it cannot be bound to the server's.
        let binds = offered.iter().any(|name| name == BOUND);
        match code {
            OK => return Ok(()),
            SASL => {
                write_message(
                    client,
                    Authentication::SASL(offered.into_iter().filter(|name| name != BOUND).map(String::from).collect()),
                )
                .await?
            }
            _ => write(client, server.request()).await?,
        }
        if code == GSS_CONTINUE {
            // Only the two ends know whether this token was the last, which gets no answer.
            tokio::select! {
                tag = client.read_u8() => {
                    let response = read_after_tag(client, tag?, LONGEST_LOGIN_MESSAGE).await?;
                    write(server.stream(), &only_response(response)?).await?;
                }
                tag = server.stream().read_u8() => {
                    server.next_after(tag?).await?;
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
            write(server.stream(), &response).await?;
        }
        server.next().await?;
    }
}

/// Checks the client by SCRAM, and returns what lets the proxy log in as it. `verifier` is awaited once the client has
/// spoken, and gives None for a user who cannot log in.
pub async fn terminate(
    client: &mut Stream,
    binding: Option<&[u8]>,
    config: &Config,
    verifiers: &Verifiers,
    user: &str,
    verifier: impl Future<Output = Result<Option<Verifier>, Failure>>,
) -> Result<Secret, Failure> {
    let mechanisms = binding.map(|_| BOUND).into_iter().chain([PLAIN]).map(str::to_owned).collect();
    write_message(client, Authentication::SASL(mechanisms)).await?;
    let first = read_response(client).await?;
    let verifier = verifier.await?.unwrap_or_else(|| Verifier::made_up(&config.auth.secret, user));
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
