//! Runs a fragment on the cache, for those of its shards that are provably what the query would read.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::local::QueryContext;
use super::protocol::SnapshotId;
use super::task::Task;
use crate::cache::{Entry, KeySet, Run, ScanCounts, ShardId, Wanted};
use crate::database::keys::PublishedKeys;
use crate::database::postgres::attached;
use crate::database::postgres::stamps::{Stamp, stamps};
use crate::error::{Error, Result};
use crate::native::Batches;
use crate::place::cached::is_look_up;
use crate::plan::dataflow::Dataflow;
use crate::plan::*;

/// So many rows of a plan that may fail are held back, for PostgreSQL to take over if it does.
const MOST_HELD_ROWS: usize = 100_000;
/// Shards run together, and not each by itself, unless they have so many rows for each one of the reference tables.
const SHARD_ROWS_PER_REFERENCE_ROW: f64 = 200.0;

/// The stamps that a query's snapshot gives on this node; none for a shard that has to be read live.
pub type Stamps = tokio::sync::Mutex<HashMap<ShardId, Option<Stamp>>>;

/// Those of a fragment's shards that run together.
pub struct CachedRun {
    /// Just `None` for a fragment on reference tables.
    pub shards: Vec<Option<usize>>,
    run: Run,
}

fn wanted_by(plan: &Plan, shard: Option<usize>) -> Vec<Wanted> {
    let wanted = |(scan, shard): (&Scan, usize)| Wanted::new(&scan.table, shard, scan.columns.iter().map(|it| it.1));
    plan.shards_read_with(shard).into_iter().filter_map(wanted).collect()
}

/// Whether a join filter has left so few keys that an index finds their rows sooner.
fn has_become_look_up(plan: &Plan, keys: &PublishedKeys) -> bool {
    let leaves_few = |scan: &Scan| {
        // With several lists of keys, PostgreSQL may look up every combination of them.
        let [filter] = &scan.key_filters[..] else { return false };
        let Some(keys) = keys.get(&(filter.filter, filter.key)) else { return false };
        scan.table.columns[filter.column].indexed && filter.distinct.is_some() && is_look_up(keys.share(filter))
    };
    plan.scans().into_iter().all(leaves_few)
}

fn key_sets(plan: &Plan, keys: &PublishedKeys) -> HashMap<(FilterId, usize), Arc<KeySet>> {
    let scans = plan.scans();
    let filters = scans.iter().flat_map(|scan| {
        scan.key_filters.iter().map(|filter| ((filter.filter, filter.key), &scan.table.columns[filter.column].ty))
    });
    let set = |(id, ty)| Some((id, Arc::new(KeySet::of_published(keys.get(&id)?, ty)?)));
    filters.unique_by(|(id, _)| *id).filter_map(set).collect()
}

/// Whether each shard's rows have to be taken as a statement does: by themselves, and in the order that they are stored.
fn is_order_sensitive(plan: &Plan, dataflow: &Dataflow) -> bool {
    // An assignment may route a row by its values, so every attempt has to make the same partial results.
    let is_routed_by_value = |op: &Op| {
        !dataflow.assignments.is_empty() && matches!(op, Op::Aggregate(Aggregate { phase: Phase::Partial, .. }))
    };
    // Which of several rows that tie come first is as open in PostgreSQL.
    let is_top = |op: &Op| matches!(op, Op::Sort(sort) if !sort.keys.is_empty());
    plan.contains(&|op| !(op.is_repeatable() || is_top(op)) || is_routed_by_value(op))
}

/// The cached shards that any of the query's fragments could use on this node.
fn kept_for(query: &QueryContext) -> Vec<Wanted> {
    let mut kept = Vec::new();
    for fragment in query.job.dataflow.fragments().into_iter().filter(|it| it.cache != CacheUse::Never) {
        let shards = fragment.shards().into_iter().flat_map(|shard| fragment.plan.shards_read_with(shard));
        let is_kept = |(scan, shard): &(&Scan, usize)| {
            scan.table.shards.as_ref().is_some_and(|it| query.engine.cache.is_kept((it.storage, *shard)))
        };
        kept.extend(shards.filter(is_kept).filter_map(|(scan, shard)| Wanted::new(&scan.table, shard, [])));
    }
    kept
}

async fn read_stamps(query: &QueryContext, snapshot: SnapshotId, shards: &[Wanted]) -> Result<Vec<Option<Stamp>>> {
    let engine = &query.engine;
    let mut lease = engine.pool.lease(Some(&query.job.environment)).await?;
    engine.snapshots.enter(snapshot, &mut lease).await?;
    attached::verify(&mut lease, &shards.iter().map(|shard| &*shard.table).collect_vec(), &engine.name).await?;
    let stamps = stamps(&mut lease, &shards.iter().map(|shard| shard.name.clone()).collect_vec()).await?;
    lease.queue("COMMIT", &[])?;
    lease.sync().await?;
    engine.snapshots.confirm(Some(snapshot)).await.map(|()| stamps)
}

/// For each list of shards, their entries if all are cached. The first call also asks for what later ones may need.
async fn entries_for(
    query: &QueryContext,
    snapshot: SnapshotId,
    lists: &[Vec<Wanted>],
) -> Vec<Option<Vec<Arc<Entry>>>> {
    let mut known = query.stamps.lock().await;
    let foreseen = if known.is_empty() { kept_for(query) } else { Vec::new() };
    let unknown = lists.iter().flatten().cloned().chain(foreseen).filter(|shard| !known.contains_key(&shard.id));
    let unknown = unknown.unique_by(|shard| shard.id).collect_vec();
    if !unknown.is_empty() {
        // Whatever is in the way, a live statement meets it too and reports it.
        let stamps = read_stamps(query, snapshot, &unknown).await.unwrap_or_else(|error| {
            tracing::debug!(query_id = query.job.query_ids.first(), "the cache is passed over: {error}");
            vec![None; unknown.len()]
        });
        known.extend(unknown.iter().map(|shard| shard.id).zip(stamps));
    }
    let find = |shard: &Wanted| query.engine.cache.find(shard, known.get(&shard.id)?.as_ref()?, query.job.key.1 as u64);
    // Each is looked for, since a miss counts towards filling it.
    lists.iter().map(|list| list.iter().map(find).collect_vec().into_iter().collect()).collect()
}

/// The runs that take the place of statements on some of these shards.
pub async fn runs(
    task: &Task,
    Fragment { plan, cache, .. }: &Fragment,
    shards: &[Option<usize>],
    keys: &PublishedKeys,
    inputs: &[Vec<RecordBatch>],
) -> Vec<CachedRun> {
    let (query, engine) = (&task.query, &task.query.engine);
    let Some(snapshot) = query.job.view.snapshots.get(&engine.name) else { return Vec::new() };
    if *cache == CacheUse::Never || !engine.cache.is_on() || has_become_look_up(plan, keys) {
        return Vec::new();
    }
    let lists = shards.iter().map(|shard| wanted_by(plan, *shard)).collect_vec();
    let mut all = lists.iter().flatten();
    if all.clone().next().is_none() || (*cache == CacheUse::IfFilled && !all.any(|it| engine.cache.is_kept(it.id))) {
        return Vec::new();
    }
    let found = shards.iter().zip(entries_for(query, *snapshot, &lists).await);
    let mut groups = found.filter_map(|(shard, entries)| Some((vec![*shard], entries?))).collect_vec();
    if groups.is_empty() {
        return Vec::new();
    }
    let rows_of = |copied| -> f64 {
        plan.scans().iter().filter(|scan| scan.shards.is_none() == copied).map(|scan| scan.table_rows).sum()
    };
    let keeps_order = is_order_sensitive(plan, &query.job.dataflow);
    if !keeps_order && rows_of(true) * SHARD_ROWS_PER_REFERENCE_ROW > rows_of(false) {
        let (shards, entries): (Vec<_>, Vec<_>) = groups.into_iter().unzip();
        groups = vec![(shards.concat(), entries.concat())];
    }
    let (lanes, key_sets) = (if keeps_order { 1 } else { engine.cores.div_ceil(groups.len()) }, key_sets(plan, keys));
    let run = |(shards, entries): (Vec<_>, Vec<Arc<Entry>>)| {
        let entries = entries.into_iter().unique_by(|entry| entry.id()).collect_vec();
        engine.cache.count_hits(&entries);
        let (executor, key_sets, inputs) = (engine.executor.clone(), key_sets.clone(), inputs.to_vec());
        CachedRun { shards, run: Run { executor, entries, key_sets, inputs, lanes, counts: Arc::default() } }
    };
    groups.into_iter().map(run).collect()
}

/// Adds what scans have done to a task's metrics.
fn report(task: &Task, counts: &ScanCounts) {
    task.record(|metrics| {
        metrics.rows_from_cache += counts.rows.swap(0, Ordering::Relaxed);
        metrics.chunks += counts.chunks.swap(0, Ordering::Relaxed);
        metrics.skipped_chunks += counts.skipped_chunks.swap(0, Ordering::Relaxed);
    });
}

impl CachedRun {
    /// Native operators may evaluate an expression on a row that PostgreSQL would have passed over. So if they fail
    /// before any row is given out, `live` decides whether the query does.
    pub fn rows(self, task: Task, plan: Plan, live: impl FnOnce() -> Result<Batches> + Send + 'static) -> Batches {
        // Overflow is rare, but a limit is just where PostgreSQL would not get to it.
        let is_risky = plan.may_fail() || plan.contains(&|op| matches!(op, Op::Sort(sort) if sort.drops_rows()));
        let (most_held, counts) = (if is_risky { MOST_HELD_ROWS } else { 1 }, self.run.counts.clone());
        let (mut rows, reporter) = (self.run.rows(plan), task.clone());
        let mut rows = stream::poll_fn(move |context| {
            let polled = rows.poll_next_unpin(context);
            if polled.is_ready() {
                report(&reporter, &counts);
            }
            polled
        })
        .fuse();
        let start = async move {
            let mut held = task.query.engine.spool();
            while held.rows() < most_held {
                match rows.try_next().await {
                    Ok(Some(batch)) => held.push(batch)?,
                    Ok(None) => break,
                    Err(error) => {
                        tracing::debug!(
                            query_id = task.query.job.query_ids.first(),
                            "PostgreSQL takes over from the cache: {error}"
                        );
                        return live();
                    }
                }
            }
            task.record(|metrics| metrics.cached_shards += self.shards.len() as u64);
            Ok::<_, Error>(held.drain().chain(rows).boxed())
        };
        stream::once(start).try_flatten().boxed()
    }
}
