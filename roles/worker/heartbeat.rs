//! Keeps a worker registered with the coordinator.
//!
//! It has a thread and a socket of its own, so that a worker that is merely busy is not taken for dead.

use std::cell::Cell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use itertools::Itertools;
use shoal::database::profile::Profile;
use shoal::error::state;
use shoal::flow::protocol::{Pulse, Request, Terms};
use shoal::net::channel::{Channel, Sender};
use shoal::net::{Network, Peer};
use shoal::{Error, Result};
use tokio::time::sleep;

use super::database;
use super::vitals::Vitals;
use crate::config::{COORDINATOR, NodeSetup};
use crate::engine::{silence, unless_silent};
use crate::probe::Probe;

const RETRY_AFTER: Duration = Duration::from_millis(100);
const ROUND_TRIP_AFTER: Duration = Duration::from_secs(1);
/// In failure timeouts. A database under load may be slow to answer, and its queries would fail if it counted as down.
const STUCK_AFTER: u32 = 6;

struct Heart {
    node: NodeSetup,
    peer: Peer,
    probe: Probe,
    vitals: Arc<Vitals>,
    network: Network,
    /// Whether it has the connections for that. A promoted standby has to be restarted.
    may_write: bool,
    has_installed: Cell<bool>,
}

/// Returns only if the coordinator will not have this worker.
pub async fn run(node: NodeSetup, peer: Peer, vitals: Arc<Vitals>, may_write: bool) -> Result<()> {
    let (refused, refusal) = tokio::sync::oneshot::channel();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let beat = async move || {
        let (probe, network) =
            (Probe::new(&node.database), Network::bind(SocketAddr::new(node.address.ip(), 0), &node.identity)?);
        let heart = Heart { node, peer, probe, vitals, may_write, network, has_installed: Cell::new(false) };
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
        let mut asked = Instant::now();
        loop {
            let takes_round_trip = asked.elapsed() >= ROUND_TRIP_AFTER || *self.vitals.database.lock() != Pulse::Fit;
            asked = if takes_round_trip { Instant::now() } else { asked };
            let answers = self.probe.answers(takes_round_trip).map(Ok);
            *self.vitals.database.lock() = match unless_silent(self.node.failure_timeout * STUCK_AFTER, answers).await {
                Ok(true) => Pulse::Fit,
                Ok(false) => Pulse::Unfit,
                Err(_) => Pulse::Stuck,
            };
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
            self.vitals.is_joined.store(joined.is_ok(), Ordering::Relaxed);
            let error = match joined {
                Ok(channel) => self.stay(present.insert(channel)).await,
                Err(error) if error.code == state::NOT_IN_PREREQUISITE_STATE => {
                    return Err(error.context("this worker cannot join"));
                }
                Err(error) => error,
            };
            self.vitals.is_joined.store(false, Ordering::Relaxed);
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
        let mut attempts: FuturesUnordered<_> =
            self.node.coordinators.iter().map(|address| self.join_at(*address, profile.clone())).collect();
        let mut refusal = None;
        // Only the one that leads is listening, so any other error says more than a silence.
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(channel) => return Ok(channel),
                Err(error) if error == silence() => {}
                Err(error) => refusal = Some(error),
            }
        }
        Err(refusal.unwrap_or_else(silence))
    }

    async fn join_at(&self, address: SocketAddr, profile: Profile) -> Result<Channel> {
        let coordinator = Peer { name: COORDINATOR.to_owned(), address, incarnation: rand::random() };
        let open = async |request: Request| {
            unless_silent(self.node.failure_timeout, self.network.open(&coordinator, &request)).await
        };
        let mut introduction =
            open(Request::Introduce { name: self.peer.name.clone(), profile: profile.clone() }).await?;
        let terms: Terms = introduction.receiver.answer().await?;
        let is_read_only = terms.is_read_only;
        self.vitals.engine.pool.set_read_only(is_read_only);
        let writable =
            if let Probe::Postgres(pool) = &self.probe { Some(pool).filter(|_| !is_read_only) } else { None };
        if let Some(pool) = writable.filter(|_| !self.has_installed.get()) {
            database::install(pool).await?;
            self.has_installed.set(true);
        }
        let mut channel =
            open(Request::Join(database::candidate(&self.probe, &self.peer, profile, terms).await?)).await?;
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
            let pulse = *self.vitals.database.lock();
            _ = sender
                .send(&if pulse == Pulse::Fit && self.node.drain.has_begun() { Pulse::Unfit } else { pulse })
                .await;
            sleep(self.node.heartbeat).await;
        }
    }
}
