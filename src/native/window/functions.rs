//! The window functions, and the aggregates over frames.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int32Array, Int64Array, UInt64Array, make_comparator};
use arrow::compute::{SortOptions, cast, concat, take};
use arrow::datatypes::{DataType, Float64Type};

use super::frame::{Frame, Position};
use crate::error::Result;
use crate::native::branching::can_raise;
use crate::native::kernels::arithmetic::float_step;
use crate::native::kernels::constant_integer;
use crate::plan::*;
use crate::types::key::{order_key, widened};
use crate::types::numeric::Numeric;
use crate::types::numeric::column::{Numbers, from_numbers};
use crate::types::{Kind, Type};

/// Gives the results for the next rows of a run.
pub type Cursor = Box<dyn FnMut(&[Position]) -> Result<ArrayRef> + Send>;

/// Starts on a run of whole partitions, with the arguments of all its rows.
pub type WindowFunction = Box<dyn Fn(Vec<ArrayRef>) -> Result<Cursor> + Send + Sync>;

/// The function for a call, and the arguments that it takes.
pub fn function(call: &AggregateCall, frame: Frame) -> Option<(WindowFunction, Vec<Expr>)> {
    if call.args.is_empty() && call.name != "count" || call.name == "ntile" {
        return Some((ranking(call)?, Vec::new()));
    }
    // PostgreSQL evaluates arguments only for the rows that it looks at.
    let is_safe = !call.exprs().any(can_raise);
    match fetching(call, frame) {
        Some(found) => is_safe.then_some(found),
        None if frame.is_cheap() && (is_safe || frame.has_current_row()) => aggregating(call, frame),
        None => None,
    }
}

fn by_position<T: 'static, A: From<Vec<T>> + Array + 'static>(
    value: impl Fn(&Position) -> T + Copy + Send + Sync + 'static,
) -> WindowFunction {
    Box::new(move |_| Ok(Box::new(move |rows| Ok(Arc::new(A::from(rows.iter().map(value).collect()))))))
}

fn ranking(call: &AggregateCall) -> Option<WindowFunction> {
    Some(match call.name.as_str() {
        "row_number" => by_position::<_, Int64Array>(|at| (at.row - at.partition.start + 1) as i64),
        "rank" => by_position::<_, Int64Array>(|at| (at.peers.start - at.partition.start + 1) as i64),
        "dense_rank" => by_position::<_, Int64Array>(|at| at.dense_rank as i64),
        "percent_rank" => by_position::<_, Float64Array>(|at| {
            (at.peers.start - at.partition.start) as f64 / (at.partition.len() - 1).max(1) as f64
        }),
        "cume_dist" => {
            by_position::<_, Float64Array>(|at| (at.peers.end - at.partition.start) as f64 / at.partition.len() as f64)
        }
        "ntile" => {
            let tiles = constant_integer(&call.args[0]).filter(|tiles| *tiles > 0)? as usize;
            by_position::<_, Int32Array>(move |at| {
                // The first tiles take one row more.
                let (row, size, larger) =
                    (at.row - at.partition.start, at.partition.len() / tiles, at.partition.len() % tiles);
                1 + if row < larger * (size + 1) { row / (size + 1) } else { (row - larger) / size } as i32
            })
        }
        _ => return None,
    })
}

/// The first argument of another row, or where there is none the second one of this row.
fn from_row(find: impl Fn(&Position) -> Option<usize> + Copy + Send + Sync + 'static) -> WindowFunction {
    Box::new(move |args| {
        let defaults = (args.len() > 1).then(|| args[0].len());
        let values = concat(&args.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        Ok(Box::new(move |rows| {
            let found = rows.iter().map(|at| find(at).or_else(|| Some(defaults? + at.row)).map(|row| row as u64));
            Ok(take(&values, &found.collect::<UInt64Array>(), None)?)
        }))
    })
}

fn fetching(call: &AggregateCall, frame: Frame) -> Option<(WindowFunction, Vec<Expr>)> {
    let number = || call.args.get(1).map_or(Some(1), constant_integer);
    let function = match call.name.as_str() {
        name @ ("lag" | "lead") => {
            let distance = number()? as isize * if name == "lag" { -1 } else { 1 };
            from_row(move |at| at.row.checked_add_signed(distance).filter(|row| at.partition.contains(row)))
        }
        "first_value" | "nth_value" => {
            let skipped = usize::try_from(number()?).ok()?.checked_sub(1)?;
            from_row(move |at| frame.around(at).nth(skipped))
        }
        "last_value" => from_row(move |at| frame.around(at).next_back()),
        _ => return None,
    };
    let args: Vec<_> = call.args.iter().step_by(2).cloned().collect();
    args.iter().all(|arg| arg.ty().is(&call.ty)).then_some((function, args))
}

/// Keeps a state over the values in the frame that are not null. It goes on from the last one while the frame only grows.
fn folding<S: Clone + Default + Send + 'static>(
    frame: Frame,
    values: &ArrayRef,
    add: impl Fn(&mut S, usize) -> Result<()> + Send + 'static,
    finish: impl Fn(Vec<S>) -> Result<ArrayRef> + Send + 'static,
) -> Cursor {
    let (nulls, mut state, mut seen) = (values.nulls().cloned(), S::default(), 0..0);
    Box::new(move |rows| {
        let mut states = Vec::with_capacity(rows.len());
        for wanted in rows.iter().map(|at| frame.around(at)) {
            if wanted.start != seen.start || wanted.end < seen.end {
                (state, seen.end) = (S::default(), wanted.start);
            }
            let mut added = (seen.end..wanted.end).filter(|row| nulls.as_ref().is_none_or(|it| it.is_valid(*row)));
            added.try_for_each(|row| add(&mut state, row))?;
            seen = wanted;
            states.push(state.clone());
        }
        finish(states)
    })
}

fn count(frame: Frame, values: ArrayRef) -> Result<Cursor> {
    let add = |count: &mut i64, _| {
        *count += 1;
        Ok(())
    };
    Ok(folding(frame, &values, add, |counts| Ok(Arc::new(Int64Array::from(counts)))))
}

fn integer_sum(frame: Frame, values: ArrayRef) -> Result<Cursor> {
    let integers = widened(&values)?;
    let add = move |sum: &mut Option<i64>, row| {
        *sum = Some(sum.unwrap_or(0).wrapping_add(integers.value(row)));
        Ok(())
    };
    Ok(folding(frame, &values, add, |sums| Ok(Arc::new(Int64Array::from(sums)))))
}

fn float_sum(frame: Frame, values: ArrayRef, kind: Kind) -> Result<Cursor> {
    let floats = cast(&values, &DataType::Float64)?.as_primitive::<Float64Type>().clone();
    let add = move |sum: &mut Option<f64>, row| {
        let next = sum.map_or(Ok(floats.value(row)), |sum| float_step(b'+', sum, floats.value(row), kind));
        *sum = Some(next.map_err(|fault| fault())?);
        Ok(())
    };
    Ok(folding(frame, &values, add, move |sums| Ok(cast(&Float64Array::from(sums), &kind.arrow())?)))
}

fn numeric_sum(frame: Frame, values: ArrayRef, is_average: bool) -> Result<Cursor> {
    let numbers = values.as_binary_view().clone();
    let add = move |(sum, count): &mut (Option<Numeric>, i64), row| {
        let number = Numbers::from(&numbers).at(row);
        (*sum, *count) = (Some(if let Some(sum) = sum { sum.plus(&number)? } else { number }), *count + 1);
        Ok(())
    };
    let result = move |(sum, count): (Option<Numeric>, i64)| {
        sum.map(|sum| if is_average { sum.over(&Numeric::Small(count.into(), 0)) } else { Ok(sum) })
    };
    Ok(folding(frame, &values, add, move |sums| from_numbers(sums.into_iter().map(result))))
}

fn extreme(frame: Frame, values: ArrayRef, ty: &Type, wanted: Ordering) -> Result<Cursor> {
    // Of equal values PostgreSQL keeps the later, except for `char(n)`.
    let (keys, on_tie) = (order_key(&values, ty)?, if ty.kind() == Kind::Char { wanted.reverse() } else { wanted });
    let compare = make_comparator(&keys, &keys, SortOptions::default())?;
    let add = move |best: &mut Option<u64>, row| {
        if best.is_none_or(|best| compare(row, best as usize).then(on_tie) == wanted) {
            *best = Some(row as u64);
        }
        Ok(())
    };
    Ok(folding(frame, &keys, add, move |rows| Ok(take(&values, &UInt64Array::from(rows), None)?)))
}

fn aggregating(call: &AggregateCall, frame: Frame) -> Option<(WindowFunction, Vec<Expr>)> {
    let (ty, mut value) = (call.ty.clone(), call.args.first().cloned().unwrap_or(Expr::boolean(true)));
    let function: WindowFunction = match (call.name.as_str(), ty.kind()) {
        ("count", _) => Box::new(move |mut args| count(frame, args.remove(0))),
        ("sum", Kind::Int8) => Box::new(move |mut args| integer_sum(frame, args.remove(0))),
        ("sum", kind) if kind.is_float() => Box::new(move |mut args| float_sum(frame, args.remove(0), kind)),
        (name @ ("sum" | "avg"), Kind::Numeric) => {
            let is_average = name == "avg";
            value = value.cast(&ty);
            Box::new(move |mut args| numeric_sum(frame, args.remove(0), is_average))
        }
        (name @ ("min" | "bool_and" | "every" | "max" | "bool_or"), _) if ty.has_native_order() => {
            let wanted = if matches!(name, "max" | "bool_or") { Ordering::Greater } else { Ordering::Less };
            Box::new(move |mut args| extreme(frame, args.remove(0), &ty, wanted))
        }
        _ => return None,
    };
    Some((function, vec![call.filter.iter().cloned().fold(value, Expr::only_if)]))
}
