//! The keys that a join has built, as a test for a scan. It passes all of them, and may pass a few others.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{max, min};
use arrow::datatypes::Int64Type;
use xxhash_rust::xxh3::xxh3_64;

use super::encoding::Integers;
use super::selection::Selection;
use crate::database::keys::KeyValues;
use crate::error::Result;
use crate::types::key::equality_key;
use crate::types::{Kind, Type, text};

const HASHED_BITS_PER_KEY: u64 = 32;
/// Integers get a bit for each value from the least to the greatest, unless that takes more than both of these.
const EXACT_BITS: u64 = 1 << 25;
const EXACT_BITS_PER_KEY: u64 = 128;
/// 2^64 over the golden ratio, whose multiples spread well in their high bits.
const SPREADER: u64 = 0x9E37_79B9_7F4A_7C15;

pub struct KeySet {
    words: Vec<u64>,
    /// The least and the greatest key, if they are integers.
    bounds: Option<(i64, i64)>,
    /// By how much a hash is shifted to give a bit's number. None if that is the distance from the least key.
    shift: Option<u32>,
}

impl KeySet {
    pub fn new(arrays: &[ArrayRef], kind: Kind) -> Result<Self> {
        let keys: Vec<_> = arrays.iter().map(|array| equality_key(array, kind)).collect::<Result<_>>()?;
        let count = keys.iter().map(|keys| keys.len() as u64).sum::<u64>();
        let integers = || keys.iter().filter_map(|keys| keys.as_primitive_opt::<Int64Type>());
        let bounds = integers().filter_map(min).min().zip(integers().filter_map(max).max());
        let span = bounds.map(|(least, greatest)| greatest.abs_diff(least));
        let (bits, shift) = match span.filter(|span| *span < EXACT_BITS.max(count * EXACT_BITS_PER_KEY)) {
            Some(span) => (span + 1, None),
            None => {
                let bits = (count * HASHED_BITS_PER_KEY).max(4096).next_power_of_two();
                (bits, Some(64 - bits.ilog2()))
            }
        };
        let mut set = Self { words: vec![0; bits.div_ceil(64) as usize], bounds, shift };
        for keys in &keys {
            match keys.as_binary_view_opt() {
                Some(keys) => keys.iter().flatten().for_each(|key| set.insert(xxh3_64(key) as i64)),
                None => keys.as_primitive::<Int64Type>().iter().flatten().for_each(|key| set.insert(key)),
            }
        }
        Ok(set)
    }

    /// From a published filter, for a column of this type. None if it passes everything.
    pub fn of_published(values: &KeyValues, ty: &Type) -> Option<Self> {
        match values {
            KeyValues::Any => None,
            KeyValues::Integers(keys) => Self::new(&[Arc::new(Int64Array::from(keys.clone()))], Kind::Int8).ok(),
            KeyValues::Texts(keys) => Self::new(&[text::parse(keys.iter().map(|it| Some(&**it)), ty)?], ty.kind()).ok(),
        }
    }

    #[inline]
    fn bit(&self, key: i64) -> u64 {
        match (self.shift, self.bounds) {
            (Some(shift), _) => (key as u64).wrapping_mul(SPREADER) >> shift,
            (None, bounds) => key.wrapping_sub(bounds.unwrap_or_default().0) as u64,
        }
    }

    fn insert(&mut self, key: i64) {
        let bit = self.bit(key);
        self.words[(bit / 64) as usize] |= 1 << (bit % 64);
    }

    #[inline]
    fn has_bit(&self, bit: u64) -> bool {
        self.words.get((bit / 64) as usize).is_some_and(|word| word >> (bit % 64) & 1 != 0)
    }

    /// False only if it has no key within a chunk's bounds.
    pub(super) fn may_meet(&self, chunk: &Integers) -> bool {
        let Some((least, greatest)) = self.bounds else { return false };
        let (low, high) = (least.max(chunk.least), greatest.min(chunk.greatest));
        let word = |key| (self.bit(key) / 64) as usize;
        low <= high && (self.shift.is_some() || self.words[word(low)..=word(high)].iter().any(|word| *word != 0))
    }

    pub(super) fn filter(&self, chunk: &Integers, selection: &mut Selection) {
        match (self.shift, self.bounds) {
            (None, Some((least, _))) => chunk.keep_where(selection, |key| self.has_bit(key.wrapping_sub(least) as u64)),
            _ => chunk.keep_where(selection, |key| self.has_bit(self.bit(key))),
        }
    }

    pub(super) fn test(&self, values: &ArrayRef, kind: Kind) -> Result<BooleanBuffer> {
        let keys = equality_key(values, kind)?;
        let has = |key: Option<i64>| key.is_some_and(|key| self.has_bit(self.bit(key)));
        Ok(match keys.as_binary_view_opt() {
            Some(keys) => keys.iter().map(|key| has(key.map(|key| xxh3_64(key) as i64))).collect(),
            None => keys.as_primitive::<Int64Type>().iter().map(has).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_every_key_and_few_others_however_far_apart_they_are() {
        for step in [3, i64::MAX / 1000] {
            let multiples = |offset| -> ArrayRef {
                Arc::new((-1000..1000).map(|it| Some(it * step + offset)).chain([None]).collect::<Int64Array>())
            };
            let set = KeySet::new(&[multiples(0)], Kind::Int8).unwrap();
            let passing = |offset| set.test(&multiples(offset), Kind::Int8).unwrap().count_set_bits();
            assert_eq!(passing(0), 2000);
            assert!((1..3).map(passing).sum::<usize>() < 400);
        }
    }
}
