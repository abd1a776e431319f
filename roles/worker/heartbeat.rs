//! Keeps a worker registered with the coordinator.
//!
//! It has a thread and a socket of its own, so that a worker that is merely busy is not taken for dead.

use std::cell::Cell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::select_ok;
use itertools::Itertools;
use shoal::database::postgres::pool::Pool;
use shoal::error::state;
use shoal::flow::protocol::{Request, Terms};
use shoal::net::channel::{Channel, Sender};
use shoal::net::{Network, Peer};
use shoal::{Error, Result};
use tokio::time::sleep;

use super::database;
use crate::config::{COORDINATOR, NodeSetup};
use crate::engine::unless_silent;
use crate::probe::Probe;

const RETRY_AFTER: Duration = Duration::from_millis(100);

struct Heart {
    node: NodeSetup,
    peer: Peer,
    probe: Probe,
    working: Arc<Pool>,
    network: Network,
    database_answers: Cell<bool>,
    /// Whether it has the connections for that. A promoted standby has to be restarted.
    may_write: bool,
    has_installed: Cell<bool>,
}

/// Returns only if the coordinator will not have this worker.
/// `working` is the pool that the worker's statements use.
pub async fn run(node: NodeSetup, peer: Peer, working: Arc<Pool>, may_write: bool) -> Result<()> {
    let (refused, refusal) = tokio::sync::oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let beat = async move || {
        let (probe, network) =
            (Probe::new(&node.database), Network::bind(SocketAddr::new(node.address.ip(), 0), &node.identity)?);
        let heart = Heart {
            node,
            peer,
            probe,
            working,
            may_write,
            network,
            database_answers: Cell::new(false),
            has_installed: Cell::new(false),
        };
        tokio::select! {
            refusal = heart.stay_joined() => refusal,
            never = heart.watch_database() => match never {},
        }
    };
    std::thread::Builder::new().name("heartbeat".into()).spawn(move || refused.send(runtime.block_on(beat())))?;
    refusal.await.map_err(Error::internal)?
}

impl Heart {
    async fn watch_database(&self) -> Infallible {
        loop {
            self.database_answers.set(self.probe.answers().await);
            sleep(RETRY_AFTER).await;
        }
    }

    async fn stay_joined(&self) -> Result<()> {
        let (mut present, mut last_complaint) = (None::<Channel>, None);
        loop {
            // A coordinator that was only slow goes on hearing the old channel while the new one is opened.
            let joined = tokio::select! {
                joined = self.join() => joined,
                Some(never) = async { Some(self.beat(&mut present.as_mut()?.sender).await) } => match never {},
            };
            let error = match joined {
                Ok(channel) => self.stay(present.insert(channel)).await,
                Err(error) if error.code == state::NOT_IN_PREREQUISITE_STATE => {
                    return Err(error.context("this worker cannot join"));
                }
                Err(error) => error,
            };
            if last_complaint.replace(error.clone()).is_none_or(|last| last != error) {
                let addresses = self.node.coordinators.iter().join(" or ");
                tracing::warn!("no contact with the coordinator at {addresses}: {error}");
            }
            sleep(RETRY_AFTER).await;
        }
    }

    async fn join(&self) -> Result<Channel> {
        let mut profile = self.probe.profile().await?;
        profile.can_write &= self.may_write;
        let open = async |coordinator: &Peer, request: Request| {
            unless_silent(self.node.failure_timeout, self.network.open(coordinator, &request)).await
        };
        let request = || Request::Introduce { name: self.peer.name.clone(), profile: profile.clone() };
        let introduce = async |address: &SocketAddr| {
            let coordinator = Peer { name: COORDINATOR.to_owned(), address: *address, incarnation: rand::random() };
            open(&coordinator, request()).await.map(|channel| (coordinator, channel))
        };
        // Only the one that leads is listening.
        let attempts = self.node.coordinators.iter().map(|address| Box::pin(introduce(address)));
        let (coordinator, mut introduction) = select_ok(attempts).await?.0;
        let terms: Terms = introduction.receiver.answer().await?;
        let is_read_only = terms.is_read_only;
        self.working.set_read_only(is_read_only);
        let writable =
            if let Probe::Postgres(pool) = &self.probe { Some(pool).filter(|_| !is_read_only) } else { None };
        if let Some(pool) = writable.filter(|_| !self.has_installed.get()) {
            database::install(pool).await?;
            self.has_installed.set(true);
        }
        let mut channel =
            open(&coordinator, Request::Join(database::candidate(&self.probe, &self.peer, profile, terms).await?))
                .await?;
        let cluster: String = channel.receiver.answer().await?;
        if let Some(pool) = writable {
            pool.run("UPDATE shoal.database SET cluster = $1 WHERE cluster IS NULL", &[&cluster]).await?;
            tracing::info!("joined the cluster");
        } else {
            tracing::info!("joined the cluster, and will only read its database");
        }
        Ok(channel)
    }

    /// Beats until the coordinator stops answering.
    async fn stay(&self, Channel { sender, receiver }: &mut Channel) -> Error {
        let listen = async {
            loop {
                if let Err(error) = unless_silent(self.node.failure_timeout, receiver.answer::<()>()).await {
                    return error;
                }
            }
        };
        tokio::select! {
            error = listen => error,
            never = self.beat(sender) => match never {},
        }
    }

    async fn beat(&self, sender: &mut Sender) -> Infallible {
        loop {
            _ = sender.send(&(self.database_answers.get() && !self.node.drain.has_begun())).await;
            sleep(self.node.heartbeat).await;
        }
    }
}
