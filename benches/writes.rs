//! What sharding costs an application: a look-up by key, `pgbench`'s standard script, and `COPY`.

use std::process::Command;
use std::time::{Duration, Instant};

use itertools::Itertools;
use shoal::{Error, Result};
use tpchgen::generators::LineItemGenerator;

use crate::Options;
use crate::systems::{System, printed_by};
use crate::workload::LINEITEM;

const SECONDS: &str = "4";
const PGBENCH_SCALE: &str = "4";
const DISTRIBUTE: &str = "SELECT create_distributed_table('pgbench_accounts', 'aid'),
    create_distributed_table('pgbench_tellers', 'tid'), create_distributed_table('pgbench_branches', 'bid'),
    create_distributed_table('pgbench_history', 'aid')";

fn pgbench(system: &System, arguments: &[&str]) -> Result<String> {
    printed_by(Command::new("pgbench").args(arguments).arg(&system.url))
}

/// The best run's transactions per second.
fn throughput(system: &System, options: &Options, arguments: &[&str]) -> Result<f64> {
    let run = |_| {
        let report = pgbench(system, &[arguments, &["-n", "-T", SECONDS]].concat())?;
        let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
        rate.ok_or_else(|| Error::internal(format!("pgbench has printed no rate: {report}")))
    };
    (0..options.runs).map(run).fold_ok(0.0, f64::max)
}

fn copy(system: &mut System, options: &Options, data: &[String], is_sharded: bool) -> Result<Duration> {
    let mut best = Duration::MAX;
    for _ in 0..options.runs {
        system.connection.query(&LINEITEM.create())?;
        if is_sharded {
            system.connection.query("SELECT create_distributed_table('lineitem', 'l_orderkey')")?;
        }
        let started = Instant::now();
        system.connection.copy_in("COPY lineitem FROM STDIN (DELIMITER '|')", data)?;
        best = best.min(started.elapsed());
        system.connection.query("DROP TABLE lineitem")?;
    }
    Ok(best)
}

pub fn run(options: &Options) -> Result<()> {
    let (mut postgres, mut shoal) =
        (System::empty_postgres(options, "writes")?, System::empty_shoal(options, "writes")?);
    pgbench(&postgres, &["-i", "-s", PGBENCH_SCALE])?;
    pgbench(&shoal, &["-i", "-I", "dt"])?;
    shoal.connection.query(DISTRIBUTE)?;
    pgbench(&shoal, &["-i", "-I", "gvp", "-s", PGBENCH_SCALE])?;

    println!(
        "{:<44}{:>12}{:>12}",
        format!("{} workers, best of {}", options.workers, options.runs),
        "PostgreSQL",
        "Shoal"
    );
    for protocol in ["simple", "extended", "prepared"] {
        let [direct, routed] =
            [&postgres, &shoal].map(|it| throughput(it, options, &["-S", "-M", protocol]).map(|rate| 1e3 / rate));
        let (direct, routed) = (direct?, routed?);
        println!(
            "{:<44}{direct:>12.3}{routed:>12.3}   +{:.3}",
            format!("Look-up by key, {protocol} protocol, ms"),
            routed - direct
        );
    }
    for clients in ["1", "4"] {
        let [direct, sharded] = [&postgres, &shoal].map(|it| throughput(it, options, &["-c", clients]));
        println!("{:<44}{:>12.0}{:>12.0}", format!("pgbench, {clients} at a time, transactions/s"), direct?, sharded?);
    }

    // The generator ends each row with a delimiter, which COPY would take for a column.
    let rows = LineItemGenerator::new(options.scale, 1, 1)
        .iter()
        .map(|row| row.to_string().trim_end_matches('|').to_owned() + "\n");
    let data: Vec<String> = rows.chunks(1000).into_iter().map(Iterator::collect).collect();
    let direct = copy(&mut postgres, options, &data, false)?.as_secs_f64();
    let sharded = copy(&mut shoal, options, &data, true)?.as_secs_f64();
    println!(
        "{:<44}{direct:>12.2}{sharded:>12.2}   x{:.2}",
        format!("COPY of lineitem at scale {}, s", options.scale),
        sharded / direct
    );
    Ok(())
}
