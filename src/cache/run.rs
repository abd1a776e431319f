//! Runs a statement's plan natively on cached shards.
//!
//! A scan's chunks are shared out among lanes. Each runs the operators above by itself, with the rows dealt out anew
//! where those have keys. A join builds first, and its keys then filter the other side's scans.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::future::{BoxFuture, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::lanes::{Lanes, gathered};
use super::scan::{ScanCounts, Scanner};
use super::{Entry, KeySet};
use crate::distribute::push_key_filters;
use crate::error::{Error, Result};
use crate::native::spool::Spool;
use crate::native::{Batches, Executor};
use crate::plan::*;

const MOST_FILTERING_ROWS: usize = 4_000_000;
/// Each lane builds a join's table for itself, which pays if it scans so many rows for each one there.
const SCANNED_PER_BUILT: usize = 32;
/// Dealing rows out by their keys costs about as much as a second lane gains.
const FEWEST_LANES_BY_KEYS: usize = 3;
/// The ids of a run's own filters start here, past those that tasks publish.
const FIRST_OWN_FILTER: FilterId = usize::MAX / 2;

/// One run of a plan, on the rows of all its entries together.
pub struct Run {
    pub executor: Executor,
    pub entries: Vec<Arc<Entry>>,
    /// By the filter and the key that they are of. A scan does without those that are missing.
    pub key_sets: HashMap<(FilterId, usize), Arc<KeySet>>,
    /// The rows of the plan's `Input` leaves.
    pub inputs: Vec<Vec<RecordBatch>>,
    /// With one, rows keep the order in which they are stored.
    pub lanes: usize,
    pub counts: Arc<ScanCounts>,
}

impl Run {
    pub fn rows(mut self, plan: Plan) -> Batches {
        let start = async move {
            let needed = plan.ids();
            Ok::<_, Error>(gathered(self.lanes_of(plan, needed).await?.streams))
        };
        gathered(vec![stream::once(start).try_flatten().boxed()])
    }

    fn entries_of(&self, scan: &Scan) -> Vec<Arc<Entry>> {
        let storage = scan.table.shards.as_ref().map(|shards| shards.storage);
        let is_read = |entry: &&Arc<Entry>| {
            let (own, shard) = entry.content.id;
            storage == Some(own) && scan.wants(shard)
        };
        self.entries.iter().filter(is_read).cloned().collect()
    }

    fn scanned_rows(&self, plan: &Plan) -> usize {
        match &plan.op {
            Op::Scan(scan) => self.entries_of(scan).iter().map(|entry| entry.rows).sum(),
            _ => plan.inputs.iter().map(|input| self.scanned_rows(input)).sum(),
        }
    }

    fn lanes_of(&mut self, plan: Plan, needed: ColumnSet) -> BoxFuture<'_, Result<Lanes>> {
        let lanes = async move {
            let below = plan.op.needs(&needed);
            match (&plan.op, &plan.inputs[..]) {
                (Op::Scan(scan), _) => self.scan(scan, &[], &needed),
                (Op::Filter(conditions), [Plan { op: Op::Scan(scan), .. }]) => self.scan(scan, conditions, &needed),
                (Op::Input { index, columns, .. }, _) => {
                    let rows = stream::iter(self.inputs[*index].clone()).map(Ok).boxed();
                    Ok(Lanes { streams: vec![rows], columns: columns.clone() })
                }
                (Op::Join(join), _) => self.join(join.clone(), plan.inputs, below).await,
                _ => {
                    let mut inputs = Vec::new();
                    for input in plan.inputs {
                        inputs.push(self.lanes_of(input, below.clone()).await?);
                    }
                    self.operator(plan.op, inputs)
                }
            }
        };
        lanes.boxed()
    }

    fn scan(&self, scan: &Scan, conditions: &[Expr], needed: &ColumnSet) -> Result<Lanes> {
        let key_set = |filter: &KeyFilter| {
            let (column, _) = scan.columns.iter().find(|(_, at)| *at == filter.column)?;
            Some((column.clone(), self.key_sets.get(&(filter.filter, filter.key))?.clone()))
        };
        let key_sets = scan.key_filters.iter().filter_map(key_set).collect();
        let columns = scan.columns.iter().map(|(it, _)| it.clone()).filter(|it| needed.contains(&it.id)).collect_vec();
        let scanner = Scanner::new((scan, conditions), key_sets, &columns, self.entries_of(scan), self.counts.clone())?;
        Ok(Lanes { streams: scanner.lanes(self.lanes), columns })
    }

    fn operator(&self, op: Op, mut inputs: Vec<Lanes>) -> Result<Lanes> {
        let count = inputs.first().map_or(1, |input| input.streams.len());
        match &op {
            Op::Filter(_) | Op::Project(_) | Op::Aggregate(Aggregate { phase: Phase::Partial, .. }) => {
                return self.in_each(op, inputs.remove(0));
            }
            Op::Aggregate(Aggregate { keys, .. }) if count >= FEWEST_LANES_BY_KEYS => {
                let keys = keys.iter().filter_map(|(_, key)| key.without_relabeling().as_column()).collect_vec();
                if !keys.is_empty() {
                    let input = inputs.remove(0).by_keys(&keys, count)?;
                    return self.in_each(op, input);
                }
            }
            // Each lane keeps its own first rows.
            Op::Sort(sort) if count > 1 && sort.offset.is_none() && sort.limit.is_some() && !sort.with_ties => {
                inputs = vec![self.in_each(op.clone(), inputs.remove(0))?];
            }
            _ => {}
        }
        let plan = Plan { op, inputs: inputs.iter().map(Lanes::leaf).collect() };
        let rows = self.executor.run(&plan, inputs.into_iter().map(Lanes::into_one).collect())?;
        Ok(Lanes { streams: vec![rows], columns: plan.columns() })
    }

    fn in_each(&self, op: Op, input: Lanes) -> Result<Lanes> {
        let plan = input.leaf().then(op);
        let streams = input.streams.into_iter().map(|rows| self.executor.run(&plan, vec![rows])).try_collect()?;
        Ok(Lanes { streams, columns: plan.columns() })
    }

    async fn join(&mut self, join: Join, mut sides: Vec<Plan>, needed: ColumnSet) -> Result<Lanes> {
        let (build, probe, left) = (join.build, 1 - join.build, sides[LEFT].ids());
        let built = self.lanes_of(std::mem::take(&mut sides[build]), needed.clone()).await?;
        let columns = built.columns.clone();
        sides[build] = built.leaf();
        let built = Arc::new(self.executor.spool(usize::MAX).fill(built.into_one()).await?);

        let strict = join.on.iter().filter_map(|it| JoinKey::of(it, &left)).filter(|key| !key.nulls_match);
        let pairs = strict.filter_map(|key| key.columns()).collect_vec();
        if !join.kind.keeps_unmatched(probe) && built.rows() <= MOST_FILTERING_ROWS {
            for pair in &pairs {
                let Some(at) = columns.iter().position(|column| column == pair[build]) else { continue };
                self.filter_by(&built, at, pair[probe], &mut sides[probe], pair[build])?;
            }
        }
        let worth = self.scanned_rows(&sides[probe]) / (SCANNED_PER_BUILT * built.rows().max(1));
        let copies = if join.kind.allows_copies_of(build) { worth.max(1) } else { 1 };
        let probed = self.lanes_of(std::mem::take(&mut sides[probe]), needed).await?;
        let (count, keys) = (probed.streams.len(), |side: usize| pairs.iter().map(|pair| pair[side]).collect_vec());
        let (built, probed) = if copies < count && count >= FEWEST_LANES_BY_KEYS && !pairs.is_empty() {
            let whole = Lanes { streams: vec![built.replay()], columns };
            let parts = whole.by_keys(&keys(build), count)?.streams.into_iter();
            // A join that has all its rows at hand never keeps another lane from getting its own.
            let parts = try_join_all(parts.map(|rows| self.executor.spool(usize::MAX).fill(rows))).await?;
            (parts.into_iter().map(Spool::drain).collect_vec(), probed.by_keys(&keys(probe), count)?)
        } else {
            ((0..copies.min(count)).map(|_| built.clone().replay()).collect(), probed.at_most(copies))
        };
        sides[probe] = probed.leaf();
        let plan = Plan { op: Op::Join(join), inputs: sides };
        let run = |(built, probed)| {
            self.executor.run(&plan, if build == LEFT { vec![built, probed] } else { vec![probed, built] })
        };
        Ok(Lanes { streams: built.into_iter().zip(probed.streams).map(run).try_collect()?, columns: plan.columns() })
    }

    /// Restricts the scans that a plan's column comes from to the values of a key, which is at this position.
    fn filter_by(&mut self, built: &Spool, at: usize, column: &Column, plan: &mut Plan, key: &Column) -> Result<()> {
        let id = FIRST_OWN_FILTER + self.key_sets.len();
        if push_key_filters(plan, std::slice::from_ref(column), id) {
            let keys: Vec<_> = built.iter().map_ok(|batch| batch.column(at).clone()).try_collect()?;
            self.key_sets.insert((id, 0), Arc::new(KeySet::new(&keys, key.ty.kind())?));
        }
        Ok(())
    }
}
