//! Whether a statement on shards should run natively instead, where a worker has their columns cached.
//!
//! The cache has no index, so the choice is between scanning it and what PostgreSQL would do.

use crate::catalog::TableColumn;
use crate::distribute::costs::{LOOK_UP_ROW, SCAN_ROW};
use crate::native::obstacle;
use crate::optimize::estimate::Estimate;
use crate::plan::settings::Settings;
use crate::plan::*;
use crate::types::{FIRST_USER_OID, Kind};

/// In nanoseconds: passing over a cached row, and making sure that the cache may be used.
const CACHED_ROW: f64 = 1.0;
const PROOF: f64 = 200_000.0;
/// What PostgreSQL does faster than this is not worth memory.
const LEAST_FILLING_COST: f64 = 100_000.0 * SCAN_ROW;

/// Whether a column's values leave the database the same whatever the settings, and whatever is done to its type.
pub fn can_be_cached(column: &TableColumn) -> bool {
    match column.ty.kind() {
        Kind::Spelled | Kind::Pseudo => false,
        kind => kind == Kind::Enum || column.ty.oid() < FIRST_USER_OID,
    }
}

/// Whether looking up this share of a table's rows through an index beats scanning them all in the cache.
pub fn is_look_up(share: f64) -> bool {
    share * LOOK_UP_ROW < CACHED_ROW
}

pub fn cache_use(plan: &Plan, settings: &Settings) -> CacheUse {
    if !settings.cache || !settings.native {
        return CacheUse::Never;
    }
    let live = Price::of(plan);
    match live.cost {
        cost if live.uses_index && cost < live.table_rows * CACHED_ROW + PROOF => CacheUse::Never,
        _ if !is_native(plan) => CacheUse::Never,
        cost if cost < LEAST_FILLING_COST => CacheUse::IfFilled,
        _ => CacheUse::Fills,
    }
}

/// Whether a query that one worker could answer with one statement is long enough to go through the cache.
pub fn fills_cache(plan: &Plan, settings: &Settings) -> bool {
    let is_large = |op: &Op| matches!(op, Op::Scan(scan) if scan.table_rows * SCAN_ROW >= LEAST_FILLING_COST);
    settings.cache && plan.contains(&is_large) && cache_use(plan, settings) == CacheUse::Fills
}

fn is_native(plan: &Plan) -> bool {
    let runs = match &plan.op {
        Op::Scan(scan) => scan.columns.iter().all(|(_, at)| can_be_cached(&scan.table.columns[*at])),
        Op::Input { one_row, .. } => *one_row,
        op => !op.is_volatile() && obstacle(plan).is_none(),
    };
    runs && plan.inputs.iter().all(is_native)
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
struct Price {
    cost: f64,
    uses_index: bool,
    /// In all the shards that it reads.
    table_rows: f64,
    estimate: Estimate,
}

impl Price {
    fn of(plan: &Plan) -> Self {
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
