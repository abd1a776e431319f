//! Starts nodes and waits for them. A start that fails leaves none of its processes behind.

use std::net::{TcpListener, UdpSocket};
use std::path::Path;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{self, SigHandler, Signal};
use nix::unistd::Pid;
use shoal::net::certificates;
use shoal::{Error, Result};

use super::existing::outage;
use super::folder::{LocalCluster, MAX_WORKERS, Node, take_turn};
use super::stop::{stop_everything, stop_nodes};
use super::{ExistingDatabase, Shape};
use crate::config::loopback;
use crate::process::{detach, log_tail, wait_until};

/// Long enough for many servers to be created, or to recover, on a busy machine.
const START_PATIENCE: Duration = Duration::from_secs(180);
const READINESS_INTERVAL: Duration = Duration::from_millis(50);

/// Variables that would put every node in the same place. Tuning variables do reach the nodes.
const PLACEMENT_VARIABLES: [&str; 7] = [
    "SHOAL_ADDRESS",
    "SHOAL_CERTIFICATES",
    "SHOAL_CLIENTS",
    "SHOAL_COORDINATOR",
    "SHOAL_DATA",
    "SHOAL_DATABASE",
    "SHOAL_POSTGRES_PORT",
];

impl LocalCluster {
    pub fn up(folder: &Path, shape: &Shape) -> Result<Self> {
        std::fs::create_dir_all(folder).map_err(|error| Error::from(error).context(folder.display()))?;
        let _turn = take_turn(folder)?;
        let cluster = Self::shaped(folder, shape)?;
        stop_everything(folder)?;
        let nodes: Vec<Node> = cluster.nodes().collect();
        nodes.iter().try_for_each(|node| cluster.check_ports(node))?;
        cluster.save()?;
        let (private, mut given): (Vec<_>, Vec<_>) = cluster.nodes().partition(|node| node.is_private);
        let mut has_looked = false;
        cluster.launch(&nodes, || {
            cluster.check_joined(&private)?;
            // One standby that is down must not keep the whole cluster from starting.
            if !std::mem::replace(&mut has_looked, true) {
                given.retain(|node| {
                    let outage = cluster.given.get(&node.name).and_then(outage);
                    outage
                        .inspect(|error| eprintln!("warning: {} waits for its database: {error}", node.name))
                        .is_none()
                });
            }
            cluster.check_joined(&given)
        })?;
        Ok(cluster)
    }

    /// Returns the new worker's name.
    pub fn add_worker(folder: &Path, existing: ExistingDatabase) -> Result<String> {
        let section = existing.section()?;
        let _turn = take_turn(folder)?;
        let mut cluster = Self::open(folder)?;
        if cluster.workers == MAX_WORKERS {
            return Err(Error::config(format!("a local cluster has ports for {MAX_WORKERS} workers at most")));
        }
        cluster.workers += 1;
        cluster.given.extend(section.map(|section| (format!("worker-{}", cluster.workers), section)));
        let node = cluster.numbered(cluster.workers);
        cluster.save()?;
        if let Err(error) = cluster.start_node(&node) {
            cluster.workers -= 1;
            cluster.save()?;
            return Err(error);
        }
        Ok(node.name)
    }

    pub fn start(&self, name: &str) -> Result<()> {
        let _turn = take_turn(self.folder())?;
        self.start_node(&self.named(name)?)
    }

    fn start_node(&self, node: &Node) -> Result<()> {
        let alone = std::slice::from_ref(node);
        let is_ready = || {
            if node.is_coordinator() {
                self.check_joined(&self.nodes().filter(Node::is_running).collect::<Vec<_>>())
            } else if self.coordinator().is_running() {
                self.check_joined(alone)
            } else {
                // With no coordinator to join, this is as far as a worker gets.
                let has_database = node.is_running() && (!node.is_private || node.folder.postgres().is_ready());
                has_database.then_some(()).ok_or_else(|| Error::connection("its PostgreSQL is not ready"))
            }
        };
        if node.is_running() {
            return self.launch(&[], is_ready);
        }
        self.check_ports(node)?;
        // Until the coordinator has missed the old process, its "up" says nothing about the new one.
        wait_until(Duration::from_secs(5), || !self.workers_up().is_ok_and(|up| up.contains(&node.name)));
        self.launch(alone, is_ready)
    }

    /// Succeeds if the coordinator answers and counts every worker among `nodes` as up.
    fn check_joined(&self, nodes: &[Node]) -> Result<()> {
        let up = self.workers_up()?;
        match nodes.iter().find(|node| !node.is_coordinator() && !up.contains(&node.name)) {
            Some(node) => Err(Error::connection(format!("{} has not joined; {}", node.name, log_tail(&node.log)))),
            None => Ok(()),
        }
    }

    fn launch(&self, nodes: &[Node], is_ready: impl FnMut() -> Result<()>) -> Result<()> {
        let interruption = Interruption::catch()?;
        let mut children = Vec::new();
        let outcome = nodes
            .iter()
            .try_for_each(|node| self.spawn(node).map(|child| children.push(child)))
            .and_then(|()| self.watch(nodes, &mut children, &interruption, is_ready));
        if outcome.is_err() {
            // By pid, since a child may not hold its lock yet. Until it is reaped, the pid stays ours.
            for child in &mut children {
                if matches!(child.try_wait(), Ok(None)) {
                    let _ = signal::kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM);
                }
            }
            stop_nodes(nodes.iter().map(|node| &node.folder))?;
        }
        outcome
    }

    fn watch(
        &self,
        nodes: &[Node],
        children: &mut [Child],
        interruption: &Interruption,
        mut is_ready: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let deadline = Instant::now() + START_PATIENCE;
        loop {
            for (node, child) in nodes.iter().zip(&mut *children) {
                if let Some(status) = child.try_wait()? {
                    return Err(Error::config(format!("{} ended with {status}; {}", node.name, log_tail(&node.log))));
                }
            }
            if interruption.happened() {
                return Err(Error::new(shoal::error::state::QUERY_CANCELED, "interrupted"));
            }
            match is_ready() {
                Ok(()) => return Ok(()),
                Err(reason) if Instant::now() >= deadline => {
                    let (seconds, log) = (START_PATIENCE.as_secs(), log_tail(&self.coordinator().log));
                    return Err(Error::connection(format!("not ready after {seconds} s: {reason}\n{log}")));
                }
                Err(_) => std::thread::sleep(READINESS_INTERVAL),
            }
        }
    }

    fn spawn(&self, node: &Node) -> Result<Child> {
        certificates::issue(&self.certificates(), &node.name)?;
        let mut command = Command::new(std::env::current_exe()?);
        let role = if node.is_coordinator() { "coordinator" } else { "worker" };
        command.args(["--role", role, "--name", &node.name, "--config"]).arg(self.config_file());
        for variable in PLACEMENT_VARIABLES {
            command.env_remove(variable);
        }
        if self.given.get(&node.name).is_some_and(|section| section.connections.is_some()) {
            command.env_remove("SHOAL_CONNECTIONS");
        }
        detach(&mut command, &node.log)?;
        Ok(command.spawn()?)
    }

    fn check_ports(&self, node: &Node) -> Result<()> {
        let busy = |port: u16, error: std::io::Error| {
            Error::config(format!("port {port}, which {} needs, is not free: {error}", node.name))
                .with_hint("Stop what uses it, or move the cluster with `cluster up --port`.")
        };
        let clients = node.is_coordinator().then_some(self.port);
        let postgres = (node.is_private && node.folder.postgres().postmaster().is_none()).then_some(node.postgres_port);
        for port in clients.into_iter().chain(postgres) {
            TcpListener::bind(loopback(port)).map_err(|error| busy(port, error))?;
        }
        UdpSocket::bind(node.address).map(drop).map_err(|error| busy(node.address.port(), error))
    }
}

/// While this lives, Ctrl-C and SIGTERM only set a flag: detached nodes would not die with us.
struct Interruption(Vec<(Signal, SigHandler)>);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

impl Interruption {
    fn catch() -> Result<Self> {
        extern "C" fn note(_: nix::libc::c_int) {
            INTERRUPTED.store(true, Ordering::Relaxed);
        }
        // SAFETY: the handler only stores to an atomic.
        let catch = |kind| unsafe { signal::signal(kind, SigHandler::Handler(note)) }.map(|before| (kind, before));
        let replaced: nix::Result<_> = [Signal::SIGINT, Signal::SIGTERM].into_iter().map(catch).collect();
        Ok(Self(replaced.map_err(Error::internal)?))
    }

    fn happened(&self) -> bool {
        INTERRUPTED.load(Ordering::Relaxed)
    }
}

impl Drop for Interruption {
    fn drop(&mut self) {
        for (kind, before) in self.0.drain(..) {
            // SAFETY: this is the handler that was there before.
            let _ = unsafe { signal::signal(kind, before) };
        }
    }
}
