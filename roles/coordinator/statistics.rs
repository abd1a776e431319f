//! Keeps the statistics of distributed tables fresh. A query waits for them only if the old ones say nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::try_join_all;
use itertools::Itertools;
use parking_lot::Mutex;
use shoal::catalog::statistics::TableStatistics;
use shoal::catalog::{Shards, Table};
use shoal::{Error, Result};

use super::Coordinator;
use super::requests::Command;

/// Shards are analyzed again once this share of their rows, and so many more, have been written.
const CHANGED_SHARE: f64 = 0.1;
const CHANGED_ROWS: f64 = 50.0;
/// So that a busy table is not analyzed without a pause.
const SHORTEST_LIFE: Duration = Duration::from_secs(1);
/// Older ones are read again, since an application or autovacuum may have analyzed the shards.
const LONGEST_LIFE: Duration = Duration::from_secs(60);

struct Entry {
    statistics: Arc<TableStatistics>,
    read: Instant,
    /// Rows that have been written since the shards were analyzed.
    written: u64,
    /// They must not be used any more.
    is_void: bool,
    is_refreshing: bool,
}

impl Entry {
    fn new(statistics: Arc<TableStatistics>, written: u64) -> Self {
        Self { statistics, read: Instant::now(), written, is_void: false, is_refreshing: false }
    }

    fn has_changed(&self) -> bool {
        self.written as f64 > self.statistics.rows * CHANGED_SHARE + CHANGED_ROWS
    }

    fn is_due(&self) -> bool {
        !self.is_refreshing && self.read.elapsed() > if self.has_changed() { SHORTEST_LIFE } else { LONGEST_LIFE }
    }
}

/// By the id of a table's shards.
#[derive(Default)]
pub struct StatisticsCache(Mutex<HashMap<i64, Entry>>);

impl StatisticsCache {
    pub fn forget(&self, storage: i64) {
        self.0.lock().entry(storage).and_modify(|entry| entry.is_void = true);
    }

    pub fn note_writes(&self, storage: i64, rows: u64) {
        self.0.lock().entry(storage).and_modify(|entry| {
            entry.written = entry.written.saturating_add(rows);
            // As after a load, they describe less than half of what the table may now hold.
            entry.is_void |= entry.written as f64 > entry.statistics.rows;
        });
    }
}

impl Coordinator {
    /// The table with the statistics of its shards.
    pub(super) async fn with_statistics(self: &Arc<Self>, table: &Arc<Table>) -> Result<Arc<Table>> {
        let present = self.copies.table_in(table, &self.copies.epoch());
        let Some(shards) = &present.shards else { return Ok(table.clone()) };
        let known = self.statistics.0.lock().get_mut(&shards.storage).filter(|it| !it.is_void).map(|entry| {
            if entry.is_due() {
                entry.is_refreshing = true;
                let analyzed = if entry.has_changed() { entry.written } else { 0 };
                tokio::spawn(self.clone().refresh_statistics(present.clone(), entry.statistics.clone(), analyzed));
            }
            entry.statistics.clone()
        });
        let statistics = match known {
            Some(statistics) => statistics,
            None => self.first_statistics(&present, shards).await?,
        };
        Ok(Arc::new(Table { statistics, ..(**table).clone() }))
    }

    async fn first_statistics(&self, table: &Table, shards: &Shards) -> Result<Arc<TableStatistics>> {
        let statistics = self.gather_statistics(table, shards, false).await?;
        if statistics.shards.len() == shards.placements.len() {
            let mut all = self.statistics.0.lock();
            let old = all.remove(&shards.storage).filter(Entry::has_changed);
            self.plans.monitor.note_table(shards.storage, statistics.rows, old.is_some());
            // The same count means that the shards have not analyzed themselves, so that is still to be done.
            let is_unanalyzed = old.is_some_and(|old| old.statistics.rows == statistics.rows);
            let written = if is_unanalyzed { statistics.rows as u64 / 2 } else { 0 };
            all.insert(shards.storage, Entry::new(statistics.clone(), written));
        }
        Ok(statistics)
    }

    /// `analyzed` is the number of written rows for which the shards are analyzed first, if any.
    async fn refresh_statistics(self: Arc<Self>, table: Arc<Table>, old: Arc<TableStatistics>, analyzed: u64) {
        let Some(shards) = &table.shards else { return };
        let gathered = self.gather_statistics(&table, shards, analyzed > 0).await;
        let mut all = self.statistics.0.lock();
        let is_current = |entry: &&mut Entry| !entry.is_void && Arc::ptr_eq(&entry.statistics, &old);
        let Some(entry) = all.get_mut(&shards.storage).filter(is_current) else { return };
        *entry = match gathered {
            Ok(new) if new.shards.len() == shards.placements.len() => {
                self.plans.monitor.note_table(shards.storage, new.rows, analyzed > 0);
                Entry::new(new, entry.written - analyzed)
            }
            failed => {
                tracing::debug!("{} keeps its old statistics: {:?}", table.name, failed.err());
                Entry::new(old, entry.written)
            }
        };
    }

    /// Every copy is asked, since each analyzes itself if it has grown or is told to. One of each shard is counted, and
    /// none of a shard that is down, which the query may not need.
    async fn gather_statistics(&self, table: &Table, shards: &Shards, analyze: bool) -> Result<Arc<TableStatistics>> {
        let of_shard = async |(shard, nodes): (usize, &Vec<String>)| {
            let (name, live) =
                (shards.sql_name(shard), nodes.iter().filter_map(|it| self.workers.peer(it)).collect_vec());
            let ask_all = |command: Command| {
                try_join_all(live.iter().map(move |it| self.run_on(it, vec![command.clone()], None)))
            };
            if analyze {
                ask_all((format!("ANALYZE (SKIP_LOCKED) {name}"), Vec::new())).await?;
            }
            let answers = ask_all(("SELECT shoal.fresh_statistics($1)".to_owned(), vec![name])).await?;
            let first = answers.into_iter().flatten().flatten().next();
            first.map(|first| serde_json::from_str(&first).map_err(Error::internal)).transpose()
        };
        let parts: Vec<TableStatistics> = match &shards.attachment {
            Some(_) => self.attached_statistics(table, shards).await?,
            None => {
                try_join_all(shards.placements.iter().enumerate().map(&of_shard)).await?.into_iter().flatten().collect()
            }
        };
        Ok(Arc::new(TableStatistics::merge(&parts, table.key().map(|at| &*table.columns[at].name))))
    }
}
