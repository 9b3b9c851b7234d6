//! What the server has answered to the proxy's own messages.

use arelay_chain::{Field, Refusal, Row, Rows, sqlstate};

use crate::protocol::reply::{ErrorResponse, field};

/// The most that is held of one message, or of the results of the proxy's own queries.
pub const LARGEST_HELD: usize = 64 << 20;

/// The replies to the proxy's own messages. Rows past [`LARGEST_HELD`] are dropped, and then no result is given.
#[derive(Default)]
pub struct OwnReplies {
    results: Vec<Rows>,
    parameter_types: Vec<u32>,
    error: Option<ErrorResponse>,
    bytes: usize,
    has_dropped_rows: bool,
}

impl OwnReplies {
    /// It is asked again with each part of a row that comes.
    pub fn has_room_for(&mut self, size: usize) -> bool {
        self.has_dropped_rows |= self.bytes + size > LARGEST_HELD;
        !self.has_dropped_rows
    }

    pub fn start_result(&mut self, fields: Vec<Field>) {
        self.results.push(Rows { fields, rows: Vec::new() });
    }

    /// None if no result has started.
    pub fn add_row(&mut self, row: Row) -> Option<()> {
        self.bytes += 64 + row.iter().map(|value| 24 + value.as_ref().map_or(0, Vec::len)).sum::<usize>();
        self.results.last_mut()?.rows.push(row);
        Some(())
    }

    pub fn set_parameter_types(&mut self, types: Vec<u32>) {
        self.parameter_types = types;
    }

    pub fn set_error(&mut self, error: ErrorResponse) {
        self.error = Some(error);
    }

    /// An error loses its position, which is in a text that the client has not seen.
    pub fn unless_failed(mut self) -> Result<Self, ErrorResponse> {
        let Some(mut error) = self.error.take() else { return Ok(self) };
        error.remove(field::POSITION);
        Err(error)
    }

    pub fn into_parameter_types(self) -> Vec<u32> {
        self.parameter_types
    }

    /// The columns of the last statement or portal that was described.
    pub fn into_fields(mut self) -> Option<Vec<Field>> {
        self.results.pop().map(|result| result.fields)
    }

    pub fn into_results(self) -> Result<Vec<Rows>, Refusal> {
        if self.has_dropped_rows {
            return Err(Refusal::new(
                sqlstate::PROGRAM_LIMIT_EXCEEDED,
                "the result of arelay's own query is too large",
            ));
        }
        Ok(self.results)
    }
}
