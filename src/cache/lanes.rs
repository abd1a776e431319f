//! Runs a statement's plan natively on cached shards.
//!
//! A scan's chunks are shared out among *lanes*, one to a core. Each lane runs the operators above for as long as
//! they need not see each other's rows. A join builds first, and its keys then filter the other side's scans.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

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
/// The ids of a run's own filters start here, past those that tasks publish.
const FIRST_OWN_FILTER: FilterId = usize::MAX / 2;

/// Streams that together have an operator's rows.
struct Lanes {
    streams: Vec<Batches>,
    /// Those of the operator's columns that they have.
    columns: Vec<Column>,
}

/// The rows of all streams, each of which is read ahead by a task of its own once the first row is asked for.
fn gathered(streams: Vec<Batches>) -> Batches {
    let read_ahead = |mut rows: Batches| {
        let (sender, receiver) = mpsc::channel(2);
        let reader = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(batch) = rows.try_next().await?
                && sender.send(batch).await.is_ok()
            {}
            Ok(())
        }));
        let next = async |(mut receiver, reader): (mpsc::Receiver<_>, AbortOnDropHandle<Result<()>>)| match receiver
            .recv()
            .await
        {
            Some(batch) => Ok(Some((batch, (receiver, reader)))),
            None => reader.await.map_err(Error::internal)?.map(|()| None),
        };
        stream::try_unfold((receiver, reader), next).boxed()
    };
    stream::once(async move { stream::select_all(streams.into_iter().map(read_ahead)) }).flatten().boxed()
}

impl Lanes {
    fn at_most(self, count: usize) -> Self {
        let join = |mut streams: Vec<Batches>| if streams.len() == 1 { streams.remove(0) } else { gathered(streams) };
        let groups = (0..count).cycle().zip(self.streams).into_group_map();
        Self { streams: groups.into_values().map(join).collect(), ..self }
    }

    fn into_one(self) -> Batches {
        self.at_most(1).streams.remove(0)
    }

    /// Stands for them as an operator's input.
    fn leaf(&self) -> Plan {
        Plan::leaf(Op::Input { index: 0, columns: self.columns.clone(), one_row: false })
    }
}

/// The columns that an operator needs of its inputs, in order to give these.
fn needed_for(op: &Op, needed: &ColumnSet) -> ColumnSet {
    let mut used: ColumnSet = op.exprs().into_iter().flat_map(Expr::columns).collect();
    match op {
        Op::Project(_) | Op::Aggregate(_) => {}
        Op::Union { arms, .. } => used.extend(ids_of(arms.iter().flatten())),
        _ => used.extend(needed),
    }
    used
}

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
            let below = needed_for(&plan.op, &needed);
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
        let plan = Plan { op, inputs: inputs.iter().map(Lanes::leaf).collect() };
        let streams = match plan.op {
            Op::Filter(_) | Op::Project(_) | Op::Aggregate(Aggregate { phase: Phase::Partial, .. }) => {
                inputs.remove(0).streams.into_iter().map(|rows| self.executor.run(&plan, vec![rows])).try_collect()?
            }
            _ => vec![self.executor.run(&plan, inputs.into_iter().map(Lanes::into_one).collect())?],
        };
        Ok(Lanes { streams, columns: plan.columns() })
    }

    async fn join(&mut self, join: Join, mut sides: Vec<Plan>, needed: ColumnSet) -> Result<Lanes> {
        let (build, probe, left) = (join.build, 1 - join.build, sides[LEFT].ids());
        let built = self.lanes_of(std::mem::take(&mut sides[build]), needed.clone()).await?;
        let columns = built.columns.clone();
        sides[build] = built.leaf();
        let built = Arc::new(self.executor.spool(usize::MAX).fill(built.into_one()).await?);

        if !join.kind.keeps_unmatched(probe) && built.rows() <= MOST_FILTERING_ROWS {
            let strict = join.on.iter().filter_map(|it| JoinKey::of(it, &left)).filter(|key| !key.nulls_match);
            for pair in strict.filter_map(|key| key.columns()) {
                let Some(at) = columns.iter().position(|column| column == pair[build]) else { continue };
                self.filter_by(&built, at, pair[probe], &mut sides[probe], pair[build])?;
            }
        }
        let worth = self.scanned_rows(&sides[probe]) / (SCANNED_PER_BUILT * built.rows().max(1));
        let count = if join.kind.allows_copies_of(build) { worth.max(1) } else { 1 };
        let probed = self.lanes_of(std::mem::take(&mut sides[probe]), needed).await?.at_most(count);
        sides[probe] = probed.leaf();
        let plan = Plan { op: Op::Join(join), inputs: sides };
        let run = |probed| {
            let built = built.clone().replay();
            self.executor.run(&plan, if build == LEFT { vec![built, probed] } else { vec![probed, built] })
        };
        Ok(Lanes { streams: probed.streams.into_iter().map(run).try_collect()?, columns: plan.columns() })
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
