//! The record behind `shoal.queries`. It reaches the catalog in batches, and always before a statement reads it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use serde::Serialize;
use shoal::database::postgres::cancel::Canceller;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::pool::Pool;
use shoal::error::state;
use shoal::flow::LOGGED_DURATION;
use shoal::plan::dataflow::StageMetrics;
use shoal::{Error, Result};
use tokio_util::sync::CancellationToken;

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
    login: u32,
    started_at: f64,
    error: Option<String>,
    shared: bool,
}

struct Unwritten {
    last_id: i64,
    entries: BTreeMap<i64, Entry>,
    /// What stops each running query: its dataflow's token, and the statement that it still belongs to.
    running: HashMap<i64, (CancellationToken, Option<Stopper>)>,
    totals: Totals,
}

/// What stops a client's statement, in the catalog and in its session.
#[derive(Clone)]
pub struct Stopper {
    pub catalog: Canceller,
    pub session: CancellationToken,
}

impl Stopper {
    pub async fn stop(self) -> Result<()> {
        // The catalog first, so that its cancel cannot hit the statement after the one that the token ends.
        let outcome = self.catalog.cancel().await;
        self.session.cancel();
        outcome
    }
}

/// Of the queries that have ended.
struct Totals {
    by_state: Family<[(&'static str, &'static str); 1], Counter>,
    seconds: Histogram,
    rows: Counter,
    bytes_shuffled: Counter,
    retries: Counter,
}

impl Totals {
    fn new() -> Self {
        let (by_state, rows, bytes_shuffled, retries) = Default::default();
        let seconds = Histogram::new(exponential_buckets(0.001, 4.0, 11));
        let totals = Self { by_state, seconds, rows, bytes_shuffled, retries };
        // A rate needs the series from before its first event.
        ["finished", "failed", "cancelled"].into_iter().for_each(|state| totals.count(state, 0));
        totals
    }

    fn count(&self, state: &'static str, queries: u64) {
        self.by_state.get_or_create(&[("outcome", state)]).inc_by(queries);
    }

    fn add(&self, entry: &Entry) {
        self.count(entry.state, 1);
        self.seconds.observe(entry.duration_ms / 1e3);
        self.rows.inc_by(entry.rows);
        self.bytes_shuffled.inc_by(entry.bytes_shuffled);
        self.retries.inc_by(entry.retries);
    }
}

/// Ties a dataflow to its query.
#[derive(Clone)]
pub struct Tag {
    pub id: i64,
    pub started: Instant,
    pub cancelled: CancellationToken,
}

pub struct History {
    unwritten: Arc<Mutex<Unwritten>>,
    flushing: tokio::sync::Mutex<()>,
}

/// One query's entry. If it is dropped without an outcome, the client has lost interest.
pub struct Record {
    entry: Entry,
    tag: Tag,
    sqlstate: Option<String>,
    unwritten: Arc<Mutex<Unwritten>>,
}

impl Record {
    pub fn id(&self) -> i64 {
        self.tag.id
    }

    pub fn tag(&self) -> Tag {
        self.tag.clone()
    }

    /// Its rows may be fetched between other statements, which cancelling it must leave alone.
    pub fn outlive_statement(&self) {
        self.unwritten.lock().running.entry(self.tag.id).and_modify(|(_, statement)| *statement = None);
    }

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
        self.sqlstate = error.map(|error| error.code.clone());
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let state = if self.entry.state == "running" { "cancelled" } else { self.entry.state };
        let took = self.tag.started.elapsed();
        let entry = Entry { state, duration_ms: took.as_secs_f64() * 1e3, ..self.entry.clone() };
        // Neither its text nor its error's: they may hold secrets.
        let Entry { id: query_id, user_name: user, rows, retries, .. } = &entry;
        let (duration_ms, sqlstate) = (took.as_millis() as u64, self.sqlstate.as_deref());
        if self.sqlstate.is_none() && took < LOGGED_DURATION {
            tracing::debug!(query_id, user, state, duration_ms, rows, retries, "a query has ended");
        } else {
            tracing::info!(query_id, user, state, duration_ms, rows, retries, sqlstate, "a query has ended");
        }
        let mut unwritten = self.unwritten.lock();
        unwritten.totals.add(&entry);
        unwritten.running.remove(&entry.id);
        unwritten.entries.insert(entry.id, entry);
    }
}

impl History {
    pub async fn open(catalog: &mut Connection) -> Result<Self> {
        let fail_unfinished =
            "UPDATE shoal.query_log SET state = 'failed', error = 'the coordinator stopped' WHERE state = 'running'";
        catalog.run(fail_unfinished, &[]).await?;
        let last_id = catalog.json("SELECT coalesce(max(id), 0) FROM shoal.query_log", &[]).await?;
        Ok(Self {
            unwritten: Arc::new(Mutex::new(Unwritten {
                last_id,
                entries: BTreeMap::new(),
                running: HashMap::new(),
                totals: Totals::new(),
            })),
            flushing: Default::default(),
        })
    }

    pub fn begin(&self, query: &str, (user, login): (&str, u32), started: Instant, statement: Stopper) -> Record {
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
            login,
            started_at,
            error: None,
            shared: false,
        };
        unwritten.entries.insert(entry.id, entry.clone());
        let tag = Tag { id: entry.id, started, cancelled: CancellationToken::new() };
        unwritten.running.insert(entry.id, (tag.cancelled.clone(), Some(statement)));
        Record { entry, tag, sqlstate: None, unwritten: self.unwritten.clone() }
    }

    /// Tells whether the query was running.
    pub async fn cancel(&self, id: i64) -> Result<bool> {
        let Some((dataflow, statement)) = self.unwritten.lock().running.get(&id).cloned() else { return Ok(false) };
        let outcome = if let Some(statement) = statement { statement.stop().await } else { Ok(()) };
        dataflow.cancel();
        outcome.map(|()| true)
    }

    pub fn measure(&self, registry: &mut Registry) {
        let Unwritten { running, totals, .. } = &*self.unwritten.lock();
        registry.register("queries_running", "Queries that have not ended", ConstGauge::new(running.len() as i64));
        registry.register("queries", "Queries that have ended", totals.by_state.clone());
        registry.register("query_duration_seconds", "Time to a query's last row", totals.seconds.clone());
        registry.register("query_rows", "Rows that queries have returned or written", totals.rows.clone());
        registry.register("shuffled_bytes", "What queries have sent between nodes", totals.bytes_shuffled.clone());
        registry.register("query_retries", "Tasks and plans that were run again", totals.retries.clone());
    }

    pub async fn flush(&self, pool: &Arc<Pool>) -> Result<()> {
        let _alone = self.flushing.lock().await;
        let entries: Vec<_> = std::mem::take(&mut self.unwritten.lock().entries).into_values().collect();
        let entries = &entries[entries.len().saturating_sub(KEPT_QUERIES as usize)..];
        let Some(last) = entries.last() else { return Ok(()) };
        let write = "WITH old AS (DELETE FROM shoal.query_log WHERE id <= $2)
            INSERT INTO shoal.query_log
            SELECT id, query, state, duration_ms, bytes_shuffled, retries, redone_ms, rows, user_name,
              to_timestamp(started_at), error, shared, login
            FROM jsonb_to_recordset($1) e(id bigint, query text, state text, duration_ms float8, bytes_shuffled bigint,
              retries integer, redone_ms float8, rows bigint, user_name name, started_at float8, error text,
              shared boolean, login oid)
            WHERE id > $2
            ON CONFLICT (id) DO UPDATE SET (state, duration_ms, bytes_shuffled, retries, redone_ms, rows, error, shared)
              = (excluded.state, excluded.duration_ms, excluded.bytes_shuffled, excluded.retries, excluded.redone_ms,
                 excluded.rows, excluded.error, excluded.shared)";
        let rows = serde_json::to_string(entries).map_err(Error::internal)?;
        let outcome = pool.run(write, &[&rows, &(last.id - KEPT_QUERIES).to_string()]).await;
        for entry in entries.iter().filter(|_| outcome.is_err()) {
            self.unwritten.lock().entries.entry(entry.id).or_insert_with(|| entry.clone());
        }
        outcome.map(drop)
    }
}
