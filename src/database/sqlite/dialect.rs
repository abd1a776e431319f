//! What SQLite evaluates as PostgreSQL does, and how that is spelled.
//!
//! A column may hold anything, so its values pass through a function of Shoal's. That reads them just as fetching
//! does, and gives one spelling for each, without the column's collation.

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};

use crate::database::engine::values::{Cell, Form};
use crate::database::engine::{Part, Stored};
use crate::types::Kind;
use crate::types::like::Piece;
use crate::types::numeric::Numeric;
use crate::types::text::write_moment;

pub const MISFIT_MESSAGE: &str = "a value has no PostgreSQL form";
const COMPARABLE: [Kind; 12] = [
    Kind::Bool,
    Kind::Int2,
    Kind::Int4,
    Kind::Int8,
    Kind::Float8,
    Kind::Numeric,
    Kind::Text,
    Kind::Char,
    Kind::Date,
    Kind::Time,
    Kind::Timestamp,
    Kind::TimestampTz,
];
const LONGEST_PATTERN: usize = 1000;

pub fn cell(value: ValueRef<'_>) -> Cell<'_> {
    match value {
        ValueRef::Null => Cell::Null,
        ValueRef::Integer(value) => Cell::Integer(value),
        ValueRef::Real(value) => Cell::Real(value),
        ValueRef::Text(bytes) => Cell::Text(bytes),
        ValueRef::Blob(bytes) => Cell::Blob(bytes),
    }
}

fn misfit() -> rusqlite::Error {
    rusqlite::Error::UserFunctionError(MISFIT_MESSAGE.into())
}

/// Numerics compare as floats, which keep those of 15 digits apart and in order.
fn comparable(cell: Cell, form: Form) -> Option<Value> {
    Some(match form.kind {
        _ if matches!(cell, Cell::Null) => Value::Null,
        Kind::Bool | Kind::Int2 | Kind::Int4 | Kind::Int8 => Value::Integer(cell.integer(form.kind)?),
        Kind::Float8 => Value::Real(cell.real()?),
        Kind::Numeric => Value::Real(cell.numeric(form)?.to_string().parse().ok()?),
        Kind::Text | Kind::Char => Value::Text(cell.text(form)?.into_owned()),
        kind => {
            let mut text = Vec::new();
            write_moment(kind, cell.moment(kind)?, &mut text)?;
            Value::Text(String::from_utf8(text).ok()?)
        }
    })
}

/// Of a value and its scale. SQLite's own sum overflows, or rounds.
struct ExactSum;

impl Aggregate<Option<Numeric>, Option<String>> for ExactSum {
    fn init(&self, _: &mut Context<'_>) -> rusqlite::Result<Option<Numeric>> {
        Ok(None)
    }

    fn step(&self, call: &mut Context<'_>, sum: &mut Option<Numeric>) -> rusqlite::Result<()> {
        let (value, scale) = (cell(call.get_raw(0)), call.get::<u32>(1)?);
        if !matches!(value, Cell::Null) {
            let value = value.numeric(Form::numeric(38, scale)).ok_or_else(misfit)?;
            *sum = Some(sum.as_ref().map_or(Ok(value.clone()), |sum| sum.plus(&value)).map_err(|_| misfit())?);
        }
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, sum: Option<Option<Numeric>>) -> rusqlite::Result<Option<String>> {
        Ok(sum.flatten().map(|sum| sum.to_string()))
    }
}

pub fn add_functions(connection: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    for kind in COMPARABLE {
        connection.create_scalar_function(&*function_for(kind), 2, flags, move |call| {
            comparable(cell(call.get_raw(0)), Form { modifier: call.get(1)?, ..Form::plain(kind) }).ok_or_else(misfit)
        })?;
    }
    connection.create_aggregate_function("exact_sum", 2, flags, ExactSum)
}

fn function_for(kind: Kind) -> String {
    format!("as_{}", Form::plain(kind).type_name())
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn fits_float(form: Form) -> bool {
    form.kind != Kind::Numeric || form.digits().is_some_and(|(precision, _)| precision <= f64::DIGITS)
}

fn literal(kind: Kind, text: &str) -> Option<String> {
    Some(match kind {
        Kind::Bool => u8::from(text == "t").to_string(),
        Kind::Int2 | Kind::Int4 | Kind::Int8 => text.to_owned(),
        Kind::Numeric if text.bytes().filter(u8::is_ascii_digit).count() > f64::DIGITS as usize => return None,
        // SQLite's own reading of a float may be off by its last bit.
        Kind::Numeric | Kind::Float8 => format!("{}({}, -1)", function_for(Kind::Float8), quoted(text)),
        _ => COMPARABLE.contains(&kind).then(|| quoted(text))?,
    })
}

/// `LIKE` would ignore case.
fn glob(value: &str, pattern: &[Piece]) -> String {
    let piece = |piece: &Piece| match piece {
        Piece::AnyText => "*".to_owned(),
        Piece::AnyCharacter => "?".to_owned(),
        Piece::Character(special @ ('*' | '?' | '[')) => format!("[{special}]"),
        Piece::Character(other) => other.to_string(),
    };
    format!("({value} GLOB {})", quoted(&pattern.iter().map(piece).collect::<String>()))
}

/// A file in UTF-16 orders text by other bytes.
pub fn spell(part: Part, is_utf8: bool) -> Option<String> {
    match part {
        Part::Begin => Some("BEGIN".into()),
        Part::Fetched(stored) => Some(stored.sql.to_owned()),
        Part::Comparable(Stored { sql, form, .. }) => (COMPARABLE.contains(&form.kind) && fits_float(form))
            .then(|| format!("{}({sql}, {})", function_for(form.kind), form.modifier)),
        Part::Literal(kind, text) => literal(kind, text),
        Part::IndexKey(column, kind, text) => literal(kind, text).filter(|_| column.family.is_some()),
        Part::Sortable(value, form) => (is_utf8 || !form.kind.is_text()).then(|| value.to_owned()),
        Part::Ordered(value) => is_utf8.then(|| value.to_owned()),
        Part::Like(value, pattern) => (pattern.len() <= LONGEST_PATTERN).then(|| glob(value, pattern)),
        Part::AsNumeric(value, form) => fits_float(form).then(|| value.to_owned()),
        Part::Arithmetic(..) => None,
        Part::Sum(value, form) => Some(format!("exact_sum({value}, {})", form.digits()?.1)),
        Part::OneIn(count) => Some(format!("random() % {count} = 0")),
    }
}
