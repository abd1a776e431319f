//! Turns another engine's values into PostgreSQL's, or says which one has no such form.

use std::borrow::Cow;

use arrow::array::RecordBatch;
use chrono::{DateTime, NaiveDateTime};

use crate::error::{Error, Result, state};
use crate::types::binary::RowDecoder;
use crate::types::calendar::MICROS_PER_DAY;
use crate::types::numeric::{Numeric, Rounding};
use crate::types::text::{parse_date, parse_time, parse_timestamp};
use crate::types::{Kind, Type};

/// The SQLSTATE of a statement that has met a value without a PostgreSQL form, and cannot say which.
pub const MISFIT: &str = "22000";
/// What `atttypmod` adds to a length.
const HEADER: i32 = 4;
const LONGEST_QUOTED: usize = 100;
/// 2000-01-01 in Unix time.
const EPOCH_MICROS: i64 = 946_684_800_000_000;

#[derive(Clone, Copy, Debug)]
pub enum Cell<'a> {
    Null,
    Integer(i64),
    Real(f64),
    /// Any value as text, or raw bytes where the engine tells no difference.
    Text(&'a [u8]),
    Blob(&'a [u8]),
}

/// A PostgreSQL type that other engines' values can have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Form {
    pub kind: Kind,
    /// As `atttypmod`.
    pub modifier: i32,
    pub is_uuid: bool,
}

impl Form {
    pub const UUID: Self = Self { is_uuid: true, ..Self::plain(Kind::Bytes) };

    pub const fn plain(kind: Kind) -> Self {
        Self { kind, modifier: -1, is_uuid: false }
    }

    pub fn of(ty: &Type, modifier: i32) -> Self {
        Self { kind: ty.kind(), modifier, is_uuid: ty.name() == "uuid" }
    }

    /// `varchar(n)` or `char(n)`, and `text` where PostgreSQL has no such length.
    pub fn text(kind: Kind, length: u64) -> Self {
        match length {
            1..=10_485_760 => Self { modifier: length as i32 + HEADER, ..Self::plain(kind) },
            _ => Self::plain(Kind::Text),
        }
    }

    pub fn numeric(precision: u32, scale: u32) -> Self {
        let is_valid = (1..=1000).contains(&precision) && scale <= precision;
        Self {
            modifier: if is_valid { (precision << 16 | scale) as i32 + HEADER } else { -1 },
            ..Self::plain(Kind::Numeric)
        }
    }

    /// Most characters of a text.
    pub fn length(self) -> Option<usize> {
        usize::try_from(self.modifier - HEADER).ok().filter(|_| self.kind.is_text())
    }

    /// The precision and the scale of an exact number.
    pub fn digits(self) -> Option<(u32, u32)> {
        match self.kind {
            Kind::Int2 => Some((5, 0)),
            Kind::Int4 => Some((10, 0)),
            Kind::Int8 => Some((19, 0)),
            Kind::Numeric => u32::try_from(self.modifier - HEADER).ok().map(|both| (both >> 16, both & 0xffff)),
            _ => None,
        }
    }

    /// In `pg_type`, and in SQL.
    fn names(self) -> (&'static str, &'static str) {
        match self.kind {
            Kind::Bool => ("bool", "boolean"),
            Kind::Int2 => ("int2", "smallint"),
            Kind::Int4 => ("int4", "integer"),
            Kind::Int8 => ("int8", "bigint"),
            Kind::Float4 => ("float4", "real"),
            Kind::Float8 => ("float8", "double precision"),
            Kind::Numeric => ("numeric", "numeric"),
            Kind::Date => ("date", "date"),
            Kind::Time => ("time", "time without time zone"),
            Kind::Timestamp => ("timestamp", "timestamp without time zone"),
            Kind::TimestampTz => ("timestamptz", "timestamp with time zone"),
            Kind::Char => ("bpchar", "character"),
            Kind::Bytes if self.is_uuid => ("uuid", "uuid"),
            Kind::Bytes => ("bytea", "bytea"),
            _ if self.length().is_some() => ("varchar", "character varying"),
            _ => ("text", "text"),
        }
    }

    pub fn type_name(self) -> &'static str {
        self.names().0
    }

    /// As `format_type` does.
    pub fn spelled(self) -> String {
        match (self.names().1, self.length(), self.digits().filter(|_| self.kind == Kind::Numeric)) {
            (name, Some(length), _) => format!("{name}({length})"),
            (name, _, Some((precision, scale))) => format!("{name}({precision},{scale})"),
            (name, ..) => name.to_owned(),
        }
    }

    fn misfit_code(self) -> &'static str {
        match self.kind {
            Kind::Date | Kind::Time | Kind::Timestamp | Kind::TimestampTz => state::INVALID_DATETIME_FORMAT,
            Kind::Text | Kind::Char => state::CHARACTER_NOT_IN_REPERTOIRE,
            _ => state::INVALID_TEXT_REPRESENTATION,
        }
    }
}

impl<'a> Cell<'a> {
    fn as_str(self) -> Option<&'a str> {
        if let Self::Text(bytes) = self { str::from_utf8(bytes).ok() } else { None }
    }

    /// Also for a boolean.
    pub fn integer(self, kind: Kind) -> Option<i64> {
        let value = match self {
            Self::Integer(value) => value,
            Self::Real(value) if value.fract() == 0.0 && value.abs() < 2f64.powi(53) => value as i64,
            _ if kind == Kind::Bool => {
                let word = self.as_str()?;
                ["0", "1", "f", "t", "false", "true"].iter().position(|it| it.eq_ignore_ascii_case(word))? as i64 % 2
            }
            _ => self.as_str()?.parse().ok()?,
        };
        kind.holds(value).then_some(value)
    }

    pub fn real(self) -> Option<f64> {
        match self {
            Self::Integer(value) => Some(value as f64),
            Self::Real(value) => Some(value),
            _ => self.as_str()?.parse().ok().filter(|value: &f64| value.is_finite()),
        }
    }

    /// A float counts with 15 digits, as in PostgreSQL's cast. Nothing else is rounded.
    pub fn numeric(self, form: Form) -> Option<Numeric> {
        let number = match self {
            Self::Integer(value) => Numeric::parse(itoa::Buffer::new().format(value)),
            Self::Real(value) => match value.to_string() {
                short if short.len() <= f64::DIGITS as usize => Numeric::parse(&short),
                _ => Numeric::parse(&format!("{value:.14e}").parse::<f64>().ok()?.to_string()),
            },
            _ => Numeric::parse(self.as_str()?),
        };
        let number = number.filter(Numeric::is_finite)?;
        let Some((precision, scale)) = form.digits() else { return Some(number) };
        let scaled = number.rounded(scale as i32, Rounding::Nearest).ok()?;
        (scaled.compare(&number).is_eq() && scaled.is_below_power((precision - scale) as i32)).then_some(scaled)
    }

    /// Without a `char`'s trailing blanks.
    pub fn text(self, form: Form) -> Option<Cow<'a, str>> {
        let text: Cow<str> = match self {
            Self::Integer(value) => value.to_string().into(),
            Self::Real(value) => format!("{value:?}").into(),
            _ if form.kind == Kind::Char => self.as_str()?.trim_end_matches(' ').into(),
            _ => self.as_str()?.into(),
        };
        let fits = form.length().is_none_or(|most| text.len() <= most || text.chars().count() <= most);
        (fits && !text.contains('\0')).then_some(text)
    }

    /// A date's days, or a time's or a timestamp's microseconds, from ISO 8601. A time zone is converted to UTC.
    pub fn moment(self, kind: Kind) -> Option<i64> {
        let text = self.as_str()?;
        match kind {
            Kind::Date => parse_date(text).map(i64::from).or_else(|| {
                let start = self.moment(Kind::Timestamp).filter(|micros| micros % MICROS_PER_DAY == 0)?;
                Some(start / MICROS_PER_DAY)
            }),
            Kind::Time if text.trim_end_matches(['0', ':', '.']) == "24" && text.len() > 2 => Some(MICROS_PER_DAY),
            Kind::Time => parse_time(text).or_else(|| parse_time(&format!("{text}:00"))),
            _ => parse_timestamp(text).or_else(|| loose_timestamp(text)),
        }
    }

    /// Appends its binary form.
    fn write(self, form: Form, out: &mut Vec<u8>) -> Option<()> {
        match form.kind {
            Kind::Bool => out.push(self.integer(form.kind)? as u8),
            Kind::Int2 => out.extend((self.integer(form.kind)? as i16).to_be_bytes()),
            Kind::Int4 => out.extend((self.integer(form.kind)? as i32).to_be_bytes()),
            Kind::Int8 => out.extend(self.integer(form.kind)?.to_be_bytes()),
            Kind::Float4 => out.extend((self.real()? as f32).to_be_bytes()),
            Kind::Float8 => out.extend(self.real()?.to_be_bytes()),
            Kind::Numeric => self.numeric(form)?.write_wire(out),
            Kind::Date => out.extend((self.moment(form.kind)? as i32).to_be_bytes()),
            Kind::Time | Kind::Timestamp | Kind::TimestampTz => out.extend(self.moment(form.kind)?.to_be_bytes()),
            Kind::Text => out.extend(self.text(form)?.as_bytes()),
            Kind::Char => {
                let text = self.text(form)?;
                out.extend(text.as_bytes());
                out.resize(out.len() + form.length().map_or(0, |length| length - text.chars().count()), b' ');
            }
            Kind::Bytes => match self {
                Self::Blob(bytes) if !form.is_uuid || bytes.len() == 16 => out.extend(bytes),
                Self::Text(bytes) if !form.is_uuid => out.extend(bytes),
                _ if form.is_uuid => {
                    out.extend(hex::decode(self.as_str()?.replace('-', "")).ok().filter(|it| it.len() == 16)?)
                }
                _ => return None,
            },
            _ => return None,
        }
        Some(())
    }

    fn quoted(self) -> String {
        match self {
            Self::Null => "NULL".into(),
            Self::Integer(value) => value.to_string(),
            Self::Real(value) => format!("{value:?}"),
            Self::Text(_) if let Some(text) = self.as_str() => {
                format!("'{}'", text[..text.floor_char_boundary(LONGEST_QUOTED)].replace('\0', "\\0"))
            }
            Self::Text(bytes) | Self::Blob(bytes) => {
                format!("x'{}'", hex::encode(&bytes[..bytes.len().min(LONGEST_QUOTED)]))
            }
        }
    }
}

/// With a `T`, without seconds or a time at all, with nanoseconds, or with a time zone.
fn loose_timestamp(text: &str) -> Option<i64> {
    let midnight = i64::from(parse_date(text.get(..10)?)?) * MICROS_PER_DAY;
    let Some(time) = text[10..].strip_prefix(['T', ' ']) else { return text[10..].is_empty().then_some(midnight) };
    let text = format!("{} {time}", &text[..10]);
    let moment = ["%F %T%.f", "%F %R"].into_iter().find_map(|format| {
        let zoned = || DateTime::parse_from_str(&text, &format!("{format}%#z")).map(|it| it.naive_utc());
        NaiveDateTime::parse_from_str(&text, format).or_else(|_| zoned()).ok()
    })?;
    let rounding = i64::from(moment.and_utc().timestamp_subsec_nanos() % 1000 >= 500);
    Some(moment.and_utc().timestamp_micros() + rounding - EPOCH_MICROS)
}

/// One column of a result.
#[derive(Clone)]
pub struct Field {
    pub form: Form,
    pub not_null: bool,
    /// For people, as `column "total" of table orders on worker-2`.
    pub place: String,
}

impl Field {
    fn misfit(&self, cell: Cell) -> Error {
        let (code, wanted) = match cell {
            Cell::Null => (state::NULL_VALUE_NOT_ALLOWED, format!("{} NOT NULL", self.form.spelled())),
            _ => (self.form.misfit_code(), self.form.spelled()),
        };
        Error::new(code, format!("{} has the value {}, which is no PostgreSQL {wanted}", self.place, cell.quoted()))
            .with_hint("Correct the value, or attach a view that converts it.")
    }
}

/// Collects rows into batches.
pub struct Decoder {
    fields: Vec<Field>,
    rows: RowDecoder,
    row: Vec<u8>,
    /// A value without a PostgreSQL form counts as NULL, as will do for statistics.
    pub is_lenient: bool,
}

impl Decoder {
    pub fn new(fields: Vec<Field>) -> Self {
        let rows = RowDecoder::new(fields.iter().map(|field| field.form.kind).collect());
        Self { fields, rows, row: Vec::new(), is_lenient: false }
    }

    /// Takes a row by its cell at each position, and gives a batch once one is full.
    pub fn push<'a>(&mut self, cell_at: impl Fn(usize) -> Cell<'a>) -> Result<Option<RecordBatch>> {
        self.row.clear();
        self.row.extend((self.fields.len() as i16).to_be_bytes());
        for (at, field) in self.fields.iter().enumerate() {
            let (cell, start) = (cell_at(at), self.row.len() + 4);
            self.row.extend((-1i32).to_be_bytes());
            let is_null = matches!(cell, Cell::Null);
            if !is_null && cell.write(field.form, &mut self.row).is_some() {
                let length = (self.row.len() - start) as i32;
                self.row[start - 4..start].copy_from_slice(&length.to_be_bytes());
            } else if (field.not_null || !is_null) && !self.is_lenient {
                return Err(field.misfit(cell));
            }
        }
        self.rows.push(&self.row)?;
        if self.rows.is_full() { self.rows.take() } else { Ok(None) }
    }

    /// The rows that are left.
    pub fn finish(mut self) -> Result<Option<RecordBatch>> {
        self.rows.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spellings_of_one_moment_agree_and_others_are_refused() {
        let moment = |text: &str| Cell::Text(text.as_bytes()).moment(Kind::Timestamp);
        let noon = Some(12 * 3_600_000_000);
        for text in
            ["2000-01-01 12:00:00", "2000-01-01T12:00", "2000-01-01T12:00:00.000000000Z", "2000-01-01 14:30:00+02:30"]
        {
            assert_eq!(moment(text), noon, "{text}");
        }
        for text in ["0000-00-00 00:00:00", "2001-02-29", "2000-01-01 25:00", "1/1/2000", "2000-01-01x", "2000-01-0é"]
        {
            assert_eq!(moment(text), None, "{text}");
        }
    }

    #[test]
    fn a_float_loses_its_noise_but_none_of_its_places() {
        let cents = |value: f64| Cell::Real(value).numeric(Form::numeric(5, 2)).map(|it| it.to_string());
        assert_eq!([0.1 + 0.2, -7.0].map(cents), ["0.30", "-7.00"].map(|it| Some(it.to_owned())));
        assert_eq!([1.005, 1000.0, f64::INFINITY].map(cents), [None, None, None]);
    }
}
