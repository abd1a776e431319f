//! Reaches one node, and learns about its database from it or, failing that, from the database.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use shoal::database::Location;
use shoal::database::profile::Profile;
use shoal::flow::protocol::{Diagnosis, Request};
use shoal::net::certificates::{self, Identity};
use shoal::net::{Network, PROTOCOL, Peer};
use shoal::{Error, Result};
use tokio::time::timeout;

use super::databases;
use super::findings::Findings;
use crate::config::{Database, NodeConfig, is_coordinator};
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

pub enum Reply {
    NotAsked,
    Silent,
    Failed(Error),
    Answered(Box<Diagnosis>),
}

impl Node {
    pub fn configure(name: &str, file: &SettingsFile, overrides: &Settings, chosen: Option<&str>) -> Result<Self> {
        certificates::check_name(name)?;
        let config = NodeConfig::resolve(name, file, overrides)?;
        let address = config.announced_address();
        let is_here = chosen.map_or_else(|| UdpSocket::bind((address.ip(), 0)).is_ok(), |chosen| chosen == name);
        let is_read_only = file.for_node(name)?.overridden_by(overrides)?.read_only.unwrap_or(false);
        Ok(Self { config, address, is_here, is_read_only })
    }

    pub fn is_coordinator(&self) -> bool {
        is_coordinator(&self.config.name)
    }

    /// `is_led` tells whether any coordinator has answered.
    pub async fn judge(&self, reply: Reply, is_led: bool) -> (Findings, Option<Profile>) {
        let (mut findings, name) = (Findings::default(), &self.config.name);
        let silence = format!("no answer on UDP {}", self.address);
        match &reply {
            Reply::Silent if is_led && self.is_coordinator() => {
                findings.warning(name, format!("{silence}, as is usual for a standby while another leads"));
            }
            Reply::Silent => {
                findings.fault(name, format!("{silence}: it is down, waits for its database, or is firewalled"))
            }
            Reply::Failed(error) => findings.error(name, error),
            Reply::NotAsked | Reply::Answered(_) => {}
        }
        let profile = match reply {
            Reply::Answered(diagnosis) => {
                let Diagnosis { version, database, .. } = *diagnosis;
                findings.ok(name, format!("answers on UDP {}: Shoal {version}, protocol {PROTOCOL}", self.address));
                if version != VERSION {
                    findings.warning(name, format!("runs Shoal {version}, and this is {VERSION}"));
                }
                database.map(Some)
            }
            _ => self.look_at_database(&mut findings).await,
        };
        let profile = profile.unwrap_or_else(|error| {
            findings.error(name, &error.context("cannot use its database"));
            None
        });
        if let Some(profile) = &profile {
            databases::judge(self, profile, &mut findings);
        }
        (findings, profile)
    }

    pub async fn ask(&self, identity: Option<&Identity>) -> Reply {
        let Some(identity) = identity else { return Reply::NotAsked };
        self.call(identity).await.unwrap_or_else(Reply::Failed)
    }

    async fn call(&self, identity: &Identity) -> Result<Reply> {
        let own: IpAddr = match self.address.ip() {
            loopback if loopback.is_loopback() => loopback,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let network = Network::bind((own, 0).into(), identity)?;
        let peer = Peer { name: self.config.certified_name().into(), address: self.address, incarnation: 0 };
        let Ok(channel) = timeout(NETWORK_PATIENCE, network.open(&peer, &Request::Diagnose)).await else {
            return Ok(Reply::Silent);
        };
        let mut channel = channel?;
        channel.receiver.patience = NETWORK_PATIENCE;
        let busy = |_| Error::connection("it is reachable, but gets no answer from its database");
        timeout(DATABASE_PATIENCE, channel.receiver.receive()).await.map_err(busy)?.map(Reply::Answered)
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
