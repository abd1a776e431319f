//! `node load`: a client that reads files as people save them, and sends their rows as plain `COPY`.
//!
//! A `source` yields records, from `text` or `parquet`. `values` respells each field in the one way that
//! PostgreSQL cannot misread. What the file does not settle is an error that names a flag, never a guess.

mod blame;
mod input;
mod options;
mod parquet;
mod record;
mod report;
mod source;
mod table;
mod text;
mod values;

use std::path::PathBuf;

use itertools::Itertools;
use shoal::error::state;
use shoal::types::quoting::quote_literal;
use shoal::{Error, Result};

use self::input::Input;
use self::options::Options;
use self::report::{Report, counted};
use self::source::Source;
use self::table::Table;
use self::values::CopyLines;
use crate::client::Connection;
use crate::cluster::Target;

const CHUNK_BYTES: usize = 128 << 10;

#[derive(clap::Args)]
pub struct Arguments {
    /// The table, such as orders or sales.orders
    table: String,
    /// CSV, TSV or Parquet files; text may be compressed by gzip or zstd; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    options: Options,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let options = &arguments.options;
    let mut connection = connect(&arguments)?;
    let table = Table::find(&mut connection, &arguments.table)?;
    let inputs: Vec<Input> = arguments.files.iter().map(|path| Input::new(path)).try_collect()?;
    let report = Report::new(inputs.iter().map(|input| input.size).sum())?;
    let sources: Vec<Source> =
        inputs.into_iter().map(|input| Source::examine(input, &table, options, &report)).try_collect()?;

    connection.query("BEGIN")?;
    let mut rows = 0;
    for group in with_equal_columns(&sources) {
        rows += copy(&mut connection, &table, &group, &report).map_err(|error| error.context("nothing was loaded"))?;
    }
    report.show("committing");
    connection.query("COMMIT").map_err(|error| match error.is_retryable() {
        true => error.context("the commit was not confirmed").with_hint("Count the rows before you load again."),
        false => error.context("nothing was loaded"),
    })?;
    drop(report);
    println!("Loaded {} into {}.", counted(rows, "row"), table.sql_name);
    Ok(())
}

fn connect(Arguments { target, options, .. }: &Arguments) -> Result<Connection> {
    let mut connection = target.connect()?;
    // A trigger's notices could fill the socket while we write to it.
    connection.query("SET client_min_messages = error")?;
    // For dates inside arrays and ranges, which go as they are: under YMD, 01/02/2024 is refused.
    let order = options.date_order.map_or("YMD", |order| order.sql_name());
    connection.query(&format!("SET DateStyle = 'ISO, {order}'"))?;
    if let Some(zone) = &options.time_zone {
        connection.query(&format!("SET TimeZone = {}", quote_literal(&zone.name)))?;
    }
    Ok(connection)
}

/// The files that one `COPY` can carry.
fn with_equal_columns<'s, 'a>(sources: &'s [Source<'a>]) -> Vec<Vec<&'s Source<'a>>> {
    let lists = sources.iter().map(Source::column_list).collect_vec();
    let group = |wanted| sources.iter().zip(&lists).filter(|(_, list)| *list == wanted).map(|it| it.0).collect();
    lists.iter().unique().map(group).collect()
}

/// Sends the files as one `COPY`, and returns how many rows the server took.
fn copy(connection: &mut Connection, table: &Table, sources: &[&Source], report: &Report) -> Result<u64> {
    let mut lines = CopyLines::new(sources, report);
    let mut unreadable = false;
    let chunks = std::iter::from_fn(|| {
        let mut chunk = String::with_capacity(2 * CHUNK_BYTES);
        while chunk.len() < CHUNK_BYTES {
            match lines.append_next(&mut chunk) {
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(error) => {
                    unreadable = true;
                    return Some(Err(error));
                }
            }
        }
        (!chunk.is_empty()).then_some(Ok(chunk))
    });
    let statement = format!("COPY {} ({}) FROM STDIN", table.sql_name, sources[0].column_list());
    match connection.try_copy_in(&statement, chunks) {
        Ok(answer) => answer.tag.trim_start_matches("COPY ").parse().map_err(Error::protocol),
        Err(error) if unreadable => Err(error),
        Err(error) => {
            report.show("looking for the refused row");
            Err(blame::locate(error, table, sources))
        }
    }
}

/// An error in what a file holds.
fn bad_file(message: impl Into<String>) -> Error {
    Error::new(state::BAD_COPY_FILE_FORMAT, message)
}
