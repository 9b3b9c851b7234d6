//! The SQLSTATEs that arelay gives or looks for, under the names in PostgreSQL's manual.
//!
//! The names are those of the `sqlstate` crate, and a test holds each against it. Its own constants cannot serve,
//! because [`Refusal::code`](crate::Refusal::code) is text and they give none that a pattern could match.

macro_rules! codes {
    ($($name:ident = $code:literal,)*) => {
        $(#[doc = $code] pub const $name: &str = $code;)*

        #[test]
        fn each_name_has_its_code() {
            $(assert_eq!($name, ::sqlstate::pg::$name.as_str());)*
        }
    };
}

codes! {
    WARNING = "01000",
    CONNECTION_FAILURE = "08006",
    SQLCLIENT_UNABLE_TO_ESTABLISH_SQLCONNECTION = "08001",
    SQLSERVER_REJECTED_ESTABLISHMENT_OF_SQLCONNECTION = "08004",
    PROTOCOL_VIOLATION = "08P01",
    FEATURE_NOT_SUPPORTED = "0A000",
    CHARACTER_NOT_IN_REPERTOIRE = "22021",
    INVALID_PARAMETER_VALUE = "22023",
    STRING_DATA_RIGHT_TRUNCATION = "22001",
    NUMERIC_VALUE_OUT_OF_RANGE = "22003",
    INVALID_TEXT_REPRESENTATION = "22P02",
    UNTRANSLATABLE_CHARACTER = "22P05",
    RESTRICT_VIOLATION = "23001",
    NOT_NULL_VIOLATION = "23502",
    FOREIGN_KEY_VIOLATION = "23503",
    UNIQUE_VIOLATION = "23505",
    IN_FAILED_SQL_TRANSACTION = "25P02",
    INVALID_SQL_STATEMENT_NAME = "26000",
    INVALID_AUTHORIZATION_SPECIFICATION = "28000",
    INVALID_PASSWORD = "28P01",
    INVALID_CURSOR_NAME = "34000",
    EXTERNAL_ROUTINE_EXCEPTION = "38000",
    INVALID_CATALOG_NAME = "3D000",
    INVALID_SCHEMA_NAME = "3F000",
    T_R_SERIALIZATION_FAILURE = "40001",
    SYNTAX_ERROR = "42601",
    INSUFFICIENT_PRIVILEGE = "42501",
    INVALID_NAME = "42602",
    RESERVED_NAME = "42939",
    DATATYPE_MISMATCH = "42804",
    UNDEFINED_TABLE = "42P01",
    UNDEFINED_OBJECT = "42704",
    OUT_OF_MEMORY = "53200",
    TOO_MANY_CONNECTIONS = "53300",
    PROGRAM_LIMIT_EXCEEDED = "54000",
    STATEMENT_TOO_COMPLEX = "54001",
    TOO_MANY_COLUMNS = "54011",
    OBJECT_NOT_IN_PREREQUISITE_STATE = "55000",
    QUERY_CANCELED = "57014",
    ADMIN_SHUTDOWN = "57P01",
    CANNOT_CONNECT_NOW = "57P03",
    INTERNAL_ERROR = "XX000",
}

/// The first two characters of a code.
pub mod class {
    pub const CONNECTION_EXCEPTION: &str = "08";
    pub const DATA_EXCEPTION: &str = "22";
    pub const INTEGRITY_CONSTRAINT_VIOLATION: &str = "23";
    pub const SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION: &str = "42";
    pub const WITH_CHECK_OPTION_VIOLATION: &str = "44";
    pub const OPERATOR_INTERVENTION: &str = "57";
    pub const PLPGSQL_ERROR: &str = "P0";
}
