//! Prints Arrow values as PostgreSQL reads them.

use std::fmt::Write;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Int64Type, TimeUnit};
use arrow::json::writer::{EncoderOptions, make_encoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use shoal::types::quoting::push_quoted;
use shoal::types::text::uuid_text;
use shoal::{Error, Result};

use crate::load::bad_file;
use crate::load::record::Form;
use crate::load::table::Kind;

static JSON: LazyLock<EncoderOptions> = LazyLock::new(|| EncoderOptions::default().with_explicit_nulls(true));
const PLAIN: FormatOptions = FormatOptions::new().with_display_error(false);

type Print<'a> = Box<dyn FnMut(usize, &mut String) -> Result<()> + 'a>;

pub struct Printer<'a> {
    nulls: Option<arrow::buffer::NullBuffer>,
    form: Form,
    print: Print<'a>,
}

/// The array in one of the few layouts that a `Printer` knows.
pub fn flattened(array: &ArrayRef, kind: Kind) -> Result<ArrayRef> {
    Ok(cast(array, &flat_type(array.data_type(), kind == Kind::TimestampTz)?)?)
}

/// Times go `in_utc` where their zone is of no use: a timestamp[] column would drop the offset, and the offsets of old
/// dates are printed without their seconds.
fn flat_type(data_type: &DataType, in_utc: bool) -> Result<DataType> {
    use DataType::*;
    Ok(match data_type {
        Dictionary(_, values) => flat_type(values, in_utc)?,
        Utf8 | Utf8View => LargeUtf8,
        Binary | BinaryView | FixedSizeBinary(_) => LargeBinary,
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            LargeList(Arc::new(Field::clone(item).with_data_type(flat_type(item.data_type(), true)?)))
        }
        Timestamp(unit, Some(_)) if in_utc => Timestamp(*unit, Some("+00:00".into())),
        // The reader keeps either the months or the rest.
        Interval(_) => {
            return Err(bad_file("Parquet's INTERVAL is not read").with_hint("Export the column as text."));
        }
        Struct(fields)
            if fields.find("metadata").is_some_and(|(_, it)| it.data_type().is_binary())
                && fields.find("value").is_some() =>
        {
            return Err(bad_file("Parquet's VARIANT is not read").with_hint("Export the column as JSON text."));
        }
        // These become JSON as they are, unless they hold one of the above.
        Struct(fields) => {
            fields.iter().try_fold(data_type.clone(), |same, it| flat_type(it.data_type(), in_utc).map(|_| same))?
        }
        Map(entries, _) => flat_type(entries.data_type(), in_utc).map(|_| data_type.clone())?,
        other => other.clone(),
    })
}

impl<'a> Printer<'a> {
    /// `array` has to be `flattened`. `kind` is that of the column that it goes to.
    pub fn new(field: &'a FieldRef, array: &'a ArrayRef, kind: Kind) -> Result<Self> {
        let is_uuid = field.extension_type_name() == Some("arrow.uuid");
        let is_text = matches!(array.data_type(), DataType::LargeUtf8 | DataType::LargeBinary);
        let form = if is_text && !is_uuid && kind != Kind::Bytes { Form::Stored } else { Form::Printed };
        let print: Print = match array.data_type() {
            DataType::LargeUtf8 if kind == Kind::Bytes => {
                Box::new(|row, out| print_hex(array.as_string::<i64>().value(row).as_bytes(), out))
            }
            DataType::LargeUtf8 => {
                let strings = array.as_string::<i64>();
                Box::new(|row, out| out.write_str(strings.value(row)).map_err(Error::internal))
            }
            DataType::LargeBinary => {
                let values = array.as_binary::<i64>();
                Box::new(move |row, out| print_binary(values.value(row), is_uuid, kind, out))
            }
            DataType::LargeList(item) if kind == Kind::Other => list_printer(item, array)?,
            nested if nested.is_nested() && matches!(kind, Kind::Json | Kind::Text) => {
                let (mut encoder, mut json) = (make_encoder(field, array, &JSON).map_err(unprintable)?, Vec::new());
                Box::new(move |row, out| {
                    json.clear();
                    encoder.encode(row, &mut json);
                    out.write_str(&String::from_utf8_lossy(&json)).map_err(Error::internal)
                })
            }
            nested if nested.is_nested() => {
                return Err(bad_file("a list needs an array or JSON column; a struct or a map, a JSON column"));
            }
            DataType::Duration(unit) => {
                let (counts, unit) = (cast(array, &DataType::Int64)?, *unit);
                Box::new(move |row, out| print_duration(counts.as_primitive::<Int64Type>().value(row), unit, out))
            }
            _ => {
                let formatter = ArrayFormatter::try_new(array, &PLAIN).map_err(unprintable)?;
                Box::new(move |row, out| formatter.value(row).write(out).map_err(unprintable))
            }
        };
        Ok(Self { nulls: array.logical_nulls(), form, print })
    }

    pub fn print(&mut self, row: usize, out: &mut String) -> Result<Form> {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Ok(Form::Null);
        }
        (self.print)(row, out).map(|()| self.form)
    }
}

/// Prints array literals, such as `{"a",NULL}`.
fn list_printer<'a>(item: &'a FieldRef, array: &'a ArrayRef) -> Result<Print<'a>> {
    let lists = array.as_list::<i64>();
    let (item_kind, is_dimension) = match item.data_type() {
        DataType::LargeList(_) => (Kind::Other, true),
        DataType::LargeBinary if item.extension_type_name().is_none() => (Kind::Bytes, false),
        _ => (Kind::Text, false),
    };
    let (mut items, mut text) = (Printer::new(item, lists.values(), item_kind)?, String::new());
    Ok(Box::new(move |row, out| {
        let (start, end) = (lists.value_offsets()[row] as usize, lists.value_offsets()[row + 1] as usize);
        out.push('{');
        for at in start..end {
            out.extend((at > start).then_some(','));
            text.clear();
            match items.print(at, &mut text)? {
                Form::Null => out.push_str("NULL"),
                _ if is_dimension => out.push_str(&text),
                _ => push_quoted(out, &text),
            }
        }
        out.push('}');
        Ok(())
    }))
}

/// Older writers leave text and UUIDs without their logical type.
fn print_binary(bytes: &[u8], is_uuid: bool, kind: Kind, out: &mut String) -> Result<()> {
    if kind == Kind::Bytes {
        return print_hex(bytes, out);
    }
    if (is_uuid || kind == Kind::Uuid) && bytes.len() == 16 {
        out.push_str(&uuid_text(bytes));
    } else {
        out.push_str(str::from_utf8(bytes).map_err(|_| bad_file("bytes that are not UTF-8 need a bytea column"))?);
    }
    Ok(())
}

fn print_hex(bytes: &[u8], out: &mut String) -> Result<()> {
    write!(out, "\\x{}", hex::encode(bytes)).map_err(Error::internal)
}

fn print_duration(count: i64, unit: TimeUnit, out: &mut String) -> Result<()> {
    let digits = match unit {
        TimeUnit::Second => 0,
        TimeUnit::Millisecond => 3,
        TimeUnit::Microsecond => 6,
        TimeUnit::Nanosecond => 9,
    };
    let (sign, count, per_second) = (if count < 0 { "-" } else { "" }, count.unsigned_abs(), 10_u64.pow(digits as u32));
    let (seconds, fraction) = (count / per_second, count % per_second);
    write!(out, "{sign}{}:{:02}:{:02}.{fraction:0digits$}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        .map_err(Error::internal)
}

fn unprintable(cause: arrow::error::ArrowError) -> Error {
    bad_file(cause.to_string())
}
