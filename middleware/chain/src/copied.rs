//! Values that the proxy puts into the data of `COPY FROM STDIN`.

use arelay_arel::{CopyFormat, CopyPlace, Edits, Expr, Literal, TypeCategory, WriteForm, WriteUse};

use crate::{Context, Operand, Refusal};

/// A value for each line of COPY data.
#[derive(Clone, Debug)]
pub struct CopyFill {
    pub column: String,
    pub format: CopyFormat,
    pub place: CopyPlace,
    pub value: Operand,
    /// Whether it takes the place of any value that a line has, and not only of a null.
    pub overwrites: bool,
}

/// These are the time at which the transaction began, which is also what the server reads `now` as.
const NOW: [&str; 5] = ["now()", "pg_catalog.now()", "transaction_timestamp()", "current_timestamp", "localtimestamp"];

impl Context<'_> {
    /// Has the proxy put a key's value into the lines of COPY data that lack the column, or have a null in it.
    /// The format and the place come from [`Edits::copy_column`].
    pub fn fill_copied(&mut self, column: &str, (format, place): (CopyFormat, CopyPlace), key: &str) {
        self.require(key);
        let value = Operand::Slot(self.plan.slots.len() - 1);
        self.plan.copy_fills.push(CopyFill { column: column.to_owned(), format, place, value, overwrites: false });
    }

    /// As [`Edits::set`], and for COPY too. There the value must be [`Context::require`]'s, a constant or `now()`.
    pub fn set_column(
        &mut self,
        edits: &mut Edits,
        write: &WriteUse,
        column: &str,
        value: Expr,
    ) -> Result<(), Refusal> {
        if write.form() != WriteForm::Copy {
            edits.set(write, column, value);
            return Ok(());
        }
        let refusal = |reason: &str| Refusal::unsupported(format!("{column} cannot be set in {reason}"));
        let value = self
            .as_data(&value, write, column)
            .ok_or_else(|| refusal("COPY, which takes only a context key, a constant or now()").hint("Use INSERT."))?;
        let (format, place) = edits.copy_column(write, column).ok_or_else(|| {
            refusal("a COPY whose data is binary or comes from a file").hint("Send text or CSV with COPY FROM STDIN.")
        })?;
        self.plan.copy_fills.push(CopyFill { column: column.to_owned(), format, place, value, overwrites: true });
        Ok(())
    }

    /// The value as a field of a line. None if only the server can compute it.
    fn as_data(&self, value: &Expr, write: &WriteUse, column: &str) -> Option<Operand> {
        if let Some(slot) = Expr::hole_at(value.root().location()) {
            return self.plan.slots.get(slot)?.required.then_some(Operand::Slot(slot));
        }
        if let Some(text) = value.literal().and_then(|constant| constant.to_text()) {
            return Some(Literal::Text(text).into());
        }
        let is_time =
            self.schema().details(write.table().relation.as_ref()?).category(column) == TypeCategory::DateTime;
        let is_now = NOW.iter().any(|sql| Expr::sql(sql).is_ok_and(|now| now.same_as(value)));
        (is_time && is_now).then(|| Literal::Text("now".to_owned()).into())
    }
}
