//! One attempt of a task: a stage's operators for one partition, from its inputs to its outbox.
//!
//! Its actor owns the attempt's life. The rows flow on the compute threads, in futures that end with the actor.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, Message, WrapFuture};
use futures::future::{BoxFuture, join_all, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::{SetOnce, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::examine::examine;
use super::exchange::Router;
use super::filter::{JoinFilter, KeyColumns, MOST_FILTERED_ROWS, PublishedFilter};
use super::local::QueryContext;
use super::meters::Counted;
use super::protocol::{Attempt, Event, Fault, FilterPart, Request};
use super::wiring::Builder;
use crate::error::{Error, Result};
use crate::native::Batches;
use crate::native::spool::Spool;
use crate::plan::dataflow::{Load, Output, StageMetrics};
use crate::plan::*;

const STALL: Duration = Duration::from_millis(200);

pub struct TaskState {
    pub query: Arc<QueryContext>,
    pub attempt: Attempt,
    /// The filters that it has published for its own scans.
    own_filters: HashMap<FilterId, SetOnce<Arc<JoinFilter>>>,
    /// What went wrong first, where that was not the attempt's own doing.
    fault: Mutex<Option<Fault>>,
}

pub type Task = Arc<TaskState>;

pub type Work = BoxFuture<'static, Result<()>>;

pub struct TaskActor {
    task: Task,
    work: Option<Work>,
}

pub struct Stop;

impl Message for Stop {
    type Result = ();
}

impl TaskActor {
    /// `session` has the results of the stage's statements in the client's session, in the order of its plan.
    pub fn new(query: Arc<QueryContext>, attempt: Attempt, session: VecDeque<Arc<Spool>>) -> Self {
        let published = query.job.dataflow.filters.iter().filter(|(_, route)| route.publisher == attempt.stage);
        let own_filters = published.map(|(id, _)| (*id, SetOnce::new())).collect();
        let task = Arc::new(TaskState { query, attempt, own_filters, fault: Mutex::default() });
        Self { work: Some(task.clone().run(session).boxed()), task }
    }
}

impl Actor for TaskActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let (Some(work), task) = (self.work.take(), self.task.clone()) else { return };
        let running = AbortOnDropHandle::new(task.query.engine.compute.spawn(work));
        let watch = async move {
            let QueryContext { engine, job, .. } = &*task.query;
            engine.meters.started_tasks.inc();
            let _counted = Counted::new(&engine.meters.running_tasks);
            if let Err(error) = running.await.map_err(Error::internal).flatten() {
                engine.meters.failed_tasks.inc();
                // The message may quote the user's data.
                let (node, stage, sqlstate) = (&engine.name, task.attempt.stage, &error.code);
                for query_id in job.logged_ids() {
                    tracing::info!(query_id, node, stage, sqlstate, "a task has failed");
                }
                task.report(Event::Failed(task.fault.lock().take().unwrap_or(Fault::Own(error))));
            }
        };
        context.spawn(watch.into_actor(self));
    }
}

impl Handler<Stop> for TaskActor {
    type Result = ();

    fn handle(&mut self, _: Stop, context: &mut Context<Self>) {
        context.terminate();
    }
}

impl TaskState {
    pub fn plan(&self) -> &Plan {
        &self.query.job.dataflow.stages[self.attempt.stage].plan
    }

    pub fn record(&self, change: impl FnOnce(&mut StageMetrics)) {
        self.query.record(self.attempt.stage, change);
    }

    /// Has `add` put each batch's rows, and the time that it took to make without waiting, to this node's load.
    pub fn timed(
        self: &Arc<Self>,
        mut rows: Batches,
        add: impl Fn(&mut Load, u64, Duration) + Send + 'static,
    ) -> Batches {
        let (task, mut time) = (self.clone(), Duration::ZERO);
        let poll = move |context: &mut std::task::Context| {
            let (started, polled) = (Instant::now(), rows.poll_next_unpin(context));
            time += started.elapsed();
            if let Poll::Ready(batch) = &polled {
                let (count, time) =
                    (batch.iter().flatten().map(|it| it.num_rows() as u64).sum(), std::mem::take(&mut time));
                task.record(|metrics| add(metrics.loads.entry(task.query.node).or_default(), count, time));
            }
            polled
        };
        stream::poll_fn(poll).boxed()
    }

    fn report(&self, event: Event) {
        self.query.report(self.attempt.id, event);
    }

    /// Notes a fault, and gives the error that stops the attempt.
    pub fn suffer(&self, fault: Fault) -> Error {
        self.fault.lock().get_or_insert(fault);
        Error::connection("an input of a task was lost")
    }

    pub fn filter_part(&self, id: FilterId, partition: NodeIndex) -> FilterPart {
        (id, (!self.query.job.dataflow.filters[&id].identical).then_some(partition))
    }

    /// The parts of a filter that together hold every key which this attempt's rows can meet.
    pub async fn filter_parts(&self, id: FilterId) -> Vec<Arc<JoinFilter>> {
        if let Some(own) = self.own_filters.get(&id) {
            return vec![own.wait().await.clone()];
        }
        let dataflow = &self.query.job.dataflow;
        let parts = dataflow.stages[dataflow.filters[&id].publisher]
            .nodes
            .iter()
            .map(|partition| self.filter_part(id, *partition));
        join_all(parts.dedup().map(|part| self.query.mailbox.filter(part))).await
    }

    async fn run(self: Arc<Self>, session: VecDeque<Arc<Spool>>) -> Result<()> {
        let mut builder = Builder::new(&self, session);
        let rows = builder.rows(self.plan())?;
        let publishing = builder
            .publishing
            .into_iter()
            .map(|work| AbortOnDropHandle::new(tokio::spawn(work)).map(|it| it.map_err(Error::internal)?));
        // Others wait for its filters, so it does not end before they have them.
        tokio::try_join!(try_join_all(publishing), self.deliver(rows))?;
        let bytes = self.query.mailbox.outbox(self.attempt.id).end();
        self.record(|metrics| metrics.bytes_kept += bytes);
        self.report(Event::Done { bytes });
        Ok(())
    }

    async fn deliver(self: &Arc<Self>, mut rows: Batches) -> Result<()> {
        let route = if let Output::Exchange { route, .. } = &self.query.job.dataflow.stages[self.attempt.stage].output {
            Some(route)
        } else {
            None
        };
        if let Some(route) = route {
            rows = examine(self, &route.routing, rows).await?;
        }
        let mut rows = self.timed(rows, |load, _, time| load.busy += time);
        let (outbox, mut router, mut has_stalled) =
            (self.query.mailbox.outbox(self.attempt.id), Router::new(self, route).await?, false);
        while outbox
            .room(STALL, || {
                if !std::mem::replace(&mut has_stalled, true) {
                    self.report(Event::Stalled)
                }
            })
            .await
            && let Some(batch) = rows.try_next().await?
        {
            let removed = router.removed();
            router
                .route(&batch)?
                .into_iter()
                .enumerate()
                .filter(|(_, part)| part.num_rows() > 0)
                .try_for_each(|(log, part)| outbox.push(log, part))?;
            self.record(|metrics| {
                metrics.rows += batch.num_rows() as u64;
                metrics.rows_filtered += router.removed() - removed;
            });
        }
        Ok(())
    }

    /// Takes in the build side of a join, publishes its filter, and hands the same rows on.
    pub async fn publish(
        self: Arc<Self>,
        id: FilterId,
        keys: (KeyColumns, Vec<Column>),
        mut rows: Batches,
        hand_over: oneshot::Sender<Batches>,
    ) -> Result<()> {
        let (query, route) = (&self.query, &self.query.job.dataflow.filters[&id]);
        let (mut spool, mut built) = (query.engine.executor.spool(usize::MAX), Vec::new());
        let filter = loop {
            let Some(batch) = rows.try_next().await? else {
                rows = stream::empty().boxed();
                break PublishedFilter::new(
                    &built,
                    &KeyColumns::new(&keys.1, &keys.1)?,
                    !route.scans.is_empty(),
                    route.exchange.is_some(),
                )?;
            };
            built.push(keys.0.copy_from(&batch)?);
            spool.push(batch)?;
            if spool.rows() > MOST_FILTERED_ROWS {
                break PublishedFilter::default();
            }
        };
        drop(built);
        let (part, usable) = (self.filter_part(id, self.attempt.partition), Arc::new(JoinFilter::new(&filter)));
        _ = self.own_filters[&id].set(usable.clone());
        query.mailbox.post(part, usable);
        _ = hand_over.send(spool.drain().chain(rows).boxed());
        try_join_all(self.filter_readers(id).into_iter().map(|node| self.send_filter(node, part, &filter)))
            .await
            .map(drop)
    }

    /// The other nodes on which an attempt might wait for this one's filter.
    fn filter_readers(&self, id: FilterId) -> Vec<NodeIndex> {
        let (dataflow, node) = (&self.query.job.dataflow, self.query.node);
        let (route, coordinator) = (&dataflow.filters[&id], dataflow.coordinator());
        let readers = || {
            route
                .scans
                .iter()
                .chain(&route.exchange)
                .filter(|stage| **stage != route.publisher)
                .flat_map(|stage| &dataflow.stages[*stage].nodes)
        };
        let all_make_their_own = route.identical
            && dataflow.stages[route.publisher].nodes.len() == coordinator
            && node == self.attempt.partition
            && node != coordinator;
        let workers =
            (0..coordinator).filter(|_| !all_make_their_own && readers().any(|reader| *reader != coordinator));
        workers
            .chain(readers().contains(&coordinator).then_some(coordinator))
            .filter(|reader| *reader != node)
            .collect()
    }

    async fn send_filter(&self, node: NodeIndex, part: FilterPart, filter: &PublishedFilter) -> Result<()> {
        let send = async {
            let mut channel = self
                .query
                .engine
                .network
                .open(&self.query.job.peers[node], &Request::Filter { query: self.query.job.key, part })
                .await?;
            let bytes = channel.sender.send(filter).await?;
            self.record(|metrics| metrics.bytes += bytes as u64);
            channel.receiver.answer().await
        };
        tokio::select! {
            biased;
            () = self.query.loss_of(node) => Ok(()),
            sent = send => sent.map_err(|error| self.suffer(Fault::Unreachable(node, error))),
        }
    }
}
