//! Which shards are kept, which are worth filling, and which make room. Its clock is a count of its own events.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Entry, ShardId, Wanted};
use crate::database::postgres::stamps::Stamp;

/// A shard is filled once so many queries have scanned it without a write in between.
const SCANS_BEFORE_FILLING: u32 = 3;
const MOST_DOUBLINGS: u32 = 10;

pub type Moment = u64;

/// The scans that have missed since the shard last changed.
struct Heat {
    wanted: Wanted,
    stamp: Stamp,
    scans: u32,
    last_query: Option<u64>,
    since: Moment,
}

#[derive(Default)]
struct Slot {
    entry: Option<Arc<Entry>>,
    /// It has an entry, or had one until a write.
    is_kept: bool,
    is_attached: bool,
    used: Moment,
    hits: u64,
    heat: Option<Heat>,
    is_filling: bool,
    /// Each doubles the scans that it takes to try again.
    failures: u32,
}

pub struct FillOrder {
    pub wanted: Wanted,
    /// Only what has not been used since then makes room, so tables that do not fit together do not take turns.
    pub since: Moment,
}

pub struct Store {
    slots: HashMap<ShardId, Slot>,
    budget: usize,
    /// By the fills that are under way.
    reserved: usize,
    now: Moment,
}

impl Store {
    pub fn new(budget: usize) -> Self {
        Self { slots: HashMap::new(), budget, reserved: 0, now: 0 }
    }

    pub fn tick(&mut self) -> Moment {
        self.now += 1;
        self.now
    }

    pub fn is_kept(&self, id: ShardId) -> bool {
        self.slots.get(&id).is_some_and(|slot| slot.is_kept)
    }

    pub fn entry(&self, id: ShardId) -> Option<&Arc<Entry>> {
        self.slots.get(&id)?.entry.as_ref()
    }

    /// Each with its hits.
    pub fn entries(&self) -> Vec<(Arc<Entry>, u64)> {
        self.slots.values().filter_map(|slot| Some((slot.entry.clone()?, slot.hits))).collect()
    }

    /// Drops an entry that the stamp shows to be outdated.
    pub fn find(&mut self, wanted: &Wanted, stamp: &Stamp) -> Option<Arc<Entry>> {
        let (now, slot) = (self.tick(), self.slots.get_mut(&wanted.id)?);
        slot.entry.take_if(|entry| !entry.stamp.proves_same_rows(stamp) && !stamp.is_older_than(&entry.stamp));
        let entry = slot.entry.clone().filter(|entry| entry.serves(wanted, stamp))?;
        slot.used = now;
        Some(entry)
    }

    pub fn count_hit(&mut self, id: ShardId) {
        self.slots.entry(id).and_modify(|slot| slot.hits += 1);
    }

    /// An order has to be followed by [`Self::end_filling`].
    pub fn note_miss(&mut self, wanted: &Wanted, stamp: &Stamp, query: u64) -> Option<FillOrder> {
        let (since, slot) = (self.tick(), self.slot(wanted));
        // A transaction that keeps an old snapshot has nothing to gain from newer rows.
        let is_behind = |other: &Stamp| stamp.is_older_than(other) && !stamp.proves_same_rows(other);
        if slot.is_filling || slot.entry.as_ref().is_some_and(|entry| is_behind(&entry.stamp)) {
            return None;
        }
        slot.heat.take_if(|heat| !heat.stamp.proves_same_rows(stamp));
        let fresh = || Heat { wanted: wanted.clone(), stamp: stamp.clone(), scans: 0, last_query: None, since };
        let heat = slot.heat.get_or_insert_with(fresh);
        heat.wanted.widen(wanted);
        heat.scans += u32::from(heat.last_query.replace(query) != Some(query));
        let heat = slot.heat.take_if(|heat| heat.scans >= SCANS_BEFORE_FILLING << slot.failures)?;
        slot.is_filling = true;
        Some(FillOrder { wanted: heat.wanted, since: heat.since })
    }

    pub fn end_filling(&mut self, id: ShardId, has_failed: bool) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        slot.is_filling = false;
        slot.failures = if has_failed { (slot.failures + 1).min(MOST_DOUBLINGS) } else { 0 };
    }

    /// Makes room at the expense of the entries that were last used before a moment, and of the one that is being
    /// replaced. Tells whether there is enough.
    pub fn reserve(&mut self, bytes: usize, replaced: ShardId, since: Moment) -> bool {
        let size = |slot: &Slot| slot.entry.as_ref().map_or(0, |entry| entry.bytes);
        let mut total = self.reserved + bytes + self.slots.values().map(size).sum::<usize>();
        while total > self.budget {
            let yielding = self.slots.iter_mut().filter(|(id, slot)| slot.used < since || **id == replaced);
            let held = yielding.filter(|(_, slot)| slot.entry.is_some());
            let Some((_, slot)) = held.min_by_key(|(id, slot)| (**id != replaced, slot.used)) else { return false };
            total -= size(slot);
            (slot.entry, slot.is_kept) = (None, false);
        }
        self.reserved += bytes;
        true
    }

    pub fn release(&mut self, bytes: usize) {
        self.reserved -= bytes;
    }

    /// Its bytes have to be reserved until this returns.
    pub fn install(&mut self, entry: Entry) {
        let (now, slot) = (self.tick(), self.slot(&entry.content));
        // Another fill may have been faster.
        if !slot.entry.as_ref().is_some_and(|present| present.serves(&entry.content, &entry.stamp)) {
            (slot.entry, slot.hits) = (Some(Arc::new(entry)), 0);
        }
        (slot.is_kept, slot.used, slot.heat) = (true, now, None);
    }

    pub fn own_shards(&self) -> Vec<ShardId> {
        self.slots.iter().filter(|(_, slot)| !slot.is_attached).map(|(id, _)| *id).collect()
    }

    pub fn forget(&mut self, id: ShardId) {
        self.slots.remove(&id);
    }

    fn slot(&mut self, shard: &Wanted) -> &mut Slot {
        self.slots.entry(shard.id).or_insert_with(|| Slot { is_attached: shard.table.is_attached(), ..Slot::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::Table;

    fn shard(number: usize) -> Wanted {
        let (name, sql_name, columns, statistics) = Default::default();
        let table =
            Arc::new(Table { oid: 1, name, sql_name, columns, unique: false, shards: None, lender: None, statistics });
        Wanted { table, id: (1, number), name: String::new(), columns: Vec::new() }
    }

    fn after(writes: i64) -> Stamp {
        Stamp::new(String::new(), Some(writes), &format!("{writes}:{writes}:"))
    }

    fn fill(store: &mut Store, number: usize, since: Moment) -> bool {
        let fits = store.reserve(40, (1, number), since);
        if fits {
            store.install(Entry { content: shard(number), stamp: after(5), chunks: Vec::new(), rows: 0, bytes: 40 });
            store.release(40);
        }
        fits
    }

    #[test]
    fn it_takes_three_queries_without_a_write_and_more_after_a_failure() {
        let mut store = Store::new(100);
        let mut orders = |scans: &[(i64, u64)]| {
            let orders = scans.iter().map(|(writes, query)| store.note_miss(&shard(0), &after(*writes), *query));
            let first = orders.collect::<Vec<_>>().iter().position(Option::is_some);
            store.end_filling((1, 0), true);
            first
        };
        assert_eq!(orders(&[(1, 1), (1, 2), (2, 3), (2, 3), (2, 4), (2, 5)]), Some(5));
        assert_eq!(orders(&(6..20).map(|query| (2, query)).collect::<Vec<_>>()), Some(5));
    }

    #[test]
    fn only_what_has_lain_idle_makes_room() {
        let mut store = Store::new(100);
        assert!(fill(&mut store, 0, 0) && fill(&mut store, 1, 0));
        let since = store.tick();
        assert!(store.find(&shard(0), &after(5)).is_some());
        assert!(fill(&mut store, 2, since) && !fill(&mut store, 3, since));
        assert_eq!([0, 1, 2, 3].map(|number| store.is_kept((1, number))), [true, false, true, false]);
    }

    #[test]
    fn a_newer_stamp_drops_an_entry_and_an_older_one_only_misses_it() {
        let mut store = Store::new(100);
        fill(&mut store, 0, 0);
        let found = [4, 5, 6, 5].map(|writes| store.find(&shard(0), &after(writes)).is_some());
        assert_eq!(found, [false, true, false, false]);
    }
}
