//! Streams rows to a table's shards, in one transaction on each worker.

use std::sync::Arc;

use futures::future::{join_all, try_join_all};
use itertools::Itertools;
use shoal::catalog::{Shards, Table};
use shoal::database::postgres::copy_format::Format;
use shoal::database::postgres::pool::Environment;
use shoal::flow::protocol::{Request, WriteStep};
use shoal::net::channel::Channel;
use shoal::types::Kind;
use shoal::types::binary::{COPY_HEADER, COPY_TRAILER};
use shoal::{Error, Result};

use super::Coordinator;
use super::janitor::Write;

/// Over all shards; within these bounds for each.
const BUFFERED_BYTES: usize = 16 << 20;
const SMALLEST_CHUNK: usize = 64 << 10;
const LARGEST_CHUNK: usize = 512 << 10;

#[derive(Default)]
struct Chunk {
    data: Vec<u8>,
    lines: Vec<u64>,
}

pub struct Loader {
    shards: Shards,
    /// The rest of the `COPY` statement after the shard's name.
    clauses: String,
    format: Format,
    chunks: Vec<Chunk>,
    /// Each worker's channel, and the shards that it holds.
    links: Vec<(Channel, Vec<usize>)>,
    next_in_turn: usize,
}

/// The position and the kind of the column that decides a row's shard.
pub fn key_of(table: &Table) -> Option<(usize, Kind)> {
    table.key().map(|at| (at, table.columns[at].ty.kind()))
}

impl Loader {
    pub async fn open(
        coordinator: &Arc<Coordinator>,
        write: &Write,
        shards: &Shards,
        clauses: String,
        format: Format,
        environment: &Environment,
    ) -> Result<Self> {
        let request = Request::Write { id: write.id, environment: environment.clone() };
        let channels =
            try_join_all(write.workers.iter().map(|worker| coordinator.engine.network.open(worker, &request))).await?;
        let held = write
            .workers
            .iter()
            .map(|worker| shards.placements.iter().positions(|nodes| nodes.contains(&worker.name)).collect());
        let chunks = shards.placements.iter().map(|_| Chunk::default()).collect();
        // Loads of a single row should not all start at the same shard.
        Ok(Self {
            shards: shards.clone(),
            clauses,
            format,
            chunks,
            links: channels.into_iter().zip(held).collect(),
            next_in_turn: write.id as usize,
        })
    }

    /// The shard for each of so many rows of a table without a key.
    pub fn take_turns(&mut self, rows: usize) -> Vec<usize> {
        self.next_in_turn += rows;
        (self.next_in_turn - rows..self.next_in_turn).map(|turn| turn % self.chunks.len()).collect()
    }

    /// Adds a row, which ends on this line if it is from the client's data.
    pub fn push(&mut self, shard: usize, row: &[u8], line: Option<u64>) {
        let chunk = &mut self.chunks[shard];
        if let Some(line) = line {
            let counted = self.format.lines_in(row, (!chunk.data.is_empty()).then_some(b"\n"));
            chunk.lines.extend((0..counted).map(|_| line));
        }
        chunk.data.extend_from_slice(row);
        if self.format != Format::Binary {
            chunk.data.push(b'\n');
        }
    }

    /// Sends the chunks that are full, or all.
    pub async fn flush(&mut self, all: bool) -> Result<()> {
        let enough = if all { 1 } else { (BUFFERED_BYTES / self.chunks.len()).clamp(SMALLEST_CHUNK, LARGEST_CHUNK) };
        for (shard, chunk) in self.chunks.iter_mut().enumerate().filter(|(_, chunk)| chunk.data.len() >= enough) {
            let Chunk { data, lines } = std::mem::take(chunk);
            let data = if self.format == Format::Binary { [COPY_HEADER, &data, COPY_TRAILER].concat() } else { data };
            let step = WriteStep::Copy {
                sql: format!("COPY {} {}", self.shards.sql_name(shard), self.clauses),
                data: data.into(),
                lines,
            };
            for (channel, _) in self.links.iter_mut().filter(|(_, held)| held.contains(&shard)) {
                if let Err(lost) = channel.sender.send(&step).await {
                    return Err(channel.receiver.answer::<bool>().await.err().unwrap_or(lost));
                }
            }
        }
        Ok(())
    }

    /// Has every worker prepare its part. Tells whether that survives a crash on all of them.
    pub async fn prepare(mut self) -> Result<bool> {
        self.flush(true).await?;
        // All answers are awaited, so that no worker prepares after the others were told to roll back.
        let answers =
            join_all(self.links.iter_mut().map(|(channel, _)| channel.call::<bool>(&WriteStep::Prepare))).await;
        let line =
            |error: &Error| error.field(b'W')?.split(", line ").nth(1)?.split([',', ':']).next()?.parse::<u64>().ok();
        let (durable, errors): (Vec<bool>, Vec<Error>) = answers.into_iter().partition_result();
        errors
            .into_iter()
            .min_by_key(|error| line(error).unwrap_or(u64::MAX))
            .map_or(Ok(!durable.contains(&false)), Err)
    }
}
