//! Batches put aside: in memory while there is room, and then in a checksummed file that goes with the spool.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion_execution::memory_pool::MemoryReservation;
use futures::{StreamExt, TryStreamExt, stream};
use tempfile::NamedTempFile;
use xxhash_rust::xxh3::xxh3_64;

use super::memory::{compacted, size_of_rows};
use super::{Batches, ipc};
use crate::error::{Error, Result, state};

enum Stored {
    Memory(RecordBatch),
    /// An Arrow IPC stream of its own, with its checksum.
    File(Range<u64>, u64),
}

pub struct Spool {
    folder: Arc<Path>,
    memory: MemoryReservation,
    most_in_memory: usize,
    batches: Vec<Stored>,
    /// For each batch, how many rows there are up to its end.
    ends: Vec<usize>,
    file: Option<NamedTempFile>,
    written: u64,
}

impl Spool {
    pub(super) fn new(folder: Arc<Path>, memory: MemoryReservation, most_in_memory: usize) -> Self {
        Self { folder, memory, most_in_memory, batches: Vec::new(), ends: Vec::new(), file: None, written: 0 }
    }

    pub async fn fill(mut self, mut rows: Batches) -> Result<Self> {
        while let Some(batch) = rows.try_next().await? {
            self.push(batch)?;
        }
        Ok(self)
    }

    pub fn rows(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
    }

    pub fn batches(&self) -> usize {
        self.batches.len()
    }

    pub fn bytes(&self) -> u64 {
        self.memory.size() as u64 + self.written
    }

    pub fn is_in_memory(&self) -> bool {
        self.file.is_none()
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let (end, size) = (self.rows() + batch.num_rows(), size_of_rows(&batch));
        let fits = self.memory.size() + size < self.most_in_memory && self.memory.try_grow(size).is_ok();
        let stored = if fits { Stored::Memory(compacted(batch)?) } else { self.write(&batch)? };
        self.batches.push(stored);
        self.ends.push(end);
        Ok(())
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<Stored> {
        let failed = |error: std::io::Error| Error::from(error).context("cannot write a temporary file");
        let (bytes, start) = (ipc::encode(batch)?, self.written);
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(
                tempfile::Builder::new().prefix("rows-").suffix(".arrow").tempfile_in(&self.folder).map_err(failed)?,
            ),
        };
        file.as_file().write_all_at(&bytes, start).map_err(failed)?;
        self.written += bytes.len() as u64;
        Ok(Stored::File(start..self.written, xxh3_64(&bytes)))
    }

    pub fn batch(&self, at: usize) -> Result<RecordBatch> {
        let (range, checksum) = match &self.batches[at] {
            Stored::Memory(batch) => return Ok(batch.clone()),
            Stored::File(range, checksum) => (range, *checksum),
        };
        let mut bytes = vec![0; (range.end - range.start) as usize];
        let was_read =
            self.file.as_ref().is_some_and(|file| file.as_file().read_exact_at(&mut bytes, range.start).is_ok());
        if !was_read || xxh3_64(&bytes) != checksum {
            return Err(Error::new(state::DATA_CORRUPTED, "a temporary file is corrupt"));
        }
        ipc::decode(bytes)
    }

    /// The batch that holds a row, and the number of that batch's first row.
    pub fn batch_with(&self, row: usize) -> Result<Option<(RecordBatch, usize)>> {
        let at = self.ends.partition_point(|end| *end <= row);
        let batch = (at < self.batches.len()).then(|| self.batch(at)).transpose()?;
        Ok(batch.map(|batch| (batch.clone(), self.ends[at] - batch.num_rows())))
    }

    pub fn iter(&self) -> impl Iterator<Item = Result<RecordBatch>> {
        (0..self.batches.len()).map(|at| self.batch(at))
    }

    pub fn replay(self: Arc<Self>) -> Batches {
        let all = (0..self.batches.len()).collect();
        self.replay_only(all)
    }

    pub fn replay_only(self: Arc<Self>, batches: Vec<usize>) -> Batches {
        stream::iter(batches).map(move |at| self.batch(at)).boxed()
    }

    /// Gives each batch's memory back as it goes.
    pub fn drain(mut self) -> Batches {
        let all = 0..self.batches();
        let take = move |at| {
            let batch = self.batch(at)?;
            if matches!(self.batches[at], Stored::Memory(_)) {
                self.batches[at] = Stored::File(0..0, 0);
                self.memory.shrink(size_of_rows(&batch));
            }
            Ok(batch)
        };
        stream::iter(all).map(take).boxed()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, Int64Array};
    use arrow::datatypes::Int64Type;

    use super::*;
    use crate::native::Executor;

    #[test]
    fn rows_past_the_memory_limit_come_back_from_the_file_unless_it_is_damaged() {
        let folder = tempfile::tempdir().unwrap();
        let mut spool = Executor::new(1 << 20, folder.path()).unwrap().spool(usize::MAX);
        for start in (0..1_000_000).step_by(100_000) {
            let values = Arc::new(Int64Array::from_iter_values(start..start + 100_000));
            spool.push(RecordBatch::try_from_iter([("n", values as _)]).unwrap()).unwrap();
        }
        for row in [0, 99_999, 100_000, 999_999] {
            let (batch, first) = spool.batch_with(row).unwrap().unwrap();
            assert_eq!(batch.column(0).as_primitive::<Int64Type>().value(row - first), row as i64);
        }
        assert!(spool.batch_with(1_000_000).unwrap().is_none());

        spool.file.as_ref().unwrap().as_file().write_all_at(b"x", spool.written - 100).unwrap();
        assert_eq!(spool.batch_with(999_999).unwrap_err().code, state::DATA_CORRUPTED);
    }
}
