//! Finds deadlocks that no one server can see, because their waits are on several.
//!
//! As in PostgreSQL, a statement that has waited for a while looks for a circle through itself, and gives up if so.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use futures::future::join_all;
use itertools::Itertools;
use shoal::Error;
use shoal::error::state;
use shoal::flow::protocol::{Owner, Request};
use tokio::time::{sleep, timeout};

use super::Coordinator;

/// PostgreSQL's default `deadlock_timeout`. A circle within one server is found there first.
const INTERVAL: Duration = Duration::from_millis(1100);
/// How long the waits are taken to stay the same, and a victim to keep its locks.
const FRESH: Duration = Duration::from_millis(300);

type Waits = Vec<(Owner, Owner)>;

#[derive(Default)]
struct Findings {
    waits: Option<(Instant, Waits)>,
    victims: HashMap<Owner, Instant>,
}

#[derive(Default)]
pub struct Deadlocks(tokio::sync::Mutex<Findings>);

fn is_in_circle(owner: Owner, waits: &Waits, victims: &HashMap<Owner, Instant>) -> bool {
    let awaited = waits.iter().copied().filter(|(_, holder)| !victims.contains_key(holder)).into_group_map();
    let (mut reached, mut next) = (HashSet::new(), vec![owner]);
    while let Some(waiter) = next.pop() {
        next.extend(awaited.get(&waiter).into_iter().flatten().filter(|holder| reached.insert(**holder)));
    }
    reached.contains(&owner)
}

impl Coordinator {
    async fn waits(&self) -> Waits {
        let workers = self.workers.up();
        let on_workers = workers.iter().map(|worker| timeout(INTERVAL, self.ask::<Waits>(worker, &Request::Waits)));
        let (on_workers, in_catalog) = tokio::join!(join_all(on_workers), self.engine.branches.control.lock_waits());
        // A session may wait for a moment behind its own earlier transaction.
        let all = on_workers.into_iter().flatten().chain([in_catalog]).flatten().flatten();
        all.filter(|(waiter, holder)| waiter != holder).collect()
    }

    /// Resolves if this session has to give up its statement.
    pub(super) async fn deadlock_of(&self, owner: Owner) -> Error {
        loop {
            sleep(INTERVAL).await;
            let Findings { waits, victims } = &mut *self.deadlocks.0.lock().await;
            victims.retain(|_, since| since.elapsed() < FRESH);
            let (_, known) = match waits.take().filter(|(since, _)| since.elapsed() < FRESH) {
                Some(known) => waits.insert(known),
                None => waits.insert((Instant::now(), self.waits().await)),
            };
            // The servers are not asked at one moment, so only a circle that is still there counts.
            if is_in_circle(owner, known, victims) && is_in_circle(owner, &self.waits().await, victims) {
                victims.insert(owner, Instant::now());
                return Error::new(state::DEADLOCK_DETECTED, "deadlock detected")
                    .with_field(b'D', "Transactions wait for each other on different nodes.");
            }
        }
    }
}
