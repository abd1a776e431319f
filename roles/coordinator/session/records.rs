//! A session's entries in `shoal.queries`.

use shoal::Result;

use super::super::history::{Record, Stopper};
use super::Session;

impl Session {
    pub(super) fn begin_record(&mut self, sql: &str, role: &str) -> Record {
        let record = self.unfinished_record.take().unwrap_or_else(|| {
            let statement = Stopper { catalog: self.catalog.canceller.clone(), session: self.cancelled.clone() };
            self.coordinator.history.begin(sql, (role, self.login), self.started, statement)
        });
        self.transaction.work.query_id.get_or_insert(record.id());
        record
    }

    pub(super) fn count_for_record(&mut self, rows: u64) {
        self.unfinished_record.iter_mut().for_each(|record| record.add(rows, &[]));
    }

    /// To be called when a statement has run.
    pub(super) fn end_unfinished_record<T>(&mut self, outcome: Result<T>) -> Result<T> {
        if let Some(record) = self.unfinished_record.take() {
            record.end(outcome.as_ref().err());
        }
        outcome
    }
}
