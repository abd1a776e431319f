//! `COPY TO` of a distributed query.

use itertools::Itertools;
use shoal::database::postgres::connection::{BINARY, TEXT};
use shoal::database::postgres::copy_format::Format;
use shoal::database::postgres::wire::backend;
use shoal::sql::copy::{CopyStatement, CopyValue};
use shoal::sql::lexer::shift_position;
use shoal::sql::statement::Statement;
use shoal::types::binary::{COPY_HEADER, COPY_TRAILER, write_row};
use shoal::types::bytes::bytes_of;
use shoal::types::quoting::quote_identifier;
use shoal::{Error, Result};

use super::Session;
use super::dispatch::Call;
use super::messages::{self, Description};

fn is_utf8(encoding: &CopyValue) -> bool {
    matches!(encoding, CopyValue::Literal(name) if ["'utf8'", "'utf-8'"].contains(&&*name.to_lowercase()))
}

impl Session {
    /// `sql` is the whole statement, and `query` gives its rows.
    pub(super) async fn copy_out(&mut self, sql: &str, query: &str, copy: &CopyStatement<'_>) -> Result<()> {
        if !matches!(Statement::of(query, self.standard_strings), Statement::Query(_)) {
            return self.relay_whole(sql, &Call::default()).await;
        }
        let options = self.copy_options(copy).await?;
        let binary = options.dialect.format == Format::Binary;
        let call = Call { formats: vec![if binary { BINARY } else { TEXT }], ..Call::default() };
        let opened = self.open_unless_local(query, &call).await;
        let Some(mut cursor) = opened.map_err(|error| shift_position(error, sql, query))? else {
            return self.relay_whole(sql, &Call::default()).await;
        };
        let is_clients = |encoding| self.charset.is_utf8() && is_utf8(encoding);
        if !copy.with_client || copy.options.iter().any(|it| it.name == "encoding" && !is_clients(&it.value)) {
            let message = "distributed tables can be copied only to STDOUT, in the client's encoding";
            return Err(Error::unsupported(message));
        }
        self.start_copy_out(&cursor.description, copy, binary).await.map_err(|error| error.without_field(b'P'))?;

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

    /// The same statement without rows has the catalog check the options and write the header line.
    async fn start_copy_out(
        &mut self,
        description: &Description,
        copy: &CopyStatement<'_>,
        binary: bool,
    ) -> Result<()> {
        let columns = description.iter().map(|field| format!("0 AS {}", quote_identifier(&field.name))).join(", ");
        self.catalog.queue(&format!("COPY (SELECT {columns} WHERE false) {}", copy.tail), &[])?;
        loop {
            match self.catalog.until(&[backend::COPY_OUT, backend::COPY_DATA, backend::COMMAND_COMPLETE]).await? {
                done if done.tag == backend::COMMAND_COMPLETE => return Ok(()),
                frame if frame.tag == backend::COPY_OUT || !binary => self.forward(frame).await,
                _ => {}
            }
        }
    }
}
