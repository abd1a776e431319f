//! The functions, operators and casts that run natively, chosen by name and operand types.

pub(crate) mod arithmetic;
mod casts;
mod comparison;
mod constant_tests;
mod dates;
mod loops;
mod strings;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::max;
use arrow::datatypes::Int64Type;

pub use self::dates::without_time_zones;
use super::expr::declined;
use crate::error::{Error, Result, state};
use crate::plan::*;
use crate::types::binary::ColumnBuilder;
use crate::types::{Kind, text};

/// Takes columns of one length.
pub type Kernel = Box<dyn Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync>;

/// A kernel, and those of a call's arguments that it takes. The others are constants, which it has built in.
pub type Choice<'a> = (Kernel, &'a [Expr]);

fn unary(apply: impl Fn(&ArrayRef) -> Result<ArrayRef> + Send + Sync + 'static) -> Kernel {
    Box::new(move |operands| apply(&operands[0]))
}

fn identity() -> Kernel {
    unary(|values| Ok(values.clone()))
}

fn only(operand: &Expr, kernel: Option<Kernel>) -> Option<Choice<'_>> {
    Some((kernel?, std::slice::from_ref(operand)))
}

/// A literal as a column of one value.
pub fn constant(literal: &Expr) -> Option<ArrayRef> {
    let Expr::Literal(ty, text) = literal else { return None };
    let mut value = Vec::new();
    match (ty.kind(), text.as_deref()) {
        (Kind::Interval, Some(text)) => text::parse_interval(text)?.write(&mut value),
        (Kind::Date, Some("infinity")) => value.extend(i32::MAX.to_be_bytes()),
        (Kind::Date, Some("-infinity")) => value.extend(i32::MIN.to_be_bytes()),
        (Kind::Timestamp | Kind::TimestampTz, Some("infinity")) => value.extend(i64::MAX.to_be_bytes()),
        (Kind::Timestamp | Kind::TimestampTz, Some("-infinity")) => value.extend(i64::MIN.to_be_bytes()),
        (_, text) => return text::parse([text], ty),
    }
    let mut column = ColumnBuilder::new(ty.kind());
    column.push(Some(&value)).and_then(|()| column.finish()).ok()
}

pub fn constant_integer(literal: &Expr) -> Option<i32> {
    literal.as_text().filter(|_| literal.ty().kind() == Kind::Int4)?.parse().ok()
}

pub fn kernel(call: &Call) -> Result<Choice<'_>> {
    let args = &call.args[..];
    let all = |kernel: Option<Kernel>| Some((kernel?, args));
    let by_name = |name: &str| {
        arithmetic::kernel(name, args, call.ty.kind())
            .or_else(|| dates::kernel(name, args, call.ty.kind()))
            .or_else(|| strings::kernel(name, args))
    };
    let found = match (&call.function, args) {
        _ if !call.traits.portable => None,
        (Function::Operator(name), [_, _]) if COMPARISONS.contains(&name.as_str()) => comparison::operator(name, args),
        (Function::Operator(name) | Function::Named(name), _) => by_name(name.trim_matches('"')),
        (Function::NotDistinct, [left, right]) => all(comparison::not_distinct(left.ty(), right.ty())),
        (Function::Quantified { operator, all }, [value, list]) if operator == if *all { "<>" } else { "=" } => {
            only(value, comparison::membership(value.ty(), list, !all))
        }
        (Function::Cast(spelled), [value]) => all(casts::kernel(value.ty(), &call.ty, spelled)),
        (Function::OnlyRow, _) => all(Some(Box::new(only_row))),
        (Function::Syntax(pieces), _) => match (pieces[0].as_str(), args) {
            ("(", [_]) if pieces[1].starts_with(" COLLATE ") => all(Some(identity())),
            ("NULLIF(", [value, other]) => all(comparison::null_if(value.ty(), other.ty())),
            ("GREATEST(", _) => all(comparison::extreme(">", args, &call.ty)),
            ("LEAST(", _) => all(comparison::extreme("<", args, &call.ty)),
            _ => None,
        },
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

fn only_row(operands: &[ArrayRef]) -> Result<ArrayRef> {
    match max(operands[0].as_primitive::<Int64Type>()) {
        Some(2..) => Err(Error::new(
            state::CARDINALITY_VIOLATION,
            "more than one row returned by a subquery used as an expression",
        )),
        _ => Ok(operands[1].clone()),
    }
}
