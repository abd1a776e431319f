//! Shoal against one plain PostgreSQL on the same machine. `scripts/bench` builds and runs this.

mod chaos;
mod chart;
mod crowd;
mod engines;
mod official;
mod peers;
mod planning;
mod recovery;
mod report;
mod scaling;
mod shared;
mod skew;
mod stream;
mod systems;
mod tpch;
mod writes;

// Shared with `node` and the tests; the benchmark needs only some of each.
#[allow(dead_code)]
#[path = "../roles/client.rs"]
mod client;
#[allow(dead_code)]
#[path = "../tests/harness/compare.rs"]
mod compare;
#[path = "../tests/harness/mariadb.rs"]
mod mariadb;
#[allow(dead_code, unused_imports)]
#[path = "../roles/private_postgres/mod.rs"]
mod private_postgres;
#[path = "../roles/process.rs"]
mod process;
#[path = "../tests/harness/sandbox.rs"]
mod sandbox;
#[path = "../tests/harness/tpch_answers.rs"]
mod tpch_answers;
#[path = "../roles/demo/tpch/mod.rs"]
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use shoal::Result;
use shoal::types::quoting::quote_literal;
use tokio::signal::unix::{SignalKind, signal};

use crate::workload::{Layout, Query};

#[derive(Clone, Parser)]
#[command(bin_name = "scripts/bench", about = "Measure Shoal against one plain PostgreSQL", long_about = None)]
pub struct Options {
    #[arg(default_value = "tpch")]
    benchmark: Benchmark,
    /// The TPC-H scale factor
    #[arg(long, default_value = "1", value_parser = workload::parse_scale)]
    scale: f64,
    /// How the tables lie on the workers
    #[arg(long, value_delimiter = ',', default_value = "spread,tuned")]
    layout: Vec<Layout>,
    /// Where `tpch` has Shoal's rows come from
    #[arg(long, value_delimiter = ',', default_value = "live,cached")]
    path: Vec<tpch::Path>,
    /// How many workers
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    workers: u16,
    /// Timed runs of each query after a warm-up; the best counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// Only these queries, as in 1,3,21
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u8).range(1..=22))]
    queries: Vec<u8>,
    /// How many rows `stream` sends
    #[arg(long, default_value_t = 10_000_000)]
    rows: u64,
    /// How many faults `chaos` causes
    #[arg(long, default_value_t = 200)]
    faults: u32,
    /// Decides the faults of `chaos`
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Has `chaos` put each worker in a network namespace, and also cut links and drop packets; needs root
    #[arg(long)]
    netns: bool,
    /// How many clients `crowd` runs at once
    #[arg(long, default_value_t = 200)]
    clients: usize,
    /// What else `tpch` measures
    #[arg(long, value_delimiter = ',', default_value = "fdw,duckdb-postgres,duckdb")]
    peers: Vec<peers::Kind>,
    /// A further PostgreSQL to measure, into which TPC-H is loaded unless it has that; may be repeated
    #[arg(long, value_name = "URL")]
    peer: Vec<String>,
    /// A Python that has DuckDB
    #[arg(long, env = "BENCH_PYTHON", default_value = "python3")]
    python: PathBuf,
    /// Where `tpch` or `skew` draws its chart, as SVG
    #[arg(long)]
    chart: Option<PathBuf>,
    /// A setting for Shoal's session; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_setting)]
    set: Vec<String>,
    /// Keep the loaded data here, so that the next run only restarts the servers
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The `node` binary to measure
    #[arg(long, env = "SHOAL_BIN", default_value = env!("CARGO_BIN_EXE_node"))]
    binary: PathBuf,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Benchmark {
    /// The 22 queries, checked and timed, and then `bloom`
    Tpch,
    /// Bytes that one selective join shuffles with and without Bloom filters, in the spread layout
    Bloom,
    /// The coordinator's peak memory while a slow client reads a large result
    Stream,
    /// The 22 queries under seeded faults; see scripts/chaos
    Chaos,
    /// What a late kill costs against starting over, and what checkpoints cost without a fault
    Recovery,
    /// Many clients at once, with every answer checked
    Crowd,
    /// A selective join with tables in MariaDB and SQLite, with and without pushdown
    Engines,
    /// The time to plan joins of 10 and 20 tables
    Planning,
    /// Bytes and processor time with 1 to 8 workers, and a projection to 256
    Scaling,
    /// A look-up by key, pgbench and COPY
    Writes,
    /// Variants of one join: one by one, as a MULTIQUERY, and from concurrent clients
    Shared,
    /// A join on keys of growing skew, under every strategy
    Skew,
}

fn parse_setting(text: &str) -> Result<String, &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok(format!("SET {name} = {}", quote_literal(value)))
}

fn main() -> ExitCode {
    let options = Options::parse();
    let outcome = exit_on_signal().and_then(|()| match options.benchmark {
        Benchmark::Tpch => tpch::run(&options),
        Benchmark::Bloom => tpch::run_bloom(&options),
        Benchmark::Stream => stream::run(&options),
        Benchmark::Chaos => chaos::run(&options),
        Benchmark::Recovery => recovery::run(&options),
        Benchmark::Crowd => crowd::run(&options),
        Benchmark::Engines => engines::run(&options),
        Benchmark::Planning => planning::run(&options),
        Benchmark::Scaling => scaling::run(&options),
        Benchmark::Writes => writes::run(&options),
        Benchmark::Shared => shared::run(&options),
        Benchmark::Skew => skew::run(&options),
    });
    outcome.inspect_err(|error| eprintln!("error: {error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// An orderly exit waits until the sandboxes are cleaned up; death by a signal would not.
fn exit_on_signal() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _inside = runtime.enter();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let signalled = async move {
        tokio::select! {
            _ = interrupt.recv() => 130,
            _ = terminate.recv() => 143,
        }
    };
    std::thread::spawn(move || std::process::exit(runtime.block_on(signalled)));
    Ok(())
}

impl Options {
    pub fn chosen_queries(&self) -> impl Iterator<Item = Query> {
        Query::all().filter(|query| self.queries.is_empty() || self.queries.contains(&(query.number as u8)))
    }
}
