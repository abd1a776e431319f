//! How a private server is tuned.

use std::fs;
use std::path::PathBuf;

#[derive(Clone, Debug)]
pub struct Settings {
    pub port: u16,
    pub shared_buffers_mb: u64,
    /// Whether commits survive a crash of the machine.
    pub durable: bool,
    /// The folder of `postgres` and `initdb`; searched for if absent.
    pub binaries: Option<PathBuf>,
}

impl Settings {
    pub(super) fn arguments(&self) -> Vec<String> {
        let fixed = [
            "listen_addresses=127.0.0.1",
            // A socket's path is limited to about 100 bytes, and a data folder's is not.
            "unix_socket_directories=",
            "password_encryption=scram-sha-256",
            "max_connections=400",
            "max_prepared_transactions=400",
            // One transaction may touch every shard of many tables.
            "max_locks_per_transaction=512",
            "work_mem=128MB",
            "maintenance_work_mem=256MB",
            "jit=off",
            "max_wal_size=8GB",
        ];
        let chosen = [
            format!("port={}", self.port),
            format!("shared_buffers={}MB", self.shared_buffers_mb),
            format!("fsync={}", self.durable),
            format!("full_page_writes={}", self.durable),
        ];
        fixed.map(str::to_owned).into_iter().chain(chosen).map(|setting| format!("--{setting}")).collect()
    }
}

/// An equal share of a third of the machine's memory, for each of its `servers`.
pub fn default_shared_buffers_mb(servers: usize) -> u64 {
    let memory_mb = [physical_memory(), container_memory()].into_iter().flatten().min().unwrap_or(0) >> 20;
    (memory_mb / 3 / servers.max(1) as u64).clamp(128, 16 * 1024)
}

fn physical_memory() -> Option<u64> {
    let report = fs::read_to_string("/proc/meminfo").ok()?;
    let kilobytes = report.lines().find_map(|line| line.strip_prefix("MemTotal:"))?.split_whitespace().next()?;
    Some(kilobytes.parse::<u64>().ok()? << 10)
}

fn container_memory() -> Option<u64> {
    fs::read_to_string("/sys/fs/cgroup/memory.max").ok()?.trim().parse().ok()
}
