//! Where a table's rows are read, and what that costs.

use itertools::Itertools;

use super::distribution::{Distribution, Partitioning, Rule};
use super::{Distributor, Located, costs};
use crate::catalog::Method;
use crate::error::Result;
use crate::optimize::estimate::Estimate;
use crate::plan::*;

impl Distributor<'_> {
    pub(super) fn scan(&self, mut scan: Scan) -> Result<Located> {
        if scan.wanted.as_ref().is_some_and(Vec::is_empty) {
            let columns = scan.columns.into_iter().map(|(column, _)| column).collect_vec();
            let (estimate, nothing) = (Estimate::of_values(&columns, 0.0), Op::Values { columns, rows: Vec::new() });
            return Ok(Located::leaf(Plan::leaf(nothing), estimate, Distribution::Anywhere, true));
        }
        let (table, estimate) = (scan.table.clone(), Estimate::of_scan(&scan));
        let distribution = match &table.shards {
            None => Distribution::Single,
            Some(shards) => {
                let live = |(shard, holders): (usize, &Vec<String>)| {
                    let node =
                        holders.iter().find_map(|holder| self.workers.iter().position(|worker| worker == holder));
                    // Any worker can stand in for a shard that is not read.
                    node.or((!scan.wants(shard)).then_some(0))
                        .ok_or_else(|| shards.unavailable(shard, &holders.join(" and ")))
                };
                let buckets: Buckets = shards.placements.iter().enumerate().map(live).try_collect()?;
                let rule = |(key, scheme)| {
                    let (column, _) = scan.columns.iter().find(|(it, at)| *at == key && it.ty.has_native_equality())?;
                    Some(Rule { scheme, keys: vec![vec![column.id]] })
                };
                let rules = table.schemes().into_iter().filter_map(rule).collect();
                // A worker that joined later has no copy, and then one of the others reads for all.
                if shards.method == Method::Reference
                    && self.workers.iter().all(|worker| shards.placements[0].contains(worker))
                {
                    Distribution::Replicated
                } else {
                    scan.shards = Some(buckets.clone());
                    Distribution::Partitioned(Partitioning { buckets, rules })
                }
            }
        };
        let scan_cost = estimate.rows * costs::SCAN_ROW;
        Ok(Located {
            cost: scan_cost,
            scan_cost,
            ..Located::leaf(Plan::leaf(Op::Scan(scan)), estimate, distribution, true)
        })
    }
}
