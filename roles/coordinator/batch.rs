//! Several queries as one dataflow: its plan, and the sorting of its rows into each query's result.

use arrow::array::RecordBatch;
use itertools::Itertools;
use shoal::flow::exits;
use shoal::native::spool::Spool;
use shoal::optimize::sharing::{Sharing, combine, share};
use shoal::plan::Query;
use shoal::{Error, Result};
use tokio::task::block_in_place;

use super::Coordinator;
use super::execution::{Planned, Recipe};

fn describe(Sharing { tables, is_aggregated, readers }: &Sharing, names: &[&str]) -> String {
    let work = if tables.len() > 1 { "join" } else { "scan" };
    let aggregates = if *is_aggregated { " and its aggregates" } else { "" };
    let readers = if readers.is_empty() {
        "other shared work".to_owned()
    } else {
        readers.iter().map(|at| names[*at]).join(", ")
    };
    format!("Shared: the {work} of {}{aggregates}, by {readers}", tables.join(", "))
}

impl Coordinator {
    /// The queries have the same settings. Tells also whether they share anything.
    pub(super) fn plan_batch(&self, members: &[(&str, &Planned)]) -> Result<(Planned, bool)> {
        let (names, plans): (Vec<_>, Vec<&Planned>) = members.iter().copied().unzip();
        let last = plans[plans.len() - 1];
        let mut settings = last.recipe.settings.clone();
        settings.scans_take_no_input = plans.iter().any(|it| it.recipe.settings.scans_take_no_input);
        // What the monitor knows of a query alone does not hold for a part of a batch.
        settings.learn = false;
        let workers = plans.iter().flat_map(|it| &it.workers).unique_by(|it| &it.name).cloned().collect_vec();
        let client = plans.iter().flat_map(|it| &it.recipe.client).max_by_key(|it| it.is_confined).cloned();
        let plan = |query: &Query| {
            let recipe = Recipe {
                query: query.clone(),
                settings: settings.clone(),
                client: client.clone(),
                ..last.recipe.clone()
            };
            Planned::new(self, workers.clone(), last.epoch.clone(), recipe)
        };
        block_in_place(|| {
            let mut batch = combine(&plans.iter().map(|it| it.recipe.query.clone()).collect_vec());
            let cost = |query: &Query| match settings.share {
                Some(false) => None,
                Some(true) => plan(query).ok().map(|_| 0.5f64.powi(query.shared.len() as i32)),
                None => plan(query).ok().map(|planned| planned.dataflow.cost),
            };
            let shared = share(&mut batch, cost);
            let mut planned = plan(&batch)?;
            planned.dataflow.notes.push(format!("Exits: {}", names.join(", ")));
            planned.dataflow.notes.extend(shared.iter().map(|it| describe(it, &names)));
            Ok((planned, !shared.is_empty()))
        })
    }
}

/// Each query's rows so far, until it has ended.
pub struct Results(Vec<Option<Spool>>);

impl Results {
    pub fn new(coordinator: &Coordinator, count: usize) -> Self {
        Self((0..count).map(|_| Some(coordinator.engine.spool())).collect())
    }

    /// Gives the results that are now whole, each with its query's position.
    pub fn add(&mut self, rows: &RecordBatch) -> Result<Vec<(usize, Spool)>> {
        let mut ended = Vec::new();
        for row in exits::unwrap(rows) {
            let (exit, count, batch) = row?;
            let Some(spool) = &mut self.0[exit] else { continue };
            match batch {
                // After a failure an exit starts over, and its batches need not be cut as they were.
                _ if spool.rows() + batch.as_ref().map_or(0, RecordBatch::num_rows) != count => {
                    return Err(Error::connection("a node failed after part of a batch's results had come"));
                }
                Some(batch) if batch.num_rows() > 0 => spool.push(batch)?,
                Some(_) => {}
                None => ended.extend(self.0[exit].take().map(|spool| (exit, spool))),
            }
        }
        Ok(ended)
    }
}
