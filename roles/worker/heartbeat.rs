//! Keeps a worker registered with the coordinator. It runs beside the actors, so that busy tasks do not delay it.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use shoal::flow::Engine;
use shoal::flow::protocol::{Candidate, Request};
use shoal::net::Peer;
use shoal::{Error, Result};
use tokio::time::{sleep, timeout};

use crate::config::{COORDINATOR, NodeSetup};

const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Returns only if the coordinator will not have this worker.
pub async fn run(engine: &Engine, peer: Peer, node: &NodeSetup) -> Result<()> {
    let (database_answers, mut last_complaint) = (Cell::new(false), None);
    let stay_joined = async {
        loop {
            let Err(error) = beat(engine, &peer, node, &database_answers).await;
            if error.code == shoal::error::state::NOT_IN_PREREQUISITE_STATE {
                return Err(error.context("the coordinator refuses this worker"));
            }
            if last_complaint.replace(error.clone()).is_none_or(|last| last != error) {
                tracing::warn!("no contact with the coordinator at {}: {error}", node.coordinator);
            }
            sleep(RETRY_AFTER).await;
        }
    };
    tokio::select! {
        refusal = stay_joined => refusal,
        never = watch_database(engine, &database_answers) => match never {},
    }
}

/// An idle connection is closed when its server goes down.
async fn watch_database(engine: &Engine, answers: &Cell<bool>) -> Infallible {
    loop {
        if let Ok(mut connection) = engine.pool.connect().await {
            answers.set(true);
            while connection.read().await.is_ok() {}
            answers.set(false);
        }
        sleep(RETRY_AFTER).await;
    }
}

async fn beat(engine: &Engine, peer: &Peer, node: &NodeSetup, database_answers: &Cell<bool>) -> Result<Infallible> {
    let silent = |_| Error::connection("it does not answer");
    let (database, cluster, locale) =
        engine.pool.json("SELECT jsonb_build_array(id, cluster, shoal.locale()) FROM shoal.database", &[]).await?;
    let request = Request::Join(Candidate { peer: peer.clone(), database, cluster, locale });
    let coordinator = Peer { name: COORDINATOR.to_owned(), address: node.coordinator, incarnation: 0 };
    let mut channel =
        timeout(node.failure_timeout, engine.network.open_apart(&coordinator, &request)).await.map_err(silent)??;
    let cluster: String = timeout(node.failure_timeout * 4, channel.receiver.answer()).await.map_err(silent)??;
    engine.pool.run("UPDATE shoal.database SET cluster = $1 WHERE cluster IS NULL", &[&cluster]).await?;
    tracing::info!("joined the cluster");
    loop {
        timeout(node.failure_timeout, channel.call::<()>(&database_answers.get())).await.map_err(silent)??;
        sleep(node.heartbeat).await;
    }
}
