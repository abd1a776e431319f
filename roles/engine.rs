//! What both roles start with: the threads that compute, the network, and the pool of database connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use shoal::database::Location;
use shoal::database::foreign::Foreign;
use shoal::database::postgres::allotment::Allotment;
use shoal::database::postgres::pool::Pool;
use shoal::flow::protocol::Request;
use shoal::flow::{Engine, Resources};
use shoal::net::channel::Channel;
use shoal::net::{Network, Peer};
use shoal::{Error, Result};
use tokio::net::TcpListener;

use crate::config::NodeSetup;
use crate::drain::Drain;

/// Plans are walked recursively, to the depth that statements may nest. Only the pages in use take memory.
const STACK_SIZE: usize = 256 << 20;
const LISTENING_STEPS: u32 = 15;

/// The engine, and how peers reach it.
pub fn start(node: &NodeSetup, connections: Allotment) -> Result<(Arc<Engine>, Peer)> {
    let mut threads = tokio::runtime::Builder::new_multi_thread();
    threads.worker_threads(node.cores.max(2)).thread_name("compute").thread_stack_size(STACK_SIZE).enable_all();
    // It serves until the process ends, and cannot be shut down from inside the runtime of the actors.
    let compute = Box::leak(Box::new(threads.build()?)).handle().clone();
    let network = Network::bind(node.address, &node.identity)?;
    let peer = Peer { name: node.name.clone(), address: network.address()?, incarnation: rand::random() };
    let pool = Pool::new(node.database.postgres(), connections.statements, node.cores);
    let foreign = match &node.database {
        // No connection is set aside for snapshots there, but one for stopping statements.
        Location::Foreign(address) => {
            Some(Foreign::new(&node.name, address.clone(), connections.statements + connections.holders - 1))
        }
        Location::Postgres(_) => None,
    };
    let resources = Resources {
        compute,
        cores: node.cores,
        memory: node.query_memory,
        cache_memory: node.cache_memory,
        connections,
        foreign,
        spill_folder: &node.data.join("spill"),
    };
    Ok((Engine::new(&node.name, network, pool, resources)?, peer))
}

pub fn listen(address: SocketAddr) -> Result<TcpListener> {
    let bound = std::net::TcpListener::bind(address).and_then(|it| it.set_nonblocking(true).map(|()| it));
    bound.and_then(TcpListener::from_std).map_err(|error| Error::config(format!("cannot listen on {address}: {error}")))
}

/// Answers the requests that run queries, and passes every other on.
pub async fn serve<F: Future<Output = Result<()>> + Send>(
    engine: &Arc<Engine>,
    drain: Drain,
    other: impl Fn(Request, Channel) -> F + Send + Sync + Clone + 'static,
) {
    let shared = engine.clone();
    let accept = move |mut channel: Channel| {
        let (engine, other, busy) = (shared.clone(), other.clone(), drain.busy());
        let answer = async move {
            let request = channel.receiver.receive().await?;
            // The channel of a look-up stays open for the next one.
            let _busy = (!matches!(request, Request::Lookup(_))).then_some(busy);
            match engine.answer(request, channel).await? {
                Some((request, channel)) => other(request, channel).await,
                None => Ok(()),
            }
        };
        shared
            .compute
            .spawn(async { answer.await.unwrap_or_else(|error| tracing::debug!("a request ended early: {error}")) });
    };
    engine.network.serve(accept).await;
}

/// Fails if a peer says nothing for so long. Time in which this thread did not get to listen does not count.
pub async fn unless_silent<T>(patience: Duration, answer: impl Future<Output = Result<T>>) -> Result<T> {
    let waiting = async {
        for _ in 0..LISTENING_STEPS {
            tokio::time::sleep(patience / LISTENING_STEPS).await;
        }
    };
    tokio::select! {
        biased;
        answer = answer => answer,
        () = waiting => Err(silence()),
    }
}

pub fn silence() -> Error {
    Error::connection("it does not answer")
}
