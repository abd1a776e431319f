//! Columns of values that vary in length, as Arrow's views.
//!
//! A view is sixteen bytes: the length, and then either up to twelve bytes of the value itself, or its first four and
//! where the rest is. Short values are compared and computed within their views, and long ones are not copied.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BinaryViewArray, ByteView, NullBufferBuilder, make_view};
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};

use crate::error::{Error, Result, state};

/// The length of the longest value that is inside its view.
pub(crate) const INLINE: usize = 12;

const BLANKS: u128 = u128::from_le_bytes([b' '; 16]) << 32;

/// For each length, the bits of a view that hold a value of that length.
const VALUE_BITS: [u128; INLINE + 1] = {
    let (mut bits, mut length) = ([0; INLINE + 1], 0);
    while length <= INLINE {
        bits[length] = ((1 << (8 * length)) - 1) << 32;
        length += 1;
    }
    bits
};

#[inline]
pub(crate) fn length_of(view: u128) -> usize {
    view as u32 as usize
}

/// A view with no length, and blanks after its value.
#[inline]
pub(crate) fn blank_padded(view: u128) -> u128 {
    let bits = VALUE_BITS[length_of(view).min(INLINE)];
    (view & bits) | (BLANKS & !bits)
}

/// # Safety
/// Each view holds its value with zeros after it, or names a range of these buffers that starts with its prefix.
unsafe fn column(views: Vec<u128>, buffers: Arc<[Buffer]>, nulls: Option<NullBuffer>) -> ArrayRef {
    assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() == views.len()));
    debug_assert!(BinaryViewArray::try_new(views.clone().into(), buffers.clone(), None).is_ok());
    // SAFETY: by the caller. Checking the views would take as long as most kernels do.
    Arc::new(unsafe { BinaryViewArray::new_unchecked(views.into(), buffers, nulls) })
}

/// A view that holds its whole value.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Inline(u128);

impl Inline {
    pub(super) const EMPTY: Self = Self(0);

    /// Twelve bytes: those of the two numbers, little-endian.
    #[inline]
    pub(super) fn full(head: u32, tail: u64) -> Self {
        Self(INLINE as u128 | u128::from(head) << 32 | u128::from(tail) << 64)
    }

    pub(super) fn column(values: impl Iterator<Item = Self>, nulls: Option<NullBuffer>) -> ArrayRef {
        // SAFETY: they are all inline.
        unsafe { column(values.map(|value| value.0).collect(), Arc::new([]), nulls) }
    }
}

/// The values of a column, before it is known which are null.
#[derive(Default)]
pub(super) struct Views {
    views: Vec<u128>,
    bytes: Vec<u8>,
}

impl Views {
    pub(super) fn inline(values: impl Iterator<Item = Inline>) -> Self {
        Self { views: values.map(|value| value.0).collect(), bytes: Vec::new() }
    }

    pub(super) fn is_empty_at(&self, row: usize) -> bool {
        self.views[row] == 0
    }

    #[inline]
    fn view_of_written(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> u128 {
        let start = self.bytes.len();
        write(&mut self.bytes);
        let view = make_view(&self.bytes[start..], 0, start as u32);
        if length_of(view) <= INLINE {
            self.bytes.truncate(start);
        }
        view
    }

    pub(super) fn replace(&mut self, row: usize, write: impl FnOnce(&mut Vec<u8>)) {
        self.views[row] = self.view_of_written(write);
    }

    pub(super) fn finish(mut self, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        if i32::try_from(self.bytes.len()).is_err() {
            return Err(Error::new(state::PROGRAM_LIMIT_EXCEEDED, "a batch of values exceeds 2 GB"));
        }
        // Arrays are accounted by capacity, and may be kept for a whole join.
        self.bytes.shrink_to_fit();
        self.views.shrink_to_fit();
        let buffers = (!self.bytes.is_empty()).then(|| self.bytes.into()).into_iter().collect();
        // SAFETY: each view is inline or was made from its place in the bytes, to which writers only append.
        Ok(unsafe { column(self.views, buffers, nulls) })
    }
}

/// Builds a variable-width column.
pub struct BytesBuilder {
    values: Views,
    nulls: NullBufferBuilder,
}

impl Default for BytesBuilder {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl BytesBuilder {
    pub fn with_capacity(rows: usize) -> Self {
        Self { values: Views { views: Vec::with_capacity(rows), bytes: Vec::new() }, nulls: NullBufferBuilder::new(0) }
    }

    #[inline(always)]
    fn push_view(&mut self, view: u128) {
        self.values.views.push(view);
        self.nulls.append_non_null();
    }

    /// Adds the value that `write` appends.
    #[inline]
    pub fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let view = self.values.view_of_written(write);
        self.push_view(view);
    }

    #[inline]
    pub fn push_bytes(&mut self, value: &[u8]) {
        self.push_view(make_view(value, 0, self.values.bytes.len() as u32));
        if value.len() > INLINE {
            self.values.bytes.extend_from_slice(value);
        }
    }

    #[inline]
    pub(super) fn push_inline(&mut self, value: Inline) {
        self.push_view(value.0);
    }

    pub fn push_null(&mut self) {
        self.values.views.push(0);
        self.nulls.append_null();
    }

    pub fn finish(mut self) -> Result<ArrayRef> {
        self.values.finish(self.nulls.finish())
    }
}

/// What `write` appends for each value. It is not asked again about a view that it has lately seen.
pub(crate) fn map_bytes(array: &dyn Array, write: impl Fn(&[u8], &mut Vec<u8>)) -> Result<ArrayRef> {
    const SPREADER: u64 = 0x9E37_79B9_7F4A_7C15;
    let (values, mut results, mut recent) = (array.as_binary_view(), Views::default(), [(u128::MAX, 0); 256]);
    results.views.reserve_exact(values.len());
    for (row, &view) in values.views().iter().enumerate() {
        let (seen, result) = &mut recent[((view as u64 ^ (view >> 64) as u64).wrapping_mul(SPREADER) >> 56) as usize];
        if *seen != view && values.is_valid(row) {
            (*seen, *result) = (view, results.view_of_written(|out| write(values.value(row), out)));
        }
        results.views.push(*result);
    }
    results.finish(values.nulls().cloned())
}

/// The same values one after the other. They must not exceed 2 GB.
pub(crate) fn to_plain(values: &BinaryViewArray) -> BinaryArray {
    let offsets = OffsetBuffer::<i32>::from_lengths(values.views().iter().map(|view| length_of(*view)));
    // Copying all of a view and then writing over its end is faster than copying a length that varies.
    let mut bytes = vec![0; offsets[values.len()] as usize + size_of::<u128>()];
    for (row, (view, start)) in values.views().iter().zip(offsets.iter()).enumerate() {
        let place = &mut bytes[*start as usize..];
        match length_of(*view) {
            ..=INLINE => place[..size_of::<u128>()].copy_from_slice(&(view >> 32).to_le_bytes()),
            length => place[..length].copy_from_slice(values.value(row)),
        }
    }
    BinaryArray::new(offsets, bytes.into(), values.nulls().cloned())
}

/// Views of the same values, which stay where they are.
pub(crate) fn from_plain(values: &BinaryArray) -> ArrayRef {
    let bytes = values.values();
    let view = |ends: &[i32]| {
        let (start, length) = (ends[0] as usize, (ends[1] - ends[0]) as usize);
        match bytes[start..].first_chunk() {
            Some(window) if length <= INLINE => {
                u128::from_le_bytes(*window) << 32 & VALUE_BITS[length] | length as u128
            }
            _ => make_view(&bytes[start..start + length], 0, start as u32),
        }
    };
    let views: Vec<_> = values.value_offsets().windows(2).map(view).collect();
    let buffers = views.iter().any(|view| length_of(*view) > INLINE).then(|| bytes.clone()).into_iter().collect();
    // SAFETY: each view is inline or was made from its place in the bytes.
    unsafe { column(views, buffers, values.nulls().cloned()) }
}

#[inline]
fn view_of_part(view: u128, value: &[u8], part: Range<usize>) -> u128 {
    let whole = ByteView::from(view);
    make_view(&value[part.clone()], whole.buffer_index, whole.offset.wrapping_add(part.start as u32))
}

/// A part of each value, which `part` chooses by the row and the value. It is also asked about nulls.
pub fn parts(array: &dyn Array, nulls: Option<NullBuffer>, part: impl Fn(usize, &[u8]) -> Range<usize>) -> ArrayRef {
    let values = array.as_binary_view();
    let views = values.views().iter().enumerate().map(|(row, view)| {
        let value = values.value(row);
        view_of_part(*view, value, part(row, value))
    });
    // SAFETY: a part that is not inline lies within a value that was not either.
    unsafe { column(views.collect(), values.data_buffers().clone(), nulls) }
}

#[inline]
pub(crate) fn without_trailing_blanks(mut text: &[u8]) -> &[u8] {
    while let Some(rest) = text.strip_suffix(b"    ") {
        text = rest;
    }
    &text[..text.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1)]
}

/// Each value [`without_trailing_blanks`].
pub fn trimmed(array: &ArrayRef) -> ArrayRef {
    let values = array.as_binary_view();
    // Flags and codes mostly fill their width.
    if let Some(width @ 1..=INLINE) = values.views().first().map(|view| length_of(*view)) {
        let last = VALUE_BITS[width] ^ VALUE_BITS[width - 1];
        if values.views().iter().all(|view| length_of(*view) == width && (view ^ BLANKS) & last != 0) {
            return array.clone();
        }
    }
    let views = values.views().iter().enumerate().map(|(row, &view)| {
        if length_of(view) > INLINE {
            let value = values.value(row);
            return view_of_part(view, value, 0..without_trailing_blanks(value).len());
        }
        let others = (view ^ BLANKS) & VALUE_BITS[length_of(view)];
        let length = INLINE.saturating_sub(others.leading_zeros() as usize / 8);
        view & VALUE_BITS[length] | length as u128
    });
    // SAFETY: each is a view of the start of a value.
    unsafe { column(views.collect(), values.data_buffers().clone(), values.nulls().cloned()) }
}

/// The same column, in memory of its own if it would otherwise keep much that it does not use.
pub(crate) fn compacted(array: &ArrayRef) -> ArrayRef {
    let Some(values) = array.as_binary_view_opt().filter(|values| !values.data_buffers().is_empty()) else {
        return array.clone();
    };
    let held: usize = values.data_buffers().iter().map(Buffer::capacity).sum();
    if held > 2 * values.total_buffer_bytes_used() { Arc::new(values.gc()) } else { array.clone() }
}

/// The values of a column of bytes.
pub fn bytes_of(array: &ArrayRef) -> impl Iterator<Item = Option<&[u8]>> {
    array.as_binary_view().iter()
}

pub fn texts_of(column: &ArrayRef) -> impl Iterator<Item = Option<String>> {
    bytes_of(column).map(|text| text.map(|text| String::from_utf8_lossy(text).into_owned()))
}
