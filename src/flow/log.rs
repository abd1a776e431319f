//! The line that a node logs about its part of a query. It has no text and no error's message, which may hold secrets.

use std::time::{Duration, Instant};

use crate::error::Error;

/// A quicker query that succeeds is logged only for debugging.
pub const LOGGED_DURATION: Duration = Duration::from_secs(1);

/// Logs when it is dropped, and so also for work that is given up.
pub struct LoggedPart<'a> {
    pub(super) query_id: Option<i64>,
    pub(super) node: &'a str,
    /// `dataflow`, `look-up` or `write`.
    pub(super) part: &'static str,
    pub(super) started: Instant,
    pub(super) tasks: Option<usize>,
    pub(super) sqlstate: Option<String>,
}

impl<'a> LoggedPart<'a> {
    pub fn begin(query_id: Option<i64>, node: &'a str, part: &'static str) -> Self {
        Self { query_id, node, part, started: Instant::now(), tasks: None, sqlstate: None }
    }

    pub fn end(mut self, error: Option<&Error>) {
        self.sqlstate = error.map(|error| error.code.clone());
    }
}

impl Drop for LoggedPart<'_> {
    fn drop(&mut self) {
        let (Self { query_id, node, part, tasks, .. }, took) = (&*self, self.started.elapsed());
        let (duration_ms, sqlstate) = (took.as_millis() as u64, self.sqlstate.as_deref());
        if sqlstate.is_none() && took < LOGGED_DURATION {
            tracing::debug!(query_id, node, part, tasks, duration_ms, "this node's part of a query has ended");
        } else {
            tracing::info!(query_id, node, part, tasks, duration_ms, sqlstate, "this node's part of a query has ended");
        }
    }
}
