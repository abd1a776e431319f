//! A node's memory for queries.
//!
//! What can spill is refused once the node is over its limit. It always gets a little, without which it
//! could not spill either, so no query fails because others hold the memory.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion_common::{Result, resources_err};
use datafusion_execution::memory_pool::{MemoryPool, MemoryReservation};

use crate::types::binary::batch_of;
use crate::types::bytes;

const LARGEST_ALLOWANCE: usize = 8 << 20;
const SMALLEST_ALLOWANCE: usize = 2 << 20;

#[derive(Debug)]
pub struct Memory {
    limit: usize,
    used: AtomicUsize,
}

/// What a column's values take, without the rest of any buffer that it shares.
pub fn size_of_column(column: &ArrayRef) -> usize {
    match column.as_binary_view_opt() {
        Some(values) if values.data_buffers().is_empty() => values.views().inner().len(),
        Some(values) => values.views().inner().len() + values.total_buffer_bytes_used(),
        None => column.to_data().get_slice_memory_size().unwrap_or(0),
    }
}

pub fn size_of_rows(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(size_of_column).sum()
}

/// A batch that is to be kept, without the bulk of any text that it shares with others.
pub fn compacted(batch: RecordBatch) -> crate::Result<RecordBatch> {
    batch_of(batch.schema(), batch.columns().iter().map(bytes::compacted).collect(), batch.num_rows())
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        Self { limit, used: AtomicUsize::new(0) }
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} bytes", self.reserved(), self.limit)
    }
}

impl MemoryPool for Memory {
    fn name(&self) -> &str {
        "query memory"
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        self.used.fetch_add(additional, Ordering::Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, less: usize) {
        self.used.fetch_sub(less, Ordering::Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let allowance = (self.limit / 32).clamp(SMALLEST_ALLOWANCE, LARGEST_ALLOWANCE);
        // One batch has to be taken in, however large it is.
        let is_modest = reservation.size() == 0 || reservation.size() + additional <= allowance;
        if reservation.consumer().can_spill() && !is_modest && self.reserved() + additional > self.limit {
            return resources_err!("{self} are in use");
        }
        self.grow(reservation, additional);
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }
}
