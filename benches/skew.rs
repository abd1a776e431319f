//! A join whose foreign keys follow a Zipf distribution, under every strategy and examination.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::Duration;

use itertools::Itertools;
use nix::sys::signal::{Signal, kill};
use rand::prelude::*;
use shoal::plan::explain::format_bytes;
use shoal::{Error, Result};

use crate::systems::System;
use crate::{Options, chart};

const FACTS: f64 = 1e6;
const KEYS: f64 = 2e5;
const ALPHAS: [f64; 5] = [0.0, 0.5, 1.0, 1.5, 2.0];
const QUERY: &str = "SELECT count(*), sum((f.amount + d.weight) % 1000) FROM facts f JOIN dims d ON d.id = f.key";
/// The slow worker's process runs for one of these in every three.
const TURN: Duration = Duration::from_millis(2);

struct Run {
    /// In milliseconds.
    total: f64,
    examined: f64,
    assigned: f64,
    bytes: u64,
    /// The rows that the busiest worker joins, over a fair share.
    busiest: f64,
}

fn variants() -> Vec<(&'static str, &'static str)> {
    let blind = ["auto", "broadcast", "hash", "to_destination", "to_largest"].map(|strategy| (strategy, "auto"));
    blind
        .into_iter()
        .chain(["min_bandwidth", "tabu"].into_iter().cartesian_product(["statistics", "sample", "scan"]))
        .collect()
}

/// Gives the query's answer. Neither table is placed by the key, so the hot keys start evenly spread.
fn load(shoal: &mut System, options: &Options, alpha: f64) -> Result<Vec<String>> {
    let (facts, keys) = ((FACTS * options.scale) as u64, (KEYS * options.scale) as u64);
    let bounds = (1..=keys)
        .scan(0.0, |sum, rank| Some(*sum + (rank as f64).powf(-alpha)).inspect(|it| *sum = *it))
        .collect_vec();
    let (mut random, mut data, mut sum) = (StdRng::seed_from_u64(options.seed), String::new(), 0);
    for id in 0..facts {
        let drawn = random.random_range(0.0..bounds[bounds.len() - 1]);
        let (key, amount) =
            (bounds.partition_point(|bound| *bound <= drawn) as u64 + 1, random.random_range(0..1_000_000));
        sum += (amount + key * 7) % 1000;
        _ = writeln!(data, "{id}\t{key}\t{amount}");
    }
    shoal.connection.query(&format!(
        "DROP TABLE IF EXISTS facts, dims; CREATE TABLE facts (id bigint, key bigint, amount bigint);
         CREATE TABLE dims AS SELECT id, id * 7 AS weight FROM generate_series(1, {keys}::bigint) id;
         SELECT create_distributed_table('facts', 'id'), create_distributed_table('dims', NULL, 'round_robin')"
    ))?;
    shoal.connection.copy_in("COPY facts FROM STDIN", data.as_bytes().chunks(1 << 20))?;
    shoal.connection.query("VACUUM ANALYZE facts, dims")?;
    Ok(vec![facts.to_string(), sum.to_string()])
}

/// The numbers that follow a label in `EXPLAIN ANALYZE`.
fn figures<'a>(text: &'a str, label: &'a str) -> impl Iterator<Item = f64> + 'a {
    text.split(label).skip(1).filter_map(|rest| rest.split([' ', '\n']).next()?.parse().ok())
}

fn measure(shoal: &mut System, workers: f64) -> Result<Run> {
    let plan = shoal.connection.query(&format!("EXPLAIN ANALYZE {QUERY}"))?.first_column().join("\n");
    let join = plan.split("Stage ").find(|stage| stage.contains("Hash join")).unwrap_or_default();
    let loads =
        join.lines().filter(|line| line.contains("Load:")).flat_map(|line| figures(line, "rows=")).collect_vec();
    let busiest = loads.iter().copied().reduce(f64::max).map_or(1.0, |most| most / loads.iter().sum::<f64>());
    let [examined, assigned] = ["examined=", "assigned="].map(|label| figures(&plan, label).sum::<f64>() + 0.0);
    let total = figures(&plan, "Planning Time: ").chain(figures(&plan, "Execution Time: ")).sum();
    Ok(Run { total, examined, assigned, bytes: shoal.bytes_shuffled()?, busiest: busiest * workers })
}

/// The best run of each variant. They take turns, so that a slow moment of the machine does not hit just one.
fn compare(shoal: &mut System, options: &Options, answer: &[String]) -> Result<Vec<Run>> {
    let mut best = Vec::new();
    for (round, (at, (strategy, examination))) in
        (0..=options.runs).cartesian_product(variants().into_iter().enumerate())
    {
        shoal
            .connection
            .query(&format!("SET shoal.join_strategy = {strategy}; SET shoal.skew_examination = {examination}"))?;
        if round == 0 {
            let given = shoal.connection.query(QUERY)?.rows.concat().into_iter().flatten().collect_vec();
            if given != answer {
                return Err(Error::internal(format!("{strategy} by {examination} gives {given:?} for {answer:?}")));
            }
            continue;
        }
        let run = measure(shoal, options.workers.into())?;
        match best.get_mut(at) {
            Some(Run { total, .. }) if *total <= run.total => {}
            Some(slower) => *slower = run,
            None => best.push(run),
        }
    }
    Ok(best)
}

fn with_slow_worker<T>(shoal: &mut System, work: impl FnOnce(&mut System) -> Result<T>) -> Result<T> {
    let ([worker, _], is_done) =
        (shoal.processes()?.pop().ok_or_else(|| Error::internal("no worker is up"))?, AtomicBool::new(false));
    scope(|threads| {
        threads.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                for (signal, turns) in [(Signal::SIGSTOP, 2), (Signal::SIGCONT, 1)] {
                    _ = kill(worker, signal);
                    sleep(TURN * turns);
                }
            }
        });
        let outcome = work(shoal);
        is_done.store(true, Ordering::Relaxed);
        outcome
    })
}

fn name((strategy, examination): (&str, &str)) -> String {
    if examination == "auto" { strategy.to_owned() } else { format!("{strategy}, {examination}") }
}

pub fn run(options: &Options) -> Result<()> {
    let (mut shoal, mut panels) = (System::empty_shoal(options, "skew")?, Vec::new());
    shoal.connection.query("SET shoal.cache = off")?;
    for (title, is_slowed) in [("Equal workers", false), ("One slow worker", true)] {
        let mut times = Vec::new();
        for alpha in ALPHAS {
            let answer = load(&mut shoal, options, alpha)?;
            let work = |shoal: &mut System| compare(shoal, options, &answer);
            let runs = if is_slowed { with_slow_worker(&mut shoal, work) } else { work(&mut shoal) }?;
            println!(
                "\n{:<28}{:>9}{:>9}{:>9}{:>9}{:>10}{:>9}",
                format!("{title}, alpha {alpha}"),
                "ms",
                "examine",
                "assign",
                "join",
                "moved",
                "busiest"
            );
            for (variant, Run { total, examined, assigned, bytes, busiest }) in variants().into_iter().zip(&runs) {
                let (name, joined, moved) = (name(variant), total - examined - assigned, format_bytes(*bytes));
                println!("{name:<28}{total:>9.0}{examined:>9.0}{assigned:>9.1}{joined:>9.0}{moved:>10}{busiest:>9.2}");
            }
            println!(
                "auto takes {:.2} times the best forced strategy",
                runs[0].total / runs[1..].iter().map(|it| it.total).fold(f64::MAX, f64::min)
            );
            times.push(runs.into_iter().map(|run| run.total).collect_vec());
        }
        let line = |(at, variant)| (name(variant), times.iter().map(|runs| runs[at]).collect());
        let shown =
            variants().into_iter().enumerate().filter(|(_, (_, examination))| ["auto", "sample"].contains(examination));
        panels.push((title, shown.map(line).collect()));
    }
    let Some(path) = &options.chart else { return Ok(()) };
    Ok(std::fs::write(path, chart::lines(&panels, &ALPHAS.map(|alpha| format!("α = {alpha}")), "ms"))?)
}
