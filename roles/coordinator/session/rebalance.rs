//! `shoal.rebalance()` and `shoal.drain()`. The catalog checks the call, and the coordinator then does the work.

use futures::FutureExt;
use shoal::database::postgres::wire::backend;
use shoal::error::state;
use shoal::{Error, Result};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::super::rebalance::Goal;
use super::{Session, messages};

impl Session {
    /// Makes the moves that the last statement has asked for, if any, and tells the client of each.
    pub(super) async fn follow_rebalancing(&mut self) -> Result<()> {
        let asked: Vec<Option<String>> = self.catalog.json("SELECT shoal.take_rebalancing()", &[]).await?;
        let transaction = &self.transaction;
        // The moves would wait for this very transaction.
        if !asked.is_empty()
            && (transaction.in_block
                || transaction.is_defining
                || transaction.work.has_branches()
                || transaction.work.cut.is_some())
        {
            return Err(Error::new(state::ACTIVE_SQL_TRANSACTION, "shards cannot be moved inside a transaction block"));
        }
        for goal in asked.into_iter().map(|drained| drained.map_or(Goal::Balance, Goal::Drain)) {
            let (coordinator, stop, (progress, mut lines)) =
                (self.coordinator.clone(), CancellationToken::new(), mpsc::unbounded_channel());
            let _when_dropped = stop.clone().drop_guard();
            // It runs on by itself, so that a cancel cannot stop it in the middle of a switch.
            let moving = tokio::spawn(async move { coordinator.rebalance(&goal, &stop, Some(progress)).await });
            while let Some(line) = self.interruptible(lines.recv().map(Ok)).await? {
                messages::report(
                    &mut self.client,
                    backend::NOTICE,
                    "NOTICE",
                    &Error::new(state::SUCCESSFUL_COMPLETION, line),
                    &self.charset,
                );
                self.client.flush().await?;
            }
            moving.await.map_err(Error::internal)??;
        }
        Ok(())
    }
}
