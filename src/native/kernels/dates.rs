//! Arithmetic and fields of dates and timestamps. Nothing here depends on the session's time zone.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use arrow::datatypes::{Int32Type, Int64Type};
use chrono::Datelike;
use itertools::Itertools;

use super::loops::{Fault, try_each, try_pairs};
use super::{Choice, Kernel, identity, only, unary};
use crate::error::{Error, Result, state};
use crate::plan::{Call, Expr, Function};
use crate::types::bytes::BytesBuilder;
use crate::types::calendar::{DATES, Day, Interval, MICROS_PER_DAY, TIMESTAMPS, midnight, split, timestamp};
use crate::types::key::widened;
use crate::types::numeric::column::{from_digits, from_numbers};
use crate::types::numeric::{Numeric, Rounding};
use crate::types::{Kind, Type, text};

const DAYS_FROM_1970: i64 = 10_957;
const SECOND: i64 = 1_000_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;

const DATE_OUT_OF_RANGE: Fault = || overflow("date out of range");
const TIMESTAMP_OUT_OF_RANGE: Fault = || overflow("timestamp out of range");

fn overflow(message: &str) -> Error {
    Error::new(state::DATETIME_FIELD_OVERFLOW, message)
}

/// The call on `timestamp`s that gives the same under UTC.
pub fn without_time_zones(call: &Call) -> Call {
    let local = |arg: &Expr| match arg.as_text().and_then(|text| text.strip_suffix("+00")) {
        _ if arg.ty().kind() != Kind::TimestampTz => arg.clone(),
        Some(text) => Expr::literal(Type::timestamp(), text),
        None => Expr::function("timezone", vec![Expr::literal(Type::text(), "UTC"), arg.clone()], Type::timestamp()),
    };
    let ty = if call.ty.kind() == Kind::TimestampTz { Type::timestamp() } else { call.ty.clone() };
    let function = match &call.function {
        Function::Cast(spelled) if spelled == call.ty.name() => Function::Cast(ty.name().into()),
        other => other.clone(),
    };
    Call { function, args: call.args.iter().map(local).collect(), ty, traits: call.traits }
}

pub fn kernel<'a>(name: &str, args: &'a [Expr], result: Kind) -> Option<Choice<'a>> {
    use Kind::{Date, Int4, Timestamp, TimestampTz};
    let (first, second) = args.iter().collect_tuple()?;
    let word = || first.as_text().map(str::to_ascii_lowercase);
    let kernel: Kernel = match (name, first.ty().kind(), second.ty().kind()) {
        ("+", Date, Int4) => {
            Box::new(|operands| try_pairs::<Int32Type>(operands, |date, days| later(date, days.into())))
        }
        ("+", Int4, Date) => {
            Box::new(|operands| try_pairs::<Int32Type>(operands, |days, date| later(date, days.into())))
        }
        ("-", Date, Int4) => {
            Box::new(|operands| try_pairs::<Int32Type>(operands, |date, days| later(date, -i64::from(days))))
        }
        ("-", Date, Date) => Box::new(|operands| try_pairs::<Int32Type>(operands, days_between)),
        ("-", Timestamp | TimestampTz, kind) if kind == first.ty().kind() => Box::new(intervals_between),
        ("+" | "-", Date | Timestamp, Kind::Interval) => return only(first, shift(first, second, name == "-")),
        ("+", Kind::Interval, Date | Timestamp) => return only(second, shift(second, first, false)),
        ("extract" | "date_part", _, kind @ (Date | Timestamp)) => return only(second, field(&word()?, kind, result)),
        ("date_trunc", _, Timestamp) => return only(second, truncation(&word()?)),
        ("timezone", Kind::Text, Timestamp | TimestampTz) if word()? == "utc" => return only(second, Some(identity())),
        _ => return None,
    };
    Some((kernel, args))
}

fn later(date: i32, days: i64) -> Result<i32, Fault> {
    if !DATES.contains(&date) {
        return Ok(date);
    }
    i32::try_from(i64::from(date) + days).ok().filter(|date| DATES.contains(date)).ok_or(DATE_OUT_OF_RANGE)
}

fn days_between(end: i32, start: i32) -> Result<i32, Fault> {
    match DATES.contains(&end) && DATES.contains(&start) {
        true => Ok(end - start),
        false => Err(|| overflow("cannot subtract infinite dates")),
    }
}

fn intervals_between(operands: &[ArrayRef]) -> Result<ArrayRef> {
    let lengths =
        try_pairs::<Int64Type>(operands, |end, start| match [end, start].map(|it| TIMESTAMPS.contains(&it)) {
            [true, true] => end.checked_sub(start).ok_or(|| overflow("interval out of range")),
            _ => Err(|| overflow("cannot subtract infinite timestamps")),
        })?;
    let mut intervals = BytesBuilder::with_capacity(lengths.len());
    for length in lengths.as_primitive::<Int64Type>() {
        match length.map(|length| ((length / MICROS_PER_DAY) as i32, length % MICROS_PER_DAY)) {
            Some((days, micros)) => intervals.push(|out| Interval { months: 0, days, micros }.write(out)),
            None => intervals.push_null(),
        }
    }
    intervals.finish()
}

pub fn to_timestamps(dates: &ArrayRef) -> Result<ArrayRef> {
    try_each::<Int32Type, Int64Type>(dates, |date| midnight(date).ok_or(|| overflow("date out of range for timestamp")))
}

pub fn to_dates(timestamps: &ArrayRef) -> Result<ArrayRef> {
    try_each::<Int64Type, Int32Type>(timestamps, |timestamp| match timestamp {
        i64::MIN => Ok(i32::MIN),
        i64::MAX => Ok(i32::MAX),
        _ => Ok(split(timestamp).0 as i32),
    })
}

/// Only by a constant, which is then known not to be one of the infinite intervals of later releases.
fn shift(start: &Expr, interval: &Expr, is_backward: bool) -> Option<Kernel> {
    let (interval, is_date) = (text::parse_interval(interval.as_text()?)?, start.ty().kind() == Kind::Date);
    let interval = if is_backward { interval.negated()? } else { interval };
    Some(unary(move |starts| {
        let starts = if is_date { &to_timestamps(starts)? } else { starts };
        try_each::<Int64Type, Int64Type>(starts, |start| interval.after(start).ok_or(TIMESTAMP_OUT_OF_RANGE))
    }))
}

fn truncation(unit: &str) -> Option<Kernel> {
    let start: fn(i64, i64) -> (i64, i64) = match unit {
        "year" => |days, _| (Day::new(days).start_of(12).days(), 0),
        "quarter" => |days, _| (Day::new(days).start_of(3).days(), 0),
        "month" => |days, _| (Day::new(days).start_of(1).days(), 0),
        "week" => |days, _| (days - days_since_monday(days), 0),
        "day" => |days, _| (days, 0),
        "hour" => |days, time| (days, time - time % HOUR),
        "minute" => |days, time| (days, time - time % MINUTE),
        "second" => |days, time| (days, time - time % SECOND),
        _ => return None,
    };
    let truncate = move |moment: i64| {
        if !TIMESTAMPS.contains(&moment) {
            return Ok(moment);
        }
        let (days, time) = split(moment);
        let (days, time) = start(days, time);
        timestamp(days, time).ok_or(TIMESTAMP_OUT_OF_RANGE)
    };
    Some(unary(move |moments| try_each::<Int64Type, Int64Type>(moments, truncate)))
}

/// The epoch is a Saturday.
fn days_since_monday(days: i64) -> i64 {
    (days + 5).rem_euclid(7)
}

/// The number of a year's century, say. Neither years nor centuries have a number 0.
fn period_of(year: i64, length: i64) -> i64 {
    let period = (year + length - 1).div_euclid(length);
    period - i64::from(period <= 0)
}

/// A field, from the day and the time of day.
#[derive(Clone, Copy)]
enum Field {
    Whole(fn(i64, i64) -> i64),
    Second,
    Epoch,
}

impl Field {
    fn named(name: &str, has_time: bool) -> Option<Self> {
        Some(Self::Whole(match name {
            "millennium" => |days, _| period_of(Day::new(days).year(), 1000),
            "century" => |days, _| period_of(Day::new(days).year(), 100),
            "decade" => |days, _| Day::new(days).year().div_euclid(10),
            "year" => |days, _| period_of(Day::new(days).year(), 1),
            "isoyear" => |days, _| period_of(Day::new(days).iso_year(), 1),
            "quarter" => |days, _| Day::new(days).date.quarter().into(),
            "month" => |days, _| Day::new(days).date.month().into(),
            "week" => |days, _| Day::new(days).date.iso_week().week().into(),
            "day" => |days, _| Day::new(days).date.day().into(),
            "doy" => |days, _| Day::new(days).date.ordinal().into(),
            "dow" => |days, _| days_since_monday(days + 1),
            "isodow" => |days, _| days_since_monday(days) + 1,
            "epoch" if !has_time => |days, _| (days + DAYS_FROM_1970) * (MICROS_PER_DAY / SECOND),
            _ if !has_time => return None,
            "hour" => |_, time| time / HOUR,
            "minute" => |_, time| time % HOUR / MINUTE,
            "second" => return Some(Self::Second),
            "epoch" => return Some(Self::Epoch),
            _ => return None,
        }))
    }

    #[inline]
    fn number(self, (days, time): (i64, i64)) -> Result<Numeric> {
        match self {
            Self::Whole(field) => Ok(Numeric::Small(field(days, time).into(), 0)),
            Self::Second => Ok(Numeric::Small((time % MINUTE).into(), 6)),
            Self::Epoch => match i128::from(days + DAYS_FROM_1970) * i128::from(MICROS_PER_DAY) + i128::from(time) {
                micros if micros < i64::MAX.into() => Ok(Numeric::Small(micros, 6)),
                // PostgreSQL divides here, and loses digits by that.
                micros => {
                    Numeric::Small(micros, 0).over(&Numeric::Small(SECOND.into(), 0))?.rounded(6, Rounding::Nearest)
                }
            },
        }
    }

    fn float(self, (days, time): (i64, i64)) -> f64 {
        match self {
            Self::Whole(field) => field(days, time) as f64,
            Self::Second => (time % MINUTE / SECOND) as f64 + (time % SECOND) as f64 / SECOND as f64,
            Self::Epoch => {
                let (moment, offset) = (days * MICROS_PER_DAY + time, DAYS_FROM_1970 * MICROS_PER_DAY);
                let micros =
                    if moment < i64::MAX - offset { (moment + offset) as f64 } else { moment as f64 + offset as f64 };
                micros / SECOND as f64
            }
        }
    }
}

fn field(name: &str, kind: Kind, result: Kind) -> Option<Kernel> {
    let (is_date, is_float) = (kind == Kind::Date, result == Kind::Float8);
    // `date_part` makes a timestamp of a date first.
    let field = Field::named(name, !is_date || is_float)?;
    // The fields that go round have no value at infinity.
    let only_grows = matches!(name, "millennium" | "century" | "decade" | "year" | "isoyear" | "epoch");
    Some(unary(move |values| {
        if is_float {
            let float = |moment: i64| match TIMESTAMPS.contains(&moment) {
                true => Some(field.float(split(moment))),
                false => only_grows.then_some(f64::INFINITY.copysign(moment as f64)),
            };
            let moments = if is_date { &to_timestamps(values)? } else { values };
            return Ok(Arc::new(
                moments.as_primitive::<Int64Type>().iter().map(|it| float(it?)).collect::<Float64Array>(),
            ));
        }
        let values = widened(values)?;
        let is_finite =
            |value: i64| if is_date { DATES.contains(&(value as i32)) } else { TIMESTAMPS.contains(&value) };
        let day_and_time = |value: i64| if is_date { (value, 0) } else { split(value) };
        if let Field::Whole(field) = field
            && values.values().iter().all(|value| is_finite(*value))
        {
            let digits = values.values().iter().map(|value| day_and_time(*value)).map(|(day, time)| field(day, time));
            return Ok(from_digits(digits, 0, values.nulls().cloned()));
        }
        from_numbers(values.iter().map(|value| match value? {
            value if is_finite(value) => Some(field.number(day_and_time(value))),
            value => only_grows.then_some(Ok(Numeric::Infinity { negative: value < 0 })),
        }))
    }))
}
