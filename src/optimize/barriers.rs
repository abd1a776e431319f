//! Lets conditions through a fence, such as a policy's, where they can tell nothing of the rows that it hides.
//!
//! `1 / (secret - 5) > 0` could: its error shows that some row has a 5.

use crate::plan::*;

fn is_leakproof(expr: &Expr) -> bool {
    let Some((function, args)) = expr.without_relabeling().as_call() else { return true };
    let are_plain = || {
        args.iter()
            .all(|arg| arg.ty().has_native_equality() || arg.as_call().is_some_and(|it| *it.0 == Function::Array))
    };
    let is_safe = match function {
        Function::And | Function::Or | Function::Not | Function::IsNull | Function::IsNotNull | Function::IsTrue => {
            true
        }
        Function::Array => args.iter().all(Expr::is_literal),
        // Only a pattern that ends in its escape can fail.
        Function::Operator(name) if name == "~~" || name == "!~~" => {
            are_plain() && args[1].as_text().is_some_and(|pattern| !pattern.ends_with('\\'))
        }
        Function::Operator(name) | Function::Quantified { operator: name, .. } => {
            COMPARISONS.contains(&&**name) && are_plain()
        }
        _ => false,
    };
    is_safe && args.iter().all(is_leakproof)
}

/// Whether no condition of a plan could fail, not even once the expressions behind its columns are written into it.
fn has_only_leakproof_conditions(plan: &Plan) -> bool {
    let (mut computed, mut are_leakproof) = (ColumnSet::new(), true);
    plan.visit(&mut |plan| {
        let leaks = |expr: &Expr, computed: &ColumnSet| !is_leakproof(expr) || expr.uses_any(computed);
        match &plan.op {
            Op::Filter(conditions) | Op::Join(Join { on: conditions, .. }) => {
                are_leakproof &= !conditions.iter().any(|condition| leaks(condition, &computed));
            }
            Op::Project(items) | Op::Aggregate(Aggregate { keys: items, .. }) => {
                let leaking = ids_of(items.iter().filter(|(_, expr)| leaks(expr, &computed)).map(|(column, _)| column));
                computed.extend(leaking);
            }
            Op::Union { columns, arms } if arms.iter().flatten().any(|it| computed.contains(&it.id)) => {
                computed.extend(ids_of(columns))
            }
            Op::Expand(_) | Op::Recursive { .. } => are_leakproof = false,
            _ => {}
        }
    });
    are_leakproof
}

/// Its filter is applied before whatever else reads its rows.
fn only_filters(plan: &Plan) -> bool {
    let is_plain = match &plan.op {
        Op::Scan(_) => true,
        Op::Filter(_) => !plan.op.is_volatile(),
        Op::Project(items) => items.iter().all(|(_, expr)| expr.as_column().is_some()),
        _ => false,
    };
    is_plain && plan.inputs.iter().all(only_filters)
}

/// Removes the fences that guard against nothing, and copies harmless conditions behind the others. Tells whether
/// anything has changed.
pub fn lower(query: &mut Query) -> bool {
    let mut has_changed = false;
    for fence in std::mem::take(&mut query.barriers) {
        let reads = |op: &Op| matches!(op, Op::Shared { source, .. } if *source == fence);
        let (mut count, mut copied, mut is_needed) = (0, Vec::new(), !only_filters(&query.shared[fence]));
        for reader in query.plans().filter(|plan| plan.contains(&reads)) {
            is_needed |= !has_only_leakproof_conditions(reader);
            reader.visit(&mut |plan| match (&plan.op, &plan.inputs[..]) {
                (op, _) if reads(op) => count += 1,
                (Op::Filter(conditions), [Plan { op: op @ Op::Shared { columns, .. }, .. }]) if reads(op) => {
                    let values = columns.iter().map(|(here, there)| (here.id, there.expr())).collect();
                    copied.extend(
                        conditions.iter().filter(|it| is_leakproof(it)).map(|it| it.clone().substituted(&values)),
                    );
                }
                _ => {}
            });
        }
        // A computed column would be evaluated for the condition, ahead of what guards it.
        let body = &query.shared[fence];
        let stored: ColumnSet = body.scans().into_iter().flat_map(|scan| &scan.columns).map(|(it, _)| it.id).collect();
        copied.retain(|condition| condition.uses_only(&stored) && !body.contains(&Op::is_volatile));
        if count == 1 && !is_needed {
            query.fenced.retain(|other| *other != fence);
        } else if count == 1 && !copied.is_empty() {
            query.shared[fence] = std::mem::take(&mut query.shared[fence]).filter(copied);
        } else {
            continue;
        }
        has_changed = true;
    }
    has_changed
}
