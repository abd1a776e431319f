//! TPC-H with two replicas under seeded faults, one at a time, each during a query. Every answer is checked.

mod faults;
mod network;

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rand::prelude::*;
use shoal::{Error, Result};

use crate::Options;
use crate::client::Answer;
use crate::systems::System;
use crate::tpch_answers::Expected;
use crate::workload::Layout;
pub use faults::{Fault, Saboteur};

/// A query that takes this much longer than without a fault counts as hung.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Tally {
    faults: u32,
    wrong: u32,
    failed: u32,
    retries: u64,
    redone: Duration,
    calm: Duration,
    disturbed: Duration,
}

struct Known {
    sql: String,
    expected: Expected,
    calm: Duration,
}

pub fn run(options: &Options) -> Result<()> {
    let mut postgres = System::postgres(options)?;
    let mut shoal = System::replicated(options, Layout::Spread)?;
    let mut saboteur = Saboteur::new(options, &mut shoal)?;
    let mut known = Vec::new();
    for query in options.chosen_queries() {
        let (sql, expected) =
            (query.sql(options.scale), Expected::ask(&mut postgres.connection, query, options.scale)?);
        known.push(Known { calm: shoal.timed(&sql)?.1.min(shoal.timed(&sql)?.1), sql, expected });
    }
    drop(postgres);

    let (mut random, mut tallies) = (StdRng::seed_from_u64(options.seed), BTreeMap::<Fault, Tally>::new());
    let kinds = Fault::all(options.netns);
    while tallies.values().map(|tally| tally.faults).sum::<u32>() < options.faults {
        let (query, fault) = (&known[random.random_range(..known.len())], kinds[random.random_range(..kinds.len())]);
        let (victim, delay) =
            (random.random_range(1..=options.workers), query.calm.mul_f64(random.random_range(0.0..0.9)));
        let lasting = Duration::from_millis(random.random_range(500..4000));
        let Some((outcome, took)) = disturbed(&mut shoal, &mut saboteur, query, (fault, victim), delay, lasting)?
        else {
            continue;
        };
        let tally = tallies.entry(fault).or_default();
        let problem = match outcome {
            Ok(answer) => query.expected.difference(&answer).inspect(|_| tally.wrong += 1),
            Err(error) => Some(error.message).inspect(|_| tally.failed += 1),
        };
        problem.inspect(|problem| println!("{fault:?} of worker-{victim} after {delay:.0?}: {problem}\n{}", query.sql));
        let (retries, redone) = shoal.retries()?;
        (tally.faults, tally.retries, tally.redone) =
            (tally.faults + 1, tally.retries + retries, tally.redone + redone);
        (tally.calm, tally.disturbed) = (tally.calm + query.calm, tally.disturbed + took);
    }
    report(options, &tallies)
}

/// The query's outcome and time, unless it was over before the fault.
fn disturbed(
    shoal: &mut System,
    saboteur: &mut Saboteur,
    query: &Known,
    (fault, victim): (Fault, u16),
    delay: Duration,
    lasting: Duration,
) -> Result<Option<(Result<Answer>, Duration)>> {
    let (answered, answer) = mpsc::channel();
    let (mut connection, sql, started) = (shoal.another_connection()?, query.sql.clone(), Instant::now());
    std::thread::spawn(move || answered.send((connection.query(&sql), started.elapsed())));
    if answer.recv_timeout(delay).is_ok() {
        return Ok(None);
    }
    saboteur.strike(fault, victim)?;
    let struck = started.elapsed();
    // A frozen or cut-off worker may come back while the query still runs.
    let early = answer.recv_timeout(if fault.passes() { lasting } else { query.calm + PATIENCE }).ok();
    saboteur.heal(fault, victim)?;
    let outcome = early.or_else(|| answer.recv_timeout(PATIENCE).ok().filter(|_| fault.passes()));
    let outcome = outcome
        .ok_or_else(|| Error::internal(format!("a query hangs after {fault:?} of worker-{victim}:\n{}", query.sql)))?;
    saboteur.await_workers(shoal)?;
    Ok(Some(outcome).filter(|(outcome, took)| *took > struck || outcome.is_err()))
}

fn report(options: &Options, tallies: &BTreeMap<Fault, Tally>) -> Result<()> {
    println!("\nTPC-H at scale {}, {} workers, 2 replicas, seed {}\n", options.scale, options.workers, options.seed);
    println!(
        "{:<22}{:>7}{:>7}{:>8}{:>9}{:>13}{:>18}",
        "fault", "count", "wrong", "failed", "retries", "work redone", "mean time added"
    );
    for (fault, Tally { faults, wrong, failed, retries, redone, calm, disturbed }) in tallies {
        let (fault, added) = (format!("{fault:?}"), disturbed.saturating_sub(*calm) / *faults);
        println!("{fault:<22}{faults:>7}{wrong:>7}{failed:>8}{retries:>9}{redone:>13.1?}{added:>18.2?}");
    }
    let total = |of: fn(&Tally) -> u32| tallies.values().map(of).sum::<u32>();
    let seconds = |of: fn(&Tally) -> Duration| tallies.values().map(of).sum::<Duration>().as_secs_f64();
    let (wrong, failed) = (total(|it| it.wrong), total(|it| it.failed));
    println!("\n{} faults: {wrong} wrong answers, {failed} failed queries, 0 hangs.", total(|it| it.faults));
    println!(
        "The queries took {:.1} s with their faults, and {:.1} s without.",
        seconds(|it| it.disturbed),
        seconds(|it| it.calm)
    );
    if wrong + failed > 0 { Err(Error::internal("a fault reached the client")) } else { Ok(()) }
}
