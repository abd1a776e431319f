//! `shoal.cache_table()`. The catalog checks the call, and the workers then fill their caches.

use futures::future::try_join_all;
use itertools::Itertools;
use shoal::catalog::Table;
use shoal::database::postgres::metadata::DescribedRelation;
use shoal::error::state;
use shoal::flow::protocol::Request;
use shoal::place::cached::can_be_cached;
use shoal::{Error, Result};

use super::Session;

/// The positions of the named columns, or else of all that can be cached.
fn positions(table: &Table, names: Option<Vec<String>>) -> Result<Vec<usize>> {
    let Some(names) = names else { return Ok(table.columns.iter().positions(can_be_cached).collect()) };
    let named = table.columns.iter().enumerate().filter(|(_, column)| names.contains(&column.name));
    named
        .map(|(at, column)| match can_be_cached(column) {
            true => Ok(at),
            false => Err(Error::unsupported(format!("a column of type {} cannot be cached", column.ty.name()))),
        })
        .collect()
}

impl Session {
    /// Caches the tables that the last statement has asked for, if any, on every copy that is up.
    pub(super) async fn follow_caching(&mut self) -> Result<()> {
        let coordinator = self.coordinator.clone();
        let asked: Vec<(DescribedRelation, Option<Vec<String>>)> =
            self.catalog.json("SELECT shoal.take_caching()", &[]).await?;
        for (relation, names) in asked {
            let table = self.ready_table(&relation).await?;
            let table = coordinator.copies.table_in(&table.into(), &coordinator.copies.epoch());
            let (shards, columns) = (table.own_shards()?, positions(&table, names)?);
            // The fill would wait for this very transaction.
            if self.transaction.work.written.get(&shards.storage).is_some_and(|written| written.is_redefined) {
                let message = format!("table {} cannot be cached in the transaction that has changed it", table.name);
                return Err(Error::new(state::NOT_IN_PREREQUISITE_STATE, message).with_hint("Commit first."));
            }
            let mut held = Vec::new();
            for (shard, nodes) in shards.placements.iter().enumerate() {
                let up = nodes.iter().filter_map(|node| coordinator.workers.peer(node)).collect_vec();
                if up.is_empty() {
                    return Err(shards.unavailable(shard, &nodes.join(" and ")));
                }
                held.extend(up.into_iter().map(|worker| (worker.name.clone(), (worker, shard))));
            }
            let fills = held.into_iter().into_group_map().into_values().map(|held| {
                let (worker, shards) = (held[0].0.clone(), held.iter().map(|(_, shard)| *shard).collect());
                (worker, Request::FillCache { table: table.clone(), shards, columns: columns.clone() })
            });
            let fills = fills.collect_vec();
            let asked = fills.iter().map(|(worker, request)| coordinator.ask::<()>(worker, request)).collect_vec();
            self.interruptible(try_join_all(asked)).await?;
        }
        Ok(())
    }
}
