//! Parquet files, read a batch at a time.

mod print;

use std::fs::File;
use std::sync::Arc;

use ::parquet::arrow::ProjectionMask;
use ::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder,
};
use ::parquet::basic::Type as PhysicalType;
use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, TimeUnit};
use itertools::Itertools;
use shoal::{Error, Result};

use self::print::Printer;
use super::bad_file;
use super::input::Input;
use super::options::Options;
use super::record::{Form, Record, Records};
use super::report::Report;
use super::source::Source;
use super::table::{Table, Target};

const BATCH_ROWS: u64 = 2048;
/// Fewer rows make a batch where they are large.
const BATCH_BYTES: u64 = 8 << 20;

pub fn targets(input: &Input, table: &Table, options: &Options, report: &Report) -> Result<Vec<Target>> {
    let reader = open(input)?;
    let names = reader.schema().fields().iter().map(|field| field.name().as_str()).collect_vec();
    let targets = match &options.columns {
        Some(columns) if columns.len() != names.len() => Err(table.other_width(names.len(), options, columns.len())),
        Some(_) => Ok(table.targets_by_position(options)?),
        None => table.targets_by_name(&names, options, |text| report.note(&input.name, text)),
    };
    targets.map_err(|error| error.context(&input.name))
}

pub struct ParquetRecords<'a> {
    source: &'a Source<'a>,
    report: &'a Report,
    batches: ParquetRecordBatchReader,
    /// The current batch. Its records are used again for the next.
    records: Vec<Record>,
    unread: std::ops::Range<usize>,
    rows_read: u64,
    rows_in_file: u64,
    /// Where the progress bar stood at the start.
    bytes_before: u64,
}

impl<'a> ParquetRecords<'a> {
    pub fn new(source: &'a Source<'a>, report: &'a Report) -> Result<Self> {
        let reader = open(&source.input)?;
        let groups = reader.metadata().row_groups();
        let rows_in_file: u64 = groups.iter().map(|group| group.num_rows().unsigned_abs()).sum();
        let row_bytes = groups.iter().map(|group| group.total_byte_size() / group.num_rows().max(1)).max();
        let batch_rows = (BATCH_BYTES / row_bytes.unwrap_or(1).max(1).unsigned_abs()).clamp(1, BATCH_ROWS);
        let wanted = ProjectionMask::roots(reader.parquet_schema(), source.fields.iter().map(|(field, _)| *field));
        let batches = reader.with_projection(wanted).with_batch_size(batch_rows as usize).build();
        let batches = batches.map_err(|error| unreadable(&source.input, error))?;
        let bytes_before = report.bar.position();
        Ok(Self {
            source,
            report,
            batches,
            records: Vec::new(),
            unread: 0..0,
            rows_read: 0,
            rows_in_file,
            bytes_before,
        })
    }

    fn print(&mut self, batch: &RecordBatch) -> Result<()> {
        let source = self.source;
        self.records.resize_with(batch.num_rows(), Record::default);
        for (record, row) in self.records.iter_mut().zip(self.rows_read + 1..) {
            record.clear();
            record.line = row;
        }
        let in_file_order = source.fields.iter().sorted_by_key(|(field, _)| field);
        for ((position, column), (field, array)) in
            in_file_order.zip(batch.schema().fields().iter().zip(batch.columns()))
        {
            let in_column = |error: Error| error.context(format!("{}, column {}", source.input.name, column.name));
            let array = print::flattened(array, column.kind).map_err(in_column)?;
            let mut printer = Printer::new(field, &array, column.kind).map_err(in_column)?;
            for (row, record) in self.records.iter_mut().enumerate() {
                record.fields.resize(*position, (0..0, Form::Null));
                let start = record.text.len();
                let form = printer.print(row, &mut record.text);
                record.end_field(start, form.map_err(|it| it.context(source.place(record.line, Some(&column.name))))?);
            }
        }
        self.unread = 0..batch.num_rows();
        self.rows_read += batch.num_rows() as u64;
        let share = self.rows_read as f64 / self.rows_in_file.max(1) as f64;
        self.report.bar.set_position(self.bytes_before + (share * source.input.size as f64) as u64);
        Ok(())
    }
}

impl Records for ParquetRecords<'_> {
    fn next(&mut self) -> Result<Option<&Record>> {
        while self.unread.is_empty() {
            let Some(batch) = self.batches.next() else { return Ok(None) };
            self.print(&batch.map_err(|error| unreadable(&self.source.input, error))?)?;
        }
        Ok(self.unread.next().map(|at| &self.records[at]))
    }
}

fn open(input: &Input) -> Result<ParquetRecordBatchReaderBuilder<File>> {
    let file = input.file()?;
    let mut metadata =
        ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()).map_err(|it| unreadable(input, it))?;
    let leaves = metadata.parquet_schema().columns().iter().map(|leaf| leaf.physical_type()).collect_vec();
    if leaves.contains(&PhysicalType::INT96) {
        let mut leaves = leaves.into_iter();
        let fields: Fields = metadata.schema().fields().iter().map(|it| with_wide_times(it, &mut leaves)).collect();
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
        metadata =
            ArrowReaderMetadata::try_new(metadata.metadata().clone(), options).map_err(|it| unreadable(input, it))?;
    }
    Ok(ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata))
}

/// Spark's INT96 times are read as nanoseconds unless told otherwise, and then 9999-12-31 silently overflows.
fn with_wide_times(field: &FieldRef, leaves: &mut impl Iterator<Item = PhysicalType>) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::List(item) => DataType::List(with_wide_times(item, leaves)),
        DataType::LargeList(item) => DataType::LargeList(with_wide_times(item, leaves)),
        DataType::ListView(item) => DataType::ListView(with_wide_times(item, leaves)),
        DataType::LargeListView(item) => DataType::LargeListView(with_wide_times(item, leaves)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(with_wide_times(item, leaves), *size),
        DataType::Map(entries, sorted) => DataType::Map(with_wide_times(entries, leaves), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(|it| with_wide_times(it, leaves)).collect()),
        leaf => match (leaves.next(), leaf) {
            (Some(PhysicalType::INT96), DataType::Timestamp(_, zone)) => {
                DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
            }
            _ => leaf.clone(),
        },
    };
    Arc::new(Field::clone(field).with_data_type(data_type))
}

fn unreadable(input: &Input, cause: impl std::fmt::Display) -> Error {
    let error = bad_file(format!("{}: cannot be read as Parquet: {cause}", input.name));
    match error.message.contains("Disabled feature") {
        true => error.with_hint("The codecs that can be read are Snappy, gzip, zstd and LZ4."),
        false => error,
    }
}
