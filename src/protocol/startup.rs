//! The first message of a connection, which has no type.

use bytes::BufMut;
use pgwire::messages::startup::{GssEncRequest, SslRequest};

use super::{Reader, put_text};

/// The server's own limit.
pub const LONGEST_STARTUP: usize = 10_000;

/// These stand in the place of a protocol's version.
const CANCEL_CODE: u32 = 80877102;
const SSL_CODE: u32 = SslRequest::BODY_MAGIC_NUMBER as u32;
const GSS_CODE: u32 = GssEncRequest::BODY_MAGIC_NUMBER as u32;

pub const SSL_REQUEST: [u8; 8] = (8 << 32 | SSL_CODE as u64).to_be_bytes();

#[derive(Debug)]
pub enum First {
    Ssl,
    GssEncryption,
    /// The process and its secret, as BackendKeyData gave them.
    Cancel(Vec<u8>),
    Startup(Startup),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Startup {
    version: u32,
    parameters: Vec<(Vec<u8>, Vec<u8>)>,
}

impl First {
    /// From the message without its length.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let mut reader = Reader(body);
        match reader.u32()? {
            CANCEL_CODE => Some(Self::Cancel(reader.0.to_vec())),
            SSL_CODE => reader.end(Self::Ssl),
            GSS_CODE => reader.end(Self::GssEncryption),
            version if version >> 16 == 3 => {
                let mut parameters = Vec::new();
                while let name @ [_, ..] = reader.text()? {
                    parameters.push((name.to_vec(), reader.text()?.to_vec()));
                }
                reader.end(Self::Startup(Startup { version, parameters }))
            }
            _ => None,
        }
    }
}

pub fn cancel_request(key: &[u8]) -> Vec<u8> {
    [&(key.len() as u32 + 8).to_be_bytes(), &CANCEL_CODE.to_be_bytes(), key].concat()
}

/// The server keeps this many bytes of a name.
pub fn clipped(name: &str) -> &str {
    &name[..name.floor_char_boundary(63)]
}

impl Startup {
    pub fn new(parameters: &[(&str, &str)]) -> Self {
        Self {
            version: 3 << 16,
            parameters: parameters.iter().map(|(name, value)| ((*name).into(), (*value).into())).collect(),
        }
    }

    /// For a connection of the proxy's own.
    pub fn own(user: &str, database: &str, defaults: &[(&str, String)]) -> Self {
        let mut startup = Self::new(&[("user", user), ("database", database), ("client_encoding", "UTF8")]);
        startup.add_defaults(defaults);
        startup.add_defaults(&[("application_name", "arelay".to_owned())]);
        startup.take_settings();
        startup
    }

    /// Adds the parameters that it lacks. Its own `options` go after the given ones, and so beat them.
    pub fn add_defaults(&mut self, defaults: &[(&str, String)]) {
        for (name, value) in defaults {
            match self.parameters.iter_mut().rfind(|(found, _)| found == name.as_bytes()) {
                Some((_, own)) if *name == "options" => *own = [value.as_bytes(), b" ", own].concat(),
                Some((_, own)) if own.is_empty() => *own = value.clone().into_bytes(),
                Some(_) => {}
                None => self.parameters.push(((*name).into(), value.clone().into_bytes())),
            }
        }
    }

    /// Adds settings that all of its own beat.
    pub fn add_default_settings(&mut self, settings: &[(String, String)]) {
        let option =
            |(name, value): &(String, String)| [b"-c ".to_vec(), escape(format!("{name}={value}").into())].concat();
        let options: Vec<_> = settings.iter().map(option).collect();
        if !options.is_empty() {
            self.add_defaults(&[("options", String::from_utf8_lossy(&options.join(&b' ')).into_owned())]);
        }
    }

    /// The name that rules go by, where `defaults` may give one.
    pub fn application_name(&self, defaults: &[(&str, String)]) -> String {
        let mut whole = self.clone();
        whole.add_defaults(defaults);
        let named = whole.take_settings().into_iter().rfind(|(name, _)| name == "application_name");
        named.map(|(_, value)| value).unwrap_or_default()
    }

    /// The last value counts, as at the server.
    pub fn get(&self, name: &str) -> Option<String> {
        let (_, value) = self.parameters.iter().rfind(|(found, _)| found == name.as_bytes())?;
        Some(String::from_utf8_lossy(value).into_owned()).filter(|value| !value.is_empty())
    }

    pub fn is_replication(&self) -> bool {
        // Any value that the server might not take for false counts.
        let off =
            |value: &[u8]| ["false", "off", "no", "0"].iter().any(|word| value.eq_ignore_ascii_case(word.as_bytes()));
        self.parameters.iter().any(|(name, value)| name == b"replication" && !off(value))
    }

    /// The settings that it asks for, weakest first, with their names in lower case. Those of the proxy
    /// are taken out, because a pooler behind it would refuse them.
    pub fn take_settings(&mut self) -> Vec<(String, String)> {
        let setting = |name: &[u8], value: &[u8]| {
            (String::from_utf8_lossy(name).to_ascii_lowercase(), String::from_utf8_lossy(value).into_owned())
        };
        let is_ours = |(name, _): &(String, String)| name.starts_with("arelay.");
        let (mut from_options, mut direct) = (Vec::new(), Vec::new());
        self.parameters.retain_mut(|(name, value)| {
            if name != b"options" {
                direct.push(setting(name, value));
                return !direct.last().is_some_and(is_ours);
            }
            let (mut kept, mut words) = (Vec::new(), split_options(value).into_iter());
            from_options.clear();
            while let Some(word) = words.next() {
                let second = if word == b"-c" { words.next() } else { None };
                let pair = second.as_deref().or(word.strip_prefix(b"-c")).or(word.strip_prefix(b"--"));
                let found = pair.and_then(|pair| {
                    pair.iter().position(|byte| *byte == b'=').map(|at| setting(&pair[..at], &pair[at + 1..]))
                });
                if !found.as_ref().is_some_and(is_ours) {
                    kept.extend([word].into_iter().chain(second).map(escape));
                }
                from_options.extend(found.map(|(name, value)| (name.replace('-', "_"), value)));
            }
            if from_options.iter().any(is_ours) {
                *value = kept.join(&b' ');
                return !value.is_empty();
            }
            true
        });
        from_options.extend(direct);
        from_options
    }

    /// The server's settings in it, weakest first. None if it asks for anything that SET cannot give.
    pub fn replayable_settings(&self) -> Option<Vec<(String, String)>> {
        for (name, value) in &self.parameters {
            std::str::from_utf8(value).ok()?;
            let mut words = if name == b"options" { split_options(value) } else { Vec::new() }.into_iter();
            while let Some(word) = words.next() {
                let pair = if word == b"-c" {
                    words.next()?
                } else {
                    word.strip_prefix(b"-c").or(word.strip_prefix(b"--"))?.to_vec()
                };
                if !pair.contains(&b'=') {
                    return None;
                }
            }
        }
        let mut settings = self.clone().take_settings();
        settings.retain(|(name, _)| {
            !["user", "database", "replication"].contains(&name.as_str())
                && !name.starts_with("arelay.")
                && !name.starts_with("_pq_.")
        });
        (!self.is_replication()).then_some(settings)
    }

    /// Makes it ask for no more than protocol 3.2, and gives that version and the options that it loses. None if it
    /// did already.
    pub fn limit_protocol(&mut self) -> Option<(u32, Vec<Vec<u8>>)> {
        let taken = self.parameters.extract_if(.., |(name, _)| name.starts_with(b"_pq_."));
        let (options, asked): (Vec<_>, _) = (taken.map(|(name, _)| name).collect(), self.version);
        self.version = asked.min(VERSION_3_2);
        (self.version != asked || !options.is_empty()).then_some((self.version, options))
    }

    /// The length of the secret in a BackendKeyData, as the server chooses it.
    pub fn cancel_key_bytes(&self) -> usize {
        if self.version >= VERSION_3_2 { 32 } else { 4 }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        body.put_u32(self.version);
        self.parameters.iter().flat_map(|(name, value)| [name, value]).for_each(|text| put_text(&mut body, text));
        [&(body.len() as u32 + 5).to_be_bytes(), body.as_slice(), &[0]].concat()
    }
}

const VERSION_3_2: u32 = 3 << 16 | 2;

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Spaces separate the words of `options`, and a backslash takes the next byte as it is.
fn split_options(options: &[u8]) -> Vec<Vec<u8>> {
    let (mut words, mut word, mut bytes) = (Vec::new(), Vec::new(), options.iter().copied());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => word.extend(bytes.next()),
            _ if is_space(byte) => words.push(std::mem::take(&mut word)),
            _ => word.push(byte),
        }
    }
    words.into_iter().chain([word]).filter(|word| !word.is_empty()).collect()
}

fn escape(word: Vec<u8>) -> Vec<u8> {
    word.into_iter()
        .flat_map(|byte| (is_space(byte) || byte == b'\\').then_some(b'\\').into_iter().chain([byte]))
        .collect()
}
