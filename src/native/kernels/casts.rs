//! Casts among numbers, among dates and times, and to text.

use std::fmt::Write;
use std::str::FromStr;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use arrow::compute::cast;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type};
use num_traits::{Float, NumCast};

use super::arithmetic::{Integer, OVERFLOW, UNDERFLOW, mapping, out_of_range};
use super::loops::try_each;
use super::{Kernel, dates, identity, strings, unary};
use crate::error::{Error, Result};
use crate::types::bytes::{parts, trimmed};
use crate::types::key::widened;
use crate::types::numeric::column::{Numbers, Short, from_digits, from_numbers};
use crate::types::numeric::{Numeric, Rounding};
use crate::types::text::{self, TextStyle};
use crate::types::{Kind, Type};

/// `spelled` is the target with its modifier.
pub fn kernel(from: &Type, to: &Type, spelled: &str) -> Option<Kernel> {
    let convert = conversion(from, to)?;
    if spelled == to.name() {
        return Some(convert);
    }
    let modifiers = spelled.strip_prefix(to.name())?.strip_prefix('(')?.strip_suffix(')')?.split(',');
    let modifiers: Vec<i32> = modifiers.map(|modifier| modifier.trim().parse().ok()).collect::<Option<_>>()?;
    let fit = match (to.kind(), &modifiers[..]) {
        (Kind::Numeric, &[precision, scale]) => {
            let (places, limit) = (u32::try_from(scale).ok(), 10u64.saturating_pow(precision.unsigned_abs()));
            let fits = move |short: &Short| short.digits.unsigned_abs() < limit;
            let quick = move |short: Short| short.rounded(places?, Rounding::Nearest).filter(fits);
            mapping(quick, move |number| fitted(number, precision, scale))
        }
        (Kind::Text, &[length]) => unary(move |texts| {
            Ok(parts(texts, texts.nulls().cloned(), |_, text| 0..strings::offset(text, length.into())))
        }),
        _ => return None,
    };
    Some(Box::new(move |operands| fit(&[convert(operands)?])))
}

fn fitted(number: &Numeric, precision: i32, scale: i32) -> Result<Numeric> {
    match number.rounded(scale, Rounding::Nearest)? {
        Numeric::NaN => Ok(Numeric::NaN),
        rounded if rounded.is_below_power(precision - scale) => Ok(rounded),
        _ => Err(out_of_range("numeric field overflow")),
    }
}

pub fn conversion(from: &Type, to: &Type) -> Option<Kernel> {
    let (source, target, from) = (from.kind(), to.kind(), from.clone());
    let by_arrow = || unary(move |values| Ok(cast(values, &target.arrow())?));
    Some(match (source, target) {
        _ if from.is(to) => identity(),
        (Kind::Text, Kind::Text | Kind::Char) | (Kind::Enum, Kind::Text) => identity(),
        (Kind::Char, Kind::Text) => unary(|texts| Ok(trimmed(texts))),
        (Kind::Bool, Kind::Int4) | (Kind::Int4, Kind::Bool) | (Kind::Float4, Kind::Float8) => by_arrow(),
        (_, Kind::Int2) => to_integer::<Int16Type>(source)?,
        (_, Kind::Int4) => to_integer::<Int32Type>(source)?,
        (_, Kind::Int8) => to_integer::<Int64Type>(source)?,
        (Kind::Int2 | Kind::Int4 | Kind::Int8, Kind::Float4 | Kind::Float8) => by_arrow(),
        (Kind::Float8, Kind::Float4) => unary(|values| {
            try_each::<Float64Type, Float32Type>(values, |value| match value as f32 {
                real if real.is_infinite() && value.is_finite() => Err(OVERFLOW),
                0.0 if value != 0.0 => Err(UNDERFLOW),
                real => Ok(real),
            })
        }),
        (Kind::Int2 | Kind::Int4 | Kind::Int8, Kind::Numeric) => {
            unary(|values| Ok(from_digits(widened(values)?.values().iter().copied(), 0, values.nulls().cloned())))
        }
        (Kind::Float4, Kind::Numeric) => float_to_numeric(f32::DIGITS),
        (Kind::Float8, Kind::Numeric) => float_to_numeric(f64::DIGITS),
        (Kind::Numeric, Kind::Float4) => from_numeric::<Float32Type>(|number| to_float(&number, f32::DIGITS, "real")),
        (Kind::Numeric, Kind::Float8) => {
            from_numeric::<Float64Type>(|number| to_float(&number, f64::DIGITS, "double precision"))
        }
        (Kind::Int2 | Kind::Int4 | Kind::Int8 | Kind::Numeric, Kind::Text) => unary(move |values| {
            text::render(values, &from, TextStyle::CANONICAL).ok_or_else(|| Error::internal("a number has no text"))
        }),
        (Kind::Date, Kind::Timestamp) => unary(dates::to_timestamps),
        (Kind::Timestamp, Kind::Date) => unary(dates::to_dates),
        _ => return None,
    })
}

fn from_numeric<T: ArrowPrimitiveType>(
    convert: impl Fn(Numeric) -> Result<T::Native> + Send + Sync + 'static,
) -> Kernel {
    unary(move |values: &ArrayRef| {
        let mut results = Vec::with_capacity(values.len());
        for number in Numbers::of(values).iter() {
            results.push(number.map(&convert).transpose()?.unwrap_or_default());
        }
        Ok(Arc::new(PrimitiveArray::<T>::new(results.into(), values.nulls().cloned())))
    })
}

fn to_integer<T: Integer>(source: Kind) -> Option<Kernel> {
    Some(match source {
        Kind::Int2 | Kind::Int4 | Kind::Int8 => unary(|values| {
            let values: ArrayRef = Arc::new(widened(values)?);
            try_each::<Int64Type, T>(&values, |value| value.try_into().map_err(|_| T::OUT_OF_RANGE))
        }),
        Kind::Float4 | Kind::Float8 => unary(|values| {
            let convert = |value: f64| NumCast::from(value.round_ties_even()).ok_or(T::OUT_OF_RANGE);
            try_each::<Float64Type, T>(&cast(values, &DataType::Float64)?, convert)
        }),
        Kind::Numeric => from_numeric::<T>(|number| match number.rounded(0, Rounding::Nearest)? {
            Numeric::NaN => Err(Error::unsupported(format!("cannot convert NaN to {}", T::NAME))),
            Numeric::Infinity { .. } => Err(Error::unsupported(format!("cannot convert infinity to {}", T::NAME))),
            whole => whole.short().and_then(|whole| whole.digits.try_into().ok()).ok_or_else(T::OUT_OF_RANGE),
        }),
        _ => return None,
    })
}

/// The float holds all numbers of `exact_digits` digits.
fn to_float<F: Float + FromStr>(number: &Numeric, exact_digits: u32, name: &str) -> Result<F> {
    // The quotient of two exact floats is correctly rounded.
    let is_exact = |digits: i64, scale| scale <= exact_digits && digits.unsigned_abs() < 10u64.pow(exact_digits);
    if let Some(short) = number.short().filter(|short| is_exact(short.digits, short.scale))
        && let Some((digits, unit)) = F::from(short.digits).zip(F::from(10i64.pow(short.scale)))
    {
        return Ok(digits / unit);
    }
    let text = number.to_string();
    let is_in_range = |value: &F| !number.is_finite() || (value.is_finite() && value.is_zero() == (number.sign() == 0));
    let value = text.parse().ok().filter(is_in_range);
    value.ok_or_else(|| out_of_range(&format!("\"{text}\" is out of range for type {name}")))
}

/// PostgreSQL prints so many significant digits, and reads them back.
fn float_to_numeric(digits: u32) -> Kernel {
    let convert = move |value: f64, text: &mut String| {
        if !value.is_finite() {
            return Some(if value.is_nan() { Numeric::NaN } else { Numeric::Infinity { negative: value < 0.0 } });
        }
        text.clear();
        write!(text, "{value:.*e}", digits as usize - 1).ok()?;
        let (mantissa, exponent) = text.split_once('e')?;
        let mantissa = Numeric::parse(mantissa.trim_end_matches('0'))?.short()?;
        Some(Numeric::scientific(mantissa.digits, exponent.parse::<i32>().ok()? - mantissa.scale as i32))
    };
    unary(move |values| {
        let (values, mut text) = (cast(values, &DataType::Float64)?, String::new());
        let mut number = |value| convert(value, &mut text).ok_or_else(|| Error::internal("a float has no digits"));
        from_numbers(values.as_primitive::<Float64Type>().iter().map(|value| value.map(&mut number)))
    })
}
