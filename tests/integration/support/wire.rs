//! A client that sends exactly the bytes that it is given. It shares no code with the proxy.

use std::collections::BTreeMap;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

pub fn message(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

fn text(text: impl AsRef<[u8]>) -> Vec<u8> {
    [text.as_ref(), &[0]].concat()
}

fn counted<T>(items: &[T], write: impl Fn(&T) -> Vec<u8>) -> Vec<u8> {
    (items.len() as u16).to_be_bytes().into_iter().chain(items.iter().flat_map(write)).collect()
}

pub fn query(sql: impl AsRef<[u8]>) -> Vec<u8> {
    message(b'Q', &text(sql))
}

pub fn parse_typed(name: &str, sql: &str, types: &[u32]) -> Vec<u8> {
    message(b'P', &[text(name), text(sql), counted(types, |oid| oid.to_be_bytes().into())].concat())
}

pub fn parse(name: &str, sql: &str) -> Vec<u8> {
    parse_typed(name, sql, &[])
}

pub fn bind_raw(portal: &str, name: &str, formats: &[i16], values: &[Option<&[u8]>], results: &[i16]) -> Vec<u8> {
    let value = |value: &Option<&[u8]>| {
        [&value.map_or(-1, |value| value.len() as i32).to_be_bytes(), value.unwrap_or_default()].concat()
    };
    let [formats, results] = [formats, results].map(|codes| counted(codes, |code| code.to_be_bytes().into()));
    message(b'B', &[text(portal), text(name), formats, counted(values, value), results].concat())
}

pub fn bind(portal: &str, name: &str, values: &[&str]) -> Vec<u8> {
    bind_raw(portal, name, &[], &values.iter().map(|value| Some(value.as_bytes())).collect::<Vec<_>>(), &[])
}

pub fn describe(kind: char, name: &str) -> Vec<u8> {
    message(b'D', &text(format!("{kind}{name}")))
}

pub fn close(kind: char, name: &str) -> Vec<u8> {
    message(b'C', &text(format!("{kind}{name}")))
}

pub fn execute(portal: &str, rows: i32) -> Vec<u8> {
    message(b'E', &[text(portal), rows.to_be_bytes().into()].concat())
}

pub fn sync() -> Vec<u8> {
    message(b'S', b"")
}

pub fn flush() -> Vec<u8> {
    message(b'H', b"")
}

/// An unnamed statement from Parse to Execute.
pub fn run(sql: &str, values: &[&str]) -> Vec<u8> {
    [parse("", sql), bind("", "", values), describe('P', ""), execute("", 0)].concat()
}

pub fn startup(version: u32, parameters: &[(&str, &str)]) -> Vec<u8> {
    let pairs = parameters.iter().flat_map(|(name, value)| [text(name), text(value)].concat());
    message(0, &version.to_be_bytes().into_iter().chain(pairs).chain([0]).collect::<Vec<_>>())[1..].to_vec()
}

#[derive(Clone, PartialEq)]
pub struct Message(pub u8, pub Vec<u8>);

impl std::fmt::Debug for Message {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{}({})",
            self.0 as char,
            self.1[..self.1.len().min(300)].escape_ascii().to_string().replace("\\x00", "·")
        )
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reply(pub Vec<Message>);

impl Reply {
    pub fn bodies(&self, tag: u8) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter(move |message| message.0 == tag).map(|message| message.1.as_slice())
    }

    /// The messages' types, such as `TDCZ`.
    pub fn shape(&self) -> String {
        self.0.iter().map(|message| message.0 as char).collect()
    }

    /// A field of the first error, or nothing.
    pub fn field(&self, letter: char) -> String {
        let mut fields = self.bodies(b'E').take(1).flat_map(|body| body.split(|byte| *byte == 0));
        fields
            .find_map(|field| field.strip_prefix(&[letter as u8]))
            .map(|text| String::from_utf8_lossy(text).into_owned())
            .unwrap_or_default()
    }

    pub fn code(&self) -> String {
        self.field('C')
    }

    pub fn tags(&self) -> Vec<String> {
        self.bodies(b'C').map(|body| String::from_utf8_lossy(&body[..body.len() - 1]).into_owned()).collect()
    }

    /// Each row with `|` between its values, and `NULL` for a null. COPY's lines count as rows.
    pub fn rows(&self) -> Vec<String> {
        let row = |body: &[u8]| {
            let (mut rest, mut values) = (&body[2..], Vec::new());
            while let Some(length) = rest.split_off(..4).map(|length| i32::from_be_bytes(length.try_into().unwrap())) {
                values.push(
                    usize::try_from(length)
                        .map_or("NULL".into(), |length| String::from_utf8_lossy(rest.split_off(..length).unwrap())),
                );
            }
            values.join("|")
        };
        self.bodies(b'D')
            .map(row)
            .chain(self.bodies(b'd').map(|line| String::from_utf8_lossy(line).trim_end().to_owned()))
            .collect()
    }

    pub fn sorted(&self) -> Vec<String> {
        let mut rows = self.rows();
        rows.sort();
        rows
    }

    pub fn columns(&self) -> Vec<String> {
        let (mut rest, mut names) = (self.bodies(b'T').next().map_or(&[][..], |body| &body[2..]), Vec::new());
        while let Some(end) = rest.iter().position(|byte| *byte == 0) {
            names.push(String::from_utf8_lossy(&rest[..end]).into_owned());
            rest = &rest[end + 19..];
        }
        names
    }

    /// The OIDs of the result's types.
    pub fn types(&self) -> Vec<u32> {
        let (mut rest, mut types) = (self.bodies(b'T').next().map_or(&[][..], |body| &body[2..]), Vec::new());
        while let Some(end) = rest.iter().position(|byte| *byte == 0) {
            types.push(u32::from_be_bytes(rest[end + 7..end + 11].try_into().unwrap()));
            rest = &rest[end + 19..];
        }
        types
    }

    /// Whether any message has this text anywhere in it.
    pub fn mentions(&self, text: &str) -> bool {
        self.0.iter().any(|message| String::from_utf8_lossy(&message.1).contains(text))
    }

    /// What a statement did, apart from the order of its rows.
    pub fn outcome(&self) -> (String, Vec<String>, Vec<String>, Vec<String>) {
        let failed = !self.code().is_empty();
        let unless_failed = |values: Vec<String>| if failed { Vec::new() } else { values };
        (self.code(), unless_failed(self.columns()), unless_failed(self.sorted()), self.tags())
    }

    /// Without the fields of errors that name the server's source code, which the proxy's own errors lack.
    /// ParameterStatus may come at any time, so it is left out too.
    pub fn comparable(mut self) -> Self {
        self.0.retain(|message| message.0 != b'S');
        for message in self.0.iter_mut().filter(|message| message.0 == b'E') {
            message.1 = message
                .1
                .split(|byte| *byte == 0)
                .filter(|field| !matches!(field.first(), Some(b'F' | b'L' | b'R')))
                .collect::<Vec<_>>()
                .join(&0);
        }
        self
    }
}

pub struct Wire {
    pub stream: BufReader<TcpStream>,
    /// BackendKeyData's body.
    pub key: Vec<u8>,
    /// As ParameterStatus has reported them.
    pub settings: BTreeMap<String, String>,
}

impl Wire {
    pub fn raw(port: u16) -> std::io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(super::setting("ARELAY_PATIENCE", 120))))?;
        Ok(Self { stream: BufReader::new(stream), key: Vec::new(), settings: BTreeMap::new() })
    }

    pub fn try_open(port: u16, parameters: &[(&str, &str)]) -> Result<Self, Reply> {
        Self::raw(port).map_err(|_| Reply::default())?.log_in(3 << 16, parameters)
    }

    pub fn log_in(mut self, version: u32, parameters: &[(&str, &str)]) -> Result<Self, Reply> {
        self.send(&startup(version, parameters));
        let reply = self.until_or_end(b"Z");
        self.key = reply.bodies(b'K').next().unwrap_or_default().to_vec();
        if reply.shape().ends_with('Z') { Ok(self) } else { Err(reply) }
    }

    #[track_caller]
    pub fn open(port: u16, parameters: &[(&str, &str)]) -> Self {
        Self::try_open(port, parameters).unwrap()
    }

    /// A peer that has gone shows in what is read.
    pub fn send(&mut self, bytes: &[u8]) {
        let _ = self.stream.get_mut().write_all(bytes);
    }

    /// None at the end of the stream.
    pub fn next(&mut self) -> Option<Message> {
        let mut header = [0; 5];
        if let Err(error) = self.stream.read_exact(&mut header) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "no reply came");
            return None;
        }
        let mut body = vec![0; u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4];
        self.stream.read_exact(&mut body).ok()?;
        if let (b'S', Some((name, value))) = (header[0], String::from_utf8_lossy(&body).split_once('\0')) {
            self.settings.insert(name.to_owned(), value.trim_end_matches('\0').to_owned());
        }
        Some(Message(header[0], body))
    }

    /// Reads up to a message of one of these types. The stream may end first only after an error, so that a lost
    /// connection never passes for a success.
    #[track_caller]
    pub fn until(&mut self, tags: &[u8]) -> Reply {
        let reply = self.until_or_end(tags);
        let has_come = reply.0.last().is_some_and(|last| tags.contains(&last.0));
        assert!(has_come || !reply.code().is_empty(), "the connection ended without an error: {reply:?}");
        reply
    }

    pub fn until_end(&mut self) -> Reply {
        self.until_or_end(b"")
    }

    /// For a connection that may be lost.
    pub fn until_or_end(&mut self, tags: &[u8]) -> Reply {
        let mut reply = Reply::default();
        while !reply.0.last().is_some_and(|last| tags.contains(&last.0))
            && let Some(message) = self.next()
        {
            reply.0.push(message);
        }
        reply
    }

    #[track_caller]
    pub fn exchange(&mut self, bytes: &[u8]) -> Reply {
        self.send(bytes);
        self.until(b"Z")
    }

    pub fn query(&mut self, sql: &str) -> Reply {
        self.exchange(&query(sql))
    }

    pub fn extended(&mut self, sql: &str, values: &[&str]) -> Reply {
        self.exchange(&[run(sql, values), sync()].concat())
    }

    pub fn either(&mut self, extended: bool, sql: &str) -> Reply {
        if extended { self.extended(sql, &[]) } else { self.query(sql) }
    }

    pub fn prepared(&mut self, name: &str, values: &[&str]) -> Reply {
        self.exchange(&[bind("", name, values), describe('P', ""), execute("", 0), sync()].concat())
    }

    #[track_caller]
    pub fn ok(&mut self, sql: &str) -> Reply {
        let reply = self.query(sql);
        assert!(reply.code().is_empty() && reply.shape().ends_with('Z'), "{}: {sql} {reply:?}", reply.field('M'));
        reply
    }

    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<String> {
        self.ok(sql).rows()
    }

    #[track_caller]
    pub fn value(&mut self, sql: &str) -> String {
        self.rows(sql).join(",")
    }

    pub fn code(&mut self, sql: &str) -> String {
        self.query(sql).code()
    }

    /// Returns when the server, or the proxy, has dealt with the request.
    pub fn cancel(port: u16, key: &[u8]) {
        let mut other = Self::raw(port).unwrap();
        other.send(&message(0, &[&80877102_u32.to_be_bytes(), key].concat())[1..]);
        assert_eq!(other.next(), None);
    }
}
