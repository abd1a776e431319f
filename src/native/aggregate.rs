//! Lowers an aggregation.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion_common::JoinType;
use datafusion_expr::AggregateUDF;
use datafusion_functions_aggregate::bool_and_or::{bool_and_udaf, bool_or_udaf};
use datafusion_functions_aggregate::count::count_udaf;
use datafusion_functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion_functions_aggregate::sum::sum_udaf;
use datafusion_physical_expr::aggregate::AggregateExprBuilder;
use datafusion_physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion_physical_plan::joins::NestedLoopJoinExec;
use itertools::Itertools;

use super::bridge::Operator;
use super::expr::{Compiler, declined};
use super::fold::Fold;
use super::operators::{project, values};
use crate::error::Result;
use crate::optimize::split_aggregates::{Deduplication, deduplicate, split};
use crate::plan::*;
use crate::types::Kind;

/// The function that computes a call, and its argument, which is NULL for the rows that the call filters out.
fn accumulation(call: &AggregateCall) -> Result<(Arc<AggregateUDF>, Expr)> {
    let (ty, mut value) = (&call.ty, call.args.first().cloned().unwrap_or(Expr::boolean(true)));
    let is_integral = ty.kind().arrow().is_integer();
    let function = match (call.name.as_str(), ty.kind()) {
        _ if call.distinct || !call.order.is_empty() => {
            return declined(format!("{} with DISTINCT or ORDER BY", call.name));
        }
        ("count", _) => count_udaf(),
        ("sum", Kind::Int8 | Kind::Numeric | Kind::Float4 | Kind::Float8) => {
            value = value.cast(ty);
            if is_integral { sum_udaf() } else { Fold::Sum.over(ty) }
        }
        ("min", _) if is_integral => min_udaf(),
        ("max", _) if is_integral => max_udaf(),
        ("bool_and" | "every", _) => bool_and_udaf(),
        ("bool_or", _) => bool_or_udaf(),
        ("min", _) if ty.has_native_order() => Fold::Extreme(Ordering::Less).over(ty),
        ("max", _) if ty.has_native_order() => Fold::Extreme(Ordering::Greater).over(ty),
        (ANY_VALUE, _) => Fold::Any.over(ty),
        (name, _) => return declined(format!("aggregate {name} of {}", value.ty().name())),
    };
    Ok((function, call.filter.iter().cloned().fold(value, Expr::only_if)))
}

fn columns_of(aggregate: &Aggregate) -> Vec<Column> {
    let keys = aggregate.keys.iter().map(|(column, _)| column);
    keys.chain(aggregate.calls.iter().map(|(column, _)| column)).cloned().collect()
}

pub fn lower(aggregate: &Aggregate, mut input: Operator, columns: &[Column]) -> Result<Operator> {
    // The columns that it makes are used only here.
    let factory = ColumnFactory::starting_at(ColumnId::MAX / 2);
    let Some(Deduplication { copies, first, second, results }) = deduplicate(aggregate, &factory) else {
        return group(aggregate, input, columns, &factory);
    };
    let mut columns = columns.to_vec();
    if let Some(Op::Values { columns: copy, rows }) = copies.map(|copies| copies.op) {
        input = Arc::new(NestedLoopJoinExec::try_new(values(&copy, &rows)?, input, None, &JoinType::Inner, None)?);
        columns.splice(..0, copy);
    }
    let groups = group(&second, group(&first, input, &columns, &factory)?, &columns_of(&first), &factory)?;
    let result = |column: &Column| results.iter().find(|(it, _)| it == column).map_or(column.expr(), |it| it.1.clone());
    project(groups, &columns_of(&second), &columns_of(aggregate).iter().map(result).collect_vec())
}

fn group(aggregate: &Aggregate, input: Operator, columns: &[Column], factory: &ColumnFactory) -> Result<Operator> {
    // Splitting turns an average into a sum and a count.
    let whole = || (aggregate.calls.clone(), aggregate.calls.iter().map(|(column, _)| column.passed()).collect());
    let (mut calls, results) =
        split(&aggregate.calls, factory).map_or_else(whole, |split| (split.states, split.results));

    let compiler = Compiler(columns);
    let (mut keys, mut made) = (Vec::new(), Vec::new());
    for (column, key) in &aggregate.keys {
        if key.ty().equal_means_identical() {
            keys.push((compiler.value(key)?, format!("key{}", keys.len())));
            made.push(column.clone());
        } else {
            // The group shows one of its own values, and not their canonical form.
            keys.push((compiler.equality_key(key)?, format!("key{}", keys.len())));
            made.push(factory.like(column));
            calls.push((column.clone(), AggregateCall::closed(ANY_VALUE, key.clone())));
        }
    }
    let (schema, mut functions) = (input.schema(), Vec::new());
    for (column, call) in calls {
        let (function, argument) = accumulation(&call)?;
        let builder = AggregateExprBuilder::new(function, vec![compiler.value(&argument)?]);
        functions.push(Arc::new(builder.schema(schema.clone()).alias(format!("value{}", functions.len())).build()?));
        made.push(column);
    }
    let unfiltered = vec![None; functions.len()];
    let groups = AggregateExec::try_new(
        AggregateMode::Single,
        PhysicalGroupBy::new_single(keys),
        functions,
        unfiltered,
        input,
        schema,
    )?;
    let shown =
        aggregate.keys.iter().map(|(column, _)| column.expr()).chain(results.into_iter().map(|(_, result)| result));
    project(Arc::new(groups), &made, &shown.collect::<Vec<_>>())
}
