//! Join filters: what a task publishes about the keys that it has built.
//!
//! A Bloom filter over whole keys tells senders which rows this task can use. Each key's exact values
//! go into the shards' statements, and as gaps between sorted integers they are about as small.

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use bloomfilter::Bloom;
use bytes::Bytes;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::database::keys::KeyValues;
use crate::error::{Error, Result};
use crate::native::pick;
use crate::plan::{Column, can_filter_in_sql};
use crate::types::key::{equality_key, hash_rows};
use crate::types::text::{TextStyle, render};

/// A task that builds more rows than this publishes a filter that passes everything.
pub const MOST_FILTERED_ROWS: usize = 2_000_000;
const MOST_TEXT_KEYS: usize = 10_000;
/// About 1% false positives.
const BLOOM_BITS_PER_KEY: usize = 10;
/// Each half keys one hash function, so the halves must differ.
const BLOOM_SEED: &[u8; 32] = b"a fixed seed, for equal filters.";

#[derive(Serialize, Deserialize)]
enum PackedValues {
    Any,
    Gaps(Vec<u64>),
    Texts(Vec<String>),
}

/// The default passes everything.
#[derive(Default, Serialize, Deserialize)]
pub struct PublishedFilter {
    keys: Vec<PackedValues>,
    bloom: Option<Bytes>,
}

/// Where these keys are among a batch's columns.
pub struct KeyColumns(Vec<(usize, Column)>);

impl KeyColumns {
    pub fn new(keys: &[Column], columns: &[Column]) -> Result<Self> {
        let locate = |key: &Column| Some((columns.iter().position(|column| column == key)?, key.clone()));
        keys.iter()
            .map(locate)
            .collect::<Option<_>>()
            .map(Self)
            .ok_or_else(|| Error::internal("the plan has lost a key"))
    }

    /// A batch's keys alone, in memory of their own.
    pub fn copy_from(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        pick(&batch.project(&self.0.iter().map(|(at, _)| *at).collect_vec())?, (0..batch.num_rows() as u32).collect())
    }

    pub fn hashes(&self, batch: &RecordBatch) -> Result<Vec<u64>> {
        hash_rows(self.0.iter().map(|(at, key)| (batch.column(*at), key.ty.kind())), batch.num_rows())
    }
}

fn pack(key: &Column, arrays: Vec<&ArrayRef>) -> Result<PackedValues> {
    if key.ty.kind().is_integer() {
        let mut values = Vec::new();
        for array in arrays {
            values.extend(equality_key(array, key.ty.kind())?.as_primitive::<Int64Type>().iter().flatten());
        }
        values.sort_unstable();
        let gaps = [0]
            .into_iter()
            .chain(values.into_iter().dedup())
            .tuple_windows()
            .map(|(before, value): (i64, i64)| value.wrapping_sub(before) as u64);
        return Ok(PackedValues::Gaps(gaps.collect()));
    }
    let texts = || {
        let rendered: Vec<_> =
            arrays.iter().map(|array| render(array, &key.ty, TextStyle::CANONICAL)).collect::<Option<_>>()?;
        let distinct =
            rendered.iter().flat_map(|array| array.as_binary_view().iter().flatten()).unique().take(MOST_TEXT_KEYS + 1);
        let texts: Vec<_> = distinct.map(|text| String::from_utf8(text.to_vec()).ok()).collect::<Option<_>>()?;
        (texts.len() <= MOST_TEXT_KEYS).then_some(PackedValues::Texts(texts))
    };
    Ok(can_filter_in_sql(&key.ty).then(texts).flatten().unwrap_or(PackedValues::Any))
}

impl PublishedFilter {
    pub fn new(batches: &[RecordBatch], keys: &KeyColumns, for_scans: bool, for_senders: bool) -> Result<Self> {
        let values = keys
            .0
            .iter()
            .filter(|_| for_scans)
            .map(|(at, key)| pack(key, batches.iter().map(|batch| batch.column(*at)).collect()));
        let mut filter = Self { keys: values.collect::<Result<_>>()?, bloom: None };
        if for_senders {
            let mut hashes: Vec<u64> =
                batches.iter().map(|batch| keys.hashes(batch)).flatten_ok().collect::<Result<_>>()?;
            hashes.sort_unstable();
            hashes.dedup();
            let count = hashes.len().max(8);
            let mut bloom =
                Bloom::new_with_seed(count * BLOOM_BITS_PER_KEY / 8, count, BLOOM_SEED).map_err(Error::internal)?;
            hashes.iter().for_each(|hash| bloom.set(hash));
            filter.bloom = Some(bloom.into_bytes().into());
        }
        Ok(filter)
    }
}

/// A published filter, ready for use.
pub struct JoinFilter {
    keys: Vec<KeyValues>,
    pub bloom: Option<Bloom<u64>>,
}

impl JoinFilter {
    /// A Bloom filter that cannot be read passes everything.
    pub fn new(published: &PublishedFilter) -> Self {
        let unpack = |packed: &PackedValues| match packed {
            PackedValues::Any => KeyValues::Any,
            PackedValues::Texts(texts) => KeyValues::Texts(texts.clone()),
            PackedValues::Gaps(gaps) => {
                let values = gaps.iter().scan(0i64, |value, gap| {
                    *value = value.wrapping_add(*gap as i64);
                    Some(*value)
                });
                KeyValues::Integers(values.collect())
            }
        };
        Self {
            keys: published.keys.iter().map(unpack).collect(),
            bloom: published.bloom.as_ref().and_then(|bytes| Bloom::from_slice(bytes).ok()),
        }
    }

    /// The values that one key has in any of the filters.
    pub fn union<'f>(filters: impl IntoIterator<Item = &'f Self>, key: usize) -> KeyValues {
        let parts = filters.into_iter().map(|filter| filter.keys.get(key).cloned().unwrap_or(KeyValues::Any));
        let merged = parts.reduce(|all, part| match (all, part) {
            (KeyValues::Integers(all), KeyValues::Integers(part)) => {
                KeyValues::Integers(all.into_iter().merge(part).dedup().collect())
            }
            (KeyValues::Texts(all), KeyValues::Texts(part)) => {
                KeyValues::Texts(all.into_iter().chain(part).unique().collect())
            }
            _ => KeyValues::Any,
        });
        merged.unwrap_or(KeyValues::Any)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Int64Array;

    use super::*;
    use crate::plan::ColumnFactory;
    use crate::types::Type;

    #[test]
    fn a_filter_holds_every_key_and_few_others() {
        let column = [ColumnFactory::default().named("k", Type::int8())];
        let keys = KeyColumns::new(&column, &column).unwrap();
        let batch = |values: Vec<Option<i64>>| {
            RecordBatch::try_from_iter([("k", Arc::new(Int64Array::from(values)) as _)]).unwrap()
        };
        let built =
            batch([Some(i64::MAX), None, Some(i64::MIN), Some(0)].into_iter().chain((0..1000).map(Some)).collect());
        let filter = JoinFilter::new(&PublishedFilter::new(std::slice::from_ref(&built), &keys, true, true).unwrap());

        let expected = [i64::MIN].into_iter().chain(0..1000).chain([i64::MAX]).collect();
        assert_eq!(JoinFilter::union([&filter, &filter], 0), KeyValues::Integers(expected));
        let passing = |batch| {
            keys.hashes(batch).unwrap().iter().filter(|hash| filter.bloom.as_ref().unwrap().check(hash)).count()
        };
        assert_eq!(passing(&built), 1004);
        assert!(passing(&batch((1000..11_000).map(Some).collect())) < 300);
    }
}
