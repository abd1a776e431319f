//! Cuts a distributed plan at its exchanges.

use crate::optimize::prune::narrow;
use crate::plan::dataflow::{Dataflow, Expected, Output, Stage};
use crate::plan::*;

struct Cutter {
    dataflow: Dataflow,
    /// The stage of each shared plan.
    shared: Vec<StageId>,
}

/// `shared` are the query's shared plans, each with the nodes that it runs on.
pub fn cut(
    (expected, root): (Expected, Plan),
    shared: Vec<(Expected, Plan, Vec<NodeIndex>)>,
    output: Vec<Column>,
    nodes: Vec<String>,
    identical: &[FilterId],
) -> Dataflow {
    let (count, root_columns) = (shared.len(), ids_of(&output));
    let mut cutter = Cutter {
        dataflow: Dataflow {
            nodes,
            stages: Vec::new(),
            filters: Default::default(),
            assignments: Vec::new(),
            notes: Vec::new(),
            output,
            checkpoints: Default::default(),
            cost: 0.0,
        },
        shared: Vec::new(),
    };
    for (expected, plan, nodes) in shared {
        let columns = plan.ids();
        let stage = cutter.stage(narrow(plan, &columns, count), nodes, Output::Kept, expected);
        cutter.shared.push(stage);
    }
    cutter.stage(narrow(root, &root_columns, count), vec![cutter.dataflow.coordinator()], Output::Client, expected);
    cutter.dataflow.filters.iter_mut().for_each(|(id, route)| route.identical &= identical.contains(id));
    cutter.dataflow
}

impl Cutter {
    fn stage(&mut self, mut plan: Plan, nodes: Vec<NodeIndex>, output: Output, expected: Expected) -> StageId {
        self.cut_inputs(&mut plan);
        let Dataflow { stages, filters, .. } = &mut self.dataflow;
        let id = stages.len();
        plan.visit(&mut |plan| match &plan.op {
            Op::Receive(receive) => {
                if let Output::Exchange { to, .. } = &mut stages[receive.stage].output {
                    *to = id;
                }
            }
            Op::Publish { filter, .. } => {
                let route = filters.entry(*filter).or_default();
                route.publisher = id;
                // Copies differ once each task has filtered its own by another join's keys.
                route.identical = !plan.contains(&|op| matches!(op, Op::Scan(scan) if !scan.key_filters.is_empty()));
            }
            Op::Scan(scan) => {
                scan.key_filters.iter().for_each(|it| filters.entry(it.filter).or_default().scans.push(id))
            }
            _ => {}
        });
        if let Output::Exchange { route: Route { bloom: Some((filter, _)), .. }, .. } = &output {
            filters.entry(*filter).or_default().exchange = Some(id);
        }
        stages.push(Stage { nodes, plan, output, expected });
        id
    }

    fn cut_inputs(&mut self, plan: &mut Plan) {
        match &mut plan.op {
            Op::Exchange(Exchange { senders, route, expected }) => {
                let input = std::mem::take(&mut plan.inputs[0]);
                let one_row = input.is_one_row() && matches!(route, Route { routing: Routing::Broadcast, bloom: None });
                let (columns, output) = (input.columns(), Output::Exchange { to: 0, route: route.clone() });
                let stage = self.stage(input, senders.clone(), output, *expected);
                *plan = Plan::leaf(Op::Receive(Receive { stage, columns, one_row }));
            }
            Op::Shared { source, .. } => *source = self.shared[*source],
            _ => plan.inputs.iter_mut().for_each(|input| self.cut_inputs(input)),
        }
    }
}
