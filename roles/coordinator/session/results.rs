//! Rows in the form that the client asked for. Where Shoal cannot be sure of that form, the catalog makes it.

use arrow::array::{ArrayRef, RecordBatch};
use itertools::Itertools;
use shoal::Result;
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::BINARY;
use shoal::database::postgres::convert::{convert, format_of, parameter};
use shoal::database::postgres::wire::backend;
use shoal::types::binary::write_row;
use shoal::types::bytes::{BytesBuilder, bytes_of};
use shoal::types::{Kind, text};

use super::Session;
use super::cursor::Cursor;
use super::dispatch::Call;
use super::messages::{self, format_at};

/// Every encoding agrees on ASCII.
fn depends_on_encoding(column: &ArrayRef, kind: Kind) -> bool {
    matches!(kind, Kind::Text | Kind::Char | Kind::Enum | Kind::Spelled | Kind::Pseudo | Kind::Opaque)
        && bytes_of(column).flatten().any(|value| !value.is_ascii())
}

fn encoded(texts: &ArrayRef, charset: &Charset) -> Result<ArrayRef> {
    let mut column = BytesBuilder::default();
    for text in bytes_of(texts) {
        match text.map(String::from_utf8_lossy) {
            Some(text) => {
                let bytes = charset.encode(&text)?;
                column.push(|out| out.extend_from_slice(&bytes));
            }
            None => column.push_null(),
        }
    }
    column.finish()
}

impl Session {
    /// The columns in these formats, each with the kind by which to write it.
    pub(super) async fn formatted(
        &mut self,
        batch: &RecordBatch,
        cursor: &mut Cursor,
        formats: &[i16],
    ) -> Result<(Vec<ArrayRef>, Vec<Kind>)> {
        let (mut columns, mut kinds) = (Vec::new(), Vec::new());
        for (at, (array, ty)) in batch.columns().iter().zip(&cursor.types).enumerate() {
            let format = format_at(formats, at);
            let own_form = match format {
                _ if format == format_of(ty.kind()) => Some((array.clone(), ty.kind())),
                BINARY => None,
                _ => text::render(array, ty, cursor.style).map(|rendered| (rendered, Kind::Text)),
            };
            let (column, kind) = match own_form {
                Some((column, kind)) if self.charset.is_utf8() || !depends_on_encoding(&column, kind) => (column, kind),
                Some((column, Kind::Text | Kind::Char | Kind::Enum | Kind::Spelled | Kind::Pseudo)) => {
                    (encoded(&column, &self.charset)?, Kind::Text)
                }
                _ => {
                    if ty.kind() == Kind::Spelled {
                        self.check_rereading_type(ty.oid()).await?;
                    }
                    let values = (0..array.len()).map(|row| parameter(array, row, ty.kind())).collect_vec();
                    (convert(&mut self.catalog, &values, ty, format).await?, Kind::Opaque)
                }
            };
            columns.push(column);
            kinds.push(kind);
        }
        Ok((columns, kinds))
    }

    pub(super) async fn send_batch(&mut self, batch: &RecordBatch, cursor: &mut Cursor, formats: &[i16]) -> Result<()> {
        let ((columns, kinds), mut body) = (self.formatted(batch, cursor, formats).await?, Vec::new());
        for row in 0..batch.num_rows() {
            body.clear();
            write_row(&columns, row, &kinds, &mut body);
            self.client.push(backend::DATA_ROW, &body);
        }
        self.flush_if_full().await
    }

    /// Answers a statement with its rows, or as many as an `Execute` asks for.
    pub(super) async fn send_result(&mut self, cursor: &mut Cursor, call: &Call, limit: Option<usize>) -> Result<()> {
        self.forward_asides().await;
        if call.describes {
            messages::row_description(&mut self.client, &cursor.description, &call.formats, &self.charset);
        }
        let count = self.send_rows(cursor, Some(&call.formats), limit).await?;
        self.transaction.has_run = true;
        match &cursor.tag {
            _ if limit == Some(count) => self.client.push(backend::PORTAL_SUSPENDED, &[]),
            Some(tag) => messages::complete(&mut self.client, tag),
            None => messages::complete(&mut self.client, &format!("SELECT {count}")),
        }
        Ok(())
    }
}
