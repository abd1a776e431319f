//! Reads a shard's columns into the cache.
//!
//! All columns of an entry come from one statement, which is what keeps their rows in step. So to add one, the others
//! are read again.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::encoding::Encoded;
use super::store::{FillOrder, Moment};
use super::{Cache, Chunk, Entry, Wanted};
use crate::catalog::TableColumn;
use crate::database::postgres::attached;
use crate::database::postgres::connection::Connection;
use crate::database::postgres::stamps::{Stamp, stamps};
use crate::error::{Error, Result, state};
use crate::native::size_of_rows;
use crate::types::FIRST_USER_OID;
use crate::types::binary::RowDecoder;

/// A chunk ends with the batch that takes it past either.
const CHUNK_ROWS: usize = 12_000;
const CHUNK_BYTES: usize = 4 << 20;

const WAITING: &str = "ACCESS SHARE MODE";
/// Nobody could cancel a fill in the background that waits with a connection of the pool.
const WITHOUT_WAITING: &str = "ACCESS SHARE MODE NOWAIT";

/// The part of the budget that a fill holds.
struct Reservation<'a> {
    cache: &'a Cache,
    bytes: usize,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.cache.store.lock().release(self.bytes);
    }
}

fn unfit(wanted: &Wanted, reason: &str) -> Error {
    Error::new(state::NOT_IN_PREREQUISITE_STATE, format!("table {} cannot be cached: {reason}", wanted.table.name))
}

async fn stamp_of(connection: &mut Connection, wanted: &Wanted) -> Result<Stamp> {
    let stamp = stamps(connection, std::slice::from_ref(&wanted.name)).await?.pop().flatten();
    stamp.ok_or_else(|| unfit(wanted, "it has row-level security, or parts that are not ordinary tables"))
}

/// A pushed statement would still work on a column whose type was changed behind Shoal's back, but not its bytes.
async fn check_types(connection: &mut Connection, wanted: &Wanted) -> Result<()> {
    let base_type = |column: &TableColumn| format!("pg_typeof(CASE WHEN false THEN t.{} END)", column.sql_name);
    let types = wanted.columns.iter().map(base_type).join(", ");
    let sql =
        format!("SELECT to_json(ARRAY[{types}]::oid[]::bigint[]) FROM (SELECT) s LEFT JOIN {} t ON false", wanted.name);
    let found: Vec<u32> = connection.json(&sql, &[]).await?;
    let differs = |(column, oid): &(&TableColumn, u32)| column.ty.oid().min(FIRST_USER_OID) != FIRST_USER_OID.min(*oid);
    match wanted.columns.iter().zip(found).find(differs) {
        Some((column, _)) => Err(unfit(wanted, &format!("a shard has another type for column {}", column.name))),
        None => Ok(()),
    }
}

fn chunk_of(batches: &[RecordBatch], wanted: &Wanted) -> Result<Chunk> {
    let batch = concat_batches(&batches[0].schema(), batches)?;
    let columns = batch.columns().iter().zip(&wanted.columns).map(|(array, it)| Encoded::new(array, it.ty.kind()));
    Ok(Chunk { rows: batch.num_rows(), columns: columns.try_collect()? })
}

impl Cache {
    /// Fills these shards, side by side, at the expense of any others.
    pub async fn fill_now(&self, shards: Vec<Wanted>, at_once: usize) -> Result<()> {
        let since = self.store.lock().tick();
        stream::iter(shards)
            .map(|it| self.fill(self.widened(it), since, WAITING))
            .buffer_unordered(at_once)
            .try_collect()
            .await
    }

    pub(super) async fn fill_in_background(self: Arc<Self>, FillOrder { wanted, since }: FillOrder) {
        let (_turn, id) = (self.background.acquire().await, wanted.id);
        let widened = self.widened(wanted.clone());
        let is_wider = widened.columns.len() > wanted.columns.len();
        let outcome = match self.fill(widened, since, WITHOUT_WAITING).await {
            Err(error) if error.code == state::OUT_OF_MEMORY && is_wider => {
                self.fill(wanted, since, WITHOUT_WAITING).await
            }
            outcome => outcome,
        };
        self.store.lock().end_filling(id, outcome.is_err());
        outcome.unwrap_or_else(|error| tracing::debug!("shard {id:?} is not cached: {error}"));
    }

    /// With the columns that are cached already.
    fn widened(&self, mut wanted: Wanted) -> Wanted {
        self.store.lock().entry(wanted.id).inspect(|entry| wanted.widen(&entry.content));
        wanted
    }

    async fn fill(&self, wanted: Wanted, since: Moment, lock: &str) -> Result<()> {
        if !self.is_on() {
            return Err(self.too_small(&wanted));
        }
        let mut lease = self.pool.lease(None).await?;
        // The lock comes before the snapshot, so that the snapshot shows the definition which the rows are read by.
        lease.run("BEGIN ISOLATION LEVEL REPEATABLE READ", &[]).await?;
        lease.run(&format!("LOCK TABLE {} IN {lock}", wanted.name), &[]).await?;
        attached::verify(&mut lease, &[&wanted.table], &self.node).await?;
        let stamp = stamp_of(&mut lease, &wanted).await?;
        if self.store.lock().find(&wanted, &stamp).is_some() {
            return lease.script("COMMIT").await;
        }
        check_types(&mut lease, &wanted).await?;
        let mut reservation = Reservation { cache: self, bytes: 0 };
        let chunks = self.read(&mut lease, &wanted, &mut reservation, since).await?;
        lease.script("COMMIT").await?;
        // A partition can be attached, and a label renamed, in spite of the lock.
        let latest = stamp_of(&mut lease, &wanted).await?;
        lease.sync().await?;
        if latest.is_same_table(&stamp) {
            let rows = chunks.iter().map(|chunk| chunk.rows).sum();
            self.store.lock().install(Entry { content: wanted, stamp, chunks, rows, bytes: reservation.bytes });
        }
        Ok(())
    }

    async fn read(
        &self,
        connection: &mut Connection,
        wanted: &Wanted,
        reservation: &mut Reservation<'_>,
        since: Moment,
    ) -> Result<Vec<Chunk>> {
        // Rows keep the order that they are stored in, which is what makes a chunk's bounds narrow.
        connection.run("SET LOCAL synchronize_seqscans = off", &[]).await?;
        connection.run("SET LOCAL max_parallel_workers_per_gather = 0", &[]).await?;
        let list = wanted.columns.iter().map(|column| format!("t.{}", column.sql_name)).join(", ");
        connection.queue_rows(&format!("SELECT {list} FROM {} t", wanted.name), &[])?;
        let mut decoder = RowDecoder::new(wanted.columns.iter().map(|column| column.ty.kind()).collect());
        let (mut chunks, mut pending, mut more) = (Vec::new(), Vec::new(), true);
        while more {
            let batch;
            (batch, more) = connection.batch(&mut decoder).await?;
            pending.extend(batch);
            let is_full = pending.iter().map(RecordBatch::num_rows).sum::<usize>() >= CHUNK_ROWS
                || pending.iter().map(size_of_rows).sum::<usize>() >= CHUNK_BYTES;
            if is_full || !(more || pending.is_empty()) {
                let chunk = chunk_of(&std::mem::take(&mut pending), wanted)?;
                let bytes = size_of::<Chunk>() + chunk.columns.iter().map(Encoded::bytes).sum::<usize>();
                if !self.store.lock().reserve(bytes, wanted.id, since) {
                    return Err(self.too_small(wanted));
                }
                reservation.bytes += bytes;
                chunks.push(chunk);
            }
        }
        Ok(chunks)
    }

    fn too_small(&self, wanted: &Wanted) -> Error {
        let (table, megabytes) = (&wanted.table.name, self.budget >> 20);
        Error::new(
            state::OUT_OF_MEMORY,
            format!("table {table} does not fit the {megabytes} MB cache of {}", self.node),
        )
        .with_hint("Name fewer columns, or raise cache_mb in the node's configuration.")
    }
}
