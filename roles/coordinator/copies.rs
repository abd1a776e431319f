//! Which workers have a good copy of each shard, now and for the queries that are still running.
//!
//! The catalog stores that, but a description read from it may be older or newer than a query's snapshots. So every
//! change also starts a new *epoch* here, and a query uses the copies of the epoch that its snapshots were taken in.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use shoal::Result;
use shoal::catalog::{Shards, Table};
use shoal::net::Peer;

use super::Coordinator;

type Placements = Vec<Vec<String>>;
/// A set of shards, a number among them, and a worker.
type ShardCopy = (i64, usize, String);

/// The copies of an epoch stay in place while it is held.
#[derive(Clone, Default, PartialEq)]
pub struct Epoch(Arc<u64>);

#[derive(Default)]
struct State {
    epoch: Epoch,
    past: Vec<Weak<u64>>,
    /// For each set of shards that has changed, its copies from each of some epochs on.
    history: HashMap<i64, Vec<(u64, Placements)>>,
    reserved: HashSet<ShardCopy>,
}

impl State {
    fn placements(&self, storage: i64, epoch: u64) -> Option<&Placements> {
        self.history.get(&storage)?.iter().rfind(|(since, _)| *since <= epoch).map(|(_, placements)| placements)
    }
}

#[derive(Default)]
pub struct Copies {
    state: Arc<Mutex<State>>,
    /// Held from the look at a shard's copies to the end of their change.
    pub changing: tokio::sync::Mutex<()>,
}

pub struct Reservation(Arc<Mutex<State>>, ShardCopy);

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.lock().reserved.remove(&self.1);
    }
}

impl Copies {
    pub fn epoch(&self) -> Epoch {
        self.state.lock().epoch.clone()
    }

    pub fn holders(&self, shards: &Shards, shard: usize, epoch: &Epoch) -> Vec<String> {
        self.state.lock().placements(shards.storage, *epoch.0).unwrap_or(&shards.placements)[shard].clone()
    }

    /// The table with the copies of an epoch.
    pub fn table_in(&self, table: &Arc<Table>, epoch: &Epoch) -> Arc<Table> {
        let state = self.state.lock();
        let changed = table.shards.as_ref().and_then(|it| Some((it, state.placements(it.storage, *epoch.0)?.clone())));
        changed.map_or(table.clone(), |(shards, placements)| {
            Arc::new(Table { shards: Some(Shards { placements, ..shards.clone() }), ..(**table).clone() })
        })
    }

    /// To be called before the catalog learns of a change, so that no description with it is taken for an old one.
    pub fn remember(&self, storage: i64, placements: &Placements) {
        self.state.lock().history.entry(storage).or_insert_with(|| vec![(0, placements.clone())]);
    }

    /// Starts an epoch in which these shards, of sets that are remembered, have these holders.
    pub fn change(&self, changes: impl IntoIterator<Item = (i64, usize, Vec<String>)>) {
        let mut state = self.state.lock();
        let number = *state.epoch.0 + 1;
        let ended = std::mem::replace(&mut state.epoch, Epoch(Arc::new(number)));
        state.past.push(Arc::downgrade(&ended.0));
        for (storage, shard, holders) in changes {
            let Some(versions) = state.history.get_mut(&storage) else { continue };
            let mut placements = versions[versions.len() - 1].1.clone();
            placements[shard] = holders;
            versions.push((number, placements));
        }
    }

    /// The sole right to make or to drop a copy that the catalog does not count as good. None while somebody else
    /// has that, or this or any epoch that is still held counts on the copy.
    pub fn reserve(&self, storage: i64, shard: usize, node: &str) -> Option<Reservation> {
        let (mut state, copy) = (self.state.lock(), (storage, shard, node.to_owned()));
        let mut held = state.past.iter().filter_map(Weak::upgrade).map(|epoch| *epoch).chain([*state.epoch.0]);
        let is_needed =
            held.any(|epoch| state.placements(storage, epoch).is_some_and(|it| it[shard].contains(&copy.2)));
        (!is_needed && state.reserved.insert(copy.clone())).then(|| Reservation(self.state.clone(), copy))
    }

    /// Forgets what nobody can ask about any more.
    pub fn tidy(&self, is_in_use: impl Fn(i64) -> bool) {
        let State { epoch, past, history, .. } = &mut *self.state.lock();
        past.retain(|epoch| epoch.strong_count() > 0);
        let oldest = past.iter().find_map(Weak::upgrade).map_or(*epoch.0, |oldest| *oldest);
        history.retain(|storage, versions| {
            versions.drain(..versions.iter().rposition(|(since, _)| *since <= oldest).unwrap_or(0));
            is_in_use(*storage)
        });
    }
}

impl Coordinator {
    /// The workers on which a shard is to be written, the one that decides first. The caller holds its gate.
    /// A copy that is down is about to miss the write, and so is marked as stale.
    pub(super) async fn writable_copies(&self, shards: &Shards, shard: usize) -> Result<Vec<Peer>> {
        let survey = || {
            let holders = self.copies.holders(shards, shard, &self.copies.epoch());
            let live: Vec<_> = holders.iter().filter_map(|node| self.workers.peer(node)).collect();
            (holders, live)
        };
        // A copy is rebuilt in full, so a worker gets a moment to come back.
        loop {
            let (holders, live) = survey();
            if live.len() == holders.len() {
                return Ok(live);
            } else if !holders.iter().any(|node| self.workers.has_just_gone(node)) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let _alone = self.copies.changing.lock().await;
        let (holders, live) = survey();
        let (kept, stale): (Vec<_>, Vec<_>) =
            holders.into_iter().partition(|node| live.iter().any(|peer| peer.name == *node));
        if kept.is_empty() {
            return Err(shards.unavailable(shard, &stale.join(" and ")));
        } else if !stale.is_empty() {
            self.copies.remember(shards.storage, &shards.placements);
            let mark =
                "INSERT INTO shoal.stale_copies SELECT $1, $2, jsonb_array_elements_text($3) ON CONFLICT DO NOTHING";
            let nodes = serde_json::Value::from_iter(stale.iter().cloned()).to_string();
            self.engine.pool.run(mark, &[&shards.storage.to_string(), &shard.to_string(), &nodes]).await?;
            self.copies.change([(shards.storage, shard, kept)]);
            tracing::warn!("shard {shard} of {} is stale on {}", shards.relation, stale.join(" and "));
        }
        Ok(live)
    }
}
