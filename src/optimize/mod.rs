//! Rewrites that keep a query's answer and know nothing of nodes, the estimates that order joins, and their monitor.

mod barriers;
pub mod constants;
mod decorrelate;
mod domain;
pub(crate) mod eager_aggregate;
pub(crate) mod estimate;
pub(crate) mod join_graph;
pub(crate) mod join_order;
mod lift_projections;
pub mod monitor;
pub mod observe;
mod predicates;
pub(crate) mod prune;
mod pull_up;
mod push_filters;
pub(crate) mod selectivity;
pub mod shards;
mod shared;
pub mod sharing;
pub(crate) mod signature;
pub(crate) mod split_aggregates;
pub(crate) mod user_aggregates;

use crate::error::Result;
use crate::plan::{Plan, Query};
use lift_projections::lift_projections;
use push_filters::push_filters;

fn rewrite(query: &mut Query, pass: impl Fn(Plan) -> Plan) {
    query.plans_mut().for_each(|plan| *plan = pass(std::mem::take(plan)));
}

/// Leaves a plan without `Apply`, with its filters low, its joins side by side and no unused column.
pub fn optimize(query: &mut Query) -> Result<()> {
    shared::inline_shared(query);
    prune::prune_query(query);
    rewrite(query, |plan| lift_projections(push_filters(plan)));
    decorrelate::decorrelate(query)?;
    shared::inline_shared(query);
    // Lifting a projection can bring a condition next to the tables that it is about.
    rewrite(query, |plan| push_filters(lift_projections(push_filters(plan))));
    if barriers::lower(query) {
        shared::inline_shared(query);
        rewrite(query, |plan| push_filters(lift_projections(push_filters(plan))));
    }
    prune::prune_query(query);
    shared::inline_shared(query);
    Ok(())
}
