//! Aggregates one table's rows before they are joined.
//!
//! `Aggregate(b.g, sum(a.x), Join(a.k = b.k, a, b))` becomes
//! `Aggregate(b.g, sum(s), Join(a.k = b.k, Partial(a.k, s = sum(a.x), a), b))`.
//!
//! The rows of a partial group are identical in every column that is read above it. So each has the same partners, and
//! the group's state is merged once for each time that its rows would have been aggregated.

use super::join_graph::Region;
use super::split_aggregates::{Split, split};
use crate::plan::*;
use crate::types::Kind;

/// An input of the joins below an aggregate, which can be aggregated by itself.
pub struct Opening<'a> {
    pub leaf: &'a Plan,
    pub keys: Vec<Column>,
    /// Which input to take at each operator, from the aggregate down.
    path: Vec<usize>,
}

/// Whether it raises no error on any row, since it will also see those that a join drops. Integers can overflow.
fn is_harmless(expr: &Expr) -> bool {
    use Function::*;
    let is_risky = &mut |part: &Expr| match part.as_call() {
        None | Some((And | Or | Not | IsNull | IsNotNull | IsTrue | Case | Coalesce, _)) => false,
        Some((Operator(name), args)) if COMPARISONS.contains(&name.as_str()) => {
            !args.iter().all(|arg| arg.ty().has_native_equality())
        }
        Some((Operator(name), _)) => part.ty().kind() != Kind::Numeric || !["+", "-", "*"].contains(&name.as_str()),
        Some((Cast(name), [from])) => name != part.ty().name() || !from.ty().kind().is_integer(),
        Some(_) => true,
    };
    !expr.may_fail() && !expr.contains(is_risky)
}

fn can_go_first(call: &AggregateCall) -> bool {
    let is_number = |arg: &Expr| arg.ty().kind().is_integer() || arg.ty().kind() == Kind::Numeric;
    let is_total = match call.name.as_str() {
        "count" => true,
        "sum" | "avg" => call.args.iter().all(is_number),
        _ => call.ty.has_native_equality(),
    };
    is_total && call.ignores_order() && !call.distinct && call.order.is_empty() && call.exprs().all(is_harmless)
}

pub fn openings(plan: &Plan) -> Vec<Opening<'_>> {
    let mut found = Vec::new();
    if let Op::Aggregate(aggregate @ Aggregate { phase: Phase::Whole, .. }) = &plan.op
        && Region::starts_at(&plan.inputs[0])
        && aggregate.calls.iter().all(|(_, call)| can_go_first(call))
        && !plan.contains(&Op::is_volatile)
    {
        let read = aggregate.keys.iter().flat_map(|(_, key)| key.columns()).collect();
        search(&plan.inputs[0], aggregate, vec![0], read, false, &mut found);
    }
    found
}

/// `read` are the columns that the operators above need. `is_padded` if an outer join may put NULLs in their place.
fn search<'a>(
    plan: &'a Plan,
    aggregate: &Aggregate,
    path: Vec<usize>,
    mut read: ColumnSet,
    is_padded: bool,
    found: &mut Vec<Opening<'a>>,
) {
    if !Region::starts_at(plan) {
        let ids = plan.ids();
        let keys: Vec<_> = plan.columns().into_iter().filter(|column| read.contains(&column.id)).collect();
        // A padded row has NULL for a state, which is right only for an aggregate that would have skipped that row.
        let fits = |(_, call): &(Column, AggregateCall)| {
            call.exprs().all(|expr| expr.uses_only(&ids))
                && (!is_padded || call.args.iter().any(|arg| !arg.is_constant() && arg.is_null_with(&ids)))
        };
        // Without keys, no rows would become one.
        if !keys.is_empty() && keys.iter().all(|key| key.ty.equal_means_identical()) && aggregate.calls.iter().all(fits)
        {
            found.push(Opening { leaf: plan, keys, path });
        }
        return;
    }
    read.extend(plan.op.exprs().into_iter().flat_map(Expr::columns));
    let kind = if let Op::Join(join) = &plan.op { join.kind } else { JoinKind::Inner };
    for (side, input) in plan.inputs.iter().enumerate() {
        if kind != JoinKind::Full && (side == LEFT || kind.shows_right()) {
            let is_padded = is_padded || (side == RIGHT && kind == JoinKind::Left);
            search(input, aggregate, [&path[..], &[side]].concat(), read.clone(), is_padded, found);
        }
    }
}

impl Opening<'_> {
    /// The plan that it was found in, as an aggregate of states, and the projection that gives the original results.
    pub fn rewritten(&self, plan: &Plan, factory: &ColumnFactory) -> Option<(Plan, Vec<(Column, Expr)>)> {
        let mut plan = plan.clone();
        let Op::Aggregate(aggregate) = &mut plan.op else { return None };
        let Split { states, merges, results, .. } = split(&aggregate.calls, factory)?;
        aggregate.calls = merges;
        let leaf = self.path.iter().fold(&mut plan, |plan, side| &mut plan.inputs[*side]);
        let keys = self.keys.iter().map(Column::passed).collect();
        *leaf = std::mem::take(leaf).then(Op::Aggregate(Aggregate { keys, calls: states, phase: Phase::Partial }));
        Some((plan, results))
    }
}
