//! The PostgreSQL type that stands for each of MySQL's.

use crate::database::engine::table::ForeignColumn;
use crate::database::engine::values::Form;
use crate::types::Kind;

/// A name, a type without and with its details, `NOT NULL`, a collation, a length or precision, and a scale.
type Listed = (String, String, String, bool, Option<String>, u64, u32);

pub fn column((name, own_type, details, not_null, collation, size, scale): Listed) -> ForeignColumn {
    let form = match (own_type.as_str(), details.contains("unsigned")) {
        ("tinyint", _) if details.starts_with("tinyint(1)") => Form::plain(Kind::Bool),
        ("bit", _) if size == 1 => Form::plain(Kind::Bool),
        ("tinyint" | "year", _) | ("smallint", false) => Form::plain(Kind::Int2),
        ("smallint" | "mediumint", _) | ("int", false) => Form::plain(Kind::Int4),
        ("int", _) | ("bigint", false) => Form::plain(Kind::Int8),
        ("bit", _) if size < 64 => Form::plain(Kind::Int8),
        ("bigint" | "bit", _) => Form::numeric(20, 0),
        ("decimal", _) => Form::numeric(size as u32, scale),
        ("float", _) => Form::plain(Kind::Float4),
        ("double", _) => Form::plain(Kind::Float8),
        ("date", _) => Form::plain(Kind::Date),
        ("time", _) => Form::plain(Kind::Time),
        ("datetime", _) => Form::plain(Kind::Timestamp),
        ("timestamp", _) => Form::plain(Kind::TimestampTz),
        ("char", _) => Form::text(Kind::Char, size),
        ("varchar", _) => Form::text(Kind::Text, size),
        ("uuid", _) => Form::UUID,
        ("json" | "inet4" | "inet6" | "null", _) => Form::plain(Kind::Text),
        _ if collation.as_ref().is_some_and(|name| name != "binary") => Form::plain(Kind::Text),
        _ => Form::plain(Kind::Bytes),
    };
    let family = match own_type.as_str() {
        "tinyint" | "smallint" | "mediumint" | "int" | "bigint" | "decimal" => Some("number".to_owned()),
        "date" | "datetime" | "timestamp" => Some(own_type.clone()),
        "char" | "varchar" => collation.map(|collation| format!("{collation} {own_type}")),
        _ => None,
    };
    ForeignColumn { name, own_type, form, not_null, indexed: false, family }
}
