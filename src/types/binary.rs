//! Between PostgreSQL's binary form of values and rows, and Arrow.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, NullBufferBuilder, RecordBatch, RecordBatchOptions, make_array,
};
use arrow::buffer::{Buffer, MutableBuffer};
use arrow::datatypes::{Float32Type, Float64Type, Int16Type, Int32Type, Int64Type, SchemaRef};

use super::bytes::BytesBuilder;
use super::numeric::Numeric;
use super::numeric::column::{Numbers, Short};
use super::{Kind, schema_of};
use crate::error::{Error, Result, state};

/// What a binary `COPY` starts with: the signature, no flags and no extension.
pub const COPY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub const COPY_TRAILER: &[u8] = &[0xff, 0xff];

pub fn batch_of(schema: SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(rows)))?)
}

fn malformed() -> Error {
    Error::new(state::BAD_COPY_FILE_FORMAT, "incorrect binary data format")
}

/// Builds a column from values in PostgreSQL's binary form.
pub enum ColumnBuilder {
    Fixed { kind: Kind, width: usize, values: MutableBuffer, nulls: NullBufferBuilder },
    Numeric(BytesBuilder),
    Bytes(BytesBuilder),
}

impl ColumnBuilder {
    pub fn new(kind: Kind) -> Self {
        Self::with_capacity(kind, 0)
    }

    fn with_capacity(kind: Kind, rows: usize) -> Self {
        match kind.arrow().primitive_width().or((kind == Kind::Bool).then_some(1)) {
            Some(width) => {
                Self::Fixed { kind, width, values: MutableBuffer::new(rows * width), nulls: NullBufferBuilder::new(0) }
            }
            None if kind == Kind::Numeric => Self::Numeric(BytesBuilder::with_capacity(rows)),
            None => Self::Bytes(BytesBuilder::with_capacity(rows)),
        }
    }

    #[inline]
    pub fn push(&mut self, value: Option<&[u8]>) -> Result<()> {
        match (self, value) {
            (Self::Fixed { width, values, nulls, .. }, Some(value)) => {
                match (*width, value) {
                    (4, &[a, b, c, d]) => values.push(u32::from_be_bytes([a, b, c, d])),
                    (8, &[a, b, c, d, e, f, g, h]) => values.push(u64::from_be_bytes([a, b, c, d, e, f, g, h])),
                    (2, &[a, b]) => values.push(u16::from_be_bytes([a, b])),
                    (1, &[a]) => values.push(a),
                    _ => return Err(malformed()),
                }
                nulls.append_non_null();
            }
            (Self::Fixed { width, values, nulls, .. }, None) => {
                values.extend_zeros(*width);
                nulls.append_null();
            }
            (Self::Numeric(builder), Some(value)) => match Short::from_wire(value) {
                Some(short) => builder.push_short(short),
                None => builder.push_number(&Numeric::from_wire(value).ok_or_else(malformed)?),
            },
            (Self::Bytes(builder), Some(value)) => builder.push_bytes(value),
            (Self::Numeric(builder) | Self::Bytes(builder), None) => builder.push_null(),
        }
        Ok(())
    }

    pub fn finish(self) -> Result<ArrayRef> {
        match self {
            Self::Fixed { kind: Kind::Bool, values, mut nulls, .. } => {
                Ok(Arc::new(BooleanArray::new(values.iter().map(|byte| *byte != 0).collect(), nulls.finish())))
            }
            Self::Fixed { kind, width, mut values, mut nulls } => {
                values.shrink_to_fit();
                let data = arrow::array::ArrayData::builder(kind.arrow()).len(values.len() / width);
                Ok(make_array(data.add_buffer(Buffer::from(values)).nulls(nulls.finish()).build()?))
            }
            Self::Numeric(builder) | Self::Bytes(builder) => builder.finish(),
        }
    }
}

/// Takes one length-prefixed field off the front of a row. The outer none means that the row is cut short.
#[inline]
pub fn take_field<'a>(row: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    let (length, rest) = row.split_first_chunk()?;
    let Ok(length) = usize::try_from(i32::from_be_bytes(*length)) else {
        *row = rest;
        return Some(None);
    };
    let (value, rest) = rest.split_at_checked(length)?;
    *row = rest;
    Some(Some(value))
}

/// Collects the rows of a binary `COPY` into batches.
pub struct RowDecoder {
    kinds: Vec<Kind>,
    schema: SchemaRef,
    columns: Vec<ColumnBuilder>,
    rows: usize,
    bytes: usize,
}

impl RowDecoder {
    const BATCH_ROWS: usize = 8192;
    const BATCH_BYTES: usize = 1 << 20;

    pub fn new(kinds: Vec<Kind>) -> Self {
        let columns = kinds.iter().copied().map(ColumnBuilder::new).collect();
        Self { schema: schema_of(kinds.iter().copied()), kinds, columns, rows: 0, bytes: 0 }
    }

    /// Takes one `CopyData` message, which from a server holds one row.
    #[inline]
    pub fn push(&mut self, message: &[u8]) -> Result<()> {
        // No row can start like the header: it would have 20551 columns.
        let message = if message.starts_with(b"PG") { message.get(COPY_HEADER.len()..) } else { Some(message) };
        let (count, mut row) = message.and_then(|message| message.split_first_chunk()).ok_or_else(malformed)?;
        match i16::from_be_bytes(*count) {
            -1 => return Ok(()),
            count if count as usize != self.columns.len() => return Err(malformed()),
            _ => {}
        }
        self.rows += 1;
        self.bytes += row.len();
        self.columns.iter_mut().try_for_each(|column| column.push(take_field(&mut row).ok_or_else(malformed)?))
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.rows >= Self::BATCH_ROWS || self.bytes >= Self::BATCH_BYTES
    }

    /// The rows so far, if there are any.
    pub fn take(&mut self) -> Result<Option<RecordBatch>> {
        if self.rows == 0 {
            return Ok(None);
        }
        // After a full batch, another is likely.
        let expected = if self.is_full() { self.rows } else { 0 };
        let fresh = self.kinds.iter().map(|kind| ColumnBuilder::with_capacity(*kind, expected)).collect();
        let columns = std::mem::replace(&mut self.columns, fresh).into_iter().map(ColumnBuilder::finish);
        self.bytes = 0;
        batch_of(self.schema.clone(), columns.collect::<Result<_>>()?, std::mem::take(&mut self.rows)).map(Some)
    }
}

/// Appends a value that is not null in its binary form.
pub(crate) fn write_value(array: &dyn Array, row: usize, kind: Kind, out: &mut Vec<u8>) {
    match kind {
        Kind::Bool => out.push(array.as_boolean().value(row).into()),
        Kind::Int2 => out.extend(array.as_primitive::<Int16Type>().value(row).to_be_bytes()),
        Kind::Int4 | Kind::Date => out.extend(array.as_primitive::<Int32Type>().value(row).to_be_bytes()),
        Kind::Int8 | Kind::Time | Kind::Timestamp | Kind::TimestampTz => {
            out.extend(array.as_primitive::<Int64Type>().value(row).to_be_bytes());
        }
        Kind::Float4 => out.extend(array.as_primitive::<Float32Type>().value(row).to_be_bytes()),
        Kind::Float8 => out.extend(array.as_primitive::<Float64Type>().value(row).to_be_bytes()),
        Kind::Numeric => Numbers::of(array).at(row).write_wire(out),
        _ => out.extend_from_slice(array.as_binary_view().value(row)),
    }
}

/// Appends a value with its length in front, as rows and parameters hold it.
fn write_field(array: &dyn Array, row: usize, kind: Kind, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend((-1i32).to_be_bytes());
    if array.is_valid(row) {
        write_value(array, row, kind, out);
        let length = (out.len() - start - 4) as i32;
        out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    }
}

/// Appends a row as both binary `COPY` and `DataRow` lay it out.
pub fn write_row(columns: &[ArrayRef], row: usize, kinds: &[Kind], out: &mut Vec<u8>) {
    out.extend((kinds.len() as i16).to_be_bytes());
    for (column, kind) in columns.iter().zip(kinds) {
        write_field(column, row, *kind, out);
    }
}
