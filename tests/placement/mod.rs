//! Range and list distribution, co-location, and the shards that a query reads.

mod bounds;
mod following;
mod pruning;

use crate::harness::Twin;

fn plan(twin: &mut Twin, sql: &str) -> String {
    twin.only_cluster(&format!("EXPLAIN {sql}")).join("\n")
}

/// How many shards each statement of a plan reads, in rising order.
fn shards_read(plan: &str) -> Vec<usize> {
    let count = |rest: &str| rest.split(' ').next()?.parse().ok();
    let mut counts: Vec<_> = plan.split("Pushdown to ").skip(1).filter_map(count).filter(|it| *it > 0).collect();
    counts.sort_unstable();
    counts
}

/// Checks a query's answer, and how many shards its statements read.
#[track_caller]
fn reads(twin: &mut Twin, sql: &str, wanted: &[usize]) {
    twin.run(sql);
    let plan = plan(twin, sql);
    assert_eq!(shards_read(&plan), wanted, "{sql}\n{plan}");
}

/// Checks a query's answer, and whether rows go from worker to worker for it.
#[track_caller]
fn runs_in_place(twin: &mut Twin, sql: &str, wanted: bool) {
    twin.run(sql);
    let plan = plan(twin, sql);
    let moves = ["hash exchange", "broadcast exchange", "Final aggregate"].iter().any(|it| plan.contains(it));
    assert_eq!(shards_read(&plan).len() == 1 && !moves, wanted, "{sql}\n{plan}");
}
