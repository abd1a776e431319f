//! Runs a query from the coordinator: it feeds the scheduler with what the nodes report, and hands the result on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use futures::stream::{self, BoxStream, SelectAll};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;

use super::Engine;
use super::assigning::Assignments;
use super::local::{LocalQuery, SessionRows};
use super::progress::{Observer, Progress};
use super::protocol::{AttemptId, Job, Order, Report, Request};
use super::scheduler::Scheduler;
use super::sent_rows::SentRows;
use super::topology::Topology;
use crate::error::{Error, Result};
use crate::native::{Batches, size_of_rows};
use crate::net::channel::Channel;
use crate::place::attached::has_attached;
use crate::plan::assignment::WorkerCosts;
use crate::plan::dataflow::{Output, StageMetrics};
use crate::plan::{NodeIndex, Route, Routing};

const TICK: Duration = Duration::from_millis(100);
/// How often the nodes are asked for their figures. A query that ends sooner is never asked.
const MEASURE_INTERVAL: Duration = Duration::from_millis(250);
/// A result is held back up to this size, so that most can start over without the client noticing.
const HELD_BACK_BYTES: usize = 4 << 20;
/// How long the end of a query waits for a worker's figures.
const LAST_WORD: Duration = Duration::from_millis(500);

pub struct Driver {
    scheduler: Scheduler,
    local: LocalQuery,
    assignments: Assignments,
    /// For each worker that is still in touch.
    orders: Vec<Option<mpsc::UnboundedSender<Vec<Order>>>>,
    reports: SelectAll<BoxStream<'static, (NodeIndex, Result<Report>)>>,
    started: Instant,
    /// The attempt that gives the result, and its rows until they end.
    result: Option<(AttemptId, Option<Batches>)>,
    /// Where the client's columns are among the result's.
    output: Vec<usize>,
    held: VecDeque<RecordBatch>,
    held_bytes: usize,
    /// None until the client has had a row.
    sent: Option<SentRows>,
    can_continue: bool,
    /// On other workers, or after a conflict in an application's database.
    may_start_over: bool,
    observer: Option<Observer>,
    /// What each node has last reported of each stage.
    figures: Vec<Vec<StageMetrics>>,
    measured: Instant,
}

/// A worker's reports, which end with an error. While they are read, its orders are sent.
fn contact(
    engine: Arc<Engine>,
    job: Arc<Job>,
    node: NodeIndex,
    mut orders: mpsc::UnboundedReceiver<Vec<Order>>,
) -> BoxStream<'static, Result<Report>> {
    let open = async move {
        let Channel { mut sender, receiver } =
            engine.network.open(&job.peers[node], &Request::Run(job.clone())).await?;
        // If sending fails, so does receiving. The worker ends the query when this is dropped.
        let send = async move {
            while let Some(orders) = orders.recv().await {
                _ = sender.send(&orders).await;
            }
        };
        let reports = stream::unfold(receiver, async |mut receiver| Some((receiver.receive().await, receiver)));
        Ok::<_, Error>(reports.take_until(send))
    };
    stream::once(open).try_flatten().boxed()
}

impl Driver {
    pub fn start(
        engine: &Arc<Engine>,
        job: Arc<Job>,
        topology: Topology,
        session: SessionRows,
        costs: Vec<WorkerCosts>,
        observer: Option<Observer>,
    ) -> Result<Self> {
        let (coordinator, can_continue) =
            (job.dataflow.coordinator(), topology.is_recoverable && !topology.is_volatile);
        let (local, mut reported) = LocalQuery::open(engine, job.clone(), session)?;
        let mut reports = SelectAll::new();
        reports.push(
            stream::poll_fn(move |context| reported.poll_recv(context))
                .map(move |report| (coordinator, Ok(report)))
                .boxed(),
        );
        let orders = (0..coordinator).map(|node| {
            let (orders, ordered) = mpsc::unbounded_channel();
            let mut has_failed = false;
            let until_failure = contact(engine.clone(), job.clone(), node, ordered)
                .take_while(move |report| std::future::ready(!std::mem::replace(&mut has_failed, report.is_err())));
            reports.push(until_failure.map(move |report| (node, report)).boxed());
            Some(orders)
        });
        let (orders, scheduler, started) = (orders.collect(), Scheduler::new(topology)?, Instant::now());
        let columns = job.dataflow.stages.last().map(|stage| stage.plan.columns()).unwrap_or_default();
        let output = job
            .dataflow
            .output
            .iter()
            .filter_map(|wanted| columns.iter().position(|column| column == wanted))
            .collect();
        Ok(Self {
            scheduler,
            local,
            assignments: Assignments::new(&job.dataflow.assignments, costs),
            orders,
            reports,
            started,
            result: None,
            output,
            held: VecDeque::new(),
            held_bytes: 0,
            sent: None,
            can_continue,
            may_start_over: job.is_recoverable || has_attached(&job.dataflow),
            observer,
            figures: vec![Vec::new(); coordinator + 1],
            measured: started,
        })
    }

    pub fn job(&self) -> &Arc<Job> {
        &self.local.context().job
    }

    /// Whether the client has had any row.
    pub fn has_answered(&self) -> bool {
        self.sent.is_some()
    }

    pub fn lost_nodes(&self) -> impl Iterator<Item = NodeIndex> {
        self.scheduler.lost_nodes()
    }

    /// Runs until all rows have gone to `rows`.
    pub async fn run(&mut self, rows: &mpsc::Sender<RecordBatch>) -> Result<()> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            self.dispatch()?;
            let holds_back = self.sent.is_none() && self.may_start_over && self.held_bytes < HELD_BACK_BYTES;
            let result = self.result.as_mut().and_then(|(_, rows)| rows.as_mut());
            let (has_ended, is_empty) = (result.is_none(), self.held.is_empty());
            if has_ended && is_empty {
                return self.sent.as_ref().map_or(Ok(()), SentRows::check_all_seen);
            }
            tokio::select! {
                biased;
                Some((node, report)) = self.reports.next(), if !has_ended => self.hear(node, report)?,
                _ = ticks.tick(), if !has_ended => self.tick()?,
                room = rows.reserve(), if !is_empty && (has_ended || !holds_back) => self.hand_on(room.map_err(Error::internal)?)?,
                Some(batch) = async { Some(result?.try_next().await) }, if is_empty || holds_back => match batch? {
                    Some(batch) => {
                        self.held_bytes += size_of_rows(&batch);
                        self.held.push_back(batch);
                    }
                    None => self.result.iter_mut().for_each(|(_, rows)| *rows = None),
                },
            }
        }
    }

    fn tick(&mut self) -> Result<()> {
        if self.observer.is_some() && self.measured.elapsed() >= MEASURE_INTERVAL {
            self.measured = Instant::now();
            self.send(vec![vec![Order::Measure]; self.orders.len() + 1]);
        }
        self.scheduler.tick(self.started.elapsed())
    }

    fn tell_observer(&self) {
        if let Some(observer) = &self.observer {
            let (attempts, lost) = (self.scheduler.progress().collect(), self.lost_nodes().collect());
            observer(Progress { job: self.job().clone(), stages: self.metrics(), attempts, lost });
        }
    }

    fn hand_on(&mut self, room: mpsc::Permit<RecordBatch>) -> Result<()> {
        self.scheduler.commit_to_result();
        // Once all rows are here, nothing can interrupt them.
        let may_be_interrupted = self.can_continue && self.result.as_ref().is_some_and(|(_, rows)| rows.is_some());
        let sent = self.sent.get_or_insert_with(|| SentRows::new(may_be_interrupted));
        if let Some(batch) =
            self.held.pop_front().map(|batch| sent.take_new(batch)).transpose()?.filter(|batch| batch.num_rows() > 0)
        {
            room.send(batch.project(&self.output)?);
        }
        Ok(())
    }

    fn hear(&mut self, node: NodeIndex, report: Result<Report>) -> Result<()> {
        match report {
            Ok(Report::Event(attempt, event)) => self.scheduler.report(self.started.elapsed(), node, attempt, event),
            Ok(Report::Examined { id, input, sender, census }) => {
                self.assignments.note(id, input, sender, census);
                Ok(())
            }
            Ok(Report::Measured(figures)) => {
                self.figures[node] = figures;
                self.tell_observer();
                Ok(())
            }
            Ok(Report::Finished(_)) => Ok(()),
            Err(error) => self.scheduler.lose(self.started.elapsed(), node, error),
        }
    }

    fn dispatch(&mut self) -> Result<()> {
        let assigned = self.assignments.make(&self.local.context().job.dataflow.assignments, self.started.elapsed());
        let orders: Vec<_> =
            assigned.into_iter().map(|order| (None, order)).chain(self.scheduler.take_orders()).collect();
        if orders.is_empty() {
            return Ok(());
        }
        let mut lists = vec![Vec::new(); self.orders.len() + 1];
        for (node, order) in orders {
            if let Order::Lost(lost) = order {
                self.orders[lost] = None;
                for query_id in self.job().logged_ids() {
                    tracing::warn!(query_id, worker = self.job().peers[lost].name, "a query goes on without a worker");
                }
            }
            match node {
                Some(node) => lists[node].push(order),
                None => lists.iter_mut().for_each(|list| list.push(order.clone())),
            }
        }
        let root = self.scheduler.root();
        if self.result.as_ref().is_none_or(|(attempt, _)| *attempt != root) {
            self.sent.iter_mut().try_for_each(SentRows::start_over)?;
            (self.held, self.held_bytes) = Default::default();
            self.result =
                Some((root, Some(self.local.context().mailbox.outbox(root).read(Some((AttemptId::MAX, 0)), 0))));
        }
        self.send(lists);
        Ok(())
    }

    /// Gives each node its list, the coordinator the last.
    fn send(&mut self, mut lists: Vec<Vec<Order>>) {
        self.local.obey(lists.pop().unwrap_or_default());
        self.orders
            .iter()
            .zip(lists)
            .filter(|(_, list)| !list.is_empty())
            .for_each(|(orders, list)| _ = orders.as_ref().map(|orders| orders.send(list)));
    }

    /// What only the coordinator knows of each stage: its tasks that were run again, and its assignments.
    fn own_metrics(&self) -> Vec<StageMetrics> {
        let mut metrics = vec![StageMetrics::default(); self.local.context().job.dataflow.stages.len()];
        for (stage, time) in self.scheduler.retries() {
            metrics[stage].retries += 1;
            metrics[stage].time_redone += time;
        }
        for stage in &self.local.context().job.dataflow.stages {
            if let Output::Exchange { to, route: Route { routing: Routing::Assigned { id, .. }, .. } } = stage.output {
                metrics[to].assignments.extend(self.assignments.made[id].clone().map(|summary| (id, summary)));
            }
        }
        metrics
    }

    fn metrics(&self) -> Vec<StageMetrics> {
        let mut total = self.own_metrics();
        for figures in &self.figures {
            total.iter_mut().zip(figures).for_each(|(total, part)| total.add(part.clone()));
        }
        total
    }

    /// Ends a query whose rows have all come. A worker that fails now only leaves its figures out.
    pub async fn finish(mut self) -> Vec<StageMetrics> {
        self.send(vec![vec![Order::Finish]; self.orders.len() + 1]);
        let (mut total, mut awaited) =
            (self.own_metrics(), self.orders.iter().map(Option::is_some).chain([true]).collect::<Vec<_>>());
        while awaited.contains(&true)
            && let Ok(Some((node, report))) = tokio::time::timeout(LAST_WORD, self.reports.next()).await
        {
            awaited[node] &= matches!(report, Ok(Report::Event(..) | Report::Examined { .. } | Report::Measured(_)));
            if let Ok(Report::Finished(metrics)) = report {
                total.iter_mut().zip(&metrics).for_each(|(total, part)| total.add(part.clone()));
                self.figures[node] = metrics;
            }
        }
        total
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.tell_observer();
    }
}
