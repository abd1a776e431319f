//! Lets a move of some shards find a moment at which no transaction has written them.
//!
//! A transaction is inside a shard's gate from its first write of that shard to its end.

use shoal::cache::ShardId;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

#[derive(Default)]
struct State {
    inside: HashMap<ShardId, usize>,
    /// There is one move at a time.
    closed: Vec<ShardId>,
    /// The shards whose changes a worker has to log, each with that worker.
    logged: HashMap<ShardId, String>,
}

#[derive(Default)]
pub struct Gates(Arc<watch::Sender<State>>);

pub struct Entry {
    gates: Arc<watch::Sender<State>>,
    shard: ShardId,
    /// The worker that has to log this transaction's changes of the shard.
    pub logged_on: Option<String>,
}

/// Opens the gates when it is dropped.
pub struct Closed(Arc<watch::Sender<State>>);

/// Ends the logging when it is dropped.
pub struct Logging(Arc<watch::Sender<State>>);

impl Gates {
    /// A transaction that is inside one of the closed gates passes the others, since the move waits for its end.
    pub async fn enter(&self, shard: ShardId, entered: &[ShardId]) -> Entry {
        let (mut changes, mut entry) = (self.0.subscribe(), None);
        loop {
            self.0.send_if_modified(|state| {
                if !state.closed.contains(&shard) || entered.iter().any(|it| state.closed.contains(it)) {
                    *state.inside.entry(shard).or_default() += 1;
                    entry = Some(Entry { gates: self.0.clone(), shard, logged_on: state.logged.get(&shard).cloned() });
                }
                false
            });
            match entry.take() {
                Some(entry) => return entry,
                None => _ = changes.changed().await,
            }
        }
    }

    /// Keeps new writers out. None if those inside take longer than `patience`.
    pub async fn close(&self, shards: &[ShardId], patience: Duration) -> Option<Closed> {
        self.0.send_modify(|state| state.closed = shards.to_vec());
        let (closed, mut changes) = (Closed(self.0.clone()), self.0.subscribe());
        let empty = changes.wait_for(|state| !shards.iter().any(|shard| state.inside.contains_key(shard)));
        tokio::time::timeout(patience, empty).await.is_ok().then_some(closed)
    }
}

impl Closed {
    /// Opens the gates again, for transactions that have this worker log their changes.
    pub fn log_on(self, worker: &str) -> Logging {
        self.0.send_modify(|state| state.logged = state.closed.iter().map(|it| (*it, worker.to_owned())).collect());
        Logging(self.0.clone())
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.gates.send_if_modified(|state| {
            match state.inside.remove(&self.shard) {
                Some(count @ 2..) => _ = state.inside.insert(self.shard, count - 1),
                _ => return state.closed.contains(&self.shard),
            }
            false
        });
    }
}

impl Drop for Closed {
    fn drop(&mut self) {
        self.0.send_modify(|state| state.closed.clear());
    }
}

impl Drop for Logging {
    fn drop(&mut self) {
        self.0.send_modify(|state| state.logged.clear());
    }
}
