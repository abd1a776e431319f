//! A query as it runs: stages, each of which becomes one task on each of its nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::assignment::Assigning;
use super::settings::Checkpoints;
use super::{Column, FilterId, Fragment, NodeIndex, Op, Plan, Receive, Route, Routing, StageId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dataflow {
    /// The workers' names, then the coordinator's.
    pub nodes: Vec<String>,
    /// Each stage comes after those it reads; the last one answers the client.
    pub stages: Vec<Stage>,
    pub filters: BTreeMap<FilterId, FilterRoute>,
    pub assignments: Vec<Assigning>,
    /// For people: where a setting could not be followed.
    pub notes: Vec<String>,
    pub output: Vec<Column>,
    pub checkpoints: Checkpoints,
    /// The planner's price, in nanoseconds of processor time.
    pub cost: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stage {
    /// Each task's partition: the node whose part of the rows it has, and where it runs unless that node fails.
    pub nodes: Vec<NodeIndex>,
    pub plan: Plan,
    pub output: Output,
    #[serde(skip)]
    pub expected: Expected,
}

/// Names a result, whichever plan makes it.
pub type Signature = u64;

/// The planner's estimate of some rows, before any join filter from above them. It does not reach the workers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Expected {
    pub rows: f64,
    /// None if their number depends on the plan, as that of partial aggregates does.
    pub signature: Option<Signature>,
    /// It comes from an earlier run.
    pub is_learned: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Output {
    Client,
    /// Is kept for any number of readers, each in the same partition.
    Kept,
    Exchange {
        to: StageId,
        route: Route,
    },
}

/// Who publishes a join filter and who reads it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FilterRoute {
    pub publisher: StageId,
    /// Every task publishes the same, because the join's build side is a copy.
    pub identical: bool,
    /// The stages that filter a scan by its keys.
    pub scans: Vec<StageId>,
    /// The stage that tests what it sends against each receiver's Bloom filter.
    pub exchange: Option<StageId>,
}

impl Dataflow {
    pub fn coordinator(&self) -> NodeIndex {
        self.nodes.len() - 1
    }

    pub fn fragments(&self) -> Vec<&Fragment> {
        let mut fragments = Vec::new();
        for stage in &self.stages {
            stage.plan.visit(&mut |plan| fragments.extend(if let Op::Sql(it) = &plan.op { Some(&**it) } else { None }));
        }
        fragments
    }

    /// The nodes that send a stage's output to this one.
    pub fn senders(&self, stage: StageId, receiver: NodeIndex) -> &[NodeIndex] {
        let Stage { nodes, output, .. } = &self.stages[stage];
        match output {
            Output::Exchange { to, route: Route { routing: Routing::Tree { fan_in }, .. } } => {
                let position = self.stages[*to].nodes.iter().position(|node| *node == receiver);
                position.and_then(|at| nodes.chunks(*fan_in).nth(at)).unwrap_or_default()
            }
            Output::Kept => nodes.iter().find(|node| **node == receiver).map_or(&[], std::slice::from_ref),
            _ => nodes,
        }
    }

    /// The partitions to which each task of a stage sends rows of their own. None if all its readers get the same.
    pub fn separate_receivers(&self, stage: StageId) -> Option<&[NodeIndex]> {
        match &self.stages[stage].output {
            Output::Exchange {
                to,
                route:
                    Route { routing: Routing::Hash { .. } | Routing::Assigned { .. }, .. } | Route { bloom: Some(_), .. },
            } => Some(&self.stages[*to].nodes),
            _ => None,
        }
    }

    /// Whether a join that is not part of this plan removes rows from it by its filter.
    pub fn is_filtered_from_above(&self, plan: &Plan) -> bool {
        let (mut applied, mut published, mut waiting) = (BTreeSet::new(), BTreeSet::new(), vec![plan]);
        while let Some(plan) = waiting.pop() {
            waiting.extend(&plan.inputs);
            match &plan.op {
                Op::Scan(scan) => applied.extend(scan.key_filters.iter().map(|it| it.filter)),
                Op::Publish { filter, .. } => _ = published.insert(*filter),
                Op::Sql(fragment) => waiting.push(&fragment.plan),
                Op::Receive(Receive { stage, .. }) => {
                    waiting.push(&self.stages[*stage].plan);
                    if let Output::Exchange { route, .. } = &self.stages[*stage].output {
                        applied.extend(route.bloom.iter().map(|(filter, _)| *filter));
                    }
                }
                _ => {}
            }
        }
        !applied.is_subset(&published)
    }

    /// The stages that a stage reads, once for each place that does, in the order of its plan.
    pub fn inputs(&self, stage: StageId) -> Vec<StageId> {
        let mut inputs = Vec::new();
        self.stages[stage].plan.visit(&mut |plan| match plan.op {
            Op::Receive(Receive { stage, .. }) | Op::Shared { source: stage, .. } => inputs.push(stage),
            _ => {}
        });
        inputs
    }
}

/// What one node did for a stage.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Load {
    /// Taken in, from other stages and from its database.
    pub rows: u64,
    /// Those of them that came from other nodes, and the time that reading those took.
    pub remote_rows: u64,
    pub receiving: Duration,
    /// In its operators, without waiting.
    pub busy: Duration,
}

/// The rows of one operator, in the tasks that read it to its end.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Count {
    pub tasks: usize,
    pub rows: u64,
}

/// What the tasks of one stage did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StageMetrics {
    pub rows: u64,
    /// Sent to other nodes, join filters included.
    pub bytes: u64,
    /// The longest of its tasks, from the start of the query.
    pub time: Duration,
    pub statements: u64,
    pub rows_from_sql: u64,
    /// The statements that the cache stood in for, and what its scans gave, met and passed over.
    pub cached_shards: u64,
    pub rows_from_cache: u64,
    pub chunks: u64,
    pub skipped_chunks: u64,
    /// Rows that a receiver's Bloom filter kept from being sent.
    pub rows_filtered: u64,
    /// Put aside for recovery, copies included.
    pub bytes_kept: u64,
    /// Tasks that were run again, and how long their new attempts took.
    pub retries: u64,
    pub time_redone: Duration,
    /// For each column that a join filter was offered for, the form that it took in SQL.
    pub filter_forms: BTreeMap<String, String>,
    /// By the operator's place in [`Plan::visit`].
    pub counts: BTreeMap<usize, Count>,
    pub loads: BTreeMap<NodeIndex, Load>,
    /// What each assignment of its joins came to.
    pub assignments: BTreeMap<usize, String>,
}

impl StageMetrics {
    pub fn count(&mut self, operator: usize, tasks: usize, rows: u64) {
        let count = self.counts.entry(operator).or_default();
        *count = Count { tasks: count.tasks + tasks, rows: count.rows + rows };
    }

    pub fn add(&mut self, other: Self) {
        other.counts.into_iter().for_each(|(operator, count)| self.count(operator, count.tasks, count.rows));
        self.rows += other.rows;
        self.bytes += other.bytes;
        self.time = self.time.max(other.time);
        self.statements += other.statements;
        self.rows_from_sql += other.rows_from_sql;
        self.cached_shards += other.cached_shards;
        self.rows_from_cache += other.rows_from_cache;
        self.chunks += other.chunks;
        self.skipped_chunks += other.skipped_chunks;
        self.rows_filtered += other.rows_filtered;
        self.bytes_kept += other.bytes_kept;
        self.retries += other.retries;
        self.time_redone += other.time_redone;
        self.filter_forms.extend(other.filter_forms);
        self.loads.extend(other.loads);
        self.assignments.extend(other.assignments);
    }
}
