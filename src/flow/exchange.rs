//! Streams a task's rows to the tasks that read them, as Arrow IPC, or directly within a node.
//!
//! A reader that falls behind holds its sender up, and one that has all it needs lets it stop.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;

use super::filter::{JoinFilter, KeyColumns};
use super::ipc;
use super::protocol::Request;
use super::task::Task;
use crate::error::{Error, Result};
use crate::native::Batches;
use crate::net::channel::{Receiver, Sender};
use crate::plan::*;
use crate::types::binary::batch_of;
use crate::types::key::bucket_of;

const BATCHES_IN_FLIGHT: usize = 2;
/// A Bloom filter that has passed most of this many rows is not worth its probes.
const TRIAL_ROWS: usize = 20_000;
const LARGEST_USEFUL_PASS_RATE: f64 = 0.8;

/// Batches within a node. The reader fails unless it is told of their end, by none.
pub fn local_channel() -> (mpsc::Sender<Option<RecordBatch>>, Batches) {
    let (sender, receiver) = mpsc::channel(BATCHES_IN_FLIGHT);
    let rows = stream::try_unfold(receiver, |mut receiver| async move {
        let next: Option<RecordBatch> =
            receiver.recv().await.ok_or_else(|| Error::connection("a task ended before its rows did"))?;
        Ok(next.map(|batch| (batch, receiver)))
    });
    (sender, rows.boxed())
}

pub fn remote_rows(receiver: Receiver) -> Batches {
    let rows = stream::try_unfold(receiver, |mut receiver| async move {
        let message = receiver.receive_bytes().await?;
        Ok(if message.is_empty() { None } else { Some((ipc::decode(message)?, receiver)) })
    });
    rows.boxed()
}

enum Link {
    Local(mpsc::Sender<Option<RecordBatch>>),
    Remote(Sender),
    /// The reader needs no more.
    Closed,
}

impl Link {
    async fn open(task: &Task, receiver: NodeIndex) -> Result<Self> {
        let (query, stage) = (&task.query, task.stage);
        if receiver == query.node {
            let (sender, rows) = local_channel();
            query.mailbox.deliver(stage, query.node, rows);
            return Ok(Self::Local(sender));
        }
        let request = Request::Rows { query: query.job.key, stage, sender: query.node };
        Ok(Self::Remote(query.engine.network.open(&query.job.peers[receiver], &request).await?.sender))
    }

    /// Sends a batch, or the end. Tells how many bytes left the node.
    async fn send(&mut self, batch: Option<RecordBatch>) -> Result<usize> {
        let (sent, closed) = match self {
            Self::Closed => (Ok(0), true),
            Self::Local(sender) => (Ok(0), sender.send(batch).await.is_err()),
            Self::Remote(sender) => {
                let message = batch.as_ref().map(ipc::encode).transpose()?.unwrap_or_default();
                (sender.send_bytes(message.into()).await, sender.unwanted)
            }
        };
        if closed {
            *self = Self::Closed;
            return Ok(0);
        }
        sent
    }
}

/// Decides which rows of a batch each receiver gets.
struct Router {
    receivers: usize,
    /// The keys, and each bucket's receiver. Without them, all rows go to all.
    hashed: Option<(KeyColumns, Vec<usize>)>,
    blooms: Option<(KeyColumns, Vec<Arc<JoinFilter>>)>,
    probed: usize,
    passed: usize,
}

impl Router {
    async fn new(task: &Task, route: &Route, receivers: &[NodeIndex]) -> Result<Self> {
        let columns = task.plan().columns();
        let mut router = Self { receivers: receivers.len(), hashed: None, blooms: None, probed: 0, passed: 0 };
        if let Routing::Hash { keys, buckets } = &route.routing {
            let targets = buckets
                .iter()
                .map(|node| receivers.iter().position(|receiver| receiver == node))
                .collect::<Option<_>>();
            router.hashed = Some((
                KeyColumns::new(keys, &columns)?,
                targets.ok_or_else(|| Error::internal("a bucket has no task"))?,
            ));
        }
        if let Some((id, keys)) = &route.bloom {
            let filters = receivers.iter().map(|receiver| task.query.mailbox.filters.wait((*id, *receiver)));
            router.blooms = Some((KeyColumns::new(keys, &columns)?, futures::future::join_all(filters).await));
        }
        Ok(router)
    }

    fn route(&mut self, batch: &RecordBatch) -> Result<Vec<RecordBatch>> {
        let all = 0..batch.num_rows() as u32;
        let mut rows = match &self.hashed {
            Some((keys, targets)) => {
                let mut rows = vec![Vec::new(); self.receivers];
                all.zip(keys.hashes(batch)?)
                    .for_each(|(row, hash)| rows[targets[bucket_of(hash, targets.len())]].push(row));
                rows
            }
            None if self.blooms.is_none() => return Ok(vec![batch.clone(); self.receivers]),
            None => vec![all.collect(); self.receivers],
        };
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
        let part = |rows: UInt32Array| {
            let columns = batch.columns().iter().map(|column| take(column, &rows, None)).collect::<Result<_, _>>()?;
            batch_of(batch.schema(), columns, rows.len())
        };
        rows.into_iter().map(|rows| part(rows.into())).collect()
    }
}

/// A task's links to its receivers. They outlive a failure, so that no receiver reports the broken link before its cause is known.
#[derive(Default)]
pub struct Outlets(Vec<Link>);

impl Outlets {
    pub fn to(sender: mpsc::Sender<Option<RecordBatch>>) -> Self {
        Self(vec![Link::Local(sender)])
    }

    pub async fn send(&mut self, task: &Task, mut rows: Batches, route: Option<&Route>) -> Result<()> {
        let mut router = Router { receivers: 1, hashed: None, blooms: None, probed: 0, passed: 0 };
        if let Some(route) = route {
            let receivers = task.query.job.dataflow.receivers(task.stage, task.query.node);
            self.0 = try_join_all(receivers.iter().map(|receiver| Link::open(task, *receiver))).await?;
            router = Router::new(task, route, &receivers).await?;
        }
        while self.0.iter().any(|link| !matches!(link, Link::Closed))
            && let Some(batch) = rows.try_next().await?
        {
            let removed = router.probed - router.passed;
            let parts = self.0.iter_mut().zip(router.route(&batch)?).filter(|(_, part)| part.num_rows() > 0);
            task.record(|metrics| {
                metrics.rows += batch.num_rows() as u64;
                metrics.rows_filtered += (router.probed - router.passed - removed) as u64;
            });
            let bytes: usize = try_join_all(parts.map(|(link, part)| link.send(Some(part)))).await?.iter().sum();
            task.record(|metrics| metrics.bytes += bytes as u64);
        }
        drop(rows);
        try_join_all(self.0.iter_mut().map(|link| link.send(None))).await.map(drop)
    }
}
