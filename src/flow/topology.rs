//! What the scheduler knows of a dataflow: which task reads which, where each can run, and which may run twice.

use itertools::Itertools;

use crate::catalog::dictionary::Volatility;
use crate::plan::dataflow::{Dataflow, Output};
use crate::plan::settings::Checkpoints;
use crate::plan::*;

pub struct Topology {
    /// The last has one task, whose output goes to the client.
    pub stages: Vec<StageShape>,
    pub nodes: usize,
    pub checkpoints: Checkpoints,
    /// Whether a second run could give other rows, and not merely other choices among equally right ones.
    pub is_volatile: bool,
    /// Whether any worker could be done without.
    pub is_recoverable: bool,
}

pub struct StageShape {
    pub tasks: Vec<TaskShape>,
    /// Whether a new attempt's rows agree with whatever other tasks have taken from an earlier one.
    pub is_restartable: bool,
    /// Whether several stages read it.
    pub is_shared: bool,
    /// Whether the coordinator is its only reader.
    pub feeds_coordinator: bool,
}

pub struct TaskShape {
    pub partition: NodeIndex,
    /// The nodes that have its shards, the preferred one first.
    pub candidates: Vec<NodeIndex>,
    /// For each input, its stage and the positions of the tasks there that send to this one.
    pub inputs: Vec<(StageId, Vec<usize>)>,
}

/// Visits the operators of a stage, also those inside its statements.
fn operators(plan: &Plan) -> Vec<&Op> {
    let mut found = Vec::new();
    plan.visit(&mut |plan| match &plan.op {
        Op::Sql(fragment) => found.extend(operators(&fragment.plan)),
        op => found.push(op),
    });
    found
}

/// A function that returns nothing, such as `pg_sleep`, cannot vary in it.
fn varies(op: &Op) -> bool {
    let mut varies = |expr: &Expr| matches!(expr, Expr::Call(call) if call.traits.volatility == Volatility::Volatile && call.ty.name() != "void");
    op.exprs().into_iter().any(|expr| expr.contains(&mut varies))
}

/// The sets of workers, in each of which a node has to be in order to run this task.
fn holders<'p>(operators: &[&'p Op], partition: NodeIndex) -> Vec<&'p Vec<String>> {
    let scans = operators
        .iter()
        .filter_map(|op| if let Op::Scan(scan) = op { Some((scan, scan.table.shards.as_ref()?)) } else { None });
    let is_read = move |scan: &Scan, shard: usize| {
        scan.wants(shard) && scan.shards.as_ref().is_none_or(|nodes| nodes[shard] == partition)
    };
    scans
        .flat_map(|(scan, shards)| {
            shards.placements.iter().enumerate().filter(move |(shard, _)| is_read(scan, *shard)).map(|(_, nodes)| nodes)
        })
        .collect()
}

impl Topology {
    /// `turn` differs between queries, so that work which is less than one task for each worker goes round them.
    pub fn new(dataflow: &Dataflow, turn: usize) -> Self {
        let (coordinator, mut stages, mut diverges, mut is_volatile) =
            (dataflow.coordinator(), Vec::new(), Vec::new(), false);
        for (id, stage) in dataflow.stages.iter().enumerate() {
            let (operators, inputs) = (operators(&stage.plan), dataflow.inputs(id));
            let publishes = operators.iter().any(|op| matches!(op, Op::Publish { .. }));
            // A standby may lag, so the copies of an attached table do not take turns.
            let reads_attached = operators.iter().any(|op| matches!(op, Op::Scan(scan) if scan.table.is_attached()));
            let reading = stage.nodes.iter().filter(|partition| !holders(&operators, **partition).is_empty()).count();
            let task = |partition: &NodeIndex| {
                let holders = holders(&operators, *partition);
                let can_run = |node: &NodeIndex| holders.iter().all(|nodes| nodes.contains(&dataflow.nodes[*node]));
                let mut candidates = match *partition == coordinator {
                    true => vec![coordinator],
                    false => (*partition..coordinator).chain(0..*partition).filter(can_run).collect_vec(),
                };
                if reading < coordinator && !holders.is_empty() && !publishes && !reads_attached {
                    let first = turn % candidates.len().max(1);
                    candidates.rotate_left(first);
                }
                let senders = |input: &StageId| {
                    let senders = dataflow.senders(*input, *partition);
                    let first = dataflow.stages[*input]
                        .nodes
                        .iter()
                        .position(|node| Some(node) == senders.first())
                        .unwrap_or(0);
                    (*input, (first..first + senders.len()).collect())
                };
                TaskShape { partition: *partition, candidates, inputs: inputs.iter().map(senders).collect() }
            };
            let readers = match &stage.output {
                Output::Exchange { route: Route { routing: Routing::Tree { .. }, .. }, to } => {
                    &dataflow.stages[*to].nodes[..1]
                }
                Output::Exchange { to, .. } => &dataflow.stages[*to].nodes,
                _ => &[],
            };
            let is_shared = matches!(stage.output, Output::Kept);
            is_volatile |= operators.iter().any(|op| varies(op));
            let is_free =
                |op: &&Op| varies(op) || (!op.is_repeatable() && !matches!(op, Op::Filter(_) | Op::Project(_)));
            diverges.push(operators.iter().any(is_free) || inputs.iter().any(|input| diverges[*input]));
            let informs_others = dataflow
                .filters
                .values()
                .any(|route| route.publisher == id && route.scans.iter().chain(&route.exchange).any(|it| *it != id));
            let is_restartable = !diverges[id] || (readers.len() <= 1 && !is_shared && !informs_others);
            stages.push(StageShape {
                tasks: stage.nodes.iter().map(task).collect(),
                is_restartable,
                is_shared,
                feeds_coordinator: readers == [coordinator],
            });
        }
        let bound =
            stages.iter().flat_map(|stage| &stage.tasks).filter_map(|task| task.candidates.iter().exactly_one().ok());
        let is_recoverable = bound.filter(|node| **node != coordinator).unique().count() < coordinator;
        Self { stages, nodes: dataflow.nodes.len(), checkpoints: dataflow.checkpoints, is_volatile, is_recoverable }
    }
}
