//! SCRAM-SHA-256 (RFC 5802, RFC 7677), for both sides.
//!
//! A client's proof reveals its ClientKey to whoever has the verifier, and that key is all that logging in
//! takes. So the proxy can log in as the user without the password. pgwire's SCRAM keeps the key to itself.

use std::num::NonZeroU32;

use base64::{Engine, engine::general_purpose::STANDARD as BASE64};
use ring::{digest, hmac, pbkdf2, rand::SecureRandom};
use subtle::ConstantTimeEq;

pub const PLAIN: &str = "SCRAM-SHA-256";
pub const BOUND: &str = "SCRAM-SHA-256-PLUS";
const BOUND_HEADER: &str = "p=tls-server-end-point,,";

type Key = [u8; 32];

fn key(bytes: &[u8]) -> Key {
    bytes.try_into().unwrap_or_default()
}

fn sign(secret: &[u8], message: &[u8]) -> Key {
    key(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), message).as_ref())
}

fn hash(bytes: &[u8]) -> Key {
    key(digest::digest(&digest::SHA256, bytes).as_ref())
}

fn xor(left: Key, right: Key) -> Key {
    std::array::from_fn(|index| left[index] ^ right[index])
}

/// ClientKey and ServerKey.
fn keys_of(password: &str, salt: &[u8], iterations: NonZeroU32) -> (Key, Key) {
    let (password, mut salted) = (stringprep::saslprep(password).unwrap_or(password.into()), [0; 32]);
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, iterations, salt, password.as_bytes(), &mut salted);
    (sign(&salted, b"Client Key"), sign(&salted, b"Server Key"))
}

fn nonce() -> Option<String> {
    let mut bytes = [0; 18];
    ring::rand::SystemRandom::new().fill(&mut bytes).ok()?;
    Some(BASE64.encode(bytes))
}

fn attribute<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    message.split(',').find_map(|part| part.strip_prefix(name))
}

/// What the server stores in the place of a password.
#[derive(Clone, PartialEq)]
pub struct Verifier {
    iterations: u32,
    salt: String,
    stored: Key,
    server: Key,
}

impl Verifier {
    pub fn parse(text: &str) -> Option<Self> {
        let (parameters, keys) = text.strip_prefix("SCRAM-SHA-256$")?.split_once('$')?;
        let ((iterations, salt), (stored, server)) = (parameters.split_once(':')?, keys.split_once(':')?);
        let decode = |text| BASE64.decode(text).ok()?.try_into().ok();
        Some(Self {
            iterations: iterations.parse().ok()?,
            salt: salt.to_owned(),
            stored: decode(stored)?,
            server: decode(server)?,
        })
    }

    /// For a password that the proxy has anyway, so the salt need not be secret or random.
    pub fn of_password(user: &str, password: &str) -> Self {
        const ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).unwrap();
        let salt = &hash(user.as_bytes())[..16];
        let (client, server) = keys_of(password, salt, ITERATIONS);
        Self { iterations: ITERATIONS.get(), salt: BASE64.encode(salt), stored: hash(&client), server }
    }

    /// One that no password fits, so that an unknown user goes the way of a wrong password.
    pub fn made_up(secret: &str, user: &str) -> Self {
        Self {
            iterations: 4096,
            salt: BASE64.encode(&sign(secret.as_bytes(), user.as_bytes())[..16]),
            stored: [0; 32],
            server: [0; 32],
        }
    }
}

/// What a client proves that it has.
#[derive(Clone, PartialEq)]
pub enum Secret {
    Password(String),
    Keys(Key, Verifier),
}

/// The server's side, after the client's first message.
pub struct Challenge {
    verifier: Verifier,
    binding: String,
    client_first: String,
    pub message: String,
}

impl Challenge {
    /// `offered` is the binding data, if the bound mechanism was offered.
    pub fn new(verifier: Verifier, mechanism: &[u8], first: &str, offered: Option<&[u8]>) -> Option<Self> {
        let (header, data) = match offered {
            Some(data) if mechanism == BOUND.as_bytes() => (BOUND_HEADER, data),
            _ if mechanism != PLAIN.as_bytes() => return None,
            // `y` says that the client saw no offer. If there was one, someone took it away.
            None if first.starts_with('y') => ("y,,", &[][..]),
            _ => ("n,,", &[][..]),
        };
        let client_first = first.strip_prefix(header).filter(|bare| bare.starts_with("n="))?.to_owned();
        let message =
            format!("r={}{},s={},i={}", attribute(&client_first, "r=")?, nonce()?, verifier.salt, verifier.iterations);
        Some(Self { verifier, binding: BASE64.encode([header.as_bytes(), data].concat()), client_first, message })
    }

    /// The client's secret and the server's last message, if the proof is right.
    pub fn verify(self, last: &str) -> Option<(Secret, String)> {
        let (without_proof, proof) = last.rsplit_once(",p=")?;
        let transcript = format!("{},{},{without_proof}", self.client_first, self.message);
        let client =
            xor(BASE64.decode(proof).ok()?.try_into().ok()?, sign(&self.verifier.stored, transcript.as_bytes()));
        let same_exchange = attribute(without_proof, "c=")? == self.binding
            && attribute(without_proof, "r=") == attribute(&self.message, "r=");
        let signature = format!("v={}", BASE64.encode(sign(&self.verifier.server, transcript.as_bytes())));
        (bool::from(hash(&client).ct_eq(&self.verifier.stored)) && same_exchange)
            .then_some((Secret::Keys(client, self.verifier), signature))
    }
}

/// The client's side.
pub struct Attempt {
    pub mechanism: &'static str,
    header: &'static str,
    binding: Vec<u8>,
    nonce: String,
}

impl Attempt {
    /// `binding` is the data of the TLS connection, and `offered` whether the server would bind to it.
    pub fn new(binding: Option<&[u8]>, offered: bool) -> Option<Self> {
        let (mechanism, header, binding) = match binding {
            Some(data) if offered => (BOUND, BOUND_HEADER, data.to_vec()),
            Some(_) => (PLAIN, "y,,", Vec::new()),
            None => (PLAIN, "n,,", Vec::new()),
        };
        Some(Self { mechanism, header, binding, nonce: nonce()? })
    }

    pub fn first(&self) -> String {
        format!("{}n=,r={}", self.header, self.nonce)
    }

    /// The client's last message, and the one that the server must answer with.
    /// None if the challenge is malformed, or is for another verifier than the secret's.
    pub fn respond(&self, secret: &Secret, challenge: &str) -> Option<(String, String)> {
        let nonce = attribute(challenge, "r=").filter(|nonce| nonce.starts_with(&self.nonce))?;
        let (salt, iterations) = (attribute(challenge, "s=")?, attribute(challenge, "i=")?.parse::<NonZeroU32>().ok()?);
        let (client, server) = match secret {
            Secret::Keys(client, verifier) => (verifier.salt == salt && verifier.iterations == iterations.get())
                .then_some((*client, verifier.server))?,
            Secret::Password(password) => keys_of(password, &BASE64.decode(salt).ok()?, iterations),
        };
        let without_proof = format!("c={},r={nonce}", BASE64.encode([self.header.as_bytes(), &self.binding].concat()));
        let transcript = format!("n=,r={},{challenge},{without_proof}", self.nonce);
        let proof = BASE64.encode(xor(client, sign(&hash(&client), transcript.as_bytes())));
        Some((
            format!("{without_proof},p={proof}"),
            format!("v={}", BASE64.encode(sign(&server, transcript.as_bytes()))),
        ))
    }
}
