//! Batches put aside: a few in memory, and the rest in a file that has no name and so never outlives them.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};

use super::ipc;
use crate::error::{Error, Result};
use crate::native::Batches;

const MOST_IN_MEMORY: usize = 16 << 20;

enum Stored {
    Memory(RecordBatch),
    File(Range<u64>),
}

pub struct Spool {
    folder: Arc<Path>,
    batches: Vec<Stored>,
    /// For each batch, how many rows there are up to its end.
    ends: Vec<usize>,
    memory: usize,
    file: Option<File>,
    written: u64,
}

impl Spool {
    pub fn new(folder: Arc<Path>) -> Self {
        Self { folder, batches: Vec::new(), ends: Vec::new(), memory: 0, file: None, written: 0 }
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

    pub fn is_in_memory(&self) -> bool {
        self.file.is_none()
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let end = self.rows() + batch.num_rows();
        self.memory += batch.get_array_memory_size();
        let stored = if self.memory <= MOST_IN_MEMORY { Stored::Memory(batch) } else { self.write(&batch)? };
        self.batches.push(stored);
        self.ends.push(end);
        Ok(())
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<Stored> {
        let (bytes, start) = (ipc::encode(batch)?, self.written);
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&self.folder)?),
        };
        file.write_all(&bytes)?;
        self.written += bytes.len() as u64;
        Ok(Stored::File(start..self.written))
    }

    fn batch(&self, at: usize) -> Result<RecordBatch> {
        let (range, file) = match (&self.batches[at], &self.file) {
            (Stored::Memory(batch), _) => return Ok(batch.clone()),
            (Stored::File(range), file) => {
                (range, file.as_ref().ok_or_else(|| Error::internal("a spool has lost its file"))?)
            }
        };
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start)?;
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
        stream::iter(0..self.batches.len()).map(move |at| self.batch(at)).boxed()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, Int64Array};
    use arrow::datatypes::Int64Type;

    use super::*;

    #[test]
    fn rows_past_the_memory_limit_come_back_from_the_file() {
        let mut spool = Spool::new(std::env::temp_dir().into());
        for start in (0..3_000_000).step_by(100_000) {
            let values = Arc::new(Int64Array::from_iter_values(start..start + 100_000));
            spool.push(RecordBatch::try_from_iter([("n", values as _)]).unwrap()).unwrap();
        }
        assert!(!spool.is_in_memory());
        for row in [0, 99_999, 100_000, 2_999_999] {
            let (batch, first) = spool.batch_with(row).unwrap().unwrap();
            assert_eq!(batch.column(0).as_primitive::<Int64Type>().value(row - first), row as i64);
        }
        assert!(spool.batch_with(3_000_000).unwrap().is_none());
    }
}
