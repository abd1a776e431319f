//! Chooses the order of joins: bushy trees by dynamic programming, and greedily where that would take long.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::rc::Rc;

use itertools::Itertools;

use super::join_graph::{JoinGraph, JoinStep, Leaves};

const MOST_EXHAUSTIVE_LEAVES: usize = 12;
const MOST_EXHAUSTIVE_STEPS: usize = 2500;
/// Cross joins multiply the steps, so only small graphs try them everywhere.
const MOST_CROSSED_LEAVES: usize = 6;
/// For each set of leaves.
const KEPT_CANDIDATES: usize = 3;
/// Each step prices all pairs of candidates, so a search of more steps keeps only one.
const MOST_THOROUGH_STEPS: usize = 500;

/// Prices the ways in which a join can be carried out.
pub trait JoinCosts {
    type Candidate;

    fn leaf(&self, at: usize) -> Self::Candidate;
    fn joins(&self, sides: [&Rc<Self::Candidate>; 2], step: &Rc<JoinStep>, rows: f64) -> Vec<Self::Candidate>;
    /// The rows of a set's join, if an earlier run speaks against this estimate.
    fn corrected(&self, set: Leaves, estimate: f64) -> Option<f64>;
    fn cost(candidate: &Self::Candidate) -> f64;
    fn rows(candidate: &Self::Candidate) -> f64;
    /// Whether later joins can do the same with both, so that only the cheaper is worth keeping.
    fn interchangeable(first: &Self::Candidate, second: &Self::Candidate) -> bool;
}

struct Search<'a, C: JoinCosts> {
    graph: &'a JoinGraph,
    costs: &'a C,
    /// The cheapest first.
    best: HashMap<Leaves, Vec<Rc<C::Candidate>>>,
    /// How many of a set's joins its estimate knows the real size of.
    informed: HashMap<Leaves, u32>,
    kept: usize,
}

pub fn best_join<C: JoinCosts>(graph: &JoinGraph, costs: &C) -> Option<Rc<C::Candidate>> {
    let count = graph.leaf_count();
    let best = (0..count).map(|at| (1 << at, vec![Rc::new(costs.leaf(at))])).collect();
    let mut search = Search { graph, costs, best, informed: HashMap::new(), kept: KEPT_CANDIDATES };
    let exhaustive = [(MOST_EXHAUSTIVE_LEAVES, false), (MOST_CROSSED_LEAVES, true)];
    match exhaustive.into_iter().filter(|(most, _)| count <= *most).find_map(|(_, cross)| search.all_steps(cross)) {
        Some(steps) => search.exhaustively(steps),
        None => search.greedily()?,
    }
    search.best.remove(&((1 << count) - 1))?.into_iter().next()
}

impl<C: JoinCosts> Search<'_, C> {
    /// An inner join is priced both ways round at once.
    fn step(&self, first: Leaves, second: Leaves) -> Option<(Leaves, Leaves, JoinStep)> {
        [(first, second), (second, first)]
            .into_iter()
            .find_map(|(left, right)| Some((left, right, self.graph.step(left, right)?)))
    }

    /// Every join of two sets, those of smaller sets first, if they are few enough and reach all leaves.
    fn all_steps(&self, cross: bool) -> Option<Vec<(Leaves, Leaves, JoinStep)>> {
        let all: usize = (1 << self.graph.leaf_count()) - 1;
        let (mut reached, mut steps) = ((0..=all).map(usize::is_power_of_two).collect_vec(), Vec::new());
        for set in 1..=all {
            let subsets = std::iter::successors(Some(set), |subset| Some((subset - 1) & set).filter(|next| *next != 0));
            for first in subsets.filter(|first| *first < set ^ first) {
                let step = (reached[first] && reached[set ^ first])
                    .then(|| self.step(first as Leaves, (set ^ first) as Leaves));
                if let Some(step) = step.flatten().filter(|(.., step)| cross || !step.is_cross_join()) {
                    reached[set] = true;
                    steps.push(step);
                }
            }
            if steps.len() > MOST_EXHAUSTIVE_STEPS {
                return None;
            }
        }
        reached[all].then_some(steps)
    }

    fn rows(&self, set: Leaves) -> f64 {
        C::rows(&self.best[&set][0])
    }

    fn informed(&self, left: Leaves, right: Leaves) -> u32 {
        [left, right].iter().filter_map(|set| self.informed.get(set)).sum()
    }

    fn exhaustively(&mut self, steps: Vec<(Leaves, Leaves, JoinStep)>) {
        self.kept = if steps.len() > MOST_THOROUGH_STEPS { 1 } else { KEPT_CANDIDATES };
        for (_, ways) in &steps.into_iter().chunk_by(|(left, right, _)| left | right) {
            // The first way gives the set its estimate, which should build on the corrections of its parts.
            let ways = ways.sorted_by_key(|(left, right, _)| Reverse(self.informed(*left, *right)));
            ways.for_each(|(left, right, step)| self.join(left, right, step));
        }
    }

    /// The rows of a join, and whether they were learned.
    fn estimate(&self, left: Leaves, right: Leaves, step: &JoinStep) -> (f64, bool) {
        let estimate = step.rows(self.rows(left), self.rows(right));
        self.costs.corrected(left | right, estimate).map_or((estimate, false), |rows| (rows, true))
    }

    /// A join with its rank in the greedy order.
    fn ranked(&self, first: Leaves, second: Leaves) -> Option<((bool, u128), Leaves, Leaves, JoinStep)> {
        let (left, right, step) = self.step(first, second)?;
        Some(((step.is_cross_join(), self.estimate(left, right, &step).0 as u128), left, right, step))
    }

    /// Always makes the join with the smallest result next.
    fn greedily(&mut self) -> Option<()> {
        let mut sets = self.best.keys().copied().sorted().collect_vec();
        let mut steps =
            sets.iter().array_combinations().filter_map(|[first, second]| self.ranked(*first, *second)).collect_vec();
        while sets.len() > 1 {
            let (_, left, right, step) = steps.remove(steps.iter().map(|(rank, ..)| rank).position_min()?);
            self.join(left, right, step);
            sets.retain(|set| set & (left | right) == 0);
            steps.retain(|(_, first, second, _)| (first | second) & (left | right) == 0);
            steps.extend(sets.iter().filter_map(|set| self.ranked(left | right, *set)));
            sets.push(left | right);
        }
        Some(())
    }

    fn join(&mut self, left: Leaves, right: Leaves, step: JoinStep) {
        let mut kept = self.best.remove(&(left | right)).unwrap_or_default();
        // All candidates for a set share one estimate, so that none wins by a luckier guess.
        let rows = kept.first().map(|known| C::rows(known)).unwrap_or_else(|| {
            let (rows, is_learned) = self.estimate(left, right, &step);
            let informed = if is_learned { (left | right).count_ones() - 1 } else { self.informed(left, right) };
            self.informed.insert(left | right, informed);
            rows
        });
        let step = Rc::new(step);
        for (left, right) in self.best[&left].iter().cartesian_product(&self.best[&right]) {
            kept.extend(self.costs.joins([left, right], &step, rows).into_iter().map(Rc::new));
        }
        kept.sort_by(|first, second| C::cost(first).total_cmp(&C::cost(second)));
        let mut best: Vec<Rc<C::Candidate>> = Vec::new();
        for candidate in kept {
            if best.len() < self.kept && !best.iter().any(|cheaper| C::interchangeable(cheaper, &candidate)) {
                best.push(candidate);
            }
        }
        self.best.insert(left | right, best);
    }
}
