//! Between PostgreSQL's binary form of values and rows, and Arrow.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, NullBufferBuilder, RecordBatch, RecordBatchOptions, make_array,
};
use arrow::buffer::{Buffer, MutableBuffer, OffsetBuffer};
use arrow::datatypes::{Float32Type, Float64Type, Int16Type, Int32Type, Int64Type, SchemaRef};

use super::numeric::Numeric;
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

/// Builds a variable-width column from values that are written in place.
pub struct BytesBuilder {
    offsets: Vec<i32>,
    bytes: Vec<u8>,
    nulls: NullBufferBuilder,
}

impl Default for BytesBuilder {
    fn default() -> Self {
        Self { offsets: vec![0], bytes: Vec::new(), nulls: NullBufferBuilder::new(0) }
    }
}

impl BytesBuilder {
    #[inline]
    pub fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes);
        self.offsets.push(self.bytes.len() as i32);
        self.nulls.append_non_null();
    }

    pub fn push_null(&mut self) {
        self.offsets.push(self.bytes.len() as i32);
        self.nulls.append_null();
    }

    pub fn finish(mut self) -> Result<ArrayRef> {
        if i32::try_from(self.bytes.len()).is_err() {
            return Err(Error::new(state::PROGRAM_LIMIT_EXCEEDED, "a batch of values exceeds 2 GB"));
        }
        // Arrays are accounted by capacity, and may be kept for a whole join.
        self.bytes.shrink_to_fit();
        let offsets = OffsetBuffer::new(self.offsets.into());
        Ok(Arc::new(BinaryArray::try_new(offsets, self.bytes.into(), self.nulls.finish())?))
    }
}

/// Builds a column from values in PostgreSQL's binary form.
pub enum ColumnBuilder {
    Fixed { kind: Kind, width: usize, values: MutableBuffer, nulls: NullBufferBuilder },
    Numeric(BytesBuilder),
    Bytes(BytesBuilder),
}

impl ColumnBuilder {
    pub fn new(kind: Kind) -> Self {
        match kind.arrow().primitive_width().or((kind == Kind::Bool).then_some(1)) {
            Some(width) => Self::Fixed { kind, width, values: MutableBuffer::new(0), nulls: NullBufferBuilder::new(0) },
            None if kind == Kind::Numeric => Self::Numeric(BytesBuilder::default()),
            None => Self::Bytes(BytesBuilder::default()),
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
            (Self::Numeric(builder), Some(value)) => {
                let number = Numeric::from_wire(value).ok_or_else(malformed)?;
                builder.push(|out| number.pack(out));
            }
            (Self::Bytes(builder), Some(value)) => builder.push(|out| out.extend_from_slice(value)),
            (Self::Numeric(builder) | Self::Bytes(builder), None) => builder.push_null(),
        }
        Ok(())
    }

    pub fn finish(self) -> Result<ArrayRef> {
        match self {
            Self::Fixed { kind: Kind::Bool, values, mut nulls, .. } => {
                Ok(Arc::new(BooleanArray::new(values.iter().map(|byte| *byte != 0).collect(), nulls.finish())))
            }
            Self::Fixed { kind, width, values, mut nulls } => {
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
        let fresh = self.kinds.iter().copied().map(ColumnBuilder::new).collect();
        let columns = std::mem::replace(&mut self.columns, fresh).into_iter().map(ColumnBuilder::finish);
        self.bytes = 0;
        batch_of(self.schema.clone(), columns.collect::<Result<_>>()?, std::mem::take(&mut self.rows)).map(Some)
    }
}

/// Appends a value that is not null in its binary form.
pub fn write_value(array: &dyn Array, row: usize, kind: Kind, out: &mut Vec<u8>) {
    match kind {
        Kind::Bool => out.push(array.as_boolean().value(row).into()),
        Kind::Int2 => out.extend(array.as_primitive::<Int16Type>().value(row).to_be_bytes()),
        Kind::Int4 | Kind::Date => out.extend(array.as_primitive::<Int32Type>().value(row).to_be_bytes()),
        Kind::Int8 | Kind::Time | Kind::Timestamp | Kind::TimestampTz => {
            out.extend(array.as_primitive::<Int64Type>().value(row).to_be_bytes());
        }
        Kind::Float4 => out.extend(array.as_primitive::<Float32Type>().value(row).to_be_bytes()),
        Kind::Float8 => out.extend(array.as_primitive::<Float64Type>().value(row).to_be_bytes()),
        Kind::Numeric => Numeric::unpack(array.as_binary::<i32>().value(row)).write_wire(out),
        _ => out.extend_from_slice(array.as_binary::<i32>().value(row)),
    }
}

/// Appends a value with its length in front, as rows and parameters hold it.
pub fn write_field(array: &dyn Array, row: usize, kind: Kind, out: &mut Vec<u8>) {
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
