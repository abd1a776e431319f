//! Other ways to run TPC-H, timed and checked against the same PostgreSQL as Shoal is.

mod duckdb;
mod foreign;

use std::time::{Duration, Instant};

use itertools::Itertools;
use shoal::{Error, Result};

use crate::client::{Connection, Row};
use crate::systems::System;
use crate::tpch::Case;
use crate::workload::load;
use crate::{Options, report};

/// A query that takes longer counts as not answered.
const TIMEOUT: &str = "SET statement_timeout = '20s'";
/// A query whose warm-up takes longer is not run again.
const SLOW: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    None,
    /// postgres_fdw partitions, in the tuned layout
    Fdw,
    /// DuckDB on its own storage
    Duckdb,
    /// DuckDB reading one PostgreSQL
    DuckdbPostgres,
}

trait Peer {
    fn timed(&mut self, sql: &str) -> Result<(Vec<Row>, Duration)>;
}

impl Peer for Connection {
    fn timed(&mut self, sql: &str) -> Result<(Vec<Row>, Duration)> {
        let started = Instant::now();
        self.query(sql).map(|answer| (answer.rows, started.elapsed()))
    }
}

/// Engines pad texts and round quotients in their own ways, and order ties as they like.
fn comparable(rows: Vec<Row>) -> Vec<Vec<Option<String>>> {
    let cell = |text: String| text.parse::<f64>().map_or_else(|_| text.trim_end().to_owned(), |it| format!("{it:.8e}"));
    rows.into_iter().map(|row| row.into_iter().map(|it| it.map(cell)).collect()).sorted().collect()
}

fn best_time(options: &Options, peer: &mut dyn Peer, sql: &str) -> Result<(Vec<Row>, Duration)> {
    let (rows, first) = peer.timed(sql)?;
    let runs = (0..options.runs).filter(|_| first < SLOW).map(|_| peer.timed(sql));
    Ok((comparable(rows), runs.map_ok(|(_, time)| time).fold_ok(first, Duration::min)?))
}

/// Gives the name with the number of queries that it has answered, and their geometric-mean ratio.
fn measure(options: &Options, name: &str, peer: &mut dyn Peer, cases: &[Case]) -> (String, f64) {
    println!("\n{:<6}{:>14}{:>12}{:>8}   {name}", "query", "PostgreSQL", "peer", "ratio");
    let mut ratios = Vec::new();
    for case in cases {
        match best_time(options, peer, &case.sql) {
            Ok((rows, time)) if rows == comparable(case.rows.clone()) => {
                println!("Q{:<5}{}", case.number, report::times(case.time.as_secs_f64(), time.as_secs_f64()));
                ratios.push(time.div_duration_f64(case.time));
            }
            Ok(_) => println!("Q{:<5}another answer than PostgreSQL's", case.number),
            Err(error) => println!("Q{:<5}no answer: {error}", case.number),
        }
    }
    let ratio = report::geometric_mean(ratios.iter().copied());
    println!("{name} answers {} of {}, at a geometric-mean ratio of {ratio:.2}", ratios.len(), cases.len());
    let short = if ratios.len() < cases.len() { format!(" ({} queries)", ratios.len()) } else { String::new() };
    (format!("{name}{short}"), ratio)
}

/// Gives each peer's name and its time against one PostgreSQL's.
pub fn run(options: &Options, postgres: &System, cases: &[Case]) -> Result<Vec<(String, f64)>> {
    let mut ratios = Vec::new();
    for kind in options.peers.iter().filter(|it| **it != Kind::None) {
        ratios.push(if *kind == Kind::Fdw {
            let mut servers = foreign::start(options, &postgres.url)?;
            servers[0].connection.query(TIMEOUT)?;
            measure(options, "postgres_fdw, tuned", &mut servers[0].connection, cases)
        } else {
            let name = if *kind == Kind::Duckdb { "DuckDB, own storage" } else { "DuckDB reading PostgreSQL" };
            measure(options, name, &mut duckdb::DuckDb::start(options, &postgres.url, *kind == Kind::Duckdb)?, cases)
        });
    }
    for (at, url) in options.peer.iter().enumerate() {
        let name = format!("Peer {}", at + 1);
        let mut connection = Connection::open(url, None).map_err(|error: Error| error.context(&name))?;
        if connection.query("SELECT 1 FROM lineitem LIMIT 1").is_err() {
            load(&mut connection, options.scale, None, true)?;
        }
        connection.query(TIMEOUT)?;
        ratios.push(measure(options, &name, &mut connection, cases));
    }
    Ok(ratios)
}
