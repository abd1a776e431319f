//! Moves each condition as close to its tables as it can go, and makes an outer join inner where a
//! condition above it drops the unmatched rows anyway.
//!
//! `Filter(b.y > 1, LeftJoin(a, b))` becomes `InnerJoin(a, Filter(b.y > 1, b))`.

use itertools::Itertools;

use super::predicates::{carried_over, factor, restriction_on};
use crate::plan::*;

/// Each of many nested projections could double a condition.
const LARGEST_GROWTH: usize = 2000;

pub fn push_filters(plan: Plan) -> Plan {
    push(plan, Vec::new())
}

/// How many parts a condition gains if these values take the place of its columns.
fn growth(condition: &Expr, values: &Substitution) -> usize {
    let mut parts = 0;
    condition.for_each_column(&mut |column| parts += values.get(&column.id).map_or(0, |value| value.size() - 1));
    parts
}

fn split(conditions: Vec<Expr>, goes_down: impl Fn(&Expr) -> bool) -> (Vec<Expr>, Vec<Expr>) {
    conditions.into_iter().partition(goes_down)
}

/// No condition that is passed in is volatile. Their order is kept, since one may guard the next.
fn push(mut plan: Plan, conditions: Vec<Expr>) -> Plan {
    let through = |items: &[(Column, Expr)], blocked: ColumnSet| {
        let values = items.iter().map(|(column, expr)| (column.id, expr.clone())).collect();
        let (down, above) = split(conditions.clone(), |condition| {
            !condition.uses_any(&blocked) && growth(condition, &values) <= LARGEST_GROWTH
        });
        (down.into_iter().flat_map(|condition| factor(condition.substituted(&values))).collect(), above)
    };
    let volatile =
        |items: &[(Column, Expr)]| ids_of(items.iter().filter(|(_, expr)| expr.is_volatile()).map(|(it, _)| it));
    let (down, above) = match &plan.op {
        Op::Filter(own) => {
            let (volatile, mut down) = split(own.iter().cloned().flat_map(factor).collect(), Expr::is_volatile);
            down.extend(conditions);
            return push(plan.take_input(0), down).filter(volatile);
        }
        Op::Join(_) => return push_into_join(plan, conditions),
        Op::Union { columns, arms } => {
            let arms = std::mem::take(&mut plan.inputs).into_iter().zip(arms).map(|(input, arm)| {
                let values = columns.iter().zip(arm).map(|(column, own)| (column.id, own.expr())).collect();
                push(input, conditions.iter().map(|condition| condition.clone().substituted(&values)).collect())
            });
            plan.inputs = arms.collect();
            return plan;
        }
        Op::Project(items) => through(items, volatile(items)),
        Op::Aggregate(Aggregate { keys, calls, .. }) if !keys.is_empty() => {
            through(keys, volatile(keys).into_iter().chain(calls.iter().map(|(column, _)| column.id)).collect())
        }
        Op::Window(window) => {
            let keys = ids_of(
                window.over.partition.iter().filter_map(Expr::as_column).filter(|key| key.ty.equal_means_identical()),
            );
            split(conditions, |condition| condition.uses_only(&keys))
        }
        Op::Sort(sort) if !sort.drops_rows() => (conditions, Vec::new()),
        Op::Expand(expand) => split(conditions, |condition| !condition.uses_any(&ids_of(&expand.columns))),
        Op::Apply(_) => {
            let right = plan.inputs[RIGHT].ids();
            split(conditions, |condition| !condition.uses_any(&right))
        }
        _ => (Vec::new(), conditions),
    };
    let mut down = Some(down);
    plan.map_inputs(|input| push(input, down.take().unwrap_or_default())).filter(above.into_iter().unique().collect())
}

fn push_into_join(mut plan: Plan, conditions: Vec<Expr>) -> Plan {
    let Op::Join(Join { mut kind, on, .. }) = plan.op else { return plan };
    let needs = |input: &Plan| {
        let ids = input.ids();
        conditions.iter().any(|condition| condition.rejects_nulls_of(&ids))
    };
    if kind == JoinKind::Full && !needs(&plan.inputs[LEFT]) && needs(&plan.inputs[RIGHT]) {
        plan.inputs.reverse();
    }
    if kind == JoinKind::Full && needs(&plan.inputs[LEFT]) {
        kind = JoinKind::Left;
    }
    if kind == JoinKind::Left && needs(&plan.inputs[RIGHT]) {
        kind = JoinKind::Inner;
    }

    let ids = [plan.inputs[LEFT].ids(), plan.inputs[RIGHT].ids()];
    let (mut on, mut above): (Vec<_>, _) = (on.into_iter().flat_map(factor).collect(), conditions);
    if kind == JoinKind::Inner {
        on.append(&mut above);
    }
    let mut down = [Vec::new(), Vec::new()];
    for side in [LEFT, RIGHT] {
        // Conditions of the join cannot drop rows that it keeps, and those above it can drop only such rows.
        let source = match (kind.keeps_unmatched(side), kind) {
            (_, JoinKind::Full) => continue,
            (true, _) => &mut above,
            (false, JoinKind::Semi) if side == LEFT => {
                on.append(&mut above);
                &mut on
            }
            (false, _) => &mut on,
        };
        down[side]
            .extend(source.extract_if(.., |condition| !condition.uses_any(&ids[1 - side]) && !condition.is_volatile()));
        down[side].extend(source.iter().filter_map(|condition| restriction_on(condition, &ids[side])));
    }
    for side in [LEFT, RIGHT].into_iter().filter(|side| !kind.keeps_unmatched(*side)) {
        // A view or a subquery brings its own conditions.
        let own = if let Op::Filter(own) = &plan.inputs[1 - side].op { &own[..] } else { &[] };
        let known = own.iter().filter(|it| !it.is_volatile()).chain(&down[1 - side]).cloned().collect_vec();
        let derived = carried_over(&known, &on, &ids[side]);
        down[side].extend(derived);
    }
    let [to_left, to_right] = down;
    let mut input = |side: usize, conditions| push(std::mem::take(&mut plan.inputs[side]), conditions);
    input(LEFT, to_left).join(kind, input(RIGHT, to_right), on.into_iter().unique().collect()).filter(above)
}
