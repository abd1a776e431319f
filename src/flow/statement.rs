//! Runs a fragment's SQL on the node's own database: for each shard side by side, or once on loaded rows.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::sync::mpsc;

use super::filter::JoinFilter;
use super::handover::{Handover, read_ahead};
use super::inputs::{Inputs, spools_of};
use super::protocol::BranchId;
use super::task::Task;
use super::{cached, delegate, in_catalog};
use crate::database::keys::{KeyValues, PublishedKeys};
use crate::database::postgres::attached;
use crate::database::postgres::generate::{InputForm, Leaves, generate};
use crate::database::postgres::key_filter::condition;
use crate::error::{Error, Result};
use crate::native::Batches;
use crate::native::spool::Spool;
use crate::place::attached::tables;
use crate::plan::*;
use crate::types::binary::RowDecoder;

/// What a fragment's statements need to be complete.
struct Prepared {
    task: Task,
    fragment: Fragment,
    keys: PublishedKeys,
    inputs: Inputs,
}

struct OneStatement<'a> {
    prepared: &'a Prepared,
    /// None for all of the node's shards together.
    shard: Option<usize>,
}

impl Leaves for OneStatement<'_> {
    fn tables(&self, scan: &Scan) -> Vec<(usize, String)> {
        let shards = match (&scan.shards, self.shard) {
            (None, _) => vec![0],
            (Some(_), Some(shard)) => vec![shard],
            (Some(nodes), None) => self.prepared.own_shards(nodes),
        };
        let wanted = || shards.iter().copied().filter(|shard| scan.wants(*shard));
        let sampled = |table| match scan.sample {
            Some(share) => format!("(SELECT * FROM {table} TABLESAMPLE SYSTEM ({}))", 100.0 * share),
            None => table,
        };
        scan.table
            .shards
            .iter()
            .flat_map(|all| wanted().map(move |shard| (shard, sampled(all.sql_name(shard)))))
            .collect()
    }

    fn key_filter(&self, scan: &Scan, shard: usize, filter: &KeyFilter, column: &str) -> Option<String> {
        let (condition, form) =
            condition(self.prepared.keys.get(&(filter.filter, filter.key))?, filter, scan, shard, column);
        let place = format!("{} on {}.{}", filter.filter, scan.table.name, scan.table.columns[filter.column].name);
        self.prepared.task.record(|metrics| _ = metrics.filter_forms.insert(place, form));
        // An index would be searched for every combination of several arrays, so it gets only the shortest.
        let length =
            |it: &&KeyFilter| self.prepared.keys.get(&(it.filter, it.key)).map_or(usize::MAX, KeyValues::count);
        let shortest = scan.key_filters.iter().filter(|it| scan.table.columns[it.column].indexed).min_by_key(length);
        let leads = shortest.is_none_or(|it| std::ptr::eq(it, filter));
        condition.map(|condition| if leads { condition } else { format!("({condition}) IS TRUE") })
    }

    fn input(&self, index: usize) -> InputForm {
        self.prepared.inputs.forms[index].clone()
    }
}

/// A shard's error without what points into a statement that the user never wrote.
pub fn as_users_error(mut error: Error) -> Error {
    error.fields.retain(|(tag, _)| !b"PpqWs".contains(tag));
    attached::meant_by(error)
}

pub fn run(task: Task, fragment: Fragment, inputs: Vec<(Batches, Vec<Column>)>) -> Batches {
    if delegate::is_needed(&task, &fragment) {
        return delegate::run(task, fragment.plan, inputs);
    }
    let rows = async move {
        let (query, job) = (&task.query, &task.query.job);
        let inputs = spools_of(&query.engine, inputs).await?;
        let is_in_catalog = query.is_on_coordinator() && matches!(fragment.site, Site::Loaded { .. });
        if is_in_catalog && in_catalog::needed_client(&fragment.plan, &job.client).is_some() {
            task.record(|metrics| metrics.statements += 1);
            let rows = in_catalog::evaluate(&query.engine, (&fragment.plan, inputs), &job.environment, &job.client);
            return rows.await.map(Spool::drain).map_err(as_users_error);
        }
        let prepared = Arc::new(Prepared::new(task, fragment, inputs).await?);
        let Prepared { task, fragment, keys, inputs } = &*prepared;
        let mut live = prepared.own_statements();
        if let Some(other) = &task.query.engine.other {
            let run = |shard| other.run(task, (fragment.plan.clone(), shard), keys.clone(), inputs.rows.clone());
            return prepared.combined(live.into_iter().map(run).collect());
        }
        let runs = match prepared.branch() {
            Some(_) => Vec::new(),
            None => cached::runs(task, fragment, &live, keys, &inputs.rows).await,
        };
        live.retain(|shard| !runs.iter().any(|run| run.shards.contains(shard)));
        let cached = runs.into_iter().map(|run| {
            let (again, shards) = (prepared.clone(), run.shards.clone());
            run.rows(task.clone(), fragment.plan.clone(), move || again.combined(again.statements(shards)))
        });
        prepared.combined(prepared.statements(live).into_iter().chain(cached).collect())
    };
    stream::once(rows).try_flatten().boxed()
}

impl Prepared {
    /// Waits for the filters. No connection is held before those and the inputs have come, so none is waited for in a circle.
    async fn new(task: Task, fragment: Fragment, inputs: Vec<(Spool, Vec<Column>)>) -> Result<Self> {
        let inputs = Inputs::of(inputs, false)?;
        let filters = fragment.plan.scans().into_iter().flat_map(|scan| &scan.key_filters);
        let (wanted, mut keys) = (filters.map(|filter| (filter.filter, filter.key)).collect_vec(), HashMap::new());
        for (id, key) in wanted.into_iter().sorted().dedup() {
            keys.insert((id, key), JoinFilter::union(task.filter_parts(id).await.iter().map(|part| &**part), key));
        }
        Ok(Self { task, fragment, keys, inputs })
    }

    fn own_shards(&self, nodes: &Buckets) -> Vec<usize> {
        nodes.iter().positions(|node| *node == self.task.attempt.partition).collect()
    }

    /// The shard of each statement that this task runs.
    fn own_statements(&self) -> Vec<Option<usize>> {
        let Fragment { plan, site: Site::Shards(nodes), .. } = &self.fragment else { return vec![None] };
        self.own_shards(nodes).into_iter().filter(|shard| plan.reads_shard(*shard)).map(Some).collect()
    }

    fn statements(self: &Arc<Self>, shards: Vec<Option<usize>>) -> Vec<Batches> {
        shards.into_iter().map(|shard| self.clone().statement(shard)).collect()
    }

    /// The rows of several shards, in the fragment's order if it has one.
    fn combined(&self, shards: Vec<Batches>) -> Result<Batches> {
        let (plan, engine) = (&self.fragment.plan, &self.task.query.engine);
        match &plan.op {
            Op::Sort(sort) if !sort.keys.is_empty() && sort.keys.iter().all(SortKey::is_native) => {
                engine.executor.merge(shards, &plan.columns(), &sort.keys)
            }
            _ => Ok(stream::iter(shards).flatten_unordered(engine.cores.max(2)).boxed()),
        }
    }

    /// The client's transaction, if it has written what the fragment reads.
    fn branch(&self) -> Option<BranchId> {
        let view = &self.task.query.job.view;
        view.branches.get(&self.task.query.engine.name).copied().filter(|_| self.scans(|it| view.written.contains(&it)))
    }

    fn statement(self: Arc<Self>, shard: Option<usize>) -> Batches {
        read_ahead(async move |sender| self.read(shard, sender).await.map_err(as_users_error))
    }

    async fn read(&self, shard: Option<usize>, sender: mpsc::Sender<RecordBatch>) -> Result<()> {
        let (query, engine) = (&self.task.query, &self.task.query.engine);
        let sql = generate(&self.fragment.plan, &OneStatement { prepared: self, shard });
        let (mut decoder, overflow) = (RowDecoder::new(kinds_of(&self.fragment.plan.columns())), engine.spool());
        self.task.record(|metrics| metrics.statements += 1);
        if let Some(branch) = self.branch() {
            return Handover::new(sender, engine.branches.read(branch, sql, decoder, overflow).await?).finish().await;
        }
        let mut lease = engine.pool.lease(Some(&query.job.environment)).await?;
        let snapshot = query.job.view.snapshots.get(&engine.name).filter(|_| self.scans(|_| true));
        if let Some(snapshot) = snapshot {
            engine.snapshots.enter(*snapshot, &mut lease).await?;
        }
        attached::verify(&mut lease, &tables(&self.fragment.plan), &engine.name).await?;
        if query.is_on_coordinator() {
            in_catalog::narrow_path(&mut lease, &self.fragment.plan).await?;
        }
        self.inputs.load(&mut lease, &self.fragment.plan).await?;
        lease.queue_rows(&sql, &self.inputs.parameters)?;
        if snapshot.is_some() {
            lease.queue("COMMIT", &[])?;
        }
        lease.end_pipeline();
        let (mut more, mut handover) = (true, Handover::new(sender, overflow));
        while more {
            let batch;
            (batch, more) = lease.batch(&mut decoder).await?;
            engine.snapshots.confirm(snapshot.copied()).await?;
            let Some(batch) = batch else { continue };
            self.task.record(|metrics| metrics.rows_from_sql += batch.num_rows() as u64);
            let needed = async {
                if more {
                    engine.pool.starved().await
                }
            };
            handover.push(batch, needed).await?;
        }
        lease.sync().await?;
        drop(lease);
        handover.finish().await
    }

    /// Whether it reads a set of shards whose id passes the test.
    fn scans(&self, test: impl Fn(i64) -> bool) -> bool {
        let passes = |scan: &Scan| scan.table.shards.as_ref().is_some_and(|shards| test(shards.storage));
        self.fragment.plan.contains(&|op| matches!(op, Op::Scan(scan) if passes(scan)))
    }
}
