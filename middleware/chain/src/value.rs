//! Result columns and values, in text and binary format.

use serde::{Deserialize, Serialize};

/// The OIDs of the types whose binary format is understood.
pub mod types {
    pub const BOOL: u32 = 16;
    pub const NAME: u32 = 19;
    pub const INT8: u32 = 20;
    pub const INT2: u32 = 21;
    pub const INT4: u32 = 23;
    pub const TEXT: u32 = 25;
    pub const JSON: u32 = 114;
    pub const FLOAT4: u32 = 700;
    pub const FLOAT8: u32 = 701;
    pub const UNKNOWN: u32 = 705;
    pub const BPCHAR: u32 = 1042;
    pub const VARCHAR: u32 = 1043;
    pub const UUID: u32 = 2950;
    pub const JSONB: u32 = 3802;
}

use types::*;

/// A column of a result, as RowDescription has it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub table_oid: u32,
    pub column_number: i16,
    pub type_oid: u32,
    pub type_length: i16,
    pub type_modifier: i32,
    pub binary: bool,
}

/// Values as they are on the wire. None is a null.
pub type Row = Vec<Option<Vec<u8>>>;

/// The result of a [`crate::OwnQuery`].
#[derive(Debug, Default)]
pub struct Rows {
    pub fields: Vec<Field>,
    pub rows: Vec<Row>,
}

impl Field {
    /// A column that comes from no table.
    pub fn new(name: &str, type_oid: u32) -> Self {
        let type_length = match type_oid {
            BOOL => 1,
            INT2 => 2,
            INT4 | FLOAT4 => 4,
            INT8 | FLOAT8 => 8,
            UUID => 16,
            _ => -1,
        };
        Self { name: name.to_owned(), type_oid, type_length, type_modifier: -1, ..Self::default() }
    }

    /// A value of this column as text. None for the binary format of a type that is not among [`types`].
    pub fn decode(&self, value: &[u8]) -> Option<String> {
        decode(self.type_oid, self.binary, value)
    }

    /// The reverse of [`Field::decode`]. None also if the text is no value of the type.
    pub fn encode(&self, text: &str) -> Option<Vec<u8>> {
        Some(match self.type_oid {
            _ if !self.binary => text.into(),
            TEXT | VARCHAR | BPCHAR | NAME | JSON | UNKNOWN => text.into(),
            JSONB => [&[1], text.as_bytes()].concat(),
            BOOL => vec![["f", "false", "t", "true"].iter().position(|word| *word == text)? as u8 / 2],
            INT2 => text.parse::<i16>().ok()?.to_be_bytes().into(),
            INT4 => text.parse::<i32>().ok()?.to_be_bytes().into(),
            INT8 => text.parse::<i64>().ok()?.to_be_bytes().into(),
            FLOAT4 => text.parse::<f32>().ok()?.to_be_bytes().into(),
            FLOAT8 => text.parse::<f64>().ok()?.to_be_bytes().into(),
            UUID => u128::from_str_radix(&text.replace('-', ""), 16).ok()?.to_be_bytes().into(),
            _ => return None,
        })
    }
}

pub(crate) fn decode(type_oid: u32, binary: bool, value: &[u8]) -> Option<String> {
    let text = |bytes: &[u8]| std::str::from_utf8(bytes).ok().map(str::to_owned);
    Some(match type_oid {
        _ if !binary => text(value)?,
        TEXT | VARCHAR | BPCHAR | NAME | JSON | UNKNOWN => text(value)?,
        JSONB => text(value.strip_prefix(&[1])?)?,
        BOOL => if <[u8; 1]>::try_from(value).ok()? == [0] { "f" } else { "t" }.to_owned(),
        INT2 => i16::from_be_bytes(value.try_into().ok()?).to_string(),
        INT4 => i32::from_be_bytes(value.try_into().ok()?).to_string(),
        INT8 => i64::from_be_bytes(value.try_into().ok()?).to_string(),
        FLOAT4 => f32::from_be_bytes(value.try_into().ok()?).to_string(),
        FLOAT8 => f64::from_be_bytes(value.try_into().ok()?).to_string(),
        UUID => {
            let hex = format!("{:032x}", u128::from_be_bytes(value.try_into().ok()?));
            [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
        }
        _ => return None,
    })
}
