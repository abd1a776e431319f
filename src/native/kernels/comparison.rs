//! Comparisons, and what is made of them: `IN`, `NULLIF`, `GREATEST` and `LEAST`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::cmp;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{is_null, nullif};
use arrow::datatypes::{DataType, Int32Type, Int64Type};
use datafusion_common::HashSet;

use super::constant_tests::{self, Test};
use super::loops::{booleans, test_each, test_pairs, values_of};
use super::{Choice, Kernel, only, unary};
use crate::error::Result;
use crate::native::expr::is_true;
use crate::plan::*;
use crate::types::calendar::midnight;
use crate::types::key::{equality_key, order_key};
use crate::types::numeric::column::Numbers;
use crate::types::{Kind, Type, text};

/// A longer list is looked up in a hash table.
const MOST_TESTED_IN_TURN: usize = 8;

fn mirrored(operator: &str) -> String {
    if operator == "<>" { operator.to_owned() } else { operator.replace('<', "|").replace('>', "<").replace('|', ">") }
}

/// One of the [`COMPARISONS`].
pub fn operator<'a>(name: &str, args: &'a [Expr]) -> Option<Choice<'a>> {
    let against_constant = |value: &'a Expr, name: &str, literal| {
        let test = constant_tests::test(value.ty(), name, literal)?;
        only(value, Some(Box::new(move |operands| Ok(booleans(test(&operands[0]), operands)))))
    };
    against_constant(&args[0], name, &args[1])
        .or_else(|| against_constant(&args[1], &mirrored(name), &args[0]))
        .or_else(|| Some((of_columns(name, args[0].ty(), args[1].ty())?, args)))
}

fn compare_integers<T: Copy + Ord>(operator: &str, left: &[T], right: &[T]) -> BooleanBuffer {
    let (less, equal) = (|a, b| test_pairs(a, b, |a, b| a < b), || test_pairs(left, right, |a, b| a == b));
    match operator {
        "=" => equal(),
        "<>" => !&equal(),
        "<" => less(left, right),
        "<=" => !&less(right, left),
        ">" => less(right, left),
        _ => !&less(left, right),
    }
}

fn of_columns(operator: &str, left: &Type, right: &Type) -> Option<Kernel> {
    let (by_equality, kinds) = (matches!(operator, "=" | "<>"), [left.kind(), right.kind()]);
    let has_date_and_timestamp = kinds.contains(&Kind::Date) && kinds.contains(&Kind::Timestamp);
    if !(left.shares_keys_with(right) || has_date_and_timestamp)
        || !(by_equality || (left.has_native_order() && right.has_native_order()))
    {
        return None;
    }
    if left.kind() == Kind::Numeric {
        let accepted = [-1, 0, 1].map(|sign: i8| holds(operator, sign.cmp(&0)));
        return Some(Box::new(move |operands| {
            let (left, right) = (Numbers::of(&operands[0]), Numbers::of(&operands[1]));
            let test = |row| accepted[(left.compare(row, right) as i8 + 1) as usize];
            Ok(booleans(BooleanBuffer::collect_bool(operands[0].len(), test), operands))
        }));
    }
    let (types, operator) = ([left.clone(), right.clone()], operator.to_owned());
    let key = move |values: &ArrayRef, at: usize| match kinds[at] {
        // A date that is too late to be a timestamp is after them all, and before infinity.
        Kind::Date if has_date_and_timestamp => {
            let starts = values.as_primitive::<Int32Type>().unary(|date| midnight(date).unwrap_or(i64::MAX - 1));
            Ok(Arc::new(starts as arrow::array::Int64Array) as ArrayRef)
        }
        Kind::Int4 | Kind::Date if kinds[0] == kinds[1] => Ok(values.clone()),
        kind if by_equality => equality_key(values, kind),
        _ => order_key(values, &types[at]),
    };
    Some(Box::new(move |operands| {
        let (left, right) = (&key(&operands[0], 0)?, &key(&operands[1], 1)?);
        let passed = match (left.data_type(), operator.as_str()) {
            (DataType::Int32, name) => {
                compare_integers(name, values_of::<Int32Type>(left), values_of::<Int32Type>(right))
            }
            (DataType::Int64, name) => {
                compare_integers(name, values_of::<Int64Type>(left), values_of::<Int64Type>(right))
            }
            (_, "=") => cmp::eq(left, right)?.into_parts().0,
            (_, "<>") => cmp::neq(left, right)?.into_parts().0,
            (_, "<") => cmp::lt(left, right)?.into_parts().0,
            (_, "<=") => cmp::lt_eq(left, right)?.into_parts().0,
            (_, ">") => cmp::gt(left, right)?.into_parts().0,
            _ => cmp::gt_eq(left, right)?.into_parts().0,
        };
        Ok(booleans(passed, operands))
    }))
}

pub fn not_distinct(left: &Type, right: &Type) -> Option<Kernel> {
    let equal = of_columns("=", left, right)?;
    Some(Box::new(move |operands| {
        let both_null = is_null(&operands[0])?.values() & is_null(&operands[1])?.values();
        Ok(booleans(&is_true(&equal(operands)?) | &both_null, &[]))
    }))
}

pub fn null_if(value: &Type, other: &Type) -> Option<Kernel> {
    let equal = of_columns("=", value, other)?;
    Some(Box::new(move |operands| Ok(nullif(&operands[0], equal(operands)?.as_boolean())?)))
}

/// The first of the values that no other beats. Nulls are left out.
pub fn extreme(beats: &str, args: &[Expr], ty: &Type) -> Option<Kernel> {
    let beats = of_columns(beats, ty, ty).filter(|_| args.iter().all(|arg| arg.ty().is(ty)))?;
    Some(Box::new(move |operands| {
        operands[1..].iter().try_fold(operands[0].clone(), |best, next| {
            let is_better = &is_true(&beats(&[next.clone(), best.clone()])?) | is_null(&best)?.values();
            Ok(zip(&BooleanArray::new(is_better, None), next, &best)?)
        })
    }))
}

type Lookup = Box<dyn Fn(&ArrayRef) -> Result<BooleanBuffer> + Send + Sync>;

fn in_turn(value: &Type, items: &[&Expr]) -> Option<Lookup> {
    let tests = items.iter().map(|item| constant_tests::test(value, "=", item));
    let tests: Vec<Test> = (items.len() <= MOST_TESTED_IN_TURN).then(|| tests.collect::<Option<_>>())??;
    Some(Box::new(move |values| {
        Ok(tests.iter().fold(BooleanBuffer::new_unset(values.len()), |found, test| &found | &test(values)))
    }))
}

fn in_table(kind: Kind, items: &[&Expr]) -> Option<Lookup> {
    let ty = items.first()?.ty();
    let keys = equality_key(&text::parse(items.iter().map(|item| item.as_text()), ty)?, ty.kind()).ok()?;
    if let Some(keys) = keys.as_primitive_opt::<Int64Type>() {
        let keys: HashSet<i64> = keys.values().iter().copied().collect();
        return Some(Box::new(move |values| {
            Ok(test_each(values_of::<Int64Type>(&equality_key(values, kind)?), |value| keys.contains(&value)))
        }));
    }
    let keys: HashSet<Vec<u8>> = keys.as_binary_view_opt()?.iter().flatten().map(Vec::from).collect();
    Some(Box::new(move |values| {
        let values = equality_key(values, kind)?;
        let values = values.as_binary_view();
        Ok(BooleanBuffer::collect_bool(values.len(), |row| keys.contains(values.value(row))))
    }))
}

/// `IN` a list of constants, or `NOT IN`.
pub fn membership(value: &Type, list: &Expr, wanted: bool) -> Option<Kernel> {
    let (Function::Array, items) = list.as_call()? else { return None };
    let item_type = items.first()?.ty();
    if !value.shares_keys_with(item_type) || !items.iter().all(|item| item.is_literal() && item.ty().is(item_type)) {
        return None;
    }
    let known: Vec<_> = items.iter().filter(|item| item.as_text().is_some()).collect();
    let (find, has_null) =
        (in_turn(value, &known).or_else(|| in_table(value.kind(), &known))?, known.len() < items.len());
    Some(unary(move |values| {
        let found = find(values)?;
        let nulls = NullBuffer::union(values.nulls(), has_null.then(|| NullBuffer::new(found.clone())).as_ref());
        Ok(Arc::new(BooleanArray::new(if wanted { found } else { !&found }, nulls)))
    }))
}
