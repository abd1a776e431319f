//! A distributed query while it runs, as the coordinator sees it. Dropping it ends the query on every node.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use arrow::array::RecordBatch;
use futures::future::{BoxFuture, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, TryStreamExt};
use itertools::Itertools;
use shoal::database::postgres::pool::Environment;
use shoal::flow::LocalQuery;
use shoal::flow::protocol::{Job, Request};
use shoal::flow::spool::Spool;
use shoal::native::Batches;
use shoal::net::Peer;
use shoal::net::channel::{Channel, Sender};
use shoal::plan::StageId;
use shoal::plan::dataflow::{Dataflow, StageMetrics};
use shoal::{Error, Result};

use super::Coordinator;

static STARTED: AtomicI64 = AtomicI64::new(0);

/// A query that is ready to run.
pub struct Planned {
    pub dataflow: Dataflow,
    pub workers: Vec<Peer>,
    pub environment: Environment,
}

pub struct Execution {
    local: LocalQuery,
    rows: Batches,
    /// Where the client's columns are among those of the last stage.
    output: Vec<usize>,
    first: Option<Option<RecordBatch>>,
    controls: Vec<Sender>,
    reports: FuturesUnordered<BoxFuture<'static, Result<Vec<StageMetrics>>>>,
}

impl Execution {
    /// Returns with the first rows. `session` is what the client's session has read for each stage.
    pub async fn start(
        coordinator: &Coordinator,
        planned: Planned,
        session: HashMap<StageId, VecDeque<Spool>>,
    ) -> Result<Self> {
        let _permit = coordinator.admission.acquire().await.map_err(Error::internal)?;
        let Planned { dataflow, workers, environment } = planned;
        let columns = dataflow.stages.last().map(|stage| stage.plan.columns()).unwrap_or_default();
        let output =
            dataflow.output.iter().filter_map(|wanted| columns.iter().position(|column| column == wanted)).collect();
        let busy = dataflow
            .stages
            .iter()
            .flat_map(|stage| &stage.nodes)
            .unique()
            .filter_map(|node| workers.get(*node))
            .cloned()
            .collect_vec();
        let key = (coordinator.peer.incarnation, STARTED.fetch_add(1, Ordering::Relaxed));
        let job = Arc::new(Job {
            key,
            dataflow,
            peers: workers.into_iter().chain([coordinator.peer.clone()]).collect(),
            environment,
        });

        let (local, rows) = coordinator.engine.start(job.clone(), session)?;
        let request = Request::Run(job.clone());
        let channels =
            try_join_all(busy.iter().map(|worker| coordinator.engine.network.open(worker, &request))).await?;
        let split = |Channel { sender, mut receiver }| (sender, async move { receiver.answer().await }.boxed());
        let (controls, reports) = channels.into_iter().map(split).unzip();
        let mut execution = Self { local, rows, output, first: None, controls, reports };
        execution.first = Some(execution.next().await?);
        Ok(execution)
    }

    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        if let Some(first) = self.first.take() {
            return Ok(first);
        }
        tokio::select! {
            biased;
            batch = self.rows.try_next() => Ok(batch?.map(|batch| batch.project(&self.output)).transpose()?),
            Some(report) = self.reports.next() => Err(report.err().unwrap_or_else(|| Error::protocol("a worker reported too early"))),
            error = self.local.failure() => Err(error),
        }
    }

    /// Ends a query whose rows have all come. A worker that fails now only leaves its figures out.
    pub async fn finish(mut self) -> Vec<StageMetrics> {
        for control in &mut self.controls {
            _ = control.send(&()).await;
        }
        let mut total = self.local.metrics();
        while let Some(report) = self.reports.next().await {
            total.iter_mut().zip(report.unwrap_or_default()).for_each(|(total, part)| total.add(part));
        }
        total
    }
}
