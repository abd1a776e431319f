//! Turns a node's settings into what its role runs with, filling in the defaults.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use shoal::database::Location;
use shoal::net::certificates::{self, Identity};
use shoal::{Error, Result};

use crate::drain::Drain;
use crate::logging::LogFormat;
use crate::settings::{Settings, SettingsFile};
use crate::{http, private_postgres, tls};

pub const COORDINATOR: &str = "coordinator";
pub const CERTIFICATES_FOLDER: &str = "certificates";
pub const DEFAULT_FOLDER: &str = ".shoal";
pub const DEFAULT_PORT: u16 = 5433;
/// A private server has 400, some of which are for people who look into it.
const PRIVATE_CONNECTIONS: usize = 380;
pub const DEFAULT_FILE: &str = "cluster.toml";

/// Everything that a role needs to run.
pub struct NodeSetup {
    /// The one in its certificate. Every coordinator's is `coordinator`.
    pub name: String,
    /// This node's QUIC address.
    pub address: SocketAddr,
    /// The QUIC address of each coordinator.
    pub coordinators: Vec<SocketAddr>,
    pub door: FrontDoor,
    pub drain: Drain,
    /// This node's own folder, which exists and is locked.
    pub data: PathBuf,
    pub database: Location,
    /// Whether a worker is to leave its database alone even if it could write there.
    pub read_only: bool,
    pub identity: Identity,
    pub http: http::Server,
    pub cores: usize,
    /// Most connections to this node's database.
    pub connections: usize,
    /// In bytes.
    pub query_memory: usize,
    pub cache_memory: usize,
    pub concurrent_queries: usize,
    pub heartbeat: Duration,
    pub failure_timeout: Duration,
}

/// How the coordinator takes PostgreSQL clients.
#[derive(Clone)]
pub struct FrontDoor {
    pub address: SocketAddr,
    pub tls: Arc<rustls::ServerConfig>,
    pub requires_tls: bool,
    pub patience: Duration,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Role {
    Coordinator,
    Worker,
}

pub enum Database {
    Given(Location),
    Private(private_postgres::Settings),
}

/// A node's configuration, checked in full before anything is created or started.
pub struct NodeConfig {
    pub name: String,
    pub address: SocketAddr,
    pub data: PathBuf,
    pub certificates: PathBuf,
    pub database: Database,
    pub http: http::Options,
    pub log_format: LogFormat,
    coordinators: Vec<SocketAddr>,
    pub clients: SocketAddr,
    pub heartbeat: Duration,
    /// The file has sections for other workers and none for this one, which may be a slip in its name.
    pub is_unlisted: bool,
    failure_timeout: Duration,
    settings: Settings,
}

impl NodeConfig {
    pub fn load(role: Role, name: Option<&str>, file: Option<&Path>, overrides: &Settings) -> Result<Self> {
        let file = file.or(Some(Path::new(DEFAULT_FILE)).filter(|default| default.exists()));
        let file = file.map(SettingsFile::read).transpose()?.unwrap_or_default();
        Self::resolve(node_name(role, name)?, &file, overrides)
    }

    pub fn resolve(name: &str, file: &SettingsFile, overrides: &Settings) -> Result<Self> {
        let settings = file.for_node(name)?.overridden_by(overrides)?;
        let clients = socket_address("clients", &settings.clients)?.unwrap_or(loopback(DEFAULT_PORT));
        let (address, coordinators) = quic_addresses(name, &settings)?;
        let root = std::path::absolute(settings.data.as_deref().unwrap_or(Path::new(DEFAULT_FOLDER)))?;
        let heartbeat_ms = settings.heartbeat_ms.map_or(250, u32::from);
        let failure_timeout_ms = settings.failure_timeout_ms.map_or(1500, u32::from);
        if failure_timeout_ms <= heartbeat_ms {
            return Err(Error::config("failure_timeout_ms must be greater than heartbeat_ms"));
        }
        if settings.tls_certificate.is_some() != settings.tls_key.is_some() {
            return Err(Error::config("tls_certificate and tls_key have to be set together"));
        } else if is_coordinator(name) && name != COORDINATOR && settings.database.is_none() {
            return Err(Error::config(format!("database: {name} needs the URL of the catalog that it stands by for")));
        }
        let database = match &settings.database {
            Some(url) => match Location::parse(url)? {
                Location::Foreign(_) if is_coordinator(name) => {
                    return Err(Error::config("database: the coordinator's has to be a PostgreSQL"));
                }
                location => Database::Given(location),
            },
            None => {
                Database::Private(private_settings(&settings, address, private_servers_beside(name, address, file))?)
            }
        };
        let database_port = match &database {
            Database::Given(location) => location.postgres().map_or(0, |login| login.port),
            Database::Private(postgres) => postgres.port,
        };
        let (http, token) = (settings.http.as_deref(), settings.metrics_token.as_deref());
        Ok(Self {
            http: http::Options::new(http, token, address.port(), &[clients.port(), database_port])?,
            log_format: settings.log_format.unwrap_or_default(),
            is_unlisted: !is_coordinator(name)
                && !file.nodes.contains_key(name)
                && file.nodes.keys().any(|other| !is_coordinator(other)),
            name: name.to_owned(),
            address,
            data: root.join(name),
            certificates: settings.certificates.clone().unwrap_or_else(|| root.join(CERTIFICATES_FOLDER)),
            database,
            coordinators,
            clients,
            heartbeat: Duration::from_millis(heartbeat_ms.into()),
            failure_timeout: Duration::from_millis(failure_timeout_ms.into()),
            settings,
        })
    }

    /// Workers know all coordinators as one.
    pub fn certified_name(&self) -> &str {
        if is_coordinator(&self.name) { COORDINATOR } else { &self.name }
    }

    /// Where its peers look for it.
    pub fn announced_address(&self) -> SocketAddr {
        coordinator_number(&self.name).and_then(|number| self.coordinators.get(number).copied()).unwrap_or(self.address)
    }

    pub fn connections(&self) -> usize {
        let is_private_worker = !is_coordinator(&self.name) && matches!(self.database, Database::Private(_));
        self.settings.connections.map_or(if is_private_worker { PRIVATE_CONNECTIONS } else { 48 }, usize::from)
    }

    pub fn drain_patience(&self) -> Duration {
        Duration::from_millis(self.settings.drain_ms.unwrap_or(20_000).into())
    }

    /// What clients are shown, over SQL and over HTTPS.
    pub fn tls(&self, identity: &Identity) -> Result<Arc<rustls::ServerConfig>> {
        let given = self.settings.tls_certificate.as_deref().zip(self.settings.tls_key.as_deref());
        tls::for_clients(given.filter(|_| is_coordinator(&self.name)), identity)
    }

    pub fn into_setup(
        self,
        database: Location,
        identity: Identity,
        http: http::Server,
        drain: Drain,
    ) -> Result<NodeSetup> {
        let door = FrontDoor {
            address: self.clients,
            tls: self.tls(&identity)?,
            requires_tls: self.settings.require_tls.unwrap_or(false),
            patience: Duration::from_millis(self.settings.client_timeout_ms.map_or(60_000, u32::from).into()),
        };
        Ok(NodeSetup {
            connections: self.connections(),
            name: self.certified_name().to_owned(),
            address: self.address,
            coordinators: self.coordinators,
            door,
            drain,
            data: self.data,
            database,
            read_only: self.settings.read_only.unwrap_or(false),
            identity,
            http,
            cores: self.settings.cores.map_or_else(machine_cores, usize::from),
            query_memory: self.settings.query_memory_mb.map_or(4096, usize::from).saturating_mul(1 << 20),
            cache_memory: self.settings.cache_mb.unwrap_or(2048).saturating_mul(1 << 20),
            concurrent_queries: self.settings.concurrent_queries.map_or(32, usize::from),
            heartbeat: self.heartbeat,
            failure_timeout: self.failure_timeout,
        })
    }
}

pub fn machine_cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// 0 for `coordinator`, 1 for `coordinator-2`, and so on.
fn coordinator_number(name: &str) -> Option<usize> {
    match name.strip_prefix(COORDINATOR)? {
        "" => Some(0),
        rest => rest.strip_prefix('-')?.parse::<usize>().ok()?.checked_sub(1).filter(|number| *number > 0),
    }
}

pub fn is_coordinator(name: &str) -> bool {
    coordinator_number(name).is_some()
}

fn node_name(role: Role, name: Option<&str>) -> Result<&str> {
    match (role, name) {
        (Role::Coordinator, None) => Ok(COORDINATOR),
        (Role::Coordinator, Some(name)) if is_coordinator(name) => Ok(name),
        (Role::Coordinator, Some(_)) => {
            Err(Error::config("a coordinator's name is \"coordinator\", and a standby's \"coordinator-2\" and so on"))
        }
        (Role::Worker, None) => Err(Error::config("a worker needs a name, as in --name worker-1")),
        (Role::Worker, Some(name)) if is_coordinator(name) || name == CERTIFICATES_FOLDER => {
            Err(Error::config(format!("\"{name}\" cannot be a worker's name")))
        }
        (Role::Worker, Some(name)) => certificates::check_name(name).map(|()| name),
    }
}

/// The node's own address and the coordinators'.
fn quic_addresses(name: &str, settings: &Settings) -> Result<(SocketAddr, Vec<SocketAddr>)> {
    let own = socket_address("address", &settings.address)?;
    let listed = settings.coordinator.iter().flat_map(|list| list.split(','));
    let listed = listed.filter_map(|one| socket_address("coordinator", &Some(one.trim().into())).transpose());
    let mut coordinators = listed.collect::<Result<Vec<_>>>()?;
    coordinators.extend(coordinators.is_empty().then(|| loopback(DEFAULT_PORT + 1)));
    if let Some(number) = coordinator_number(name) {
        let unlisted = || Error::config(format!("coordinator: the list has no address for {name}"));
        return Ok((own.unwrap_or(*coordinators.get(number).ok_or_else(unlisted)?), coordinators));
    }
    let numbered = || {
        let number: u16 = name.strip_prefix("worker-")?.parse().ok().filter(|number| *number > 0)?;
        Some(loopback(coordinators[0].port().checked_add(number.checked_mul(2)?)?))
    };
    let missing = || Error::config(format!("{name} has no address; set one under [nodes.{name}] or with --address"));
    Ok((own.or_else(numbered).ok_or_else(missing)?, coordinators))
}

fn socket_address(key: &str, text: &Option<String>) -> Result<Option<SocketAddr>> {
    let Some(text) = text else { return Ok(None) };
    let invalid = |why: &dyn std::fmt::Display| Error::config(format!("{key}: \"{text}\" is not a HOST:PORT: {why}"));
    // IPv4 first, so that `localhost` means the same on every node.
    match text.to_socket_addrs().map_err(|error| invalid(&error))?.min_by_key(SocketAddr::is_ipv6) {
        Some(address) if address.port() > 0 => Ok(Some(address)),
        _ => Err(invalid(&"others could not find it")),
    }
}

fn private_settings(settings: &Settings, address: SocketAddr, neighbours: usize) -> Result<private_postgres::Settings> {
    let port = settings.postgres_port.map(u16::from).or(address.port().checked_add(1));
    Ok(private_postgres::Settings {
        port: port.ok_or_else(|| Error::config("no port follows the node's own; set postgres_port"))?,
        shared_buffers_mb: settings
            .shared_buffers_mb
            .map_or_else(|| private_postgres::default_shared_buffers_mb(neighbours + 1), |size| size.get().into()),
        durable: settings.durable.unwrap_or(true),
        binaries: settings.postgres_bin.clone(),
    })
}

/// How many other nodes of the file run a private server on this node's host.
fn private_servers_beside(name: &str, address: SocketAddr, file: &SettingsFile) -> usize {
    let is_neighbour = |other: &&String| {
        file.for_node(other).is_ok_and(|settings| {
            settings.database.is_none()
                && quic_addresses(other, &settings).is_ok_and(|(own, _)| own.ip() == address.ip())
        })
    };
    file.nodes.keys().filter(|other| *other != name).filter(is_neighbour).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_file_keeps_every_node_apart_and_on_loopback() {
        let checkout = Path::new(env!("CARGO_MANIFEST_DIR"));
        let file = SettingsFile::read(&checkout.join(DEFAULT_FILE)).unwrap();
        let mut ports = vec![DEFAULT_PORT];
        for name in file.nodes.keys() {
            let node = NodeConfig::resolve(name, &file, &Settings::default()).unwrap();
            let Database::Private(postgres) = &node.database else { panic!("{name} needs a database") };
            assert!(
                [node.address, node.coordinators[0], node.clients].iter().all(|address| address.ip().is_loopback())
            );
            assert!(node.data.starts_with(checkout.join(DEFAULT_FOLDER)));
            ports.extend([node.address.port(), postgres.port]);
        }
        assert_eq!(ports, (5433..=5441).collect::<Vec<_>>());
    }

    #[test]
    fn defaults_need_no_file() {
        let node = NodeConfig::resolve("worker-2", &SettingsFile::default(), &Settings::default()).unwrap();
        assert_eq!(
            (node.address, node.coordinators[0], node.clients),
            (loopback(5438), loopback(5434), loopback(5433))
        );
        assert!(matches!(node.database, Database::Private(postgres) if postgres.durable && postgres.port == 5439));
    }
}
