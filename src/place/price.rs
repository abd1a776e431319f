//! What one statement costs in PostgreSQL, given its indexes.

use crate::distribute::costs::{LOOK_UP_ROW, SCAN_ROW};
use crate::optimize::estimate::Estimate;
use crate::plan::*;

/// A dataflow takes longer to start than PostgreSQL takes for less than this.
const LEAST_SPLIT_COST: f64 = 100_000.0 * SCAN_ROW;

/// Whether a plan joins groups of many rows. In one statement all of them are computed, however few find a match.
pub fn joins_many_groups(plan: &Plan) -> bool {
    fn has_many_groups(plan: &Plan) -> bool {
        let groups = matches!(&plan.op, Op::Aggregate(aggregate) if !aggregate.keys.is_empty());
        (groups && Price::of(plan).cost >= LEAST_SPLIT_COST) || plan.inputs.iter().any(has_many_groups)
    }
    plan.inputs.iter().any(if matches!(plan.op, Op::Join(_)) { has_many_groups } else { joins_many_groups })
}

/// The scan that a plan only filters and projects.
fn only_scan(plan: &Plan) -> Option<&Scan> {
    match &plan.op {
        Op::Scan(scan) => Some(scan),
        Op::Filter(_) | Op::Project(_) => only_scan(&plan.inputs[0]),
        _ => None,
    }
}

fn is_indexed(value: &Expr, rows: &Estimate) -> bool {
    rows.of_expr(value).origin.is_some_and(|(table, at)| table.columns[at].indexed)
}

fn is_served_by_index(condition: &Expr, rows: &Estimate) -> bool {
    let compares = |value, other: &Expr| is_indexed(value, rows) && other.is_constant();
    match condition.as_call() {
        Some((Function::Operator(name), [left, right])) => {
            name != "<>" && COMPARISONS.contains(&&**name) && (compares(left, right) || compares(right, left))
        }
        Some((Function::Quantified { operator, all: false }, [value, list])) => {
            operator == "=" && compares(value, list)
        }
        Some((Function::IsNull, [value])) => is_indexed(value, rows),
        Some((Function::Or, terms)) => terms.iter().all(|term| is_served_by_index(term, rows)),
        Some((Function::And, terms)) => terms.iter().any(|term| is_served_by_index(term, rows)),
        _ => false,
    }
}

/// What it takes PostgreSQL to get at a plan's rows.
#[derive(Default)]
pub(super) struct Price {
    pub cost: f64,
    pub uses_index: bool,
    /// In all the shards that it reads.
    pub table_rows: f64,
    estimate: Estimate,
}

impl Price {
    pub fn of(plan: &Plan) -> Self {
        let mut inputs: Vec<_> = plan.inputs.iter().map(Self::of).collect();
        match (&plan.op, &plan.inputs[..]) {
            (Op::Scan(scan), _) => {
                let (estimate, count) =
                    (Estimate::of_scan(scan), scan.table.shards.as_ref().map(|it| it.placements.len()));
                let share = scan.wanted.as_ref().zip(count).map_or(1.0, |(it, all)| it.len() as f64 / all as f64);
                let table_rows = estimate.rows * share;
                Self { cost: table_rows * SCAN_ROW, uses_index: false, table_rows, estimate }
            }
            (Op::Join(join), sides) => Self::of_join(join, sides, inputs),
            (op, [input]) => {
                let mut price = inputs.remove(0);
                only_scan(input).inspect(|scan| price.take_shortcut(op, scan));
                Self { estimate: price.estimate.after(op), ..price }
            }
            _ => {
                let rows = inputs.iter().map(|input| input.estimate.rows).sum();
                Self::of_all(&inputs, Estimate::of_values(&plan.columns(), rows))
            }
        }
    }

    fn of_all(inputs: &[Self], estimate: Estimate) -> Self {
        Self {
            cost: inputs.iter().map(|input| input.cost).sum(),
            uses_index: inputs.iter().any(|input| input.uses_index),
            table_rows: inputs.iter().map(|input| input.table_rows).sum(),
            estimate,
        }
    }

    fn or_by_index(&mut self, cost: f64) {
        if cost < self.cost {
            (self.cost, self.uses_index) = (cost, true);
        }
    }

    /// Lowers the cost of a scan by what an operator right above lets PostgreSQL leave unread.
    fn take_shortcut(&mut self, op: &Op, scan: &Scan) {
        let read_per_row = (scan.table_rows / self.estimate.rows).max(1.0);
        match op {
            Op::Filter(conditions) => {
                let served: Vec<_> =
                    conditions.iter().filter(|it| is_served_by_index(it, &self.estimate)).cloned().collect();
                if !served.is_empty() {
                    self.or_by_index(self.estimate.clone().after(&Op::Filter(served)).rows * LOOK_UP_ROW);
                }
            }
            Op::Sort(sort) => {
                let read = sort.limit().map_or(f64::MAX, |limit| (limit as f64 + sort.offset() as f64) * read_per_row);
                match sort.keys.first() {
                    None => self.cost = self.cost.min(read * SCAN_ROW),
                    Some(key) if is_indexed(&key.expr, &self.estimate) => self.or_by_index(read * LOOK_UP_ROW),
                    Some(_) => {}
                }
            }
            Op::Aggregate(Aggregate { keys, calls, .. }) if keys.is_empty() => {
                let is_end = |call: &AggregateCall| {
                    matches!(&*call.name, "min" | "max") && is_indexed(&call.args[0], &self.estimate)
                };
                if calls.iter().all(|(_, call)| is_end(call)) {
                    self.or_by_index(calls.len() as f64 * read_per_row * LOOK_UP_ROW);
                }
            }
            _ => {}
        }
    }

    fn of_join(join: &Join, sides: &[Plan], inputs: Vec<Self>) -> Self {
        let left = sides[LEFT].ids();
        let keys: Vec<_> = join.on.iter().filter_map(|condition| JoinKey::of(condition, &left)).collect();
        let domain = |key: &JoinKey, side: usize| inputs[side].estimate.of_expr(key.sides[side]).domain;
        let widest = keys.iter().map(|key| domain(key, LEFT).max(domain(key, RIGHT))).fold(1.0, f64::max);
        let rows = match (inputs[LEFT].estimate.rows, inputs[RIGHT].estimate.rows) {
            (left, _) if !join.kind.shows_right() => left,
            (left, right) => (left * right / widest).max(if join.kind == JoinKind::Inner { 1.0 } else { left }),
        };
        let columns = inputs.iter().flat_map(|input| input.estimate.columns.clone()).collect();
        let mut price = Self::of_all(&inputs, Estimate { rows, columns });
        for inner in [LEFT, RIGHT].into_iter().filter(|inner| !join.kind.keeps_unmatched(*inner)) {
            let (outer, Some(scan)) = (&inputs[1 - inner], only_scan(&sides[inner])) else { continue };
            for key in keys.iter().filter(|key| is_indexed(key.sides[inner], &inputs[inner].estimate)) {
                let found = outer.estimate.rows * (scan.table_rows / domain(key, inner)).max(1.0);
                price.or_by_index(outer.cost + found * LOOK_UP_ROW);
            }
        }
        price
    }
}
