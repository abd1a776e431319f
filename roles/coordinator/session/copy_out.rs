//! `COPY TO` of a distributed query.

use itertools::Itertools;
use shoal::database::postgres::connection::{BINARY, TEXT};
use shoal::database::postgres::convert::bytes_of;
use shoal::database::postgres::copy_format::Format;
use shoal::database::postgres::wire::backend;
use shoal::sql::copy::{CopyStatement, CopyValue};
use shoal::sql::statement::Statement;
use shoal::types::binary::{COPY_HEADER, COPY_TRAILER, write_row};
use shoal::types::text::quote_identifier;
use shoal::{Error, Result};

use super::dispatch::Call;
use super::{Session, messages};

fn is_utf8(encoding: &CopyValue) -> bool {
    matches!(encoding, CopyValue::Literal(name) if ["'utf8'", "'utf-8'"].contains(&&*name.to_lowercase()))
}

impl Session {
    pub(super) async fn copy_out(&mut self, query: &str, copy: &CopyStatement<'_>) -> Result<()> {
        let is_clients = |encoding| self.charset.is_utf8() && is_utf8(encoding);
        let converts = copy.options.iter().any(|option| option.name == "encoding" && !is_clients(&option.value));
        if !copy.with_client || converts || !matches!(Statement::of(query, self.standard_strings), Statement::Query(_))
        {
            return Err(Error::unsupported(
                "COPY TO from distributed tables takes only a query, and writes only to STDOUT, in the client's encoding",
            ));
        }
        let options = self.copy_options(copy).await?;
        let binary = options.dialect.format == Format::Binary;
        let call = Call { formats: vec![if binary { BINARY } else { TEXT }], ..Call::default() };
        let mut cursor = self.open_query(query, &call).await?;

        // The same statement without rows has the catalog check the options and write the header line.
        let columns =
            cursor.description.iter().map(|field| format!("0 AS {}", quote_identifier(&field.name))).join(", ");
        self.catalog.queue(&format!("COPY (SELECT {columns} WHERE false) {}", copy.tail), &[])?;
        loop {
            match self
                .catalog
                .until(&[backend::COPY_OUT, backend::COPY_DATA, backend::COMMAND_COMPLETE])
                .await
                .map_err(|error| error.without_field(b'P'))?
            {
                done if done.tag == backend::COMMAND_COMPLETE => break,
                frame if frame.tag == backend::COPY_OUT || !binary => self.forward(frame).await,
                _ => {}
            }
        }

        let quoted = cursor.description.iter().map(|field| options.lists("force_quote", &field.name)).collect_vec();
        // PostgreSQL sends the binary header with the first row, and drivers count on that.
        let (mut count, mut line) = (0, if binary { COPY_HEADER.to_vec() } else { Vec::new() });
        while let Some(batch) = self.rows_from(&mut cursor, count).await? {
            let (columns, kinds) = self.formatted(&batch, &mut cursor, &call.formats).await?;
            let mut texts = columns.iter().filter(|_| !binary).map(bytes_of).collect_vec();
            for row in 0..batch.num_rows() {
                if binary {
                    write_row(&columns, row, &kinds, &mut line);
                } else {
                    options.dialect.write_row(
                        texts.iter_mut().zip(&quoted).map(|(column, quoted)| (column.next().flatten(), *quoted)),
                        &mut line,
                    );
                    line.push(b'\n');
                }
                self.client.push(backend::COPY_DATA, &line);
                line.clear();
            }
            drop(texts);
            count += batch.num_rows();
            self.flush_if_full().await?;
        }
        if binary {
            self.client.push(backend::COPY_DATA, &[&line, COPY_TRAILER].concat());
        }
        self.client.push(backend::COPY_DONE, &[]);
        messages::complete(&mut self.client, &format!("COPY {count}"));
        Ok(())
    }
}
