//! The ways to carry out one join on a cluster, and what each costs.
//!
//! The side that is built first can filter the other by its keys, down into that side's scans. So a
//! plan's cost depends on the joins above it, and is worked out anew under each set of such filters.

use std::collections::HashMap;
use std::rc::Rc;

use super::costs::*;
use super::distribution::{Distribution, Partitioning, Required};
use super::{Distributor, Located, skew};
use crate::optimize::join_graph::{JoinGraph, JoinStep, Key, Leaves};
use crate::optimize::join_order::JoinCosts;
use crate::plan::settings::JoinStrategy;
use crate::plan::*;

/// Makes a plan lose to any that follows `shoal.join_strategy`.
const AGAINST_THE_SETTING: f64 = 1e14;

pub struct Candidate {
    pub leaves: Leaves,
    pub rows: f64,
    cost: f64,
    pub distribution: Distribution,
    pub fused: bool,
    pinned: bool,
    one_row: bool,
    /// It holds a grouping, into which PostgreSQL carries no join's keys.
    is_grouped: bool,
    /// The price of taking one row's columns out of PostgreSQL.
    width: f64,
    pub shape: Shape,
}

pub enum Shape {
    Leaf(usize),
    Join(JoinChoice),
}

pub struct JoinChoice {
    pub sides: [Rc<Candidate>; 2],
    pub step: Rc<JoinStep>,
    /// For each side, where it is sent; none if it stays.
    pub moves: [Option<Required>; 2],
    pub build: usize,
    /// None if the sides meet where they are. One that is assigned has the moves of a hash join, for their cost.
    pub strategy: Option<JoinStrategy>,
    /// Whether the build side's keys filter the other side.
    pub filters: bool,
}

impl JoinChoice {
    pub fn applied(&self) -> Option<JoinStrategy> {
        let is_bloom_join = self.filters && self.moves[1 - self.build] == Some(Required::Replicated);
        if is_bloom_join { Some(JoinStrategy::Bloom) } else { self.strategy }
    }
}

/// As a join's strategy, `auto` means that it is left to the time when the sizes are known.
pub fn is_assigned(strategy: Option<JoinStrategy>) -> bool {
    strategy.is_some_and(|it| it.is_assigned() || it == JoinStrategy::Auto)
}

/// The share of a class's values that passes the filters from above.
#[derive(Clone, Copy)]
struct Reduction {
    class: usize,
    share: f64,
}

/// The leaves whose scans a filter on one class of keys can reach.
#[derive(Default)]
struct Reach {
    leaves: Leaves,
    /// Those with an index for it, each with its table's size.
    indexed: Vec<(usize, f64)>,
}

pub struct ClusterCosts<'a> {
    distributor: &'a Distributor<'a>,
    graph: &'a JoinGraph,
    leaves: &'a [Located],
    reach: HashMap<usize, Reach>,
}

fn column_pairs(step: &JoinStep) -> impl Iterator<Item = [&Column; 2]> + Clone {
    step.keys
        .iter()
        .filter_map(|Key { sides: [left, right], .. }| Some([left.column.as_ref()?, right.column.as_ref()?]))
}

/// Where the other side has to be, to meet one that stays partitioned as it is.
fn meeting(staying: &Partitioning, side: usize, step: &JoinStep) -> Option<Required> {
    let partner = |key: &Vec<ColumnId>| {
        column_pairs(step).find(|pair| key.contains(&pair[side].id)).map(|pair| pair[1 - side].clone())
    };
    let keys = staying.hashed_keys().find_map(|keys| keys.iter().map(partner).collect())?;
    Some(Required::Hashed { buckets: staying.buckets.clone(), keys })
}

/// The distribution of a join's result, if sides distributed like this can be joined where they are.
fn joined(sides: [&Distribution; 2], step: &JoinStep) -> Option<Distribution> {
    use Distribution::*;
    let pairs = || column_pairs(step).map(|pair| pair.map(|column| column.id));
    let mut result = match sides {
        [Anywhere, Anywhere] => return Some(Anywhere),
        [Anywhere | Single, Anywhere | Single] => return Some(Single),
        [Anywhere | Replicated, Anywhere | Replicated] => return Some(Replicated),
        [Partitioned(left), Anywhere | Replicated] if step.kind.allows_copies_of(RIGHT) => left.clone(),
        [Anywhere | Replicated, Partitioned(right)] if step.kind.allows_copies_of(LEFT) => right.clone(),
        [Partitioned(left), Partitioned(right)] if left.meets(right, &pairs().collect::<Vec<_>>()) => left.clone(),
        _ => return None,
    };
    // The columns of a side that is padded with NULLs no longer tell where a row is.
    match (step.kind, sides) {
        (JoinKind::Full, _) => result.rules.clear(),
        (JoinKind::Inner, [Partitioned(_), Partitioned(right)]) => result.rules.extend_from_slice(&right.rules),
        _ => {}
    }
    Some(Partitioned(result).with_keys(|key| {
        let equal = pairs().filter(|pair| step.kind == JoinKind::Inner && pair.iter().any(|it| key.contains(it)));
        key.iter().copied().chain(equal.flatten()).collect()
    }))
}

impl<'a> ClusterCosts<'a> {
    pub fn new(distributor: &'a Distributor<'a>, graph: &'a JoinGraph, leaves: &'a [Located]) -> Self {
        let mut reach = HashMap::<_, Reach>::new();
        for (class, side) in
            graph.key_sides().filter(|(_, side)| side.estimate.filterable && side.leaves.is_power_of_two())
        {
            let reach = reach.entry(class).or_default();
            let index = side
                .estimate
                .origin
                .as_ref()
                .filter(|(table, at)| table.columns[*at].indexed && reach.leaves & side.leaves == 0);
            reach
                .indexed
                .extend(index.map(|(table, _)| (side.leaves.trailing_zeros() as usize, table.statistics.rows)));
            reach.leaves |= side.leaves;
        }
        Self { distributor, graph, leaves, reach }
    }

    /// Each way to bring two sides together, with the strategy that it is an instance of.
    fn movements(&self, sides: [&Candidate; 2], step: &JoinStep) -> Vec<([Option<Required>; 2], Option<JoinStrategy>)> {
        let gather = ([Some(Required::Single), Some(Required::Single)], Some(JoinStrategy::ToDestination));
        if sides.iter().any(|side| side.pinned) {
            return vec![gather];
        }
        if joined(sides.map(|side| &side.distribution), step).is_some() {
            return vec![([None, None], None)];
        }
        let (mut ways, forced) = (vec![gather], self.distributor.settings.join_strategy);
        let is_skewed = |side: usize| {
            let keys = step.keys.iter().map(|key| &key.sides[side].estimate);
            forced == JoinStrategy::Auto && skew::is_skewed(keys, sides[side].rows, self.distributor.workers.len())
        };
        for (staying, partitioning) in
            (0..).zip(sides).filter_map(|(at, side)| Some((at, side.distribution.partitioning()?)))
        {
            let only_other = |required| if staying == LEFT { [None, Some(required)] } else { [Some(required), None] };
            ways.extend(
                step.kind
                    .allows_copies_of(1 - staying)
                    .then(|| (only_other(Required::Replicated), Some(JoinStrategy::Broadcast))),
            );
            let meeting =
                meeting(partitioning, staying, step).filter(|_| !is_skewed(1 - staying) && !is_skewed(staying));
            ways.extend(meeting.map(|required| (only_other(required), Some(JoinStrategy::Hash))));
        }
        if column_pairs(step).next().is_some() && !self.distributor.workers.is_empty() {
            let hashed =
                |side: usize| Some(self.distributor.grouped_by(column_pairs(step).map(|pair| pair[side].clone())));
            let strategy = match forced {
                _ if forced.is_assigned() => forced,
                _ if is_skewed(LEFT) || is_skewed(RIGHT) => JoinStrategy::Auto,
                _ => JoinStrategy::Hash,
            };
            ways.push(([hashed(LEFT), hashed(RIGHT)], Some(strategy)));
        }
        ways
    }

    fn penalty(&self, choice: &JoinChoice) -> f64 {
        let settings = self.distributor.settings;
        let follows = match (settings.join_strategy, choice.applied()) {
            (JoinStrategy::Auto, _) | (_, None) => true,
            (JoinStrategy::Bloom, Some(JoinStrategy::Hash)) => !settings.bloom,
            (forced, Some(applied)) => forced == applied,
        };
        if follows { 0.0 } else { AGAINST_THE_SETTING }
    }

    fn rows_under(&self, candidate: &Candidate, reductions: &[Reduction]) -> f64 {
        let reaches = |reduction: &&Reduction| self.reach[&reduction.class].leaves & candidate.leaves != 0;
        reductions.iter().filter(reaches).fold(candidate.rows, |rows, reduction| rows * reduction.share).max(1.0)
    }

    fn cost_under(&self, candidate: &Candidate, reductions: &[Reduction]) -> f64 {
        if reductions.iter().all(|reduction| self.reach[&reduction.class].leaves & candidate.leaves == 0) {
            return candidate.cost;
        }
        match &candidate.shape {
            Shape::Join(choice) => self.join_cost(candidate, choice, reductions),
            Shape::Leaf(at) => {
                let Located { cost, scan_cost, .. } = self.leaves[*at];
                let look_ups = reductions.iter().flat_map(|reduction| {
                    let indexed = self.reach[&reduction.class].indexed.iter().filter(|(leaf, _)| leaf == at);
                    indexed.map(|(_, rows)| rows * reduction.share * LOOK_UP_ROW)
                });
                look_ups.fold(scan_cost, f64::min)
                    + (cost - scan_cost) * self.rows_under(candidate, reductions) / candidate.rows
            }
        }
    }

    fn join_cost(&self, result: &Candidate, choice: &JoinChoice, reductions: &[Reduction]) -> f64 {
        let JoinChoice { sides, step, moves, build, .. } = choice;
        let (build, probe) = (*build, 1 - build);
        let build_rows = self.rows_under(&sides[build], reductions);
        let mut on_probe = reductions.to_vec();
        // Inside one statement, PostgreSQL gets the same effect from a nested loop over an index.
        let narrows = choice.filters || (result.fused && !step.kind.keeps_unmatched(probe) && !sides[probe].is_grouped);
        for key in step.keys.iter().filter(|key| narrows && !key.nulls_match && self.reach.contains_key(&key.class)) {
            let (own, other) = (&key.sides[build].estimate, &key.sides[probe].estimate);
            let share = (own.distinct_in(build_rows) / own.domain.max(other.domain)).min(1.0);
            match on_probe.iter_mut().find(|known| known.class == key.class) {
                Some(known) => known.share = known.share.min(share),
                None => on_probe.push(Reduction { class: key.class, share }),
            }
        }
        let probe_rows = self.rows_under(&sides[probe], &on_probe);

        let workers = self.distributor.workers.len() as f64;
        let tasks = result
            .distribution
            .partitioning()
            .map_or(1.0, |it| if result.fused { it.buckets.len() as f64 } else { workers });
        let mut cost = self.penalty(choice) + self.rows_under(result, reductions) * JOINED_ROW;
        cost += build_rows * FILTER_KEY * f64::from(choice.filters);
        let (per_build, per_probe, per_pair) = match result.fused {
            true => (POSTGRES_BUILD_ROW, POSTGRES_PROBE_ROW, POSTGRES_PAIR),
            false => (native_build_row(build_rows), NATIVE_PROBE_ROW, NATIVE_PAIR),
        };
        for (side, rows, under, per_row) in
            [(build, build_rows, reductions, per_build), (probe, probe_rows, &on_probe, per_probe)]
        {
            let (input, row) = (&sides[side], EXTRACT_ROW + sides[side].width);
            let extraction =
                if input.fused && (!result.fused || moves[side].is_some()) { START + rows * row } else { 0.0 };
            let produce = self.cost_under(input, under) + extraction;
            let send = rows * row * SENDING_SHARE;
            cost += match &moves[side] {
                Some(required) if input.distribution.satisfies(required) => produce + rows * per_row,
                Some(Required::Replicated) if side == probe && choice.filters => {
                    START + produce + send + rows * (per_row + workers * BLOOM_PROBE)
                }
                Some(Required::Replicated) => START + produce + (send + rows * per_row) * tasks,
                // The coordinator works alone, while the workers would share.
                Some(Required::Single) => START + produce + (send + rows * per_row) * (workers + 1.0),
                Some(_) => START + produce + send + rows * per_row,
                None if input.distribution.is_copied() => (produce + rows * per_row) * tasks,
                None => produce + rows * per_row,
            };
        }
        if step.keys.is_empty() { cost + build_rows * probe_rows * per_pair } else { cost }
    }
}

impl JoinCosts for ClusterCosts<'_> {
    type Candidate = Candidate;

    fn leaf(&self, at: usize) -> Candidate {
        let Located { plan, estimate, distribution, fused, pinned, cost, .. } = &self.leaves[at];
        Candidate {
            leaves: 1 << at,
            rows: estimate.rows,
            cost: *cost,
            distribution: distribution.clone(),
            fused: *fused,
            pinned: *pinned,
            one_row: plan.is_one_row(),
            is_grouped: plan.contains(&|op| matches!(op, Op::Aggregate(aggregate) if !aggregate.keys.is_empty())),
            width: extract_columns(&plan.columns()),
            shape: Shape::Leaf(at),
        }
    }

    fn joins(&self, sides: [&Rc<Candidate>; 2], step: &Rc<JoinStep>, rows: f64) -> Vec<Candidate> {
        let (settings, [left, right]) = (self.distributor.settings, sides);
        let pinned = left.pinned || right.pinned;
        let has_filter_keys =
            step.keys.iter().any(|key| !key.nulls_match && key.sides.iter().all(|side| side.column.is_some()));
        let mut candidates = Vec::new();
        for (moves, strategy) in self.movements([left, right], step) {
            let arrives =
                |side: usize| moves[side].as_ref().map_or_else(|| sides[side].distribution.clone(), Required::provides);
            let Some(distribution) = joined([&arrives(LEFT), &arrives(RIGHT)], step) else { continue };
            let stays_fused = |side: usize| match &moves[side] {
                Some(required) if !sides[side].distribution.satisfies(required) => {
                    *required == Required::Replicated && sides[side].one_row
                }
                _ => sides[side].fused,
            };
            let is_assigned = is_assigned(strategy);
            let fused = settings.pushdown && !is_assigned && stays_fused(LEFT) && stays_fused(RIGHT);
            let with_build = |build: usize, fused: bool| {
                let filters =
                    settings.bloom && has_filter_keys && !fused && !pinned && !step.kind.keeps_unmatched(1 - build);
                let choice = JoinChoice {
                    sides: sides.map(Rc::clone),
                    step: step.clone(),
                    moves: moves.clone(),
                    build,
                    filters,
                    strategy,
                };
                let width = left.width + if step.kind.shows_right() { right.width } else { 0.0 };
                let (leaves, distribution) = (
                    left.leaves | right.leaves,
                    if is_assigned { self.distributor.anyhow_partitioned() } else { distribution.clone() },
                );
                let result = Candidate {
                    leaves,
                    rows,
                    cost: 0.0,
                    distribution,
                    fused,
                    pinned,
                    one_row: false,
                    is_grouped: left.is_grouped || right.is_grouped,
                    width,
                    shape: Shape::Leaf(0),
                };
                Candidate { cost: self.join_cost(&result, &choice, &[]), shape: Shape::Join(choice), ..result }
            };
            let ways = [RIGHT, LEFT].map(|build| with_build(build, fused));
            candidates.extend(ways.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost)));
            // In two statements, the first one's keys do get into the groups of the second.
            let apart = [RIGHT, LEFT].into_iter().filter(|build| fused && sides[1 - build].is_grouped);
            let is_filtered = |it: &Candidate| matches!(&it.shape, Shape::Join(choice) if choice.filters);
            candidates.extend(apart.map(|build| with_build(build, false)).filter(is_filtered));
        }
        candidates
    }

    fn corrected(&self, set: Leaves, estimate: f64) -> Option<f64> {
        self.distributor.corrected(Some(self.graph.signature(set)), estimate)
    }

    fn cost(candidate: &Candidate) -> f64 {
        // Whatever comes next has to take the rows out of PostgreSQL, or most of them.
        candidate.cost + if candidate.fused { candidate.rows * EXTRACT_ROW } else { 0.0 }
    }

    fn rows(candidate: &Candidate) -> f64 {
        candidate.rows
    }

    fn interchangeable(first: &Candidate, second: &Candidate) -> bool {
        first.fused == second.fused && first.distribution == second.distribution
    }
}
