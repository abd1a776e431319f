//! A query that needs one shard of each of its tables goes to one worker as one statement, without a dataflow.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use itertools::Itertools;
use shoal::Result;
use shoal::catalog::Table;
use shoal::database::postgres::generate::{InputForm, Leaves, Placeholders, generate};
use shoal::flow::protocol::{Lookup, WriteStep};
use shoal::native::spool::Spool;
use shoal::net::Peer;
use shoal::place::attached::routable;
use shoal::place::cached::fills_cache;
use shoal::place::price::joins_many_groups;
use shoal::plan::settings::Settings;
use shoal::plan::{KeyFilter, Plan, Query, Scan, kinds_of};
use shoal::types::Kind;
use shoal::types::binary::RowDecoder;

use super::super::copies::Epoch;
use super::super::databases::{Databases, holders};
use super::check::Checked;
use super::cursor::Cursor;
use super::{Coordinator, Session};

/// After this long, the next replica is asked as well.
const STRAGGLING: Duration = Duration::from_millis(1500);

/// Leaves that read one shard of each table: its only wanted one, or else this one.
pub struct OneShard(pub usize);

impl Leaves for OneShard {
    fn tables(&self, scan: &Scan) -> Vec<(usize, String)> {
        let shard = only_shard(scan).unwrap_or(self.0);
        scan.table.shards.iter().filter(|_| scan.wants(shard)).map(|all| (shard, all.sql_name(shard))).collect()
    }

    fn key_filter(&self, _: &Scan, _: usize, _: &KeyFilter, _: &str) -> Option<String> {
        None
    }

    fn input(&self, index: usize) -> InputForm {
        Placeholders.input(index)
    }
}

fn only_shard(scan: &Scan) -> Option<usize> {
    match (scan.table.shards.as_ref()?.placements.len(), scan.wanted.as_deref()) {
        (_, Some([shard])) => Some(*shard),
        (1, _) | (_, Some([])) => Some(0),
        _ => None,
    }
}

/// The plan of a whole query, whose columns are the client's.
pub fn whole(query: &Query) -> Plan {
    query.root.clone().project(query.output.iter().map(|column| column.passed()).collect())
}

pub struct Route {
    plan: Plan,
}

impl Route {
    pub fn of(query: &Query, checked: &Checked, databases: &Databases) -> Option<Self> {
        let (scans, style) = (query.root.scans(), checked.context.style());
        let fits = query.shared.is_empty() && !scans.is_empty() && scans.iter().all(|scan| only_shard(scan).is_some());
        let plan = (fits && style.is_exact()).then(|| whole(query))?;
        let attached = scans.iter().filter(|scan| scan.table.is_attached()).flat_map(|scan| holders(&scan.table));
        Some(Self { plan: routable(plan, &databases.fit(attached))? })
    }

    /// Only a dataflow reads the cache, and has join filters.
    pub fn suits(&self, settings: &Settings) -> bool {
        settings.pushdown && !fills_cache(&self.plan, settings) && !joins_many_groups(&self.plan)
    }

    fn attached(&self) -> Vec<Arc<Table>> {
        self.plan.scans().into_iter().map(|scan| &scan.table).filter(|table| table.is_attached()).cloned().collect()
    }

    /// The workers that have all of its shards, the one whose turn it is first.
    pub fn workers(&self, coordinator: &Coordinator, epoch: &Epoch) -> Vec<Peer> {
        let holders =
            self.plan.scans().into_iter().filter_map(|scan| {
                Some(coordinator.copies.holders(scan.table.shards.as_ref()?, only_shard(scan)?, epoch))
            });
        let common = holders.reduce(|all, more| all.into_iter().filter(|it| more.contains(it)).collect());
        let mut workers = common.iter().flatten().filter_map(|node| coordinator.workers.peer(node)).collect_vec();
        // A standby may lag, so the copies of an attached table do not take turns.
        let turn = if self.attached().is_empty() { rand::random_range(0..workers.len().max(1)) } else { 0 };
        workers.rotate_left(turn);
        workers
    }

    pub fn explain(&self, workers: &[Peer]) -> Vec<String> {
        let shards = self.plan.scans().into_iter().filter_map(|scan| {
            let count = scan.table.shards.as_ref()?.placements.len();
            Some(format!("{} of {count} shards of {}", usize::from(scan.wants(only_shard(scan)?)), scan.table.name))
        });
        let names = workers.iter().map(|worker| &worker.name).sorted().join(" or ");
        let sql = generate(&self.plan, &Placeholders);
        vec![format!("Routed straight to {names}"), format!("  Pushdown to {}: {sql}", shards.unique().join(", "))]
    }
}

/// Asks one worker after the other. None if the rows are too many, or no worker is left.
async fn look_up(
    coordinator: &Coordinator,
    mut asks: impl Iterator<Item = (Peer, Lookup)>,
) -> Result<Option<Vec<Bytes>>> {
    let ask = async |(worker, lookup): (Peer, Lookup)| coordinator.look_up(&worker, lookup).await;
    let mut asked = FuturesUnordered::new();
    loop {
        let next = asks.next();
        // An application's primary is not to repeat every long query of its standby.
        let patience =
            if next.as_ref().is_some_and(|(_, it)| !it.attached.is_empty()) { Duration::MAX } else { STRAGGLING };
        asked.extend(next.map(&ask));
        match tokio::time::timeout(patience, asked.next()).await {
            Ok(Some(Err(error))) if error.is_retryable() => {}
            // A dataflow is tried again after a conflict.
            Ok(Some(Err(error))) if error.is_conflict() => return Ok(None),
            Ok(answer) => return answer.unwrap_or(Ok(None)),
            Err(_) => {}
        }
    }
}

impl Session {
    pub(super) fn spool_of(&self, rows: &[Bytes], kinds: Vec<Kind>) -> Result<Spool> {
        let (mut spool, mut decoder) = (self.coordinator.engine.spool(), RowDecoder::new(kinds));
        for (at, row) in rows.iter().enumerate() {
            decoder.push(row)?;
            if decoder.is_full() || at + 1 == rows.len() {
                decoder.take()?.into_iter().try_for_each(|batch| spool.push(batch))?;
            }
        }
        Ok(spool)
    }

    /// None if the query needs a dataflow after all.
    pub(super) async fn run_routed(
        &mut self,
        route: &Route,
        checked: &Checked,
        query_id: i64,
    ) -> Result<Option<Cursor>> {
        let (coordinator, environment) = (self.coordinator.clone(), checked.context.environment());
        let (sql, cut) = (generate(&route.plan, &OneShard(0)), self.kept_cut(&checked.context).await?);
        // Whoever has seen a commit on one worker must find it on all.
        self.await_commits().await?;
        let epoch = cut.as_ref().map_or_else(|| coordinator.copies.epoch(), |cut| cut.epoch.clone());
        let mut workers = route.workers(&coordinator, &epoch);
        workers.retain(|worker| cut.as_ref().is_none_or(|cut| cut.workers.contains(worker)));

        let work = &mut self.transaction.work;
        let is_written =
            |scan: &&Scan| scan.table.shards.as_ref().is_some_and(|it| work.written.contains_key(&it.storage));
        let reads_own_writes = route.plan.scans().iter().any(is_written);
        let rows =
            match workers.iter().filter(|_| reads_own_writes).find_map(|it| work.branch_on(&it.name, &environment)) {
                Some(branch) => {
                    Some(self.interruptible(branch.send(WriteStep::run(sql, Vec::new())).all()).await?.rows)
                }
                None => {
                    let ask = |worker: Peer| {
                        let snapshot = cut.as_ref().and_then(|cut| cut.snapshots.get(&worker.name).copied());
                        (
                            worker,
                            Lookup {
                                query_id: Some(query_id),
                                sql: sql.clone(),
                                environment: environment.clone(),
                                snapshot,
                                attached: route.attached(),
                            },
                        )
                    };
                    self.interruptible(look_up(&coordinator, workers.into_iter().map(ask))).await?
                }
            };
        let columns = route.plan.columns();
        let rows = rows.map(|rows| self.spool_of(&rows, kinds_of(&columns))).transpose()?;
        Ok(rows.map(|rows| Cursor::finished(checked, &columns, rows)))
    }
}
