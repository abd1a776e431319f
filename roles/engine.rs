//! What both roles start with: the threads that compute, the network, and the pool of database connections.

use std::sync::Arc;

use shoal::Result;
use shoal::database::postgres::pool::Pool;
use shoal::flow::protocol::Request;
use shoal::flow::{Engine, Resources};
use shoal::net::channel::Channel;
use shoal::net::{Network, Peer};

use crate::config::NodeSetup;

/// Plans are walked recursively, to the depth that statements may nest. Only the pages in use take memory.
const STACK_SIZE: usize = 256 << 20;

/// The engine, and how peers reach it.
pub fn start(node: &NodeSetup) -> Result<(Arc<Engine>, Peer)> {
    let mut threads = tokio::runtime::Builder::new_multi_thread();
    threads.worker_threads(node.cores.max(2)).thread_name("compute").thread_stack_size(STACK_SIZE).enable_all();
    // It serves until the process ends, and cannot be shut down from inside the runtime of the actors.
    let compute = Box::leak(Box::new(threads.build()?)).handle().clone();
    let network = Network::bind(node.address, &node.identity)?;
    let peer = Peer { name: node.name.clone(), address: network.address()?, incarnation: rand::random() };
    let pool = Pool::new(node.database.clone(), node.connections, node.cores);
    let resources =
        Resources { compute, cores: node.cores, memory: node.query_memory, spill_folder: &node.data.join("spill") };
    Ok((Engine::new(&node.name, network, pool, resources)?, peer))
}

/// Takes in what other nodes' tasks send, and passes every other request on.
pub async fn serve<F: Future<Output = Result<()>> + Send>(
    engine: &Arc<Engine>,
    other: impl Fn(Request, Channel) -> F + Send + Sync + Clone + 'static,
) {
    let shared = engine.clone();
    let accept = move |mut channel: Channel| {
        let (engine, other) = (shared.clone(), other.clone());
        let answer = async move {
            match channel.receiver.receive().await? {
                Request::Rows { query, stage, sender } => engine.accept_rows(query, stage, sender, channel.receiver),
                Request::Filter { query, id, publisher } => {
                    engine.accept_filter(query, id, publisher, channel.receiver).await?
                }
                request => other(request, channel).await?,
            }
            Ok::<_, shoal::Error>(())
        };
        shared
            .compute
            .spawn(async { answer.await.unwrap_or_else(|error| tracing::debug!("a request ended early: {error}")) });
    };
    engine.network.serve(accept).await;
}
