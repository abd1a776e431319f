//! Variants of one TPC-H join that read mostly the same rows, with and without sharing their work.

use std::time::{Duration, Instant};

use itertools::Itertools;
use shoal::{Error, Result};

use crate::Options;
use crate::client::{Answer, Connection};
use crate::compare::answer_difference;
use crate::systems::System;
use crate::workload::Layout;

const VARIANTS: usize = 16;
/// How many queries each client sends.
const ROUNDS: usize = 3;

fn variant(number: usize) -> String {
    format!(
        "SELECT o_orderpriority, count(*), sum(l_extendedprice * (1 - l_discount)) FROM orders JOIN lineitem
         ON l_orderkey = o_orderkey WHERE o_orderdate >= date '1993-01-01' + {} AND l_shipdate < date '1997-01-01' + {}
         AND l_quantity > {} GROUP BY 1 ORDER BY 1",
        7 * number,
        11 * number,
        number % 4
    )
}

fn check(wanted: &Answer, got: Answer) -> Result<()> {
    answer_difference(wanted.clone(), got, true).map_or(Ok(()), |wrong| Err(Error::internal(wrong)))
}

fn best_of(options: &Options, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    let run = |_| {
        let started = Instant::now();
        work().map(|()| started.elapsed())
    };
    (0..options.runs).map(run).fold_ok(Duration::MAX, Duration::min).map(|best| best.as_secs_f64())
}

/// Queries for each second, of clients that each repeat one variant.
fn throughput(shoal: &System, share: &str, cases: &[(String, Answer)]) -> Result<f64> {
    let connect = |_| {
        let mut connection = shoal.another_connection()?;
        connection.query(&format!("SET shoal.cache = off; SET shoal.share = {share}")).map(|_| connection)
    };
    let (connections, started): (Vec<Connection>, _) = (cases.iter().map(connect).try_collect()?, Instant::now());
    std::thread::scope(|threads| {
        let clients = connections.into_iter().zip(cases).map(|(mut connection, (sql, wanted))| {
            threads.spawn(move || (0..ROUNDS).try_for_each(|_| check(wanted, connection.query(sql)?)))
        });
        clients
            .collect_vec()
            .into_iter()
            .try_for_each(|it| it.join().map_err(|_| Error::internal("a client panicked"))?)
    })?;
    Ok((cases.len() * ROUNDS) as f64 / started.elapsed().as_secs_f64())
}

pub fn run(options: &Options) -> Result<()> {
    let mut postgres = System::postgres(options)?;
    let ask = |sql: String| postgres.connection.query(&sql).map(|answer| (sql, answer));
    let cases: Vec<_> = (0..VARIANTS).map(variant).map(ask).try_collect()?;
    drop(postgres);
    let mut shoal = System::shoal(options, Layout::Spread)?;
    let connection = &mut shoal.connection;
    connection.query("SET shoal.cache = off")?;
    connection.query(&cases[0].0)?;

    let alone = best_of(options, || cases.iter().try_for_each(|(sql, wanted)| check(wanted, connection.query(sql)?)))?;
    let members = cases.iter().enumerate().map(|(at, (sql, _))| format!("q{at}: {sql}")).join("\n");
    let together = best_of(options, || {
        let mut answers = Vec::new();
        connection.query_each(&format!("MULTIQUERY {members} END"), |answer| answers.push(answer))?;
        cases.iter().zip_eq(answers).try_for_each(|((_, wanted), got)| check(wanted, got))
    })?;
    println!(
        "{VARIANTS} variants take {alone:.2} s one by one and {together:.2} s as a batch: {:.1} times less",
        alone / together
    );
    let (off, on) = (throughput(&shoal, "off", &cases)?, throughput(&shoal, "on", &cases)?);
    println!(
        "{VARIANTS} clients get {off:.2} queries/s with shoal.share off and {on:.2} with it on: {:.1} times more",
        on / off
    );
    Ok(())
}
