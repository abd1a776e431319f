//! Streams rows to every copy of a table's shards, through a transaction's branches.

use std::collections::VecDeque;

use futures::future::join_all;
use shoal::catalog::{Method, Shards, Table};
use shoal::database::postgres::copy_format::{Format, line_in};
use shoal::flow::protocol::WriteStep;
use shoal::types::Kind;
use shoal::types::binary::{COPY_HEADER, COPY_TRAILER};
use shoal::{Error, Result};

use super::branch::{Branch, Replies};

/// Over all shards; within these bounds for each.
const BUFFERED_BYTES: usize = 16 << 20;
const SMALLEST_CHUNK: usize = 64 << 10;
const LARGEST_CHUNK: usize = 512 << 10;
/// How much may be on its way before the oldest chunk's answer is awaited.
const UNANSWERED_BYTES: usize = 32 << 20;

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
    /// For each shard.
    copies: Vec<Vec<Branch>>,
    unanswered: VecDeque<(Replies, usize)>,
    next_in_turn: usize,
    pub rows: u64,
}

/// The position and the kind of the column that decides a row's shard.
pub fn key_of(table: &Table) -> Option<(usize, Kind)> {
    table.key().map(|at| (at, table.columns[at].ty.kind()))
}

/// The line of the client's data that an error is about.
fn line_of(error: &Error) -> Option<u64> {
    line_in(error.field(b'W')?).map(|(_, line, _)| line)
}

impl Loader {
    pub fn new(shards: &Shards, copies: Vec<Vec<Branch>>, clauses: String, format: Format) -> Self {
        let chunks = copies.iter().map(|_| Chunk::default()).collect();
        // Loads of a single row should not all start at the same shard.
        let next_in_turn = rand::random::<u16>().into();
        Self {
            shards: shards.clone(),
            clauses,
            format,
            chunks,
            copies,
            unanswered: VecDeque::new(),
            next_in_turn,
            rows: 0,
        }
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
        self.rows += 1;
    }

    /// Sends the chunks of at least this size.
    fn send(&mut self, enough: usize) {
        for (shard, chunk) in self.chunks.iter_mut().enumerate().filter(|(_, chunk)| chunk.data.len() >= enough) {
            let Chunk { data, lines } = std::mem::take(chunk);
            let data = if self.format == Format::Binary { [COPY_HEADER, &data, COPY_TRAILER].concat() } else { data };
            let (size, sql) = (data.len(), format!("COPY {} {}", self.shards.sql_name(shard), self.clauses));
            let step = WriteStep::Copy { sql, data: data.into(), lines };
            self.unanswered.extend(self.copies[shard].iter().map(|branch| (branch.send(step.clone()), size)));
        }
    }

    /// Sends the chunks that are full.
    pub async fn flush(&mut self) -> Result<()> {
        self.send((BUFFERED_BYTES / self.chunks.len()).clamp(SMALLEST_CHUNK, LARGEST_CHUNK));
        // The look-up of the next rows' parents uses the same branches, and would hide the error of a chunk.
        let most = if matches!(self.shards.method, Method::Colocated(..)) { 0 } else { UNANSWERED_BYTES };
        while self.unanswered.iter().map(|(_, size)| size).sum::<usize>() > most
            && let Some((replies, _)) = self.unanswered.pop_front()
        {
            replies.all().await?;
        }
        Ok(())
    }

    /// Sends the rest, and waits for all. Of several errors, that about the first line counts.
    pub async fn finish(&mut self) -> Result<()> {
        self.send(1);
        let answers = join_all(self.unanswered.drain(..).map(|(replies, _)| replies.all())).await;
        answers.into_iter().filter_map(Result::err).min_by_key(|it| line_of(it).unwrap_or(u64::MAX)).map_or(Ok(()), Err)
    }
}
