//! What a node's tasks have done since it started, for Prometheus.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Engine;
use crate::plan::dataflow::StageMetrics;

/// Counts as one in a gauge for as long as it lives.
pub struct Counted(Gauge);

impl Counted {
    pub fn new(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

#[derive(Default)]
pub(super) struct Meters {
    pub running_tasks: Gauge,
    pub started_tasks: Counter,
    pub failed_tasks: Counter,
    pub lookups: Counter,
    pub sent_bytes: Counter,
    database_rows: Counter,
    cache_rows: Counter,
    filtered_rows: Counter,
    checkpoint_bytes: Counter,
}

impl Meters {
    pub fn add(&self, stage: &StageMetrics) {
        self.sent_bytes.inc_by(stage.bytes);
        self.database_rows.inc_by(stage.rows_from_sql);
        self.cache_rows.inc_by(stage.rows_from_cache);
        self.filtered_rows.inc_by(stage.rows_filtered);
        self.checkpoint_bytes.inc_by(stage.bytes_kept);
    }
}

impl Engine {
    pub fn measure(&self, registry: &mut Registry) {
        let meters = &self.meters;
        registry.register("tasks_running", "Tasks that run on this node", meters.running_tasks.clone());
        for (name, help, counter) in [
            ("tasks_started", "Attempts of tasks", &meters.started_tasks),
            ("tasks_failed", "Attempts of tasks that failed", &meters.failed_tasks),
            ("lookups", "Queries that needed only one shard of this node", &meters.lookups),
            ("sent_bytes", "Rows and join filters sent to other nodes", &meters.sent_bytes),
            ("database_rows", "Rows that tasks read from the database", &meters.database_rows),
            ("cache_rows", "Rows that tasks read from the column cache", &meters.cache_rows),
            ("bloom_filtered_rows", "Rows that Bloom filters kept from being sent", &meters.filtered_rows),
            ("checkpoint_bytes", "Output that was put aside for recovery", &meters.checkpoint_bytes),
        ] {
            registry.register(name, help, counter.clone());
        }
        for (name, help, bytes) in [
            ("query_memory_bytes", "Memory that queries have reserved", self.executor.reserved()),
            ("cache_bytes", "Memory that the column cache holds", self.cache.bytes()),
        ] {
            registry.register(name, help, ConstGauge::new(bytes as i64));
        }
    }
}
