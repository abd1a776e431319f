//! Keys: values brought into a form in which Arrow's equality and order are PostgreSQL's, and their hash.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int16Type, Int32Type, Int64Type};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::bytes::{map_bytes, trimmed};
use super::numeric::Numeric;
use super::{Kind, Type, calendar};
use crate::error::{Error, Result};

const MICROS_PER_DAY: i128 = calendar::MICROS_PER_DAY as i128;

/// An integer that orders as PostgreSQL orders floats: one zero, and one NaN above everything.
#[inline]
fn float_key(value: f64) -> i64 {
    if value.is_nan() {
        return i64::MAX;
    }
    let bits = (value + 0.0).to_bits() as i64;
    bits ^ ((bits >> 63) & i64::MAX)
}

/// An interval's length, with months of 30 days and days of 24 hours.
fn write_interval_key(value: &[u8], out: &mut Vec<u8>) {
    let packed = value.try_into().map_or(0, i128::from_be_bytes);
    let (micros, days, months) = (packed >> 64, i128::from((packed >> 32) as i32), i128::from(packed as i32));
    out.extend((((months * 30 + days) * MICROS_PER_DAY + micros) ^ i128::MIN).to_be_bytes());
}

/// A column of any integers or booleans, in 64 bits.
pub(crate) fn widened(array: &dyn Array) -> Result<Int64Array> {
    Ok(match array.data_type() {
        DataType::Int16 => array.as_primitive::<Int16Type>().unary(i64::from),
        DataType::Int32 => array.as_primitive::<Int32Type>().unary(i64::from),
        _ => cast(array, &DataType::Int64)?.as_primitive().clone(),
    })
}

/// The Arrow type of [`equality_key`].
pub(crate) fn equality_key_type(kind: Kind) -> DataType {
    if kind.arrow().is_numeric() { DataType::Int64 } else { kind.arrow() }
}

/// Values that are equal exactly where the originals are.
pub(crate) fn equality_key(array: &ArrayRef, kind: Kind) -> Result<ArrayRef> {
    match kind {
        Kind::Int2 | Kind::Int4 | Kind::Date => Ok(Arc::new(widened(array)?)),
        Kind::Float4 | Kind::Float8 => {
            let wide = cast(array, &DataType::Float64)?;
            Ok(Arc::new(wide.as_primitive::<Float64Type>().unary::<_, Int64Type>(float_key)))
        }
        Kind::Numeric => map_bytes(array, |value, out| Numeric::unpack(value).write_key(out)),
        Kind::Char => Ok(trimmed(array)),
        Kind::Interval => map_bytes(array, write_interval_key),
        _ => Ok(array.clone()),
    }
}

/// The Arrow type of [`order_key`].
pub(crate) fn order_key_type(kind: Kind) -> DataType {
    if kind == Kind::Enum { DataType::Int32 } else { equality_key_type(kind) }
}

/// Values that order as the originals do, for a type that has a native order.
pub(crate) fn order_key(array: &ArrayRef, ty: &Type) -> Result<ArrayRef> {
    if ty.kind() != Kind::Enum {
        return equality_key(array, ty.kind());
    }
    let position = |label: &[u8]| match ty.labels().iter().position(|known| known.as_bytes() == label) {
        Some(position) => Ok(position as i32),
        None => Err(Error::internal(format!("enum {} changed while the query ran", ty.name()))),
    };
    let positions = array.as_binary_view().iter().map(|label| label.map(position).transpose());
    Ok(Arc::new(positions.collect::<Result<Int32Array>>()?))
}

#[inline]
fn hash_integer(key: i64, seed: u64) -> u64 {
    xxh3_64_with_seed(&key.to_le_bytes(), seed)
}

/// One hash per row over the given columns.
///
/// For a single column this places rows on shards, so it is a stored format (placement version 1):
/// XXH3 of the equality key, integers as eight little-endian bytes, and zero for NULL.
pub fn hash_rows<'a>(keys: impl IntoIterator<Item = (&'a ArrayRef, Kind)>, rows: usize) -> Result<Vec<u64>> {
    let mut hashes = vec![0; rows];
    for (array, kind) in keys {
        let key = equality_key(array, kind)?;
        if let Some(values) = key.as_binary_view_opt() {
            for (hash, value) in hashes.iter_mut().zip(values) {
                *hash = value.map_or(*hash, |value| xxh3_64_with_seed(value, *hash));
            }
        } else {
            let integers = widened(&key)?;
            for (row, (hash, value)) in hashes.iter_mut().zip(integers.values()).enumerate() {
                if integers.is_valid(row) {
                    *hash = hash_integer(*value, *hash);
                }
            }
        }
    }
    Ok(hashes)
}

/// The shard or shuffle bucket of a hash: equal ranges of the hash space, so that a bucket can be split later.
#[inline]
pub(crate) fn bucket_of(hash: u64, buckets: usize) -> usize {
    ((u128::from(hash) * buckets as u128) >> 64) as usize
}

pub(crate) fn bucket_of_integer(key: i64, buckets: usize) -> usize {
    bucket_of(hash_integer(key, 0), buckets)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::binary::ColumnBuilder;

    fn placement(kind: Kind, value: Option<&[u8]>) -> u64 {
        let mut column = ColumnBuilder::new(kind);
        column.push(value).unwrap();
        hash_rows([(&column.finish().unwrap(), kind)], 1).unwrap()[0]
    }

    /// Stored rows lie where these values put them. They come from the reference implementation of XXH3.
    #[test]
    fn the_placement_hash_never_changes() {
        let (one, minus_one, letter) = (0x2fbc_5935_64db_792e, 0x5111_c7e4_7d78_4413, 0xe6c6_32b6_1e96_4e1f);
        let mut numeric = Vec::new();
        Numeric::parse("1.500").unwrap().write_wire(&mut numeric);
        let pinned: [(Kind, &[u8], u64); 18] = [
            (Kind::Bool, &[1], one),
            (Kind::Int2, &(-1i16).to_be_bytes(), minus_one),
            (Kind::Int4, &1i32.to_be_bytes(), one),
            (Kind::Int8, &1i64.to_be_bytes(), one),
            (Kind::Float4, &1.5f32.to_be_bytes(), 0x2561_a488_9ff6_3458),
            (Kind::Float8, &(-0f64).to_be_bytes(), 0xc77b_3abb_6f87_acd9),
            (Kind::Float8, &f64::NAN.to_be_bytes(), 0xa233_cf37_6558_df46),
            (Kind::Numeric, &numeric, 0x5392_279a_7b14_847c),
            (Kind::Date, &(-1i32).to_be_bytes(), minus_one),
            (Kind::Time, &1i64.to_be_bytes(), one),
            (Kind::Timestamp, &(-1i64).to_be_bytes(), minus_one),
            (Kind::TimestampTz, &1i64.to_be_bytes(), one),
            (Kind::Interval, &(1i128 << 32).to_be_bytes(), 0x38d5_6a8a_5a85_2ce8),
            (Kind::Interval, &(MICROS_PER_DAY << 64).to_be_bytes(), 0x38d5_6a8a_5a85_2ce8),
            (Kind::Text, b"a", letter),
            (Kind::Char, b"a  ", letter),
            (Kind::Enum, b"a", letter),
            (Kind::Bytes, &1u128.to_be_bytes(), 0x4152_418f_75dd_93bb),
        ];
        for (kind, value, hash) in pinned {
            assert_eq!(placement(kind, Some(value)), hash, "{kind:?}");
            assert_eq!(placement(kind, None), 0, "{kind:?}");
        }
        assert_eq!([0, one, minus_one, letter, u64::MAX].map(|hash| bucket_of(hash, 6)), [0, 1, 1, 5, 5]);
    }
}
