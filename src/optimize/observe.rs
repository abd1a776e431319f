//! What a query that has run tells of the sizes of its results.
//!
//! Rows are counted where a stage ends, and around each join outside PostgreSQL.

use std::time::Duration;

use itertools::Itertools;

use crate::plan::dataflow::{Dataflow, Expected, Signature, Stage, StageMetrics};
use crate::plan::*;

#[derive(Clone, Debug)]
pub struct Observation {
    pub signature: Signature,
    pub estimated: f64,
    pub rows: f64,
    /// Otherwise a join filter has removed some, and the result has at least so many.
    pub is_exact: bool,
    /// From the start of the query to the end of its stage.
    pub time: Duration,
}

/// One for each signature.
pub fn observe(dataflow: &Dataflow, metrics: &[StageMetrics]) -> Vec<Observation> {
    // A task that is run again counts its rows again.
    if metrics.iter().any(|stage| stage.retries > 0) {
        return Vec::new();
    }
    let mut all = Vec::new();
    for (stage, metrics) in dataflow.stages.iter().zip(metrics) {
        let mut observer = Observer { dataflow, stage, metrics, operators: 0, all: &mut all };
        let top = observer.walk(&stage.plan);
        observer.note(&stage.plan, top, stage.expected);
    }
    all.into_iter().sorted_by_key(|it| !it.is_exact).unique_by(|it| it.signature).collect()
}

/// Whether its rows are those of an exchange, which may have dropped or copied some.
fn is_received(plan: &Plan) -> bool {
    match plan.op {
        Op::Project(_) | Op::Publish { .. } => is_received(&plan.inputs[0]),
        _ => matches!(plan.op, Op::Receive(_)),
    }
}

struct Observer<'a> {
    dataflow: &'a Dataflow,
    stage: &'a Stage,
    metrics: &'a StageMetrics,
    operators: usize,
    all: &'a mut Vec<Observation>,
}

impl Observer<'_> {
    /// Gives the operator's number.
    fn walk(&mut self, plan: &Plan) -> usize {
        let inputs = plan.inputs.iter().map(|input| self.walk(input)).collect_vec();
        let number = self.operators;
        self.operators += 1;
        if let Op::Join(join) = &plan.op {
            self.note(plan, number, join.expected);
            for side in [LEFT, RIGHT].into_iter().filter(|side| !is_received(&plan.inputs[*side])) {
                self.note(&plan.inputs[side], inputs[side], join.expected_sides[side]);
            }
        }
        number
    }

    fn note(&mut self, plan: &Plan, number: usize, expected: Expected) {
        // A limit, or a join with an empty side, stops reading before the end.
        let count = self.metrics.counts.get(&number).filter(|count| count.tasks == self.stage.nodes.len());
        if let (Some(signature), Some(count)) = (expected.signature, count) {
            self.all.push(Observation {
                signature,
                estimated: expected.rows,
                rows: count.rows as f64,
                is_exact: !self.dataflow.is_filtered_from_above(plan),
                time: self.metrics.time,
            });
        }
    }
}
