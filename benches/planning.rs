//! The time to plan a join of many tables, as a client sees it in `EXPLAIN`.

use std::time::Duration;

use itertools::Itertools;
use shoal::{Error, Result};

use crate::Options;
use crate::systems::System;

const TABLES: usize = 20;
const LONGEST: Duration = Duration::from_millis(50);

/// The condition that joins the table of this number to those before it.
type Shape = fn(usize) -> String;

const SHAPES: [(&str, Shape); 3] = [
    ("chain", |at| format!("t{}.c{at} = t{at}.k", at - 1)),
    ("star", |at| format!("t0.c{at} = t{at}.k")),
    // One class of keys, so any two tables can be joined.
    ("clique", |at| format!("t{}.c1 = t{at}.c1", at - 1)),
];

pub fn run(options: &Options) -> Result<()> {
    let mut shoal = System::empty_shoal(options, "planning")?;
    let columns = (1..TABLES).map(|at| format!("(n * {at} % 997)::integer AS c{at}")).join(", ");
    for at in 0..TABLES {
        shoal.connection.query(&format!(
            "DROP TABLE IF EXISTS t{at};
             CREATE TABLE t{at} AS SELECT n AS k, {columns} FROM generate_series(1, {}) n;
             ALTER TABLE t{at} ADD PRIMARY KEY (k);
             SELECT create_distributed_table('t{at}', 'k')",
            1000 + 100 * (at * 7 % TABLES)
        ))?;
    }
    shoal.connection.query("ANALYZE; SET shoal.gather_fallback = off")?;

    println!("| Join | Tables | New query | Repeated |\n|---|--:|--:|--:|");
    let mut slowest = Duration::ZERO;
    for (count, (name, condition)) in [TABLES / 2, TABLES].into_iter().cartesian_product(SHAPES) {
        let joins = (1..count).map(|at| format!("JOIN t{at} ON {}", condition(at))).join(" ");
        // Another alias is another text, which the catalog has to analyze anew.
        let mut best_of = |alias: fn(u16) -> u16| {
            let explain = |run| format!("EXPLAIN SELECT t0.k AS run{} FROM t0 {joins} WHERE t0.k > 10", alias(run));
            let mut times = (0..=options.runs).map(|run| shoal.timed(&explain(run)).map(|(_, time)| time));
            times.fold_ok(Duration::MAX, Duration::min)
        };
        let (new, repeated) = (best_of(|run| run)?, best_of(|_| 0)?);
        println!("| {name} | {count} | {:.1} ms | {:.1} ms |", new.as_secs_f64() * 1e3, repeated.as_secs_f64() * 1e3);
        slowest = slowest.max(if count == TABLES { new } else { Duration::ZERO });
    }
    match slowest < LONGEST {
        true => Ok(()),
        false => Err(Error::internal(format!("a join of {TABLES} tables has to be planned in under {LONGEST:?}"))),
    }
}
