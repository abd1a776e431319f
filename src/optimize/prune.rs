//! Drops the columns that nothing reads, and the operators that only made those.

use crate::plan::*;

pub fn prune_query(query: &mut Query) {
    let mut pruner = Pruner { shared: vec![ColumnSet::new(); query.shared.len()], exact: false };
    query.root = pruner.prune(std::mem::take(&mut query.root), &ids_of(&query.output));
    for (at, plan) in query.shared.iter_mut().enumerate().rev() {
        let needed = pruner.shared[at].clone();
        *plan = pruner.prune(std::mem::take(plan), &needed);
    }
}

/// Also cuts each input of a join, a sort or an exchange down to what is needed of it. For a distributed plan.
pub fn narrow(plan: Plan, needed: &ColumnSet, shared_plans: usize) -> Plan {
    Pruner { shared: vec![ColumnSet::new(); shared_plans], exact: true }.prune_exactly(plan, needed)
}

struct Pruner {
    /// What is read of each shared plan.
    shared: Vec<ColumnSet>,
    exact: bool,
}

/// Whether each left row comes out of the join exactly once.
fn keeps_left_as_it_is(join: &Join, right: &Plan) -> bool {
    let is_matched = |key: &Column| {
        join.on.iter().filter_map(|it| JoinKey::of(it, &right.ids())).any(|it| it.sides[0].as_column() == Some(key))
    };
    match (join.kind, &right.op) {
        (JoinKind::Inner, _) => join.on.is_empty() && right.is_one_row(),
        (JoinKind::Left, Op::Aggregate(aggregate)) => aggregate.keys.iter().all(|(key, _)| is_matched(key)),
        _ => false,
    }
}

impl Pruner {
    fn prune_exactly(&mut self, plan: Plan, needed: &ColumnSet) -> Plan {
        let plan = self.prune(plan, needed);
        let columns = plan.columns();
        // What follows a sort relies on its order, which a projection would hide.
        if !self.exact || matches!(plan.op, Op::Sort(_)) || columns.iter().all(|column| needed.contains(&column.id)) {
            return plan;
        }
        plan.project(columns.iter().filter(|column| needed.contains(&column.id)).map(Column::passed).collect())
    }

    fn prune(&mut self, mut plan: Plan, needed: &ColumnSet) -> Plan {
        let is_needed = |column: &Column| needed.contains(&column.id);
        let mut below = needed.clone();
        match &mut plan.op {
            Op::Scan(scan) => scan.columns.retain(|(column, _)| is_needed(column)),
            Op::Shared { source, columns } => {
                columns.retain(|(here, _)| is_needed(here));
                self.shared[*source].extend(columns.iter().map(|(_, there)| there.id));
            }
            Op::Project(items) => {
                // Reading an outer row is what has a volatile subquery run anew for each.
                let own = items.iter().any(|(_, expr)| expr.is_volatile()).then(|| plan.inputs[0].ids());
                items
                    .retain(|(column, expr)| is_needed(column) || own.as_ref().is_some_and(|own| !expr.uses_only(own)));
                below.clear();
            }
            Op::Aggregate(Aggregate { keys, calls, .. }) => {
                // After distribution, the aggregate is what makes a partial result one row.
                calls.retain(|(column, _)| is_needed(column) || self.exact);
                if keys.is_empty() && calls.is_empty() {
                    return Plan::default();
                }
                below.clear();
            }
            Op::Window(window) => {
                window.calls.retain(|(column, _)| is_needed(column));
                if window.calls.is_empty() {
                    return self.prune(plan.take_input(0), needed);
                }
            }
            Op::Join(join) | Op::Apply(join) => {
                let right = &plan.inputs[RIGHT];
                if !self.exact && needed.is_disjoint(&right.ids()) && keeps_left_as_it_is(join, right) {
                    return self.prune(plan.take_input(LEFT), needed);
                }
                below.extend(right.outer_columns().iter().map(|column| column.id));
            }
            Op::Union { columns, arms } => {
                for arm in arms.iter_mut() {
                    *arm =
                        arm.iter().zip(&*columns).filter(|(_, it)| is_needed(it)).map(|(own, _)| own.clone()).collect();
                }
                columns.retain(is_needed);
            }
            Op::Publish { keys, .. } => below.extend(ids_of(&*keys)),
            Op::Exchange(Exchange { route, .. }) => {
                below.extend(route.bloom.iter().flat_map(|(_, keys)| ids_of(keys)));
                match &route.routing {
                    Routing::Hash { keys, .. } | Routing::Assigned { keys, .. } => below.extend(ids_of(keys)),
                    Routing::Gather(order) => below.extend(order.iter().flat_map(|key| key.expr.columns())),
                    _ => {}
                }
            }
            _ => {}
        }
        below.extend(plan.op.exprs().into_iter().flat_map(Expr::columns));
        for at in 0..plan.inputs.len() {
            let input = plan.take_input(at);
            plan.inputs[at] = match &plan.op {
                Op::Union { arms, .. } | Op::Recursive { arms, .. } | Op::Exits(Exits { arms, .. }) => {
                    self.prune_exactly(input, &ids_of(&arms[at]))
                }
                Op::Project(_) | Op::Filter(_) => self.prune(input, &below),
                _ => self.prune_exactly(input, &below),
            };
        }
        plan
    }
}
