//! The one error type. It keeps its SQLSTATE, and whether a retry can help, across the network.

use std::fmt;

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The SQLSTATEs that Shoal raises itself, under PostgreSQL's names.
pub mod state {
    pub const SUCCESSFUL_COMPLETION: &str = "00000";
    pub const UNABLE_TO_CONNECT: &str = "08001";
    pub const CONNECTION_FAILURE: &str = "08006";
    pub const RESOLUTION_UNKNOWN: &str = "08007";
    pub const PROTOCOL_VIOLATION: &str = "08P01";
    pub const FEATURE_NOT_SUPPORTED: &str = "0A000";
    pub const CARDINALITY_VIOLATION: &str = "21000";
    pub const NUMERIC_VALUE_OUT_OF_RANGE: &str = "22003";
    pub const NULL_VALUE_NOT_ALLOWED: &str = "22004";
    pub const INVALID_DATETIME_FORMAT: &str = "22007";
    pub const DATETIME_FIELD_OVERFLOW: &str = "22008";
    pub const SUBSTRING_ERROR: &str = "22011";
    pub const DIVISION_BY_ZERO: &str = "22012";
    pub const INVALID_ARGUMENT_FOR_POWER: &str = "2201F";
    pub const INVALID_ROW_COUNT_IN_LIMIT: &str = "2201W";
    pub const INVALID_ROW_COUNT_IN_OFFSET: &str = "2201X";
    pub const CHARACTER_NOT_IN_REPERTOIRE: &str = "22021";
    pub const INVALID_PARAMETER_VALUE: &str = "22023";
    pub const INVALID_TEXT_REPRESENTATION: &str = "22P02";
    pub const BAD_COPY_FILE_FORMAT: &str = "22P04";
    pub const UNTRANSLATABLE_CHARACTER: &str = "22P05";
    pub const NOT_NULL_VIOLATION: &str = "23502";
    pub const FOREIGN_KEY_VIOLATION: &str = "23503";
    pub const UNIQUE_VIOLATION: &str = "23505";
    pub const CHECK_VIOLATION: &str = "23514";
    pub const ACTIVE_SQL_TRANSACTION: &str = "25001";
    pub const READ_ONLY_TRANSACTION: &str = "25006";
    pub const IN_FAILED_SQL_TRANSACTION: &str = "25P02";
    pub const INVALID_AUTHORIZATION: &str = "28000";
    pub const INVALID_CATALOG_NAME: &str = "3D000";
    pub const INVALID_SCHEMA_NAME: &str = "3F000";
    pub const SERIALIZATION_FAILURE: &str = "40001";
    pub const DEADLOCK_DETECTED: &str = "40P01";
    pub const INSUFFICIENT_PRIVILEGE: &str = "42501";
    pub const SYNTAX_ERROR: &str = "42601";
    pub const INVALID_NAME: &str = "42602";
    pub const UNDEFINED_COLUMN: &str = "42703";
    pub const UNDEFINED_OBJECT: &str = "42704";
    pub const DUPLICATE_OBJECT: &str = "42710";
    pub const DUPLICATE_ALIAS: &str = "42712";
    pub const WRONG_OBJECT_TYPE: &str = "42809";
    pub const UNDEFINED_FUNCTION: &str = "42883";
    pub const UNDEFINED_TABLE: &str = "42P01";
    pub const DUPLICATE_CURSOR: &str = "42P03";
    pub const DUPLICATE_TABLE: &str = "42P07";
    pub const INVALID_TABLE_DEFINITION: &str = "42P16";
    pub const DISK_FULL: &str = "53100";
    pub const OUT_OF_MEMORY: &str = "53200";
    pub const TOO_MANY_CONNECTIONS: &str = "53300";
    pub const PROGRAM_LIMIT_EXCEEDED: &str = "54000";
    pub const STATEMENT_TOO_COMPLEX: &str = "54001";
    pub const NOT_IN_PREREQUISITE_STATE: &str = "55000";
    pub const OBJECT_IN_USE: &str = "55006";
    pub const FOREIGN_DATA_ERROR: &str = "HV000";
    pub const LOCK_NOT_AVAILABLE: &str = "55P03";
    pub const QUERY_CANCELED: &str = "57014";
    pub const ADMIN_SHUTDOWN: &str = "57P01";
    pub const CANNOT_CONNECT_NOW: &str = "57P03";
    pub const IO_ERROR: &str = "58030";
    pub const UNDEFINED_FILE: &str = "58P01";
    pub const CONFIG_FILE_ERROR: &str = "F0000";
    pub const INTERNAL_ERROR: &str = "XX000";
    pub const DATA_CORRUPTED: &str = "XX001";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Error {
    pub code: String,
    pub message: String,
    /// Further fields of a PostgreSQL error response, by their protocol tag: detail, hint and so on.
    pub fields: Vec<(u8, String)>,
}

impl Error {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.to_owned(), message: message.into(), fields: Vec::new() }
    }

    /// From the fields of a PostgreSQL error or notice.
    #[doc(hidden)]
    pub fn from_fields(fields: impl IntoIterator<Item = (u8, String)>) -> Self {
        let mut error = Self::internal("");
        for (tag, value) in fields {
            match tag {
                b'C' => error.code = value,
                b'M' => error.message = value,
                b'S' | b'V' => {}
                _ => error.fields.push((tag, value)),
            }
        }
        error
    }

    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(state::FEATURE_NOT_SUPPORTED, message)
    }

    /// For something that a distributed table does not take.
    #[doc(hidden)]
    pub fn unsupported_on(what: &str, table: &str) -> Self {
        Self::unsupported(format!("{what} is not supported on distributed table {table}"))
    }

    pub(crate) fn lost_snapshot() -> Self {
        Self::connection("the query's snapshot is gone from a worker's database")
    }

    pub fn internal(message: impl fmt::Display) -> Self {
        Self::new(state::INTERNAL_ERROR, message.to_string())
    }

    pub fn connection(message: impl fmt::Display) -> Self {
        Self::new(state::CONNECTION_FAILURE, message.to_string())
    }

    pub fn protocol(message: impl fmt::Display) -> Self {
        Self::new(state::PROTOCOL_VIOLATION, message.to_string())
    }

    pub fn config(message: impl fmt::Display) -> Self {
        Self::new(state::CONFIG_FILE_ERROR, message.to_string())
    }

    pub fn with_hint(self, hint: impl Into<String>) -> Self {
        self.with_field(b'H', hint)
    }

    pub fn with_field(self, tag: u8, value: impl Into<String>) -> Self {
        let mut error = self.without_field(tag);
        error.fields.push((tag, value.into()));
        error
    }

    pub fn without_field(mut self, tag: u8) -> Self {
        self.fields.retain(|(other, _)| *other != tag);
        self
    }

    pub fn field(&self, tag: u8) -> Option<&str> {
        self.fields.iter().find(|(other, _)| *other == tag).map(|(_, value)| value.as_str())
    }

    /// Puts what was being done in front of the message.
    pub fn context(mut self, doing: impl fmt::Display) -> Self {
        self.message = format!("{doing}: {}", self.message);
        self
    }

    pub fn is_unsupported(&self) -> bool {
        self.code == state::FEATURE_NOT_SUPPORTED
    }

    /// Whether PostgreSQL has found fault with a place in a statement's text.
    #[doc(hidden)]
    pub fn is_about_text(&self) -> bool {
        self.field(b'P').is_some() && self.code.starts_with("42")
    }

    /// Whether a reader's snapshot was overtaken, as by a standby's recovery, so that a new one may succeed.
    pub fn is_conflict(&self) -> bool {
        self.code == state::SERIALIZATION_FAILURE || self.code == state::DEADLOCK_DETECTED
    }

    /// Whether the cause is a lost connection or a server going down, and not the statement itself.
    pub fn is_retryable(&self) -> bool {
        self.code == state::CONNECTION_FAILURE || self.code.starts_with("57P")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        let full = error.kind() == std::io::ErrorKind::StorageFull;
        Self::new(if full { state::DISK_FULL } else { state::IO_ERROR }, error.to_string())
    }
}

impl From<arrow::error::ArrowError> for Error {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::internal(error)
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        match (error.as_db_error(), std::error::Error::source(&error)) {
            (Some(refusal), _) => Self::new(refusal.code().code(), refusal.message()),
            (None, Some(cause)) => Self::connection(format!("{error}: {cause}")),
            (None, None) => Self::connection(error),
        }
    }
}
