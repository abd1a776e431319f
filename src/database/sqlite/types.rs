//! The PostgreSQL type that stands for a column's declared one. SQLite holds its values to neither.

use crate::database::engine::table::ForeignColumn;
use crate::database::engine::values::Form;
use crate::types::Kind;

pub fn column(name: &str, declared: &str, not_null: bool, indexed: bool) -> ForeignColumn {
    let own_type = declared.to_ascii_uppercase();
    let (words, sizes) = own_type.split_once('(').unwrap_or((&own_type, ""));
    let sizes: Vec<u32> = sizes.split([',', ')']).map_while(|size| size.trim().parse().ok()).collect();
    let has = |parts: &[&str]| parts.iter().any(|part| words.contains(part));
    // The first two are SQLite's own rules for a column's affinity, which makes bare comparisons safe.
    let (form, family) = match (words.trim(), &sizes[..]) {
        _ if has(&["INT"]) => (Form::plain(Kind::Int8), Some("integer")),
        ("CHAR" | "CHARACTER" | "NCHAR", [length]) => (Form::text(Kind::Char, (*length).into()), None),
        (_, [length]) if has(&["CHAR"]) => (Form::text(Kind::Text, (*length).into()), Some("text")),
        _ if has(&["CHAR", "CLOB", "TEXT"]) => (Form::plain(Kind::Text), Some("text")),
        _ if has(&["BLOB", "BINARY", "BYTEA"]) => (Form::plain(Kind::Bytes), None),
        _ if has(&["REAL", "FLOA", "DOUB"]) => (Form::plain(Kind::Float8), None),
        ("BOOL" | "BOOLEAN", _) => (Form::plain(Kind::Bool), None),
        ("DECIMAL" | "NUMERIC", [precision, scale]) => (Form::numeric(*precision, *scale), None),
        ("DECIMAL" | "NUMERIC", [precision]) => (Form::numeric(*precision, 0), None),
        ("DECIMAL" | "NUMERIC", _) => (Form::plain(Kind::Numeric), None),
        ("DATE", _) => (Form::plain(Kind::Date), None),
        ("TIME", _) => (Form::plain(Kind::Time), None),
        ("TIMESTAMPTZ" | "TIMESTAMP WITH TIME ZONE", _) => (Form::plain(Kind::TimestampTz), None),
        _ if has(&["DATETIME", "TIMESTAMP"]) => (Form::plain(Kind::Timestamp), None),
        ("UUID", _) => (Form::UUID, None),
        _ => (Form::plain(Kind::Text), None),
    };
    ForeignColumn { name: name.to_owned(), own_type, form, not_null, indexed, family: family.map(String::from) }
}
