//! The two contestants, started and loaded. They get the same settings and the same total of buffers.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::unistd::Pid;
use shoal::{Error, Result};

use crate::Options;
use crate::client::{Answer, Connection};
use crate::private_postgres::default_shared_buffers_mb;
use crate::sandbox::Sandbox;
use crate::workload::{Layout, load};

pub struct System {
    pub connection: Connection,
    sandbox: Sandbox,
    pub url: String,
    /// Statements that each connection starts with.
    settings: Vec<String>,
}

impl System {
    pub fn postgres(options: &Options) -> Result<Self> {
        let mut postgres = Self::empty_postgres(options, &format!("sf{}", options.scale))?;
        postgres.load(options.scale, None).map(|()| postgres)
    }

    pub fn empty_postgres(options: &Options, name: &str) -> Result<Self> {
        let sandbox = sandbox(options, &format!("postgres-{name}"))?;
        let servers = usize::from(options.workers) + 1;
        let url = sandbox.plain_postgres(default_shared_buffers_mb(servers) * servers as u64, true)?;
        Self::open(sandbox, url)
    }

    pub fn shoal(options: &Options, layout: Layout) -> Result<Self> {
        Self::with_replicas(options, layout, 1)
    }

    pub fn replicated(options: &Options, layout: Layout) -> Result<Self> {
        Self::with_replicas(options, layout, 2)
    }

    fn with_replicas(options: &Options, layout: Layout, replicas: u8) -> Result<Self> {
        let suffix = if replicas > 1 { "-replicated" } else { "" };
        let mut shoal = Self::empty_shoal(options, &format!("{}{suffix}-sf{}", name(layout), options.scale))?;
        let switches = "SET shoal.gather_fallback = off; SET shoal.cache = off".to_owned();
        shoal.settings.splice(..0, [switches, format!("SET shoal.replicas = {replicas}")]);
        shoal.reconnect()?;
        shoal.load(options.scale, Some(layout)).map(|()| shoal)
    }

    /// A cluster without TPC-H.
    pub fn empty_shoal(options: &Options, name: &str) -> Result<Self> {
        let (sandbox, url) = start_cluster(options, name)?;
        let mut shoal = Self { settings: options.set.clone(), ..Self::open(sandbox, url)? };
        shoal.reconnect().map(|()| shoal)
    }

    fn open(sandbox: Sandbox, url: String) -> Result<Self> {
        Ok(Self { connection: Connection::open(&url, None)?, sandbox, url, settings: Vec::new() })
    }

    fn load(&mut self, scale: f64, layout: Option<Layout>) -> Result<()> {
        let marker = self.sandbox.folder.join("loaded");
        if !marker.exists() {
            let (system, started) = (layout.map_or("one PostgreSQL", name), Instant::now());
            eprintln!("Loading scale {scale}: {system}");
            load(&mut self.connection, scale, layout, true)?;
            eprintln!("Loaded in {:.1?}", started.elapsed());
            fs::write(marker, "")?;
        }
        Ok(())
    }

    pub fn another_connection(&self) -> Result<Connection> {
        let mut connection = Connection::open(&self.url, None)?;
        for setting in &self.settings {
            connection.query(setting).map_err(|error| error.context(setting))?;
        }
        Ok(connection)
    }

    /// Fills the cache with every table, and has the session use it until it reconnects. Tells how many bytes it holds.
    pub fn turn_cache_on(&mut self) -> Result<u64> {
        self.connection.query("SET shoal.cache = on")?;
        self.connection.query("SELECT shoal.cache_table(table_name) FROM shoal.shards GROUP BY table_name")?;
        let bytes = self.connection.query("SELECT sum(bytes) FROM shoal.cache")?.first_column().concat().parse();
        bytes.map_err(|_| Error::internal("nothing is cached"))
    }

    pub fn reconnect(&mut self) -> Result<()> {
        self.another_connection().map(|connection| self.connection = connection)
    }

    pub fn timed(&mut self, sql: &str) -> Result<(Answer, Duration)> {
        let started = Instant::now();
        self.connection.query(sql).map(|answer| (answer, started.elapsed()))
    }

    /// Runs `node cluster` with these arguments.
    pub fn command(&self, arguments: &[&str]) -> Result<String> {
        printed_by(&mut self.sandbox.cluster(arguments))
    }

    pub fn cluster_folder(&self) -> PathBuf {
        self.sandbox.folder.clone()
    }

    /// For each worker that is up, its process and its database's.
    pub fn processes(&self) -> Result<Vec<[Pid; 2]>> {
        self.processes_of("worker")
    }

    pub fn processes_of(&self, role: &str) -> Result<Vec<[Pid; 2]>> {
        let pids = |row: Vec<String>| match &row[..] {
            [name, state, node, _, database, _] if name.starts_with(role) && state == "up" => {
                Some([Pid::from_raw(node.parse().ok()?), Pid::from_raw(database.parse().ok()?)])
            }
            _ => None,
        };
        Ok(self.status()?.into_iter().filter_map(pids).collect())
    }

    /// The fields of each node's line in `cluster status`.
    fn status(&self) -> Result<Vec<Vec<String>>> {
        let table = self.command(&["status"])?;
        Ok(table.lines().skip(1).map(|line| line.split_whitespace().map(String::from).collect()).collect())
    }

    /// Maintenance goes to every copy of a table, and takes no replica in place of another.
    pub fn every_worker_answers(&mut self) -> bool {
        self.connection.query("ANALYZE region").is_ok()
    }

    /// For the latest distributed query: how many tasks were run again, and how long they took.
    pub fn retries(&mut self) -> Result<(u64, Duration)> {
        let latest =
            self.connection.query("SELECT retries, redone_ms::bigint FROM shoal.queries ORDER BY id DESC LIMIT 1")?;
        match latest.rows.iter().flatten().flatten().filter_map(|number| number.parse().ok()).collect::<Vec<u64>>()[..]
        {
            [retries, milliseconds] => Ok((retries, Duration::from_millis(milliseconds))),
            _ => Err(Error::internal("shoal.queries does not list the query")),
        }
    }

    /// For the latest distributed query.
    pub fn bytes_shuffled(&mut self) -> Result<u64> {
        let latest = self.connection.query("SELECT bytes_shuffled FROM shoal.queries ORDER BY id DESC LIMIT 1")?;
        let bytes = latest.first_column().first().and_then(|bytes| bytes.parse().ok());
        bytes.ok_or_else(|| Error::internal("shoal.queries does not list the query"))
    }

    /// Each node's name and its peak resident memory in bytes, if it still runs.
    pub fn peak_memory(&self) -> Result<Vec<(String, Option<u64>)>> {
        let peak = |pid: &str| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
            let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?;
            Some(kilobytes.parse::<u64>().ok()? << 10)
        };
        let node = |row: Vec<String>| Some((row.first()?.clone(), peak(row.get(2)?)));
        Ok(self.status()?.into_iter().filter_map(node).collect())
    }
}

pub fn name(layout: Layout) -> &'static str {
    match layout {
        Layout::Spread => "spread",
        Layout::Tuned => "tuned",
    }
}

/// With the cluster's URL.
fn start_cluster(options: &Options, name: &str) -> Result<(Sandbox, String)> {
    let sandbox = sandbox(options, &format!("{name}-{}-workers", options.workers))?;
    let buffers = default_shared_buffers_mb(usize::from(options.workers) + 1);
    let shape = ["up", "--workers", &options.workers.to_string(), "--port", &sandbox.port.to_string()];
    printed_by(sandbox.cluster(shape).env("SHOAL_SHARED_BUFFERS_MB", buffers.to_string()))?;
    let url = printed_by(&mut sandbox.cluster(["url"]))?;
    Ok((sandbox, url.trim().to_owned()))
}

fn sandbox(options: &Options, name: &str) -> Result<Sandbox> {
    let binary = options.binary.canonicalize().map_err(|error| Error::from(error).context(options.binary.display()))?;
    match &options.dir {
        Some(folder) => Sandbox::lasting(&binary, &folder.join(name)),
        None => Sandbox::temporary(&binary),
    }
}

pub fn printed_by(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    if !output.status.success() {
        return Err(Error::internal(String::from_utf8_lossy(&output.stderr).trim().trim_start_matches("error: ")));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
