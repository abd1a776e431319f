//! A node's life around its role: claim the folder, get a certificate and a database, run, stop.

use std::time::Duration;

use rustls::pki_types::UnixTime;
use shoal::Result;
use shoal::database::Location;
use shoal::net::certificates::{self, Identity};
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use crate::config::{COORDINATOR, Database, NodeConfig, Role};
use crate::data_folder::DataFolder;
use crate::drain::Drain;
use crate::private_postgres::Supervisor;
use crate::{coordinator, http, worker};

pub fn run(role: Role, config: NodeConfig) -> Result<()> {
    if config.is_unlisted {
        tracing::warn!("the configuration has no [nodes.{}], so this worker takes the defaults", config.name);
    }
    let folder = DataFolder(config.data.clone());
    let _claim = folder.claim()?;
    let system = actix::System::new();
    // Lives out here so that the database stops after the role, not under it.
    let mut supervisor = None;
    let (drain, patience) = (Drain::default(), config.drain_patience());
    let lull = if role == Role::Worker { config.heartbeat * 2 } else { Duration::ZERO };
    let draining = async {
        if tokio::time::timeout(patience, drain.run(lull)).await.is_err() {
            tracing::warn!("stopping with work unfinished");
        }
    };
    let outcome = system.block_on(until_signalled(draining, async {
        let identity = obtain_identity(&config).await?;
        let tls = config.http.is_exposed().then(|| config.tls(&identity)).transpose()?;
        let http = http::Server::start(&config.http, tls, &config.data, drain.clone())?;
        let database = match &config.database {
            Database::Given(location) => location.clone(),
            Database::Private(settings) => {
                supervisor = Some(Supervisor::start(folder.postgres(), settings.clone())?);
                Location::parse(&folder.postgres().url(settings.port)?)?
            }
        };
        let node = config.into_setup(database, identity, http, drain.clone())?;
        info!("{} starts on {}", node.name, node.address);
        match role {
            Role::Coordinator => coordinator::run(node).await,
            Role::Worker => worker::run(node).await,
        }
    }));
    // Dropping the runtime would wait for whatever still computes on its blocking threads.
    std::mem::forget(system);
    outcome
}

/// SIGTERM lets `draining` finish beside the work. SIGINT, or a second SIGTERM, does not wait.
async fn until_signalled(draining: impl Future<Output = ()>, work: impl Future<Output = Result<()>>) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut hangup = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            info!("SIGHUP is ignored; a node reads its configuration when it starts");
        }
    });
    let terminated = async {
        terminate.recv().await;
        info!("stopping on SIGTERM, once the running work is done");
        tokio::select! {
            () = draining => {}
            _ = terminate.recv() => {}
        }
    };
    tokio::select! {
        outcome = work => return outcome,
        () = terminated => {}
        _ = interrupt.recv() => info!("stopping on SIGINT"),
    }
    Ok(())
}

async fn obtain_identity(config: &NodeConfig) -> Result<Identity> {
    let folder = &config.certificates;
    // Only the coordinator founds an authority, or workers on other hosts would each make their own.
    if config.name != COORDINATOR && !certificates::has_authority(folder) {
        info!("waiting for the cluster's CA in {}: start the coordinator, or copy its files here", folder.display());
        while !certificates::has_authority(folder) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
    certificates::issue(folder, config.certified_name())?;
    let identity = Identity::load(folder, config.certified_name())?;
    identity.verify(config.certified_name(), UnixTime::now()).map(|()| identity)
}
