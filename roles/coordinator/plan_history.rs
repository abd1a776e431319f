//! Feeds the monitor, and keeps its records behind `shoal.plan_history`. They reach the catalog in batches.

use std::sync::Arc;

use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::pool::Pool;
use shoal::optimize::monitor::{Monitor, TableSizes};
use shoal::optimize::observe::observe;
use shoal::plan::Plan;
use shoal::plan::dataflow::{Dataflow, StageMetrics};
use shoal::{Error, Result};

use super::execution::Recipe;

pub struct PlanHistory {
    pub monitor: Monitor,
    flushing: tokio::sync::Mutex<()>,
}

impl PlanHistory {
    pub async fn open(catalog: &mut Connection) -> Result<Self> {
        let read = "SELECT coalesce(jsonb_agg(l ORDER BY seen_at), '[]') FROM shoal.plan_log l";
        Ok(Self { monitor: Monitor::new(catalog.json(read, &[]).await?), flushing: Default::default() })
    }

    pub fn learn(&self, recipe: &Recipe, dataflow: &Dataflow, metrics: &[StageMetrics]) {
        // What a transaction has written may never be committed.
        if !recipe.settings.learn || recipe.settings.scans_take_no_input {
            return;
        }
        let tables = recipe.query.plans().flat_map(Plan::scans).map(|scan| &scan.table);
        let tables: TableSizes =
            tables.filter_map(|it| Some((it.shards.as_ref()?.storage, it.statistics.rows))).collect();
        self.monitor.learn(observe(dataflow, metrics), &tables);
    }

    pub async fn flush(&self, pool: &Arc<Pool>) -> Result<()> {
        let _alone = self.flushing.lock().await;
        let (records, gone) = self.monitor.take_unsaved();
        if records.is_empty() && gone.is_empty() {
            return Ok(());
        }
        let write = "WITH gone AS (
              DELETE FROM shoal.plan_log WHERE signature IN (SELECT jsonb_array_elements_text($2)::bigint))
            INSERT INTO shoal.plan_log SELECT * FROM jsonb_populate_recordset(NULL::shoal.plan_log, $1)
            ON CONFLICT (signature) DO UPDATE
            SET (runs, estimated_rows, actual_rows, exact, time_ms, learned_rows, learned_exactly, tables, seen_at)
              = (excluded.runs, excluded.estimated_rows, excluded.actual_rows, excluded.exact, excluded.time_ms,
                 excluded.learned_rows, excluded.learned_exactly, excluded.tables, excluded.seen_at)";
        let written = serde_json::to_string(&records).map_err(Error::internal)?;
        let outcome = pool.run(write, &[&written, &format!("{gone:?}")]).await;
        if outcome.is_err() {
            self.monitor.mark_unsaved(records.iter().map(|record| record.signature).chain(gone));
        }
        outcome.map(drop)
    }
}
