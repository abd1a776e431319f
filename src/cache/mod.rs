//! A worker's column cache: the columns of shards that are scanned again and again, and how a plan runs on them.
//!
//! A shard's columns are read in one transaction, and carry its stamp. They are given only to a query whose own
//! stamp proves that it would read the same rows, so nothing ever has to be told of a write.

mod comparison;
mod encoding;
mod fill;
mod key_set;
mod lanes;
mod run;
mod scan;
mod selection;
mod store;

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::catalog::{Table, TableColumn};
use crate::database::postgres::pool::Pool;
use crate::database::postgres::stamps::{Stamp, stamps};
use crate::error::Result;
use encoding::Encoded;
pub use key_set::KeySet;
pub use run::Run;
pub use scan::ScanCounts;
use store::Store;

/// A set of shards, and a shard's number in it.
pub type ShardId = (i64, usize);

/// Some columns of one shard.
#[derive(Clone)]
pub struct Wanted {
    pub table: Arc<Table>,
    pub id: ShardId,
    /// As SQL spells it.
    pub name: String,
    pub columns: Vec<TableColumn>,
}

impl Wanted {
    /// `columns` are positions in the table. None if that has no shards.
    pub fn new(table: &Arc<Table>, shard: usize, columns: impl IntoIterator<Item = usize>) -> Option<Self> {
        let (shards, columns) = (table.shards.as_ref()?, columns.into_iter().map(|at| table.columns[at].clone()));
        let (id, name) = ((shards.storage, shard), shards.sql_name(shard));
        Some(Self { table: table.clone(), id, name, columns: columns.collect() })
    }

    fn position(&self, column: &TableColumn) -> Option<usize> {
        self.columns.iter().position(|own| own.name == column.name && own.ty.is(&column.ty))
    }

    fn covers(&self, other: &Self) -> bool {
        other.columns.iter().all(|column| self.position(column).is_some())
    }

    /// Adds those of another's columns that the table still has.
    fn widen(&mut self, other: &Self) {
        let is_missing = |column: &&TableColumn| other.position(column).is_some() && self.position(column).is_none();
        let missing: Vec<_> = self.table.columns.iter().filter(is_missing).cloned().collect();
        self.columns.extend(missing);
    }
}

/// A run of rows, which a scan takes or skips as a whole.
struct Chunk {
    rows: usize,
    columns: Vec<Encoded>,
}

/// What one transaction has read from a shard.
pub struct Entry {
    content: Wanted,
    stamp: Stamp,
    chunks: Vec<Chunk>,
    rows: usize,
    bytes: usize,
}

impl Entry {
    pub fn id(&self) -> ShardId {
        self.content.id
    }

    fn serves(&self, wanted: &Wanted, stamp: &Stamp) -> bool {
        self.stamp.proves_same_rows(stamp) && self.content.covers(wanted)
    }
}

/// An entry, as `shoal.cache` shows it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Listing {
    pub storage: i64,
    pub shard: usize,
    pub columns: Vec<String>,
    pub rows: usize,
    pub bytes: usize,
    pub hits: u64,
    pub proof: String,
}

pub struct Cache {
    /// The worker's name.
    node: String,
    pool: Arc<Pool>,
    budget: usize,
    store: Mutex<Store>,
    /// One shard at a time is filled in the background.
    background: Semaphore,
}

impl Cache {
    pub fn new(node: &str, pool: Arc<Pool>, budget: usize) -> Arc<Self> {
        let store = Mutex::new(Store::new(budget));
        Arc::new(Self { node: node.to_owned(), pool, budget, store, background: Semaphore::new(1) })
    }

    pub fn is_on(&self) -> bool {
        self.budget > 0
    }

    pub fn bytes(&self) -> usize {
        self.store.lock().entries().iter().map(|(entry, _)| entry.bytes).sum()
    }

    /// Whether the shard is cached, or was until it changed.
    pub fn is_kept(&self, id: ShardId) -> bool {
        self.store.lock().is_kept(id)
    }

    /// The columns as a transaction with this stamp would read them. If they are not here, that counts towards
    /// filling them, once for each `query`.
    pub fn find(self: &Arc<Self>, wanted: &Wanted, stamp: &Stamp, query: u64) -> Option<Arc<Entry>> {
        let mut store = self.store.lock();
        let found = store.find(wanted, stamp);
        if found.is_none()
            && let Some(order) = store.note_miss(wanted, stamp, query)
        {
            tokio::spawn(self.clone().fill_in_background(order));
        }
        found
    }

    pub fn count_hits(&self, entries: &[Arc<Entry>]) {
        let mut store = self.store.lock();
        entries.iter().for_each(|entry| store.count_hit(entry.content.id));
    }

    /// The shards that it holds or watches, other than attached ones.
    pub fn own_shards(&self) -> Vec<ShardId> {
        self.store.lock().own_shards()
    }

    pub fn forget(&self, shards: impl Iterator<Item = ShardId>) {
        let mut store = self.store.lock();
        shards.for_each(|shard| store.forget(shard));
    }

    /// What a query that began now would find.
    pub async fn list(&self) -> Result<Vec<Listing>> {
        let entries = self.store.lock().entries();
        if entries.is_empty() {
            return Ok(Vec::new());
        }
        let names: Vec<_> = entries.iter().map(|(entry, _)| entry.content.name.clone()).collect();
        let mut lease = self.pool.lease(None).await?;
        let stamps = stamps(&mut lease, &names).await?;
        lease.sync().await?;
        let mut listings = Vec::new();
        for ((entry, hits), stamp) in entries.into_iter().zip(stamps) {
            if !stamp.is_some_and(|stamp| stamp.proves_same_rows(&entry.stamp)) {
                continue;
            }
            let ((storage, shard), Entry { rows, bytes, .. }) = (entry.content.id, &*entry);
            let columns = entry.content.columns.iter().map(|column| column.name.clone()).collect();
            let proof = if entry.stamp.counts_writes() { "marks" } else { "snapshot" }.to_owned();
            listings.push(Listing { storage, shard, columns, rows: *rows, bytes: *bytes, hits, proof });
        }
        Ok(listings)
    }
}
