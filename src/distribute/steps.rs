//! The operators by which a script says where its rows are to be.

use itertools::Itertools;

use super::distribution::Required;
use super::{Distributor, Located};
use crate::error::Result;
use crate::optimize::join_graph::Region;
use crate::plan::*;

impl Distributor<'_> {
    /// Leaves the rows where they are, from the top of a plan down to its first join or union.
    pub(super) fn in_partitions(&mut self, mut plan: Plan) -> Result<Located> {
        let has_one_input = matches!(
            plan.op,
            Op::Project(_) | Op::Filter(_) | Op::Aggregate(_) | Op::Sort(_) | Op::Window(_) | Op::Expand(_)
        );
        if !has_one_input || Region::starts_at(&plan) {
            return self.locate(plan);
        }
        let input = self.in_partitions(plan.inputs.remove(0))?;
        let located = match input.distribution.partitioning() {
            Some(_) => input.then(plan.op),
            None => self.operator(plan, vec![input], None)?,
        };
        Ok(Located { signature: None, ..located })
    }

    pub(super) fn shuffled(&mut self, Shuffle { keys, workers }: Shuffle, plan: Plan) -> Result<Located> {
        let (input, named) =
            (self.locate(plan)?, self.workers.iter().positions(|it| workers.contains(it)).collect_vec());
        let required = match named.is_empty() {
            true => self.grouped_by(keys),
            false => Required::Hashed { buckets: named.into(), keys },
        };
        Ok(self.require(input, &required))
    }
}
