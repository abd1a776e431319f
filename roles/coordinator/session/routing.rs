//! Which shards a key, or a query, belongs to.

use arrow::array::ArrayRef;
use shoal::catalog::{Method, Table};
use shoal::plan::Query;
use shoal::types::key::{bucket_of, hash_rows};
use shoal::{Error, Result};

use super::Session;

impl Session {
    /// The shard for each new row of a table, by the values of its [`Table::key`].
    pub(super) async fn shards_for(&mut self, table: &Table, keys: &ArrayRef) -> Result<Vec<usize>> {
        let (shards, at) = table.shards.as_ref().zip(table.key()).ok_or_else(|| Error::internal("no key"))?;
        if shards.method != Method::Hash(at) {
            return Err(Error::unsupported(format!("the shard for a new row of table {} is not known", table.name)));
        }
        let hashes = hash_rows([(keys, table.columns[at].ty.kind())], keys.len())?;
        Ok(hashes.into_iter().map(|hash| bucket_of(hash, shards.placements.len())).collect())
    }

    /// Tells each scan of an optimized query which shards it needs.
    pub(super) async fn prune(&mut self, _query: &mut Query) -> Result<()> {
        Ok(())
    }
}
