//! A query as it runs: stages, each of which becomes one task on each of its nodes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Column, FilterId, NodeIndex, Plan, Route, Routing, StageId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Dataflow {
    /// The workers' names, then the coordinator's.
    pub nodes: Vec<String>,
    /// Each stage comes after those it reads; the last one answers the client.
    pub stages: Vec<Stage>,
    pub filters: BTreeMap<FilterId, FilterRoute>,
    pub output: Vec<Column>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stage {
    pub nodes: Vec<NodeIndex>,
    pub plan: Plan,
    pub output: Output,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Output {
    Client,
    /// Stays on its node, for any number of readers there.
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

    /// The nodes that send a stage's output to this one.
    pub fn senders(&self, stage: StageId, receiver: NodeIndex) -> &[NodeIndex] {
        let Stage { nodes, output, .. } = &self.stages[stage];
        match output {
            Output::Exchange { to, route: Route { routing: Routing::Tree { fan_in }, .. } } => {
                let position = self.stages[*to].nodes.iter().position(|node| *node == receiver);
                position.and_then(|at| nodes.chunks(*fan_in).nth(at)).unwrap_or_default()
            }
            _ => nodes,
        }
    }

    /// The nodes to which one task of a stage sends.
    pub fn receivers(&self, stage: StageId, sender: NodeIndex) -> Vec<NodeIndex> {
        let Output::Exchange { to, .. } = &self.stages[stage].output else { return Vec::new() };
        let nodes = self.stages[*to].nodes.iter().copied();
        nodes.filter(|receiver| self.senders(stage, *receiver).contains(&sender)).collect()
    }

    /// The nodes whose parts of a filter one task has to wait for.
    pub fn filter_sources(&self, filter: FilterId, stage: StageId, node: NodeIndex) -> &[NodeIndex] {
        let route = &self.filters[&filter];
        let publishers = &self.stages[route.publisher].nodes;
        let own = publishers.iter().position(|publisher| *publisher == node).unwrap_or(0);
        let one_will_do = route.publisher == stage || (route.identical && route.exchange != Some(stage));
        let range: Range<usize> = if one_will_do { own..own + 1 } else { 0..publishers.len() };
        &publishers[range]
    }

    /// The nodes that wait for the part of a filter that this node publishes.
    pub fn filter_readers(&self, filter: FilterId, publisher: NodeIndex) -> Vec<NodeIndex> {
        let route = &self.filters[&filter];
        let waits = |node: &NodeIndex| {
            route.scans.iter().chain(&route.exchange).any(|stage| {
                self.stages[*stage].nodes.contains(node)
                    && self.filter_sources(filter, *stage, *node).contains(&publisher)
            })
        };
        (0..self.nodes.len()).filter(waits).collect()
    }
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
    /// Rows that a receiver's Bloom filter kept from being sent.
    pub rows_filtered: u64,
    /// For each column that a join filter was offered for, the form that it took in SQL.
    pub filter_forms: BTreeMap<String, String>,
}

impl StageMetrics {
    pub fn add(&mut self, other: Self) {
        self.rows += other.rows;
        self.bytes += other.bytes;
        self.time = self.time.max(other.time);
        self.statements += other.statements;
        self.rows_from_sql += other.rows_from_sql;
        self.rows_filtered += other.rows_filtered;
        self.filter_forms.extend(other.filter_forms);
    }
}
