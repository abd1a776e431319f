//! How the work of TPC-H divides among more workers, and a projection from that to more machines.
//!
//! One machine cannot show a speed-up, so this takes each node's processor time instead of the clock's.

use std::fs;

use indicatif::HumanBytes;
use itertools::Itertools;
use nix::unistd::Pid;
use shoal::{Error, Result};

use crate::Options;
use crate::systems::System;
use crate::tpch_answers::Expected;
use crate::workload::Layout;

const MEASURED: [u16; 4] = [1, 2, 4, 8];
const PROJECTED: [f64; 5] = [16.0, 32.0, 64.0, 128.0, 256.0];
/// Linux reports processor time in these, whatever its own clock.
const TICKS_PER_SECOND: f64 = 100.0;
const LINK_BYTES_PER_SECOND: f64 = 1.25e9;

/// Of a process and all its descendants, living or not.
fn processor_seconds(pid: Pid) -> f64 {
    let read = |name: &str| fs::read_to_string(format!("/proc/{pid}/{name}")).unwrap_or_default();
    let status = read("stat");
    let times = status.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(4);
    let own = times.filter_map(|ticks| ticks.parse::<f64>().ok()).sum::<f64>() / TICKS_PER_SECOND;
    let children = read(&format!("task/{pid}/children"));
    let children = children.split_whitespace().filter_map(|child| child.parse().ok()).map(Pid::from_raw);
    own + children.map(processor_seconds).sum::<f64>()
}

/// For each node with its database, the coordinator first.
fn seconds_so_far(shoal: &System) -> Result<Vec<f64>> {
    let nodes = [shoal.processes_of("coordinator")?, shoal.processes()?].concat();
    Ok(nodes.into_iter().map(|node| node.map(processor_seconds).iter().sum()).collect())
}

/// The line that fits best, as its value at zero and its slope.
fn fit(points: impl Iterator<Item = (f64, f64)>) -> (f64, f64) {
    let (xs, ys): (Vec<_>, Vec<_>) = points.unzip();
    let [x, y] = [&xs, &ys].map(|all| all.iter().sum::<f64>() / all.len() as f64);
    let covariance = xs.iter().zip(&ys).map(|(a, b)| (a - x) * (b - y)).sum::<f64>();
    let slope = covariance / xs.iter().map(|a| (a - x).powi(2)).sum::<f64>();
    (y - slope * x, slope)
}

fn print(workers: f64, [bytes, busiest, coordinator]: [f64; 3], alone: f64) {
    let seconds = busiest + coordinator + bytes / workers / LINK_BYTES_PER_SECOND;
    let (moved, speed_up) = (HumanBytes(bytes as u64).to_string(), alone / seconds);
    println!("{workers:>8}{moved:>14}{busiest:>14.2} s{coordinator:>12.2} s{speed_up:>12.1}");
}

pub fn run(options: &Options) -> Result<()> {
    let mut postgres = System::postgres(options)?;
    let answers = options.chosen_queries().map(|query| Expected::ask(&mut postgres.connection, query, options.scale));
    let (answers, mut measured): (Vec<_>, _) = (answers.try_collect()?, Vec::new());
    drop(postgres);
    for workers in MEASURED {
        let mut shoal = System::shoal(&Options { workers, ..options.clone() }, Layout::Spread)?;
        shoal.connection.query("SET shoal.cache = off")?;
        let (mut before, mut bytes) = Default::default();
        // The first round warms up.
        for _ in 0..2 {
            (before, bytes) = (seconds_so_far(&shoal)?, 0);
            for (query, expected) in options.chosen_queries().zip(&answers) {
                let wrong = expected.difference(&shoal.connection.query(&query.sql(options.scale))?);
                wrong.map_or(Ok(()), |wrong| Err(Error::internal(format!("Q{}: {wrong}", query.number))))?;
                bytes += shoal.bytes_shuffled()?;
            }
        }
        let used = seconds_so_far(&shoal)?.into_iter().zip(before).map(|(now, before)| now - before).collect_vec();
        measured.push((f64::from(workers), [bytes as f64, used[1..].iter().copied().fold(0.0, f64::max), used[0]]));
    }
    println!("{:>8}{:>14}{:>16}{:>14}{:>12}", "workers", "moved", "busiest worker", "coordinator", "speed-up");
    let alone = measured[0].1[1] + measured[0].1[2];
    measured.iter().for_each(|(workers, figures)| print(*workers, *figures, alone));
    println!("Projected, not measured: the same data, one core for each node, and links of 10 Gbit/s");
    // One worker has no exchanges, so it is no point on these lines.
    let line = |figure: usize, x: fn(f64) -> f64, workers: f64| {
        let (base, slope) = fit(measured[1..].iter().map(|(workers, figures)| (x(*workers), figures[figure])));
        base.max(0.0) + slope.max(0.0) * x(workers)
    };
    for workers in PROJECTED {
        print(workers, [line(0, |it| it, workers), line(1, f64::recip, workers), line(2, |it| it, workers)], alone);
    }
    Ok(())
}
