//! One batch as a whole Arrow IPC stream, so that it can be read on its own.

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};

use crate::error::{Error, Result};

const ALIGNMENT: usize = 8;

pub fn encode(batch: &RecordBatch) -> Result<Vec<u8>> {
    let options = IpcWriteOptions::try_new(ALIGNMENT, false, MetadataVersion::V5)?;
    let mut writer = StreamWriter::try_new_with_options(Vec::new(), &batch.schema(), options)?;
    writer.write(batch)?;
    Ok(writer.into_inner()?)
}

pub fn decode(bytes: Vec<u8>) -> Result<RecordBatch> {
    StreamDecoder::new()
        .decode(&mut Buffer::from_vec(bytes))?
        .ok_or_else(|| Error::protocol("an Arrow stream holds no batch"))
}
