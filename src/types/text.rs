//! The text form of values, for the cases in which it is certain to be PostgreSQL's.
//!
//! Both directions may decline, and the caller then has a PostgreSQL do the conversion.

use std::io::Write;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{Float32Type, Float64Type, Int16Type, Int32Type, Int64Type};
use chrono::{Datelike, NaiveDate};

use super::binary::ColumnBuilder;
use super::bytes::BytesBuilder;
use super::calendar::{EPOCH_DAY, Interval, MICROS_PER_DAY};
use super::numeric::Numeric;
use super::{Kind, Type};

pub const UUID_OID: u32 = 2950;

/// The session settings that decide how values are printed.
#[derive(Clone, Copy, Debug)]
pub struct TextStyle {
    pub iso_dates: bool,
    pub utc: bool,
    pub shortest_floats: bool,
}

impl TextStyle {
    /// The style of literals in plans, which every session reads alike.
    pub const CANONICAL: Self = Self { iso_dates: true, utc: true, shortest_floats: true };

    /// Whether a value is the same after its way to text and back.
    pub fn is_exact(self) -> bool {
        self.iso_dates && self.shortest_floats
    }
}

/// A date of the years 1 to 9999, which is where calendars and formats agree.
pub(crate) fn civil_date(days: i32) -> Option<NaiveDate> {
    NaiveDate::from_num_days_from_ce_opt(days.checked_add(EPOCH_DAY)?).filter(|date| (1..=9999).contains(&date.year()))
}

fn write_date(days: i32, out: &mut Vec<u8>) -> Option<()> {
    let date = civil_date(days)?;
    write!(out, "{:04}-{:02}-{:02}", date.year(), date.month(), date.day()).ok()
}

fn write_time(micros: i64, out: &mut Vec<u8>) -> Option<()> {
    let (seconds, fraction) = (micros / 1_000_000, micros % 1_000_000);
    write!(out, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60).ok()?;
    if fraction != 0 {
        out.extend(format!(".{fraction:06}").trim_end_matches('0').bytes());
    }
    Some(())
}

fn write_timestamp(micros: i64, out: &mut Vec<u8>) -> Option<()> {
    write_date(micros.div_euclid(MICROS_PER_DAY) as i32, out)?;
    out.push(b' ');
    write_time(micros.rem_euclid(MICROS_PER_DAY), out)
}

/// A date, a time or a timestamp in ISO style, without a time zone.
pub(crate) fn write_moment(kind: Kind, value: i64, out: &mut Vec<u8>) -> Option<()> {
    match kind {
        Kind::Date => write_date(value.try_into().ok()?, out),
        Kind::Time => write_time(value, out),
        _ => write_timestamp(value, out),
    }
}

/// Only where PostgreSQL prints no exponent: beyond that its choice of digits has quirks.
fn write_float<F: ryu::Float + Into<f64>>(value: F, exponent_from: f64, out: &mut Vec<u8>) -> Option<()> {
    let size = value.into().abs();
    (size == 0.0 || (0.001..exponent_from).contains(&size)).then(|| {
        let mut buffer = ryu::Buffer::new();
        let text = buffer.format_finite(value);
        out.extend(text.strip_suffix(".0").unwrap_or(text).bytes());
    })
}

/// Takes 16 bytes.
pub fn uuid_text(bytes: &[u8]) -> String {
    let hex = hex::encode(bytes);
    format!("{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
}

fn write_text(array: &dyn Array, row: usize, ty: &Type, style: TextStyle, out: &mut Vec<u8>) -> Option<()> {
    let long = || array.as_primitive::<Int64Type>().value(row);
    let bytes = || array.as_binary_view().value(row);
    match ty.kind() {
        Kind::Bool => out.write_all(if array.as_boolean().value(row) { b"t" } else { b"f" }).ok(),
        Kind::Int2 => write!(out, "{}", array.as_primitive::<Int16Type>().value(row)).ok(),
        Kind::Int4 => write!(out, "{}", array.as_primitive::<Int32Type>().value(row)).ok(),
        Kind::Int8 => write!(out, "{}", long()).ok(),
        Kind::Numeric => write!(out, "{}", Numeric::unpack(bytes())).ok(),
        Kind::Float4 if style.shortest_floats => write_float(array.as_primitive::<Float32Type>().value(row), 1e6, out),
        Kind::Float8 if style.shortest_floats => write_float(array.as_primitive::<Float64Type>().value(row), 1e15, out),
        Kind::Date if style.iso_dates => write_date(array.as_primitive::<Int32Type>().value(row), out),
        Kind::Time => write_time(long(), out),
        Kind::Timestamp if style.iso_dates => write_timestamp(long(), out),
        Kind::TimestampTz if style.iso_dates && style.utc => {
            write_timestamp(long(), out)?;
            out.write_all(b"+00").ok()
        }
        Kind::Bytes if ty.oid() == UUID_OID && bytes().len() == 16 => out.write_all(uuid_text(bytes()).as_bytes()).ok(),
        _ => None,
    }
}

/// A column's values in their text form.
pub fn render(array: &ArrayRef, ty: &Type, style: TextStyle) -> Option<ArrayRef> {
    if matches!(ty.kind(), Kind::Text | Kind::Char | Kind::Enum | Kind::Spelled | Kind::Pseudo) {
        return Some(array.clone());
    }
    let mut builder = BytesBuilder::default();
    for row in 0..array.len() {
        if array.is_null(row) {
            builder.push_null();
            continue;
        }
        let mut written = None;
        builder.push(|out| written = write_text(array, row, ty, style, out));
        written?;
    }
    builder.finish().ok()
}

fn digits<const N: usize>(text: &str, separator: char, widths: [usize; N]) -> Option<[u32; N]> {
    let mut parts = text.split(separator);
    let mut numbers = [0; N];
    for (number, width) in numbers.iter_mut().zip(widths) {
        let part = parts.next().filter(|part| part.len() == width && part.bytes().all(|byte| byte.is_ascii_digit()))?;
        *number = part.parse().ok()?;
    }
    parts.next().is_none().then_some(numbers)
}

pub(crate) fn parse_date(text: &str) -> Option<i32> {
    let [year, month, day] = digits(text, '-', [4, 2, 2]).filter(|[year, ..]| *year > 0)?;
    Some(NaiveDate::from_ymd_opt(year as i32, month, day)?.num_days_from_ce() - EPOCH_DAY)
}

pub(crate) fn parse_time(text: &str) -> Option<i64> {
    let (clock, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let [hours, minutes, seconds] = digits(clock, ':', [2, 2, 2]).filter(|[h, m, s]| *h < 24 && *m < 60 && *s < 60)?;
    let [micros] = digits(&format!("{fraction:0<6}"), '.', [6])?;
    Some(i64::from(hours * 3600 + minutes * 60 + seconds) * 1_000_000 + i64::from(micros))
}

pub(crate) fn parse_timestamp(text: &str) -> Option<i64> {
    let (date, time) = text.split_once(' ')?;
    Some(i64::from(parse_date(date)?) * MICROS_PER_DAY + parse_time(time)?)
}

/// Reads what PostgreSQL prints in the style `postgres`, as in `1 year 2 mons -3 days +04:05:06`.
pub(crate) fn parse_interval(text: &str) -> Option<Interval> {
    // In the style `sql_standard`, a leading sign that is the only one holds for all fields.
    let (mut words, mut interval) = (text.split(' '), Interval::default());
    if text.starts_with('-') && words.clone().count() > 2 && !text[1..].contains(['-', '+']) {
        return None;
    }
    while let Some(amount) = words.next() {
        match words.next().map(|unit| unit.strip_suffix('s').unwrap_or(unit)) {
            Some("year") => {
                interval.months = interval.months.checked_add(amount.parse::<i32>().ok()?.checked_mul(12)?)?
            }
            Some("mon") => interval.months = interval.months.checked_add(amount.parse().ok()?)?,
            Some("day") => interval.days = amount.parse().ok()?,
            Some(_) => return None,
            None => {
                let (hours, rest) = amount.trim_start_matches(['-', '+']).split_once(':')?;
                let micros = i64::from(hours.parse::<i32>().ok()?) * 3_600_000_000 + parse_time(&format!("00:{rest}"))?;
                interval.micros = if amount.starts_with('-') { -micros } else { micros };
            }
        }
    }
    Some(interval)
}

fn parse_float<F: std::str::FromStr + Into<f64> + Copy>(text: &str) -> Option<F> {
    // Rust rounds to zero or infinity where PostgreSQL reports a range error.
    let exact = |value: &F| (*value).into().is_normal() || matches!(text, "0" | "NaN" | "Infinity" | "-Infinity");
    text.parse().ok().filter(exact)
}

/// Appends the binary form of a value that is spelled the usual way.
fn parse_into(text: &str, ty: &Type, out: &mut Vec<u8>) -> Option<()> {
    match ty.kind() {
        Kind::Bool => out.push(["f", "t", "false", "true"].iter().position(|known| *known == text)? as u8 % 2),
        Kind::Int2 => out.extend(text.parse::<i16>().ok()?.to_be_bytes()),
        Kind::Int4 => out.extend(text.parse::<i32>().ok()?.to_be_bytes()),
        Kind::Int8 => out.extend(text.parse::<i64>().ok()?.to_be_bytes()),
        Kind::Float4 => out.extend(parse_float::<f32>(text)?.to_be_bytes()),
        Kind::Float8 => out.extend(parse_float::<f64>(text)?.to_be_bytes()),
        Kind::Numeric => Numeric::parse(text)?.write_wire(out),
        Kind::Date => out.extend(parse_date(text)?.to_be_bytes()),
        Kind::Time => out.extend(parse_time(text)?.to_be_bytes()),
        Kind::Timestamp => out.extend(parse_timestamp(text)?.to_be_bytes()),
        Kind::TimestampTz => out.extend(parse_timestamp(text.strip_suffix("+00")?)?.to_be_bytes()),
        Kind::Text | Kind::Char | Kind::Enum | Kind::Spelled => out.extend(text.bytes()),
        Kind::Bytes if ty.oid() == UUID_OID => {
            let grouped = text.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
            out.extend(hex::decode(text.replace('-', "")).ok().filter(|_| grouped)?);
        }
        _ => return None,
    }
    Some(())
}

/// A column of values that are all spelled the usual way.
pub fn parse<'a>(values: impl IntoIterator<Item = Option<&'a str>>, ty: &Type) -> Option<ArrayRef> {
    let (mut builder, mut binary) = (ColumnBuilder::new(ty.kind()), Vec::new());
    for value in values {
        binary.clear();
        if let Some(text) = value {
            parse_into(text, ty, &mut binary)?;
        }
        builder.push(value.map(|_| binary.as_slice())).ok()?;
    }
    builder.finish().ok()
}
