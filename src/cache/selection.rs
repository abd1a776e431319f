//! The rows of a chunk that have passed a scan's tests so far.

use arrow::array::{ArrayRef, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::compute::take;

use crate::error::Result;

/// Multiplying by this gathers the low bits of eight bytes in the top byte.
const BIT_GATHERER: u64 = 0x0102_0408_1020_4080;

pub enum Selection {
    All(usize),
    /// In order.
    Rows(ScalarBuffer<u32>),
}

/// The positions of the values that pass. Testing a block before looking at any outcome lets the tests run as SIMD.
fn passing<T: Copy>(values: &[T], passes: impl Fn(T) -> bool) -> Vec<u32> {
    let mut rows = Vec::with_capacity(values.len());
    let (blocks, rest) = values.as_chunks::<64>();
    for (first, block) in (0..).step_by(64).zip(blocks) {
        let mut flags = [0; 64];
        flags.iter_mut().zip(block).for_each(|(flag, value)| *flag = u8::from(passes(*value)));
        let bytes = flags.as_chunks::<8>().0.iter().map(|it| u64::from_le_bytes(*it).wrapping_mul(BIT_GATHERER) >> 56);
        let mut bits = bytes.rev().fold(0, |bits, byte| bits << 8 | byte);
        rows.extend((0..bits.count_ones()).map(|_| {
            let row = first + bits.trailing_zeros();
            bits &= bits - 1;
            row
        }));
    }
    rows.extend((blocks.len() as u32 * 64..).zip(rest).filter(|(_, value)| passes(**value)).map(|(row, _)| row));
    rows
}

/// Without a branch, since half of them may well pass.
fn kept(rows: &[u32], keeps: impl Fn(usize) -> bool) -> Vec<u32> {
    let (mut kept, mut count) = (vec![0; rows.len()], 0);
    for row in rows {
        kept[count] = *row;
        count += usize::from(keeps(*row as usize));
    }
    kept.truncate(count);
    kept
}

impl Selection {
    pub fn count(&self) -> usize {
        match self {
            Self::All(count) => *count,
            Self::Rows(rows) => rows.len(),
        }
    }

    fn narrow(&mut self, rows: Vec<u32>) {
        if rows.len() < self.count() {
            *self = Self::Rows(rows.into());
        }
    }

    /// `values` has one for each row of the chunk.
    #[inline]
    pub fn keep_where<T: Copy>(&mut self, values: &[T], passes: impl Fn(T) -> bool) {
        self.narrow(match &*self {
            Self::All(_) => passing(values, passes),
            Self::Rows(rows) => kept(rows, |row| passes(values[row])),
        });
    }

    pub fn keep_valid(&mut self, nulls: Option<&NullBuffer>) {
        let Some(nulls) = nulls else { return };
        self.narrow(match &*self {
            Self::All(_) => nulls.inner().set_indices_u32().collect(),
            Self::Rows(rows) => kept(rows, |row| nulls.is_valid(row)),
        });
    }

    /// `outcomes` has one for each selected row.
    pub fn keep(&mut self, outcomes: &BooleanBuffer) {
        let mut passed = Vec::with_capacity(outcomes.count_set_bits());
        match &*self {
            Self::All(_) => passed.extend(outcomes.set_indices_u32()),
            Self::Rows(rows) => passed.extend(outcomes.set_indices().map(|at| rows[at])),
        }
        self.narrow(passed);
    }

    #[inline]
    pub fn map<T: Copy, U>(&self, values: &[T], convert: impl Fn(T) -> U) -> Vec<U> {
        match self {
            Self::All(_) => values.iter().map(|value| convert(*value)).collect(),
            Self::Rows(rows) => rows.iter().map(|row| convert(values[*row as usize])).collect(),
        }
    }

    pub fn of_nulls(&self, nulls: Option<&NullBuffer>) -> Option<NullBuffer> {
        let nulls = nulls?;
        Some(match self {
            Self::All(_) => nulls.clone(),
            Self::Rows(rows) => BooleanBuffer::collect_bool(rows.len(), |at| nulls.is_valid(rows[at] as usize)).into(),
        })
    }

    pub fn of_array(&self, array: &ArrayRef) -> Result<ArrayRef> {
        match self {
            Self::All(_) => Ok(array.clone()),
            Self::Rows(rows) => Ok(take(array, &UInt32Array::new(rows.clone(), None), None)?),
        }
    }
}
