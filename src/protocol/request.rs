//! The messages that a client sends.

use arelay_chain::OwnQuery;
use bytes::BufMut;
use pgwire::messages::copy::CopyFail;
use pgwire::messages::extendedquery::{Flush, Sync};
use pgwire::messages::terminate::Terminate;
use pgwire::messages::{copy, extendedquery, simplequery, startup, terminate};

use super::{Reader, frame, put, put_text, put_value};

pub const BIND: u8 = extendedquery::MESSAGE_TYPE_BYTE_BIND;
pub const CLOSE: u8 = extendedquery::MESSAGE_TYPE_BYTE_CLOSE;
pub const COPY_DATA: u8 = copy::MESSAGE_TYPE_BYTE_COPY_DATA;
pub const COPY_DONE: u8 = copy::MESSAGE_TYPE_BYTE_COPY_DONE;
pub const COPY_FAIL: u8 = copy::MESSAGE_TYPE_BYTE_COPY_FAIL;
pub const DESCRIBE: u8 = extendedquery::MESSAGE_TYPE_BYTE_DESCRIBE;
pub const EXECUTE: u8 = extendedquery::MESSAGE_TYPE_BYTE_EXECUTE;
pub const FLUSH: u8 = extendedquery::MESSAGE_TYPE_BYTE_FLUSH;
/// pgwire lacks it.
pub const FUNCTION_CALL: u8 = b'F';
pub const PARSE: u8 = extendedquery::MESSAGE_TYPE_BYTE_PARSE;
/// A password, or any other answer to an Authentication message.
pub const PASSWORD: u8 = startup::MESSAGE_TYPE_BYTE_PASSWORD_MESSAGE_FAMILY;
pub const QUERY: u8 = simplequery::MESSAGE_TYPE_BYTE_QUERY;
pub const SYNC: u8 = extendedquery::MESSAGE_TYPE_BYTE_SYNC;
pub const TERMINATE: u8 = terminate::MESSAGE_TYPE_BYTE_TERMINATE;

/// What a Describe or a Close is about.
pub const STATEMENT: u8 = extendedquery::TARGET_TYPE_BYTE_STATEMENT;
pub const PORTAL: u8 = extendedquery::TARGET_TYPE_BYTE_PORTAL;

/// The name of the proxy's own statement and portal.
pub const OWN_NAME: &str = "arelay:own";

pub fn sync(out: &mut Vec<u8>) {
    put(out, Sync::new());
}

pub fn flush(out: &mut Vec<u8>) {
    put(out, Flush::new());
}

pub fn terminate(out: &mut Vec<u8>) {
    put(out, Terminate::new());
}

pub fn copy_fail(out: &mut Vec<u8>, reason: &str) {
    put(out, CopyFail::new(reason.to_owned()));
}

pub struct Parse<'a> {
    pub name: &'a [u8],
    pub sql: &'a [u8],
    pub types: Vec<u32>,
}

impl<'a> Parse<'a> {
    pub fn decode(body: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(body);
        let parse = Self { name: reader.text()?, sql: reader.text()?, types: reader.list(Reader::u32)? };
        reader.end(parse)
    }
}

pub fn parse(out: &mut Vec<u8>, name: &[u8], sql: &[u8], types: &[u32]) {
    frame(out, PARSE, |out| {
        put_text(out, name);
        put_text(out, sql);
        out.put_u16(types.len() as u16);
        types.iter().for_each(|oid| out.put_u32(*oid));
    });
}

/// A Bind, up to its values.
#[derive(Clone, Copy)]
pub struct Bind<'a> {
    pub portal: &'a [u8],
    pub statement: &'a [u8],
    formats: &'a [u8],
    pub count: usize,
    /// The values, then the result's formats.
    pub rest: &'a [u8],
}

impl<'a> Bind<'a> {
    pub fn decode(body: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(body);
        let (portal, statement, formats) = (reader.text()?, reader.text()?, reader.count()?);
        Some(Self { portal, statement, formats: reader.take(2 * formats)?, count: reader.count()?, rest: reader.0 })
    }

    /// Whether there is no format, one for all, or one for each value.
    pub fn has_valid_formats(&self) -> bool {
        self.formats.len() <= 2 || self.formats.len() == 2 * self.count
    }

    pub fn format(&self, index: usize) -> i16 {
        let at = if self.formats.len() == 2 { 0 } else { 2 * index };
        self.formats.get(at..).and_then(|rest| Reader(rest).i16()).unwrap_or(0)
    }

    /// The bytes of the values, and those of the result's formats.
    pub fn split(&self) -> Option<(&'a [u8], &'a [u8])> {
        let mut reader = Reader(self.rest);
        (0..self.count).try_for_each(|_| reader.value().map(drop))?;
        self.rest.split_at_checked(self.rest.len() - reader.0.len())
    }

    pub fn values(&self) -> impl Iterator<Item = Option<&'a [u8]>> + use<'a> {
        let mut reader = Reader(self.rest);
        (0..self.count).map_while(move |_| reader.value())
    }

    pub fn result_formats(&self) -> Vec<i16> {
        self.split().and_then(|(_, formats)| Reader(formats).list(Reader::i16)).unwrap_or_default()
    }

    /// Writes all that comes before the values, with room for `extra` more of them in text format.
    pub fn put_head(&self, out: &mut Vec<u8>, extra: usize) {
        put_text(out, self.portal);
        put_text(out, self.statement);
        if self.formats.iter().all(|byte| *byte == 0) {
            out.put_u16(0);
        } else {
            out.put_u16((self.count + extra) as u16);
            (0..self.count).for_each(|index| out.put_i16(self.format(index)));
            out.put_bytes(0, 2 * extra);
        }
        out.put_u16((self.count + extra) as u16);
    }
}

pub fn put_formats(out: &mut Vec<u8>, formats: &[i16]) {
    out.put_u16(formats.len() as u16);
    formats.iter().for_each(|format| out.put_i16(*format));
}

pub fn query(out: &mut Vec<u8>, sql: &[u8]) {
    frame(out, QUERY, |out| put_text(out, sql));
}

/// The body of Describe or Close: [`STATEMENT`] or [`PORTAL`], and a name.
pub fn target(body: &[u8]) -> Option<(u8, &[u8])> {
    let mut reader = Reader(body);
    let target = (reader.byte().filter(|kind| matches!(*kind, STATEMENT | PORTAL))?, reader.text()?);
    reader.end(target)
}

pub fn describe(out: &mut Vec<u8>, kind: u8, name: &[u8]) {
    frame(out, DESCRIBE, |out| put_text(out, &[&[kind], name].concat()));
}

pub fn close(out: &mut Vec<u8>, kind: u8, name: &[u8]) {
    frame(out, CLOSE, |out| put_text(out, &[&[kind], name].concat()));
}

pub fn execute(out: &mut Vec<u8>, portal: &[u8], most_rows: i32) {
    frame(out, EXECUTE, |out| {
        put_text(out, portal);
        out.put_i32(most_rows);
    });
}

/// Runs a statement as the unnamed one. It earns three replies.
pub fn run(out: &mut Vec<u8>, sql: &str) {
    parse(out, b"", sql.as_bytes(), &[]);
    frame(out, BIND, |out| out.put_bytes(0, 8));
    execute(out, b"", 0);
}

/// The types of the messages that [`own_query`] writes. It leaves nothing behind, and replaces nothing of
/// the client's. It starts with Close because an error may have cut the last one short.
pub const OWN_QUERY: [u8; 8] = [CLOSE, CLOSE, PARSE, BIND, DESCRIBE, EXECUTE, CLOSE, CLOSE];

pub fn own_query(out: &mut Vec<u8>, sql: &[u8], query: &OwnQuery) {
    let name = OWN_NAME.as_bytes();
    let close_both = |out: &mut Vec<u8>| {
        close(out, PORTAL, name);
        close(out, STATEMENT, name);
    };
    close_both(out);
    parse(out, name, sql, &[]);
    frame(out, BIND, |out| {
        Bind { portal: name, statement: name, formats: &[], count: 0, rest: &[] }.put_head(out, query.parameters.len());
        query.parameters.iter().for_each(|value| put_value(out, Some(value.as_bytes())));
        put_formats(out, &query.formats);
    });
    describe(out, PORTAL, name);
    execute(out, name, 0);
    close_both(out);
}
