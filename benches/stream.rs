//! A large result for a client that reads slowly: the coordinator must not hold it in memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::login::Login;
use shoal::database::postgres::wire::backend;
use shoal::plan::explain::format_bytes;
use shoal::{Error, Result};

use crate::Options;
use crate::systems::System;

const MOST_MEMORY: u64 = 300_000_000;
const ROWS_PER_CHUNK: u64 = 1000;
/// The client first reads nothing for so long, and then pauses after each chunk of rows.
const STALL: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(2);
const QUERY: &str = "SELECT k, amount, day, note FROM streamed";

pub fn run(options: &Options) -> Result<()> {
    let mut shoal = System::empty_shoal(options, "stream")?;
    let url = shoal.url.clone();
    shoal.connection.query(
        "DROP TABLE IF EXISTS streamed; CREATE TABLE streamed (k bigint, amount numeric(12, 2), day date, note text);
         SELECT create_distributed_table('streamed', 'k')",
    )?;
    eprintln!("Loading {} rows", options.rows);
    let line = |key: u64| format!("{key}\t{}.25\t2020-01-{:02}\t{key:x>64}\n", key % 10_000, 1 + key % 28);
    let chunk = |first: u64| (first..options.rows.min(first + ROWS_PER_CHUNK)).map(line).collect::<String>();
    shoal
        .connection
        .copy_in("COPY streamed FROM STDIN", (0..options.rows).step_by(ROWS_PER_CHUNK as usize).map(chunk))?;

    let started = Instant::now();
    let (rows, bytes) = tokio::runtime::Runtime::new()?.block_on(read_slowly(&url))?;
    println!("{rows} rows, {}, in {:.1?}", format_bytes(bytes), started.elapsed());
    let peaks = shoal.peak_memory()?;
    for (node, peak) in &peaks {
        println!("Peak memory of {node}, the load included: {}", peak.map_or("unknown".into(), format_bytes));
    }
    let coordinator = peaks.iter().find(|(node, _)| node == "coordinator").and_then(|(_, peak)| *peak);
    if rows != options.rows {
        Err(Error::internal(format!("{} rows were loaded, but {rows} came back", options.rows)))
    } else if coordinator.is_none_or(|peak| peak > MOST_MEMORY) {
        Err(Error::internal(format!("the coordinator has to stay under {} MB", MOST_MEMORY / 1_000_000)))
    } else {
        Ok(())
    }
}

/// Counts the rows and their bytes.
async fn read_slowly(url: &str) -> Result<(u64, u64)> {
    let mut client = Connection::connect(&Arc::new(Login::parse(url)?), &[]).await?;
    client.queue(QUERY, &[])?;
    let (mut rows, mut bytes) = (0, 0);
    loop {
        let frame = client.until(&[backend::DATA_ROW, backend::COMMAND_COMPLETE]).await?;
        if frame.tag == backend::COMMAND_COMPLETE {
            return Ok((rows, bytes));
        } else if rows % ROWS_PER_CHUNK == 0 {
            tokio::time::sleep(if rows == 0 { STALL } else { PAUSE }).await;
        }
        (rows, bytes) = (rows + 1, bytes + frame.body.len() as u64);
    }
}
