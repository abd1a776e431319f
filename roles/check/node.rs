//! Reaches one node, and learns about its database from it or, failing that, from the database.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use shoal::database::Location;
use shoal::database::postgres::profile::Profile;
use shoal::flow::protocol::{Diagnosis, Request};
use shoal::net::certificates::{self, Identity};
use shoal::net::{Network, PROTOCOL, Peer};
use shoal::{Error, Result};
use tokio::time::timeout;

use super::databases;
use super::findings::Findings;
use crate::config::{COORDINATOR, Database, NodeConfig};
use crate::data_folder::DataFolder;
use crate::probe::Probe;
use crate::settings::{Settings, SettingsFile};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const NETWORK_PATIENCE: Duration = Duration::from_secs(3);
const DATABASE_PATIENCE: Duration = Duration::from_secs(10);

pub struct Node {
    pub config: NodeConfig,
    /// Where its peers look for it.
    pub address: SocketAddr,
    /// Whether its files have to be on this host.
    pub is_here: bool,
    pub is_read_only: bool,
}

impl Node {
    pub fn configure(name: &str, file: &SettingsFile, overrides: &Settings, chosen: Option<&str>) -> Result<Self> {
        certificates::check_name(name)?;
        let config = NodeConfig::resolve(name, file, overrides)?;
        let address = if name == COORDINATOR { config.coordinator } else { config.address };
        let is_here = chosen.map_or_else(|| UdpSocket::bind((address.ip(), 0)).is_ok(), |chosen| chosen == name);
        let is_read_only = file.for_node(name)?.overridden_by(overrides)?.read_only.unwrap_or(false);
        Ok(Self { config, address, is_here, is_read_only })
    }

    /// Without an identity the node itself is not asked.
    pub async fn visit(&self, identity: Option<&Identity>) -> (Findings, Option<Profile>) {
        let (mut findings, name) = (Findings::default(), &self.config.name);
        let diagnosis = match identity {
            Some(identity) => self.ask(identity).await.inspect_err(|error| findings.error(name, error)).ok(),
            None => None,
        };
        let profile = match diagnosis {
            Some(Diagnosis { version, database }) => {
                findings.ok(name, format!("answers on UDP {}: Shoal {version}, protocol {PROTOCOL}", self.address));
                if version != VERSION {
                    findings.warning(name, format!("runs Shoal {version}, and this is {VERSION}"));
                }
                database.map(Some)
            }
            None => self.look_at_database(&mut findings).await,
        };
        let profile = profile.unwrap_or_else(|error| {
            findings.error(name, &error.context("cannot use its database"));
            None
        });
        if let Some(profile) = &profile {
            databases::judge(name, profile, &mut findings);
        }
        (findings, profile)
    }

    async fn ask(&self, identity: &Identity) -> Result<Diagnosis> {
        let own: IpAddr = match self.address.ip() {
            loopback if loopback.is_loopback() => loopback,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let network = Network::bind((own, 0).into(), identity)?;
        let peer = Peer { name: self.config.name.clone(), address: self.address, incarnation: 0 };
        let silent = |_| {
            Error::connection(format!("no answer on UDP {}", self.address))
                .with_hint("It is not running, or waits for its database, or a firewall drops the packets.")
        };
        let mut channel =
            timeout(NETWORK_PATIENCE, network.open(&peer, &Request::Diagnose)).await.map_err(silent)??;
        channel.receiver.patience = NETWORK_PATIENCE;
        let busy = |_| Error::connection("it is reachable, but gets no answer from its database");
        timeout(DATABASE_PATIENCE, channel.receiver.receive()).await.map_err(busy)?
    }

    /// None for a database that cannot be seen from here.
    async fn look_at_database(&self, findings: &mut Findings) -> Result<Option<Profile>> {
        let is_on_network = |location: &Location| location.postgres().is_some_and(|login| !login.is_on_loopback());
        match &self.config.database {
            Database::Given(location) if self.is_here || is_on_network(location) => {
                let profile = timeout(DATABASE_PATIENCE, Probe::new(location).visit()).await;
                profile.map_err(|_| Error::connection("it does not answer"))?.map(Some)
            }
            Database::Private(settings) if self.is_here => {
                let version = DataFolder(self.config.data.clone()).postgres().installed_version(settings)?;
                databases::judge_version(&self.config.name, version, "is installed for its private server", findings);
                Ok(None)
            }
            _ => Ok(None),
        }
    }
}
