//! A task: one stage of a query on one node.
//!
//! Its actor owns the task's life. The rows flow on the compute threads, in futures that end with the actor.

use std::collections::VecDeque;
use std::sync::Arc;

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, Message, WrapFuture};
use futures::future::{BoxFuture, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::exchange::Outlets;
use super::filter::{JoinFilter, KeyColumns, MOST_FILTERED_ROWS, PublishedFilter};
use super::protocol::Request;
use super::spool::Spool;
use super::{QueryContext, statement};
use crate::error::{Error, Result};
use crate::native::Batches;
use crate::plan::dataflow::{Output, StageMetrics};
use crate::plan::*;
use crate::types::binary::batch_of;
use crate::types::schema_of;

#[derive(Clone)]
pub struct Task {
    pub query: Arc<QueryContext>,
    pub stage: StageId,
}

type Work = BoxFuture<'static, ()>;

pub struct TaskActor {
    task: Task,
    work: Vec<Work>,
}

pub struct Stop;

impl Message for Stop {
    type Result = ();
}

impl Actor for TaskActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        for work in std::mem::take(&mut self.work) {
            let (running, query) =
                (AbortOnDropHandle::new(self.task.query.engine.compute.spawn(work)), self.task.query.clone());
            let watch = async move { running.await.unwrap_or_else(|panic| query.fail(Error::internal(panic))) };
            context.spawn(watch.into_actor(self));
        }
    }
}

impl Handler<Stop> for TaskActor {
    type Result = ();

    fn handle(&mut self, _: Stop, context: &mut Context<Self>) {
        context.terminate();
    }
}

/// Wires a stage's operators into one stream.
struct Builder<'a> {
    task: &'a Task,
    /// The results of its statements in the client's session, in the order of the plan.
    session: VecDeque<Spool>,
    /// What runs beside the stream.
    work: Vec<Work>,
}

impl Task {
    pub fn plan(&self) -> &Plan {
        &self.query.job.dataflow.stages[self.stage].plan
    }

    pub fn record(&self, change: impl FnOnce(&mut StageMetrics)) {
        let metrics = &mut self.query.metrics.lock()[self.stage];
        change(metrics);
        metrics.time = self.query.started.elapsed();
    }

    pub fn into_actor(self, session: VecDeque<Spool>, mut outlets: Outlets) -> Result<TaskActor> {
        let mut builder = Builder { task: &self, session, work: Vec::new() };
        let rows = builder.rows(self.plan())?;
        let (mut work, task) = (builder.work, self.clone());
        let deliver = async move {
            let outcome = match &task.query.job.dataflow.stages[task.stage].output {
                Output::Client => outlets.send(&task, rows, None).await,
                Output::Exchange { route, .. } => outlets.send(&task, rows, Some(route)).await,
                Output::Kept => task.keep(rows).await,
            };
            task.record(|_| {});
            task.query.hold_if_failed(outcome).await;
        };
        work.push(deliver.boxed());
        Ok(TaskActor { task: self, work })
    }

    async fn keep(&self, rows: Batches) -> Result<()> {
        let spool = self.query.engine.spool().fill(rows).await?;
        self.record(|metrics| metrics.rows += spool.rows() as u64);
        self.query.mailbox.kept.post(self.stage, spool);
        Ok(())
    }

    /// Takes in the build side of a join and publishes its filter. Gives the same rows back.
    async fn publish(&self, id: FilterId, keys: KeyColumns, mut rows: Batches) -> Result<Batches> {
        let (query, route) = (&self.query, &self.query.job.dataflow.filters[&id]);
        let (mut batches, mut count) = (Vec::new(), 0);
        let filter = loop {
            match rows.try_next().await? {
                Some(batch) => batches.extend([batch].into_iter().inspect(|batch| count += batch.num_rows())),
                None => {
                    rows = stream::empty().boxed();
                    break PublishedFilter::new(&batches, &keys, !route.scans.is_empty(), route.exchange.is_some())?;
                }
            }
            if count > MOST_FILTERED_ROWS {
                break PublishedFilter::default();
            }
        };
        let filter = Arc::new(filter);
        let send = async |reader: NodeIndex| {
            if reader == query.node {
                query.mailbox.filters.post((id, query.node), JoinFilter::new(&filter));
                return Ok(());
            }
            let request = Request::Filter { query: query.job.key, id, publisher: query.node };
            let bytes =
                query.engine.network.open(&query.job.peers[reader], &request).await?.sender.send(&filter).await?;
            self.record(|metrics| metrics.bytes += bytes as u64);
            Ok::<_, Error>(())
        };
        try_join_all(query.job.dataflow.filter_readers(id, query.node).into_iter().map(&send)).await?;
        Ok(stream::iter(batches).map(Ok).chain(rows).boxed())
    }
}

/// The rows of a stream that is yet to be handed over.
fn awaited(rows: Option<oneshot::Receiver<Batches>>) -> Batches {
    let missing = || Error::connection("a task ended before its rows began");
    stream::once(async move { rows.ok_or_else(missing)?.await.map_err(|_| missing()) }).try_flatten().boxed()
}

impl Builder<'_> {
    fn rows(&mut self, plan: &Plan) -> Result<Batches> {
        let mut inputs: Vec<_> = plan.inputs.iter().map(|input| self.rows(input)).try_collect()?;
        let (task, query) = (self.task.clone(), self.task.query.clone());
        let dataflow = &query.job.dataflow;
        match &plan.op {
            Op::Sql(fragment) if fragment.site == Site::Session => {
                Ok(Arc::new(self.session.pop_front().ok_or_else(|| Error::internal("a catalog table was not read"))?)
                    .replay())
            }
            Op::Sql(fragment) => Ok(statement::run(
                task,
                (**fragment).clone(),
                inputs.into_iter().zip(plan.inputs.iter().map(Plan::columns)).collect(),
            )),
            Op::Receive(Receive { stage, columns, .. }) => {
                let streams = dataflow
                    .senders(*stage, query.node)
                    .iter()
                    .map(|sender| awaited(query.mailbox.expect(*stage, *sender)))
                    .collect();
                let order = match &dataflow.stages[*stage].output {
                    Output::Exchange { route: Route { routing: Routing::Gather(order), .. }, .. } => &order[..],
                    _ => &[],
                };
                query.engine.executor.merge(streams, columns, order)
            }
            Op::Shared { source, columns } => {
                let (source, schema, stored) =
                    (*source, schema_of(kinds_of(&plan.columns())), dataflow.stages[*source].plan.columns());
                let positions: Vec<_> =
                    columns.iter().filter_map(|(_, there)| stored.iter().position(|column| column == there)).collect();
                let kept = stream::once(async move { task.query.mailbox.kept.wait(source).await.replay() }).flatten();
                let pick = move |batch: arrow::array::RecordBatch| {
                    batch_of(
                        schema.clone(),
                        positions.iter().map(|at| batch.column(*at).clone()).collect(),
                        batch.num_rows(),
                    )
                };
                Ok(kept.map(move |batch| batch.and_then(&pick)).boxed())
            }
            // Other tasks wait for the filter, so it is made whether or not this one gets to its join.
            Op::Publish { filter, keys } => {
                let (id, keys, rows) = (*filter, KeyColumns::new(keys, &plan.columns())?, inputs.remove(0));
                let (hand_over, published) = oneshot::channel();
                let publish = async move {
                    match task.publish(id, keys, rows).await {
                        Ok(rows) => _ = hand_over.send(rows),
                        Err(error) => task.query.hold_if_failed(Err(error)).await,
                    }
                };
                self.work.push(publish.boxed());
                Ok(awaited(Some(published)))
            }
            _ => query.engine.executor.run(plan, inputs),
        }
    }
}
