//! *Lanes*: streams that together have an operator's rows, and that run on a core each.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, Result};
use crate::native::{Batches, pick};
use crate::plan::{Column, Op, Plan};
use crate::types::key::hash_rows;

/// The high bits of a hash have placed its row, and the low ones split a join that spills.
const UNUSED_HASH_BITS: u32 = 16;

/// How the tasks have ended that feed a stream. They are stopped when nobody waits for this any more.
type Outcome = Shared<BoxFuture<'static, Result<()>>>;

pub struct Lanes {
    pub streams: Vec<Batches>,
    /// Those of the operator's columns that they have.
    pub columns: Vec<Column>,
}

/// Reads each stream in a task of its own, and deals its batches out among so many others.
fn dealt(
    streams: Vec<Batches>,
    count: usize,
    deal: impl Fn(RecordBatch) -> Result<Vec<RecordBatch>> + Send + Sync + 'static,
) -> Vec<Batches> {
    let (senders, receivers): (Vec<_>, Vec<_>) = (0..count).map(|_| mpsc::channel(2 * streams.len())).unzip();
    let deal = Arc::new(deal);
    let start = |mut rows: Batches| {
        let (senders, deal) = (senders.clone(), deal.clone());
        let read = async move {
            while !senders.iter().all(mpsc::Sender::is_closed)
                && let Some(batch) = rows.try_next().await?
            {
                for (sender, part) in senders.iter().zip(deal(batch)?).filter(|(_, part)| part.num_rows() > 0) {
                    _ = sender.send(part).await;
                }
            }
            Ok(())
        };
        AbortOnDropHandle::new(tokio::spawn(read)).map(|outcome| outcome.map_err(Error::internal)?)
    };
    let outcome = try_join_all(streams.into_iter().map(start)).map(|it: Result<_>| it.map(drop)).boxed().shared();
    // A closed channel is the end only once every reader has said so.
    let receive = |receiver| {
        let next = async |(mut receiver, outcome): (mpsc::Receiver<RecordBatch>, Outcome)| {
            let batch = tokio::select! {
                biased;
                Some(batch) = receiver.recv() => Some(batch),
                ended = outcome.clone() => ended.map(|()| receiver.try_recv().ok())?,
            };
            Ok(batch.map(|batch| (batch, (receiver, outcome))))
        };
        stream::try_unfold((receiver, outcome.clone()), next).boxed()
    };
    receivers.into_iter().map(receive).collect()
}

/// The rows of all streams, which are read ahead from when the first is asked for.
pub fn gathered(streams: Vec<Batches>) -> Batches {
    stream::once(async { dealt(streams, 1, |batch| Ok(vec![batch])).remove(0) }).flatten().boxed()
}

impl Lanes {
    pub fn at_most(self, count: usize) -> Self {
        let join = |mut streams: Vec<Batches>| if streams.len() == 1 { streams.remove(0) } else { gathered(streams) };
        let groups = (0..count).cycle().zip(self.streams).into_group_map();
        Self { streams: groups.into_values().map(join).collect(), ..self }
    }

    pub fn into_one(self) -> Batches {
        self.at_most(1).streams.remove(0)
    }

    /// So many lanes, among which rows with equal keys share one. They have to be read side by side.
    pub fn by_keys(self, keys: &[&Column], count: usize) -> Result<Self> {
        let locate = |key: &&Column| Some((self.columns.iter().position(|column| column == *key)?, key.ty.kind()));
        let keys: Vec<_> =
            keys.iter().map(locate).collect::<Option<_>>().ok_or_else(|| Error::internal("the plan has lost a key"))?;
        let deal = move |batch: RecordBatch| {
            let hashes = hash_rows(keys.iter().map(|(at, kind)| (batch.column(*at), *kind)), batch.num_rows())?;
            let mut parts = vec![Vec::with_capacity(2 * batch.num_rows() / count); count];
            for (row, hash) in (0..).zip(hashes) {
                parts[(hash >> UNUSED_HASH_BITS) as u32 as usize % count].push(row);
            }
            parts.into_iter().map(|rows| pick(&batch, rows)).collect()
        };
        Ok(Self { streams: dealt(self.streams, count, deal), ..self })
    }

    /// Stands for them as an operator's input.
    pub fn leaf(&self) -> Plan {
        Plan::leaf(Op::Input { index: 0, columns: self.columns.clone(), one_row: false })
    }
}
