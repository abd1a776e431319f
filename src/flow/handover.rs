//! Passes a statement's rows on, without keeping others from its connection while its reader is not ready.

use arrow::array::RecordBatch;
use futures::{StreamExt, stream};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, Result};
use crate::native::Batches;
use crate::native::spool::Spool;

/// The rows that `read` sends. It starts when they are first asked for, and runs ahead in a task of its own.
pub fn read_ahead<F: Future<Output = Result<()>> + Send + 'static>(
    read: impl FnOnce(mpsc::Sender<RecordBatch>) -> F + Send + 'static,
) -> Batches {
    let start = async move {
        let (sender, receiver) = mpsc::channel(2);
        let reader = AbortOnDropHandle::new(tokio::spawn(read(sender)));
        stream::try_unfold((receiver, reader), |(mut receiver, reader)| async move {
            match receiver.recv().await {
                Some(batch) => Ok(Some((batch, (receiver, reader)))),
                None => reader.await.map_err(Error::internal)?.map(|()| None),
            }
        })
    };
    stream::once(start).flatten().boxed()
}

pub struct Handover {
    reader: mpsc::Sender<RecordBatch>,
    overflow: Spool,
}

impl Handover {
    pub fn new(reader: mpsc::Sender<RecordBatch>, overflow: Spool) -> Self {
        Self { reader, overflow }
    }

    /// Waits for the reader, unless the connection is `needed` first. From then on, rows are put aside.
    pub async fn push(&mut self, batch: RecordBatch, needed: impl Future<Output = ()>) -> Result<()> {
        tokio::select! {
            biased;
            Ok(room) = self.reader.reserve(), if self.overflow.rows() == 0 => {
                room.send(batch);
                return Ok(());
            }
            () = needed, if self.overflow.rows() == 0 => {}
            else => {}
        }
        self.overflow.push(batch)
    }

    /// To be called once the connection is free.
    pub async fn finish(self) -> Result<()> {
        for batch in self.overflow.iter() {
            _ = self.reader.send(batch?).await;
        }
        Ok(())
    }
}
