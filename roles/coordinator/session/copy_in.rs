//! `COPY FROM` into a distributed table.
//!
//! Rows stream to their shards as they came, with only the key read on the way. A load that needs the
//! catalog's help, for defaults or domains say, goes through a temporary table there first.

use std::collections::HashMap;

use arrow::array::ArrayRef;
use itertools::Itertools;
use shoal::catalog::{Table, TableColumn};
use shoal::database::postgres::charset::Charset;
use shoal::database::postgres::connection::{BINARY, OWN_NAME, Parameter, TEXT};
use shoal::database::postgres::convert::convert;
use shoal::database::postgres::copy_format::{Dialect, Forced, Format};
use shoal::database::postgres::copy_split::{Split, Splitter};
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::database::postgres::wire::{backend, frontend};
use shoal::error::state;
use shoal::sql::copy::{CopySource, CopyStatement, CopyValue};
use shoal::types::binary::{COPY_HEADER, COPY_TRAILER, ColumnBuilder};
use shoal::types::bytes::bytes_of;
use shoal::types::like::starts_character;
use shoal::types::quoting::{json_list, quote_identifier, quote_literal};
use shoal::types::text::{self};
use shoal::types::{Kind, Type};
use shoal::{Error, Result};

use super::super::loader::{Loader, key_of};
use super::copy_moments::Moments;
use super::dispatch::Call;
use super::ties::Cause;
use super::{Session, messages};

/// Rows are split and routed once so much has come.
const PIECE: usize = 256 << 10;
const STREAMED_OPTIONS: [&str; 9] =
    ["format", "freeze", "delimiter", "null", "header", "quote", "escape", "force_not_null", "force_null"];

/// A statement's options, with their literals evaluated.
pub struct Options {
    pub dialect: Dialect,
    pub has_header: bool,
    /// For each option that lists columns, those; none for `*`.
    lists: HashMap<String, Option<Vec<String>>>,
}

impl Options {
    pub fn lists(&self, option: &str, column: &str) -> bool {
        self.lists
            .get(option)
            .is_some_and(|list| list.as_ref().is_none_or(|names| names.iter().any(|name| name == column)))
    }

    /// The rest of the statement that a shard runs.
    fn clauses(&self, columns: &[&TableColumn]) -> String {
        let literal = |bytes: &[u8]| quote_literal(&String::from_utf8_lossy(bytes));
        let common = format!("DELIMITER {}, NULL {}", literal(&[self.dialect.delimiter]), literal(&self.dialect.null));
        let mut options = match self.dialect.format {
            Format::Binary => "FORMAT binary".to_owned(),
            Format::Text => common,
            Format::Csv { quote, escape } => {
                format!("FORMAT csv, {common}, QUOTE {}, ESCAPE {}", literal(&[quote]), literal(&[escape]))
            }
        };
        for option in self.lists.keys() {
            options += &format!(
                ", {option} ({})",
                columns.iter().filter(|it| self.lists(option, &it.name)).map(|it| &it.sql_name).join(", ")
            );
        }
        format!("({}) FROM STDIN ({options})", columns.iter().map(|column| &column.sql_name).join(", "))
    }
}

/// The distribution column among the fields of a row.
struct Key<'a> {
    column: &'a TableColumn,
    /// None if the data leaves it out, so that it is NULL.
    position: Option<usize>,
    forced: Forced,
}

/// Whether each row can go to its shard as it is.
fn can_stream(copy: &CopyStatement, table: &Table, listed: &[&TableColumn], options: &Options) -> bool {
    let is_plain = |column: &TableColumn| {
        let holds_oids = column.ty.kind() == Kind::Spelled && options.dialect.format == Format::Binary;
        !column.constrained
            && !holds_oids
            && (!column.has_default || column.generated || listed.iter().any(|it| it.name == column.name))
    };
    // A modifier may round the value, 'now' is another moment on each node, and a spelled value has many spellings.
    let is_stored_as_written = |(at, kind): (usize, Kind)| match kind {
        Kind::Time | Kind::Timestamp | Kind::TimestampTz | Kind::Spelled => false,
        Kind::Text | Kind::Char => true,
        _ => table.columns[at].modifier < 0,
    };
    let has_plain_options = copy.options.iter().all(|option| STREAMED_OPTIONS.contains(&&*option.name));
    copy.with_client
        && !copy.has_condition
        && has_plain_options
        && table.columns.iter().all(is_plain)
        && key_of(table).is_none_or(is_stored_as_written)
}

fn from_binary<'v>(values: impl IntoIterator<Item = Option<&'v [u8]>>, ty: &Type) -> Result<ArrayRef> {
    let mut column = ColumnBuilder::new(ty.kind());
    values.into_iter().try_for_each(|value| column.push(value))?;
    column.finish()
}

impl Session {
    pub(super) async fn copy(&mut self, sql: &str, copy: Option<CopyStatement<'_>>, call: &Call) -> Result<()> {
        self.catalog.bind(sql, &call.parameters, &[])?;
        self.catalog.until(&[backend::BIND_COMPLETE]).await?;
        let copy =
            copy.ok_or_else(|| Error::unsupported("this form of COPY is not supported on a distributed table"))?;
        let (name, columns) = match &copy.source {
            CopySource::Query(query) => return self.copy_out(sql, query, &copy).await,
            CopySource::Table { name, columns } => (*name, columns),
        };
        let Some(oid) = self.distributed_table(name).await? else { return self.relay_whole(sql, call).await };
        let list = if columns.is_empty() {
            String::new()
        } else {
            format!("({})", columns.iter().map(|it| quote_identifier(it)).join(", "))
        };
        let relation: DescribedRelation = self.catalog.json("SELECT shoal.describe($1)", &[&oid.to_string()]).await?;
        let (Table { name: bare, sql_name: name, .. }, context) =
            (self.ready_table(&relation).await?, self.known_context().await?);
        self.check_versions(&json_list([bare]), &json_list([&*name]), &context).await?;
        // On the shell, this checks the columns and the privileges, and takes the lock.
        match copy.inbound {
            true => self.catalog.copy_in(&format!("COPY {name} {list} FROM STDIN"), &[]).await?,
            // Under a policy it would become a query, as it does below.
            false if relation.row_security && !columns.is_empty() => {
                self.check(&format!("SELECT {} FROM {name}", &list[1..list.len() - 1]), &[], false).await.map(drop)?
            }
            false if relation.row_security => {}
            false => _ = self.catalog.run(&format!("COPY {name} {list} TO STDOUT"), &[]).await?,
        }
        let relation: DescribedRelation = self.catalog.json("SELECT shoal.describe($1)", &[&oid.to_string()]).await?;
        let table = self.ready_table(&relation).await?;
        let listed = match columns.is_empty() {
            true => table.columns.iter().filter(|column| !column.generated).collect_vec(),
            false => {
                columns.iter().filter_map(|name| table.columns.iter().find(|column| column.name == *name)).collect()
            }
        };
        if !copy.inbound {
            let query = format!("SELECT {} FROM {}", listed.iter().map(|it| &it.sql_name).join(", "), table.sql_name);
            return self.copy_out(sql, &query, &copy).await.map_err(|error| error.without_field(b'P'));
        }
        self.unfinished_record = Some(self.begin_record(sql, &context.role));
        let options = self.copy_options(&copy).await?;
        if self.charset.is_utf8() && can_stream(&copy, &table, &listed, &options) {
            return self.stream_in(sql, &table, &listed, &options).await;
        }
        // The condition could put other rows into the temporary table.
        if copy.has_condition && !relation.may_insert {
            return Err(Error::unsupported(
                "COPY with WHERE takes the right to insert into all columns of a distributed table",
            ));
        }
        let staging = self.catalog.run("SELECT shoal.stage($1)", &[&table.oid.to_string()]).await?.unwrap_or_default();
        let done = self.relay_statement(&format!("COPY {staging} {list} {}", copy.tail), call).await?;
        let count = self.move_rows(&staging, &table).await?;
        self.finish_load(&table, count).await?;
        self.catalog.run(&format!("DROP TABLE {staging}"), &[]).await?;
        self.forward(done).await;
        Ok(())
    }

    async fn finish_load(&mut self, table: &Table, rows: u64) -> Result<()> {
        self.written(table)?.rows += rows;
        self.count_for_record(rows);
        self.check_ties(table, Cause::Insert).await
    }

    /// The OID of a table, if it is distributed. It is locked first, so that the answer holds: the catalog would
    /// copy out of a shell without complaint.
    async fn distributed_table(&mut self, name: &str) -> Result<Option<u32>> {
        self.catalog.prepare(&format!("SELECT * FROM {name}"), &[])?;
        self.catalog.describe_prepared(OWN_NAME);
        let described = self.catalog.until(&[backend::ROW_DESCRIPTION]).await.map_err(|it| it.without_field(b'P'))?;
        let columns = messages::description_of(&described, &self.charset)?.unwrap_or_default();
        let Some(oid) = columns.first().map(|column| column.table_id as u32) else { return Ok(None) };
        let storage = self
            .catalog
            .json("SELECT shoal.shards_of($1) OPERATOR(pg_catalog.->) 'storage'", &[&oid.to_string()])
            .await?;
        self.definitions().await?.check_storage(oid, storage)?;
        Ok(storage.map(|_| oid))
    }

    pub(super) async fn copy_options(&mut self, copy: &CopyStatement<'_>) -> Result<Options> {
        let (mut values, mut lists) = (HashMap::new(), HashMap::new());
        for option in &copy.options {
            match &option.value {
                CopyValue::Columns(names) => _ = lists.insert(option.name.clone(), Some(names.clone())),
                CopyValue::Word(word) if word == "*" => _ = lists.insert(option.name.clone(), None),
                CopyValue::Word(word) => _ = values.insert(&*option.name, word.clone()),
                CopyValue::Literal(literal) => {
                    _ = values.insert(
                        &*option.name,
                        self.catalog.run(&format!("SELECT {literal}"), &[]).await?.unwrap_or_default(),
                    )
                }
            }
        }
        let byte =
            |option: &str, default: u8| values.get(option).and_then(|value| value.bytes().next()).unwrap_or(default);
        let (format, delimiter, null) = match values.get("format").map(String::as_str) {
            Some("csv") => {
                (Format::Csv { quote: byte("quote", b'"'), escape: byte("escape", byte("quote", b'"')) }, b',', "")
            }
            Some("binary") => (Format::Binary, 0, ""),
            _ => (Format::Text, b'\t', "\\N"),
        };
        let dialect = Dialect {
            format,
            delimiter: byte("delimiter", delimiter),
            null: self.charset.encode(values.get("null").map_or(null, |null| null))?.into(),
        };
        let has_header =
            values.get("header").is_some_and(|value| !["false", "off", "0"].contains(&&*value.to_lowercase()));
        Ok(Options { dialect, has_header, lists })
    }

    async fn stream_in(&mut self, sql: &str, table: &Table, listed: &[&TableColumn], options: &Options) -> Result<()> {
        let binary = options.dialect.format == Format::Binary;
        let key = key_of(table).map(|(at, _)| &table.columns[at]).map(|column| Key {
            column,
            position: listed.iter().position(|listed| listed.name == column.name),
            forced: Forced {
                null: options.lists("force_null", &column.name),
                not_null: options.lists("force_not_null", &column.name),
            },
        });
        let mut loader = self.loader(table, options.clauses(listed), options.dialect.format).await?;
        // The statement also runs on the shell, which checks its options and its header line, and gets no row.
        self.catalog.queue(sql, &[])?;
        let invitation = self.catalog.until(&[backend::COPY_IN]).await?;
        self.forward(invitation).await;
        self.client.flush().await?;

        let (mut splitter, mut data, mut count) = (Splitter::new(options.dialect.format), Vec::new(), 0);
        let (mut shell_waits, mut last, mut moments) = (true, false, Moments::new(listed, &options.dialect));
        while !last {
            last = self.receive_piece(&mut data).await?;
            let (mut rows, mut start): (Vec<(&[u8], u64)>, _) = (Vec::new(), 0);
            loop {
                let next_line = splitter.next_line();
                let in_context = |error: Error| match next_line {
                    Some(line) => error.with_field(b'W', format!("COPY {}, line {line}", table.name)),
                    None => error,
                };
                let Some(Split { row, used }) = splitter.next(&data[start..], last).map_err(in_context)? else { break };
                start += used;
                rows.extend(row.map(|row| (row, splitter.line)));
            }
            if shell_waits && (last || !rows.is_empty()) {
                let header = (options.has_header && !rows.is_empty()).then(|| rows.remove(0).0);
                let given = if binary {
                    [COPY_HEADER, COPY_TRAILER]
                } else {
                    header.map(|header| [header, b"\n"]).unwrap_or_default()
                };
                self.catalog.finish_copy(&given).await?;
                shell_waits = false;
            }
            count += rows.len();
            let shards = match &key {
                Some(key) => match self.read_keys(&rows, key, &options.dialect).await {
                    Ok(keys) => match self.shards_for(table, &keys).await {
                        Err(bad) if bad.code.starts_with("22") => {
                            return Err(self.explain_bad_key(loader, rows).await.unwrap_or(bad));
                        }
                        shards => shards?,
                    },
                    Err(unreadable) => return Err(self.explain_bad_key(loader, rows).await.unwrap_or(unreadable)),
                },
                None => loader.take_turns(rows.len()),
            };
            let has_moments = moments.may_be_in(&data[..start]);
            for ((row, line), shard) in rows.into_iter().zip(shards) {
                match has_moments && moments.may_be_in(row) {
                    true => loader.push(shard, &self.with_fixed_moments(&mut moments, row).await?, Some(line)),
                    false => loader.push(shard, row, Some(line)),
                }
            }
            self.interruptible(loader.flush()).await?;
            data.drain(..start);
        }
        self.interruptible(loader.finish()).await?;
        self.finish_load(table, loader.rows).await?;
        self.transaction.has_run = true;
        messages::complete(&mut self.client, &format!("COPY {count}"));
        Ok(())
    }

    /// Appends more of the client's data. Tells whether that was all.
    async fn receive_piece(&mut self, data: &mut Vec<u8>) -> Result<bool> {
        // A row longer than a piece is searched for its end anew each time, so the pieces grow with it.
        let enough = PIECE.max(data.len() * 2);
        while data.len() < enough {
            let frame = self.client.read().await?;
            match frame.tag {
                frontend::COPY_DATA => data.extend_from_slice(&frame.body),
                frontend::COPY_DONE => return Ok(true),
                frontend::FLUSH | frontend::SYNC => {}
                frontend::COPY_FAIL => {
                    let reason = String::from_utf8_lossy(frame.strings().next().unwrap_or_default());
                    return Err(Error::new(state::QUERY_CANCELED, format!("COPY from stdin failed: {reason}")));
                }
                other => {
                    return Err(Error::protocol(format!(
                        "unexpected message type 0x{other:02X} during COPY from stdin"
                    )));
                }
            }
        }
        Ok(false)
    }

    async fn read_keys(&mut self, rows: &[(&[u8], u64)], key: &Key<'_>, dialect: &Dialect) -> Result<ArrayRef> {
        let ty = &key.column.ty;
        let fields = rows.iter().map(|(row, _)| dialect.field(row, key.position?, key.forced)).collect_vec();
        // `varchar(n)` drops blanks past its length.
        let length = usize::try_from(key.column.modifier - 4).ok().filter(|_| ty.kind() == Kind::Text);
        let end_of = |field: &[u8]| {
            length
                .and_then(|length| field.iter().positions(|byte| starts_character(*byte)).nth(length))
                .unwrap_or(field.len())
        };
        let values = || fields.iter().map(|field| field.as_deref().map(|field| &field[..end_of(field)]));
        if dialect.format == Format::Binary {
            return from_binary(values(), ty);
        }
        self.parse_keys(values(), ty).await
    }

    /// Reads values from their text form in UTF8.
    pub(super) async fn parse_keys<'v>(
        &mut self,
        values: impl Iterator<Item = Option<&'v [u8]>> + Clone,
        ty: &Type,
    ) -> Result<ArrayRef> {
        let texts: Result<Vec<_>, _> = values.clone().map(|value| value.map(str::from_utf8).transpose()).collect();
        if let Some(keys) = texts.ok().and_then(|texts| text::parse(texts, ty)) {
            return Ok(keys);
        }
        let parameters = values
            .map(|value| Parameter { oid: 0, format: TEXT, value: value.map(|value| value.to_vec().into()) })
            .collect_vec();
        let spoken = self.catalog.charset.clone();
        self.catalog.speak(&Charset::Utf8).await?;
        let keys = from_binary(bytes_of(&convert(&mut self.catalog, &parameters, ty, BINARY).await?), ty);
        self.catalog.speak(&spoken).await.and(keys)
    }

    /// Rows with a key that cannot be read go to any shard, which fails on them in PostgreSQL's words.
    async fn explain_bad_key(&mut self, mut loader: Loader, rows: Vec<(&[u8], u64)>) -> Option<Error> {
        rows.into_iter().for_each(|(row, line)| loader.push(0, row, Some(line)));
        self.interruptible(loader.finish()).await.err()
    }
}
