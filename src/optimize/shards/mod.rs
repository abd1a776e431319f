//! Tells each scan which shards can hold a row that the query wants.
//!
//! `a JOIN b ON a.k = b.k WHERE a.k IN (1, 2)` reads at most two shards of each table. Where anything is in doubt,
//! a shard is kept.

mod advice;
mod conditions;
mod constant;
mod facts;

use crate::catalog::cells::Cells;
use crate::plan::*;
pub use advice::Advice;
use conditions::Judge;
use facts::{Claim, Fact, demands_on_scans};

/// Narrows [`Scan::wanted`] as far as the advice allows, and leaves with it the questions that could help further.
pub fn prune_shards(query: &mut Query, advice: &mut Advice) {
    for plan in query.plans_mut() {
        // What is learnt of one scan can tell about a table that follows it, and so on.
        while narrow_scans(plan, advice) && plan.contains(&has_named_scheme) {}
    }
}

fn has_named_scheme(op: &Op) -> bool {
    matches!(op, Op::Scan(scan) if scan.table.schemes().iter().any(|(_, scheme)| scheme.is_named()))
}

/// Tells whether any scan has lost a shard.
fn narrow_scans(plan: &mut Plan, advice: &mut Advice) -> bool {
    let narrowed: Vec<_> =
        demands_on_scans(plan).iter().map(|(scan, facts)| fewer_shards(scan, facts, advice)).collect();
    let has_changed = narrowed.iter().any(Option::is_some);
    let mut narrowed = narrowed.into_iter();
    plan.visit_mut(&mut |plan| {
        if let Op::Scan(scan) = &mut plan.op
            && let Some(wanted) = narrowed.next().flatten()
        {
            scan.wanted = Some(wanted);
        }
    });
    has_changed
}

/// The shards that can hold a row of which all these facts are true, if that rules out one that the scan wants.
fn fewer_shards(scan: &Scan, facts: &[Fact], advice: &mut Advice) -> Option<Vec<usize>> {
    let (table, count) = (&scan.table, scan.table.shards.as_ref()?.placements.len());
    let about = |position: usize| {
        let is_it = move |fact: &&Fact| scan.columns.iter().any(|(it, at)| it.id == fact.column && *at == position);
        facts.iter().filter(is_it).map(|fact| &fact.claim)
    };
    let mut wanted: Vec<_> = (0..count).filter(|shard| scan.wants(*shard)).collect();
    let before = wanted.len();
    if let Some(key) = table.key().filter(|key| about(*key).next().is_some())
        && let Some(cells) = Cells::of(table)
        && let Some(possible) = (Judge { table, cells: &cells, advice }).all_of(about(key))
    {
        let shards = cells.shards_of(&possible);
        wanted.retain(|shard| shards.binary_search(shard).is_ok());
    }
    for (position, scheme) in table.schemes() {
        for claim in about(position) {
            if let Claim::ScannedBy(other, at) = claim
                && other.table.shards.as_ref().is_some_and(|shards| shards.placements.len() == count)
                && other.table.schemes().contains(&(*at, scheme.clone()))
            {
                wanted.retain(|shard| other.wants(*shard));
            }
        }
    }
    (wanted.len() < before).then_some(wanted)
}
