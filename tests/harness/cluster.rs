//! A cluster of real processes, driven through `node cluster` as a user would.

use std::path::Path;
use std::process::Output;
use std::sync::LazyLock;

use nix::unistd::Pid;

use super::{Client, Sandbox, succeeded};
use crate::private_postgres::Server;

pub const SMALL_AND_FAST: [(&str, &str); 2] = [("SHOAL_DURABLE", "false"), ("SHOAL_SHARED_BUFFERS_MB", "32")];

pub struct Cluster {
    pub sandbox: Sandbox,
    variables: Vec<(String, String)>,
}

/// A line of `cluster status`.
#[derive(Debug, PartialEq)]
pub struct NodeStatus {
    pub state: String,
    pub pid: Option<Pid>,
    pub postgres_pid: Option<Pid>,
    pub postgres_port: u16,
}

impl Sandbox {
    pub fn for_test() -> Self {
        let binary = std::env::var("SHOAL_BIN").unwrap_or_else(|_| env!("CARGO_BIN_EXE_node").into());
        Self::temporary(&Path::new(&binary).canonicalize().unwrap()).unwrap()
    }
}

impl Cluster {
    #[track_caller]
    pub fn start(workers: usize) -> Self {
        Self::start_with(workers, &[])
    }

    /// `variables` are `SHOAL_*` settings for every node.
    #[track_caller]
    pub fn start_with(workers: usize, variables: &[(&str, &str)]) -> Self {
        let cluster = Self::not_started(variables);
        succeeded(cluster.try_up(workers));
        cluster
    }

    pub fn not_started(variables: &[(&str, &str)]) -> Self {
        let variables = SMALL_AND_FAST.iter().chain(variables).map(|&(name, value)| (name.into(), value.into()));
        Self { sandbox: Sandbox::for_test(), variables: variables.collect() }
    }

    /// Three workers, for tests that keep to their own schema and leave the processes alone.
    pub fn shared() -> &'static Self {
        static SHARED: LazyLock<Cluster> = LazyLock::new(|| Cluster::start(3));
        &SHARED
    }

    pub fn try_up(&self, workers: usize) -> Output {
        self.try_command(["up", "--workers", &workers.to_string(), "--port", &self.sandbox.port.to_string()])
    }

    /// Runs `node cluster ARGUMENTS`, which must succeed, and returns what it printed.
    #[track_caller]
    pub fn command<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> String {
        succeeded(self.try_command(arguments))
    }

    pub fn try_command<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> Output {
        self.sandbox.cluster(arguments).envs(self.variables.iter().cloned()).output().unwrap()
    }

    pub fn url(&self) -> String {
        self.postgres_of("coordinator").url(self.sandbox.port).unwrap()
    }

    #[track_caller]
    pub fn connect(&self) -> Client {
        Client::connect(&self.url())
    }

    /// What psql prints for `arguments`, which must succeed.
    #[track_caller]
    pub fn psql(&self, arguments: &[&str]) -> String {
        succeeded(super::psql(&self.url(), arguments, ""))
    }

    /// The URL of a node's own PostgreSQL, behind Shoal's back.
    pub fn database_url(&self, node: &str) -> String {
        self.postgres_of(node).url(self.status(node).postgres_port).unwrap()
    }

    pub fn status(&self, node: &str) -> NodeStatus {
        let table = self.command(["status"]);
        let line = table.lines().find(|line| line.starts_with(&format!("{node} "))).expect("no such node");
        let fields: Vec<&str> = line.split_whitespace().collect();
        let pid = |field: &str| field.parse().ok().map(Pid::from_raw);
        NodeStatus {
            state: fields[1].into(),
            pid: pid(fields[2]),
            postgres_pid: pid(fields[4]),
            postgres_port: fields[5].parse().unwrap(),
        }
    }

    pub fn log(&self, node: &str) -> String {
        std::fs::read_to_string(self.sandbox.folder.join(format!("{node}.log"))).unwrap_or_default()
    }

    fn postgres_of(&self, node: &str) -> Server {
        Server::at(self.sandbox.folder.join(node).join("postgres"))
    }
}
