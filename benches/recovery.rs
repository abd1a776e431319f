//! What recovery saves when a worker dies late in a query, and what being ready for it costs.

use std::time::Duration;

use shoal::{Error, Result};

use crate::Options;
use crate::chaos::{Fault, Saboteur};
use crate::compare::answer_difference;
use crate::report::geometric_mean;
use crate::systems::System;
use crate::workload::Layout;

const LONG: Duration = Duration::from_secs(10);
const KILLED_AT: f64 = 0.8;

/// A shuffle join under an aggregate, whose work for each row of `lineitem` grows with `effort`.
fn long_query(effort: u32) -> String {
    format!(
        "SELECT p_brand, count(*), sum(l_quantity) FROM part JOIN lineitem ON l_partkey = p_partkey
         WHERE md5(repeat(l_comment, {effort})) < '1' GROUP BY 1"
    )
}

pub fn run(options: &Options) -> Result<()> {
    let mut shoal = System::replicated(options, Layout::Spread)?;
    checkpoint_cost(options, &mut shoal)?;
    late_kill(options, &mut shoal)
}

fn checkpoint_cost(options: &Options, shoal: &mut System) -> Result<()> {
    let modes = ["never", "auto", "always"];
    let mut bests = Vec::new();
    for sql in options.chosen_queries().map(|query| query.sql(options.scale)) {
        let mut best = [Duration::MAX; 3];
        shoal.timed(&sql)?;
        for (at, mode) in modes.iter().enumerate().cycle().take(modes.len() * usize::from(options.runs)) {
            shoal.connection.query(&format!("SET shoal.checkpoints = {mode}"))?;
            best[at] = best[at].min(shoal.timed(&sql)?.1);
        }
        bests.push(best);
    }
    let means = [0, 1, 2].map(|at| geometric_mean(bests.iter().map(|times| times[at].as_secs_f64())));
    println!(
        "TPC-H at scale {} with 2 replicas and no fault, geometric mean, best of {}:",
        options.scale, options.runs
    );
    for (mode, mean) in modes.iter().zip(means) {
        println!("  shoal.checkpoints = {mode:<7}{:>8.1} ms{:>+8.1}%", mean * 1e3, (mean / means[0] - 1.0) * 100.0);
    }
    shoal.reconnect()
}

fn late_kill(options: &Options, shoal: &mut System) -> Result<()> {
    let (mut saboteur, mut effort) = (Saboteur::new(options, shoal)?, 8);
    for _ in 0..2 {
        effort = (f64::from(effort) * LONG.div_duration_f64(shoal.timed(&long_query(effort))?.1)).ceil() as u32;
    }
    let sql = long_query(effort);
    let (expected, calm) = shoal.timed(&sql)?;
    let (answer, with_kill) = std::thread::scope(|threads| {
        let strike = threads.spawn(|| {
            std::thread::sleep(calm.mul_f64(KILLED_AT));
            saboteur.strike(Fault::KillWithDatabase, 2)
        });
        shoal
            .timed(&sql)
            .and_then(|outcome| strike.join().map_err(|_| Error::internal("the kill failed"))?.map(|()| outcome))
    })?;
    let (retries, redone) = shoal.retries()?;
    answer_difference(expected, answer, false).map_or(Ok(()), |wrong| Err(Error::internal(wrong)))?;
    let on_the_rest = shoal.timed(&sql)?.1;
    println!(
        "\nA query of {calm:.1?}, with one of {} workers killed after {:.1?}:",
        options.workers,
        calm.mul_f64(KILLED_AT)
    );
    println!("  recovered:     {with_kill:.1?}, with {retries} tasks run again for {redone:.1?} in all");
    println!(
        "  started over:  {:.1?}, of which {on_the_rest:.1?} on the other workers, had the kill been noticed at once",
        calm.mul_f64(KILLED_AT) + on_the_rest
    );
    Ok(())
}
