//! Writes to distributed tables, against one PostgreSQL.

mod bank;
mod columns;
mod concurrency;
mod moves;
mod statements;
mod transactions;

use itertools::Itertools;

use crate::harness::{Client, Cluster, eventually};

/// Fails unless all good copies of each shard of the tables in a schema hold the same rows.
#[track_caller]
pub fn assert_copies_alike(cluster: &Cluster, schema: &str) {
    let copies = Client::connect(&cluster.database_url("coordinator")).rows(&format!(
        "SELECT node, format('shoal_%s_%s.%I', storage, shard, shard_name) FROM shoal.copies() JOIN shoal.tables
         USING (relation, storage) JOIN pg_class ON oid = relation WHERE relnamespace = '{schema}'::regnamespace AND NOT is_stale"
    ));
    assert!(!copies.is_empty());
    let mut digests = Vec::new();
    for (node, shards) in
        copies.into_iter().filter_map(|row| row.into_iter().flatten().collect_tuple()).into_group_map()
    {
        let mut database = Client::connect(&cluster.database_url(&node));
        for shard in shards {
            let digest = format!(
                "SELECT md5(coalesce(string_agg(ROW(t.*)::text, '' ORDER BY ROW(t.*)::text), '')) FROM {shard} t"
            );
            digests.push((shard, database.value(&digest)));
        }
    }
    for (shard, digests) in digests.into_iter().into_group_map() {
        assert!(digests.iter().all_equal(), "the copies of {shard} differ");
    }
}

/// Returns once so many workers are up and no copy is stale.
#[track_caller]
fn await_repair(cluster: &Cluster, workers: usize) {
    let whole =
        "SELECT count(*) FROM shoal.nodes WHERE state = 'up' AND NOT EXISTS (SELECT FROM shoal.shards WHERE stale)";
    eventually("every copy is good", || cluster.connect().value(whole) == workers.to_string());
}
