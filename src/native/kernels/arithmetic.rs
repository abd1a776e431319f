//! Arithmetic that raises an error wherever PostgreSQL's does.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int32Array};
use arrow::compute::cast;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Float64Type, Int16Type, Int32Type, Int64Type};
use itertools::Itertools;
use num_traits::{CheckedAdd, CheckedDiv, CheckedMul, CheckedRem, CheckedSub, PrimInt, Zero};

use super::loops::{Fault, try_each, try_pairs};
use super::{Choice, Kernel, constant_integer, identity, only, unary};
use crate::error::{Error, Result, state};
use crate::plan::Expr;
use crate::types::Kind;
use crate::types::numeric::column::{Numbers, Short, from_numbers};
use crate::types::numeric::{Numeric, Rounding, division_by_zero, root_of_negative};

pub const OVERFLOW: Fault = || out_of_range("value out of range: overflow");
pub const UNDERFLOW: Fault = || out_of_range("value out of range: underflow");

pub fn out_of_range(message: &str) -> Error {
    Error::new(state::NUMERIC_VALUE_OUT_OF_RANGE, message)
}

pub trait Integer: ArrowPrimitiveType<Native: PrimInt + CheckedRem + TryFrom<i64>> {
    const NAME: &str;
    const OUT_OF_RANGE: Fault = || out_of_range(&format!("{} out of range", Self::NAME));
}

impl Integer for Int16Type {
    const NAME: &str = "smallint";
}

impl Integer for Int32Type {
    const NAME: &str = "integer";
}

impl Integer for Int64Type {
    const NAME: &str = "bigint";
}

pub fn kernel<'a>(name: &str, args: &'a [Expr], result: Kind) -> Option<Choice<'a>> {
    let kinds = args.iter().map(|arg| arg.ty().kind()).collect_vec();
    let name = if name == "mod" { "%" } else { name };
    let kernel = match (&kinds[..], result) {
        ([Kind::Numeric, Kind::Int4], _) => match constant_integer(&args[1]) {
            Some(places) => return only(&args[0], Some(rounding_to(places, rounding_of(name)?))),
            None => Some(rounding_by_row(rounding_of(name)?)),
        },
        ([Kind::Numeric], Kind::Int4) if name == "scale" => Some(unary(|values| {
            Ok(Arc::new(Numbers::of(values).iter().map(|it| Some(it?.scale()? as i32)).collect::<Int32Array>()))
        })),
        ([Kind::Numeric], Kind::Numeric) => of_numeric(name),
        ([Kind::Numeric, Kind::Numeric], _) => of_numerics(name),
        (_, Kind::Int2) if kinds.iter().all(|kind| kind.is_integer()) => of_integers::<Int16Type>(name, args.len()),
        (_, Kind::Int4) if kinds.iter().all(|kind| kind.is_integer()) => of_integers::<Int32Type>(name, args.len()),
        (_, Kind::Int8) if kinds.iter().all(|kind| kind.is_integer()) => of_integers::<Int64Type>(name, args.len()),
        ([kind], _) if kind.is_float() && *kind == result => of_float(name, result),
        ([left, right], _) if left.is_float() && right.is_float() => of_floats(name, result),
        _ => None,
    };
    Some((kernel?, args))
}

/// Operands are first brought to the type of the result, which is the wider of theirs.
fn pairwise<T: ArrowPrimitiveType>(
    apply: impl Fn(T::Native, T::Native) -> Result<T::Native, Fault> + Send + Sync + 'static,
) -> Kernel {
    Box::new(move |operands| {
        try_pairs::<T>(&[cast(&operands[0], &T::DATA_TYPE)?, cast(&operands[1], &T::DATA_TYPE)?], &apply)
    })
}

fn of_integers<T: Integer>(name: &str, operands: usize) -> Option<Kernel> {
    let negated = |value: T::Native| T::Native::zero().checked_sub(&value).ok_or(T::OUT_OF_RANGE);
    let divisor = |value: T::Native| if value.is_zero() { Err(division_by_zero as Fault) } else { Ok(value) };
    Some(match (name, operands) {
        ("+", 1) => identity(),
        ("-", 1) => unary(move |values| try_each::<T, T>(values, negated)),
        ("abs" | "@", 1) => unary(move |values| try_each::<T, T>(values, |value| Ok(value.max(negated(value)?)))),
        ("+", 2) => pairwise::<T>(|left, right| left.checked_add(&right).ok_or(T::OUT_OF_RANGE)),
        ("-", 2) => pairwise::<T>(|left, right| left.checked_sub(&right).ok_or(T::OUT_OF_RANGE)),
        ("*", 2) => pairwise::<T>(|left, right| left.checked_mul(&right).ok_or(T::OUT_OF_RANGE)),
        ("/", 2) => pairwise::<T>(move |left, right| left.checked_div(&divisor(right)?).ok_or(T::OUT_OF_RANGE)),
        ("%", 2) => pairwise::<T>(move |left, right| Ok(left.checked_rem(&divisor(right)?).unwrap_or_default())),
        ("&", 2) => pairwise::<T>(|left, right| Ok(left & right)),
        ("|", 2) => pairwise::<T>(|left, right| Ok(left | right)),
        ("#", 2) => pairwise::<T>(|left, right| Ok(left ^ right)),
        _ => return None,
    })
}

/// Rounding a double to a `real` gives what the operation on `real`s would.
#[inline]
pub fn float_step(operator: u8, left: f64, right: f64, kind: Kind) -> Result<f64, Fault> {
    let (exact, may_vanish) = match operator {
        b'+' => (left + right, true),
        b'-' => (left - right, true),
        b'*' => (left * right, left == 0.0 || right == 0.0),
        _ if right == 0.0 && !left.is_nan() => return Err(division_by_zero),
        _ => (left / right, left == 0.0 || right.is_infinite()),
    };
    match if kind == Kind::Float4 { f64::from(exact as f32) } else { exact } {
        result if result.is_infinite() && left.is_finite() && right.is_finite() => Err(OVERFLOW),
        0.0 if !may_vanish => Err(UNDERFLOW),
        result => Ok(result),
    }
}

fn of_floats(name: &str, result: Kind) -> Option<Kernel> {
    let on_doubles = match name {
        "+" => pairwise::<Float64Type>(move |left, right| float_step(b'+', left, right, result)),
        "-" => pairwise::<Float64Type>(move |left, right| float_step(b'-', left, right, result)),
        "*" => pairwise::<Float64Type>(move |left, right| float_step(b'*', left, right, result)),
        "/" => pairwise::<Float64Type>(move |left, right| float_step(b'/', left, right, result)),
        _ => return None,
    };
    Some(Box::new(move |operands| Ok(cast(&on_doubles(operands)?, &result.arrow())?)))
}

/// Only what IEEE 754 defines to the last bit.
fn of_float(name: &str, kind: Kind) -> Option<Kernel> {
    let apply: fn(f64) -> Result<f64, Fault> = match name {
        "+" => Ok,
        "-" => |value| Ok(-value),
        "abs" | "@" => |value| Ok(value.abs()),
        "round" => |value| Ok(value.round_ties_even()),
        "trunc" => |value| Ok(value.trunc()),
        "floor" => |value| Ok(value.floor()),
        "ceil" | "ceiling" => |value| Ok(value.ceil()),
        "sign" => |value| Ok(f64::from(i8::from(value > 0.0) - i8::from(value < 0.0))),
        "sqrt" | "|/" => |value| if value < 0.0 { Err(root_of_negative) } else { Ok(value.sqrt()) },
        _ => return None,
    };
    Some(unary(move |values| {
        Ok(cast(&try_each::<Float64Type, Float64Type>(&cast(values, &DataType::Float64)?, apply)?, &kind.arrow())?)
    }))
}

fn of_numerics(name: &str) -> Option<Kernel> {
    fn combining(
        quick: impl Fn(Short, Short) -> Option<Short> + Send + Sync + 'static,
        exact: fn(&Numeric, &Numeric) -> Result<Numeric>,
    ) -> Kernel {
        Box::new(move |operands| Numbers::of(&operands[0]).combine(Numbers::of(&operands[1]), &quick, exact))
    }
    Some(match name {
        "+" => combining(Short::plus, Numeric::plus),
        "-" => combining(Short::minus, Numeric::minus),
        "*" => combining(Short::times, Numeric::times),
        "/" => combining(|_, _| None, Numeric::over),
        "%" => combining(|_, _| None, Numeric::modulo),
        _ => return None,
    })
}

pub fn mapping(
    quick: impl Fn(Short) -> Option<Short> + Send + Sync + 'static,
    exact: impl Fn(&Numeric) -> Result<Numeric> + Send + Sync + 'static,
) -> Kernel {
    unary(move |values: &ArrayRef| Numbers::of(values).map(&quick, &exact))
}

fn of_numeric(name: &str) -> Option<Kernel> {
    Some(match name {
        "+" => identity(),
        "-" => mapping(Short::negated, |number| Ok(number.negate())),
        "abs" | "@" => mapping(
            |short| Some(Short { digits: short.digits.checked_abs()?, ..short }),
            |number| Ok(if number.sign() < 0 { number.negate() } else { number.clone() }),
        ),
        "sign" => mapping(
            |short| Some(Short { digits: short.digits.signum(), scale: 0 }),
            |number| Ok(if let Numeric::NaN = number { Numeric::NaN } else { Numeric::Small(number.sign().into(), 0) }),
        ),
        "sqrt" => mapping(|_| None, Numeric::square_root),
        _ => rounding_to(0, rounding_of(name)?),
    })
}

fn rounding_to(places: i32, rounding: Rounding) -> Kernel {
    let scale = u32::try_from(places).ok();
    mapping(move |short| short.rounded(scale?, rounding), move |number| number.rounded(places, rounding))
}

fn rounding_of(name: &str) -> Option<Rounding> {
    Some(match name {
        "round" => Rounding::Nearest,
        "trunc" => Rounding::TowardZero,
        "floor" => Rounding::Down,
        "ceil" | "ceiling" => Rounding::Up,
        _ => return None,
    })
}

fn rounding_by_row(rounding: Rounding) -> Kernel {
    Box::new(move |operands| {
        let pairs = Numbers::of(&operands[0]).iter().zip(operands[1].as_primitive::<Int32Type>());
        from_numbers(pairs.map(|(number, places)| Some(number?.rounded(places?, rounding))))
    })
}
