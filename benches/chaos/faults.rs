//! What can be done to a worker, and how it is undone.

use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use shoal::{Error, Result};

use super::network::Hosts;
use crate::Options;
use crate::process::{detach, wait_until};
use crate::systems::System;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill,
    KillWithDatabase,
    KillDatabase,
    Freeze,
    CutOffFromAll,
    CutOffFromOneWorker,
    PacketLoss,
}

impl Fault {
    pub fn all(with_network: bool) -> Vec<Self> {
        let of_network =
            [Self::CutOffFromAll, Self::CutOffFromOneWorker, Self::PacketLoss].into_iter().filter(|_| with_network);
        [Self::Kill, Self::KillWithDatabase, Self::KillDatabase, Self::Freeze].into_iter().chain(of_network).collect()
    }

    /// Whether it may end by itself.
    pub fn passes(self) -> bool {
        self >= Self::Freeze
    }
}

pub struct Saboteur {
    binary: PathBuf,
    folder: PathBuf,
    workers: u16,
    hosts: Option<Hosts>,
    children: Vec<Child>,
    /// For each worker, its process and its database's.
    pids: Vec<[nix::unistd::Pid; 2]>,
}

impl Saboteur {
    /// With `--netns`, this moves each worker of the cluster into a network namespace.
    pub fn new(options: &Options, shoal: &mut System) -> Result<Self> {
        let (binary, folder) = (options.binary.canonicalize()?, shoal.cluster_folder());
        let hosts = options.netns.then(|| Hosts::create(options.workers)).transpose()?;
        let mut saboteur =
            Self { binary, folder, workers: options.workers, hosts, children: Vec::new(), pids: Vec::new() };
        if options.netns {
            shoal.command(&["down"])?;
            (0..=options.workers).try_for_each(|node| saboteur.start(node))?;
        }
        saboteur.await_workers(shoal).map(|()| saboteur)
    }

    /// Node 0 is the coordinator.
    fn start(&mut self, node: u16) -> Result<()> {
        let (role, name) =
            if node == 0 { ("coordinator", "coordinator".into()) } else { ("worker", format!("worker-{node}")) };
        let mut command = self
            .hosts
            .as_ref()
            .map_or_else(|| Command::new(&self.binary), |hosts| hosts.node_command(node, &self.binary));
        command.args(["--role", role, "--name", &name, "--config"]).arg(self.folder.join("local-cluster.toml"));
        detach(&mut command, &self.folder.join(format!("{name}.log")))?;
        self.children.retain_mut(|child| !matches!(child.try_wait(), Ok(Some(_))));
        self.children.push(command.spawn()?);
        Ok(())
    }

    pub fn strike(&mut self, fault: Fault, victim: u16) -> Result<()> {
        let [node, database] = self.pids[usize::from(victim) - 1];
        let signal = |pid, signal| kill(pid, signal).map_err(Error::internal);
        match (fault, &self.hosts) {
            (Fault::Kill, _) => signal(node, Signal::SIGKILL),
            (Fault::KillWithDatabase, _) => signal(node, Signal::SIGKILL).and(signal(database, Signal::SIGQUIT)),
            // An immediate shutdown is a crash that takes the backends with it.
            (Fault::KillDatabase, _) => signal(database, Signal::SIGQUIT),
            (Fault::Freeze, _) => signal(node, Signal::SIGSTOP),
            (Fault::CutOffFromAll, Some(hosts)) => hosts.drop_packets(victim, None, 100),
            (Fault::CutOffFromOneWorker, Some(hosts)) => {
                hosts.drop_packets(victim, Some(victim % self.workers + 1), 100)
            }
            (Fault::PacketLoss, Some(hosts)) => hosts.drop_packets(victim, None, 10),
            (_, None) => Err(Error::internal("this fault needs --netns")),
        }
    }

    pub fn heal(&mut self, fault: Fault, victim: u16) -> Result<()> {
        let [node, database] = self.pids[usize::from(victim) - 1];
        match fault {
            Fault::Kill | Fault::KillWithDatabase => {
                wait_until(Duration::from_secs(10), || fault == Fault::Kill || kill(database, None).is_err());
                self.start(victim)
            }
            Fault::KillDatabase => Ok(()),
            Fault::Freeze => kill(node, Signal::SIGCONT).map_err(Error::internal),
            _ => self.hosts.iter().try_for_each(Hosts::mend),
        }
    }

    /// Waits until every worker is up, and not merely not yet missed.
    pub fn await_workers(&mut self, shoal: &mut System) -> Result<()> {
        let is_whole = |shoal: &mut System| {
            shoal.reconnect().is_ok() && shoal.processes().is_ok_and(|pids| pids.len() == usize::from(self.workers))
        };
        if !wait_until(Duration::from_secs(60), || is_whole(shoal) && shoal.every_worker_answers()) {
            return Err(Error::internal(format!("the cluster does not recover:\n{}", shoal.command(&["status"])?)));
        }
        self.pids = shoal.processes()?;
        Ok(())
    }
}
