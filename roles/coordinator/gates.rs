//! Keeps queries from starting on a table while a load of it is committed on some workers and not yet on others.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

/// When a load was last committed.
type LastLoad = Option<Instant>;

/// By the id of a table's shards.
#[derive(Default)]
pub struct Gates(Mutex<HashMap<i64, Arc<RwLock<LastLoad>>>>);

/// Holds off commits while it lives.
pub struct Passage(Vec<OwnedRwLockReadGuard<LastLoad>>);

impl Passage {
    pub fn last_load(&self) -> LastLoad {
        self.0.iter().filter_map(|guard| **guard).max()
    }
}

impl Gates {
    fn of(&self, storage: i64) -> Arc<RwLock<LastLoad>> {
        self.0.lock().entry(storage).or_default().clone()
    }

    /// The order of the set keeps two queries from waiting for each other behind commits.
    pub async fn pass(&self, storages: BTreeSet<i64>) -> Passage {
        let mut guards = Vec::new();
        for storage in storages {
            guards.push(self.of(storage).read_owned().await);
        }
        Passage(guards)
    }

    pub async fn closed_for<T>(&self, storage: i64, commit: impl Future<Output = T>) -> T {
        let mut last_load = self.of(storage).write_owned().await;
        let outcome = commit.await;
        *last_load = Some(Instant::now());
        outcome
    }

    pub fn forget_all_but(&self, in_use: &HashSet<i64>) {
        self.0.lock().retain(|storage, gate| in_use.contains(storage) || Arc::strong_count(gate) > 1);
    }
}
