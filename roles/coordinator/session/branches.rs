//! A transaction's work on the workers: its branches, and the savepoints that they share with the catalog.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{join_all, try_join_all};
use itertools::Itertools;
use shoal::cache::ShardId;
use shoal::catalog::{Table, shard_schema};
use shoal::database::postgres::pool::Environment;
use shoal::flow::protocol::{BranchStart, Reply, WriteStep};
use shoal::net::Peer;
use shoal::types::quoting::array_literal;
use shoal::{Error, Result};

use super::super::branch::{Branch, adopting};
use super::super::cut::Cut;
use super::super::definitions::outdated_snapshot;
use super::super::gates::Entry;
use super::Session;
use super::context::Context;

/// How long a rollback waits for the workers to free its locks. They do that anyway.
const ROLLBACK_PATIENCE: Duration = Duration::from_secs(1);

struct Open {
    branch: Branch,
    /// How many of the transaction's savepoints it has. It has done nothing since the next one.
    savepoints: usize,
    /// How many of the transaction's `SET CONSTRAINTS` it has had.
    timings: usize,
    /// None if a rollback has made that unsure.
    environment: Option<Environment>,
}

/// What a transaction has done to one set of shards.
#[derive(Default)]
pub struct Written {
    pub rows: u64,
    /// Its shards are locked against all others, or hold nothing that others could see.
    pub is_redefined: bool,
    pub has_moved_rows: bool,
}

#[derive(Default)]
pub struct Work {
    open: BTreeMap<String, Open>,
    savepoints: Vec<String>,
    /// Each `SET CONSTRAINTS`, with the number of savepoints before it.
    timings: Vec<(usize, WriteStep)>,
    gates: HashMap<ShardId, Entry>,
    pub written: HashMap<i64, Written>,
    /// The sets of shards that it has looked at.
    pub read: HashSet<i64>,
    /// What it sees throughout, above `READ COMMITTED`.
    pub cut: Option<Arc<Cut>>,
    /// Its first statement has come, so its isolation level is settled.
    pub has_begun: bool,
    pub is_serializable: bool,
    /// Of the present statement, once it has one.
    pub query_id: Option<i64>,
}

impl Work {
    pub fn has_branches(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn branches(&self) -> impl Iterator<Item = &Branch> {
        self.open.values().map(|open| &open.branch)
    }

    /// The branch on a worker, if there is one, ready for a step under these settings.
    pub fn branch_on(&mut self, worker: &str, environment: &Environment) -> Option<Branch> {
        let open = self.open.get_mut(worker)?;
        open.branch.query_id = self.query_id;
        for number in std::mem::replace(&mut open.savepoints, self.savepoints.len())..=self.savepoints.len() {
            while let Some((_, timing)) = self.timings.get(open.timings).filter(|(after, _)| *after <= number) {
                open.branch.send(timing.clone());
                open.timings += 1;
            }
            if number < self.savepoints.len() {
                open.branch.send(WriteStep::Control(format!("SAVEPOINT s{number}")));
            }
        }
        if open.environment.replace(environment.clone()).is_none_or(|known| known != *environment) {
            open.branch.send(adopting(environment));
        }
        Some(open.branch.clone())
    }

    pub fn save(&mut self, name: String) {
        self.savepoints.push(name);
    }

    /// A savepoint that is not known is from before all of this work.
    fn position_of(&self, name: &str) -> Option<usize> {
        self.savepoints.iter().rposition(|known| known == name)
    }

    pub fn release(&mut self, name: &str) {
        let kept = self.position_of(name).unwrap_or(0);
        self.savepoints.truncate(kept);
        self.timings.iter_mut().for_each(|(after, _)| *after = kept.min(*after));
        for open in self.open.values_mut().filter(|open| open.savepoints > kept) {
            open.branch.send(WriteStep::Control(format!("RELEASE s{kept}")));
            open.savepoints = kept;
        }
    }

    pub async fn roll_back_to(&mut self, name: &str) {
        self.undo(self.position_of(name)).await;
    }

    /// After an error PostgreSQL undoes, and unlocks, everything since the last savepoint.
    pub async fn abort(&mut self) {
        self.undo(self.savepoints.len().checked_sub(1)).await;
    }

    /// Undoes everything since the savepoint at this position, or since the start.
    pub async fn undo(&mut self, savepoint: Option<usize>) {
        let kept = savepoint.map_or(0, |at| at + 1);
        let command = savepoint.map_or("ROLLBACK".into(), |at| format!("ROLLBACK TO s{at}"));
        self.savepoints.truncate(kept);
        self.timings.retain(|(after, _)| *after < kept);
        self.open.values_mut().for_each(|open| open.timings = open.timings.min(self.timings.len()));
        let undone = self.open.values_mut().filter(|open| open.savepoints >= kept).map(|open| {
            (open.savepoints, open.environment) = (kept, None);
            open.branch.send(WriteStep::Interrupt);
            open.branch.send(WriteStep::Control(command.clone())).all()
        });
        _ = tokio::time::timeout(ROLLBACK_PATIENCE, join_all(undone)).await;
        if savepoint.is_none() {
            (self.open, self.gates, self.written) = Default::default();
        }
    }
}

impl Session {
    /// The branches in which a shard is to be written: first the one that decides, then those that follow it.
    pub(super) async fn copies_of(&mut self, table: &Table, shard: usize) -> Result<Vec<Branch>> {
        let (coordinator, shards, context) =
            (self.coordinator.clone(), table.own_shards()?, self.known_context().await?);
        shards.check_writable()?;
        let id = (shards.storage, shard);
        if !self.transaction.work.gates.contains_key(&id) {
            let entered = self.transaction.work.gates.keys().copied().collect_vec();
            let entry = self.interruptible(coordinator.gates.enter(id, &entered).map(Ok)).await?;
            self.transaction.work.gates.insert(id, entry);
        }
        // The session may have seen a commit, by waiting for its locks, that has yet to reach this shard.
        self.await_commits().await?;
        let workers = self.interruptible(coordinator.writable_copies(shards, shard)).await?;
        let cut = self.kept_cut(&context).await?;
        if let Some(cut) = &cut {
            let holders = coordinator.copies.holders(shards, shard, &cut.epoch);
            if !workers.iter().all(|worker| holders.contains(&worker.name) && cut.workers.contains(worker)) {
                return Err(outdated_snapshot());
            }
        }
        self.transaction.work.written.entry(shards.storage).or_default();
        let mut branches = Vec::new();
        for worker in workers {
            branches.push(self.branch_for(worker, &context).await?);
        }
        let work = &self.transaction.work;
        // It is said before each write, since a rollback to a savepoint may have undone it.
        if let Some(source) = branches.iter().find(|it| Some(&it.worker.name) == work.gates[&id].logged_on.as_ref()) {
            let logged = work.gates.iter().filter(|(_, entry)| entry.logged_on == work.gates[&id].logged_on);
            let schemas = logged.map(|((storage, shard), _)| shard_schema(*storage, *shard)).join(" ");
            source.send(WriteStep::run("SELECT set_config('shoal.logging', $1, true)", vec![schemas]));
        }
        Ok(branches)
    }

    /// The transaction's branch on a worker, which is opened if need be.
    pub(super) async fn branch_for(&mut self, worker: Peer, context: &Context) -> Result<Branch> {
        let (cut, name, environment) = (self.kept_cut(context).await?, worker.name.clone(), context.environment());
        let (owner, work) = (self.catalog.canceller.backend(), &mut self.transaction.work);
        work.is_serializable = context.is_serializable();
        work.open.entry(name.clone()).or_insert_with(|| {
            let snapshot = cut.as_ref().and_then(|cut| cut.snapshots.get(&name).copied());
            let start = BranchStart { id: rand::random(), owner, environment: environment.clone(), snapshot };
            let branch = Branch::open(&self.coordinator.engine, worker, start);
            Open { branch, savepoints: 0, timings: 0, environment: Some(environment.clone()) }
        });
        work.branch_on(&name, &environment).ok_or_else(|| Error::internal("a branch was not opened"))
    }

    /// Has the open branches and all later ones check these constraints, or all, at once or at the commit.
    pub(super) async fn set_constraints(&mut self, names: &[String], defers: bool) -> Result<()> {
        let names = array_literal(names.iter().map(|name| Some(&**name)));
        let timing = WriteStep::run("SELECT shoal.set_constraints($1, $2)", vec![names, defers.to_string()]);
        let (environment, work) = (self.known_context().await?.environment(), &mut self.transaction.work);
        let workers = work.open.keys().cloned().collect_vec();
        let branches = workers.iter().filter_map(|worker| work.branch_on(worker, &environment));
        let checks = branches.map(|branch| branch.send(timing.clone()).all()).collect_vec();
        work.timings.push((work.savepoints.len(), timing));
        work.open.values_mut().for_each(|open| open.timings += 1);
        self.interruptible(try_join_all(checks)).await.map(drop)
    }

    /// Takes each step on all copies of its shard. Gives the answers of the copies that decide.
    pub(super) async fn on_all_copies(&mut self, table: &Table, steps: Vec<(usize, WriteStep)>) -> Result<Vec<Reply>> {
        let mut copies = Vec::new();
        for (shard, _) in &steps {
            copies.push(self.copies_of(table, *shard).await?);
        }
        let coordinator = self.coordinator.clone();
        let placed = || copies.iter().zip(&steps).map(|(copies, (_, step))| (copies, step));
        // Two writers meet on the first copy, and so never wait for each other on different ones.
        self.interruptible(async {
            let replies = try_join_all(placed().map(|(copies, step)| copies[0].send(step.clone()).all())).await?;
            if copies.iter().any(|copies| copies.len() > 1) {
                coordinator.barrier.settled().await;
                let others = placed().flat_map(|(copies, step)| copies[1..].iter().map(|it| it.send(step.clone())));
                try_join_all(others.map(|replies| replies.all()).collect::<Vec<_>>()).await?;
            }
            Ok(replies)
        })
        .await
    }

    /// The record of what the transaction has done to a table.
    pub(super) fn written(&mut self, table: &Table) -> Result<&mut Written> {
        Ok(self.transaction.work.written.entry(table.own_shards()?.storage).or_default())
    }
}
