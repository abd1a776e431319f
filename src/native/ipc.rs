//! One batch as a whole Arrow IPC stream, so that it can be read on its own.
//!
//! Views are wide, and may point into buffers that hold much else. They travel as decimals or as plain bytes.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Decimal64Array, RecordBatch};
use arrow::buffer::Buffer;
use arrow::datatypes::{DECIMAL64_MAX_PRECISION, DataType, Decimal64Type, Schema};
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};

use super::memory::size_of_column;
use crate::error::{Error, Result};
use crate::types::binary::batch_of;
use crate::types::bytes::{from_plain, to_plain};
use crate::types::numeric::column::{Numbers, from_digits};

const ALIGNMENT: usize = 8;

/// Any values that look like short numerics of one scale come back the same, whatever their type is.
fn narrowed(column: &ArrayRef) -> Result<ArrayRef> {
    // Views of the same long value can stand for more bytes than plain ones could hold.
    if *column.data_type() != DataType::BinaryView || size_of_column(column) > i32::MAX as usize {
        return Ok(column.clone());
    }
    Ok(match Numbers::of(column).to_digits().filter(|(_, scale)| *scale <= DECIMAL64_MAX_PRECISION.into()) {
        Some((digits, scale)) => {
            let decimals = Decimal64Array::new(digits.into(), column.nulls().cloned());
            Arc::new(decimals.with_precision_and_scale(DECIMAL64_MAX_PRECISION, scale as i8)?)
        }
        None => Arc::new(to_plain(column.as_binary_view())),
    })
}

fn restored(column: &ArrayRef) -> Result<ArrayRef> {
    Ok(match column.data_type() {
        DataType::Decimal64(_, scale) => {
            let digits = column.as_primitive::<Decimal64Type>().values();
            from_digits(digits.iter().copied(), *scale as u32, column.nulls().cloned())
        }
        DataType::Binary => from_plain(column.as_binary()),
        _ => column.clone(),
    })
}

fn converted(batch: &RecordBatch, convert: fn(&ArrayRef) -> Result<ArrayRef>) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(convert).collect::<Result<Vec<_>>>()?;
    let fields = batch.schema_ref().fields().iter().zip(&columns);
    let fields = fields.map(|(field, column)| (**field).clone().with_data_type(column.data_type().clone()));
    batch_of(Arc::new(Schema::new(fields.collect::<Vec<_>>())), columns, batch.num_rows())
}

pub fn encode(batch: &RecordBatch) -> Result<Vec<u8>> {
    let (batch, options) =
        (converted(batch, narrowed)?, IpcWriteOptions::try_new(ALIGNMENT, false, MetadataVersion::V5)?);
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options)?;
    writer.write(&batch)?;
    Ok(writer.into_inner()?)
}

pub fn decode(bytes: Vec<u8>) -> Result<RecordBatch> {
    let batch = StreamDecoder::new().decode(&mut Buffer::from_vec(bytes))?;
    converted(&batch.ok_or_else(|| Error::protocol("an Arrow stream holds no batch"))?, restored)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{Type, schema_of, text};

    #[test]
    fn every_column_comes_back_the_same() {
        let columns = [
            (Type::numeric(), [Some("9.99"), Some("-1.50"), None, Some("0.00")]),
            (Type::numeric(), [Some("9.99"), Some("1.5"), Some("NaN"), Some("12345678901234567890.1")]),
            (Type::text(), [Some("cut off"), Some("twelve bytes"), Some("more than twelve bytes"), Some("")]),
            (Type::text(), [Some("cut off"), Some("a"), None, Some("bc")]),
            (Type::text(), [None, Some("\u{2}\0\0\0a number"), None, None]),
        ];
        let arrays = columns.iter().map(|(ty, values)| text::parse(*values, ty).unwrap()).collect();
        let batch = batch_of(schema_of(columns.iter().map(|(ty, _)| ty.kind())), arrays, 4).unwrap();
        for batch in [batch.slice(1, 3), batch.slice(0, 0), batch] {
            assert_eq!(decode(encode(&batch).unwrap()).unwrap(), batch);
        }
    }
}
