//! Plans a join whose units are assigned while the query runs.

use itertools::Itertools;

use super::costs::extract_columns;
use super::distribution::{Distribution, Required};
use super::join_costs::JoinChoice;
use super::key_filters::push_key_filters;
use super::{Distributor, Located, skew};
use crate::plan::assignment::{AssignedInput, Assigning, AssignmentId};
use crate::plan::settings::{Examination, JoinStrategy};
use crate::plan::*;

const LEAST_BUCKETS: usize = 240;
/// Up to so many rows are counted rather than sampled.
const CHEAPLY_COUNTED_ROWS: f64 = 200_000.0;
/// The price of the columns of an ordinary row.
const ORDINARY_WIDTH: f64 = 150.0;

/// Rows that lie as an assignment has put them.
#[derive(Clone)]
pub struct Assigned {
    id: AssignmentId,
    /// For each key, the columns that hold it.
    keys: Vec<Vec<ColumnId>>,
}

/// Whether it has all rows of one table, so that its estimate is as good as the statistics.
fn is_whole_table(plan: &Plan) -> bool {
    !plan.contains(&|op| !matches!(op, Op::Scan(_) | Op::Project(_)))
}

impl Distributor<'_> {
    pub(super) fn anyhow_partitioned(&self) -> Distribution {
        Required::Hashed { buckets: self.all_workers().into(), keys: Vec::new() }.provides()
    }

    /// The cheapest examination that can be trusted. `is_collected` if its rows are all taken in anyway.
    fn examination(&self, input: &Located, keys: &[Column], is_collected: bool, was_planned: bool) -> Examination {
        let has_statistics = matches!(keys, [key] if input.estimate.of_expr(&key.expr()).statistics().is_some());
        match self.settings.skew_examination {
            Some(chosen) => chosen,
            None if has_statistics && is_whole_table(&input.plan) => Examination::Statistics,
            None if is_collected => Examination::Scan,
            None if was_planned && has_statistics => Examination::Statistics,
            None if input.estimate.rows <= CHEAPLY_COUNTED_ROWS => Examination::Scan,
            None => Examination::Sample,
        }
    }

    /// The side whose assignment the join can take part in, with the join's keys put in that one's order.
    fn shared_assignment(
        sides: &[Located; 2],
        pairs: &[[Column; 2]],
    ) -> Option<(usize, AssignmentId, Vec<[Column; 2]>)> {
        [LEFT, RIGHT].into_iter().find_map(|side| {
            let Assigned { id, keys } = sides[side].assigned.as_ref()?;
            let pairs = keys.iter().map(|key| pairs.iter().find(|pair| key.contains(&pair[side].id)).cloned());
            Some((side, *id, pairs.collect::<Option<_>>()?))
        })
    }

    /// Puts exchanges on both sides, or on one if the other already lies by these keys.
    /// `was_planned` if the choice has a strategy of its own, which only other sizes would change.
    pub(super) fn assign_sides(
        &mut self,
        sides: &mut [Located; 2],
        choice: &JoinChoice,
        join: &mut Join,
        was_planned: bool,
    ) -> Option<Assigned> {
        let pairs = |strict: bool| {
            let keys = choice.step.keys.iter().filter(move |key| !strict || !key.nulls_match);
            keys.filter_map(|key| Some([key.sides[LEFT].column.clone()?, key.sides[RIGHT].column.clone()?]))
                .collect_vec()
        };
        let (strict, mut pairs, build) = (pairs(true), pairs(false), choice.build);
        let is_shareable = strict.len() == pairs.len() && !join.on.iter().any(Expr::is_volatile);
        let shared = Self::shared_assignment(sides, &pairs).filter(|_| is_shareable);
        let (lying, id) = shared.as_ref().map_or((None, self.assignments.len()), |(side, id, _)| (Some(*side), *id));
        if let Some((side, _, ordered)) = shared {
            pairs = ordered;
            self.assignments[id].inputs.iter_mut().for_each(|it| it.may_split &= join.kind.allows_copies_of(1 - side));
        } else {
            // With a multiple of the shard count, a bucket of a table that is hashed by the key is on one shard.
            let parts = sides[1 - build].distribution.partitioning().map_or(1, |it| it.buckets.len());
            let buckets = LEAST_BUCKETS.max(8 * self.workers.len()).next_multiple_of(parts);
            self.assignments.push(Assigning {
                strategy: self.settings.join_strategy,
                buckets,
                inputs: Vec::new(),
                build,
            });
            join.assignment = Some(id);
        }
        let of = |pairs: &[[Column; 2]], side: usize| pairs.iter().map(|pair| pair[side].clone()).collect_vec();

        // The probe side's scans may be examined before anything is assigned, so they get their filter from the senders.
        let (filter, mut is_collected) = (self.filters.get(), false);
        if choice.filters
            && lying != Some(build)
            && self.settings.pushdown
            && push_key_filters(&mut sides[1 - build].plan, &of(&strict, 1 - build), filter)
        {
            self.filters.set(filter + 1);
            is_collected = true;
        }
        for side in [LEFT, RIGHT].into_iter().filter(|side| lying != Some(*side)) {
            let (mut input, keys) = (sides[side].take(), of(&pairs, side));
            let (senders, is_collected) = (self.senders_of(&input.distribution), is_collected && side == build);
            let expected = skew::expected(&input, &keys, &senders, self.assignments[id].buckets);
            let described = AssignedInput {
                examination: self.examination(&input, &keys, is_collected, was_planned && side != build),
                may_split: join.kind.allows_copies_of(1 - side),
                width: (extract_columns(&input.plan.columns()) / ORDINARY_WIDTH).max(0.2),
                expected_rows: expected.iter().map(|(sender, census)| (*sender, census.rows())).collect(),
                expected,
            };
            if is_collected {
                input.plan = input.plan.then(Op::Publish { filter, keys: of(&strict, side) });
            }
            let strict = of(&strict, side).into_iter().filter(|column| keys.contains(column)).collect();
            let routing = Routing::Assigned { id, input: self.assignments[id].inputs.len(), keys, strict };
            self.assignments[id].inputs.push(described);
            sides[side] = Located { distribution: self.anyhow_partitioned(), ..self.exchange(input, senders, routing) };
        }
        // Where the probe side is expected to stay, a Bloom filter would save nothing.
        if let Op::Exchange(Exchange { route, .. }) = &mut sides[1 - build].plan.op
            && choice.filters
            && choice.moves[1 - build].is_some()
            && lying != Some(1 - build)
        {
            let filter = self.filters.replace(self.filters.get() + 1);
            route.bloom = Some((filter, of(&strict, 1 - build)));
            sides[build].plan =
                std::mem::take(&mut sides[build].plan).then(Op::Publish { filter, keys: of(&strict, build) });
        }
        // A side that is padded with NULLs no longer tells a row's unit.
        let telling = match join.kind {
            JoinKind::Inner => 2,
            JoinKind::Full => return None,
            _ => 1,
        };
        let earlier = |at: usize| {
            lying
                .filter(|side| *side < telling)
                .and_then(|side| sides[side].assigned.as_ref())
                .map(|it| it.keys[at].clone())
        };
        let keys = pairs
            .iter()
            .enumerate()
            .map(|(at, pair)| pair[..telling].iter().map(|it| it.id).chain(earlier(at).unwrap_or_default()).collect());
        is_shareable.then(|| Assigned { id, keys: keys.collect() })
    }

    /// Whether real sizes could call for another strategy than the planned one, at a gain that is worth looking.
    pub(super) fn is_worth_adapting(&self, sides: &[Located; 2], choice: &JoinChoice, join: &Join) -> bool {
        const LEAST_PROBED_ROWS: f64 = 50_000.0;
        let (build, probe) = (&sides[choice.build], &sides[1 - choice.build]);
        let left = sides[LEFT].plan.ids();
        // A join that a database has to run is better off beside its scans.
        let is_native = !join.on.is_empty()
            && join.on.iter().all(|it| JoinKey::of(it, &left).is_some_and(|key| key.columns().is_some()));
        let has_statistics =
            choice.step.keys.iter().all(|key| key.sides.iter().all(|side| side.estimate.statistics().is_some()));
        self.settings.join_strategy == JoinStrategy::Auto
            && self.settings.native
            && self.workers.len() > 1
            && is_native
            && choice.moves.iter().any(|it| matches!(it, Some(Required::Replicated | Required::Hashed { .. })))
            && sides.iter().all(|side| side.distribution.partitioning().is_some())
            && probe.estimate.rows >= LEAST_PROBED_ROWS
            && !(is_whole_table(&build.plan) && has_statistics)
    }
}
