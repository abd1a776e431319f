//! Has PostgreSQL turn values from their text form into their binary form, or back.

use arrow::array::{Array, ArrayRef};
use bytes::Bytes;
use itertools::Itertools;

use super::charset::Charset;
use super::connection::{BINARY, Connection, Parameter, TEXT};
use crate::error::Result;
use crate::types::binary::write_value;
use crate::types::bytes::BytesBuilder;
use crate::types::quoting::quote_literal;
use crate::types::{Kind, Type};

const VALUES_PER_STATEMENT: usize = 2000;

/// The format in which Arrow holds values of this kind.
pub fn format_of(kind: Kind) -> i16 {
    if matches!(kind, Kind::Spelled | Kind::Pseudo) { TEXT } else { BINARY }
}

/// One value of a column as a parameter, whose type the statement has to state.
pub fn parameter(array: &dyn Array, row: usize, kind: Kind) -> Parameter {
    let value = array.is_valid(row).then(|| {
        let mut value = Vec::new();
        write_value(array, row, kind, &mut value);
        Bytes::from(value)
    });
    Parameter { oid: 0, format: format_of(kind), value }
}

/// The values in another format, as a column of bytes. Their text is UTF8, and comes back in the connection's encoding.
pub async fn convert(connection: &mut Connection, values: &[Parameter], ty: &Type, format: i16) -> Result<ArrayRef> {
    let (mut converted, charset) = (BytesBuilder::default(), connection.charset.clone());
    // Parameters are read when a statement is bound, and rows are written after its condition has run.
    let switch_back = charset.code_page().map_or(String::new(), |name| {
        format!("WHERE (SELECT pg_catalog.set_config('client_encoding', {}, true)) IS NOT NULL", quote_literal(name))
    });
    for values in values.chunks(VALUES_PER_STATEMENT) {
        let rows = (1..=values.len()).map(|number| format!("(${number})")).join(",");
        // Unlike the type's name, its OID means the same on every search path.
        let values = &values.iter().map(|value| Parameter { oid: ty.oid(), ..value.clone() }).collect_vec();
        connection.speak(&Charset::Utf8).await?;
        connection.bind(&format!("SELECT * FROM (VALUES {rows}) given {switch_back}"), values, &[format])?;
        connection.execute();
        connection.charset = charset.clone();
        for value in connection.rows().await?.into_iter().flatten() {
            match value {
                Some(value) => converted.push_bytes(&value),
                None => converted.push_null(),
            }
        }
    }
    converted.finish()
}
