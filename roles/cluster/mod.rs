//! `node cluster`: a whole cluster on this machine, as detached processes that share one folder.
//!
//! The folder is the only state. What runs is read from the locks that the processes hold, so
//! every command works whatever was killed before it.

mod existing;
mod folder;
mod launch;
mod status;
mod stop;
mod target;

use std::path::PathBuf;

use shoal::Result;

use self::existing::ExistingDatabase;
pub use self::folder::LocalCluster;
use self::folder::{MAX_WORKERS, PORT_RANGE};
pub use self::target::Target;
use crate::config::DEFAULT_FOLDER;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The folder of the cluster's data, logs and configuration
    #[arg(long, global = true, default_value = DEFAULT_FOLDER)]
    dir: PathBuf,
}

/// The size and place of a cluster. What is not given stays as it was.
#[derive(clap::Args)]
pub struct Shape {
    /// How many workers [default: as before, at first 3]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_WORKERS)))]
    pub workers: Option<u16>,
    /// The clients' port, and the first of the 100 that the cluster may use [default: as before, at first 5433]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=i64::from(u16::MAX - (PORT_RANGE - 1))))]
    pub port: Option<u16>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Start the cluster, or restart it with its data, and return when it is ready
    Up(Shape),
    /// Print a superuser's connection URL
    Url,
    /// Print the web console's URL
    Console,
    /// Show what is running
    Status,
    /// Stop every node and every PostgreSQL; the data stays
    Down,
    /// Add one more worker and start it
    AddWorker(ExistingDatabase),
    /// SIGKILL a node
    Kill {
        /// coordinator, worker-1, ...
        name: String,
        /// SIGKILL its PostgreSQL too
        #[arg(long)]
        with_postgres: bool,
    },
    /// Start a node that is not running, and return when it is up
    Start {
        /// coordinator, worker-1, ...
        name: String,
    },
}

pub fn run(Arguments { command, dir }: Arguments) -> Result<()> {
    match command {
        Command::Up(shape) => {
            let cluster = LocalCluster::up(&dir, &shape)?;
            println!("The cluster is up on port {}, with {} worker(s).", cluster.port, cluster.workers);
            cluster.mention_console();
        }
        Command::Url => println!("{}", LocalCluster::open(&dir)?.url()?),
        Command::Console => println!("{}", LocalCluster::open(&dir)?.console_url()?),
        Command::Status => {
            let cluster = LocalCluster::open(&dir)?;
            print!("{}", cluster.status());
            cluster.mention_console();
        }
        Command::Down => stop::down(&dir)?,
        Command::AddWorker(existing) => println!("{} is up.", LocalCluster::add_worker(&dir, existing)?),
        Command::Kill { name, with_postgres } => LocalCluster::open(&dir)?.kill(&name, with_postgres)?,
        Command::Start { name } => LocalCluster::open(&dir)?.start(&name)?,
    }
    Ok(())
}
