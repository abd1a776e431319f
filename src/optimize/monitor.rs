//! Remembers the real sizes of recent results, and corrects the estimates that were far off.
//!
//! A correction is a number of rows for a signature, and so holds whichever plan makes that result. It is set only
//! when a count contradicts the estimate. On steady data the corrections therefore only accumulate, and plans settle.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::time::{SystemTime, UNIX_EPOCH};

use itertools::Itertools;
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::observe::Observation;
use crate::plan::dataflow::Signature;

const KEPT_RESULTS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
/// An estimate within this factor of the truth is left alone.
const TOLERATED_FACTOR: f64 = 2.0;
/// So is one where both are below this.
const FEW_ROWS: f64 = 100.0;
/// The growth or shrinkage of a table that voids what is known of its results.
const TOLERATED_GROWTH: f64 = 1.2;

/// By the id of its shards, the rows of each table.
pub type TableSizes = BTreeMap<i64, f64>;

/// A row of `shoal.plan_log`. The figures are those of the latest run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    pub signature: i64,
    runs: u64,
    estimated_rows: f64,
    actual_rows: f64,
    exact: bool,
    time_ms: f64,
    learned_rows: Option<f64>,
    /// Otherwise the learned rows are a lower bound.
    learned_exactly: bool,
    /// Those of the query that first made it.
    tables: TableSizes,
    seen_at: f64,
}

struct State {
    records: LruCache<Signature, Record>,
    /// The records that are new, changed or gone since they were last saved.
    unsaved: BTreeSet<Signature>,
}

pub struct Monitor(Mutex<State>);

impl Monitor {
    /// The oldest record comes first.
    pub fn new(saved: Vec<Record>) -> Self {
        let mut state = State { records: LruCache::new(KEPT_RESULTS), unsaved: BTreeSet::new() };
        for record in saved {
            let evicted = state.records.push(record.signature as Signature, record);
            state.unsaved.extend(evicted.map(|(signature, _)| signature));
        }
        Self(Mutex::new(state))
    }

    /// The rows to expect in place of an estimate, if anything speaks against it.
    pub fn corrected(&self, signature: Signature, estimate: f64) -> Option<f64> {
        let mut state = self.0.lock();
        let record = state.records.get(&signature)?;
        record.learned_rows.filter(|rows| record.learned_exactly || *rows >= estimate)
    }

    pub fn learn(&self, observations: Vec<Observation>, tables: &TableSizes) {
        let seen_at = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let State { records, unsaved } = &mut *self.0.lock();
        for Observation { signature, estimated, rows, is_exact, time } in observations {
            let mut record = records.pop(&signature).unwrap_or_else(|| Record {
                signature: signature as i64,
                tables: tables.clone(),
                ..Default::default()
            });
            let is_more = rows > estimated * TOLERATED_FACTOR;
            let is_less = is_exact && rows.max(1.0) * TOLERATED_FACTOR < estimated;
            if (is_more || is_less) && rows.max(estimated) >= FEW_ROWS {
                (record.learned_rows, record.learned_exactly) = (Some(rows.max(1.0)), is_exact);
            }
            let record = Record {
                runs: record.runs + 1,
                estimated_rows: estimated,
                actual_rows: rows,
                exact: is_exact,
                time_ms: time.as_secs_f64() * 1e3,
                seen_at,
                ..record
            };
            unsaved.insert(signature);
            unsaved.extend(records.push(signature, record).map(|(evicted, _)| evicted));
        }
    }

    /// Takes note of a table's new statistics. `is_rewritten` if many of its rows have been written since the last.
    pub fn note_table(&self, storage: i64, rows: f64, is_rewritten: bool) {
        let differs = |then: &f64| is_rewritten || rows.max(*then) > rows.min(*then) * TOLERATED_GROWTH;
        let State { records, unsaved } = &mut *self.0.lock();
        let void = records.iter().filter(|(_, record)| record.tables.get(&storage).is_some_and(differs));
        for signature in void.map(|(signature, _)| *signature).collect_vec() {
            records.pop(&signature);
            unsaved.insert(signature);
        }
    }

    /// The records to write, and the signatures of those to delete.
    pub fn take_unsaved(&self) -> (Vec<Record>, Vec<i64>) {
        let State { records, unsaved } = &mut *self.0.lock();
        let change = |signature: Signature| records.peek(&signature).cloned().ok_or(signature as i64);
        std::mem::take(unsaved).into_iter().map(change).partition_result()
    }

    /// For changes that could not be saved after all.
    pub fn mark_unsaved(&self, signatures: impl IntoIterator<Item = i64>) {
        self.0.lock().unsaved.extend(signatures.into_iter().map(|signature| signature as Signature));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(monitor: &Monitor, signature: Signature, estimate: f64, rows: f64, is_exact: bool) -> Option<f64> {
        let estimated = monitor.corrected(signature, estimate).unwrap_or(estimate);
        let observation = Observation { signature, estimated, rows, is_exact, time: Default::default() };
        monitor.learn(vec![observation], &[(7, 1000.0)].into());
        monitor.corrected(signature, estimate)
    }

    #[test]
    fn a_filtered_count_can_only_raise_an_estimate_and_a_correction_holds_against_small_changes() {
        let monitor = Monitor::new(Vec::new());
        assert_eq!(run(&monitor, 1, 500.0, 3.0, false), None);
        assert_eq!(run(&monitor, 1, 500.0, 4000.0, false), Some(4000.0));
        assert_eq!(run(&monitor, 1, 500.0, 9000.0, true), Some(9000.0));
        assert_eq!(run(&monitor, 1, 500.0, 3.0, false), Some(9000.0));
        assert_eq!(run(&monitor, 1, 500.0, 7000.0, true), Some(9000.0));
        monitor.note_table(7, 1100.0, false);
        assert_eq!(monitor.corrected(1, 500.0), Some(9000.0));
        monitor.note_table(7, 1300.0, false);
        assert_eq!(monitor.corrected(1, 500.0), None);
    }

    #[test]
    fn the_records_that_were_used_longest_ago_make_room() {
        let monitor = Monitor::new(Vec::new());
        for signature in 0..KEPT_RESULTS.get() as u64 + 2 {
            run(&monitor, signature, 1.0, 1000.0, true);
            monitor.corrected(0, 1.0);
        }
        let (kept, gone) = monitor.take_unsaved();
        assert_eq!((kept.len(), gone), (KEPT_RESULTS.get(), vec![1, 2]));
    }
}
