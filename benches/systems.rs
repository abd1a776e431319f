//! The two contestants, started and loaded. They get the same settings and the same total of buffers.

use std::fs;
use std::process::Command;

use shoal::{Error, Result};

use crate::Options;
use crate::client::Connection;
use crate::private_postgres::default_shared_buffers_mb;
use crate::sandbox::Sandbox;
use crate::workload::{Layout, load};

pub struct System {
    pub connection: Connection,
    sandbox: Sandbox,
}

impl System {
    pub fn postgres(options: &Options) -> Result<Self> {
        let sandbox = sandbox(options, &format!("postgres-sf{}", options.scale))?;
        let servers = usize::from(options.workers) + 1;
        let url = sandbox.plain_postgres(default_shared_buffers_mb(servers) * servers as u64, true)?;
        Self::loaded(sandbox, &url, options.scale, None)
    }

    pub fn shoal(options: &Options, layout: Layout) -> Result<Self> {
        let (sandbox, url) = start_cluster(options, &format!("{}-sf{}", name(layout), options.scale))?;
        let mut shoal = Self::loaded(sandbox, &url, options.scale, Some(layout))?;
        shoal.connection.query("SET shoal.gather_fallback = off")?;
        for setting in &options.set {
            shoal.connection.query(setting).map_err(|error| error.context(setting))?;
        }
        Ok(shoal)
    }

    /// A cluster without TPC-H, and its URL.
    pub fn empty_shoal(options: &Options, name: &str) -> Result<(Self, String)> {
        let (sandbox, url) = start_cluster(options, name)?;
        Ok((Self { connection: Connection::open(&url, None)?, sandbox }, url))
    }

    fn loaded(sandbox: Sandbox, url: &str, scale: f64, layout: Option<Layout>) -> Result<Self> {
        let mut connection = Connection::open(url, None)?;
        let marker = sandbox.folder.join("loaded");
        if !marker.exists() {
            let (system, started) = (layout.map_or("one PostgreSQL", name), std::time::Instant::now());
            eprintln!("Loading scale {scale}: {system}");
            load(&mut connection, scale, layout, true)?;
            eprintln!("Loaded in {:.1?}", started.elapsed());
            fs::write(marker, "")?;
        }
        Ok(Self { connection, sandbox })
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
        let node = |line: &str| {
            let mut fields = line.split_whitespace();
            Some((fields.next()?.to_owned(), peak(fields.nth(1)?)))
        };
        Ok(printed_by(&mut self.sandbox.cluster(["status"]))?.lines().skip(1).filter_map(node).collect())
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

fn printed_by(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    if !output.status.success() {
        return Err(Error::internal(String::from_utf8_lossy(&output.stderr).trim().trim_start_matches("error: ")));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
