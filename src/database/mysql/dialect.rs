//! What MySQL evaluates as PostgreSQL does, and how that is spelled.
//!
//! Text is compared as the bytes of its UTF-8, since collations ignore case, accents or trailing blanks. Division and
//! integer arithmetic stay out: their scales and their overflows differ.

use crate::database::engine::values::Form;
use crate::database::engine::{Part, Stored};
use crate::types::Kind;
use crate::types::like::Piece;

const MOST_DIGITS: u32 = 65;
const LARGEST_SCALE: u32 = 30;
/// What `SUM` adds to its argument's precision.
const SUM_DIGITS: u32 = 22;
/// Sorting and grouping look only at a value's first `max_sort_length` bytes.
const LONGEST_SORTED: usize = 255;

/// It reads the same under any `sql_mode`.
pub fn text_literal(charset: &str, text: &str) -> String {
    match text.bytes().all(|byte| matches!(byte, b' '..=b'~') && !b"'\\".contains(&byte)) {
        true => format!("{charset}'{text}'"),
        false => format!("{charset} X'{}'", hex::encode(text)),
    }
}

fn holds(form: Form, more_digits: u32) -> bool {
    form.digits().is_some_and(|(precision, scale)| precision + more_digits <= MOST_DIGITS && scale <= LARGEST_SCALE)
}

fn fetched(Stored { sql, column, .. }: Stored) -> String {
    match column.own_type.as_str() {
        "bit" | "year" => format!("({sql} + 0)"),
        // As it is, one is printed with too few digits, and compared only roughly.
        "float" | "double" => format!("({sql} + 0e0)"),
        _ => sql.to_owned(),
    }
}

/// The condition that a value has no PostgreSQL form, if any can lack one.
fn misfit(Stored { sql, column, form }: Stored) -> Option<String> {
    let is_narrower = form.digits() < column.form.digits();
    Some(match form.kind {
        Kind::Bool if column.own_type != "bit" => format!("{sql} NOT IN (0, 1)"),
        Kind::Int2 if is_narrower => format!("{sql} NOT BETWEEN {} AND {}", i16::MIN, i16::MAX),
        Kind::Int4 if is_narrower => format!("{sql} NOT BETWEEN {} AND {}", i32::MIN, i32::MAX),
        Kind::Text if column.form.length().is_none_or(|own| form.length() < Some(own)) => {
            format!("CHAR_LENGTH({sql}) > {}", form.length()?)
        }
        Kind::Date | Kind::Timestamp => {
            format!(
                "YEAR({sql}) * MONTH({sql}) * DAY({sql}) = 0 OR DAY({sql}) > 28 AND DAY({sql}) > DAY(LAST_DAY({sql}))"
            )
        }
        Kind::TimestampTz => format!("YEAR({sql}) = 0"),
        Kind::Time => format!("{sql} NOT BETWEEN TIME'00:00:00' AND TIME'24:00:00'"),
        _ => return None,
    })
}

fn comparable(stored: Stored) -> Option<String> {
    let value = match stored.form.kind {
        Kind::Text | Kind::Char => format!("CAST(CONVERT({} USING utf8mb4) AS BINARY)", stored.sql),
        Kind::Numeric if stored.column.own_type != "decimal" => format!("CAST({} AS DECIMAL(20))", fetched(stored)),
        Kind::Float4 | Kind::Bytes => return None,
        _ => fetched(stored),
    };
    // A query has no way to raise an error but to overflow the largest integer.
    Some(misfit(stored).map_or(value.clone(), |misfit| format!("IF(~0 + ({misfit}), {value}, NULL)")))
}

fn literal(kind: Kind, text: &str, charset: &str) -> Option<String> {
    Some(match kind {
        Kind::Bool => u8::from(text == "t").to_string(),
        Kind::Int2 | Kind::Int4 | Kind::Int8 => text.to_owned(),
        Kind::Numeric if text.len() <= LARGEST_SCALE as usize => text.to_owned(),
        Kind::Float8 => format!("{:e}", text.parse::<f64>().ok()?),
        Kind::Text | Kind::Char => text_literal(charset, text),
        Kind::Date => format!("DATE'{text}'"),
        Kind::Time => format!("TIME'{text}'"),
        Kind::Timestamp | Kind::TimestampTz => format!("TIMESTAMP'{text}'"),
        _ => return None,
    })
}

fn like(value: &str, pattern: &[Piece]) -> String {
    let piece = |piece: &Piece| match piece {
        Piece::AnyText => "%".to_owned(),
        Piece::AnyCharacter => "_".to_owned(),
        Piece::Character(special @ ('%' | '_' | '!')) => format!("!{special}"),
        Piece::Character(other) => other.to_string(),
    };
    let pattern = text_literal("_utf8mb4", &pattern.iter().map(piece).collect::<String>());
    format!("(CONVERT({value} USING utf8mb4) COLLATE utf8mb4_bin LIKE {pattern} ESCAPE '!')")
}

pub fn spell(part: Part) -> Option<String> {
    match part {
        Part::Begin => Some("START TRANSACTION WITH CONSISTENT SNAPSHOT".into()),
        Part::Fetched(stored) => Some(fetched(stored)),
        Part::Comparable(stored) => comparable(stored),
        Part::Literal(kind, text) => literal(kind, text, "_binary"),
        Part::IndexKey(column, kind, text) => {
            // A text that the column's character set lacks would be an error.
            let family = column.family.as_ref()?;
            let is_ascii_based = ["latin1", "ascii", "utf8"].iter().any(|charset| family.starts_with(charset));
            let fits = family.starts_with("utf8mb4") || (is_ascii_based && text.is_ascii());
            literal(kind, text, "_utf8mb4").filter(|_| fits || !kind.is_text())
        }
        Part::Sortable(value, form) => {
            let is_short = form.length().is_some_and(|length| length <= LONGEST_SORTED);
            (is_short || !form.kind.is_text()).then(|| value.to_owned())
        }
        Part::Ordered(value) => Some(value.to_owned()),
        Part::Like(value, pattern) => Some(like(value, pattern)),
        Part::AsNumeric(value, form) => Some(format!("CAST({value} AS DECIMAL({}))", form.digits()?.0)),
        Part::Arithmetic(left, operator, right, form) => holds(form, 0).then(|| format!("({left} {operator} {right})")),
        Part::Sum(value, form) => holds(form, SUM_DIGITS).then(|| format!("SUM({value})")),
        Part::OneIn(count) => Some(format!("RAND() * {count} < 1")),
    }
}
