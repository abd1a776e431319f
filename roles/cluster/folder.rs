//! A local cluster's folder, and the configuration file in it that fixes the nodes and their ports.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use shoal::database::Location;
use shoal::net::certificates::write_whole;
use shoal::{Error, Result};

use super::Shape;
use crate::config::{CERTIFICATES_FOLDER, COORDINATOR, DEFAULT_PORT, loopback, machine_cores};
use crate::data_folder::DataFolder;
use crate::settings::{Settings, SettingsFile};

pub const PORT_RANGE: u16 = 100;
/// The clients take one port, and each node two.
pub const MAX_WORKERS: u16 = (PORT_RANGE - 1) / 2 - 1;
const DEFAULT_WORKERS: u16 = 3;
const CONFIG_FILE: &str = "local-cluster.toml";
const CONFIG_HEADER: &str =
    "# Rewritten by `node cluster`. Tuning keys that you add above the first section are kept.\n";

pub struct LocalCluster {
    folder: PathBuf,
    pub port: u16,
    pub workers: u16,
    /// The top of the configuration file, where the user may have added settings.
    common: Settings,
    /// The sections of the workers that run on a database which exists.
    pub(super) given: BTreeMap<String, Settings>,
}

pub struct Node {
    pub name: String,
    pub address: SocketAddr,
    pub postgres_port: u16,
    /// Whether its PostgreSQL is its own.
    pub is_private: bool,
    pub folder: DataFolder,
    pub log: PathBuf,
}

impl Node {
    pub fn is_coordinator(&self) -> bool {
        self.name == COORDINATOR
    }

    pub fn is_running(&self) -> bool {
        self.folder.lock().holder().is_some()
    }
}

impl LocalCluster {
    pub fn exists(folder: &Path) -> bool {
        folder.join(CONFIG_FILE).exists()
    }

    pub fn open(folder: &Path) -> Result<Self> {
        if !Self::exists(folder) {
            return Err(Error::config(format!("there is no cluster in {}", folder.display()))
                .with_hint("Start one with `cluster up`, or name its folder with --dir."));
        }
        let path = folder.join(CONFIG_FILE);
        let file = SettingsFile::read(&path)?;
        let damaged = || Error::config(format!("{} has lost its `clients` address or its nodes", path.display()));
        let clients = file.common.clients.as_ref().and_then(|clients| clients.parse::<SocketAddr>().ok());
        let port = clients.map(|clients| clients.port()).filter(|port| port.checked_add(PORT_RANGE - 1).is_some());
        let workers = (1..=MAX_WORKERS).find(|workers| usize::from(workers + 1) == file.nodes.len());
        Ok(Self {
            folder: folder.canonicalize()?,
            port: port.ok_or_else(damaged)?,
            workers: workers.ok_or_else(damaged)?,
            common: file.common,
            given: file.nodes.into_iter().filter(|(_, section)| section.database.is_some()).collect(),
        })
    }

    /// The cluster in `folder`, or a new one, changed to `shape` but not yet saved.
    pub(super) fn shaped(folder: &Path, shape: &Shape) -> Result<Self> {
        let before = if Self::exists(folder) {
            Self::open(folder)?
        } else {
            let (common, given) = Default::default();
            Self { folder: folder.canonicalize()?, port: DEFAULT_PORT, workers: DEFAULT_WORKERS, common, given }
        };
        let workers = shape.workers.unwrap_or(before.workers);
        if workers < before.workers && Self::exists(folder) {
            eprintln!("warning: shards on workers past worker-{workers} stay on disk, out of reach until they return");
        }
        Ok(Self { port: shape.port.unwrap_or(before.port), workers, ..before })
    }

    pub(super) fn save(&self) -> Result<()> {
        let worker_cores = NonZeroUsize::new(machine_cores() / usize::from(self.workers)).unwrap_or(NonZeroUsize::MIN);
        let section = |node: Node| {
            let cores = (!node.is_coordinator() && self.common.cores.is_none()).then_some(worker_cores);
            let given = self.given.get(&node.name).cloned().unwrap_or_default();
            (node.name, Settings { address: Some(node.address.to_string()), cores, ..given })
        };
        let common = Settings {
            clients: Some(loopback(self.port).to_string()),
            coordinator: Some(self.coordinator().address.to_string()),
            data: Some(".".into()),
            address: None,
            certificates: None,
            database: None,
            postgres_port: None,
            ..self.common.clone()
        };
        let text = toml::to_string(&SettingsFile { common, nodes: self.nodes().map(section).collect() });
        // It holds the passwords of given databases.
        write_whole(&self.config_file(), &format!("{CONFIG_HEADER}{}", text.map_err(Error::config)?), 0o600)
    }

    pub fn url(&self) -> Result<String> {
        let mode = if self.common.require_tls == Some(true) { "?sslmode=require" } else { "" };
        Ok(self.coordinator().folder.postgres().url(self.port)? + mode)
    }

    pub(super) fn config_file(&self) -> PathBuf {
        self.folder.join(CONFIG_FILE)
    }

    pub(super) fn certificates(&self) -> PathBuf {
        self.folder.join(CERTIFICATES_FOLDER)
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn coordinator(&self) -> Node {
        self.numbered(0)
    }

    /// The coordinator, then the workers.
    pub(super) fn nodes(&self) -> impl Iterator<Item = Node> {
        (0..=self.workers).map(|number| self.numbered(number))
    }

    pub(super) fn named(&self, name: &str) -> Result<Node> {
        self.nodes().find(|node| node.name == name).ok_or_else(|| {
            let names: Vec<String> = self.nodes().map(|node| node.name).collect();
            Error::config(format!("the cluster has no node \"{name}\", only {}", names.join(", ")))
        })
    }

    pub(super) fn numbered(&self, number: u16) -> Node {
        let name = if number == 0 { COORDINATOR.to_owned() } else { format!("worker-{number}") };
        let port = self.port + 1 + 2 * number;
        let given = self.given.get(&name).and_then(|section| Location::parse(section.database.as_ref()?).ok());
        Node {
            address: loopback(port),
            postgres_port: given.as_ref().map_or(port + 1, |it| it.postgres().map_or(0, |login| login.port)),
            is_private: given.is_none(),
            folder: DataFolder(self.folder.join(&name)),
            log: self.folder.join(format!("{name}.log")),
            name,
        }
    }
}

/// Waits for other commands that start or stop nodes in `folder`, and holds off new ones until dropped.
pub fn take_turn(folder: &Path) -> Result<File> {
    let turn = File::open(folder).map_err(|error| Error::from(error).context(folder.display()))?;
    turn.lock()?;
    Ok(turn)
}
