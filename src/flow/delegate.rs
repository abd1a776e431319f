//! Has the catalog run a statement on loaded rows, for a worker whose own database cannot.
//!
//! A database that Shoal may not write to has no temporary tables to take the rows, and none of the user's functions.

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};

use super::protocol::{Client, Request};
use super::task::Task;
use super::{Engine, as_users_error, exchange, in_catalog};
use crate::database::postgres::pool::Environment;
use crate::error::{Error, Result};
use crate::native::spool::Spool;
use crate::native::{Batches, ipc};
use crate::net::channel::{Channel, Receiver};
use crate::place::attached::{has_attached, tables, users_routines};
use crate::plan::*;

pub fn is_needed(task: &Task, fragment: &Fragment) -> bool {
    let (query, dataflow) = (&task.query, &task.query.job.dataflow);
    // A database that holds attached tables may have a function of its own under the same name.
    let may_mistake_function = || {
        !query.is_on_coordinator()
            && !users_routines(&fragment.plan).is_empty()
            && tables(&fragment.plan).is_empty()
            && has_attached(dataflow)
    };
    matches!(fragment.site, Site::Loaded { .. }) && (query.engine.pool.is_read_only() || may_mistake_function())
}

async fn next_batch(receiver: &mut Receiver) -> Result<Option<RecordBatch>> {
    match receiver.answer().await? {
        true => ipc::decode(receiver.receive_bytes().await?).map(Some),
        false => Ok(None),
    }
}

/// The worker's side. Any table that the plan scans is one of Shoal's own, of which this worker has no shard.
pub fn run(task: Task, plan: Plan, inputs: Vec<(Batches, Vec<Column>)>) -> Batches {
    let rows = async move {
        let job = &task.query.job;
        let columns = inputs.iter().map(|(_, columns)| columns.clone()).collect();
        let request = Request::Delegate {
            plan,
            inputs: columns,
            environment: job.environment.clone(),
            client: job.client.clone(),
        };
        let mut channel = task.query.engine.network.open(&job.peers[job.dataflow.coordinator()], &request).await?;
        for (mut rows, _) in inputs {
            loop {
                let batch = rows.try_next().await?.as_ref().map(ipc::encode).transpose()?;
                let send = async {
                    channel.sender.send(&Ok::<_, Error>(batch.is_some())).await?;
                    let Some(batch) = batch else { return Ok(None) };
                    channel.sender.send_bytes(batch.into()).await.map(Some)
                };
                match send.await {
                    Ok(Some(bytes)) => task.record(|metrics| metrics.bytes += bytes as u64),
                    Ok(None) => break,
                    // A coordinator that has stopped listening has said why.
                    Err(lost) => return Err(channel.receiver.answer::<bool>().await.err().unwrap_or(lost)),
                }
            }
        }
        task.record(|metrics| metrics.statements += 1);
        Ok(stream::try_unfold(channel, async |mut channel| {
            Ok(next_batch(&mut channel.receiver).await?.map(|batch| (batch, channel)))
        }))
    };
    stream::once(rows).try_flatten().boxed()
}

/// The coordinator's side. It holds a connection only between having all the inputs and sending the first row.
pub async fn serve(
    engine: &Engine,
    (plan, inputs, environment, client): (Plan, Vec<Vec<Column>>, Environment, Option<Client>),
    Channel { mut sender, mut receiver }: Channel,
) -> Result<()> {
    let evaluate = async {
        let mut received = Vec::new();
        for columns in inputs {
            let mut spool = engine.spool();
            while let Some(batch) = next_batch(&mut receiver).await? {
                spool.push(batch)?;
            }
            received.push((spool, columns));
        }
        in_catalog::evaluate(engine, (&plan, received), &environment, &client).await.map_err(as_users_error)
    };
    let rows = tokio::select! {
        rows = evaluate => rows,
        () = sender.abandoned() => return Ok(()),
    };
    exchange::serve(stream::iter([rows]).map_ok(Spool::drain).try_flatten().boxed(), &mut sender, drop).await
}
