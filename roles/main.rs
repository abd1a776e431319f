//! `node`, Shoal's one binary: a coordinator, a worker, or the tools that run a local cluster, load files and run scripts.

mod check;
mod client;
mod cluster;
mod config;
mod coordinator;
mod data_folder;
mod demo;
mod drain;
mod engine;
mod http;
mod init;
mod load;
mod logging;
mod private_postgres;
mod probe;
mod process;
mod run;
mod secrets;
mod settings;
mod startup;
mod tls;
mod variables;
mod worker;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use shoal::{Error, Result};

use crate::config::{NodeConfig, Role};
use crate::settings::Settings;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
#[command(name = "node", version, about, long_about = None)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
struct Arguments {
    #[command(subcommand)]
    tool: Option<Tool>,
    /// What this node does in the cluster
    #[arg(long, env = "SHOAL_ROLE", required = true)]
    role: Option<Role>,
    /// A worker's name, such as worker-1, or a standby coordinator's, such as coordinator-2
    #[arg(long, env = "SHOAL_NAME")]
    name: Option<String>,
    /// The configuration file [default: cluster.toml, if there is one]
    #[arg(long, env = "SHOAL_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    overrides: Settings,
}

#[derive(clap::Subcommand)]
enum Tool {
    /// Write a cluster.toml and certificates for a list of hosts
    Init(init::Arguments),
    /// Diagnose a cluster's network, certificates and databases
    Check(Box<check::Arguments>),
    /// Run a cluster on this machine
    Cluster(cluster::Arguments),
    /// Load a small TPC-H into a local cluster and query it
    Demo(demo::Arguments),
    /// Load CSV, TSV or Parquet files into a table, all or nothing
    Load(load::Arguments),
    /// Run a file of SQL, MULTIQUERY and SQLET, and print its tables
    Run(run::Arguments),
}

fn main() -> ExitCode {
    let arguments = Arguments::try_parse().unwrap_or_else(|error| variables::blame(error).exit());
    secrets::move_to_environment(match arguments.tool {
        None | Some(Tool::Check(_)) => &[("--database", "SHOAL_DATABASE"), ("--metrics-token", "SHOAL_METRICS_TOKEN")],
        Some(Tool::Load(_) | Tool::Run(_)) => &[("--url", "SHOAL_URL")],
        Some(_) => &[],
    });
    // A node's configuration has a say in its log.
    if arguments.tool.is_some() {
        logging::start(Default::default());
    }
    let Err(error) = run(arguments) else { return ExitCode::SUCCESS };
    logging::last_words(&error);
    ExitCode::FAILURE
}

fn run(arguments: Arguments) -> Result<()> {
    match (arguments.tool, arguments.role) {
        (Some(Tool::Init(arguments)), _) => init::run(arguments),
        (Some(Tool::Check(arguments)), _) => check::run(*arguments, &variables::unknown(&Arguments::command())),
        (Some(Tool::Cluster(arguments)), _) => cluster::run(arguments),
        (Some(Tool::Demo(arguments)), _) => demo::run(arguments),
        (Some(Tool::Load(arguments)), _) => load::run(arguments),
        (Some(Tool::Run(arguments)), _) => run::run(arguments),
        (None, Some(role)) => {
            let (name, file) = (arguments.name.as_deref(), arguments.config.as_deref());
            let config = NodeConfig::load(role, name, file, &arguments.overrides);
            logging::start(config.as_ref().map_or_else(|_| Default::default(), |config| config.log_format));
            variables::unknown(&Arguments::command()).iter().for_each(|complaint| tracing::warn!("{complaint}"));
            startup::run(role, config?)
        }
        (None, None) => Err(Error::config("--role is missing")),
    }
}
