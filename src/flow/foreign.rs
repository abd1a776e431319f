//! Runs a fragment where the worker's database is not PostgreSQL: what it can in that engine, and the rest natively.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::handover::{Handover, read_ahead};
use super::protocol::{Job, SnapshotId};
use super::task::Task;
use crate::database::foreign::session::{Session, Statement};
use crate::database::foreign::split::Split;
use crate::database::foreign::{Foreign, Transaction};
use crate::database::keys::PublishedKeys;
use crate::error::{Error, Result};
use crate::native::Batches;
use crate::net::channel::Sender;
use crate::plan::*;

pub struct OtherEngine {
    pub database: Arc<Foreign>,
    /// These engines cannot hand a snapshot on, so a query's statements share one transaction.
    snapshots: Mutex<HashMap<SnapshotId, Transaction>>,
}

/// How often a query reads the tables of this worker.
fn scans_on(worker: &String, job: &Job) -> usize {
    let holds = |scan: &&Scan| scan.table.shards.iter().any(|it| it.placements.iter().flatten().contains(worker));
    job.dataflow.fragments().into_iter().map(|fragment| fragment.plan.scans().into_iter().filter(holds).count()).sum()
}

impl OtherEngine {
    pub fn new(database: Arc<Foreign>) -> Self {
        Self { database, snapshots: Mutex::default() }
    }

    /// Keeps a transaction for as long as the asker keeps the channel.
    pub(super) async fn hold(&self, asker: &mut Sender) {
        let id: SnapshotId = rand::random();
        self.snapshots.lock().insert(id, Transaction::default());
        if asker.send(&Ok::<_, Error>(id)).await.is_ok() {
            asker.abandoned().await;
        }
        self.snapshots.lock().remove(&id);
    }

    fn transaction_of(&self, task: &Task) -> Result<Transaction> {
        let (job, worker) = (&task.query.job, &task.query.engine.name);
        // A single read need not keep its connection until the query ends.
        match job.view.snapshots.get(worker).filter(|_| job.view.is_shared || scans_on(worker, job) > 1) {
            Some(id) => self.snapshots.lock().get(id).cloned(),
            None => Some(Transaction::default()),
        }
        .ok_or_else(Error::lost_snapshot)
    }

    /// The engine's name, and the statements that it would get for a fragment's plan.
    pub(super) async fn explain(&self, plan: Plan, shard: Option<usize>) -> Result<Vec<String>> {
        let explain = async move |session: Arc<Session>| {
            let (split, product) = (Split::of(&session, plan, shard, None).await?, session.engine.identity().product);
            Ok(split.statements.iter().map(|statement| format!("({product}): {}", statement.sql)).collect())
        };
        self.database.run(Transaction::default(), explain).await
    }

    /// `inputs` are the rows of the plan's `Input` leaves.
    pub(super) fn run(
        &self,
        task: &Task,
        (plan, shard): (Plan, Option<usize>),
        keys: PublishedKeys,
        inputs: Vec<Vec<RecordBatch>>,
    ) -> Batches {
        let (task, database, transaction) = (task.clone(), self.database.clone(), self.transaction_of(task));
        let rows = async move {
            let transaction = transaction?;
            let split = async move |session: Arc<Session>| Split::of(&session, plan, shard, Some(&keys)).await;
            let split = database.run(transaction.clone(), split).await?;
            Run { task, database, transaction, statements: split.statements, inputs }.rows(&split.rest)
        };
        stream::once(rows).try_flatten().boxed()
    }
}

struct Run {
    task: Task,
    database: Arc<Foreign>,
    transaction: Transaction,
    statements: Vec<Statement>,
    inputs: Vec<Vec<RecordBatch>>,
}

impl Run {
    fn rows(&self, plan: &Plan) -> Result<Batches> {
        let Op::Input { index, .. } = plan.op else {
            let inputs = plan.inputs.iter().map(|input| self.rows(input)).try_collect()?;
            return self.task.query.engine.executor.run(plan, inputs);
        };
        Ok(match index.checked_sub(Split::FIRST_STATEMENT) {
            Some(at) => self.statement(self.statements[at].clone()),
            None => stream::iter(self.inputs[index].clone()).map(Ok).boxed(),
        })
    }

    fn statement(&self, statement: Statement) -> Batches {
        let (task, database, transaction) = (self.task.clone(), self.database.clone(), self.transaction.clone());
        read_ahead(async move |reader| {
            task.record(|metrics| metrics.statements += 1);
            let ((sender, mut batches), mut handover) =
                (mpsc::channel(1), Handover::new(reader, task.query.engine.spool()));
            let read = database.run(transaction, async move |session| session.read(statement, sender).await);
            let pass_on = async {
                while let Some(batch) = batches.recv().await {
                    task.record(|metrics| metrics.rows_from_sql += batch.num_rows() as u64);
                    handover.push(batch, database.starved()).await?;
                }
                Ok(())
            };
            tokio::try_join!(read, pass_on)?;
            handover.finish().await
        })
    }
}
