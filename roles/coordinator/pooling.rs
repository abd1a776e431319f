//! Runs the like queries of concurrent clients as one batch.
//!
//! A query that finds nothing like it under way runs at once and alone. Any other waits for that to end, and then runs
//! with all that have come meanwhile, under a cut that is taken after the last has come. Whatever goes wrong in a
//! batch, each query that lacks its result runs alone, and so meets only its own errors.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use itertools::Itertools;
use parking_lot::Mutex;
use shoal::database::postgres::pool::Environment;
use shoal::native::spool::Spool;
use shoal::optimize::sharing::{Pattern, patterns_of};
use shoal::plan::{Op, Plan};
use shoal::{Error, Result};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use super::Coordinator;
use super::barrier::Side;
use super::batch::Results;
use super::cut::SNAPSHOT_PATIENCE;
use super::execution::{Execution, Planned, Sight};
use super::history::Tag;

/// In the planner's nanoseconds. A cheaper query would lose more by waiting than it could gain.
const LEAST_COST: f64 = 2e7;
/// A batch keeps its results, so larger ones stream by themselves.
const MOST_RESULT_ROWS: f64 = 50_000.0;
const MOST_MEMBERS: usize = 64;
const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// After a batch, its clients get this share of its time to send their next queries.
const GRACE: u32 = 16;
/// For so long, queries do not wait again where sharing has not paid.
const SHUNNED_FOR: Duration = Duration::from_secs(10);

/// What the queries of a batch agree in.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Likeness {
    /// The login, the role and Shoal's settings. Each member may see the batch's graph, with the others' constants.
    session: String,
    environment: Environment,
    objects: Arc<str>,
    patterns: Vec<Pattern>,
    storages: Vec<i64>,
}

struct Member {
    planned: Planned,
    tag: Tag,
    result: oneshot::Sender<Spool>,
}

#[derive(Default)]
struct Line {
    /// Each query or batch that is under way has a receiver.
    running: watch::Sender<()>,
    waiting: Vec<Member>,
    shunned_until: Option<Instant>,
}

#[derive(Default)]
pub struct Pooling(Mutex<HashMap<Likeness, Line>>);

pub enum Turn {
    /// To be kept while the query works towards its first rows.
    Alone(Option<watch::Receiver<()>>),
    /// Gives its rows, unless it has to run alone after all.
    Pooled(oneshot::Receiver<Spool>),
}

impl Likeness {
    fn of(planned: &Planned, session: String) -> Option<Self> {
        let query = &planned.recipe.query;
        let is_apart = |op: &Op| op.is_volatile() || matches!(op, Op::Recursive { .. });
        let fits = planned.recipe.settings.share.unwrap_or(planned.dataflow.cost >= LEAST_COST)
            && planned.dataflow.stages.last().is_some_and(|root| root.expected.rows <= MOST_RESULT_ROWS)
            && !query.plans().any(|plan| plan.contains(&is_apart));
        let scans = fits.then(|| query.plans().flat_map(Plan::scans))?;
        let storages = scans.map(|scan| scan.table.shards.as_ref().map(|shards| shards.storage));
        let storages = storages.sorted().dedup().collect::<Option<_>>()?;
        let (environment, objects) = (planned.recipe.environment.clone(), planned.recipe.objects.clone());
        Some(Self { session, environment, objects, patterns: patterns_of(query).into_iter().collect(), storages })
    }
}

impl Coordinator {
    /// For a query that needs no snapshot or rows of its own session. `session` is as in [`Likeness`].
    pub(super) fn take_turn(self: &Arc<Self>, planned: &Planned, session: String, tag: Tag) -> Turn {
        let Some(likeness) = Likeness::of(planned, session) else { return Turn::Alone(None) };
        let mut lines = self.pooling.0.lock();
        let is_shunned = |line: &Line| line.shunned_until.is_some_and(|until| until > Instant::now());
        lines.retain(|_, line| !line.running.is_closed() || !line.waiting.is_empty() || is_shunned(line));
        let line = lines.entry(likeness.clone()).or_default();
        let is_lone = line.running.is_closed() && line.waiting.is_empty();
        if is_lone || is_shunned(line) || line.waiting.len() == MOST_MEMBERS {
            return Turn::Alone(Some(line.running.subscribe()));
        }
        let (result, awaited) = oneshot::channel();
        line.waiting.push(Member { planned: planned.clone(), tag, result });
        if line.waiting.len() == 1 {
            self.engine.compute.spawn(self.clone().lead(likeness, line.running.clone()));
        }
        Turn::Pooled(awaited)
    }

    async fn lead(self: Arc<Self>, likeness: Likeness, running: watch::Sender<()>) {
        let since = Instant::now();
        if timeout(LONGEST_WAIT, running.closed()).await.is_ok() {
            sleep(since.elapsed() / GRACE).await;
        }
        let _running = running.subscribe();
        let mut members =
            self.pooling.0.lock().get_mut(&likeness).map(|it| std::mem::take(&mut it.waiting)).unwrap_or_default();
        members.retain(|member| !member.result.is_closed());
        if members.len() < 2 {
            return;
        }
        let outcome = match self.plan_batch(&members.iter().map(|it| ("", &it.planned)).collect_vec()) {
            Ok((planned, true)) => {
                let (tags, results) = members.into_iter().map(|it| (it.tag, Some(it.result))).unzip();
                self.run_pooled(planned, tags, results).await
            }
            _ => Err(Error::internal("they have too little in common")),
        };
        if let Err(error) = outcome {
            tracing::debug!("queries run alone after all: {error}");
            self.pooling.0.lock().entry(likeness).or_default().shunned_until = Some(Instant::now() + SHUNNED_FOR);
        }
    }

    async fn run_pooled(
        self: &Arc<Self>,
        mut planned: Planned,
        tags: Vec<Tag>,
        mut members: Vec<Option<oneshot::Sender<Spool>>>,
    ) -> Result<()> {
        let mut results = Results::new(self, members.len());
        let start = async {
            let _permit = self.admit_query().await?;
            let pass = self.barrier.enter(Side::Reading).await;
            let cut = Arc::new(self.cut(&pass, SNAPSHOT_PATIENCE, |worker| planned.workers.contains(worker)).await);
            drop(pass);
            planned.fit(self, &cut)?;
            let (view, session) = Default::default();
            Execution::start(
                self,
                planned,
                Sight { cut, is_fixed: false, may_renew_attached: true, view, session },
                tags,
            )
            .await
        };
        let Some(execution) = unless_all_leave(&mut members, start).await else { return Ok(()) };
        let mut execution = execution?;
        while let Some(rows) = unless_all_leave(&mut members, execution.next()).await.transpose()?.flatten() {
            for (exit, rows) in results.add(&rows)? {
                if let Some(member) = members[exit].take() {
                    _ = member.send(rows);
                }
            }
        }
        Ok(())
    }
}

async fn unless_all_leave<T>(
    members: &mut [Option<oneshot::Sender<Spool>>],
    work: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        outcome = work => Some(outcome),
        _ = join_all(members.iter_mut().flatten().map(oneshot::Sender::closed)) => None,
    }
}
