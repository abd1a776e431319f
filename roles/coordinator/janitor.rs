//! Makes the workers agree with what the catalog has committed.
//!
//! The catalog's transaction decides everything. New shards, indexes and prepared writes come into being on
//! the workers first, and are kept or undone here once that transaction has ended, also after a crash.

use std::collections::HashSet;

use futures::future::{join_all, try_join_all};
use itertools::Itertools;
use parking_lot::Mutex;
use shoal::catalog::shard_schema;
use shoal::flow::protocol::{Inventory, Request};
use shoal::net::Peer;
use shoal::{Error, Result};

use super::Coordinator;
use super::gates::Gates;
use super::shards::Shape;

#[derive(Default)]
pub struct Janitor {
    /// The writes whose own sessions will resolve them.
    attended: Mutex<HashSet<i64>>,
    sweeping: tokio::sync::Mutex<()>,
    pub gates: Gates,
}

/// Rows on their way into one table.
pub struct Write {
    pub id: i64,
    pub storage: i64,
    pub workers: Vec<Peer>,
    /// Whether all workers have prepared it such that it survives a crash.
    pub durable: bool,
}

impl Janitor {
    pub fn attend(&self, write: i64) {
        self.attended.lock().insert(write);
    }

    pub fn release(&self, write: i64) {
        self.attended.lock().remove(&write);
    }
}

impl Coordinator {
    /// The ids that open transactions are working on. A transaction's outcome is visible before its claims end.
    pub(super) async fn claimed(&self) -> Result<HashSet<i64>> {
        self.engine.pool.json("SELECT to_jsonb(ARRAY(SELECT shoal.claimed()))", &[]).await
    }

    async fn committed_writes(&self) -> Result<HashSet<i64>> {
        self.engine.pool.json("SELECT to_jsonb(ARRAY(SELECT id FROM shoal.writes))", &[]).await
    }

    /// Ends a write whose transaction in the catalog has ended.
    pub(super) async fn resolve(&self, write: &Write) -> Result<()> {
        let decision = self
            .engine
            .pool
            .json("SELECT to_jsonb(EXISTS (SELECT FROM shoal.writes WHERE id = $1))", &[&write.id.to_string()])
            .await;
        let outcome = match decision {
            Ok(true) => self.janitor.gates.closed_for(write.storage, self.end_write(write, true)).await,
            Ok(false) => self.end_write(write, false).await,
            Err(error) => Err(error),
        };
        self.janitor.release(write.id);
        outcome
    }

    pub(super) async fn end_write(&self, write: &Write, commit: bool) -> Result<()> {
        let request = Request::Resolve { id: write.id, commit };
        let answers = join_all(write.workers.iter().map(|worker| self.ask::<bool>(worker, &request))).await;
        self.statistics.forget(write.storage);
        let mut outcome = Ok(());
        for (worker, answer) in write.workers.iter().zip(answers).filter(|_| commit) {
            if answer.is_err() {
                self.workers.suspend(worker, std::time::Instant::now());
            }
            if answer != Ok(true) && !write.durable {
                outcome = Err(Error::connection(format!(
                    "the rows for {} may be lost, while the rest are committed",
                    worker.name
                ))
                .with_hint(
                    "Set max_prepared_transactions on the workers' databases, so that a write survives a crash.",
                ));
            }
        }
        outcome
    }

    /// Resolves these workers' abandoned writes, and drops the shards that no table has.
    pub(super) async fn sweep(&self, workers: &[Peer]) -> Result<()> {
        let _alone = self.janitor.sweeping.lock().await;
        // In this order, nothing that is listed can belong to a transaction that starts or commits meanwhile.
        let settled = self.committed_writes().await?;
        let inventories: Vec<Inventory> =
            try_join_all(workers.iter().map(|worker| self.ask(worker, &Request::Inventory))).await?;
        let (claimed, committed) = (self.claimed().await?, self.committed_writes().await?);
        let tables = "SELECT jsonb_build_array(ARRAY(SELECT storage FROM shoal.tables),
            (SELECT last_value FROM shoal.ids), (SELECT count(*) FROM shoal.workers))";
        let (in_use, last_id, registered): (HashSet<i64>, i64, usize) = self.engine.pool.json(tables, &[]).await?;
        self.janitor.gates.forget_all_but(&in_use);

        let mut drops = Vec::new();
        for (worker, inventory) in workers.iter().zip(&inventories) {
            let is_left = |id: &&i64| {
                !claimed.contains(id)
                    && (self.workers.peer(&worker.name).is_none() || !self.janitor.attended.lock().contains(id))
            };
            for id in inventory.writes.iter().filter(is_left).collect_vec() {
                self.ask::<bool>(worker, &Request::Resolve { id: *id, commit: committed.contains(id) }).await?;
            }
            // Shards that are newer than the catalog mean that it was restored from a backup, and they are left alone.
            let orphans = inventory
                .shards
                .iter()
                .filter(|(id, _)| !claimed.contains(id) && !in_use.contains(id) && *id <= last_id);
            let commands = orphans
                .map(|(id, shard)| ("SELECT shoal.drop_shard($1)".to_owned(), vec![shard_schema(*id, *shard)]))
                .collect_vec();
            drops.extend((!commands.is_empty()).then(|| self.run_on(worker, commands, None)));
        }
        let done =
            settled.iter().filter(|id| inventories.iter().all(|inventory| !inventory.writes.contains(id))).join(",");
        if workers.len() == registered && !done.is_empty() {
            self.engine.pool.run("DELETE FROM shoal.writes WHERE id = ANY ($1)", &[&format!("{{{done}}}")]).await?;
        }
        // A shard that is still locked is dropped the next time.
        join_all(drops)
            .await
            .into_iter()
            .filter_map(Result::err)
            .for_each(|error| tracing::warn!("cannot drop a shard yet: {error}"));
        Ok(())
    }

    /// Gives the shards on these workers the indexes and constraints that are committed: those of one set, or of all.
    pub(super) async fn reshape(&self, storage: Option<i64>, workers: &[Peer]) -> Result<()> {
        let mut catalog = self.engine.pool.lease(None).await?;
        // A set that another transaction has claimed will be reshaped at its end.
        let claim = "SELECT to_jsonb(ARRAY(SELECT storage FROM shoal.tables
            WHERE CASE WHEN $1 IN ('', storage::text) THEN shoal.claim(storage, false) END))";
        let claimed =
            catalog.run(claim, &[&storage.map_or(String::new(), |id| id.to_string())]).await?.unwrap_or_default();
        let shapes = "SELECT to_jsonb(ARRAY(SELECT shoal.shape(t) FROM shoal.tables t
            WHERE $1::jsonb @> to_jsonb(storage) AND state = 'ready' AND attachment IS NULL))";
        let shapes: Vec<Shape> = catalog.json(shapes, &[&claimed]).await?;
        let commands_for = |worker: &Peer| {
            let held = |shape: &Shape| {
                shape
                    .shards
                    .placements
                    .iter()
                    .positions(|nodes| nodes.contains(&worker.name))
                    .map(|shard| shape.command(shard))
                    .collect_vec()
            };
            shapes.iter().flat_map(held).collect_vec()
        };
        try_join_all(workers.iter().map(|worker| self.run_on(worker, commands_for(worker), None))).await?;
        catalog.sync().await
    }

    /// Readies a worker that may have missed the end of any transaction.
    pub(super) async fn catch_up(&self, worker: &Peer) -> Result<()> {
        let workers = std::slice::from_ref(worker);
        self.sweep(workers).await?;
        // Its rows are right even if an index cannot be put back.
        match self.reshape(None, workers).await {
            Err(error) if error.is_retryable() => return Err(error),
            Err(error) => tracing::warn!("{}: {error}", worker.name),
            Ok(()) => {}
        }
        Ok(())
    }
}
