//! The messages that a server sends.

use std::borrow::Cow;

use arelay_chain::{Field, Refusal, Row};
use bytes::BufMut;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, ParseComplete, PortalSuspended};
use pgwire::messages::response::{CommandComplete, ReadyForQuery, TransactionStatus};
use pgwire::messages::startup::Authentication;

use super::encoding::Encoding;
use super::{Reader, frame, put, put_text, put_value};

/// Drivers take a longer CommandComplete for a broken stream.
const LONGEST_TAG: usize = 29_000;

/// Tells a client to speak protocol 3.0, without these options.
pub fn negotiate_version(out: &mut Vec<u8>, options: &[Vec<u8>]) {
    frame(out, b'v', |out| {
        out.put_u32(3 << 16);
        out.put_u32(options.len() as u32);
        for option in options {
            put_text(out, option);
        }
    });
}

pub fn authenticated(out: &mut Vec<u8>) {
    put(out, Authentication::Ok);
}

pub fn setting(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    frame(out, b'S', |out| {
        put_text(out, name);
        put_text(out, value);
    });
}

pub fn key(out: &mut Vec<u8>, key: &[u8]) {
    frame(out, b'K', |out| out.extend_from_slice(key));
}

pub fn parse_complete(out: &mut Vec<u8>) {
    put(out, ParseComplete::new());
}

pub fn bind_complete(out: &mut Vec<u8>) {
    put(out, BindComplete::new());
}

pub fn no_data(out: &mut Vec<u8>) {
    put(out, NoData::new());
}

pub fn portal_suspended(out: &mut Vec<u8>) {
    put(out, PortalSuspended::new());
}

pub fn ready(out: &mut Vec<u8>, status: u8) {
    put(out, ReadyForQuery::new(status.try_into().unwrap_or(TransactionStatus::Error)));
}

pub fn complete(out: &mut Vec<u8>, tag: &str) {
    put(out, CommandComplete::new(tag[..tag.floor_char_boundary(LONGEST_TAG)].to_owned()));
}

pub fn decode_fields(body: &[u8], encoding: Encoding) -> Option<Vec<Field>> {
    Reader(body).list(|reader| {
        Some(Field {
            name: encoding.decode_lossy(reader.text()?).into_owned(),
            table_oid: reader.u32()?,
            column_number: reader.i16()?,
            type_oid: reader.u32()?,
            type_length: reader.i16()?,
            type_modifier: reader.i32()?,
            binary: reader.i16()? == 1,
        })
    })
}

pub fn fields(out: &mut Vec<u8>, fields: &[Field], encoding: Encoding) {
    frame(out, b'T', |out| {
        out.put_u16(fields.len() as u16);
        for field in fields {
            put_text(out, &encoding.encode_lossy(&field.name));
            out.put_u32(field.table_oid);
            out.put_i16(field.column_number);
            out.put_u32(field.type_oid);
            out.put_i16(field.type_length);
            out.put_i32(field.type_modifier);
            out.put_i16(field.binary.into());
        }
    });
}

pub fn decode_row(body: &[u8]) -> Option<Row> {
    Reader(body).list(|reader| reader.value().map(|value| value.map(<[u8]>::to_vec)))
}

pub fn row(out: &mut Vec<u8>, row: &Row) {
    frame(out, b'D', |out| {
        out.put_u16(row.len() as u16);
        for value in row {
            put_value(out, value.as_deref());
        }
    });
}

pub fn parameter_types(out: &mut Vec<u8>, types: Vec<u32>) {
    put(out, ParameterDescription::new(types));
}

/// An ErrorResponse: its fields, each under its letter.
#[derive(Clone, Debug, Default)]
pub struct ErrorResponse(Vec<(u8, Vec<u8>)>);

impl ErrorResponse {
    /// A body that is cut short gives the fields that it has.
    pub fn decode(body: &[u8]) -> Self {
        let fields = body.split(|byte| *byte == 0).map_while(<[u8]>::split_first);
        Self(fields.map(|(letter, text)| (*letter, text.to_vec())).collect())
    }

    pub fn of(refusal: &Refusal, severity: &str, encoding: Encoding) -> Self {
        let (message, position) = (refusal.to_string(), refusal.position.map(|position| position.to_string()));
        // Drivers prepare a statement again when an error comes from this routine of the server.
        let routine = if refusal.message == CHANGED_RESULT { "RevalidateCachedQuery" } else { "arelay" };
        let fields = [
            Some(severity),
            Some(severity),
            Some(refusal.code),
            Some(&message),
            refusal.hint.as_deref(),
            position.as_deref(),
            Some(routine),
        ];
        let field = |(letter, text): (&u8, Option<&str>)| {
            Some((*letter, encoding.encode_lossy(&text?.replace('\0', " ")).into_owned()))
        };
        Self(b"SVCMHPR".iter().zip(fields).filter_map(field).collect())
    }

    pub fn get(&self, letter: u8) -> Option<&[u8]> {
        self.0.iter().find(|(found, _)| *found == letter).map(|(_, text)| text.as_slice())
    }

    pub fn text(&self, letter: u8) -> Cow<'_, str> {
        String::from_utf8_lossy(self.get(letter).unwrap_or_default())
    }

    pub fn code(&self) -> Cow<'_, str> {
        self.text(b'C')
    }

    pub fn position(&self) -> Option<usize> {
        self.text(b'P').parse().ok()
    }

    pub fn is_fatal(&self) -> bool {
        matches!(self.get(b'V').or(self.get(b'S')), Some(b"FATAL" | b"PANIC"))
    }

    pub fn set(&mut self, letter: u8, text: impl Into<Vec<u8>>) {
        match self.0.iter_mut().find(|(found, _)| *found == letter) {
            Some(field) => field.1 = text.into(),
            None => self.0.push((letter, text.into())),
        }
    }

    pub fn remove(&mut self, letter: u8) {
        self.0.retain(|(found, _)| *found != letter);
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.encode_as(b'E', out);
    }

    pub fn encode_as_notice(&self, out: &mut Vec<u8>) {
        self.encode_as(b'N', out);
    }

    fn encode_as(&self, tag: u8, out: &mut Vec<u8>) {
        frame(out, tag, |out| {
            for (letter, text) in &self.0 {
                out.push(*letter);
                put_text(out, text);
            }
            out.push(0);
        });
    }
}

pub const CHANGED_RESULT: &str = "cached plan must not change result type";
