//! The coordinator: the front door for clients, and the keeper of the catalog and the list of workers.

mod attach;
mod barrier;
mod batch;
mod branch;
mod cache;
mod commit;
mod console;
mod copies;
mod cut;
mod databases;
mod deadlocks;
mod definitions;
mod execution;
mod gates;
mod history;
mod insight;
mod janitor;
mod lease;
mod loader;
mod membership;
mod plan_history;
mod pooling;
mod rebalance;
mod requests;
mod session;
mod statistics;
mod watch;
mod worker_costs;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use shoal::database::postgres::allotment::Allotment;
use shoal::database::postgres::install_catalog;
use shoal::database::postgres::metadata::load_dictionary;
use shoal::flow::Engine;
use shoal::flow::protocol::Request;
use shoal::net::Peer;
use shoal::net::channel::Channel;
use shoal::{Error, Result};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::config::{FrontDoor, NodeSetup};
use crate::drain::Drain;
use crate::engine::{self, listen};
use crate::probe::Probe;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(3);

pub struct Coordinator {
    engine: Arc<Engine>,
    peer: Peer,
    lease: lease::Lease,
    door: FrontDoor,
    drain: Drain,
    /// The catalog's database, the only one that clients can use.
    database: String,
    workers: membership::Membership,
    databases: databases::Databases,
    definitions: definitions::DefinitionCache,
    statistics: statistics::StatisticsCache,
    copies: copies::Copies,
    gates: gates::Gates,
    /// Held while shards are moved.
    rebalancing: tokio::sync::Mutex<()>,
    /// Held while `shoal.cache` is brought up to date.
    recording_cache: tokio::sync::Mutex<()>,
    /// And `shoal.shard_sizes`.
    recording_sizes: tokio::sync::Mutex<()>,
    barrier: barrier::Barrier,
    commits: commit::Commits,
    deadlocks: deadlocks::Deadlocks,
    history: history::History,
    dataflows: watch::Dataflows,
    plans: plan_history::PlanHistory,
    costs: worker_costs::LearnedCosts,
    /// A query holds a permit until its first rows, so a slow client or an idle cursor holds none.
    admission: Semaphore,
    queued: Gauge,
    idle_lookups: Mutex<HashMap<String, Vec<(Peer, Channel)>>>,
    pooling: pooling::Pooling,
    sessions: session::Registry,
}

pub async fn run(node: NodeSetup) -> Result<()> {
    // A standby would find out only when it is needed. The address may yet become free, or move to this host.
    if let Err(error) = listen(node.door.address) {
        tracing::warn!("{error}");
    }
    Probe::await_database(&node.database).await.map_err(|error| error.context("cannot set up the catalog"))?;
    let (lease, deposed) =
        lease::Lease::acquire(&node).await.map_err(|error| error.context("cannot set up the catalog"))?;
    tokio::select! {
        outcome = lead(node, lease) => outcome,
        error = deposed => Err(error),
    }
}

async fn lead(node: NodeSetup, lease: lease::Lease) -> Result<()> {
    let (engine, peer) = engine::start(&node, Allotment::for_coordinator(node.connections))?;
    let mut catalog = engine.pool.connect().await?;
    install_catalog(&mut catalog).await.map_err(|error| error.context("cannot set up the catalog"))?;
    let coordinator = Arc::new(Coordinator {
        database: catalog.run("SELECT current_database()", &[]).await?.unwrap_or_default(),
        workers: membership::Membership::open(&mut catalog, node.failure_timeout).await?,
        databases: databases::Databases::open(&mut catalog).await?,
        definitions: definitions::DefinitionCache::new(load_dictionary(&mut catalog, None).await?),
        history: history::History::open(&mut catalog).await?,
        dataflows: watch::Dataflows::open(&mut catalog).await?,
        costs: worker_costs::LearnedCosts::open(&mut catalog).await?,
        plans: plan_history::PlanHistory::open(&mut catalog).await?,
        statistics: Default::default(),
        copies: Default::default(),
        gates: Default::default(),
        rebalancing: Default::default(),
        recording_cache: Default::default(),
        recording_sizes: Default::default(),
        barrier: Default::default(),
        commits: Default::default(),
        deadlocks: Default::default(),
        admission: Semaphore::new(node.concurrent_queries),
        queued: Default::default(),
        idle_lookups: Default::default(),
        pooling: Default::default(),
        sessions: Default::default(),
        engine: engine.clone(),
        peer,
        lease,
        door: node.door.clone(),
        drain: node.drain.clone(),
    });
    catalog.sync().await?;
    drop(catalog);

    let clients = listen(node.door.address)?;
    tracing::info!("the coordinator listens for clients on {} and for workers on {}", node.door.address, node.address);
    node.http.present(coordinator.clone(), console::routes(&coordinator)?);
    engine.compute.spawn(coordinator.clone().keep_house());
    engine.compute.spawn(coordinator.clone().keep_repairing());
    engine.compute.spawn(coordinator.clone().save_at_last());
    let answering = coordinator.clone();
    tokio::select! {
        () = engine::serve(&engine, node.drain, move |request, channel| answering.clone().answer(request, channel)) => {}
        () = coordinator.accept(clients) => {}
    }
    Ok(())
}

impl Coordinator {
    async fn answer(self: Arc<Self>, request: Request, mut channel: Channel) -> Result<()> {
        match request {
            Request::Introduce { name, profile } => {
                channel.sender.send(&self.terms_for(&name, &profile).await).await?;
                channel.sender.abandoned().await;
                Ok(())
            }
            Request::Diagnose => channel.sender.send(&self.engine.diagnose(self.workers.up()).await).await.map(drop),
            Request::Join(candidate) => self.welcome(candidate, channel).await,
            _ => channel.sender.send(&Err::<(), _>(Error::protocol("this node is the coordinator"))).await.map(drop),
        }
    }

    async fn accept(self: &Arc<Self>, clients: TcpListener) {
        loop {
            match clients.accept().await.and_then(|(socket, _)| socket.into_std()) {
                Ok(socket) => _ = self.engine.compute.spawn(session::serve(self.clone(), socket)),
                // Out of file descriptors, most likely, which passes as clients leave.
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    async fn save_records(&self) -> Result<()> {
        let pool = &self.engine.pool;
        let (history, graphs) = (self.history.flush(pool).await, self.dataflows.save(pool, watch::Which::Slow).await);
        history.and(graphs).and(self.costs.save(pool).await).and(self.plans.flush(pool).await)
    }

    async fn save_at_last(self: Arc<Self>) {
        let _busy = self.drain.last_turn().await;
        if let Err(error) = self.save_records().await {
            tracing::warn!("the latest queries are not recorded: {error}");
        }
    }

    async fn keep_house(self: Arc<Self>) {
        loop {
            tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
            let outcomes =
                [self.record_states().await, self.save_records().await, self.sweep(&self.workers.up()).await];
            for error in outcomes.into_iter().filter_map(Result::err) {
                tracing::warn!("housekeeping is put off: {error}");
            }
        }
    }
}
