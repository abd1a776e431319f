//! Moves rows between tasks: as Arrow IPC over QUIC, or directly within a node.
//!
//! A reader pulls one log of a sender's outbox. If it falls behind, the sender waits, and if it needs no more, the sender stops.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};

use super::examine::Assigner;
use super::filter::{JoinFilter, KeyColumns};
use super::local::QueryContext;
use super::protocol::{Fault, Reader, Request, Source};
use super::task::Task;
use crate::error::{Error, Result};
use crate::native::{Batches, ipc, pick};
use crate::net::channel::{Receiver, Sender};
use crate::plan::*;
use crate::types::key::bucket_of;

/// A Bloom filter that has passed most of this many rows is not worth its probes.
const TRIAL_ROWS: usize = 20_000;
const LARGEST_USEFUL_PASS_RATE: f64 = 0.8;

/// Sends a log to a reader on another node. `sent` is told the size of each message.
pub async fn serve(mut rows: Batches, sender: &mut Sender, sent: impl Fn(usize)) -> Result<()> {
    loop {
        let next = tokio::select! {
            next = rows.try_next() => next,
            () = sender.abandoned() => return Ok(()),
        };
        sender.send(&next.as_ref().map(Option::is_some)).await?;
        let Ok(Some(batch)) = next else { return Ok(()) };
        let message = ipc::encode(&batch)?;
        // Counted first, since the query may end as soon as the reader has it.
        sent(message.len());
        sender.send_bytes(message.into()).await?;
    }
}

/// One log of a source. It is asked for at once, so that the sender learns when its reader lets go of it.
pub fn fetch(
    query: &Arc<QueryContext>,
    source: Source,
    log: usize,
    reader: Option<Reader>,
) -> stream::BoxStream<'static, Result<RecordBatch, Fault>> {
    if source.node == query.node {
        return query.mailbox.outbox(source.attempt).read(reader, log).map_err(move |_| Fault::Gone(source)).boxed();
    }
    let (opener, query) = (query.clone(), query.clone());
    let request = Request::Fetch { query: query.job.key, attempt: source.attempt, log, reader };
    // Not aborted with the stream: a sender that is never asked would wait for this reader for ever.
    let open = async move { opener.engine.network.open(&opener.job.peers[source.node], &request).await };
    let opening = query.engine.compute.spawn(open);
    let next = async |mut receiver: Receiver| match receiver.answer().await? {
        true => Ok(Some((ipc::decode(receiver.receive_bytes().await?)?, receiver))),
        false => Ok::<_, Error>(None),
    };
    let rows = stream::once(async move {
        Ok::<_, Error>(stream::try_unfold(opening.await.map_err(Error::internal)??.receiver, next))
    })
    .try_flatten()
    .boxed();
    let unless_lost = move |mut rows: Batches| {
        let query = query.clone();
        async move {
            let next = tokio::select! {
                biased;
                next = rows.try_next() => next,
                () = query.loss_of(source.node) => Err(Error::connection(format!("lost the connection to {}", query.job.peers[source.node].name))),
            };
            let fault = |error: Error| {
                if error.is_retryable() { Fault::Unreachable(source.node, error) } else { Fault::Gone(source) }
            };
            Ok(next.map_err(fault)?.map(|batch| (batch, rows)))
        }
    };
    stream::try_unfold(rows, unless_lost).boxed()
}

/// Decides which rows of a batch go into each log.
#[derive(Default)]
pub struct Router {
    logs: usize,
    /// The keys, and each bucket's log. Without them, all rows go to all.
    hashed: Option<(KeyColumns, Vec<usize>)>,
    assigned: Option<Assigner>,
    blooms: Option<(KeyColumns, Vec<Arc<JoinFilter>>)>,
    probed: usize,
    passed: usize,
}

impl Router {
    /// Waits for the assignment and the receivers' Bloom filters.
    pub async fn new(task: &Task, route: Option<&Route>) -> Result<Self> {
        let Some((route, receivers)) = route.zip(task.query.job.dataflow.separate_receivers(task.attempt.stage)) else {
            return Ok(Self { logs: 1, ..Self::default() });
        };
        let (columns, mut router) = (task.plan().columns(), Self { logs: receivers.len(), ..Self::default() });
        if let Routing::Hash { keys, buckets } = &route.routing {
            let logs = buckets
                .iter()
                .map(|node| receivers.iter().position(|receiver| receiver == node))
                .collect::<Option<_>>();
            router.hashed =
                Some((KeyColumns::new(keys, &columns)?, logs.ok_or_else(|| Error::internal("a bucket has no task"))?));
        }
        if let Routing::Assigned { id, input, keys, strict } = &route.routing {
            let assignment = task.query.mailbox.assignment(*id).wait().await.clone();
            router.assigned =
                Some(Assigner::new(assignment, (*input, task.attempt.partition), [keys, strict, &columns])?);
        }
        if let Some((id, keys)) = &route.bloom {
            let filters = receivers.iter().map(|receiver| task.query.mailbox.filter(task.filter_part(*id, *receiver)));
            router.blooms = Some((KeyColumns::new(keys, &columns)?, futures::future::join_all(filters).await));
        }
        Ok(router)
    }

    /// How many rows the Bloom filters have kept back.
    pub fn removed(&self) -> u64 {
        (self.probed - self.passed) as u64
    }

    pub fn route(&mut self, batch: &RecordBatch) -> Result<Vec<RecordBatch>> {
        let all = 0..batch.num_rows() as u32;
        let mut rows = vec![Vec::new(); self.logs];
        let whole = self.assigned.as_ref().map_or_else(|| Some((0..self.logs).collect()), Assigner::whole);
        match (&self.hashed, whole) {
            (Some((keys, logs)), _) => {
                all.zip(keys.hashes(batch)?).for_each(|(row, hash)| rows[logs[bucket_of(hash, logs.len())]].push(row))
            }
            (None, Some(logs)) if self.blooms.is_none() => {
                return Ok((0..self.logs)
                    .map(|log| if logs.contains(&log) { batch.clone() } else { batch.slice(0, 0) })
                    .collect());
            }
            (None, Some(logs)) => logs.into_iter().for_each(|log| rows[log].extend(all.clone())),
            (None, None) => self.assigned.iter_mut().try_for_each(|assigned| assigned.route(batch, &mut rows))?,
        }
        if let Some((keys, filters)) = &self.blooms {
            let hashes = keys.hashes(batch)?;
            for (rows, filter) in rows.iter_mut().zip(filters) {
                self.probed += rows.len();
                rows.retain(|row| filter.bloom.as_ref().is_none_or(|bloom| bloom.check(&hashes[*row as usize])));
                self.passed += rows.len();
            }
            if self.probed > TRIAL_ROWS && self.passed as f64 > self.probed as f64 * LARGEST_USEFUL_PASS_RATE {
                self.blooms = None;
            }
        }
        rows.into_iter().map(|rows| pick(batch, rows)).collect()
    }
}
