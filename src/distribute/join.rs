//! Orders a region of joins, and puts in the exchanges and filters of the plan that won.

use std::sync::Arc;

use itertools::Itertools;

use super::join_costs::{Candidate, ClusterCosts, JoinChoice, Shape, is_assigned};
use super::key_filters::push_key_filters;
use super::{Distributor, Located};
use crate::error::{Error, Result};
use crate::optimize::estimate::Estimate;
use crate::optimize::join_graph::{JoinGraph, Region};
use crate::optimize::join_order::best_join;
use crate::plan::print::BY_NAME;
use crate::plan::settings::JoinStrategy;
use crate::plan::*;

use super::distribution::Required;

impl Distributor<'_> {
    pub(super) fn joins(&mut self, plan: Plan) -> Result<Located> {
        let volatile = plan.op.is_volatile();
        let wanted_above = self.wanted_keys.clone();
        plan.visit(&mut |plan| {
            if let Op::Join(join) = &plan.op {
                self.wanted_keys.extend(join.on.iter().flat_map(Expr::columns));
            }
        });
        let mut region = Region::new(plan, self.factory);
        let mut leaves: Vec<_> =
            std::mem::take(&mut region.leaves).into_iter().map(|leaf| self.locate(leaf)).try_collect()?;
        // A volatile condition must not be evaluated on several copies of the same pair of rows.
        if volatile && leaves.iter().all(|leaf| leaf.distribution.is_copied()) {
            leaves = leaves.into_iter().map(|leaf| self.require(leaf, &Required::Single)).collect();
        }
        let graph = self.join_graph(region, &leaves);
        let best = best_join(&graph, &ClusterCosts::new(self, &graph, &leaves));
        let best = best.ok_or_else(|| Error::unsupported("no order was found for its joins"))?;
        let is_free = !best.distribution.keeps_together(&wanted_above);
        Ok(self.realize(&best, &graph, &mut leaves, is_free))
    }

    /// `is_free` if nothing counts on how the result lies on the workers.
    fn realize(&mut self, candidate: &Candidate, graph: &JoinGraph, leaves: &mut [Located], is_free: bool) -> Located {
        let choice = match &candidate.shape {
            Shape::Join(choice) => choice,
            Shape::Leaf(at) => return leaves[*at].take(),
        };
        let mut sides = [LEFT, RIGHT].map(|side| {
            let other = choice.moves[1 - side]
                .as_ref()
                .map_or_else(|| choice.sides[1 - side].distribution.clone(), Required::provides);
            let is_moved = choice.moves[side].as_ref().is_some_and(|it| !choice.sides[side].distribution.satisfies(it));
            self.realize(
                &choice.sides[side],
                graph,
                leaves,
                is_moved || is_assigned(choice.strategy) || (is_free && other.is_copied()),
            )
        });
        let conditions = |chosen: &[usize]| chosen.iter().map(|at| graph.conditions[*at].expr.clone()).collect_vec();
        let mut join = Join { build: choice.build, ..Join::new(choice.step.kind, conditions(&choice.step.on)) };
        let adapts = is_free && !is_assigned(choice.strategy) && self.is_worth_adapting(&sides, choice, &join);
        join.strategy = self.explain_choice(choice, &join, adapts);
        let (mut assigned, mut distribution) = (None, candidate.distribution.clone());
        if adapts || is_assigned(choice.strategy) {
            (assigned, distribution) =
                (self.assign_sides(&mut sides, choice, &mut join, adapts), self.anyhow_partitioned());
        } else {
            for (side, input) in sides.iter_mut().enumerate() {
                match &choice.moves[side] {
                    Some(required) => *input = self.require(input.take(), required),
                    None if input.distribution != choice.sides[side].distribution => {
                        distribution = input.distribution.clone()
                    }
                    None => {}
                }
            }
            if choice.filters {
                self.add_filter(&mut sides, choice);
            }
        }
        let expected = sides.each_ref().map(|side| self.expected(side));
        let signature = Some(graph.signature(candidate.leaves));
        let mut columns = std::collections::HashMap::new();
        for (at, side) in sides.iter_mut().enumerate() {
            let own = std::mem::take(&mut side.estimate);
            let null_extended = join.kind.keeps_unmatched(1 - at);
            columns.extend(if null_extended { own.unfilterable() } else { own }.columns);
        }
        let estimate = Estimate { rows: candidate.rows, columns };
        let joined = Located::combine(Op::Join(join), sides.into(), estimate, distribution);
        let joined = self.expecting(expected, joined, signature.filter(|_| choice.step.after.is_empty()));
        let cost = joined.cost + candidate.rows * super::costs::OPERATOR_ROW;
        Located {
            plan: joined.plan.filter(conditions(&choice.step.after)),
            fused: candidate.fused && joined.fused,
            cost,
            assigned,
            signature,
            ..joined
        }
    }

    /// The strategy with its reason. Notes also where the forced one is not applied.
    fn explain_choice(&mut self, choice: &JoinChoice, join: &Join, adapts: bool) -> Option<Arc<str>> {
        let (forced, applied) = (self.settings.join_strategy, choice.applied());
        if forced != JoinStrategy::Auto && applied != Some(forced) {
            let reason = match forced {
                _ if applied.is_none() => "its sides meet where they are".to_owned(),
                JoinStrategy::Broadcast => {
                    format!("a {:?} join cannot copy a side to rows that are spread", join.kind).to_lowercase()
                }
                JoinStrategy::Bloom if !self.settings.bloom => "shoal.bloom is off".to_owned(),
                _ if choice.step.keys.is_empty() => "it has no equality that Shoal can hash".to_owned(),
                _ => "its kind, or where its sides are, rules that out".to_owned(),
            };
            let on = if join.on.is_empty() { "true".to_owned() } else { BY_NAME.list(&join.on, " AND ") };
            self.notes.push(format!("Join strategy {} is not applied to the join on {on}: {reason}", forced.name()));
        }
        let rows = format!("about {:.0} and {:.0} rows", choice.sides[LEFT].rows, choice.sides[RIGHT].rows);
        Some(Arc::from(match applied? {
            JoinStrategy::Auto => format!("assigned while it runs, since its keys are skewed; {rows}"),
            applied if applied == forced => format!("{}, as shoal.join_strategy says", applied.name()),
            applied if adapts => format!("{} for {rows}, unless the real sizes say otherwise", applied.name()),
            applied => format!("{}, the cheapest for {rows}", applied.name()),
        }))
    }

    /// Has the build side publish its keys, if any scan or exchange of the other side can use them.
    fn add_filter(&mut self, sides: &mut [Located; 2], choice: &JoinChoice) {
        let (filter, build, probe) = (self.filters.get(), choice.build, 1 - choice.build);
        let strict = choice.step.keys.iter().filter(|key| !key.nulls_match);
        let pairs = strict.filter_map(|key| Some((key.sides[build].column.clone()?, key.sides[probe].column.clone()?)));
        let (keys, probed): (Vec<_>, Vec<_>) = pairs.unzip();
        let mut used = self.settings.pushdown && push_key_filters(&mut sides[probe].plan, &probed, filter);
        if let (Some(_), Op::Exchange(Exchange { route, .. })) = (&choice.moves[probe], &mut sides[probe].plan.op)
            && matches!(route.routing, Routing::Hash { .. } | Routing::Broadcast)
        {
            route.bloom = Some((filter, probed));
            used = true;
        }
        if used {
            self.filters.set(filter + 1);
            self.identical_filters.extend(sides[build].distribution.is_copied().then_some(filter));
            sides[build].plan = std::mem::take(&mut sides[build].plan).then(Op::Publish { filter, keys });
        }
    }
}
