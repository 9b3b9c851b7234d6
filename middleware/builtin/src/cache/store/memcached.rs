//! Memcached's binary protocol, as far as the cache needs it.

use std::io;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::remote::Fault;
use super::{Entry, Stored};

/// Memcached takes a longer time for a date.
const LONGEST_TIME: u64 = 30 * 86_400;
const LARGEST_REPLY: usize = 16 << 20;
const HEADER: usize = 24;

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const ADD: u8 = 0x02;
const GET_QUIETLY: u8 = 0x09;
const LOG_IN: u8 = 0x21;

const DONE: u16 = 0x00;
const NOT_FOUND: u16 = 0x01;
const EXISTS: u16 = 0x02;
const TOO_LARGE: u16 = 0x03;
const NOT_LOGGED_IN: u16 = 0x20;

pub struct Memcached {
    host: String,
    port: u16,
    /// The user and the password, as SASL's PLAIN has them.
    login: Option<Vec<u8>>,
}

pub struct Connection(BufReader<TcpStream>);

#[derive(Default)]
struct Request<'a> {
    command: u8,
    key: &'a str,
    extras: &'a [u8],
    value: &'a [u8],
    /// It comes back in the reply.
    number: u32,
    token: u64,
}

struct Reply {
    status: u16,
    number: u32,
    /// For compare-and-swap.
    token: u64,
    value: Vec<u8>,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Broken(error.to_string())
    }
}

impl Memcached {
    /// From `user:password@host:port`, of which only the host is needed.
    pub fn new(address: &str) -> Result<Self, String> {
        let (login, address) = address.rsplit_once('@').map_or((None, address), |(login, rest)| (Some(login), rest));
        let address = address.split(['/', '?']).next().unwrap_or_default();
        let (host, port) = match address.rsplit_once(':') {
            Some(parts) if !address.ends_with(']') => parts,
            _ => (address, "11211"),
        };
        let port = match port.parse() {
            Ok(port) if !host.is_empty() => port,
            _ => return Err("expected memcached://host:port".into()),
        };
        let plain = |login: &str| {
            let (user, password) = login.split_once(':').unwrap_or((login, ""));
            [user, password].into_iter().flat_map(|part| [0].into_iter().chain(percent_decode_str(part))).collect()
        };
        Ok(Self { host: host.trim_matches(['[', ']']).to_owned(), port, login: login.map(plain) })
    }

    pub async fn connect(&self) -> Result<Connection, Fault> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        stream.set_nodelay(true)?;
        let mut connection = Connection(BufReader::with_capacity(32 << 10, stream));
        if let Some(value) = &self.login {
            let reply = connection.ask(Request { command: LOG_IN, key: "PLAIN", value, ..Request::default() }).await?;
            if reply.status != DONE {
                return Err(Fault::Refused("Memcached does not take the user and the password".to_owned()));
            }
        }
        Ok(connection)
    }
}

impl Request<'_> {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend([0x80, self.command]);
        out.extend((self.key.len() as u16).to_be_bytes());
        out.extend([self.extras.len() as u8, 0, 0, 0]);
        out.extend(((self.extras.len() + self.key.len() + self.value.len()) as u32).to_be_bytes());
        out.extend(self.number.to_be_bytes());
        out.extend(self.token.to_be_bytes());
        for part in [self.extras, self.key.as_bytes(), self.value] {
            out.extend_from_slice(part);
        }
    }
}

impl Reply {
    fn fault(&self) -> Fault {
        Fault::Refused(match self.status {
            NOT_LOGGED_IN => "Memcached wants a user and a password".to_owned(),
            _ => format!("Memcached says: {}", String::from_utf8_lossy(&self.value)),
        })
    }

    /// For a reply to a GET.
    fn found(self) -> Result<Option<Self>, Fault> {
        match self.status {
            NOT_FOUND => Ok(None),
            // It would take every swap, so a slow fill could overwrite a commit.
            DONE if self.token == 0 => {
                Err(Fault::Refused("Memcached has compare-and-swap turned off; start it without -C".to_owned()))
            }
            DONE => Ok(Some(self)),
            _ => Err(self.fault()),
        }
    }
}

impl Connection {
    async fn reply(&mut self) -> Result<Reply, Fault> {
        let mut header = [0; HEADER];
        self.0.read_exact(&mut header[..1]).await?;
        if header[0] != 0x81 {
            return Err(Fault::Refused("it does not speak Memcached's binary protocol".to_owned()));
        }
        self.0.read_exact(&mut header[1..]).await?;
        let number = |from: usize, to: usize| header[from..to].iter().fold(0, |all, byte| all << 8 | u64::from(*byte));
        let (before_value, length) = ((number(2, 4) + number(4, 5)) as usize, number(8, 12) as usize);
        if !(before_value..=LARGEST_REPLY).contains(&length) {
            return Err(Fault::Broken("a reply has an impossible length".to_owned()));
        }
        let mut value = vec![0; length];
        self.0.read_exact(&mut value).await?;
        value.drain(..before_value);
        Ok(Reply { status: number(6, 8) as u16, number: number(12, 16) as u32, token: number(16, 24), value })
    }

    async fn ask(&mut self, request: Request<'_>) -> Result<Reply, Fault> {
        let mut out = Vec::new();
        request.encode(&mut out);
        self.0.write_all(&out).await?;
        self.reply().await
    }

    pub async fn get(&mut self, keys: &[String]) -> Result<Vec<Stored>, Fault> {
        let Some(last) = keys.len().checked_sub(1) else { return Ok(Vec::new()) };
        let (mut out, mut values) = (Vec::with_capacity(keys.len() * 64), vec![None; keys.len()]);
        for (number, key) in keys.iter().enumerate() {
            // A quiet one gets no reply for a miss, so the last tells the end.
            let command = if number == last { GET } else { GET_QUIETLY };
            Request { command, key, number: number as u32, ..Request::default() }.encode(&mut out);
        }
        self.0.write_all(&out).await?;
        loop {
            let reply = self.reply().await?;
            let number = reply.number as usize;
            let place = values.get_mut(number).ok_or_else(|| Fault::Broken("a reply is for no request".to_owned()))?;
            *place = reply.found()?.map(|found| found.value.into());
            if number == last {
                return Ok(values);
            }
        }
    }

    pub async fn swap(
        &mut self,
        key: &str,
        expected: Option<u64>,
        value: &[u8],
        time: Duration,
    ) -> Result<bool, Fault> {
        // The flags, and then the seconds.
        let extras = &(time.as_secs() + 2).min(LONGEST_TIME).to_be_bytes();
        let mut request = Request { command: ADD, key, extras, value, ..Request::default() };
        if expected.is_some() {
            let Some(old) = self.ask(Request { command: GET, key, ..Request::default() }).await?.found()? else {
                return Ok(false);
            };
            if Entry::stored(Some(old.value.into())).cas_token() != expected {
                return Ok(false);
            }
            request.command = SET;
            request.token = old.token;
        }
        let reply = self.ask(request).await?;
        match reply.status {
            DONE => Ok(true),
            NOT_FOUND | EXISTS | TOO_LARGE => Ok(false),
            _ => Err(reply.fault()),
        }
    }
}
