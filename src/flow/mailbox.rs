//! Where a query's outputs and filters meet their readers on one node. Either may come first, even before the query.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::filter::JoinFilter;
use super::outbox::Outbox;
use super::protocol::{AttemptId, FilterPart, QueryKey};
use crate::plan::assignment::{Assignment, AssignmentId};

/// How long what has arrived waits for a query that does not start.
const PATIENCE: Duration = Duration::from_secs(60);
const REMEMBERED_QUERIES: NonZeroUsize = NonZeroUsize::new(10_000).expect("not zero");

#[derive(Default)]
pub struct Mailbox {
    outboxes: Mutex<HashMap<AttemptId, Arc<Outbox>>>,
    filters: Mutex<HashMap<FilterPart, Arc<SetOnce<Arc<JoinFilter>>>>>,
    assignments: Mutex<HashMap<AssignmentId, Arc<SetOnce<Arc<Assignment>>>>>,
    /// For each attempt, how much of its output has gone to readers on other nodes.
    pub bytes_sent: Mutex<HashMap<AttemptId, u64>>,
}

impl Mailbox {
    pub fn outbox(&self, attempt: AttemptId) -> Arc<Outbox> {
        self.outboxes.lock().entry(attempt).or_default().clone()
    }

    pub fn assignment(&self, id: AssignmentId) -> Arc<SetOnce<Arc<Assignment>>> {
        self.assignments.lock().entry(id).or_default().clone()
    }

    pub fn dismiss(&self, cancelled: &HashSet<AttemptId>) {
        self.outboxes.lock().values().for_each(|outbox| outbox.dismiss(cancelled));
    }

    /// Any attempt's filter serves for all of that task's, so the first one stays.
    pub fn post(&self, part: FilterPart, filter: Arc<JoinFilter>) {
        _ = self.filters.lock().entry(part).or_default().set(filter);
    }

    pub async fn filter(&self, part: FilterPart) -> Arc<JoinFilter> {
        let slot = self.filters.lock().entry(part).or_default().clone();
        slot.wait().await.clone()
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
        let is_over = |key: &QueryKey, open: &mut Open| {
            *key == query || open.waiting_since.is_some_and(|since| since.elapsed() > PATIENCE)
        };
        for (key, open) in self.open.extract_if(is_over) {
            open.mailbox.outboxes.lock().drain().for_each(|(_, outbox)| outbox.cancel());
            self.closed.put(key, ());
        }
    }
}
