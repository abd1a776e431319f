//! The functions, operators and casts that run natively, chosen by name and operand types.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use arrow::compute::kernels::cmp;
use arrow::compute::kernels::length::length;
use arrow::compute::{cast, max};
use arrow::datatypes::{DataType, Int32Type, Int64Type};
use chrono::Datelike;

use super::arithmetic::{self, numbers};
use super::expr::declined;
use crate::error::{Error, Result, state};
use crate::plan::*;
use crate::types::key::{equality_key, map_bytes, order_key};
use crate::types::like::LikePattern;
use crate::types::numeric::Numeric;
use crate::types::text::{self, TextStyle, civil_date};
use crate::types::{Kind, Type};

pub type Kernel = Box<dyn Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync>;

const DAYS_IN_400_YEARS: i32 = 146_097;

/// The kernel for a call, and those of its arguments that the kernel takes. The others are constants.
pub fn kernel(call: &Call) -> Result<(Kernel, &[Expr])> {
    let all = |kernel: Option<Kernel>| kernel.map(|kernel| (kernel, &call.args[..]));
    let only = |at: usize, kernel: Option<Kernel>| kernel.map(|kernel| (kernel, &call.args[at..=at]));
    let found = match (&call.function, &call.args[..]) {
        _ if !call.traits.portable => None,
        (Function::Operator(name), [left, right]) => match name.as_str() {
            name if COMPARISONS.contains(&name) => all(comparison(name, left.ty(), right.ty())),
            "~~" | "!~~" => only(0, like(left.ty(), right, name == "~~")),
            name => all(arithmetic::binary(name, [left.ty().kind(), right.ty().kind()], call.ty.kind())),
        },
        (Function::Operator(name), [value]) if name == "-" => all(arithmetic::negation(value.ty().kind())),
        (Function::NotDistinct, [left, right]) => all(comparison("IS", left.ty(), right.ty())),
        (Function::Quantified { operator, all }, [value, list]) if operator == if *all { "<>" } else { "=" } => {
            only(0, membership(value.ty(), list, !all))
        }
        (Function::Cast(name), [value]) if name == call.ty.name() => all(conversion(value.ty(), &call.ty)),
        (Function::OnlyRow, _) => all(Some(Box::new(only_row))),
        (Function::Named(name), [field, date]) if name == "\"extract\"" && date.ty().kind() == Kind::Date => {
            only(1, field.as_text().and_then(date_part))
        }
        (Function::Named(name), [value, from, count]) if matches!(&**name, "\"substring\"" | "substr") => {
            only(0, substring(value.ty(), from, count))
        }
        (Function::Named(name), [text]) if name == "octet_length" && text.ty().kind() == Kind::Char => {
            all(Some(Box::new(|operands| Ok(length(&operands[0])?))))
        }
        _ => None,
    };
    found.map_or_else(|| declined(describe(call)), Ok)
}

fn describe(call: &Call) -> String {
    let types = call.args.iter().map(|arg| arg.ty().name()).take(4).collect::<Vec<_>>().join(", ");
    match &call.function {
        Function::Operator(name) | Function::Quantified { operator: name, .. } => {
            format!("operator {name} for {types}")
        }
        Function::Named(name) => format!("{name}({types})"),
        Function::Cast(name) => format!("cast from {types} to {name}"),
        _ => format!("form of this expression on {types}"),
    }
}

fn comparison(operator: &str, left: &Type, right: &Type) -> Option<Kernel> {
    let by_equality = matches!(operator, "=" | "<>" | "IS");
    if !left.shares_keys_with(right) || !(by_equality || (left.has_native_order() && right.has_native_order())) {
        return None;
    }
    if left.kind() == Kind::Numeric && operator != "IS" {
        let accepted = [-1, 0, 1].map(|sign: i8| holds(operator, sign.cmp(&0)));
        return Some(Box::new(move |operands| {
            let test = |(left, right): (Option<Numeric>, Option<Numeric>)| {
                Some(accepted[(left?.compare(&right?) as i8 + 1) as usize])
            };
            Ok(Arc::new(numbers(&operands[0]).zip(numbers(&operands[1])).map(test).collect::<BooleanArray>()))
        }));
    }
    let compare = match operator {
        "=" => cmp::eq,
        "<>" => cmp::neq,
        "<" => cmp::lt,
        "<=" => cmp::lt_eq,
        ">" => cmp::gt,
        ">=" => cmp::gt_eq,
        _ => cmp::not_distinct,
    };
    let types = [left.clone(), right.clone()];
    Some(Box::new(move |operands| {
        let key = |at: usize| {
            if by_equality {
                equality_key(&operands[at], types[at].kind())
            } else {
                order_key(&operands[at], &types[at])
            }
        };
        Ok(Arc::new(compare(&key(0)?, &key(1)?)?))
    }))
}

fn like(value: &Type, pattern: &Expr, wanted: bool) -> Option<Kernel> {
    let is_text = matches!(value.kind(), Kind::Text | Kind::Char)
        && value.has_native_equality()
        && pattern.ty().has_native_equality();
    let pattern = LikePattern::new(pattern.as_text().filter(|_| is_text)?)?;
    Some(Box::new(move |operands| {
        Ok(Arc::new(BooleanArray::from_unary(operands[0].as_binary::<i32>(), |text| pattern.matches(text) == wanted)))
    }))
}

/// `IN` a list of constants, or `NOT IN`.
fn membership(value: &Type, list: &Expr, wanted: bool) -> Option<Kernel> {
    let (Function::Array, items) = list.as_call()? else { return None };
    let (item_type, kind) = (items.first()?.ty(), value.kind());
    if kind == Kind::Bool
        || !value.shares_keys_with(item_type)
        || !items.iter().all(|item| item.is_literal() && item.ty().is(item_type))
    {
        return None;
    }
    let keys = equality_key(&text::parse(items.iter().map(Expr::as_text), item_type)?, item_type.kind()).ok()?;
    let otherwise = (keys.null_count() == 0).then_some(!wanted);
    let answer = move |found: bool| if found { Some(wanted) } else { otherwise };
    if let Some(keys) = keys.as_primitive_opt::<Int64Type>() {
        let keys: HashSet<i64> = keys.iter().flatten().collect();
        return Some(Box::new(move |operands| {
            let values = equality_key(&operands[0], kind)?;
            Ok(Arc::new(
                values
                    .as_primitive::<Int64Type>()
                    .iter()
                    .map(|it| answer(keys.contains(&it?)))
                    .collect::<BooleanArray>(),
            ))
        }));
    }
    let keys: HashSet<Vec<u8>> = keys.as_binary::<i32>().iter().flatten().map(Vec::from).collect();
    Some(Box::new(move |operands| {
        let values = equality_key(&operands[0], kind)?;
        Ok(Arc::new(values.as_binary::<i32>().iter().map(|it| answer(keys.contains(it?))).collect::<BooleanArray>()))
    }))
}

fn numeric_to_float(number: Numeric) -> Result<f64> {
    let text = number.to_string();
    let is_finite_and_not_zero = text.contains(|digit| matches!(digit, '1'..='9'));
    let value = text.parse().ok().filter(|value: &f64| !is_finite_and_not_zero || (value.is_finite() && *value != 0.0));
    value.ok_or_else(|| {
        Error::new(state::NUMERIC_VALUE_OUT_OF_RANGE, format!("\"{text}\" is out of range for type double precision"))
    })
}

fn conversion(from: &Type, to: &Type) -> Option<Kernel> {
    let (source, target, from) = (from.kind(), to.kind(), from.clone());
    Some(match (source, target) {
        _ if from.is(to) => Box::new(|operands| Ok(operands[0].clone())),
        (Kind::Text, Kind::Text | Kind::Char) => Box::new(|operands| Ok(operands[0].clone())),
        (Kind::Char, Kind::Text) => Box::new(|operands| equality_key(&operands[0], Kind::Char)),
        (Kind::Int2 | Kind::Int4 | Kind::Int8, Kind::Int2 | Kind::Int4 | Kind::Int8) => {
            Box::new(move |operands| arithmetic::narrowed(&operands[0], target))
        }
        (Kind::Int2 | Kind::Int4 | Kind::Int8 | Kind::Float4, Kind::Float8) => {
            Box::new(|operands| Ok(cast(&operands[0], &DataType::Float64)?))
        }
        (Kind::Int2 | Kind::Int4 | Kind::Int8, Kind::Numeric) => Box::new(|operands| {
            let values = cast(&operands[0], &DataType::Int64)?;
            arithmetic::packed(
                values.as_primitive::<Int64Type>().iter().map(|value| Some(Ok(Numeric::Small(value?.into(), 0)))),
            )
        }),
        (Kind::Numeric, Kind::Float8) => Box::new(|operands| {
            Ok(Arc::new(
                numbers(&operands[0])
                    .map(|number| number.map(numeric_to_float).transpose())
                    .collect::<Result<Float64Array>>()?,
            ))
        }),
        (Kind::Int2 | Kind::Int4 | Kind::Int8 | Kind::Numeric, Kind::Text) => Box::new(move |operands| {
            text::render(&operands[0], &from, TextStyle::CANONICAL)
                .ok_or_else(|| Error::internal("a number has no text"))
        }),
        _ => return None,
    })
}

fn only_row(operands: &[ArrayRef]) -> Result<ArrayRef> {
    match max(operands[0].as_primitive::<Int64Type>()) {
        Some(2..) => Err(Error::new(
            state::CARDINALITY_VIOLATION,
            "more than one row returned by a subquery used as an expression",
        )),
        _ => Ok(operands[1].clone()),
    }
}

fn date_part(field: &str) -> Option<Kernel> {
    let field = ["year", "month", "day"].iter().position(|known| *known == field)?;
    let part = move |days: i32| {
        if days == i32::MAX || days == i32::MIN {
            return (field == 0).then_some(Numeric::Infinity { negative: days < 0 });
        }
        // The calendar repeats, which brings any date into the range that `chrono` covers. There is no year 0.
        let date = civil_date(days.rem_euclid(DAYS_IN_400_YEARS))?;
        let year = date.year() + 400 * days.div_euclid(DAYS_IN_400_YEARS);
        Some(Numeric::Small([year - i32::from(year <= 0), date.month() as i32, date.day() as i32][field].into(), 0))
    };
    Some(Box::new(move |operands| {
        arithmetic::packed(operands[0].as_primitive::<Int32Type>().iter().map(|days| part(days?).map(Ok)))
    }))
}

fn substring(value: &Type, from: &Expr, count: &Expr) -> Option<Kernel> {
    let number = |expr: &Expr| expr.as_text().filter(|_| expr.ty().kind() == Kind::Int4)?.parse::<usize>().ok();
    let (skipped, count) = (number(from)?.checked_sub(1)?, number(count).filter(|_| value.kind() == Kind::Text)?);
    let offset = |text: &[u8], characters: usize| {
        (0..text.len()).filter(|at| text[*at] & 0xC0 != 0x80).nth(characters).unwrap_or(text.len())
    };
    Some(Box::new(move |operands| {
        map_bytes(&operands[0], |text, out| {
            let rest = &text[offset(text, skipped)..];
            out.extend_from_slice(&rest[..offset(rest, count)]);
        })
    }))
}
