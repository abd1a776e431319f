//! Decides whether to aggregate below a join, by pricing the joins both ways.

use itertools::Itertools;

use super::aggregate::partial_rows;
use super::join_costs::{Candidate, ClusterCosts, Shape};
use super::{Distributor, costs};
use crate::error::Result;
use crate::optimize::eager_aggregate::openings;
use crate::optimize::join_graph::Region;
use crate::optimize::join_order::{JoinCosts, best_join};
use crate::plan::settings::{JoinStrategy, Settings};
use crate::plan::*;

/// A partial aggregate that keeps a larger share of its rows is not priced at all.
const LARGEST_KEPT_SHARE: f64 = 0.25;
/// Group counts are uncertain, so it has to win clearly.
const LARGEST_COST_SHARE: f64 = 0.8;

fn is_partial(op: &Op) -> bool {
    matches!(op, Op::Aggregate(Aggregate { phase: Phase::Partial, .. }))
}

/// Whether locating its leaves makes no exchange or filter, so that it can be done on trial.
fn joins_only_tables(plan: &Plan) -> bool {
    match Region::starts_at(plan) {
        true => plan.inputs.iter().all(joins_only_tables),
        false => !plan.contains(&|op| !matches!(op, Op::Scan(_) | Op::Filter(_) | Op::Project(_))),
    }
}

fn is_joined_in_postgres(candidate: &Candidate, leaf: usize) -> bool {
    let Shape::Join(choice) = &candidate.shape else { return false };
    choice.sides.iter().any(|side| match side.shape {
        Shape::Leaf(at) => at == leaf && candidate.fused,
        Shape::Join(_) => is_joined_in_postgres(side, leaf),
    })
}

impl Distributor<'_> {
    /// An aggregate over joins with part of its work done below them, if that is cheaper.
    pub(super) fn aggregated_early(&mut self, plan: &Plan) -> Result<Option<Plan>> {
        let Settings { eager_aggregation, pushdown, join_strategy, .. } = *self.settings;
        let is_forced = eager_aggregation == Some(true);
        // A strategy is forced in order to see it at work on the rows as they are.
        if !eager_aggregation.unwrap_or(pushdown && join_strategy == JoinStrategy::Auto) {
            return Ok(None);
        }
        let mut savings = Vec::new();
        for opening in openings(plan).into_iter().filter(|_| joins_only_tables(&plan.inputs[0])) {
            let leaf = self.locate(opening.leaf.clone())?;
            let kept = partial_rows(&leaf, &opening.keys.iter().map(Column::passed).collect_vec());
            if leaf.distribution.partitioning().is_some()
                && (is_forced || kept <= leaf.estimate.rows * LARGEST_KEPT_SHARE)
            {
                savings.push((leaf.estimate.rows - kept, opening));
            }
        }
        let best = savings.iter().max_by(|first, second| first.0.total_cmp(&second.0));
        let Some((early, results)) = best.and_then(|(_, opening)| opening.rewritten(plan, self.factory)) else {
            return Ok(None);
        };
        let is_taken = is_forced || self.price(&early.inputs[0])? < self.price(&plan.inputs[0])? * LARGEST_COST_SHARE;
        Ok(is_taken.then(|| early.extend(results)))
    }

    /// The cost of some joins and of aggregating their rows.
    fn price(&mut self, joins: &Plan) -> Result<f64> {
        let mut region = Region::new(joins.clone(), self.factory);
        let leaves = std::mem::take(&mut region.leaves);
        // A full join, or a very deep one, is ordered apart.
        if leaves.iter().any(|leaf| leaf.contains(&|op| matches!(op, Op::Join(_)))) {
            return Ok(f64::INFINITY);
        }
        let early = leaves.iter().position(|leaf| leaf.contains(&is_partial));
        let leaves: Vec<_> = leaves.into_iter().map(|leaf| self.locate(leaf)).try_collect()?;
        let graph = self.join_graph(region, &leaves);
        // Within one statement no row is saved from leaving, and PostgreSQL could not look groups up by an index.
        let best = best_join(&graph, &ClusterCosts::new(self, &graph, &leaves))
            .filter(|best| !early.is_some_and(|leaf| is_joined_in_postgres(best, leaf)));
        Ok(best.map_or(f64::INFINITY, |best| {
            let extracted = if best.fused { best.rows * costs::EXTRACT_ROW } else { 0.0 };
            // The aggregate takes the rows where they are.
            ClusterCosts::cost(&best) - extracted + best.rows * costs::OPERATOR_ROW
        }))
    }
}
