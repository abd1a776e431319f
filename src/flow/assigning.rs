//! The coordinator's part in assigned joins: it collects the censuses, and decides once it has all.
//!
//! An assignment is made once, so every attempt of a task routes by the same one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use itertools::Itertools;

use super::protocol::Order;
use crate::distribute::{Censuses, assign};
use crate::plan::NodeIndex;
use crate::plan::assignment::{Assigning, AssignmentId, Census, WorkerCosts};
use crate::plan::settings::Examination;

pub struct Assignments {
    censuses: Vec<Censuses>,
    /// For each one that is made, what it came to.
    pub made: Vec<Option<String>>,
    costs: Vec<WorkerCosts>,
}

impl Assignments {
    pub fn new(all: &[Assigning], costs: Vec<WorkerCosts>) -> Self {
        let known =
            |assigning: &Assigning| {
                let inputs = assigning.inputs.iter();
                inputs
                    .map(|it| {
                        if it.examination == Examination::Statistics { it.expected.clone() } else { Default::default() }
                    })
                    .collect()
            };
        Self { censuses: all.iter().map(known).collect(), made: vec![None; all.len()], costs }
    }

    pub fn note(&mut self, id: AssignmentId, input: usize, sender: NodeIndex, census: Census) {
        self.censuses.get_mut(id).and_then(|it| it.get_mut(input)).map(|senders| senders.insert(sender, census));
    }

    /// Makes the assignments that can be made by now, and gives the orders that tell every node.
    pub fn make(&mut self, all: &[Assigning], now: Duration) -> Vec<Order> {
        let mut orders = Vec::new();
        for (id, (assigning, censuses)) in all.iter().zip(&self.censuses).enumerate() {
            let is_whole =
                || assigning.inputs.iter().zip(censuses).all(|(input, known)| known.len() == input.expected_rows.len());
            if self.made[id].is_some() || !is_whole() {
                continue;
            }
            let (started, assignment) = (Instant::now(), assign(assigning, censuses, &self.costs));
            let rows = censuses
                .iter()
                .map(|senders| format!("{:.0}", senders.values().map(Census::rows).sum::<f64>()))
                .join(" and ");
            let [examining, assigning] = [now, started.elapsed()].map(|time| time.as_secs_f64() * 1e3);
            let summary = format!(
                "{}, for {rows} rows; examined={examining:.1} ms assigned={assigning:.1} ms",
                assignment.summary
            );
            self.made[id] = Some(summary);
            orders.push(Order::Assign(id, Arc::new(assignment)));
        }
        orders
    }
}
