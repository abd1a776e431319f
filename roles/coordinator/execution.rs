//! A distributed query while it runs, as the coordinator sees it. Dropping it ends the query on every node.
//!
//! The scheduler replaces lost tasks within a plan. Where it cannot, and the client has had no row yet, the
//! query is planned again for the workers that are left.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Instant;

use arrow::array::RecordBatch;
use futures::FutureExt;
use itertools::Itertools;
use shoal::catalog::Table;
use shoal::database::postgres::generate::{Placeholders, generate};
use shoal::database::postgres::pool::Environment;
use shoal::distribute::distribute;
use shoal::error::state;
use shoal::flow::meters::Counted;
use shoal::flow::progress::Observer;
use shoal::flow::protocol::{Client, Job, View};
use shoal::flow::{Driver, SessionRows, Topology};
use shoal::native::spool::Spool;
use shoal::net::Peer;
use shoal::place::place;
use shoal::plan::dataflow::{Dataflow, StageMetrics};
use shoal::plan::settings::Settings;
use shoal::plan::{Column, Op, Query, Site, StageId};
use shoal::{Error, Result};
use tokio::sync::{SemaphorePermit, mpsc};
use tokio::task::block_in_place;
use tokio_util::task::AbortOnDropHandle;

use super::Coordinator;
use super::barrier::Side;
use super::copies::Epoch;
use super::cut::{Cut, SNAPSHOT_PATIENCE};
use super::history::Tag;

/// How often a query is planned before its failure is final.
pub const MOST_PLANS: usize = 5;

static STARTED: AtomicI64 = AtomicI64::new(0);

/// What it takes to plan a query for any set of workers.
#[derive(Clone)]
pub struct Recipe {
    /// Optimized, and not yet distributed.
    pub query: Query,
    pub settings: Settings,
    pub environment: Environment,
    /// None for a superuser.
    pub client: Option<Client>,
    /// The user's types and functions.
    pub objects: Arc<str>,
}

/// A query that is ready to run.
#[derive(Clone)]
pub struct Planned {
    pub dataflow: Dataflow,
    pub workers: Vec<Peer>,
    pub epoch: Epoch,
    pub recipe: Recipe,
}

/// What a query sees.
pub struct Sight {
    pub cut: Arc<Cut>,
    /// No later cut may take its place, since something else is seen as of the same moment.
    pub is_fixed: bool,
    /// Even so, read-only workers may take new snapshots, since none of Shoal's commits is in them.
    pub may_renew_attached: bool,
    /// Without the cut's snapshots.
    pub view: View,
    /// The result of each of the plan's [`SessionRead`]s, with its SQL.
    pub session: Vec<(String, Arc<Spool>)>,
}

/// A statement that only the client's session can run.
pub struct SessionRead {
    stage: StageId,
    pub sql: String,
    pub columns: Vec<Column>,
    /// Its table, if the client may not read that by itself.
    pub lent: Option<Arc<Table>>,
}

impl Planned {
    pub fn new(coordinator: &Coordinator, mut workers: Vec<Peer>, epoch: Epoch, recipe: Recipe) -> Result<Self> {
        let fit = coordinator.databases.select(&recipe.query, &mut workers);
        let (names, mut query) = (workers.iter().map(|worker| worker.name.clone()).collect_vec(), recipe.query.clone());
        for plan in query.plans_mut() {
            plan.visit_mut(&mut |plan| {
                if let Op::Scan(scan) = &mut plan.op {
                    scan.table = coordinator.copies.table_in(&scan.table, &epoch);
                }
            });
        }
        let has_read_only_workers = names.iter().any(|name| coordinator.databases.is_read_only(name));
        let settings = Settings { has_read_only_workers, ..recipe.settings.clone() };
        let mut dataflow = distribute(query, &names, &coordinator.peer.name, &settings, &coordinator.plans.monitor)?;
        place(&mut dataflow, &recipe.settings, &fit)?;
        Ok(Self { dataflow, workers, epoch, recipe })
    }

    /// Plans it again, unless the cut has the workers and the copies that it counts on.
    pub fn fit(&mut self, coordinator: &Coordinator, cut: &Cut) -> Result<()> {
        let workers = self.workers.iter().filter(|worker| cut.workers.contains(worker)).cloned().collect_vec();
        if workers != self.workers || cut.epoch != self.epoch {
            *self = block_in_place(|| Self::new(coordinator, workers, cut.epoch.clone(), self.recipe.clone()))?;
        }
        Ok(())
    }

    pub fn session_reads(&self) -> Vec<SessionRead> {
        let mut reads = Vec::new();
        for (id, stage) in self.dataflow.stages.iter().enumerate() {
            stage.plan.visit(&mut |plan| match &plan.op {
                Op::Sql(fragment) if fragment.site == Site::Session => {
                    reads.push(SessionRead {
                        stage: id,
                        sql: generate(&fragment.plan, &Placeholders),
                        columns: plan.columns(),
                        lent: fragment
                            .plan
                            .scans()
                            .into_iter()
                            .map(|scan| &scan.table)
                            .find(|it| it.lender.is_some())
                            .cloned(),
                    });
                }
                _ => {}
            });
        }
        reads
    }

    /// None if the plan needs something of the session that was not read.
    fn session_rows(&self, read: &[(String, Arc<Spool>)]) -> Option<SessionRows> {
        let (mut rows, mut unused) = (SessionRows::new(), read.iter().cloned().into_group_map());
        for SessionRead { stage, sql, .. } in self.session_reads() {
            rows.entry(stage).or_default().push_back(unused.get_mut(&sql)?.pop()?);
        }
        Some(rows)
    }
}

pub struct Execution {
    rows: mpsc::Receiver<RecordBatch>,
    first: Option<Option<RecordBatch>>,
    running: AbortOnDropHandle<Result<Vec<StageMetrics>>>,
    metrics: Vec<StageMetrics>,
}

impl Execution {
    /// Returns with the first rows.
    pub async fn start(coordinator: &Arc<Coordinator>, planned: Planned, sight: Sight, tags: Vec<Tag>) -> Result<Self> {
        let (sender, rows) = mpsc::channel(1);
        // One that serves several queries ends when all of them have left it.
        let cancelled = if let [tag] = &tags[..] { tag.cancelled.clone() } else { Default::default() };
        let run = cancelled.run_until_cancelled_owned(coordinator.clone().run_query(planned, sight, tags, sender));
        let stopped = || Err(Error::new(state::QUERY_CANCELED, "canceling statement due to user request"));
        let running = AbortOnDropHandle::new(tokio::spawn(run.map(move |outcome| outcome.unwrap_or_else(stopped))));
        let mut execution = Self { rows, first: None, running, metrics: Vec::new() };
        execution.first = Some(execution.next().await?);
        Ok(execution)
    }

    /// Not to be called again after the end or an error.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        if let Some(first) = self.first.take() {
            return Ok(first);
        }
        let batch = self.rows.recv().await;
        if batch.is_none() {
            self.metrics = (&mut self.running).await.map_err(Error::internal)??;
        }
        Ok(batch)
    }

    /// The figures of a query whose rows have all come.
    pub fn finish(self) -> Vec<StageMetrics> {
        self.metrics
    }
}

impl Coordinator {
    /// Waits until one more query may run.
    pub(super) async fn admit_query(&self) -> Result<SemaphorePermit<'_>> {
        let _queued = Counted::new(&self.queued);
        self.admission.acquire().await.map_err(Error::internal)
    }

    async fn run_query(
        self: Arc<Self>,
        mut planned: Planned,
        mut sight: Sight,
        tags: Vec<Tag>,
        rows: mpsc::Sender<RecordBatch>,
    ) -> Result<Vec<StageMetrics>> {
        let (mut abandoned, mut failure) = (StageMetrics::default(), Error::internal("a catalog table was not read"));
        let mut renewed: Option<Cut> = None;
        for _ in 0..MOST_PLANS {
            let (started, Some(session)) = (Instant::now(), planned.session_rows(&sight.session)) else { break };
            let Planned { dataflow, workers, recipe, .. } = planned;
            let snapshots = [&*sight.cut].into_iter().chain(&renewed).flat_map(|cut| cut.snapshots.clone()).collect();
            let view = View { snapshots, ..sight.view.clone() };
            let watched = (tags.iter().map(|tag| tag.id).collect(), self.dataflows.observer(&tags, abandoned.retries));
            let mut driver = self.drive(dataflow, &workers, &recipe, view, session, watched)?;
            let outcome = driver.run(&rows).await;
            driver.lost_nodes().for_each(|node| self.workers.suspend(&workers[node], started));
            failure = match outcome {
                Ok(()) => {
                    let (job, mut metrics) = (driver.job().clone(), driver.finish().await);
                    self.costs.learn(&job.dataflow, &metrics);
                    self.plans.learn(&recipe, &job.dataflow, &metrics);
                    metrics.last_mut().into_iter().for_each(|root| root.add(abandoned.clone()));
                    return Ok(metrics);
                }
                Err(error) if driver.has_answered() => return Err(error),
                Err(error) if !(error.is_retryable() || (error.is_conflict() && sight.may_renew_attached)) => {
                    return Err(error);
                }
                Err(error) => error,
            };
            drop(driver);
            tags.iter().for_each(|tag| tracing::info!(query_id = tag.id, "planning a query again: {failure}"));
            abandoned.retries += 1;
            abandoned.time_redone += started.elapsed();
            let mut workers = self.supplied_workers(&recipe.objects).await;
            self.databases.select(&recipe.query, &mut workers);
            let cut_of = async |is_wanted: &(dyn Fn(&Peer) -> bool + Sync)| {
                self.cut(&self.barrier.enter(Side::Reading).await, 4 * SNAPSHOT_PATIENCE, is_wanted).await
            };
            let is_read_only = |worker: &Peer| self.databases.is_read_only(&worker.name);
            if !sight.is_fixed {
                sight.cut = Arc::new(cut_of(&|worker| workers.contains(worker)).await);
            } else if failure.is_conflict() {
                renewed = Some(cut_of(&|worker| workers.contains(worker) && is_read_only(worker)).await);
            }
            let cut_with = |worker| renewed.as_ref().filter(|_| is_read_only(worker)).unwrap_or(&sight.cut);
            workers = workers.iter().filter(|worker| cut_with(worker).workers.contains(worker)).cloned().collect();
            if failure.is_conflict() {
                workers = self.databases.avoid_standbys(&recipe.query, workers);
            }
            planned = block_in_place(|| Planned::new(&self, workers, sight.cut.epoch.clone(), recipe))?;
        }
        Err(failure)
    }

    /// The workers that are up, less those that have just joined and cannot be given the user's objects.
    async fn supplied_workers(&self, objects: &Arc<str>) -> Vec<Peer> {
        let _alone = self.definitions.shipping.lock().await;
        _ = self.ship_objects(objects, &self.workers.unsupplied()).await;
        self.workers.supplied()
    }

    fn drive(
        &self,
        dataflow: Dataflow,
        workers: &[Peer],
        recipe: &Recipe,
        view: View,
        session: SessionRows,
        (query_ids, observer): (Vec<i64>, Option<Observer>),
    ) -> Result<Driver> {
        let number = STARTED.fetch_add(1, Ordering::Relaxed);
        let (topology, peers) =
            (Topology::new(&dataflow, number as usize), workers.iter().chain([&self.peer]).cloned().collect());
        let job = Job {
            key: (self.peer.incarnation, number),
            query_ids,
            dataflow,
            peers,
            environment: recipe.environment.clone(),
            client: recipe.client.clone(),
            is_recoverable: topology.is_recoverable,
            view,
        };
        Driver::start(&self.engine, Arc::new(job), topology, session, self.costs.of(workers), observer)
    }
}
