//! Orders a region of joins, and puts in the exchanges and filters of the plan that won.

use itertools::Itertools;

use super::join_costs::{Candidate, ClusterCosts, JoinChoice, Shape};
use super::key_filters::push_key_filter;
use super::{Distributor, Located};
use crate::error::{Error, Result};
use crate::optimize::estimate::Estimate;
use crate::optimize::join_graph::{JoinGraph, Region};
use crate::optimize::join_order::best_join;
use crate::plan::*;

use super::distribution::Required;

impl Distributor<'_> {
    pub(super) fn joins(&mut self, plan: Plan) -> Result<Located> {
        let volatile = plan.op.is_volatile();
        let mut region = Region::new(plan, self.factory);
        let mut leaves: Vec<_> =
            std::mem::take(&mut region.leaves).into_iter().map(|leaf| self.locate(leaf)).try_collect()?;
        // A volatile condition must not be evaluated on several copies of the same pair of rows.
        if volatile && leaves.iter().all(|leaf| leaf.distribution.is_copied()) {
            leaves = leaves.into_iter().map(|leaf| self.require(leaf, &Required::Single)).collect();
        }
        let graph = JoinGraph::new(region, &leaves.iter().map(|leaf| (leaf.plan.ids(), &leaf.estimate)).collect_vec());
        let best = best_join(&graph, &ClusterCosts::new(self, &graph, &leaves));
        let best = best.ok_or_else(|| Error::unsupported("no order was found for its joins"))?;
        Ok(self.realize(&best, &graph, &mut leaves))
    }

    fn realize(&mut self, candidate: &Candidate, graph: &JoinGraph, leaves: &mut [Located]) -> Located {
        let choice = match &candidate.shape {
            Shape::Join(choice) => choice,
            Shape::Leaf(at) => return Located { plan: std::mem::take(&mut leaves[*at].plan), ..leaves[*at].clone() },
        };
        let mut sides = [LEFT, RIGHT].map(|side| {
            let input = self.realize(&choice.sides[side], graph, leaves);
            choice.moves[side].iter().fold(input, |input, required| self.require(input, required))
        });
        if choice.filters {
            self.add_filter(&mut sides, choice);
        }
        let conditions = |chosen: &[usize]| chosen.iter().map(|at| graph.conditions[*at].expr.clone()).collect_vec();
        let join = Join { kind: choice.step.kind, on: conditions(&choice.step.on), build: choice.build };
        let mut columns = std::collections::HashMap::new();
        for (at, side) in sides.iter_mut().enumerate() {
            let own = std::mem::take(&mut side.estimate);
            let null_extended = join.kind.keeps_unmatched(1 - at);
            columns.extend(if null_extended { own.unfilterable() } else { own }.columns);
        }
        let estimate = Estimate { rows: candidate.rows, columns };
        let joined = Located::combine(Op::Join(join), sides.into(), estimate, candidate.distribution.clone());
        let cost = joined.cost + candidate.rows * super::costs::OPERATOR_ROW;
        Located { plan: joined.plan.filter(conditions(&choice.step.after)), fused: candidate.fused, cost, ..joined }
    }

    /// Has the build side publish its keys, if any scan or exchange of the other side can use them.
    fn add_filter(&mut self, sides: &mut [Located; 2], choice: &JoinChoice) {
        let (filter, build, probe) = (self.filters.get(), choice.build, 1 - choice.build);
        let strict = choice.step.keys.iter().filter(|key| !key.nulls_match);
        let pairs = strict.filter_map(|key| Some((key.sides[build].column.clone()?, key.sides[probe].column.clone()?)));
        let (keys, probed): (Vec<_>, Vec<_>) = pairs.unzip();
        let mut used = false;
        for (key, column) in
            probed.iter().enumerate().filter(|(_, it)| self.settings.pushdown && can_filter_in_sql(&it.ty))
        {
            used |= push_key_filter(&mut sides[probe].plan, column.id, filter, key);
        }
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
