//! Corrects estimates by what the monitor has learned, and leaves them in the plan for it to check.

use itertools::Itertools;

use super::{Distributor, Located};
use crate::optimize::join_graph::{JoinGraph, Region};
use crate::plan::dataflow::{Expected, Signature};
use crate::plan::*;

impl Distributor<'_> {
    pub(super) fn corrected(&self, signature: Option<Signature>, estimate: f64) -> Option<f64> {
        self.monitor?.corrected(signature?, estimate)
    }

    pub(super) fn sign(&mut self, op: &Op, inputs: &[Located]) -> Option<Signature> {
        let inputs = match op {
            Op::Shared { source, .. } => vec![self.shared[*source].signature],
            _ => inputs.iter().map(|input| input.signature).collect(),
        };
        self.signer.sign(op, &inputs)
    }

    pub(super) fn join_graph(&self, region: Region, leaves: &[Located]) -> JoinGraph {
        let mut graph =
            JoinGraph::new(region, &leaves.iter().map(|leaf| (leaf.plan.ids(), &leaf.estimate)).collect_vec());
        graph.sign(&self.signer, &leaves.iter().map(|leaf| leaf.signature).collect_vec());
        graph
    }

    /// For rows that are counted on one node of those that have a copy.
    pub(super) fn expected_once(&self, Located { estimate, signature, .. }: &Located) -> Expected {
        let is_learned = self.corrected(*signature, estimate.rows).is_some();
        Expected { rows: estimate.rows, signature: *signature, is_learned }
    }

    /// For rows that are counted on every node, which tells nothing if each has a copy.
    pub(super) fn expected(&self, located: &Located) -> Expected {
        let expected = self.expected_once(located);
        Expected { signature: expected.signature.filter(|_| !located.distribution.is_copied()), ..expected }
    }

    /// Notes in a join what is expected of its sides and of its own rows.
    pub(super) fn expecting(&self, sides: [Expected; 2], mut joined: Located, signature: Option<Signature>) -> Located {
        joined.signature = signature;
        let expected = self.expected(&joined);
        if let Op::Join(join) = &mut joined.plan.op {
            (join.expected, join.expected_sides) = (expected, sides);
        }
        joined
    }
}
