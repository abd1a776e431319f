//! Where a query's streams and filters meet their readers on one node. Either may come first.

use std::collections::HashMap;
use std::hash::Hash;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{SetOnce, oneshot};

use super::filter::JoinFilter;
use super::protocol::QueryKey;
use super::spool::Spool;
use crate::native::Batches;
use crate::plan::{FilterId, NodeIndex, StageId};

/// How long what has arrived waits for a query that does not start.
const PATIENCE: Duration = Duration::from_secs(60);
const REMEMBERED_QUERIES: NonZeroUsize = NonZeroUsize::new(10_000).expect("not zero");

/// Values that are set once, and read by many.
pub struct Board<K, V>(Mutex<HashMap<K, Arc<SetOnce<Arc<V>>>>>);

impl<K, V> Default for Board<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Board<K, V> {
    fn slot(&self, key: K) -> Arc<SetOnce<Arc<V>>> {
        self.0.lock().entry(key).or_default().clone()
    }

    pub fn post(&self, key: K, value: V) {
        _ = self.slot(key).set(Arc::new(value));
    }

    pub async fn wait(&self, key: K) -> Arc<V> {
        self.slot(key).wait().await.clone()
    }
}

type Ends = (Option<oneshot::Sender<Batches>>, Option<oneshot::Receiver<Batches>>);

#[derive(Default)]
pub struct Mailbox {
    streams: Mutex<HashMap<(StageId, NodeIndex), Ends>>,
    pub filters: Board<(FilterId, NodeIndex), JoinFilter>,
    pub kept: Board<StageId, Spool>,
}

impl Mailbox {
    fn with_ends<T>(&self, stage: StageId, sender: NodeIndex, take: impl FnOnce(&mut Ends) -> T) -> T {
        let fresh = || {
            let (deliver, expect) = oneshot::channel();
            (Some(deliver), Some(expect))
        };
        take(self.streams.lock().entry((stage, sender)).or_insert_with(fresh))
    }

    /// A stream whose reader is gone is dropped, which tells its sender to stop.
    pub fn deliver(&self, stage: StageId, sender: NodeIndex, rows: Batches) {
        if let Some(deliver) = self.with_ends(stage, sender, |ends| ends.0.take()) {
            _ = deliver.send(rows);
        }
    }

    pub fn expect(&self, stage: StageId, sender: NodeIndex) -> Option<oneshot::Receiver<Batches>> {
        self.with_ends(stage, sender, |ends| ends.1.take())
    }
}

struct Open {
    mailbox: Arc<Mailbox>,
    /// None once the query has started here.
    waiting_since: Option<Instant>,
}

pub struct Mailboxes {
    open: HashMap<QueryKey, Open>,
    closed: LruCache<QueryKey, ()>,
}

impl Default for Mailboxes {
    fn default() -> Self {
        Self { open: HashMap::new(), closed: LruCache::new(REMEMBERED_QUERIES) }
    }
}

impl Mailboxes {
    /// None for a query that has ended.
    pub fn get(&mut self, query: QueryKey, starts: bool) -> Option<Arc<Mailbox>> {
        if self.closed.contains(&query) {
            return None;
        }
        let open = self
            .open
            .entry(query)
            .or_insert_with(|| Open { mailbox: Arc::default(), waiting_since: Some(Instant::now()) });
        open.waiting_since = open.waiting_since.filter(|_| !starts);
        Some(open.mailbox.clone())
    }

    pub fn close(&mut self, query: QueryKey) {
        let orphans =
            self.open.extract_if(|_, open| open.waiting_since.is_some_and(|since| since.elapsed() > PATIENCE));
        orphans.map(|(key, _)| key).chain([query]).for_each(|key| _ = self.closed.put(key, ()));
        self.open.remove(&query);
    }
}
