//! Constant folding, for which the user's own session does the evaluating.
//!
//! That gives `now()` and `current_user` one value for the whole query, and estimates a value to work with.

use std::collections::HashMap;

use itertools::Itertools;

use crate::catalog::dictionary::{Dictionary, Volatility};
use crate::error::{Error, Result, state};
use crate::plan::*;
use crate::types::Kind;

fn is_foldable(expr: &Expr) -> bool {
    // A list stays a list, so that its elements can be seen.
    let is_call = expr.as_call().is_some_and(|(function, _)| *function != Function::Array);
    is_call && expr.ty().kind() != Kind::Pseudo && expr.is_constant() && !expr.is_volatile()
}

/// The expressions that give one value each, unlike a set-returning call, whose arguments do.
fn scalars(op: &mut Op) -> Vec<&mut Expr> {
    let Op::Expand(Expand { calls, outer, .. }) = op else { return op.exprs_mut() };
    let arguments =
        calls.iter_mut().filter_map(|call| if let Expr::Call(call) = call { Some(&mut call.args) } else { None });
    arguments.chain(outer).flatten().collect()
}

fn rewrite_scalars(query: &mut Query, mut rewrite: impl FnMut(&mut Expr)) {
    for plan in query.plans_mut() {
        plan.visit_mut(&mut |plan| scalars(&mut plan.op).into_iter().for_each(&mut rewrite));
    }
}

/// The largest parts of the query's expressions that are constant.
pub fn foldable(query: &mut Query) -> Vec<Expr> {
    let mut found = Vec::new();
    let mut note = |part: &Expr| is_foldable(part).then(|| found.push(part.clone())).map(|()| part.clone());
    rewrite_scalars(query, |expr| expr.rewrite(&mut note));
    found.into_iter().unique().collect()
}

/// Puts in the values that are known. The other constants failed, and will again if they are reached.
pub fn fold(query: &mut Query, values: &HashMap<Expr, Expr>) -> Result<()> {
    rewrite_scalars(query, |expr| {
        expr.rewrite(&mut |part| is_foldable(part).then(|| values.get(part).unwrap_or(part).clone()));
        simplify(expr);
    });
    let mut outcome = Ok(());
    for plan in query.plans_mut() {
        plan.visit_mut(&mut |plan| {
            if let Op::Sort(sort) = &mut plan.op {
                outcome =
                    outcome.clone().and(check_count(&mut sort.offset, "OFFSET", state::INVALID_ROW_COUNT_IN_OFFSET));
                outcome = outcome.clone().and(check_count(&mut sort.limit, "LIMIT", state::INVALID_ROW_COUNT_IN_LIMIT));
                sort.with_ties &= sort.limit.is_some();
            }
        });
    }
    outcome
}

fn check_count(count: &mut Option<Expr>, clause: &str, code: &str) -> Result<()> {
    match count {
        Some(Expr::Literal(_, None)) => *count = None,
        Some(Expr::Literal(_, Some(text))) if text.starts_with('-') => {
            return Err(Error::new(code, format!("{clause} must not be negative")));
        }
        Some(Expr::Call(_)) => return Err(Error::unsupported(format!("the {clause} cannot be computed"))),
        _ => {}
    }
    Ok(())
}

/// Drops the terms of `AND` and `OR` that constants have settled.
fn simplify(expr: &mut Expr) {
    let Expr::Call(call) = expr else { return };
    call.args.iter_mut().for_each(simplify);
    let deciding = match call.function {
        Function::And => false,
        Function::Or => true,
        _ => return,
    };
    let terms = std::mem::take(&mut call.args);
    *expr = match terms.iter().any(|term| term.as_bool() == Some(deciding)) {
        true => Expr::boolean(deciding),
        false if deciding => Expr::any(terms),
        false => Expr::all(terms),
    };
}

/// Whether a query may depend on `default_text_search_config`.
pub fn searches_text(query: &Query) -> bool {
    let searches = |expr: &Expr| match expr {
        Expr::Call(call) if call.traits.volatility == Volatility::Stable => match &call.function {
            Function::Named(name) => name.contains("to_ts") || name.starts_with("ts_"),
            Function::Operator(name) | Function::Quantified { operator: name, .. } => name == "@@",
            _ => false,
        },
        _ => false,
    };
    query
        .plans()
        .any(|plan| plan.contains(&|op| op.exprs().into_iter().any(|expr| expr.contains(&mut |it| searches(it)))))
}

/// Refuses a query with a part that only the user's session can evaluate.
pub fn check_portable(query: &Query, dictionary: &Dictionary) -> Result<()> {
    let mut obstacle = None;
    let mut inspect = |expr: &Expr| {
        let known =
            expr.ty().kind() == Kind::Pseudo || dictionary.entry(expr.ty().oid()).is_ok_and(|entry| entry.portable);
        match expr {
            Expr::Call(call) if !call.traits.portable => obstacle = Some(expr.to_string()),
            // Workers have only PostgreSQL's own text search configurations.
            Expr::Literal(ty, Some(name)) if ty.name() == "regconfig" && name.contains('.') => {
                obstacle = Some(expr.to_string())
            }
            _ if !known => obstacle = Some(format!("type {}", expr.ty().name())),
            _ => return false,
        }
        true
    };
    let mut aggregate = None;
    for plan in query.plans() {
        plan.visit(&mut |plan| {
            plan.op.exprs().into_iter().for_each(|expr| _ = expr.contains(&mut inspect));
            match &plan.op {
                Op::Scan(scan) => scan.columns.iter().for_each(|(column, _)| _ = inspect(&column.expr())),
                Op::Aggregate(Aggregate { calls, .. }) | Op::Window(Window { calls, .. }) => {
                    aggregate = calls
                        .iter()
                        .find(|(_, call)| !call.traits.portable)
                        .map(|(_, call)| call.name.clone())
                        .or(aggregate.take());
                }
                _ => {}
            }
        });
    }
    obstacle
        .or(aggregate)
        .map_or(Ok(()), |what| Err(Error::unsupported(format!("{what} can be evaluated only in the client's session"))))
}
