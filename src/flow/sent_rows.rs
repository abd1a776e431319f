//! Remembers which rows the client has had, so that a result that starts over can go on where it broke off.
//!
//! The new result need not come in the old order. Each row that was sent is left out of it once, and all of
//! them have to turn up, so the client ends up with exactly the new result.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use arrow::row::{RowConverter, SortField};
use xxhash_rust::xxh3::xxh3_128;

use crate::error::{Error, Result};
use crate::native::pick;

const MOST_REMEMBERED_ROWS: usize = 1_000_000;

pub struct SentRows {
    /// None if they are not remembered.
    hashes: Option<Vec<u128>>,
    /// How often each row has yet to turn up.
    awaited: HashMap<u128, usize>,
}

fn interrupted() -> Error {
    Error::connection("a node failed after part of the result was sent, and the rest cannot be told exactly")
        .with_hint("Run the query again.")
}

fn hashes_of(batch: &RecordBatch) -> Result<Vec<u128>> {
    if batch.num_columns() == 0 {
        return Ok(vec![0; batch.num_rows()]);
    }
    let converter =
        RowConverter::new(batch.columns().iter().map(|column| SortField::new(column.data_type().clone())).collect())?;
    Ok(converter.convert_columns(batch.columns())?.iter().map(|row| xxh3_128(row.data())).collect())
}

impl SentRows {
    pub fn new(remembers: bool) -> Self {
        Self { hashes: remembers.then(Vec::new), awaited: HashMap::new() }
    }

    /// The rows of a batch that the client has not had, which now count as sent.
    pub fn take_new(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        self.hashes.take_if(|hashes| hashes.len() > MOST_REMEMBERED_ROWS);
        if self.hashes.is_none() && self.awaited.is_empty() {
            return Ok(batch);
        }
        let mut new = Vec::new();
        for (row, hash) in (0..).zip(hashes_of(&batch)?) {
            match self.awaited.remove(&hash) {
                Some(1) => {}
                Some(count) => _ = self.awaited.insert(hash, count - 1),
                None => {
                    self.hashes.iter_mut().for_each(|hashes| hashes.push(hash));
                    new.push(row);
                }
            }
        }
        if new.len() == batch.num_rows() { Ok(batch) } else { pick(&batch, new) }
    }

    pub fn start_over(&mut self) -> Result<()> {
        self.awaited.clear();
        self.hashes
            .as_ref()
            .ok_or_else(interrupted)?
            .iter()
            .for_each(|hash| *self.awaited.entry(*hash).or_default() += 1);
        Ok(())
    }

    pub fn check_all_seen(&self) -> Result<()> {
        if self.awaited.is_empty() { Ok(()) } else { Err(interrupted()) }
    }
}
