//! Moves shards between workers, and rebuilds the copies that are stale or lost.

mod mover;
mod plan;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use serde::Deserialize;
use shoal::Result;
use shoal::catalog::shard_schema;
use shoal::error::state;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::Coordinator;
use mover::Mover;
pub use plan::Goal;
use plan::{Move, Unit, plan};

const MOST_TRIES: usize = 3;
const RETRY_AFTER: Duration = Duration::from_secs(1);
const REPAIR_INTERVAL: Duration = Duration::from_secs(1);

/// What `shoal.cluster_layout` gives.
#[derive(Deserialize)]
struct Layout {
    capacities: BTreeMap<String, f64>,
    units: Vec<Unit>,
}

fn describe(Move { shard, tables, from, to, .. }: &Move) -> String {
    match (from, to) {
        (Some(from), Some(to)) if from == to => format!("rebuilt shard {shard} of {tables} on {to}"),
        (Some(from), Some(to)) => format!("moved shard {shard} of {tables} from {from} to {to}"),
        (Some(from), None) => format!("removed {tables} from {from}"),
        (None, to) => format!("copied {tables} to {}", to.as_deref().unwrap_or_default()),
    }
}

impl Coordinator {
    pub(super) async fn keep_repairing(self: Arc<Self>) {
        let interrupted = "UPDATE shoal.move_log SET state = 'failed', error = 'the coordinator stopped' WHERE state NOT IN ('done', 'failed')";
        _ = self.engine.pool.run(interrupted, &[]).await;
        loop {
            tokio::time::sleep(REPAIR_INTERVAL).await;
            if self
                .engine
                .pool
                .run("SELECT 1 FROM shoal.stale_copies LIMIT 1", &[])
                .await
                .is_ok_and(|any| any.is_some())
                && let Err(error) = self.rebalance(&Goal::Repair, &CancellationToken::new(), None).await
            {
                tracing::warn!("stale copies are rebuilt later: {error}");
            }
        }
    }

    /// Tells `progress` of each move that is made.
    pub(super) async fn rebalance(
        &self,
        goal: &Goal,
        stop: &CancellationToken,
        progress: Option<mpsc::UnboundedSender<String>>,
    ) -> Result<()> {
        let Some(_alone) = stop.run_until_cancelled(self.rebalancing.lock()).await else { return Ok(()) };
        let (moves, pool, mut ids) = (self.plan_moves(goal).await?, &self.engine.pool, Vec::new());
        for Move { shard, tables, from, to, .. } in &moves {
            let [from, to] = [from, to].map(|node| node.as_deref().unwrap_or_default());
            ids.extend(
                pool.run("SELECT shoal.announce_move($1, $2, $3, $4)", &[tables, &shard.to_string(), from, to]).await?,
            );
        }
        for (at, (planned, id)) in moves.iter().zip(&ids).enumerate() {
            if let Err(error) = self.make_move(&Mover { coordinator: self, planned, id }, stop).await {
                let failed = "UPDATE shoal.move_log SET state = 'failed', error = $2 WHERE id >= $1";
                return pool.run(failed, &[id, &error.message]).await.and(Err(error));
            }
            pool.run("UPDATE shoal.move_log SET state = 'done' WHERE id = $1", &[id]).await?;
            let line = format!("{} ({} of {})", describe(planned), at + 1, moves.len());
            tracing::info!("{line}");
            progress.iter().for_each(|progress| _ = progress.send(line.clone()));
        }
        if moves.is_empty() { Ok(()) } else { self.sweep(&self.workers.up()).await }
    }

    async fn make_move(&self, mover: &Mover<'_>, stop: &CancellationToken) -> Result<()> {
        let mut tries = 1..MOST_TRIES;
        loop {
            match mover.run(stop).await {
                Err(error) if error.code != state::QUERY_CANCELED && tries.next().is_some() => {
                    tokio::time::sleep(RETRY_AFTER).await
                }
                outcome => return outcome,
            }
        }
    }

    async fn plan_moves(&self, goal: &Goal) -> Result<Vec<Move>> {
        let Layout { mut capacities, mut units } = self.engine.pool.json("SELECT shoal.cluster_layout()", &[]).await?;
        capacities.retain(|node, _| self.workers.peer(node).is_some());
        let sizes = "SELECT coalesce(jsonb_object_agg(nspname, pg_table_size(c.oid)), '{}')
            FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE relkind = 'r' AND nspname ~ '^shoal_\\d'";
        let workers =
            capacities.keys().filter(|_| !matches!(goal, Goal::Repair)).filter_map(|node| self.workers.peer(node));
        let ask = async |worker| self.run_on(&worker, vec![(sizes.to_owned(), Vec::new())], None).await;
        let answers = try_join_all(workers.map(&ask)).await?.into_iter().flatten().flatten();
        let sizes: BTreeMap<String, f64> =
            answers.filter_map(|it| serde_json::from_str::<BTreeMap<_, _>>(&it).ok()).flatten().collect();
        for unit in &mut units {
            unit.bytes =
                unit.storages.iter().filter_map(|storage| sizes.get(&shard_schema(*storage, unit.shard))).sum();
        }
        let drained = if let Goal::Drain(worker) = goal { Some(worker) } else { None };
        drained.and_then(|worker| capacities.get_mut(worker)).into_iter().for_each(|capacity| *capacity = 0.0);
        let storages: BTreeMap<_, _> = units.iter().map(|it| ((it.group, it.shard), it.storages.clone())).collect();
        let mut moves = tokio::task::block_in_place(|| plan(units, &capacities, goal))?;
        // An old transaction may count on a stale copy, and a repair that waited for it would hold up all other moves.
        moves.retain(|Move { group, shard, to, .. }| {
            let is_free = |storage: &i64| to.iter().all(|to| self.copies.reserve(*storage, *shard, to).is_some());
            !matches!(goal, Goal::Repair) || storages[&(*group, *shard)].iter().all(is_free)
        });
        if let Some(worker) = drained {
            self.engine.pool.run("SELECT shoal.set_capacity($1, 0)", &[worker]).await?;
        }
        Ok(moves)
    }
}
