//! One node's part in a query: it carries out the scheduler's orders, and reports what becomes of them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Addr};
use futures::TryStreamExt;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::Engine;
use super::cached::Stamps;
use super::exchange::fetch;
use super::log::LoggedPart;
use super::mailbox::Mailbox;
use super::outbox::Keeping;
use super::protocol::{Attempt, AttemptId, Event, Job, Order, Report, Source};
use super::task::{Stop, TaskActor};
use crate::error::{Error, Result};
use crate::native::spool::Spool;
use crate::plan::dataflow::{Output, StageMetrics};
use crate::plan::settings::Checkpoints;
use crate::plan::{NodeIndex, StageId};

/// A larger checkpoint goes to a file.
const MOST_KEPT_IN_MEMORY: usize = 8 << 20;

/// For each stage, what the client's session has read for it, in the order of its plan.
pub type SessionRows = HashMap<StageId, VecDeque<Arc<Spool>>>;

/// What the tasks of one query share on one node.
pub struct QueryContext {
    pub engine: Arc<Engine>,
    pub job: Arc<Job>,
    pub node: NodeIndex,
    pub mailbox: Arc<Mailbox>,
    pub stamps: Stamps,
    losses: Vec<CancellationToken>,
    reports: mpsc::UnboundedSender<Report>,
    metrics: Mutex<Vec<StageMetrics>>,
    started: Instant,
}

impl QueryContext {
    pub fn is_on_coordinator(&self) -> bool {
        self.node == self.job.dataflow.coordinator()
    }

    pub fn report(&self, attempt: AttemptId, event: Event) {
        self.tell(Report::Event(attempt, event));
    }

    pub fn tell(&self, report: Report) {
        _ = self.reports.send(report);
    }

    pub fn record(&self, stage: StageId, change: impl FnOnce(&mut StageMetrics)) {
        let metrics = &mut self.metrics.lock()[stage];
        change(metrics);
        metrics.time = self.started.elapsed();
    }

    /// Resolves once the scheduler has given a node up.
    pub async fn loss_of(&self, node: NodeIndex) {
        self.losses[node].cancelled().await;
    }

    /// Which log of a stage's tasks a partition reads.
    pub fn log_of(&self, stage: StageId, partition: NodeIndex) -> usize {
        self.job
            .dataflow
            .separate_receivers(stage)
            .and_then(|receivers| receivers.iter().position(|it| *it == partition))
            .unwrap_or(0)
    }

    fn checkpoint_spool(&self) -> Spool {
        self.engine.executor.spool(if self.job.dataflow.checkpoints == Checkpoints::Always {
            0
        } else {
            MOST_KEPT_IN_MEMORY
        })
    }

    /// A copy that fails is no loss: it is never reported.
    async fn copy(self: Arc<Self>, stage: StageId, source: Source) {
        let outbox = self.mailbox.outbox(source.attempt);
        outbox.open(Keeping::Eagerly, self.checkpoint_spool(), []);
        let copy_log = async |log| {
            let mut rows = fetch(&self, source, log, None);
            while let Some(batch) = rows.try_next().await.map_err(drop)? {
                outbox.push(log, batch).map_err(drop)?;
            }
            Ok::<_, ()>(())
        };
        if try_join_all((0..self.job.dataflow.separate_receivers(stage).map_or(1, <[_]>::len)).map(&copy_log))
            .await
            .is_err()
        {
            return outbox.cancel();
        }
        self.metrics.lock()[stage].bytes_kept += outbox.end();
        self.report(source.attempt, Event::Copied);
    }
}

/// Everything that it has started ends when it is dropped.
pub struct LocalQuery {
    context: Arc<QueryContext>,
    session: SessionRows,
    tasks: HashMap<AttemptId, Addr<TaskActor>>,
    /// The stage of each attempt whose output is here.
    stages: HashMap<AttemptId, StageId>,
    cancelled: HashSet<AttemptId>,
    chores: JoinSet<()>,
}

impl LocalQuery {
    pub fn open(
        engine: &Arc<Engine>,
        job: Arc<Job>,
        session: SessionRows,
    ) -> Result<(Self, mpsc::UnboundedReceiver<Report>)> {
        let node = job
            .dataflow
            .nodes
            .iter()
            .position(|name| *name == engine.name)
            .ok_or_else(|| Error::protocol("a query for other nodes"))?;
        let mailbox =
            engine.mailboxes.lock().get(job.key, true).ok_or_else(|| Error::connection("the query came too late"))?;
        let ((reports, reported), losses) =
            (mpsc::unbounded_channel(), job.peers.iter().map(|_| CancellationToken::new()).collect());
        let metrics = Mutex::new(vec![StageMetrics::default(); job.dataflow.stages.len()]);
        let context = Arc::new(QueryContext {
            engine: engine.clone(),
            job,
            node,
            mailbox,
            stamps: Stamps::default(),
            losses,
            reports,
            metrics,
            started: Instant::now(),
        });
        let (tasks, stages, cancelled, chores) = Default::default();
        Ok((Self { context, session, tasks, stages, cancelled, chores }, reported))
    }

    pub fn context(&self) -> &Arc<QueryContext> {
        &self.context
    }

    pub fn obey(&mut self, orders: Vec<Order>) {
        for order in orders {
            match order {
                Order::Start(attempt) => self.start(attempt),
                Order::Cancel(id) => {
                    self.tasks.remove(&id).inspect(|task| task.do_send(Stop));
                    self.context.mailbox.outbox(id).cancel();
                    self.cancelled.insert(id);
                }
                Order::Copy { stage, source } => {
                    self.stages.insert(source.attempt, stage);
                    self.chores.spawn(self.context.clone().copy(stage, source));
                }
                Order::Assign(id, assignment) => _ = self.context.mailbox.assignment(id).set(assignment),
                Order::Lost(node) => self.context.losses.get(node).into_iter().for_each(CancellationToken::cancel),
                Order::Measure => self.context.tell(Report::Measured(self.metrics())),
                Order::Finish => _ = self.context.reports.send(Report::Finished(self.metrics())),
            }
        }
        if !self.cancelled.is_empty() {
            self.context.mailbox.dismiss(&self.cancelled);
        }
    }

    fn start(&mut self, attempt: Attempt) {
        let (context, id, stage) = (self.context.clone(), attempt.id, attempt.stage);
        let (job, outbox) = (&context.job, context.mailbox.outbox(id));
        let keeping = match (&job.dataflow.stages[stage].output, job.dataflow.checkpoints) {
            (Output::Client, _) => Keeping::Nothing,
            (Output::Kept, _) => Keeping::Eagerly,
            _ if attempt.readers.is_empty() => Keeping::Eagerly,
            (_, Checkpoints::Always) => Keeping::Everything,
            (_, Checkpoints::Auto) if job.is_recoverable => Keeping::WhileCheap,
            _ => Keeping::Nothing,
        };
        let readers = attempt.readers.iter().map(|(reader, partition)| (*reader, context.log_of(stage, *partition)));
        outbox.open(keeping, context.checkpoint_spool(), readers);
        self.stages.insert(id, stage);
        let actor = TaskActor::new(context.clone(), attempt, self.session.get(&stage).cloned().unwrap_or_default());
        self.tasks.insert(id, TaskActor::start_in_arbiter(&context.engine.actors, |_| actor));
        if job.is_recoverable {
            self.chores.spawn(async move {
                outbox.unkept().await;
                context.report(id, Event::Unkept);
            });
        }
    }

    fn metrics(&self) -> Vec<StageMetrics> {
        let mut metrics = self.context.metrics.lock().clone();
        for (attempt, bytes) in self.context.mailbox.bytes_sent.lock().iter() {
            self.stages.get(attempt).into_iter().for_each(|stage| metrics[*stage].bytes += bytes);
        }
        metrics
    }
}

impl Drop for LocalQuery {
    fn drop(&mut self) {
        self.tasks.values().for_each(|task| task.do_send(Stop));
        self.context.engine.mailboxes.lock().close(self.context.job.key);
        let QueryContext { engine, job, metrics, started, .. } = &*self.context;
        metrics.lock().iter().for_each(|stage| engine.meters.add(stage));
        let (node, started, tasks) = (&engine.name, *started, Some(self.tasks.len()));
        for query_id in job.logged_ids() {
            LoggedPart { query_id, node, part: "dataflow", started, tasks, sqlstate: None }.end(None);
        }
    }
}
