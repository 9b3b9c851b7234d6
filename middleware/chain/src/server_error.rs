use arelay_arel::TableName;

/// An error on its way from the server to the client, for [`crate::Middleware::on_error`].
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ServerError {
    /// The SQLSTATE.
    pub code: String,
    /// The table and the constraint that it names.
    pub table: Option<TableName>,
    pub constraint: Option<String>,
    /// It arose in a function, a trigger or a foreign key's action, and not in the client's own statement.
    pub is_nested: bool,
    /// Set it to keep the error's detail from the client.
    pub hides_detail: bool,
    /// Set it to add a hint.
    pub hint: Option<String>,
}
