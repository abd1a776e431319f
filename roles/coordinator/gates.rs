//! Keeps queries from starting on a table while a load of it is committed on some workers and not yet on others.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

/// A query may be waiting for the load in turn, behind a lock on a shard that no one server sees.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Gate {
    lock: Arc<RwLock<()>>,
    last_load: Mutex<Option<Instant>>,
}

/// By the id of a table's shards.
#[derive(Default)]
pub struct Gates(Mutex<HashMap<i64, Arc<Gate>>>);

/// Holds off commits while it lives.
#[derive(Default)]
pub struct Passage {
    guards: Vec<OwnedRwLockReadGuard<()>>,
    /// When a load of any of the tables was last committed.
    pub last_load: Option<Instant>,
}

impl Gates {
    fn of(&self, storage: i64) -> Arc<Gate> {
        self.0.lock().entry(storage).or_default().clone()
    }

    /// The order of the set keeps two queries from waiting for each other behind commits.
    pub async fn pass(&self, storages: BTreeSet<i64>) -> Passage {
        let mut passage = Passage::default();
        for gate in storages.into_iter().map(|storage| self.of(storage)) {
            passage.guards.push(gate.lock.clone().read_owned().await);
            passage.last_load = passage.last_load.max(*gate.last_load.lock());
        }
        passage
    }

    pub async fn closed_for<T>(&self, storage: i64, commit: impl Future<Output = T>) -> T {
        let gate = self.of(storage);
        let _closed = tokio::time::timeout(LONGEST_WAIT, gate.lock.write()).await;
        let outcome = commit.await;
        *gate.last_load.lock() = Some(Instant::now());
        outcome
    }

    pub fn forget_all_but(&self, in_use: &HashSet<i64>) {
        self.0.lock().retain(|storage, gate| in_use.contains(storage) || Arc::strong_count(&gate.lock) > 1);
    }
}
