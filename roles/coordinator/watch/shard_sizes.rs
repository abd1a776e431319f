//! The record behind `shoal.shard_sizes`.

use futures::future::join_all;
use itertools::Itertools;
use shoal::Result;
use shoal::net::Peer;

use super::super::Coordinator;
use super::super::cache::REPORT_PATIENCE;

const MEASURE: &str = "SELECT jsonb_agg(jsonb_build_object('storage', parts[1], 'shard', parts[2], 'node', $1::text,
      'bytes', bytes, 'estimated_rows', nullif(reltuples, -1)::bigint))
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, regexp_match(nspname, '^shoal_(\\d+)_(\\d+)$') parts,
      LATERAL (SELECT CASE WHEN parts IS NOT NULL AND relkind = 'r' THEN pg_total_relation_size(c.oid) END) size(bytes)
    WHERE bytes IS NOT NULL";

impl Coordinator {
    /// The shards of a worker that does not answer in time are left out.
    pub(in crate::coordinator) async fn record_shard_sizes(&self) -> Result<()> {
        let _alone = self.recording_sizes.lock().await;
        let of_worker = async |worker: Peer| {
            let measure = self.run_on(&worker, vec![(MEASURE.to_owned(), vec![worker.name.clone()])], None);
            tokio::time::timeout(REPORT_PATIENCE, measure).await.ok()?.ok()?.pop()?
        };
        let workers = self.workers.up().into_iter().filter(|worker| !self.databases.is_read_only(&worker.name));
        let lists = join_all(workers.map(of_worker)).await.into_iter().flatten().join(",");
        let replace = "WITH old AS (DELETE FROM shoal.measured_shards)
            INSERT INTO shoal.measured_shards
            SELECT s.* FROM jsonb_array_elements($1) list, jsonb_populate_recordset(NULL::shoal.measured_shards, list) s";
        self.engine.pool.run(replace, &[&format!("[{lists}]")]).await.map(drop)
    }
}
