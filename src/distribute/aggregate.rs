//! Aggregation over partitioned rows: in place, up a tree, or repartitioned by its keys.

use itertools::Itertools;

use super::distribution::{Distribution, Required};
use super::skew::is_skewed;
use super::{Distributor, Located, costs};
use crate::catalog::statistics::distinct_among;
use crate::error::Result;
use crate::optimize::estimate::Estimate;
use crate::optimize::split_aggregates::{Deduplication, Split, deduplicate, split};
use crate::optimize::user_aggregates::{NativeSplit, split_natively, split_with_users};
use crate::plan::dataflow::Signature;
use crate::plan::*;

/// More groups than this are merged on all workers, and not on the way to the coordinator.
const MOST_GROUPS_IN_A_TREE: f64 = 10_000.0;
/// A partial aggregate that is expected to keep a larger share of its rows is not worth its hash table.
const LEAST_REDUCTION: f64 = 0.6;

/// How many rows are left when each part of the input is aggregated by itself.
pub(super) fn partial_rows(input: &Located, keys: &[(Column, Expr)]) -> f64 {
    let groups = input.estimate.groups(keys.iter().map(|(_, key)| key));
    let grouped = ids_of(keys.iter().filter_map(|(_, key)| key.without_relabeling().as_column()));
    match input.distribution.keeps_together(&grouped) {
        true => groups,
        false => (distinct_among(input.estimate.rows / input.parts(), groups) * input.parts()).max(groups),
    }
}

impl Distributor<'_> {
    pub(super) fn aggregate(
        &mut self,
        input: Located,
        aggregate: Aggregate,
        signature: Option<Signature>,
    ) -> Result<Located> {
        if aggregate.phase == Phase::Partial {
            return Ok(input.partially_aggregated(aggregate));
        }
        if input.distribution.partitioning().is_some()
            && let Some(native) = split_natively(&aggregate, self.factory)
        {
            return Ok(self.aggregate_natively(input, native));
        }
        let key_exprs = || aggregate.keys.iter().map(|(_, key)| key);
        let grouped = ids_of(key_exprs().filter_map(|key| key.without_relabeling().as_column()));
        let Some(partitioning) =
            input.distribution.partitioning().filter(|_| !input.distribution.keeps_together(&grouped))
        else {
            return Ok(input.then(Op::Aggregate(aggregate)));
        };
        let (parts, groups) = (partitioning.buckets.len() as f64, input.estimate.groups(key_exprs()));
        let groups = self.corrected(signature, groups).unwrap_or(groups);
        if let Some(deduplication) = deduplicate(&aggregate, self.factory) {
            return self.aggregate_twice(input, deduplication);
        }
        let keys = aggregate.keys.iter().map(|(key, _)| key.clone()).collect_vec();
        let repartitions = groups > MOST_GROUPS_IN_A_TREE && self.grouped_by(keys.clone()) != Required::Single;
        // A hot group would otherwise meet on one worker.
        let is_skewed = is_skewed(
            &key_exprs().map(|key| input.estimate.of_expr(key)).collect_vec(),
            input.estimate.rows,
            self.workers.len(),
        );
        let reduces = !repartitions || is_skewed || groups * parts < input.estimate.rows * LEAST_REDUCTION;
        let passed = keys.iter().map(Column::passed).collect_vec();
        let split = if self.settings.has_read_only_workers { split } else { split_with_users };
        let Some(Split { states, derived, merges, results }) =
            split(&aggregate.calls, self.factory).filter(|_| reduces)
        else {
            let with_keys = input.extend(aggregate.keys);
            return Ok(self.group(with_keys, keys).then(Op::Aggregate(Aggregate { keys: passed, ..aggregate })));
        };

        let merge = |phase| Op::Aggregate(Aggregate { keys: passed.clone(), calls: merges.clone(), phase });
        let partial = input
            .partially_aggregated(Aggregate { keys: aggregate.keys, calls: states, phase: Phase::Partial })
            .extend(derived);
        let estimate = Estimate { rows: groups, ..partial.estimate.clone() };
        let gathered = match repartitions {
            true => self.require(partial, &self.grouped_by(keys)),
            false => self.merge_in_tree(partial, merge(Phase::Merge), groups),
        };
        Ok(Located { estimate, ..gathered.then(merge(Phase::Final)) }.extend(results))
    }

    fn aggregate_natively(&self, input: Located, NativeSplit { inputs, keys, split, finals }: NativeSplit) -> Located {
        let (groups, passed) = (
            input.estimate.groups(keys.iter().map(|(_, key)| key)),
            keys.iter().map(|(key, _)| key.passed()).collect_vec(),
        );
        let input = Located { fused: false, ..input.extend(inputs) };
        let partial = input.partially_aggregated(Aggregate { keys, calls: split.states, phase: Phase::Partial });
        let merge = |calls, phase| Op::Aggregate(Aggregate { keys: passed.clone(), calls, phase });
        let gathered = match groups > MOST_GROUPS_IN_A_TREE {
            true => self.group(partial, passed.iter().map(|(key, _)| key.clone()).collect()),
            false => self.merge_in_tree(partial, merge(split.merges, Phase::Merge), groups),
        };
        gathered.then(merge(finals, Phase::Final)).extend(split.results)
    }

    /// Each node merges what so many others send, until the coordinator can take the rest.
    fn merge_in_tree(&self, mut states: Located, merge: Op, groups: f64) -> Located {
        let merged = |states: Located, nodes: usize| {
            let rows = states.estimate.rows.min(groups * nodes as f64);
            let mut merged = states.then(merge.clone());
            merged.estimate.rows = rows;
            merged
        };
        let (fan_in, mut nodes) = (self.settings.aggregate_fan_in, self.all_workers());
        // A worker's own shards are merged first, unless that would take a trip through its database.
        let cheaply = self.settings.native && merge.exprs().iter().all(|expr| expr.ty().has_native_equality());
        if states.fused && cheaply {
            states = Located { fused: false, ..merged(states, nodes.len()) };
        }
        loop {
            let parents = nodes.iter().copied().step_by(fan_in).collect_vec();
            states = self.exchange(states, std::mem::replace(&mut nodes, parents), Routing::Tree { fan_in });
            if nodes.len() == 1 {
                return Located { distribution: Distribution::Single, ..states };
            }
            states = merged(states, nodes.len());
        }
    }

    fn aggregate_twice(
        &mut self,
        mut input: Located,
        Deduplication { copies, first, second, results }: Deduplication,
    ) -> Result<Located> {
        if let Some(copies) = copies {
            let copies = self.locate(copies)?;
            input.estimate.rows *= copies.estimate.rows;
            input.signature = None;
            input.plan = input.plan.join(JoinKind::Inner, copies.plan, Vec::new());
        }
        let distinct = self.aggregate(input, first, None)?;
        Ok(self.aggregate(distinct, second, None)?.extend(results))
    }
}

impl Located {
    fn partially_aggregated(self, aggregate: Aggregate) -> Self {
        let rows = partial_rows(&self, &aggregate.keys).max(if aggregate.keys.is_empty() { self.parts() } else { 1.0 });
        let mut partial = self.then(Op::Aggregate(aggregate));
        partial.estimate.rows = rows;
        Self { cost: partial.cost + rows * costs::POSTGRES_BUILD_ROW, ..partial }
    }

    /// Adds columns, as [`Plan::extend`] does.
    fn extend(self, items: Vec<(Column, Expr)>) -> Self {
        self.plan.extension(items).into_iter().fold(self, |located, items| located.then(Op::Project(items)))
    }
}
