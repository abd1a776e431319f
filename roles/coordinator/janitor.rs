//! Makes the workers agree with what the catalog has committed.
//!
//! The catalog's transaction decides everything. New shards and prepared writes come into being on the workers
//! first, and are kept or undone here once that transaction has ended, also after a crash.

use std::collections::HashSet;

use futures::future::{join_all, try_join_all};
use itertools::Itertools;
use serde::Deserialize;
use shoal::catalog::shard_schema;
use shoal::flow::protocol::{Inventory, Request};
use shoal::net::Peer;
use shoal::{Error, Result};

use super::Coordinator;

/// What `shoal.holdings` gives.
#[derive(Deserialize)]
struct Holdings {
    /// Each copy, as its set's id, its number and its worker.
    copies: HashSet<(i64, usize, String)>,
    /// Ranges of ids, with both ends.
    unknown: Vec<(i64, i64)>,
    workers: usize,
    has_needless_marks: bool,
}

impl Coordinator {
    /// The ids that open transactions are working on. A transaction's outcome is visible before its claims end.
    async fn claimed(&self) -> Result<HashSet<i64>> {
        self.engine.pool.json("SELECT to_jsonb(ARRAY(SELECT shoal.claimed()))", &[]).await
    }

    /// The low halves of the ids of the catalog's open transactions.
    async fn undecided(&self) -> Result<HashSet<u32>> {
        let open = "SELECT to_jsonb(ARRAY(SELECT transactionid::text::bigint FROM pg_locks
            WHERE locktype = 'transactionid' AND mode = 'ExclusiveLock'))";
        self.engine.pool.json(open, &[]).await
    }

    async fn committed_writes(&self) -> Result<HashSet<i64>> {
        self.engine.pool.json("SELECT to_jsonb(ARRAY(SELECT id FROM shoal.writes))", &[]).await
    }

    /// Shards that are newer than the catalog may hold the only copy of rows, so their ids must never count as its own.
    async fn keep_unknown(&self, inventories: &[Inventory], last_id: i64) -> Result<()> {
        let newest = inventories.iter().flat_map(|it| &it.shards).map(|(id, _)| *id).max();
        if let Some(last) = newest.filter(|id| *id > last_id) {
            let (first, last) = ((last_id + 1).to_string(), last.to_string());
            // A sequence moves outside of any transaction, so the range has to be committed before it does.
            let record =
                "INSERT INTO shoal.unknown_shards SELECT $1::bigint, $2::bigint EXCEPT TABLE shoal.unknown_shards";
            self.engine.pool.run(record, &[&first, &last]).await?;
            self.engine.pool.run("SELECT shoal.skip_ids($1)", &[&last]).await?;
            tracing::warn!("shards with the ids {first} to {last} are newer than the catalog, and are left alone");
        }
        Ok(())
    }

    /// Resolves these workers' abandoned writes, and drops the shards that no table has.
    /// Fails if a write is left that no session will resolve.
    pub(super) async fn sweep(&self, workers: &[Peer]) -> Result<()> {
        // In this order, nothing that is listed can belong to a transaction that starts or commits meanwhile.
        let settled = self.committed_writes().await?;
        let inventories: Vec<Inventory> =
            try_join_all(workers.iter().map(|worker| self.ask(worker, &Request::Inventory))).await?;
        // Before the holdings, which then have every unknown range that the ids have skipped.
        let last_id: i64 = self.engine.pool.json("SELECT last_value FROM shoal.ids", &[]).await?;
        let (claimed, undecided) = (self.claimed().await?, self.undecided().await?);
        let committed = self.committed_writes().await?;
        let holdings: Holdings = self.engine.pool.json("SELECT shoal.holdings()", &[]).await?;
        // What was read is only a verdict if no other coordinator has been at work.
        self.lease.confirm().await?;
        self.keep_unknown(&inventories, last_id).await?;
        let places = holdings.copies.iter().map(|(id, shard, worker)| ((*id, *shard), worker)).into_group_map();
        let has = |name: &String, shard: &(i64, usize)| {
            workers.iter().zip(&inventories).any(|(worker, it)| worker.name == *name && it.shards.contains(shard))
        };

        let no_moves =
            inventories.iter().any(|it| it.has_change_log).then(|| self.rebalancing.try_lock().ok()).flatten();
        let (mut drops, mut reservations) = (Vec::new(), Vec::new());
        for (worker, inventory) in workers.iter().zip(&inventories) {
            for id in inventory.writes.iter().copied().filter(|id| !self.commits.is_attended(*id)).collect_vec() {
                if !undecided.contains(&(id as u32)) {
                    self.ask::<bool>(worker, &Request::Resolve { id, commit: committed.contains(&id) }).await?;
                } else if self.workers.peer(&worker.name).is_none() {
                    return Err(Error::connection(format!("the catalog has yet to decide on write {id}")));
                }
            }
            let is_orphan = |shard: &&(i64, usize)| {
                let (id, _) = shard;
                let is_known =
                    *id <= last_id && !holdings.unknown.iter().any(|(first, last)| (first..=last).contains(&id));
                // A restored catalog does not know of a later move, so a copy goes only once its successor is seen.
                let is_elsewhere =
                    |names: &Vec<&String>| !names.contains(&&worker.name) && names.iter().any(|it| has(it, shard));
                is_known && !claimed.contains(id) && places.get(*shard).is_none_or(is_elsewhere)
            };
            let mut commands = Vec::new();
            for (id, shard) in inventory.shards.iter().filter(is_orphan) {
                let Some(reservation) = self.copies.reserve(*id, *shard, &worker.name) else { continue };
                reservations.push(reservation);
                commands.push(("SELECT shoal.drop_shard($1)".to_owned(), vec![shard_schema(*id, *shard)]));
            }
            if inventory.has_change_log && no_moves.is_some() {
                commands.push(("DELETE FROM shoal.change_log".to_owned(), Vec::new()));
            }
            drops.extend((!commands.is_empty()).then(|| self.run_on(worker, commands, None)));
        }
        let done =
            settled.iter().filter(|id| inventories.iter().all(|inventory| !inventory.writes.contains(id))).join(",");
        if workers.len() == holdings.workers && !done.is_empty() {
            self.engine.pool.run("DELETE FROM shoal.writes WHERE id = ANY ($1)", &[&format!("{{{done}}}")]).await?;
        }
        if holdings.has_needless_marks {
            self.engine.pool.run("SELECT shoal.forget_stale_copies()", &[]).await?;
        }
        let in_use: HashSet<_> = holdings.copies.iter().map(|(id, ..)| *id).chain(claimed).collect();
        self.copies.tidy(|id| in_use.contains(&id) || id > last_id);
        self.commits.tidy(|id| in_use.contains(&id) || id > last_id);
        // A shard that is still locked is dropped the next time.
        join_all(drops)
            .await
            .into_iter()
            .filter_map(Result::err)
            .for_each(|error| tracing::warn!("cannot drop a shard yet: {error}"));
        Ok(())
    }
}
