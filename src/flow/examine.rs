//! A sender's part in an assigned join: it counts its rows by unit, and then routes them as the coordinator says.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::filter::KeyColumns;
use super::protocol::Report;
use super::statement;
use super::task::Task;
use crate::distribute::HOT_SHARE;
use crate::error::Result;
use crate::native::Batches;
use crate::plan::assignment::*;
use crate::plan::settings::Examination;
use crate::plan::*;
use crate::types::key::bucket_of;

const SAMPLED_ROWS: f64 = 16_000.0;
/// Hot values are looked for among so many rows of each batch.
const WATCHED_ROWS: usize = 512;
const MOST_WATCHED_VALUES: usize = 50_000;
/// A value that was met less often may seem hot by chance.
const LEAST_SIGHTINGS: usize = 8;

/// Where a sender's keys are among its columns.
pub struct Keys {
    all: KeyColumns,
    /// The positions of those in which a NULL matches nothing.
    strict: Vec<usize>,
}

impl Keys {
    pub fn new(keys: &[Column], strict: &[Column], columns: &[Column]) -> Result<Self> {
        Ok(Self {
            all: KeyColumns::new(keys, columns)?,
            strict: columns.iter().positions(|it| strict.contains(it)).collect(),
        })
    }

    /// Each row's hash, or none if it can match nothing.
    fn hashes(&self, batch: &RecordBatch) -> Result<impl Iterator<Item = Option<u64>>> {
        let nulls = self.strict.iter().filter_map(|at| batch.column(*at).nulls()).collect_vec();
        let hashes = self.all.hashes(batch)?.into_iter().enumerate();
        Ok(hashes.map(move |(row, hash)| nulls.iter().all(|nulls| nulls.is_valid(row)).then_some(hash)))
    }
}

struct Counter {
    census: Census,
    /// For some values, how often each was met, and for how many rows that stands.
    watched: HashMap<u64, (usize, f64)>,
}

impl Counter {
    fn new(buckets: usize) -> Self {
        Self { census: Census { buckets: vec![0.0; buckets], ..Census::default() }, watched: HashMap::new() }
    }

    fn count(&mut self, batch: &RecordBatch, keys: &Keys) -> Result<()> {
        let (stride, buckets) = (batch.num_rows().div_ceil(WATCHED_ROWS).max(1), self.census.buckets.len());
        // A fixed stride would fall in with data that repeats.
        let mut next = rand::random_range(0..stride);
        for (row, hash) in keys.hashes(batch)?.enumerate() {
            *hash.map_or(&mut self.census.nulls, |hash| &mut self.census.buckets[bucket_of(hash, buckets)]) += 1.0;
            if row == next {
                next = (row / stride + 1) * stride + rand::random_range(0..stride);
                let Some((sightings, rows)) = hash.map(|hash| self.watched.entry(hash).or_default()) else { continue };
                (*sightings, *rows) = (*sightings + 1, *rows + stride as f64);
            }
        }
        if self.watched.len() > MOST_WATCHED_VALUES {
            let least = self.census.rows() * HOT_SHARE / 10.0;
            self.watched.retain(|_, (_, rows)| *rows >= least);
        }
        Ok(())
    }

    fn finish(mut self) -> Census {
        let (least, buckets) = (self.census.rows() * HOT_SHARE, self.census.buckets.len());
        for (hash, (_, rows)) in self.watched.into_iter().filter(|(_, it)| it.0 >= LEAST_SIGHTINGS && it.1 >= least) {
            let bucket = &mut self.census.buckets[bucket_of(hash, buckets)];
            self.census.hot.insert(hash, rows.min(*bucket));
            *bucket = (*bucket - rows).max(0.0);
        }
        self.census
    }
}

/// The task's statement on a random share of its table's blocks, if it reads no more than one table. Gives that share.
fn sampled(mut plan: &Plan, tasks: usize) -> Option<(Fragment, f64)> {
    while let Op::Publish { .. } | Op::Project(_) = plan.op {
        plan = &plan.inputs[0];
    }
    let Op::Sql(fragment) = &plan.op else { return None };
    let (mut fragment, mut share) = (Fragment { cache: CacheUse::Never, ..(**fragment).clone() }, None);
    if fragment.plan.contains(&|op| op.is_volatile() || !matches!(op, Op::Scan(_) | Op::Filter(_) | Op::Project(_))) {
        return None;
    }
    fragment.plan.visit_mut(&mut |plan| match &mut plan.op {
        Op::Scan(scan) if scan.shards.is_some() && !scan.table.is_attached() => {
            share = Some((SAMPLED_ROWS * tasks as f64 / scan.table_rows.max(1.0)).min(1.0));
            scan.sample = share;
        }
        _ => {}
    });
    Some((fragment, share?))
}

/// Reports the task's census, unless the statistics stand in for it. Gives the same rows back.
pub async fn examine(task: &Task, routing: &Routing, mut rows: Batches) -> Result<Batches> {
    let Routing::Assigned { id, input, keys, strict } = routing else { return Ok(rows) };
    let (query, sender) = (&task.query, task.attempt.partition);
    let assigning = &query.job.dataflow.assignments[*id];
    let AssignedInput { examination, expected_rows, .. } = &assigning.inputs[*input];
    if *examination == Examination::Statistics || query.mailbox.assignment(*id).initialized() {
        return Ok(rows);
    }
    let (mut counter, mut spool) = (Counter::new(assigning.buckets), query.engine.executor.spool(usize::MAX));
    let sample = sampled(task.plan(), expected_rows.len()).filter(|_| *examination == Examination::Sample);
    let sample = sample
        .and_then(|(fragment, share)| Some((Keys::new(keys, strict, &fragment.plan.columns()).ok()?, fragment, share)));
    let scale = if let Some((keys, fragment, share)) = sample {
        let mut sample = statement::run(task.clone(), fragment, Vec::new());
        while let Some(batch) = sample.try_next().await? {
            counter.count(&batch, &keys)?;
        }
        1.0 / share
    } else {
        // Where no table can be sampled, the first rows stand for the rest.
        let keys = Keys::new(keys, strict, &task.plan().columns())?;
        loop {
            if *examination == Examination::Sample && spool.rows() as f64 >= SAMPLED_ROWS {
                break (expected_rows.get(&sender).copied().unwrap_or(0.0) / spool.rows() as f64).max(1.0);
            }
            let Some(batch) = rows.try_next().await? else {
                rows = futures::stream::empty().boxed();
                break 1.0;
            };
            counter.count(&batch, &keys)?;
            spool.push(batch)?;
        }
    };
    query.tell(Report::Examined { id: *id, input: *input, sender, census: counter.finish().scaled(scale) });
    Ok(spool.drain().chain(rows).boxed())
}

/// Sends each row to the workers of its unit.
///
/// An attempt that is run again has to give each worker the same rows, in whatever order they come. So a row's slice
/// follows from its values, or from a count if it is no more than its key.
pub struct Assigner {
    assignment: Arc<Assignment>,
    hot: HashMap<u64, Target>,
    keys: Keys,
    /// None if they are only the keys.
    values: Option<KeyColumns>,
    counts: HashMap<u64, u64>,
    input: usize,
    sender: NodeIndex,
}

impl Assigner {
    pub fn new(
        assignment: Arc<Assignment>,
        (input, sender): (usize, NodeIndex),
        [keys, strict, columns]: [&[Column]; 3],
    ) -> Result<Self> {
        let is_more = |column: &Column| !keys.contains(column) || !column.ty.equal_means_identical();
        let values = columns.iter().any(is_more).then(|| KeyColumns::new(columns, columns)).transpose()?;
        let (hot, keys) = (assignment.hot.clone().into_iter().collect(), Keys::new(keys, strict, columns)?);
        Ok(Self { assignment, hot, keys, values, counts: HashMap::new(), input, sender })
    }

    /// The workers that get all rows, if their keys make no difference.
    pub fn whole(&self) -> Option<Vec<NodeIndex>> {
        match &self.assignment.buckets[..] {
            [Target::Worker(worker)] => Some(vec![*worker]),
            [Target::Split { input, copies, .. }] if *input != self.input => Some(copies.clone()),
            [Target::Split { slices, .. }] => Some(vec![slices[self.sender][0]]),
            _ => None,
        }
    }

    pub fn route(&mut self, batch: &RecordBatch, rows: &mut [Vec<u32>]) -> Result<()> {
        let (buckets, mut values) = (&self.assignment.buckets, None);
        for (row, hash) in (0..).zip(self.keys.hashes(batch)?) {
            let Some(hash) = hash else {
                rows[self.sender % rows.len()].push(row);
                continue;
            };
            match self.hot.get(&hash).unwrap_or_else(|| &buckets[bucket_of(hash, buckets.len())]) {
                Target::Worker(worker) => rows[*worker].push(row),
                Target::Split { input, copies, .. } if *input != self.input => {
                    copies.iter().for_each(|it| rows[*it].push(row))
                }
                Target::Split { slices, .. } => {
                    let slices = &slices[self.sender];
                    let number = match (&self.values, &mut values) {
                        _ if slices.iter().all_equal() => 0,
                        (Some(columns), values @ None) => values.insert(columns.hashes(batch)?)[row as usize],
                        (_, Some(values)) => values[row as usize],
                        (None, None) => *self.counts.entry(hash).and_modify(|count| *count += 1).or_default(),
                    };
                    rows[slices[bucket_of(xxh3_64_with_seed(&number.to_le_bytes(), 1), SLICES)]].push(row);
                }
            }
        }
        Ok(())
    }
}
