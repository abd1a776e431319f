//! Arithmetic that raises an error wherever PostgreSQL's does.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, PrimitiveArray};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Float64Type, Int64Type};

use super::kernels::Kernel;
use crate::error::{Error, Result, state};
use crate::types::Kind;
use crate::types::binary::BytesBuilder;
use crate::types::numeric::{Numeric, division_by_zero};

pub fn numbers(array: &ArrayRef) -> impl Iterator<Item = Option<Numeric>> {
    array.as_binary::<i32>().iter().map(|value| value.map(Numeric::unpack))
}

pub fn packed(numbers: impl Iterator<Item = Option<Result<Numeric>>>) -> Result<ArrayRef> {
    let mut builder = BytesBuilder::default();
    for number in numbers {
        match number.transpose()? {
            Some(number) => builder.push(|out| number.pack(out)),
            None => builder.push_null(),
        }
    }
    builder.finish()
}

fn out_of_range(kind: Kind) -> Error {
    let name = match kind {
        Kind::Int2 => "smallint",
        Kind::Int4 => "integer",
        _ => "bigint",
    };
    Error::new(state::NUMERIC_VALUE_OUT_OF_RANGE, format!("{name} out of range"))
}

/// Integers as another integer type.
pub fn narrowed(values: &ArrayRef, kind: Kind) -> Result<ArrayRef> {
    cast_with_options(values, &kind.arrow(), &CastOptions { safe: false, ..Default::default() })
        .map_err(|_| out_of_range(kind))
}

fn pairwise<T: ArrowPrimitiveType>(
    operands: &[ArrayRef],
    apply: impl Fn(T::Native, T::Native) -> Result<T::Native>,
) -> Result<ArrayRef> {
    let (left, right) = (cast(&operands[0], &T::DATA_TYPE)?, cast(&operands[1], &T::DATA_TYPE)?);
    let pairs = left.as_primitive::<T>().iter().zip(right.as_primitive::<T>());
    let results = pairs.map(|(left, right)| left.zip(right).map(|(left, right)| apply(left, right)).transpose());
    Ok(Arc::new(results.collect::<Result<PrimitiveArray<T>>>()?))
}

fn integer_step(operator: u8, left: i64, right: i64, kind: Kind) -> Result<i64> {
    let result = match operator {
        b'+' => left.checked_add(right),
        b'-' => left.checked_sub(right),
        b'*' => left.checked_mul(right),
        _ if right == 0 => return Err(division_by_zero()),
        b'/' => left.checked_div(right),
        _ => Some(left.wrapping_rem(right)),
    };
    result.ok_or_else(|| out_of_range(kind))
}

/// Rounding a double to a `real` gives what the operation on `real`s would.
pub fn float_step(operator: u8, left: f64, right: f64, kind: Kind) -> Result<f64> {
    let (exact, may_vanish) = match operator {
        b'+' => (left + right, true),
        b'-' => (left - right, true),
        b'*' => (left * right, left == 0.0 || right == 0.0),
        _ if right == 0.0 && !left.is_nan() => return Err(division_by_zero()),
        _ => (left / right, left == 0.0 || right.is_infinite()),
    };
    let result = if kind == Kind::Float4 { f64::from(exact as f32) } else { exact };
    let failure = match result {
        _ if result.is_infinite() && left.is_finite() && right.is_finite() => "overflow",
        0.0 if !may_vanish => "underflow",
        _ => return Ok(result),
    };
    Err(Error::new(state::NUMERIC_VALUE_OUT_OF_RANGE, format!("value out of range: {failure}")))
}

fn numeric_kernel(apply: impl Fn(&Numeric, &Numeric) -> Result<Numeric> + Send + Sync + 'static) -> Kernel {
    Box::new(move |operands| {
        packed(numbers(&operands[0]).zip(numbers(&operands[1])).map(|(left, right)| Some(apply(&left?, &right?))))
    })
}

pub fn binary(operator: &str, operands: [Kind; 2], result: Kind) -> Option<Kernel> {
    let &[operator @ (b'+' | b'-' | b'*' | b'/' | b'%')] = operator.as_bytes() else { return None };
    Some(match (operands, operator) {
        _ if operands.iter().all(|kind| kind.is_integer()) => Box::new(move |operands| {
            narrowed(
                &pairwise::<Int64Type>(operands, |left, right| integer_step(operator, left, right, result))?,
                result,
            )
        }),
        (_, b'%') => return None,
        _ if operands.iter().all(|kind| kind.is_float()) => Box::new(move |operands| {
            Ok(cast(
                &pairwise::<Float64Type>(operands, |left, right| float_step(operator, left, right, result))?,
                &result.arrow(),
            )?)
        }),
        ([Kind::Numeric, Kind::Numeric], b'+') => numeric_kernel(Numeric::plus),
        ([Kind::Numeric, Kind::Numeric], b'-') => numeric_kernel(Numeric::minus),
        ([Kind::Numeric, Kind::Numeric], b'*') => numeric_kernel(Numeric::times),
        ([Kind::Numeric, Kind::Numeric], _) => numeric_kernel(Numeric::over),
        _ => return None,
    })
}

pub fn negation(kind: Kind) -> Option<Kernel> {
    Some(match kind {
        Kind::Numeric => Box::new(|operands| packed(numbers(&operands[0]).map(|number| Some(Ok(number?.negate()))))),
        _ if kind.is_integer() => {
            let subtract = binary("-", [kind, kind], kind)?;
            Box::new(move |operands| {
                subtract(&[Arc::new(Int64Array::from_value(0, operands[0].len())), operands[0].clone()])
            })
        }
        _ if kind.is_float() => Box::new(move |operands| {
            let negated: Float64Array =
                cast(&operands[0], &DataType::Float64)?.as_primitive::<Float64Type>().unary(|value| -value);
            Ok(cast(&negated, &kind.arrow())?)
        }),
        _ => return None,
    })
}
