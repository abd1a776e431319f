//! The inner loops. They run over nulls as well, which is faster than to step around them.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, PrimitiveArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::ArrowPrimitiveType;

use crate::error::{Error, Result};

/// An error that is not made until it is known to count.
pub type Fault = fn() -> Error;

/// Multiplying by this gathers the lowest bits of eight bytes in the highest byte.
const GATHER_BITS: u64 = 0x0102_0408_1020_4080;

/// Tests go into bytes first, because that is a loop which the compiler vectorizes.
#[inline]
pub fn test_pairs<T: Copy>(left: &[T], right: &[T], test: impl Fn(T, T) -> bool) -> BooleanBuffer {
    let word = |left: &[T], right: &[T]| {
        let mut bytes = [0; 64];
        bytes.iter_mut().zip(left).zip(right).for_each(|((byte, left), right)| *byte = test(*left, *right).into());
        let eights = bytes.as_chunks().0.iter().map(|eight| u64::from_le_bytes(*eight).wrapping_mul(GATHER_BITS) >> 56);
        eights.enumerate().fold(0, |word, (at, eight)| word | eight << (8 * at))
    };
    let ((lefts, last_left), (rights, last_right)) = (left.as_chunks::<64>(), right.as_chunks::<64>());
    let mut words = Vec::with_capacity(lefts.len() + 1);
    words.extend(lefts.iter().zip(rights).map(|(left, right)| word(left, right)));
    words.push(word(last_left, last_right));
    BooleanBuffer::new(words.into(), 0, left.len())
}

#[inline]
pub fn test_each<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
    test_pairs(values, values, |value, _| test(value))
}

/// Those of the rows that also pass a dearer test.
#[inline]
pub fn confirm(rows: &BooleanBuffer, test: impl Fn(usize) -> bool) -> BooleanBuffer {
    let mut words = vec![0u64; rows.len().div_ceil(64)];
    rows.set_indices().for_each(|row| words[row / 64] |= u64::from(test(row)) << (row % 64));
    BooleanBuffer::new(words.into(), 0, rows.len())
}

/// Where any of the operands is null.
pub fn nulls_of(operands: &[ArrayRef]) -> Option<NullBuffer> {
    operands.iter().fold(None, |nulls, operand| NullBuffer::union(nulls.as_ref(), operand.nulls()))
}

/// The result of a strict test.
pub fn booleans(values: BooleanBuffer, operands: &[ArrayRef]) -> ArrayRef {
    Arc::new(BooleanArray::new(values, nulls_of(operands)))
}

pub fn values_of<T: ArrowPrimitiveType>(array: &ArrayRef) -> &[T::Native] {
    array.as_primitive::<T>().values()
}

/// A column of the results, or the first fault among those that are not null.
#[inline]
pub fn collect<T: ArrowPrimitiveType>(
    results: impl Iterator<Item = Result<T::Native, Fault>> + Clone,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef> {
    let mut has_fault = false;
    let values = results.clone().map(|result| {
        has_fault |= result.is_err();
        result.unwrap_or_default()
    });
    let column = PrimitiveArray::<T>::new(values.collect::<Vec<_>>().into(), nulls);
    let counts = |(row, result): (usize, Result<_, Fault>)| result.err().filter(|_| column.is_valid(row));
    match has_fault.then(|| results.enumerate().find_map(counts)).flatten() {
        Some(fault) => Err(fault()),
        None => Ok(Arc::new(column)),
    }
}

#[inline]
pub fn try_each<I: ArrowPrimitiveType, O: ArrowPrimitiveType>(
    values: &ArrayRef,
    apply: impl Fn(I::Native) -> Result<O::Native, Fault>,
) -> Result<ArrayRef> {
    collect::<O>(values_of::<I>(values).iter().map(|value| apply(*value)), values.nulls().cloned())
}

#[inline]
pub fn try_pairs<T: ArrowPrimitiveType>(
    operands: &[ArrayRef],
    apply: impl Fn(T::Native, T::Native) -> Result<T::Native, Fault>,
) -> Result<ArrayRef> {
    let pairs = values_of::<T>(&operands[0]).iter().zip(values_of::<T>(&operands[1]));
    collect::<T>(pairs.map(|(left, right)| apply(*left, *right)), nulls_of(operands))
}
