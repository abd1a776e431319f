//! Times the queries on one PostgreSQL and then on the others, and checks every answer.

use std::time::{Duration, Instant};

use itertools::Itertools;
use shoal::{Error, Result};

use crate::client::Row;
use crate::compare::answer_difference;
use crate::report::{self, Measurement};
use crate::systems::{System, name};
use crate::tpch_answers::Expected;
use crate::workload::{Layout, Query};
use crate::{Options, chart, official, peers};

/// A hundredth of the customers, joined to orders, which are hashed by another key.
const SELECTIVE_JOIN: &str = "SELECT count(*), sum(o_totalprice), max(c_name) FROM orders \
                              JOIN customer ON c_custkey = o_custkey WHERE c_acctbal > 9890";

/// Where Shoal's rows come from.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Path {
    /// Every row is read from PostgreSQL
    Live,
    /// Every table is in the workers' caches
    Cached,
}

impl Path {
    fn name(self) -> &'static str {
        if self == Self::Live { "live" } else { "cached" }
    }
}

/// A query with one PostgreSQL's answer and its best time.
pub struct Case {
    pub number: usize,
    pub sql: String,
    pub rows: Vec<Row>,
    pub time: Duration,
    expected: Expected,
}

impl Case {
    fn of(options: &Options, query: Query, postgres: &mut System) -> Result<Self> {
        // This is also the warm-up.
        let (expected, sql) =
            (Expected::ask(&mut postgres.connection, query, options.scale)?, query.sql(options.scale));
        let runs: Vec<_> = (0..options.runs).map(|_| postgres.timed(&sql)).try_collect()?;
        let (answer, time) = runs.into_iter().min_by_key(|(_, time)| *time).unwrap_or_default();
        Ok(Self { number: query.number, sql, rows: answer.rows, time, expected })
    }
}

pub fn run(options: &Options) -> Result<()> {
    let mut postgres = System::postgres(options)?;
    let cases: Vec<_> = options.chosen_queries().map(|query| Case::of(options, query, &mut postgres)).try_collect()?;
    let others = peers::run(options, &postgres, &cases)?;
    // At a large scale its buffers would crowd out the cluster's.
    drop(postgres);
    let (mut failures, mut ratios) = (0, Vec::new());
    for &layout in &options.layout {
        let mut shoal = System::shoal(options, layout)?;
        for &path in &options.path {
            report::heading(options, name(layout), path.name());
            if path == Path::Cached {
                let started = Instant::now();
                report::cache(shoal.turn_cache_on()?, started.elapsed());
            } else {
                shoal.reconnect()?;
            }
            report::columns();
            let mut measurements = Vec::new();
            for case in &cases {
                let outcome = measure(options, case, &mut shoal);
                report::query(case.number, &outcome);
                failures += usize::from(outcome.is_err());
                measurements.extend(outcome);
            }
            let ratio = report::summary(&measurements, options.scale == 1.0);
            ratios.extend(ratio.map(|ratio| (format!("Shoal {}, {}", path.name(), name(layout)), ratio)));
            report::memory(&shoal.peak_memory()?);
        }
        if layout == Layout::Spread && options.queries.is_empty() {
            shoal.reconnect()?;
            let outcome = bloom(&mut shoal).inspect_err(|error| println!("Selective join FAILED: {error}"));
            failures += usize::from(outcome.is_err());
        }
    }
    ratios.extend(others);
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::bars("TPC-H: time against one PostgreSQL, geometric mean", &ratios))?;
    }
    if failures > 0 {
        Err(Error::internal(format!("{failures} queries failed or were answered wrongly")))
    } else {
        Ok(())
    }
}

pub fn run_bloom(options: &Options) -> Result<()> {
    bloom(&mut System::shoal(options, Layout::Spread)?)
}

fn measure(options: &Options, case: &Case, shoal: &mut System) -> Result<Measurement> {
    let mut checked_run = || {
        let (answer, time) = shoal.timed(&case.sql)?;
        let officially = || (options.scale == 1.0).then(|| official::difference(case.number, &answer)).flatten();
        case.expected.difference(&answer).or_else(officially).map_or(Ok(time), |wrong| Err(Error::internal(wrong)))
    };
    checked_run()?;
    let best = (0..options.runs).map(|_| checked_run()).fold_ok(Duration::MAX, Duration::min)?;
    Ok(Measurement { postgres: case.time, shoal: best, bytes_shuffled: shoal.bytes_shuffled()? })
}

fn bloom(shoal: &mut System) -> Result<()> {
    // Left to itself the planner would broadcast the few customers, and there would be no shuffle to thin.
    let mut run_with = |bloom: &str, strategy: &str| {
        shoal.connection.query(&format!("SET shoal.join_strategy = {strategy}"))?;
        shoal.connection.query(&format!("SET shoal.bloom = {bloom}"))?;
        Ok::<_, Error>((shoal.connection.query(SELECTIVE_JOIN)?, shoal.bytes_shuffled()?))
    };
    let ((answer_without, bytes_without), (answer_with, bytes_with)) =
        (run_with("off", "hash")?, run_with("on", "bloom")?);
    if let Some(difference) = answer_difference(answer_without, answer_with, true) {
        return Err(Error::internal(format!("shoal.bloom changes the answer: {difference}")));
    }
    report::bloom(bytes_without, bytes_with);
    Ok(())
}
