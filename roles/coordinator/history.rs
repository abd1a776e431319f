//! The record behind `shoal.queries`. It reaches the catalog in batches, and always before a statement reads it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::Serialize;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::pool::Pool;
use shoal::error::state;
use shoal::plan::dataflow::StageMetrics;
use shoal::{Error, Result};

const KEPT_QUERIES: i64 = 10_000;
const LONGEST_TEXT: usize = 10_000;

#[derive(Clone, Serialize)]
struct Entry {
    id: i64,
    query: String,
    state: &'static str,
    duration_ms: f64,
    bytes_shuffled: u64,
    retries: u64,
    redone_ms: f64,
    rows: u64,
    user_name: String,
    started_at: f64,
    error: Option<String>,
    shared: bool,
}

struct Unwritten {
    last_id: i64,
    entries: BTreeMap<i64, Entry>,
}

pub struct History {
    unwritten: Arc<Mutex<Unwritten>>,
    flushing: tokio::sync::Mutex<()>,
}

/// One query's entry. If it is dropped without an outcome, the client has lost interest.
pub struct Record {
    entry: Entry,
    started: Instant,
    unwritten: Arc<Mutex<Unwritten>>,
}

impl Record {
    pub fn add(&mut self, rows: u64, stages: &[StageMetrics]) {
        self.entry.rows += rows;
        for stage in stages {
            self.entry.bytes_shuffled += stage.bytes;
            self.entry.retries += stage.retries;
            self.entry.redone_ms += stage.time_redone.as_secs_f64() * 1e3;
        }
    }

    /// For rows from a dataflow that has also served other clients.
    pub fn add_shared(&mut self, rows: u64) {
        (self.entry.rows, self.entry.shared) = (rows, true);
    }

    pub fn end(mut self, error: Option<&Error>) {
        self.entry.state =
            error.map_or("finished", |error| if error.code == state::QUERY_CANCELED { "cancelled" } else { "failed" });
        self.entry.error = error.map(|error| error.message.clone());
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let state = if self.entry.state == "running" { "cancelled" } else { self.entry.state };
        let entry = Entry { state, duration_ms: self.started.elapsed().as_secs_f64() * 1e3, ..self.entry.clone() };
        self.unwritten.lock().entries.insert(entry.id, entry);
    }
}

impl History {
    pub async fn open(catalog: &mut Connection) -> Result<Self> {
        let fail_unfinished =
            "UPDATE shoal.query_log SET state = 'failed', error = 'the coordinator stopped' WHERE state = 'running'";
        catalog.run(fail_unfinished, &[]).await?;
        let last_id = catalog.json("SELECT coalesce(max(id), 0) FROM shoal.query_log", &[]).await?;
        Ok(Self {
            unwritten: Arc::new(Mutex::new(Unwritten { last_id, entries: BTreeMap::new() })),
            flushing: Default::default(),
        })
    }

    pub fn begin(&self, query: &str, user: &str, started: Instant) -> Record {
        let mut unwritten = self.unwritten.lock();
        unwritten.last_id += 1;
        let started_at =
            (SystemTime::now() - started.elapsed()).duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        let (query, user_name) = (query[..query.floor_char_boundary(LONGEST_TEXT)].to_owned(), user.to_owned());
        let entry = Entry {
            id: unwritten.last_id,
            query,
            state: "running",
            duration_ms: 0.0,
            bytes_shuffled: 0,
            retries: 0,
            redone_ms: 0.0,
            rows: 0,
            user_name,
            started_at,
            error: None,
            shared: false,
        };
        unwritten.entries.insert(entry.id, entry.clone());
        Record { entry, started, unwritten: self.unwritten.clone() }
    }

    pub async fn flush(&self, pool: &Arc<Pool>) -> Result<()> {
        let _alone = self.flushing.lock().await;
        let entries: Vec<_> = std::mem::take(&mut self.unwritten.lock().entries).into_values().collect();
        let entries = &entries[entries.len().saturating_sub(KEPT_QUERIES as usize)..];
        let Some(last) = entries.last() else { return Ok(()) };
        let write = "WITH old AS (DELETE FROM shoal.query_log WHERE id <= $2)
            INSERT INTO shoal.query_log
            SELECT id, query, state, duration_ms, bytes_shuffled, retries, redone_ms, rows, user_name,
              to_timestamp(started_at), error, shared
            FROM jsonb_to_recordset($1) e(id bigint, query text, state text, duration_ms float8, bytes_shuffled bigint,
              retries integer, redone_ms float8, rows bigint, user_name name, started_at float8, error text,
              shared boolean)
            WHERE id > $2
            ON CONFLICT (id) DO UPDATE SET (state, duration_ms, bytes_shuffled, retries, redone_ms, rows, error, shared)
              = (excluded.state, excluded.duration_ms, excluded.bytes_shuffled, excluded.retries, excluded.redone_ms,
                 excluded.rows, excluded.error, excluded.shared)";
        pool.run(
            write,
            &[&serde_json::to_string(entries).map_err(Error::internal)?, &(last.id - KEPT_QUERIES).to_string()],
        )
        .await
        .map(drop)
    }
}
