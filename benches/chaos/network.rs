//! A network namespace for each worker, on a bridge in this process's own, with packet filters between them.

use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use shoal::{Error, Result};

use crate::process::wait_until;
use crate::systems::printed_by;

const PORT: u16 = 5434;

/// For each worker, a process that keeps its namespace alive.
pub struct Hosts(Vec<Child>);

/// Host 0 is the coordinator's.
fn address(host: u16) -> String {
    format!("10.77.0.{}", host + 1)
}

fn run(mut command: Command, words: &str) -> Result<()> {
    printed_by(command.args(words.split(' '))).map(drop)
}

impl Hosts {
    pub fn create(workers: u16) -> Result<Self> {
        if !printed_by(Command::new("ip").arg("route"))?.is_empty() {
            return Err(Error::config("--netns needs a network namespace of its own; run it through scripts/chaos"));
        }
        let ip = |words: &str| run(Command::new("ip"), words);
        ip("link add hub type bridge")?;
        ip(&format!("addr add {}/24 dev hub", address(0)))?;
        ip("link set hub up")?;
        let mut hosts = Self(Vec::new());
        for host in 1..=workers {
            hosts.0.push(Command::new("unshare").args(["--net", "cat"]).stdin(std::process::Stdio::piped()).spawn()?);
            let (pid, namespace) = (hosts.0[usize::from(host) - 1].id(), |pid: &str| {
                std::fs::read_link(format!("/proc/{pid}/ns/net")).ok()
            });
            wait_until(Duration::from_secs(5), || namespace(&pid.to_string()) != namespace("self"));
            ip(&format!("link add port{host} type veth peer name uplink netns {pid}"))?;
            ip(&format!("link set port{host} master hub up"))?;
            for words in
                ["ip link set lo up", &format!("ip addr add {}/24 dev uplink", address(host)), "ip link set uplink up"]
            {
                run(hosts.inside(host), words)?;
            }
        }
        Ok(hosts)
    }

    fn inside(&self, host: u16) -> Command {
        let pid = host.checked_sub(1).map_or(std::process::id(), |at| self.0[usize::from(at)].id());
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/proc/{pid}/ns/net"));
        command
    }

    /// Runs the binary on a host, under that host's address.
    pub fn node_command(&self, host: u16, binary: &Path) -> Command {
        let mut command = self.inside(host);
        command.arg(binary).args([
            "--address",
            &format!("{}:{PORT}", address(host)),
            "--coordinator",
            &format!("{}:{PORT}", address(0)),
        ]);
        command
    }

    /// Drops a share of the packets between a host and one other, or all others. Receivers drop them, so no sender is told.
    pub fn drop_packets(&self, host: u16, other: Option<u16>, percent: u8) -> Result<()> {
        let other = other.map_or("10.77.0.0/24".to_owned(), address);
        let rule = |from: &str, to: &str| {
            format!("ip saddr {from} ip daddr {to} numgen random mod 100 <= {} drop;", percent - 1)
        };
        let rules = rule(&address(host), &other) + &rule(&other, &address(host));
        let table = format!("table ip chaos {{ chain input {{ type filter hook input priority 0; {rules} }}; }}");
        (0..=self.0.len() as u16).try_for_each(|host| printed_by(self.inside(host).args(["nft", &table])).map(drop))
    }

    pub fn mend(&self) -> Result<()> {
        (0..=self.0.len() as u16).try_for_each(|host| run(self.inside(host), "nft delete table ip chaos"))
    }
}
