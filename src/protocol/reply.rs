//! The messages that a server sends.

use std::borrow::Cow;

use arelay_chain::{Field, Refusal, Row};
use bytes::BufMut;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{BindComplete, ParseComplete, PortalSuspended};
use pgwire::messages::response::{CommandComplete, ReadyForQuery, TransactionStatus};

use pgwire::messages::{copy, data, extendedquery, response, startup};

use super::encoding::Encoding;
use super::{Reader, frame, put, put_text, put_value};

pub const AUTHENTICATION: u8 = startup::MESSAGE_TYPE_BYTE_AUTHENTICATION;
pub const BACKEND_KEY_DATA: u8 = startup::MESSAGE_TYPE_BYTE_BACKEND_KEY_DATA;
pub const BIND_COMPLETE: u8 = extendedquery::MESSAGE_TYPE_BYTE_BIND_COMPLETE;
pub const CLOSE_COMPLETE: u8 = extendedquery::MESSAGE_TYPE_BYTE_CLOSE_COMPLETE;
pub const COMMAND_COMPLETE: u8 = response::MESSAGE_TYPE_BYTE_COMMAND_COMPLETE;
pub const COPY_DATA: u8 = copy::MESSAGE_TYPE_BYTE_COPY_DATA;
pub const COPY_IN_RESPONSE: u8 = copy::MESSAGE_TYPE_BYTE_COPY_IN_RESPONSE;
pub const DATA_ROW: u8 = data::MESSAGE_TYPE_BYTE_DATA_ROW;
pub const EMPTY_QUERY_RESPONSE: u8 = response::MESSAGE_TYPE_BYTE_EMPTY_QUERY_RESPONSE;
pub const ERROR_RESPONSE: u8 = response::MESSAGE_TYPE_BYTE_ERROR_RESPONSE;
/// pgwire lacks it.
pub const FUNCTION_CALL_RESPONSE: u8 = b'V';
pub const NEGOTIATE_PROTOCOL_VERSION: u8 = startup::MESSAGE_TYPE_BYTE_NEGOTIATE_PROTOCOL_VERSION;
pub const NO_DATA: u8 = data::MESSAGE_TYPE_BYTE_NO_DATA;
pub const NOTICE_RESPONSE: u8 = response::MESSAGE_TYPE_BYTE_NOTICE_RESPONSE;
pub const NOTIFICATION_RESPONSE: u8 = response::MESSAGE_TYPE_BYTE_NOTIFICATION_RESPONSE;
pub const PARAMETER_DESCRIPTION: u8 = data::MESSAGE_TYPE_BYTE_PARAMETER_DESCRITION;
pub const PARAMETER_STATUS: u8 = startup::MESSAGE_TYPE_BYTE_PARAMETER_STATUS;
pub const PARSE_COMPLETE: u8 = extendedquery::MESSAGE_TYPE_BYTE_PARSE_COMPLETE;
pub const PORTAL_SUSPENDED: u8 = extendedquery::MESSAGE_TYPE_BYTE_PORTAL_SUSPENDED;
pub const READY_FOR_QUERY: u8 = response::MESSAGE_TYPE_BYTE_READY_FOR_QUERY;
pub const ROW_DESCRIPTION: u8 = data::MESSAGE_TYPE_BYTE_ROW_DESCRITION;

/// The one byte that answers a request for encryption.
pub const ENCRYPTION_ACCEPTED: u8 = response::SslResponse::BYTE_ACCEPT;
pub const ENCRYPTION_REFUSED: u8 = response::SslResponse::BYTE_REFUSE;

/// The transaction's status in a ReadyForQuery.
pub mod status {
    pub use pgwire::messages::response::{READY_STATUS_FAILED_TRANSACTION_BLOCK as FAILED, READY_STATUS_IDLE as IDLE};
}

/// What an Authentication message asks for.
pub mod authentication {
    pub const OK: u32 = 0;
    pub const CLEARTEXT_PASSWORD: u32 = 3;
    pub const MD5_PASSWORD: u32 = 5;
    pub const GSS_CONTINUE: u32 = 8;
    pub const SSPI: u32 = 9;
    pub const SASL: u32 = 10;
    pub const SASL_CONTINUE: u32 = 11;
    pub const SASL_FINAL: u32 = 12;
}

/// The fields of an [`ErrorResponse`].
pub mod field {
    pub const LOCALIZED_SEVERITY: u8 = b'S';
    pub const SEVERITY: u8 = b'V';
    pub const CODE: u8 = b'C';
    pub const MESSAGE: u8 = b'M';
    pub const DETAIL: u8 = b'D';
    pub const HINT: u8 = b'H';
    pub const POSITION: u8 = b'P';
    pub const INTERNAL_POSITION: u8 = b'p';
    pub const INTERNAL_QUERY: u8 = b'q';
    pub const WHERE: u8 = b'W';
    pub const SCHEMA: u8 = b's';
    pub const TABLE: u8 = b't';
    pub const CONSTRAINT: u8 = b'n';
    pub const ROUTINE: u8 = b'R';
}

/// Drivers take a longer CommandComplete for a broken stream.
const LONGEST_TAG: usize = 29_000;

/// Tells a client to speak this version of the protocol, without these options.
pub fn negotiate_version(out: &mut Vec<u8>, version: u32, options: &[Vec<u8>]) {
    frame(out, NEGOTIATE_PROTOCOL_VERSION, |out| {
        out.put_u32(version);
        out.put_u32(options.len() as u32);
        for option in options {
            put_text(out, option);
        }
    });
}

pub fn authenticated(out: &mut Vec<u8>) {
    put(out, startup::Authentication::Ok);
}

/// The name and the value in a ParameterStatus.
pub fn decode_parameter_status(body: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut reader = Reader(body);
    reader.text().zip(reader.text())
}

pub fn parameter_status(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    frame(out, PARAMETER_STATUS, |out| {
        put_text(out, name);
        put_text(out, value);
    });
}

pub fn key(out: &mut Vec<u8>, key: &[u8]) {
    frame(out, BACKEND_KEY_DATA, |out| out.extend_from_slice(key));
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
    frame(out, ROW_DESCRIPTION, |out| {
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
    frame(out, DATA_ROW, |out| {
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
            (field::LOCALIZED_SEVERITY, Some(severity)),
            (field::SEVERITY, Some(severity)),
            (field::CODE, Some(refusal.code)),
            (field::MESSAGE, Some(&message)),
            (field::HINT, refusal.hint.as_deref()),
            (field::POSITION, position.as_deref()),
            (field::ROUTINE, Some(routine)),
        ];
        let encoded = |(letter, text): (u8, Option<&str>)| {
            Some((letter, encoding.encode_lossy(&text?.replace('\0', " ")).into_owned()))
        };
        Self(fields.into_iter().filter_map(encoded).collect())
    }

    pub fn get(&self, letter: u8) -> Option<&[u8]> {
        self.0.iter().find(|(found, _)| *found == letter).map(|(_, text)| text.as_slice())
    }

    pub fn text(&self, letter: u8) -> Cow<'_, str> {
        String::from_utf8_lossy(self.get(letter).unwrap_or_default())
    }

    pub fn code(&self) -> Cow<'_, str> {
        self.text(field::CODE)
    }

    pub fn position(&self) -> Option<usize> {
        self.text(field::POSITION).parse().ok()
    }

    pub fn is_fatal(&self) -> bool {
        matches!(self.get(field::SEVERITY).or(self.get(field::LOCALIZED_SEVERITY)), Some(b"FATAL" | b"PANIC"))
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
        self.encode_as(ERROR_RESPONSE, out);
    }

    pub fn encode_as_notice(&self, out: &mut Vec<u8>) {
        self.encode_as(NOTICE_RESPONSE, out);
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

pub const UNEXPECTED: &str = "the server sent a message that was not expected";
pub const CHANGED_RESULT: &str = "cached plan must not change result type";
