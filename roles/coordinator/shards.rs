//! What the coordinator asks of the workers about a table's shards: to make and shape them, and for their statistics.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::try_join_all;
use itertools::Itertools;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use shoal::catalog::statistics::TableStatistics;
use shoal::catalog::{Shards, Table};
use shoal::database::postgres::pool::Environment;
use shoal::flow::protocol::Request;
use shoal::net::Peer;
use shoal::{Error, Result};

use super::Coordinator;

/// A statement and its parameters.
pub type Command = (String, Vec<String>);

/// By the id of a table's shards, with the number of rows that have been written since.
#[derive(Default)]
pub struct StatisticsCache(Mutex<HashMap<i64, (Arc<TableStatistics>, u64)>>);

impl StatisticsCache {
    pub fn forget(&self, storage: i64) {
        self.0.lock().remove(&storage);
    }

    pub fn known(&self, storage: i64) -> Option<Arc<TableStatistics>> {
        self.0.lock().get(&storage).map(|(statistics, _)| statistics.clone())
    }

    /// Statistics are gathered anew once a tenth of the rows have changed.
    pub fn note_writes(&self, storage: i64, rows: u64) {
        let mut all = self.0.lock();
        let is_outdated = all.get_mut(&storage).is_some_and(|(statistics, written)| {
            *written = written.saturating_add(rows);
            *written as f64 > statistics.rows / 10.0
        });
        if is_outdated {
            all.remove(&storage);
        }
    }
}

impl Coordinator {
    pub(super) async fn ask<T: DeserializeOwned>(&self, worker: &Peer, request: &Request) -> Result<T> {
        let asked = std::time::Instant::now();
        let answer = async { self.engine.network.open(worker, request).await?.receiver.answer().await };
        answer.await.inspect_err(|error| {
            if error.is_retryable() {
                self.workers.suspend(worker, asked);
            }
        })
    }

    pub(super) async fn run_on(
        &self,
        worker: &Peer,
        statements: Vec<Command>,
        environment: Option<&Environment>,
    ) -> Result<Vec<Option<String>>> {
        self.ask(worker, &Request::Sql { statements, environment: environment.cloned() }).await
    }

    /// Each worker that holds any of the shards, with the numbers of those. All of them have to be up.
    pub(super) fn holders(&self, shards: &Shards) -> Result<Vec<(Peer, Vec<usize>)>> {
        shards.check_writable()?;
        let placed =
            shards.placements.iter().enumerate().flat_map(|(shard, nodes)| nodes.iter().map(move |node| (node, shard)));
        let find = |(node, held): (&String, Vec<usize>)| {
            Ok((self.workers.peer(node).ok_or_else(|| shards.unavailable(held[0], node))?, held))
        };
        placed.into_group_map().into_iter().sorted().map(find).collect()
    }

    /// Runs a command for every copy of every shard.
    pub(super) async fn for_each_shard(&self, shards: &Shards, command: impl Fn(usize) -> Command) -> Result<()> {
        let commands = self
            .holders(shards)?
            .into_iter()
            .map(|(worker, held)| (worker, held.into_iter().map(&command).collect_vec()))
            .collect_vec();
        try_join_all(commands.iter().map(|(worker, commands)| self.run_on(worker, commands.clone(), None)))
            .await
            .map(drop)
    }

    /// Gives the workers the user's types and functions, unless they have them.
    pub(super) async fn ship_objects(&self, objects: &Arc<str>, workers: &[Peer]) -> Result<()> {
        let ship = async |worker: &Peer| {
            self.workers.note_objects(&worker.name, None);
            let copy = ("SELECT shoal.copy_objects($1)".into(), vec![objects.to_string()]);
            let is_read_only = self.databases.is_read_only(&worker.name);
            let failures = if is_read_only { Vec::new() } else { self.run_on(worker, vec![copy], None).await? };
            failures.iter().flatten().for_each(|failures| tracing::warn!("{} lacks {failures}", worker.name));
            self.workers.note_objects(&worker.name, Some(objects.clone()));
            Ok::<_, Error>(())
        };
        let behind = workers.iter().filter(|worker| !self.workers.has_objects(&worker.name, objects)).collect_vec();
        try_join_all(behind.into_iter().map(&ship)).await.map(drop)
    }

    /// The table with the statistics of its shards.
    pub(super) async fn with_statistics(&self, table: &Arc<Table>) -> Result<Arc<Table>> {
        let present = self.copies.table_in(table, &self.copies.epoch());
        let Some(shards) = &present.shards else { return Ok(table.clone()) };
        let statistics = match self.statistics.known(shards.storage) {
            Some(statistics) => statistics,
            None => {
                let key = table.key().map(|at| &*table.columns[at].name);
                let parts = self.gather_statistics(shards).await?;
                let statistics = Arc::new(TableStatistics::merge(&parts, key));
                if parts.len() == shards.placements.len() {
                    self.statistics.0.lock().insert(shards.storage, (statistics.clone(), 0));
                }
                statistics
            }
        };
        Ok(Arc::new(Table { statistics, ..(**table).clone() }))
    }

    /// Every copy is asked, since each analyzes itself if it has to. One of each shard is counted, and none of a
    /// shard that is down, which the query may not need.
    async fn gather_statistics(&self, shards: &Shards) -> Result<Vec<TableStatistics>> {
        if let Some(attachment) = &shards.attachment {
            return self.attached_statistics(shards, attachment).await;
        }
        let of_shard = async |(shard, nodes): (usize, &Vec<String>)| {
            let command = ("SELECT shoal.fresh_statistics($1)".to_owned(), vec![shards.sql_name(shard)]);
            let live = nodes.iter().filter_map(|node| self.workers.peer(node)).collect_vec();
            let answers =
                try_join_all(live.iter().map(|worker| self.run_on(worker, vec![command.clone()], None))).await?;
            let first = answers.into_iter().flatten().flatten().next();
            first.map(|first| serde_json::from_str(&first).map_err(Error::internal)).transpose()
        };
        Ok(try_join_all(shards.placements.iter().enumerate().map(&of_shard)).await?.into_iter().flatten().collect())
    }
}
