//! One column of a chunk, in the smallest form that gives its values back exactly.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int16Array, Int32Array, Int64Array, UInt32Array};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::{max, min, take};
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use super::selection::Selection;
use crate::error::Result;
use crate::types::Kind;
use crate::types::key::widened;
use crate::types::numeric::column::{Numbers, from_digits};

/// A dictionary pays if each value comes this often, on average.
const LEAST_REPEATS: usize = 4;

/// Unsigned numbers, each as wide as the largest needs.
pub enum Codes {
    One(ScalarBuffer<u8>),
    Two(ScalarBuffer<u16>),
    Four(ScalarBuffer<u32>),
    Eight(ScalarBuffer<u64>),
}

/// Compiles the body for each width.
macro_rules! with_codes {
    ($codes:expr, |$name:ident| $body:expr) => {
        match $codes {
            Codes::One($name) => $body,
            Codes::Two($name) => $body,
            Codes::Four($name) => $body,
            Codes::Eight($name) => $body,
        }
    };
}

#[inline]
fn wide(code: impl Into<u64>) -> u64 {
    code.into()
}

impl Codes {
    fn new(codes: impl ExactSizeIterator<Item = u64>, largest: u64) -> Self {
        match largest {
            ..=0xFF => Self::One(codes.map(|code| code as u8).collect()),
            0x100..=0xFFFF => Self::Two(codes.map(|code| code as u16).collect()),
            0x1_0000..=0xFFFF_FFFF => Self::Four(codes.map(|code| code as u32).collect()),
            _ => Self::Eight(codes.collect()),
        }
    }

    fn bytes(&self) -> usize {
        with_codes!(self, |codes| codes.inner().capacity())
    }

    #[inline]
    pub fn keep_where(&self, selection: &mut Selection, passes: impl Fn(u64) -> bool) {
        with_codes!(self, |codes| selection.keep_where(codes, |code| passes(wide(code))));
    }

    #[inline]
    fn map<U>(&self, selection: &Selection, convert: impl Fn(u64) -> U) -> Vec<U> {
        with_codes!(self, |codes| selection.map(codes, |code| convert(wide(code))))
    }
}

/// Integers, dates and times, or the digits of decimals that have one scale. Each is kept as its distance from the
/// least.
pub struct Integers {
    pub least: i64,
    pub greatest: i64,
    pub scale: u32,
    pub nulls: Option<NullBuffer>,
    distances: Codes,
}

impl Integers {
    fn new(values: &Int64Array, scale: u32) -> Self {
        let (least, greatest) = (min(values).unwrap_or(0), max(values).unwrap_or(0));
        let distances = values.iter().map(|value| value.map_or(0, |value| value.abs_diff(least)));
        let nulls = values.nulls().filter(|nulls| nulls.null_count() > 0).cloned();
        Self { least, greatest, scale, nulls, distances: Codes::new(distances, greatest.abs_diff(least)) }
    }

    /// Keeps the rows from one value to another, both within its bounds.
    pub fn keep_between(&self, selection: &mut Selection, low: i64, high: i64) {
        if (low, high) != (self.least, self.greatest) {
            let (start, span) = (low.abs_diff(self.least), high.abs_diff(low));
            with_codes!(&self.distances, |codes| {
                selection.keep_where(codes, |code| code.wrapping_sub(start as _) <= span as _)
            });
        }
        selection.keep_valid(self.nulls.as_ref());
    }

    #[inline]
    pub fn keep_where(&self, selection: &mut Selection, passes: impl Fn(i64) -> bool) {
        let least = self.least;
        self.distances.keep_where(selection, |distance| passes(least.wrapping_add_unsigned(distance)));
        selection.keep_valid(self.nulls.as_ref());
    }

    fn decode(&self, selection: &Selection, kind: Kind) -> ArrayRef {
        let (nulls, least, codes) = (selection.of_nulls(self.nulls.as_ref()), self.least, &self.distances);
        let value = move |distance| least.wrapping_add_unsigned(distance);
        match kind {
            Kind::Int2 => Arc::new(Int16Array::new(codes.map(selection, |it| value(it) as i16).into(), nulls)),
            Kind::Int4 | Kind::Date => {
                Arc::new(Int32Array::new(codes.map(selection, |it| value(it) as i32).into(), nulls))
            }
            Kind::Numeric => from_digits(codes.map(selection, value).into_iter(), self.scale, nulls),
            _ => Arc::new(Int64Array::new(codes.map(selection, value).into(), nulls)),
        }
    }
}

pub enum Encoded {
    Integers(Integers),
    /// Each row's position among the values, of which NULL may be one.
    Dictionary {
        codes: Codes,
        values: ArrayRef,
    },
    Plain(ArrayRef),
}

impl Encoded {
    pub fn new(array: &ArrayRef, kind: Kind) -> Result<Self> {
        if kind.arrow().is_integer() {
            return Ok(Self::Integers(Integers::new(&widened(array)?, 0)));
        }
        if kind == Kind::Numeric
            && let Some((digits, scale)) = Numbers::of(array).to_digits()
        {
            return Ok(Self::Integers(Integers::new(&Int64Array::new(digits.into(), array.nulls().cloned()), scale)));
        }
        Ok(Self::dictionary(array)?.unwrap_or_else(|| Self::Plain(array.clone())))
    }

    fn dictionary(array: &ArrayRef) -> Result<Option<Self>> {
        let Some(values) = array.as_binary_view_opt() else { return Ok(None) };
        let (mut known, mut firsts) = (HashMap::with_hasher(Xxh3DefaultBuilder), Vec::new());
        let mut codes = Vec::with_capacity(values.len());
        for (row, value) in (0u32..).zip(values) {
            codes.push(*known.entry(value).or_insert_with(|| {
                firsts.push(row);
                firsts.len() as u64 - 1
            }));
            if firsts.len() * LEAST_REPEATS > values.len() {
                return Ok(None);
            }
        }
        let codes = Codes::new(codes.into_iter(), (firsts.len() as u64).saturating_sub(1));
        let values = take(array, &UInt32Array::from(firsts), None)?.as_binary_view().gc();
        Ok(Some(Self::Dictionary { codes, values: Arc::new(values) }))
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Integers(it) => it.distances.bytes() + it.nulls.as_ref().map_or(0, |it| it.buffer().capacity()),
                Self::Dictionary { codes, values } => codes.bytes() + values.get_array_memory_size(),
                Self::Plain(values) => values.get_array_memory_size(),
            }
    }

    /// The selected values, as a statement would have given them.
    pub fn decode(&self, selection: &Selection, kind: Kind) -> Result<ArrayRef> {
        match self {
            Self::Integers(integers) => Ok(integers.decode(selection, kind)),
            Self::Dictionary { codes, values } => {
                Ok(take(values, &UInt32Array::from(codes.map(selection, |code| code as u32)), None)?)
            }
            Self::Plain(values) => selection.of_array(values),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{Type, text};

    /// The bytes that a row takes.
    fn round_trip(ty: Type, values: &[Option<&str>]) -> usize {
        const ROWS: usize = 4000;
        let array = text::parse(values.iter().copied().cycle().take(ROWS), &ty).unwrap();
        let encoded = Encoded::new(&array, ty.kind()).unwrap();
        for selection in [Selection::All(ROWS), Selection::Rows((0..ROWS as u32).step_by(7).collect())] {
            assert_eq!(&encoded.decode(&selection, ty.kind()).unwrap(), &selection.of_array(&array).unwrap());
        }
        encoded.bytes() / ROWS
    }

    #[test]
    fn values_come_back_as_they_were_from_the_narrowest_form() {
        assert_eq!(round_trip(Type::int8(), &[Some("5000000000"), None, Some("5000000255")]), 1);
        assert_eq!(round_trip(Type::int8(), &[Some("-9223372036854775808"), Some("9223372036854775807")]), 8);
        assert_eq!(round_trip(Type::int2(), &[Some("-32768"), Some("32767")]), 2);
        assert_eq!(round_trip(Type::int4(), &[None]), 1);
        assert_eq!(round_trip(Type::numeric(), &[Some("-1.50"), Some("600.00"), None, Some("0.00")]), 2);
        assert_eq!(round_trip(Type::numeric(), &[Some("1.0"), Some("1.00"), Some("NaN")]), 1);
        assert_eq!(round_trip(Type::text(), &[Some("a long and frequent value"), Some(""), None]), 1);
        assert_eq!(round_trip(Type::float8(), &[Some("1.5"), None]), 8);
    }
}
