//! Columns of numerics.
//!
//! A value whose digits fit 64 bits is *short*, and lies within its view. Kernels go over the views, and come back
//! for the values that are not short or whose result is not.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use arrow::buffer::NullBuffer;

use super::{MAX_SCALE, Numeric, POWERS_OF_TEN, Rounding};
use crate::error::Result;
use crate::types::bytes::{BytesBuilder, INLINE, Inline, Views, length_of};

/// The most places by which 64 bits of digits can be shifted.
const MOST_PLACES: u32 = 18;

/// Its operations give none where their result is not short.
#[derive(Clone, Copy, Debug)]
pub struct Short {
    pub digits: i64,
    pub scale: u32,
}

impl Short {
    #[inline]
    pub fn in_view(view: u128) -> Option<Self> {
        (length_of(view) == INLINE).then_some(Self { digits: Self::digits_in(view), scale: (view >> 32) as u32 })
    }

    /// Whether a view holds a short value of this scale.
    #[inline]
    pub fn has_scale(view: u128, scale: u32) -> bool {
        view as u64 == INLINE as u64 | u64::from(scale) << 32
    }

    /// It means nothing unless the view holds a short value.
    #[inline]
    pub fn digits_in(view: u128) -> i64 {
        (view >> 64) as i64
    }

    #[inline]
    fn inline(self) -> Inline {
        Inline::full(self.scale, self.digits as u64)
    }

    #[inline]
    fn digits_at(self, scale: u32) -> Option<i64> {
        let places = Some(scale - self.scale).filter(|places| *places <= MOST_PLACES)?;
        self.digits.checked_mul(POWERS_OF_TEN[places as usize] as i64)
    }

    #[inline]
    pub fn negated(self) -> Option<Self> {
        Some(Self { digits: self.digits.checked_neg()?, ..self })
    }

    #[inline]
    pub fn rounded(self, scale: u32, rounding: Rounding) -> Option<Self> {
        let digits = match self.scale.checked_sub(scale) {
            None => self.digits_at(scale)?,
            Some(dropped @ ..=MOST_PLACES) => rounding.divide(self.digits, &(POWERS_OF_TEN[dropped as usize] as i64)),
            Some(_) => return None,
        };
        (scale <= MAX_SCALE).then_some(Self { digits, scale })
    }

    #[inline]
    fn aligned(self, other: Self) -> Option<(i64, i64, u32)> {
        Some(match self.scale.cmp(&other.scale) {
            Ordering::Equal => (self.digits, other.digits, self.scale),
            Ordering::Less => (self.digits_at(other.scale)?, other.digits, other.scale),
            Ordering::Greater => (self.digits, other.digits_at(self.scale)?, self.scale),
        })
    }

    #[inline]
    pub fn plus(self, other: Self) -> Option<Self> {
        let (left, right, scale) = self.aligned(other)?;
        Some(Self { digits: left.checked_add(right)?, scale })
    }

    #[inline]
    pub fn minus(self, other: Self) -> Option<Self> {
        let (left, right, scale) = self.aligned(other)?;
        Some(Self { digits: left.checked_sub(right)?, scale })
    }

    #[inline]
    pub fn times(self, other: Self) -> Option<Self> {
        let scale = Some(self.scale + other.scale).filter(|scale| *scale <= MAX_SCALE)?;
        Some(Self { digits: self.digits.checked_mul(other.digits)?, scale })
    }
}

impl BytesBuilder {
    #[inline(always)]
    pub fn push_short(&mut self, short: Short) {
        self.push_inline(short.inline());
    }

    #[inline]
    pub fn push_number(&mut self, number: &Numeric) {
        match number.short() {
            Some(short) => self.push_short(short),
            None => self.push(|out| number.pack(out)),
        }
    }
}

/// Reads a column. What it gives for a null means nothing.
#[derive(Clone, Copy)]
pub struct Numbers<'a>(&'a BinaryViewArray);

impl<'a> From<&'a BinaryViewArray> for Numbers<'a> {
    fn from(values: &'a BinaryViewArray) -> Self {
        Self(values)
    }
}

impl<'a> Numbers<'a> {
    pub fn of(array: &'a dyn Array) -> Self {
        Self(array.as_binary_view())
    }

    pub fn views(self) -> &'a [u128] {
        self.0.views()
    }

    #[inline]
    pub fn at(self, row: usize) -> Numeric {
        match Short::in_view(self.views()[row]) {
            Some(short) => Numeric::Small(short.digits.into(), short.scale),
            None => Numeric::unpack(self.0.value(row)),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Option<Numeric>> {
        (0..self.0.len()).map(move |row| self.0.is_valid(row).then(|| self.at(row)))
    }

    /// The scale of the first short value, which in most columns is that of all.
    pub fn likely_scale(self) -> Option<u32> {
        let mut rows = (0..self.0.len()).filter(|row| self.0.is_valid(*row));
        rows.find_map(|row| Short::in_view(self.views()[row])).map(|short| short.scale)
    }

    /// The digits of each value and their one scale, if the column can be made again by [`from_digits`].
    pub fn to_digits(self) -> Option<(Vec<i64>, u32)> {
        let scale = self.likely_scale()?;
        let all_fit =
            self.views().iter().enumerate().all(|(row, view)| Short::has_scale(*view, scale) || self.0.is_null(row));
        all_fit.then(|| (self.views().iter().map(|view| Short::digits_in(*view)).collect(), scale))
    }

    #[inline]
    pub fn compare(self, row: usize, other: Self) -> Ordering {
        let quick = || Short::in_view(self.views()[row])?.aligned(Short::in_view(other.views()[row])?);
        quick().map_or_else(|| self.at(row).compare(&other.at(row)), |(left, right, _)| left.cmp(&right))
    }

    /// An operation on each pair of values, of which `quick` is a short cut.
    pub fn combine(
        self,
        other: Self,
        quick: impl Fn(Short, Short) -> Option<Short>,
        exact: impl Fn(&Numeric, &Numeric) -> Result<Numeric>,
    ) -> Result<ArrayRef> {
        let (nulls, mut is_complete) = (NullBuffer::union(self.0.nulls(), other.0.nulls()), true);
        let step = |left, right| quick(Short::in_view(left)?, Short::in_view(right)?);
        let mut results = Views::inline(self.views().iter().zip(other.views()).map(|(left, right)| {
            step(*left, *right).map(Short::inline).unwrap_or_else(|| {
                is_complete = false;
                Inline::EMPTY
            })
        }));
        for row in if is_complete { 0..0 } else { 0..self.0.len() } {
            if results.is_empty_at(row) && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                let result = exact(&self.at(row), &other.at(row))?;
                results.replace(row, |out| result.pack(out));
            }
        }
        results.finish(nulls)
    }

    pub fn map(
        self,
        quick: impl Fn(Short) -> Option<Short>,
        exact: impl Fn(&Numeric) -> Result<Numeric>,
    ) -> Result<ArrayRef> {
        self.combine(self, |short, _| quick(short), |number, _| exact(number))
    }
}

/// A column whose values all have one scale.
pub fn from_digits(digits: impl Iterator<Item = i64>, scale: u32, nulls: Option<NullBuffer>) -> ArrayRef {
    Inline::column(digits.map(|digits| Short { digits, scale }.inline()), nulls)
}

pub fn from_numbers(numbers: impl Iterator<Item = Option<Result<Numeric>>>) -> Result<ArrayRef> {
    let mut builder = BytesBuilder::with_capacity(numbers.size_hint().0);
    for number in numbers {
        match number {
            Some(number) => builder.push_number(&number?),
            None => builder.push_null(),
        }
    }
    builder.finish()
}
