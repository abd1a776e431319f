//! Moves projections above joins and merges them, as PostgreSQL flattens subqueries.
//!
//! The joins of a view can then be ordered with those around it, and an expression is not evaluated for
//! rows that a join drops. `Join(Project(1 / a.x, a), b)` becomes `Project(1 / a.x, Join(a, b))`.

use crate::plan::*;

fn liftable(plan: &Plan) -> Option<Substitution> {
    let Op::Project(items) = &plan.op else { return None };
    let copyable = items.iter().all(|(_, expr)| expr.is_copyable());
    copyable.then(|| items.iter().map(|(column, expr)| (column.id, expr.clone())).collect())
}

/// Takes the projection off one input, and has the operator compute what it did.
fn absorb(plan: &mut Plan, side: usize, values: &Substitution) {
    plan.op.exprs_mut().into_iter().for_each(|expr| expr.substitute(values));
    plan.inputs[side] = plan.inputs[side].take_input(0);
}

pub fn lift_projections(plan: Plan) -> Plan {
    let mut plan = plan.map_inputs(lift_projections);
    let null_extends = match &plan.op {
        Op::Project(_) | Op::Aggregate(_) => {
            if let Some(values) = liftable(&plan.inputs[0]) {
                absorb(&mut plan, 0, &values);
            }
            return plan;
        }
        Op::Filter(_) => vec![false],
        Op::Join(join) => vec![join.kind == JoinKind::Full, matches!(join.kind, JoinKind::Left | JoinKind::Full)],
        _ => return plan,
    };
    let (columns, mut lifted) = (plan.columns(), Substitution::new());
    for (side, null_extended) in null_extends.into_iter().enumerate() {
        let Some(values) = liftable(&plan.inputs[side]) else { continue };
        let below = plan.inputs[side].inputs[0].ids();
        if !null_extended || values.values().all(|value| value.is_null_with(&below)) {
            absorb(&mut plan, side, &values);
            lifted.extend(values);
        }
    }
    if lifted.is_empty() {
        return plan;
    }
    plan.project(columns.into_iter().map(|column| (column.clone(), column.expr().substituted(&lifted))).collect())
}
