//! Makes one query of several, in which they share the scans, joins and aggregates that it pays to share.
//!
//! The largest common parts are tried first, and each is kept if it makes the whole batch cheaper. Joins are ordered
//! afterwards, around the parts that were kept.

mod block;
mod common;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use itertools::Itertools;

use super::prune::prune_query;
use super::shared::inline_shared;
use crate::plan::*;
use block::Block;
pub use block::Pattern;
use common::{Candidate, Common, Names, Reader};

/// Each try costs about as much as planning the batch.
const MOST_TRIES: usize = 24;
const MOST_COMPARED_PATTERNS: usize = 40;
/// Shared rows are waited for and kept, which the prices leave out.
const LEAST_GAIN: f64 = 0.05;

/// A result that several of a batch's queries read.
pub struct Sharing {
    pub tables: Vec<String>,
    pub is_aggregated: bool,
    /// The positions of those queries. Another shared result may read it as well.
    pub readers: BTreeSet<usize>,
}

/// Copies a query's shared plans into another, and gives its root and its output in terms of that one.
fn import(into: &mut Query, query: &Query) -> (Plan, Vec<Column>) {
    let (mut plans, renamings): (Vec<_>, Vec<_>) = query.plans().map(|plan| plan.copy(&into.factory)).unzip();
    let first = into.shared.len();
    for plan in &mut plans {
        plan.visit_mut(&mut |plan| {
            if let Op::Shared { source, columns } = &mut plan.op {
                columns.iter_mut().for_each(|(_, there)| *there = renamings[*source].column(there));
                *source += first;
            }
        });
    }
    let root = plans.pop().unwrap_or_default();
    into.fenced.extend(query.fenced.iter().map(|at| at + first));
    into.barriers.extend(query.barriers.iter().map(|at| at + first));
    into.shared.extend(plans);
    (root, query.output.iter().map(|column| renamings[query.shared.len()].column(column)).collect())
}

/// One query whose root has an exit for each of these optimized ones.
pub fn combine(queries: &[Query]) -> Query {
    let (root, shared, fenced, barriers, factory) = Default::default();
    let mut batch = Query { root, output: Vec::new(), shared, fenced, barriers, inlined: Vec::new(), factory };
    let (inputs, arms) = queries.iter().map(|query| import(&mut batch, query)).unzip();
    batch.output = Exits::columns(&batch.factory);
    Query { root: Plan { op: Op::Exits(Exits { columns: batch.output.clone(), arms }), inputs }, ..batch }
}

/// Has a query read another's result in place of the table with this OID.
pub fn read_instead(query: &mut Query, table: u32, input: &Query) {
    let ((root, output), source) = (import(query, input), query.shared.len());
    for plan in query.plans_mut() {
        plan.visit_mut(&mut |plan| match &plan.op {
            Op::Scan(scan) if scan.table.oid == table => {
                let columns = scan.columns.iter().map(|(own, at)| (own.clone(), output[*at].clone()));
                plan.op = Op::Shared { source, columns: columns.collect() };
            }
            _ => {}
        });
    }
    query.shared.push(root);
    query.fenced.push(source);
    inline_shared(query);
}

/// The joins of a query's blocks. Queries that have one in common are worth trying together.
pub fn patterns_of(query: &Query) -> BTreeSet<Pattern> {
    let mut patterns = BTreeSet::new();
    for mut plan in query.plans().cloned() {
        Block::rewrite(&mut plan, &mut |block, _| {
            patterns.insert(block.pattern());
            None
        });
    }
    patterns.into_iter().filter(|pattern| !pattern.tables.is_empty()).collect()
}

/// Calls `visit` as [`Block::rewrite`] does, with the position of the query whose own plan has the block.
fn rewrite_blocks(
    batch: &mut Query,
    mut visit: impl FnMut(Option<usize>, (&Block, Option<&Aggregate>)) -> Option<Plan>,
) {
    let own = batch.root.inputs.iter_mut().enumerate().map(|(at, plan)| (Some(at), plan));
    for (owner, plan) in batch.shared.iter_mut().map(|plan| (None, plan)).chain(own) {
        Block::rewrite(plan, &mut |block, above| visit(owner, (block, above)));
    }
}

fn candidates(batch: &Query, names: &mut Names) -> Vec<Candidate> {
    let (mut patterns, mut aggregated) = (Vec::new(), Vec::new());
    rewrite_blocks(&mut batch.clone(), |_, (block, above)| {
        match above.map(|aggregate| names.keys(block, aggregate, &batch.factory)) {
            Some(keys) => aggregated.extend(keys.map(|keys| Candidate { pattern: block.pattern(), keys: Some(keys) })),
            None => patterns.push(block.pattern()),
        }
        None
    });
    let compared = patterns.iter().unique().take(MOST_COMPARED_PATTERNS).collect_vec();
    let parts = compared.iter().cartesian_product(&compared).flat_map(|(a, b)| a.common_parts(b));
    let tables = compared.iter().flat_map(|pattern| &pattern.tables).copied().map(Pattern::of_table);
    let readers = |part: &Pattern| patterns.iter().filter(|pattern| pattern.contains(part)).count();
    let rows = parts.chain(tables).unique().filter(|part| readers(part) > 1);
    let rows = rows.sorted_by_key(|part| Reverse((part.tables.len(), readers(part))));
    let aggregated = aggregated.into_iter().duplicates().filter(|it| !it.pattern.tables.is_empty());
    aggregated.chain(rows.map(|pattern| Candidate { pattern, keys: None })).collect()
}

/// The batch with one more shared result, unless fewer than two blocks would read that.
fn with_shared(batch: &Query, candidate: &Candidate, names: &mut Names) -> Option<(Query, Sharing)> {
    let (mut next, mut readers, mut owners, factory) = (batch.clone(), Vec::new(), BTreeSet::new(), &batch.factory);
    rewrite_blocks(&mut next, |owner, place| {
        readers.push(Reader::of(candidate, place, names, factory)?);
        owners.extend(owner);
        None
    });
    let common = Common::new(candidate, readers.get(..).filter(|it| it.len() > 1)?, next.shared.len(), names, factory)?;
    rewrite_blocks(&mut next, |_, place| {
        let reader = Reader::of(candidate, place, names, factory)?;
        Some(common.read_by(&reader, place, names, factory))
    });
    next.shared.push(common.plan);
    next.factory = factory.clone();
    inline_shared(&mut next);
    prune_query(&mut next);
    Some((next, Sharing { tables: common.tables, is_aggregated: candidate.keys.is_some(), readers: owners }))
}

/// Rewrites what [`combine`] gave. `cost` prices a batch, unless it cannot be run.
pub fn share(batch: &mut Query, cost: impl Fn(&Query) -> Option<f64>) -> Vec<Sharing> {
    let (mut names, mut made, mut tries) = (Names::default(), Vec::new(), 0..MOST_TRIES);
    let Some(mut present) = cost(batch) else { return made };
    for candidate in candidates(batch, &mut names) {
        if let Some((next, sharing)) = with_shared(batch, &candidate, &mut names)
            && tries.next().is_some()
            && let Some(price) =
                cost(&next).filter(|price| *price < present * (1.0 - LEAST_GAIN / batch.root.inputs.len() as f64))
        {
            (*batch, present) = (next, price);
            made.push(sharing);
        }
    }
    made
}
