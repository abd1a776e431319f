//! The workers' side of a two-phase commit, and when each set of shards was last committed to.
//!
//! The catalog's own commit is the decision: a prepared write is committed exactly if its row in `shoal.writes` is.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use parking_lot::Mutex;
use shoal::flow::protocol::{Request, WriteStep};
use shoal::{Error, Result};

use super::Coordinator;
use super::branch::Branch;

/// How long a worker may hold up all readers with its part of a commit.
pub const COMMIT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
pub struct LastCommit {
    pub any: Option<Instant>,
    /// Of one that has moved rows from one shard to another.
    pub moving: Option<Instant>,
}

#[derive(Default)]
pub struct Commits {
    /// The writes whose own sessions will resolve them.
    attended: Mutex<HashSet<i64>>,
    last: Mutex<HashMap<i64, LastCommit>>,
    /// Serializable transactions are checked and committed one at a time.
    pub serial: Arc<tokio::sync::Mutex<()>>,
}

impl Commits {
    pub fn is_attended(&self, write: i64) -> bool {
        self.attended.lock().contains(&write)
    }

    pub fn last(&self, storage: i64) -> LastCommit {
        self.last.lock().get(&storage).copied().unwrap_or_default()
    }

    pub fn note(&self, storage: i64, has_moved_rows: bool) {
        let (mut all, now) = (self.last.lock(), Some(Instant::now()));
        let last = all.entry(storage).or_default();
        *last = LastCommit { any: now, moving: if has_moved_rows { now } else { last.moving } };
    }

    pub fn tidy(&self, is_in_use: impl Fn(i64) -> bool) {
        self.last.lock().retain(|storage, _| is_in_use(*storage));
    }
}

/// A transaction's branches from their preparation on. If it is dropped unresolved, the outcome is not known, and
/// its workers stay down until they have learnt it from the catalog.
pub struct Write {
    coordinator: Arc<Coordinator>,
    id: i64,
    /// Each with whether its part survives a crash.
    unresolved: Vec<(String, bool)>,
}

impl Write {
    pub fn new(coordinator: Arc<Coordinator>, id: i64) -> Self {
        coordinator.commits.attended.lock().insert(id);
        Self { coordinator, id, unresolved: Vec::new() }
    }

    pub async fn prepare(&mut self, branches: &[Branch]) -> Result<()> {
        self.unresolved = branches.iter().map(|branch| (branch.worker.name.clone(), true)).collect();
        let answers = join_all(branches.iter().map(|branch| branch.send(WriteStep::Prepare(self.id)).all())).await;
        for ((_, is_durable), answer) in self.unresolved.iter_mut().zip(answers) {
            *is_durable = answer?.count == Some(1);
        }
        Ok(())
    }

    /// Tells the workers what the catalog has decided.
    pub async fn resolve(mut self, commit: bool) -> Result<()> {
        let (coordinator, request) = (&self.coordinator, Request::Resolve { id: self.id, commit });
        let tell = async |(name, _): &(String, bool)| {
            let worker = coordinator.workers.last_known(name)?;
            tokio::time::timeout(COMMIT_PATIENCE, coordinator.ask::<bool>(&worker, &request)).await.ok()?.ok()
        };
        let answers = join_all(self.unresolved.iter().map(&tell)).await;
        let mut outcome = Ok(());
        // What is left of a write that is rolled back shows in no query, and is swept up later.
        for ((name, is_durable), answer) in std::mem::take(&mut self.unresolved).into_iter().zip(answers) {
            if commit && answer != Some(true) && !is_durable {
                let hint = "Set max_prepared_transactions on the workers' databases, so that a write survives a crash.";
                let message = format!("the rows for {name} may be lost, while the rest are committed");
                outcome = Err(Error::connection(message).with_hint(hint));
            }
            if commit && answer.is_none() {
                self.unresolved.push((name, is_durable));
            }
        }
        outcome
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        self.unresolved.iter().for_each(|(name, _)| self.coordinator.workers.readmit(name));
        self.coordinator.commits.attended.lock().remove(&self.id);
    }
}
