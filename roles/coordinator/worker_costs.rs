//! What each worker takes to get a row and to join it, as fitted from the joins that it has run.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use shoal::database::postgres::connection::Connection;
use shoal::database::postgres::pool::Pool;
use shoal::net::Peer;
use shoal::plan::Op;
use shoal::plan::assignment::WorkerCosts;
use shoal::plan::dataflow::{Dataflow, StageMetrics};
use shoal::{Error, Result};

/// A task with fewer rows says more about its start than about its rows.
const LEAST_ROWS: u64 = 20_000;
/// The weight of the latest join.
const LEARNING_RATE: f64 = 0.25;
/// One join that met a hiccup must not get a worker shunned.
const LARGEST_FACTOR: f64 = 8.0;

/// Joins differ in their cost for a row far more than workers do. So a worker's costs are kept as factors of the
/// mean of all that took part in the same join.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Factors {
    transfer: f64,
    compare: f64,
}

const USUAL: Factors = Factors { transfer: 1.0, compare: 1.0 };

#[derive(Default)]
struct State {
    factors: BTreeMap<String, Factors>,
    is_unsaved: bool,
}

pub struct LearnedCosts(Mutex<State>);

impl LearnedCosts {
    pub async fn open(catalog: &mut Connection) -> Result<Self> {
        let read = "SELECT coalesce(jsonb_object_agg(name, jsonb_build_object('transfer', transfer_cost, 'compare', compare_cost)), '{}')
            FROM shoal.workers";
        Ok(Self(Mutex::new(State { factors: catalog.json(read, &[]).await?, is_unsaved: false })))
    }

    pub fn of(&self, workers: &[Peer]) -> Vec<WorkerCosts> {
        let (state, usual) = (self.0.lock(), WorkerCosts::default());
        let costs =
            |it: &Factors| WorkerCosts { transfer: usual.transfer * it.transfer, compare: usual.compare * it.compare };
        workers.iter().map(|worker| costs(state.factors.get(&worker.name).unwrap_or(&USUAL))).collect()
    }

    pub fn learn(&self, dataflow: &Dataflow, metrics: &[StageMetrics]) {
        let joins = dataflow
            .stages
            .iter()
            .zip(metrics)
            .filter(|(stage, _)| stage.plan.contains(&|op| matches!(op, Op::Join(_))));
        for (_, StageMetrics { loads, .. }) in joins.filter(|(_, metrics)| metrics.retries == 0) {
            let rates = |part: fn(&shoal::plan::dataflow::Load) -> (u64, f64)| {
                let parts = loads.iter().map(|(node, load)| (&dataflow.nodes[*node], part(load)));
                parts
                    .filter(|(_, (rows, time))| *rows >= LEAST_ROWS && *time > 0.0)
                    .map(|(name, (rows, time))| (name, time / rows as f64))
                    .collect()
            };
            self.fit(rates(|load| (load.rows, load.busy.as_secs_f64())), |factors| &mut factors.compare);
            self.fit(rates(|load| (load.remote_rows, load.receiving.as_secs_f64())), |factors| &mut factors.transfer);
        }
    }

    fn fit(&self, rates: Vec<(&String, f64)>, factor: impl Fn(&mut Factors) -> &mut f64) {
        if rates.len() < 2 {
            return;
        }
        let mut state = self.0.lock();
        let mut known = |name: &String| factor(state.factors.entry(name.clone()).or_insert(USUAL)).ln();
        // The logarithm of what this join costs a worker whose factor is 1.
        let base = rates.iter().map(|(name, rate)| rate.ln() - known(name)).sum::<f64>() / rates.len() as f64;
        for (name, rate) in rates {
            let own = factor(state.factors.entry(name.clone()).or_insert(USUAL));
            *own = (own.ln() + LEARNING_RATE * (rate.ln() - base - own.ln()))
                .exp()
                .clamp(1.0 / LARGEST_FACTOR, LARGEST_FACTOR);
        }
        state.is_unsaved = true;
    }

    pub async fn save(&self, pool: &Arc<Pool>) -> Result<()> {
        let factors = {
            let mut state = self.0.lock();
            if !std::mem::take(&mut state.is_unsaved) {
                return Ok(());
            }
            serde_json::to_string(&state.factors).map_err(Error::internal)?
        };
        let save = "UPDATE shoal.workers SET transfer_cost = (value -> 'transfer')::float8, compare_cost = (value -> 'compare')::float8
            FROM jsonb_each($1) WHERE key = name";
        pool.run(save, &[&factors]).await.map(drop).inspect_err(|_| self.0.lock().is_unsaved = true)
    }
}
