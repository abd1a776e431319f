//! The record behind `shoal.dataflows`. A quick query's graph is only drawn up if a statement asks for it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use shoal::Result;
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::pool::Pool;
use shoal::flow::progress::{Observer, Progress};
use tokio::task::block_in_place;

use super::super::history::Tag;
use super::graph::graph_of;

const MOST_UNSAVED: usize = 128;
const KEPT_GRAPHS: &str = "1000";
const SLOW: Duration = Duration::from_millis(100);

struct Unsaved {
    progress: Arc<Progress>,
    /// How many plans of the query were given up before this one.
    earlier_plans: u64,
    is_slow: bool,
}

#[derive(PartialEq)]
pub enum Which {
    All,
    Slow,
}

pub struct Dataflows {
    unsaved: Arc<Mutex<BTreeMap<i64, Unsaved>>>,
    saving: tokio::sync::Mutex<()>,
}

impl Dataflows {
    pub async fn open(catalog: &mut Connection) -> Result<Self> {
        // An id that never reached the log is given out again, perhaps to another user.
        catalog.run("DELETE FROM shoal.dataflow_log WHERE id NOT IN (SELECT id FROM shoal.query_log)", &[]).await?;
        Ok(Self { unsaved: Arc::default(), saving: Default::default() })
    }

    pub fn observer(&self, tags: &[Tag], earlier_plans: u64) -> Option<Observer> {
        let (unsaved, tags) = (self.unsaved.clone(), (!tags.is_empty()).then(|| tags.to_vec())?);
        Some(Box::new(move |progress| {
            let progress = Arc::new(progress);
            for Tag { id, started, .. } in &tags {
                let latest = Unsaved { progress: progress.clone(), earlier_plans, is_slow: started.elapsed() >= SLOW };
                let mut unsaved = unsaved.lock();
                let replaced = unsaved.insert(*id, latest);
                let oldest =
                    || unsaved.iter().find(|(_, it)| !it.is_slow).or(unsaved.first_key_value()).map(|(id, _)| *id);
                let evicted = (unsaved.len() > MOST_UNSAVED).then(oldest).flatten().and_then(|id| unsaved.remove(&id));
                // Freeing a plan takes a moment, in which no other query should wait.
                drop(unsaved);
                drop((replaced, evicted));
            }
        }))
    }

    pub async fn save(&self, pool: &Arc<Pool>, which: Which) -> Result<()> {
        let _alone = self.saving.lock().await;
        let taken: Vec<_> = self.unsaved.lock().extract_if(.., |_, it| which == Which::All || it.is_slow).collect();
        if taken.is_empty() {
            return Ok(());
        }
        let row = |(id, it): &(i64, Unsaved)| json!({"id": id, "graph": graph_of(&it.progress, it.earlier_plans)});
        let rows = block_in_place(|| Value::from_iter(taken.iter().map(row)).to_string());
        let write = "INSERT INTO shoal.dataflow_log SELECT * FROM json_to_recordset($1) r(id bigint, graph json)
            ON CONFLICT (id) DO UPDATE SET (graph, saved) = (excluded.graph, excluded.saved)";
        if let Err(error) = pool.run(write, &[&rows]).await {
            taken.into_iter().for_each(|(id, it)| _ = self.unsaved.lock().entry(id).or_insert(it));
            return Err(error);
        }
        let trim = "DELETE FROM shoal.dataflow_log
            WHERE id IN (SELECT id FROM shoal.dataflow_log ORDER BY saved DESC OFFSET $1)";
        pool.run(trim, &[KEPT_GRAPHS]).await.map(drop)
    }
}
