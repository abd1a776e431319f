//! The share of rows that conditions keep.
//!
//! Conditions on one column are tried together on its common values and its sample, which serves
//! ranges, patterns and any mix of them alike.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use itertools::Itertools;

use super::estimate::{ColumnEstimate, Estimate};
use crate::plan::*;
use crate::types::Kind;
use crate::types::like::LikePattern;

const UNKNOWN: f64 = 0.3;
const UNKNOWN_PATTERN: f64 = 0.1;
/// Longer lists are estimated by their length.
const LONGEST_TRIED_LIST: usize = 50;

type Test<'a> = Box<dyn Fn(&str) -> bool + 'a>;

fn compare(kind: Kind, left: &str, right: &str) -> Ordering {
    let numbers = || left.parse::<f64>().ok()?.partial_cmp(&right.parse().ok()?);
    let is_number = kind.is_integer() || kind.is_float() || kind == Kind::Numeric;
    is_number.then(numbers).flatten().unwrap_or_else(|| left.trim_end().cmp(right.trim_end()))
}

fn comparison<'a>(value: &Expr, operator: &'a str, constant: &'a Expr, flipped: bool) -> Option<Test<'a>> {
    let (kind, constant) = (value.without_relabeling().as_column()?.ty.kind(), constant.as_text()?);
    if matches!(operator, "~~" | "!~~") {
        let pattern = LikePattern::new(constant)?;
        return Some(Box::new(move |text| pattern.matches(text.as_bytes()) == (operator == "~~")));
    }
    let order = move |text: &str| if flipped { compare(kind, constant, text) } else { compare(kind, text, constant) };
    COMPARISONS.contains(&operator).then(|| Box::new(move |text: &str| holds(operator, order(text))) as Test)
}

/// A condition on one column, as a test of that column's values in text form.
fn test_of(condition: &Expr) -> Option<Test<'_>> {
    let (tests, all): (Vec<_>, _) = match condition.as_call()? {
        (Function::Operator(operator), [left, right]) => {
            return comparison(left, operator, right, false).or_else(|| comparison(right, operator, left, true));
        }
        (Function::Not, [inner]) => return test_of(inner).map(|test| Box::new(move |text: &str| !test(text)) as Test),
        (Function::Quantified { operator, all }, [value, list])
            if (1..=LONGEST_TRIED_LIST).contains(&list.args().len()) =>
        {
            (list.args().iter().map(|item| comparison(value, operator, item, false)).collect::<Option<_>>()?, *all)
        }
        (connective @ (Function::And | Function::Or), terms) => {
            (terms.iter().map(test_of).collect::<Option<_>>()?, *connective == Function::And)
        }
        _ => return None,
    };
    Some(Box::new(
        move |text| if all { tests.iter().all(|test| test(text)) } else { tests.iter().any(|test| test(text)) },
    ))
}

/// How many values a condition lists as the only ones that pass.
fn listed_values(condition: &Expr) -> Option<f64> {
    match condition.as_call()? {
        (Function::Operator(operator), _) if operator == "=" => Some(1.0),
        (Function::Quantified { operator, all: false }, [_, list]) if operator == "=" => {
            Some(list.args().len().max(1) as f64)
        }
        (Function::Or, terms) => terms.iter().map(listed_values).sum(),
        _ => None,
    }
}

fn tried_on(column: &ColumnEstimate, conditions: &[&Expr]) -> Option<f64> {
    let statistics = column.statistics()?;
    let tests: Vec<_> = conditions.iter().map(|condition| test_of(condition)).collect::<Option<_>>()?;
    let passes = |text: &str| tests.iter().all(|test| test(text));
    let common: Vec<f64> =
        statistics.common.iter().filter(|(value, _)| passes(value)).map(|(_, share)| *share).collect();
    let others = statistics.share_of_others();
    let share_of_others = match conditions.iter().find_map(|condition| listed_values(condition)) {
        Some(listed) => {
            (listed - common.len() as f64).max(0.0) / (column.domain - statistics.common.len() as f64).max(1.0)
        }
        None => {
            let passed = statistics.sample.iter().filter(|value| passes(value)).count();
            (passed as f64 + UNKNOWN) / (statistics.sample.len() as f64 + 1.0)
        }
    };
    Some(common.iter().sum::<f64>() + others * share_of_others.min(1.0))
}

fn guessed(condition: &Expr, input: &Estimate) -> f64 {
    let null_share = |value: &Expr| input.of_expr(value).statistics().map_or(0.1, |it| it.null_share.max(0.001));
    let domain = |args: &[Expr]| {
        args.iter().filter(|it| !it.is_constant()).map(|it| input.of_expr(it).domain).fold(1.0, f64::max)
    };
    match condition.as_call() {
        None => condition.as_bool().map_or(0.5, f64::from),
        Some((Function::And | Function::IsTrue, terms)) => selectivity(terms, input),
        Some((Function::Or, terms)) => {
            1.0 - terms.iter().map(|it| 1.0 - selectivity(std::slice::from_ref(it), input)).product::<f64>()
        }
        Some((Function::Not, inner)) => 1.0 - selectivity(inner, input),
        Some((Function::IsNull, [value])) => null_share(value),
        Some((Function::IsNotNull, [value])) => 1.0 - null_share(value),
        Some((Function::NotDistinct, args)) => 1.0 / domain(args),
        Some((Function::Operator(operator), args)) if operator == "<>" => 1.0 - 0.5 / domain(args),
        Some((Function::Operator(operator), _)) if operator.contains('~') => {
            if operator.starts_with('!') {
                1.0 - UNKNOWN_PATTERN
            } else {
                UNKNOWN_PATTERN
            }
        }
        Some((_, args)) => listed_values(condition).map_or(UNKNOWN, |listed| (listed / domain(args)).min(1.0)),
    }
}

/// The share of a table's rows that its best index would fetch for these conditions.
pub fn indexed_share(conditions: &[Expr], input: &Estimate) -> Option<f64> {
    let searched = |condition: &Expr| match condition.as_call()? {
        (Function::Operator(operator) | Function::Quantified { operator, all: false }, [left, right])
            if COMPARISONS.contains(&operator.as_str()) && operator != "<>" =>
        {
            let column = [(left, right), (right, left)].into_iter().find(|(_, other)| other.is_constant())?.0;
            let column = column.without_relabeling().as_column()?.id;
            let (table, at) = input.columns.get(&column)?.origin.as_ref()?;
            table.columns[*at].indexed.then_some(column)
        }
        _ => None,
    };
    let by_column = conditions.iter().filter_map(|it| Some((searched(it)?, it.clone()))).into_group_map();
    by_column.values().map(|conditions| selectivity(conditions, input)).min_by(f64::total_cmp)
}

pub fn selectivity(conditions: &[Expr], input: &Estimate) -> f64 {
    let (mut by_column, mut share) = (BTreeMap::<ColumnId, Vec<&Expr>>::new(), 1.0);
    for condition in conditions {
        let columns = condition.columns();
        match columns.first().filter(|_| columns.len() == 1 && test_of(condition).is_some()) {
            Some(column) => by_column.entry(*column).or_default().push(condition),
            None => share *= guessed(condition, input),
        }
    }
    for (column, conditions) in by_column {
        let tried = input.columns.get(&column).and_then(|column| tried_on(column, &conditions));
        share *= tried.unwrap_or_else(|| conditions.iter().map(|condition| guessed(condition, input)).product());
    }
    share.clamp(0.0, 1.0)
}
