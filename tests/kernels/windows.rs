//! Window functions, and aggregates over frames.

use itertools::Itertools;

use super::Bench;
use super::values::types;

const RANKS: [&str; 4] = ["rank()", "dense_rank()", "percent_rank()", "cume_dist()"];
const FRAMES: [&str; 8] = [
    "",
    "ROWS UNBOUNDED PRECEDING",
    "ROWS 2 PRECEDING",
    "ROWS BETWEEN 1 PRECEDING AND 3 FOLLOWING",
    "ROWS BETWEEN 2 FOLLOWING AND 4 FOLLOWING",
    "ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING",
    "RANGE BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
    "GROUPS CURRENT ROW",
];

impl Bench {
    #[track_caller]
    fn check_window(&mut self, table: &str, calls: &[&str], window: &str) {
        let calls = calls.iter().map(|call| format!("{call} OVER w")).join(", ");
        self.check(&format!("SELECT id, {calls} FROM {table} WINDOW w AS ({window}) ORDER BY id"));
    }
}

#[test]
fn partitions_and_peers_of_every_type() {
    let mut bench = Bench::new("kernel_peers");
    for ty in types() {
        let table = bench.pairs(ty, ty);
        bench.check_window(&table, &[&RANKS[..], &["count(*)", "sum(id)"]].concat(), "PARTITION BY x ORDER BY y DESC");
        let mut calls = vec!["row_number()", "ntile(4)", "lag(x)", "lead(x, 2, y)", "lag(x, -3)", "count(x)"];
        calls.extend(match ty {
            "bool" => &["bool_and(x)", "bool_or(x)"][..],
            "bytea" | "uuid" => &[],
            _ => &["min(x)", "max(x)"],
        });
        bench.check_window(&table, &calls, "PARTITION BY y ORDER BY id ROWS 3 PRECEDING");
    }
}

#[test]
fn frames() {
    let mut bench = Bench::new("kernel_frames");
    let table = bench.pairs("numeric", "float8");
    let calls = [
        "sum(x)",
        "avg(x)",
        "sum(y) FILTER (WHERE y < 1e300)",
        "sum(id)",
        "avg(id)",
        "count(*) FILTER (WHERE x > 0)",
        "max(x)",
        "first_value(x)",
        "last_value(y)",
        "nth_value(x, 2)",
    ];
    for frame in FRAMES {
        bench.check_window(&table, &calls, &format!("PARTITION BY id / 70 ORDER BY id % 23, id {frame}"));
    }
}

#[test]
fn partitions_that_span_batches() {
    let mut bench = Bench::new("kernel_runs");
    let rows = "SELECT id, CASE WHEN id > 19000 THEN id / 100 END FROM generate_series(1, 26000) id";
    let table = bench.filled("runs", "(id integer, x integer)", rows);
    bench.check_window(&table, &["rank()", "dense_rank()", "sum(id)"], "PARTITION BY x ORDER BY id / 9000");
    bench.check_window(&table, &["row_number()", "lag(x, 9000)", "ntile(7)"], "ORDER BY id DESC");
    bench.check_window(&table, &["count(x)"], "");
}

#[test]
fn windows_with_the_same_keys_see_peers_in_one_order() {
    let mut bench = Bench::new("kernel_ties");
    let table = bench.filled("ties", "(id integer, x integer)", "SELECT id, id % 7 FROM generate_series(1, 3000) id");
    bench.check(&format!(
        "SELECT bool_and(number = counted), sum(other) FROM (
           SELECT row_number() OVER (ORDER BY x) AS number, rank() OVER (ORDER BY id % 5) AS other,
                  count(*) OVER (ORDER BY x ROWS UNBOUNDED PRECEDING) AS counted FROM {table}) numbered"
    ));
}
