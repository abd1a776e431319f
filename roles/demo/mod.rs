//! `node demo`: a first look at Shoal, on a local cluster with a small TPC-H.

mod tpch;

use std::path::{Path, PathBuf};
use std::time::Instant;

use shoal::Result;

use self::tpch::{Layout, Query};
use crate::client::{Answer, Connection};
use crate::cluster::{LocalCluster, Shape};
use crate::config::DEFAULT_FOLDER;

const SHOWN_ROWS: usize = 5;
const EXPLAINED_QUERY: usize = 3;
const SHOWN_QUERIES: [(usize, &str); 4] = [
    (1, "totals over all of lineitem, aggregated on each shard and then merged"),
    (3, "the most valuable unshipped orders, from three tables on two different keys"),
    (5, "revenue by nation, a join of six tables"),
    (13, "customers by their number of orders, an outer join across shards"),
];

#[derive(clap::Args)]
pub struct Arguments {
    /// The cluster's folder; a cluster that is up there is used as it is
    #[arg(long, default_value = DEFAULT_FOLDER)]
    dir: PathBuf,
    #[command(flatten)]
    shape: Shape,
    /// The TPC-H scale factor; 1 is about a gigabyte
    #[arg(long, default_value = "0.05", value_parser = tpch::parse_scale)]
    scale: f64,
}

pub fn run(Arguments { dir, shape, scale }: Arguments) -> Result<()> {
    let cluster = running_cluster(&dir, &shape)?;
    let url = cluster.url()?;
    let mut connection = Connection::open(&url, None)?;

    println!("Loading TPC-H at scale {scale} onto {} workers, each with its own PostgreSQL...", cluster.workers);
    let started = Instant::now();
    tpch::load(&mut connection, scale, Some(Layout::Spread), true)?;
    println!("Loaded in {:.1?}.", started.elapsed());

    for query in Query::all() {
        let Some((number, about)) = SHOWN_QUERIES.iter().find(|(number, _)| *number == query.number) else { continue };
        let (sql, started) = (query.sql(scale), Instant::now());
        let answer = connection.query(&sql)?;
        let elapsed = started.elapsed();
        println!("\nQ{number}: {about}\n\n{}", first_rows(&answer));
        println!("  {} rows in {elapsed:.0?}", answer.rows.len());
        if *number == EXPLAINED_QUERY {
            println!("\nHow Q{number} ran (EXPLAIN ANALYZE):\n");
            for line in connection.query(&format!("EXPLAIN ANALYZE {sql}"))?.first_column() {
                println!("  {line}");
            }
        }
    }

    if cfg!(debug_assertions) {
        println!("\nThese times are from an unoptimized build; scripts/bench measures the release build.");
    }
    println!("\nThe cluster is still running. Go on with\n\n  psql {url}\n");
    let (binary, dir) = (std::env::current_exe()?, dir.canonicalize()?);
    println!("and stop it with\n\n  '{}' cluster down --dir '{}'", binary.display(), dir.display());
    Ok(())
}

fn running_cluster(dir: &Path, shape: &Shape) -> Result<LocalCluster> {
    if LocalCluster::exists(dir) {
        let cluster = LocalCluster::open(dir)?;
        let fits = shape.port.is_none_or(|port| port == cluster.port)
            && shape.workers.is_none_or(|workers| workers == cluster.workers);
        if fits && cluster.is_ready() {
            println!("Using the cluster that runs in {}.", dir.display());
            return Ok(cluster);
        }
    }
    println!("Starting a cluster in {}...", dir.display());
    LocalCluster::up(dir, shape)
}

fn first_rows(answer: &Answer) -> String {
    answer.table(SHOWN_ROWS).iter().map(|line| format!("  {line}\n")).collect()
}
