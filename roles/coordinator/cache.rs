//! What the workers' column caches hold, for `shoal.cache` and `EXPLAIN`.

use std::time::Duration;

use futures::future::join_all;
use serde::Serialize;
use shoal::cache::Listing;
use shoal::flow::protocol::Request;
use shoal::net::Peer;
use shoal::plan::dataflow::Dataflow;
use shoal::plan::{CacheUse, Fragment, Scan, Site};
use shoal::{Error, Result};

use super::Coordinator;

/// A worker that takes longer is shown with nothing cached.
pub const REPORT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Serialize)]
struct CachedShard {
    node: String,
    #[serde(flatten)]
    listing: Listing,
}

#[derive(Default)]
pub struct CacheContents(Vec<CachedShard>);

impl CacheContents {
    /// How many of a fragment's statements the cache would stand in for.
    pub fn serves(&self, fragment: &Fragment, dataflow: &Dataflow) -> usize {
        let has = |node: &String, (scan, shard): &(&Scan, usize)| {
            let id = scan.table.shards.as_ref().map(|shards| (shards.storage, *shard));
            self.0
                .iter()
                .filter(|it| it.node == *node && Some((it.listing.storage, it.listing.shard)) == id)
                .any(|it| scan.columns.iter().all(|(_, at)| it.listing.columns.contains(&scan.table.columns[*at].name)))
        };
        let is_served = |shard: &Option<usize>| {
            let nodes = match (&fragment.site, shard) {
                (Site::Shards(nodes), Some(shard)) => std::slice::from_ref(&dataflow.nodes[nodes[*shard]]),
                _ => &dataflow.nodes[..],
            };
            nodes.iter().any(|node| fragment.plan.shards_read_with(*shard).iter().all(|read| has(node, read)))
        };
        if fragment.cache == CacheUse::Never { 0 } else { fragment.shards().into_iter().filter(is_served).count() }
    }
}

impl Coordinator {
    pub(super) async fn cache_contents(&self) -> CacheContents {
        let of_worker = async |worker: Peer| {
            let listings =
                tokio::time::timeout(REPORT_PATIENCE, self.ask::<Vec<Listing>>(&worker, &Request::ListCache)).await;
            let listings = listings.into_iter().flatten().flatten();
            listings.map(|listing| CachedShard { node: worker.name.clone(), listing }).collect::<Vec<_>>()
        };
        CacheContents(join_all(self.workers.up().into_iter().map(of_worker)).await.into_iter().flatten().collect())
    }

    /// Brings the table behind `shoal.cache` up to date.
    pub(super) async fn record_cache(&self) -> Result<()> {
        let _alone = self.recording_cache.lock().await;
        let shards = serde_json::to_string(&self.cache_contents().await.0).map_err(Error::internal)?;
        let replace = "WITH old AS (DELETE FROM shoal.cached_shards)
            INSERT INTO shoal.cached_shards SELECT * FROM jsonb_populate_recordset(NULL::shoal.cached_shards, $1)";
        self.engine.pool.run(replace, &[&shards]).await.map(drop)
    }
}
