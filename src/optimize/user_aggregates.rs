//! Splits the aggregates that are not PostgreSQL's own: those of `CREATE AGGREGATE` that have a combine function, and
//! those that Shoal has in Rust.

use itertools::Itertools;

use super::split_aggregates::{Split, split};
use crate::plan::*;
use crate::types::{Kind, Type};

/// The calls whose states native operators make and merge.
const NATIVE: [&str; 8] = ["count", "sum", "avg", "min", "max", "bool_and", "bool_or", "every"];

fn is_plain(call: &AggregateCall) -> bool {
    !call.distinct && call.order.is_empty()
}

/// As [`split`], for states that are made on workers which have the user's objects.
pub fn split_with_users(calls: &[(Column, AggregateCall)], factory: &ColumnFactory) -> Option<Split> {
    // A combine function is called by its name, which would lose a collation.
    let is_splittable = |call: &AggregateCall| {
        call.states.is_some() && is_plain(call) && call.args.iter().all(|arg| arg.ty().collation_name().is_none())
    };
    let (users, others): (Vec<_>, Vec<_>) = calls.iter().cloned().partition(|(_, it)| is_splittable(it));
    let mut all = split(&others, factory)?;
    for (result, mut call) in users {
        let States { accumulate, ty, combine, finish, finish_extra, initial } = *call.states.take()?;
        let state = factory.named(&format!("state{}", all.states.len() + 1), ty.clone());
        let merge = AggregateCall::new(
            "shoal.merge_states",
            vec![state.expr(), Expr::literal(Type::text(), &combine)],
            ty.clone(),
        );
        let mut merged = state.expr();
        // Merging skips NULL, which is the first state unless the aggregate has another.
        if let Some(initial) = initial {
            let has_null = factory.named("has_null", Type::bool());
            all.derived.push((has_null.clone(), state.expr().test_null()));
            all.merges.push((has_null.clone(), AggregateCall::closed("bool_or", has_null.expr())));
            let rest = merged.or_else(Expr::literal(Type::text(), initial).cast(&ty));
            let with_null = Expr::call(
                Function::Named(combine),
                vec![rest.clone(), Expr::null(ty.clone())],
                ty.clone(),
                Traits::LAX,
            );
            merged = Expr::case([(has_null.expr(), with_null)], rest);
        }
        let extra = call.args.iter().filter(|_| finish_extra).map(|arg| Expr::null(arg.ty().clone()));
        let finished = finish.map_or(merged.clone(), |name| {
            Expr::call(Function::Named(name), [merged].into_iter().chain(extra).collect(), call.ty.clone(), Traits::LAX)
        });
        all.results.push((result, finished));
        all.merges.push((state.clone(), merge));
        all.states.push((state, AggregateCall { name: accumulate, ty, ..call }));
    }
    Some(all)
}

/// An aggregate with calls of [`MERGEABLE`] ones, whose states only native operators know.
pub struct NativeSplit {
    /// What has to be computed first, so that the rest reads only columns.
    pub inputs: Vec<(Column, Expr)>,
    pub keys: Vec<(Column, Expr)>,
    pub split: Split,
    /// These take the place of the merges at the end.
    pub finals: Vec<(Column, AggregateCall)>,
}

/// None if it has no such call, or anything that PostgreSQL has to compute.
pub fn split_natively(aggregate: &Aggregate, factory: &ColumnFactory) -> Option<NativeSplit> {
    let (mut aggregate, mut inputs) = (Op::Aggregate(aggregate.clone()), Vec::new());
    let is_own = |call: &AggregateCall| call.name.strip_prefix("shoal.").is_some_and(|name| MERGEABLE.contains(&name));
    for expr in aggregate.exprs_mut() {
        let column = factory.holding(expr);
        inputs.push((column.clone(), std::mem::replace(expr, column.expr())));
    }
    let Op::Aggregate(Aggregate { keys, calls, .. }) = aggregate else { return None };
    let is_native = |(_, call): &(Column, AggregateCall)| {
        let is_number = |arg: &Expr| {
            call.name == "count"
                || is_own(call)
                || arg.ty().kind().is_integer()
                || arg.ty().kind().is_float()
                || matches!(arg.ty().kind(), Kind::Numeric | Kind::Date | Kind::Bool)
        };
        is_plain(call) && (is_own(call) || NATIVE.contains(&&*call.name)) && call.args.iter().all(is_number)
    };
    let fits = calls.iter().all(is_native) && inputs.iter().all(|(column, _)| column.ty.has_native_equality());
    let (own, others): (Vec<_>, Vec<_>) = calls.into_iter().partition(|(_, call)| is_own(call));
    let mut split = split(&others, factory).filter(|_| fits && !own.is_empty())?;
    let mut finals = split.merges.clone();
    for (result, call) in own {
        let state = factory.named(&format!("state{}", split.states.len() + 1), Type::bytea());
        let merge = |phase, ty: &Type| AggregateCall::new(&call.name_in(phase), vec![state.expr()], ty.clone());
        split.merges.push((state.clone(), merge(Phase::Merge, &state.ty)));
        finals.push((result, merge(Phase::Final, &call.ty)));
        split.states.push((state.clone(), AggregateCall { name: call.name_in(Phase::Partial), ty: state.ty, ..call }));
    }
    Some(NativeSplit { inputs: inputs.into_iter().unique().collect(), keys, split, finals })
}
